"""Skewed inputs: what `--robust` does with them, and who is warned."""

import numpy as np
import pandas as pd
import pytest
from group_studies import simulated

from stpeb.flame.robust import Distances, Outliers
from stpeb.flame.skew import Skew

ROUGH, SMOOTH = simulated({0: 1}, (14, 14, 10)), simulated({12: 1}, (14, 14, 10))
FLAT = {"prior": "none", "permutations": 0}


def lognormal(normal, sigma=1.0):
    """With a mean of 0 and an sd of 1."""
    return (np.exp(sigma * normal - sigma**2 / 2) - 1) / np.sqrt(np.expm1(sigma**2))


def skew_warnings(result):
    return [text for text in result.summary["warnings"] if "skewed" in text]


@pytest.mark.parametrize(
    ("population", "count", "sigma", "sign"), [(ROUGH, 8, 1, 1), (SMOOTH, 20, 1, -1), (ROUGH, 40, 0.25, -1)]
)
def test_robust_estimates_the_mean_of_skewed_inputs(rng, population, count, sigma, sign):
    effects = sign * lognormal(population.draw(count, rng), sigma)
    result = population.analyse(effects, robust=True, **FLAT)
    assert population.values(result, "effect").mean() == pytest.approx(effects.mean(), abs=0.005)
    assert sign * result.summary["residual_skewness"] > 0.5
    assert result.summary["robust_weights"] == "inputs"
    of_weights, of_tests = skew_warnings(result)
    assert "only whole inputs" in of_weights and "logs" in of_weights and "tests of mean" in of_tests


def test_a_noisy_input_among_skewed_ones_is_still_weighed(rng):
    effects = lognormal(ROUGH.draw(20, rng))
    effects[0] *= 8
    weights = ROUGH.analyse(effects, robust=True, **FLAT).images["weights"].get_fdata().reshape(-1, 20)
    assert weights[:, 0].max() < 0.03 and weights[:, 1:].min() == 1


def test_skew_allows_whole_inputs_a_larger_size():
    sizes = np.array([1, 2, 8.0])
    trust = Outliers(np.ones((3, 1)), sizes, sizes, np.zeros(3), skewness=-1.5).input_trust
    assert trust == pytest.approx([1, 1, 1 / 64])


@pytest.mark.parametrize("kind", ["heavy tails", "one skewed input", "one input shifted in a part"])
def test_what_is_not_skew_keeps_the_weights_of_single_voxels(rng, kind):
    effects = rng.standard_t(2 if kind == "heavy tails" else 100, (12, ROUGH.grid.size))
    if kind == "one skewed input":
        effects[0] = 8 * lognormal(effects[0])
    if kind == "one input shifted in a part":
        effects[0, :400] += 8
    result = ROUGH.analyse(effects, robust=True, **FLAT)
    assert abs(result.summary["residual_skewness"]) < 0.1
    assert result.summary["robust_weights"] == "inputs and voxels" and not skew_warnings(result)


def test_only_the_tests_that_skew_harms_are_named(rng):
    effects = lognormal(ROUGH.draw(16, rng))
    options = {"design": pd.DataFrame({"arm": ["a", "b"] * 8}), **FLAT}
    both = ROUGH.analyse(effects, contrasts=["gap=a-b", "first=a"], **options)
    (warning,) = skew_warnings(both)
    assert "tests of first assume" in warning and both.summary["robust_weights"] is None
    assert ROUGH.analyse(effects, contrasts="gap=a-b", robust=True, **options).summary["robust_weights"] == "inputs"


def test_skewed_differences_of_a_paired_design_are_found(rng):
    effects = np.repeat(ROUGH.draw(12, rng), 2, axis=0)
    effects[::2] += lognormal(ROUGH.draw(12, rng))
    design = pd.DataFrame({"x": [1, -1] * 12} | {f"s{k}": np.repeat(np.eye(12)[k], 2) for k in range(12)})
    result = ROUGH.analyse(effects, design=design, contrasts="x", robust=True, **FLAT)
    assert len(skew_warnings(result)) == 2
    assert ROUGH.values(result, "effect", "x").mean() == pytest.approx(
        (effects[::2] - effects[1::2]).mean() / 2, abs=0.005
    )


def measured(gaps):
    return Skew.measure(Distances(gaps, np.ones(len(gaps))), np.ones((gaps.shape[1], 1)))


def test_skew_must_be_beyond_chance_and_large_enough_to_matter(rng):
    by_chance = [measured(rng.standard_t(3, (40, 8))) for _ in range(200)]
    assert np.mean([abs(skew.pooled) > 0.1 for skew in by_chance]) > 0.3
    assert np.mean([skew.clear.any() for skew in by_chance]) < 0.03
    slight = measured(lognormal(rng.standard_normal((20_000, 20)), 0.02))
    assert slight.pooled == pytest.approx(0.06, abs=0.02) and not slight.clear.any()
    assert measured(rng.standard_normal((20, 8))).pooled is None


def test_a_few_wild_voxels_do_not_decide_the_skewness(rng):
    gaps = rng.standard_normal((5000, 10))
    gaps[:2] = 1000
    assert abs(measured(gaps).pooled) < 0.1


def test_skew_matters_less_with_more_inputs_and_not_without_a_mean():
    few, many = (Skew(0.2, np.full(count, 0.2)) for count in (10, 100))
    assert few.harms_test(np.ones((1, 10))) and not many.harms_test(np.ones((1, 100)))
    slope = np.linspace(-1, 1, 10)[:, None]
    assert few.biases(np.full((10, 1), 10**-0.5)) and not few.biases(slope / np.linalg.norm(slope))
