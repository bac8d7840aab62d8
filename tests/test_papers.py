"""The simulations of docs/papers.md have the sizes that the papers state, and are judged by sound rules."""

import numpy as np
import pytest
from figures import designs, pooled, power, serial, slice_study, subjects
from figures.measures import summarise
from figures.random_field import corrected_threshold

from stpeb import stats
from stpeb.io.images import Space
from stpeb.workflows.simulate import Anatomy


def variance_and_lag_one(noise):
    """Of noise (scans, series)."""
    return np.mean(noise**2), np.mean(noise[1:] * noise[:-1])


def test_one_session_has_the_noise_and_the_peak_of_figure_1():
    session = serial.simulate(np.random.default_rng(0), series=2000)
    assert variance_and_lag_one(session.noise) == pytest.approx((1, 0.5), abs=0.02)
    heights = np.linalg.lstsq(session.x, session.signal)[0][0]
    assert heights * session.x[:, 0].max() == pytest.approx(2)


def test_twelve_subjects_have_the_noise_and_the_responses_of_section_2_2():
    rng = np.random.default_rng(0)
    studies = [subjects.simulate(rng) for _ in range(100)]
    noise = np.hstack([study.y.T - study.x @ study.theta.T for study in studies])
    theta = np.vstack([study.theta for study in studies])
    assert variance_and_lag_one(noise) == pytest.approx((0.5, -0.1), abs=0.01)
    assert theta.mean(axis=0) == pytest.approx([0.5, 0, 0], abs=0.02)
    assert theta.var(axis=0) == pytest.approx([0.02, 0.006, 0], rel=0.15)


def test_the_contrast_of_figures_11_to_14_is_old_less_new():
    old, new = designs.word_regressors(np.random.default_rng(0))
    y = old @ [0.8, 0.1] + new @ [0.3, 0.4] + 100
    estimates = np.linalg.lstsq(designs.difference_design(old, new), y)[0]
    assert power.EARLY @ estimates == pytest.approx(0.8 - 0.3)


def test_the_rate_for_drawn_effects_is_the_mean_of_their_own_rates():
    rng = np.random.default_rng(0)
    x = designs.difference_design(*designs.word_regressors(rng))
    effects = rng.multivariate_normal(np.zeros(5), power.PRIOR, 200_000)
    rates, _ = stats.bayesian_rates(x, power.ERROR_VARIANCE, power.PRIOR, power.EARLY, effects, 0.02, power.CONFIDENCE)
    assert power.chances(x, gamma=0.02).drawn == pytest.approx(rates.mean(), rel=0.03)


def test_the_slice_of_figure_15_has_task_less_rest_of_1():
    space = Space((32, 32, 1), np.diag([2.0, 2, 2, 1]))
    head = Anatomy(space, np.ones(space.shape, bool), np.ones(space.shape))
    # The blur leaves an even effect as it is, and the same seed gives the same noise.
    active, design = slice_study.simulate(head, np.full(space.shape, slice_study.PEAK), np.random.default_rng(0))
    null, _ = slice_study.simulate(head, np.zeros(space.shape), np.random.default_rng(0))
    signal = (active.get_fdata() - null.get_fdata())[16, 16, 0]
    assert np.ptp(signal) == pytest.approx(1, abs=0.01)
    assert np.linalg.lstsq(design, signal)[0][0] == pytest.approx(0.5, abs=0.01)


def test_the_taylor_expansion_is_a_tangent_above_the_conditional_variance():
    fit = pooled.fit_noise_ladder(np.random.default_rng(0))
    exact, expanded = fit.sd([1]) ** 2, fit.sd([1], taylor=True) ** 2
    assert exact == pytest.approx(1 / (1 / fit.error_variance + 1 / 0.5))
    assert np.all(expanded >= exact)
    nearest_the_mean = np.abs(fit.error_variance - fit.error_variance.mean()).argmin()
    assert expanded[nearest_the_mean] == pytest.approx(exact[nearest_the_mean], rel=1e-3)


def test_the_corrected_threshold_holds_its_rate_on_smooth_noise():
    scanner = pooled.Scanner((12, 12, 12), voxel_mm=2, fwhm_mm=12, scans=30, block=1)
    threshold = corrected_threshold(scanner.shape, 6, scanner.scans - 1)
    rng = np.random.default_rng(0)
    passed = 0
    for _ in range(400):
        noise = np.array([scanner.field(rng) for _ in range(scanner.scans)])
        t = noise.mean(axis=0) / noise.std(axis=0, ddof=1) * np.sqrt(scanner.scans)
        passed += t.max() > threshold
    assert 9 <= passed <= 32  # 20 ± 4.4 are expected; Bonferroni's threshold would pass about 2


def test_seeds_are_summarised_by_median_range_and_count():
    runs = [{"size": size, "small": size < 3} for size in np.array([9, 1, 2])]
    assert summarise(runs) == ["size: 2 (1 to 9)", "small: in 2 of 3 seeds"]
