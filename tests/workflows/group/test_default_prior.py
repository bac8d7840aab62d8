"""The default posterior has one answer, whatever the inputs' order, and stays honest when they are not normal."""

import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import validate_prior
from group_studies import blobs, simulated
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from validate_prior import DISTORTIONS, NOISES, distorted, findings, null_studies

import stpeb

SMALL = (12, 12, 9)


def is_at_most(errors, rate):
    return stats.binomtest(int(np.sum(errors)), np.size(errors), rate, "greater").pvalue > 0.01


def uneven_study(count, rng):
    """Subjects with offsets and scales of their own, whose residuals no basis can make alike."""
    population = distorted(simulated(NOISES["mixed"], SMALL), DISTORTIONS["offsets_and_scales"])
    return population, blobs(population.grid, rng, 2) + np.sqrt(count / 12) * population.draw(count, rng)


@settings(max_examples=4)
@given(st.sampled_from([9, 45]), st.integers(0, 99))
def test_the_order_of_the_subjects_and_the_seed_do_not_move_the_ppm(count, seed):
    rng = np.random.default_rng(seed)
    population, effects = uneven_study(count, rng)
    first = population.analyse(effects, permutations=20, gamma=0.1)
    second = population.analyse(rng.permutation(effects), permutations=20, gamma=0.1, seed=seed + 1)
    np.testing.assert_allclose(*(population.values(result, "ppm") for result in (first, second)), atol=0.005)


@pytest.mark.parametrize("count", [12, 44])
@pytest.mark.parametrize("prior", ["adaptive", "stationary"])
def test_the_order_of_independent_scans_does_not_move_the_ppm(rng, count, prior):
    population = simulated(NOISES["mixed"], SMALL)
    design = pd.DataFrame({"condition": np.resize(["rest", "task"], count), "dose": rng.random(count)})
    signal = np.outer(design.condition == "task", blobs(population.grid, rng, 2))
    scans = 50 + signal + np.exp(0.2 * rng.standard_normal((count, 1))) * population.draw(count, rng)
    maps = []
    for order in (np.arange(count), rng.permutation(count)):
        image = population.image(scans[order])
        mask = nib.Nifti1Image(np.ones(SMALL), image.affine)
        rows = design.iloc[order].reset_index(drop=True)
        result = stpeb.fit(image, design=rows, contrasts="go=task-rest", mask=mask, prior=prior, gamma=0.2, quiet=True)
        maps.append(gallery.values(result, "ppm"))
    assert maps[0].max() > 0.9
    np.testing.assert_allclose(*maps, atol=0.005)


def test_the_order_of_subjects_with_visits_does_not_move_the_ppm(rng):
    population, effects = uneven_study(20, rng)
    design = pd.DataFrame({"subject": [f"s{k // 2}" for k in range(20)], "visit": ["pre", "post"] * 10})
    effects[1::2] += blobs(population.grid, rng, 2)
    maps = []
    for subjects in (np.arange(10), rng.permutation(10)):
        order = np.ravel([2 * subjects, 2 * subjects + 1], "F")
        rows = design.iloc[order].reset_index(drop=True)
        options = {"subject_column": "subject", "contrasts": "change=post-pre", "permutations": 0, "gamma": 0.1}
        maps.append(population.values(population.analyse(effects[order], design=rows, **options), "ppm", "change"))
    np.testing.assert_allclose(*maps, atol=0.005)


@pytest.mark.parametrize("kind", DISTORTIONS)
def test_null_studies_seldom_have_a_finding_or_a_sure_sign(rng, kind):
    found = []
    for parts in NOISES.values():
        population = distorted(simulated(parts, SMALL), DISTORTIONS[kind])
        found += [findings(result) > 0 for result in null_studies(population, 3, rng)]
    assert is_at_most(found, 0.05)


@pytest.mark.parametrize("truth", [0, 1])
@pytest.mark.parametrize("kind", ["lognormal", "uneven_lognormal"])
def test_skew_does_not_bias_the_posterior_mean(rng, kind, truth):
    population = distorted(simulated(NOISES["white"], (16, 16, 12)), DISTORTIONS[kind])
    effects = truth + population.draw(8, rng)
    assert np.median(effects.mean(axis=0)) < truth - 0.1
    error = effects.std() / np.sqrt(effects.size)
    mean = population.values(population.analyse(effects, permutations=0), "postmean").mean()
    assert mean == pytest.approx(truth, abs=3 * error)


@pytest.mark.parametrize(("kind", "cause"), [("spike", "outlying values"), ("offsets", "offsets")])
def test_the_stationary_prior_warns_of_noise_that_it_takes_for_signal(rng, kind, cause):
    population = simulated(NOISES["white"], SMALL)
    effects = population.draw(12, rng) + blobs(population.grid, rng, 2)
    plain = population.analyse(effects, prior="stationary", permutations=0)
    if kind == "spike":
        effects[0, rng.choice(population.grid.size, 8)] += 60
    else:
        effects += np.linspace(-1, 1.6, 12)[:, None]
    harmed = population.analyse(effects, prior="stationary", permutations=0)
    assert any(cause in text and "prior" in text for text in harmed.summary["warnings"])
    assert findings(plain) and not any(cause in text for text in plain.summary["warnings"])


def test_the_summary_says_what_was_estimated(rng):
    population, effects = uneven_study(12, rng)
    about = population.analyse(effects, permutations=0).summary["contrasts"]["mean"]
    steps = about["log_likelihood_by_step"]
    assert about["converged"] and about["iterations"] == len(steps) - 1 > 0 and steps == sorted(steps)
    assert all(row["standard_error"] is None and row["variance"] > 0 for row in about["hyperparameters"])
    assert all(0 < row["standard_error"] <= 3 for row in about["variance_prior"]["centres"])


def test_brief_sham_events_in_a_real_run_seldom_pass(real_data, rng):
    summary = stpeb.fit(**validate_prior.with_sham("brief", rng), gamma=0.2, quiet=True).summary
    assert summary["contrasts"]["sham"]["voxels_above_0.95"] <= 0.001 * summary["voxels"]["analysed"]


@pytest.mark.parametrize("height", [20, 200])
def test_a_very_clear_effect_is_covered_by_its_intervals(rng, height):
    population = simulated(NOISES["white"], (16, 16, 12))
    truth = height / 4 * 0.5 ** (((population.grid.indices - (7, 8, 6)) ** 2).sum(axis=1) / 6)
    result = population.analyse(truth + population.draw(16, rng), permutations=0)
    z = (population.values(result, "postmean") - truth) / population.values(result, "postsd")
    assert np.mean(np.abs(z[truth > 0.1 * truth.max()]) < 1.645) > 0.8


def test_many_heavy_tailed_subjects_do_not_make_their_mean_seem_loud(rng):
    population = distorted(simulated(NOISES["mixed"], SMALL), DISTORTIONS["lognormal"])
    about = population.analyse(population.draw(40, rng), permutations=0).summary["contrasts"]["mean"]
    assert about["variance_prior"]["centres"][0]["value"] < -2.5
