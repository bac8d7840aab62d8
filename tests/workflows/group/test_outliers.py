import group_studies
import numpy as np
import pytest
from group_studies import simulated

import stpeb

BRAIN, FLAT = simulated({0: 0.5, 8: 0.5}, (16, 16, 12)), {"prior": "none", "permutations": 20}


def mean_z(effects, method="ols", **options):
    result = BRAIN.analyse(effects, np.full(effects.shape, 0.3), method=method, **FLAT, **options)
    return BRAIN.values(result, "z").mean()


@pytest.mark.parametrize("method", ["ols", "flame1"])
def test_robust_keeps_the_z_of_the_sound_inputs(rng, method):
    noise = BRAIN.draw(20, rng)
    assert mean_z(0.6 + noise, method, robust=True) == pytest.approx(mean_z(0.6 + noise, method), rel=0.02)
    sound = mean_z(0.6 + noise[1:], method)
    for outlying in (np.arange(20)[:, None] == 0, np.arange(20)[:, None] == rng.integers(20, size=BRAIN.grid.size)):
        effects = 0.6 + noise * np.where(outlying, 8, 1)
        assert mean_z(effects, method) < 0.8 * sound
        assert mean_z(effects, method, robust=True) == pytest.approx(sound, rel=0.07)


@pytest.mark.parametrize("count", [6, 10, 20])
def test_robust_z_keeps_its_null_distribution_into_the_tail(rng, count):
    population = simulated({0: 1}, (40, 40, 30))
    z = np.abs(population.values(population.analyse(population.draw(count, rng), robust=True, **FLAT), "z"))
    assert (z > 1.96).mean() < 0.058 and (z > 3.09).mean() < 0.003


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("fault", ["noisy", "shifted"])
def test_an_outlying_input_is_named_and_shown(rng, tmp_path, robust, fault):
    effects = BRAIN.draw(12, rng)
    effects[4] = effects[4] * 4 if fault == "noisy" else effects[4] - 4
    with pytest.warns(UserWarning, match=r"Outlying inputs[^,]*, [^,]*\(volume 5\) \([^,]*sd\)\. "):
        stpeb.group(BRAIN.image(effects), robust=robust, **FLAT, out=tmp_path / "out", quiet=True)
    result = stpeb.load(tmp_path / "out")
    assert result.summary["input_offsets"][4] == pytest.approx(-4 * (fault == "shifted"), abs=0.6)
    assert np.delete(result.summary["input_residual_sizes"], 4) == pytest.approx(1, abs=0.15)
    assert "offset and residual size" in (tmp_path / "out" / "report.html").read_text()
    assert ("weights" in result.images) == robust
    if robust:
        weights = result.images["weights"].get_fdata().mean(axis=(0, 1, 2))
        assert weights[4] < 0.1 and np.delete(weights, 4).min() > 0.97


def test_variance_that_the_model_expects_makes_no_outlier(rng):
    variances = np.ones((12, BRAIN.grid.size))
    variances[3] = 16
    stated = BRAIN.analyse(BRAIN.draw(12, rng) * np.sqrt(variances), variances, **FLAT)
    effects, options = group_studies.visits(BRAIN, (6, 6), 0, rng)
    for result in (stated, BRAIN.analyse(effects, **options, **FLAT)):
        assert max(result.summary["input_residual_sizes"]) < 1.4


def test_robust_repeated_measures(rng):
    effects, options = group_studies.visits(BRAIN, (10, 10), 0, rng)
    effects[1::3] += 0.6
    options |= {"contrasts": "d=a2+b2-a1-b1", "f_contrasts": None, **FLAT}
    sound = BRAIN.values(BRAIN.analyse(effects, **options), "z", "d").mean()
    effects[1] += 15 * BRAIN.draw(1, rng)[0]
    plain, robust = (
        BRAIN.values(BRAIN.analyse(effects, **options, robust=on), "z", "d").mean() for on in (False, True)
    )
    assert plain < 0.7 * sound and robust == pytest.approx(sound, rel=0.08)
