import gallery
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stpeb.core.scoring import Estimate, Score
from stpeb.operators.gaussian import LocalMean, point_spread
from stpeb.operators.grid import Grid
from stpeb.operators.pooling import GraphMean
from stpeb.spatial.noise import pool_variance
from stpeb.spatial.shares import regularised


def test_sparse_peaks_keep_their_height_and_their_intervals(rng):
    head = gallery.anatomy((30, 30, 16), 3, rng)
    truth = (head.blob((24, 30, 21), 9, 8) + head.blob((60, 57, 27), 14, 5))[head.mask]
    noise, *residuals = gallery.noise(head.grid, rng, 21, {0: 0.5, 6: 0.5})
    fits = [gallery.spatial_fit(head.grid, truth + noise, residuals, adaptive=on)[1] for on in (False, True)]
    peaks = truth > 2
    stationary, adaptive = (fit.mean - truth for fit in fits)
    assert (adaptive**2).mean() < 0.7 * (stationary**2).mean()
    assert (np.abs(adaptive) < 1.645 * np.sqrt(fits[1].variance))[peaks].mean() > 0.8
    assert (np.abs(stationary) < 1.645 * np.sqrt(fits[0].variance))[peaks].mean() < 0.5


@pytest.mark.parametrize("exponent", [0, 1])
def test_a_uniform_brain_gets_a_flat_field_and_its_own_noise_scaling(rng, exponent):
    head = gallery.anatomy((28, 28, 14), 3, rng)
    sd = np.exp(0.5 * gallery.noise(head.grid, rng, 1, {9: 1})[0])
    noise, *residuals = sd * gallery.noise(head.grid, rng, 33, {0: 0.7, 5: 0.3})
    truth = sd**exponent * gallery.noise(head.grid, rng, 1, {8: 1})[0]
    _, fit = gallery.spatial_fit(head.grid, truth + noise, residuals)
    assert fit.summary["noise_exponent"] == exponent
    assert fit.summary["field_quantiles"]["99%"] < 2 * fit.summary["field_quantiles"]["50%"]
    assert 0.87 <= (np.abs(fit.mean - truth) < 1.645 * np.sqrt(fit.variance)).mean() <= 0.93


@pytest.mark.parametrize("psf_mm", [(0, 0, 0), (6, 8, 10)])
def test_the_psf_is_recovered_from_the_residuals(rng, psf_mm):
    grid = Grid(np.ones((16, 14, 10), bool), (2, 3, 4))
    noise, *residuals = gallery.noise(grid, rng, 17, {tuple(np.sqrt(2) * np.array(psf_mm)): 1})
    setup, _ = gallery.spatial_fit(grid, noise, residuals, psf_fwhm_mm=None, adaptive=False, modes=6)
    np.testing.assert_allclose(setup.psf_fwhm_mm, psf_mm, rtol=0.1)


@pytest.mark.parametrize("dof", [4, 8, 14])
@pytest.mark.parametrize("unevenness", [0, 0.7])
def test_new_noise_over_the_pooled_variance_has_unit_variance(rng, dof, unevenness):
    grid = Grid(np.ones((36, 36, 30), bool), (3, 3, 3))
    variance = np.exp(unevenness * gallery.noise(grid, rng, 1, {6: 1})[0])
    residuals = np.sqrt(variance) * rng.standard_normal((dof, grid.size))
    pooled, _ = pool_variance(grid, (residuals**2).mean(axis=0), dof, residuals, np.ones(grid.size))
    assert np.mean(variance / pooled) == pytest.approx(1, abs=0.01)


def test_graph_pooling_keeps_to_its_bank_of_a_sulcus():
    grid = Grid(np.ones((21, 12, 12), bool), (2, 2, 2))
    x = np.argwhere(grid.mask)[:, 0]
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    pool = GraphMean(grid, 1.0 * (x != 10), 10)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    np.testing.assert_allclose(pool(np.ones(grid.size)), 1, atol=0.02)
    assert pool(1.0 * (x < 10))[x == 11].max() < 0.2 * LocalMean(grid, 10)(1.0 * (x < 10))[x == 11].min()


@given(st.integers(1, 6), st.integers(0, 999), st.floats(-6, 6))
def test_shares_stay_positive_and_follow_strong_evidence(count, seed, log_unit):
    rng, unit = np.random.default_rng(seed), 10**log_unit
    root, values = rng.standard_normal((count, 3 * count)), rng.uniform(0.5, 2, count)
    for estimate, precision in ((0 * values, 1.0), (values, 1e8)):
        score = Score(0.0, np.zeros(count), precision * root @ root.T / unit**2)
        mode, covariance = regularised(Estimate(unit * estimate, score, (0.0,), True), 3 * score.information)
        assert (mode > 0).all() and (covariance.diagonal() > 0).all()
    np.testing.assert_allclose(mode / unit, values, rtol=1e-3)


@pytest.mark.parametrize(("psf_mm", "prior_mm"), [(8, 4), (0, 12)])
def test_a_prior_learned_on_a_sparser_grid_is_as_good_as_the_fine_grids(rng, psf_mm, prior_mm):
    head = gallery.anatomy((36, 36, 24), 2, rng, rounded=False)
    noise, *residuals = gallery.noise(head.grid, rng, 15, {11.3: 1})
    truth = head.prior_draw(prior_mm, 2 + psf_mm, rng).ravel()
    effect = noise + point_spread(head.grid, psf_mm) @ truth
    options = {"psf_fwhm_mm": (psf_mm,) * 3, "prior_fwhm_mm": (prior_mm, 2 * prior_mm)}
    coarse, fine = (
        gallery.spatial_fit(head.grid, effect, residuals, head.grey, **options, learn_coarsely=sparser)[1]
        for sparser in (True, False)
    )
    assert coarse.summary["em_stride"] == [2, 2, 2]
    assert np.corrcoef(coarse.mean, fine.mean)[0, 1] > 0.99
    assert np.std(coarse.mean - truth) < 1.03 * np.std(fine.mean - truth)
    assert np.mean(np.abs(coarse.mean - truth) < 1.645 * np.sqrt(coarse.variance)) > 0.87


def test_under_a_psf_the_finest_variance_is_not_taken_for_a_wider_one(rng):
    # The head is larger than the image, as a real one is.
    wide, inner = gallery.anatomy((54, 54, 44), 2, rng, rounded=False), np.s_[5:-5, 5:-5, 5:-5]
    grid, truth = Grid(wide.mask[inner], (2, 2, 2)), wide.prior_draw(4, 12, rng)
    noise, *residuals = gallery.noise(grid, rng, 15, {11.3: 1})
    effect = noise + (point_spread(wide.grid, 8) @ truth.ravel()).reshape(truth.shape)[inner].ravel()
    _, fit = gallery.spatial_fit(grid, effect, residuals, wide.grey[inner], psf_fwhm_mm=(8, 8, 8))
    assert fit.summary["em_stride"] == [2, 2, 2]
    assert np.sqrt(fit.prior_variance.mean()) == pytest.approx(truth[inner].std(), rel=0.1)
    assert 0.87 <= (np.abs(fit.mean - truth[inner].ravel()) < 1.645 * np.sqrt(fit.variance)).mean() <= 0.93
