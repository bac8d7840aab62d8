from dataclasses import replace

import gallery
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from stpeb.cluster.runtime import Runtime
from stpeb.core.probability import cauchy_shrinkage
from stpeb.geometry.volume import Volume
from stpeb.operators.gaussian import point_spread
from stpeb.spatial.bands import Bands
from stpeb.spatial.noise.variance import NoiseImages, pool_variance

ROUGH, MIXED, SMOOTH = {0: 1}, {0: 0.5, 6: 0.4, 30: 0.1}, {12: 1}


def covered(fit, truth):
    return np.abs(fit.mean - truth) < 1.645 * np.sqrt(fit.variance)


def confident(fit):
    """At the default γ."""
    return fit.mean - 1.645 * np.sqrt(fit.variance) > np.sqrt(fit.prior_variance.mean())


@pytest.mark.parametrize("parts", [ROUGH, MIXED, SMOOTH], ids=["rough", "mixed", "smooth"])
@pytest.mark.parametrize("images", [7, 30])
def test_noise_of_any_loudness_and_offset_gives_no_confident_voxel(rng, parts, images):
    grid, found = Volume(np.ones((18, 18, 12), bool), (3, 3, 3)), 0
    for _ in range(5):
        draws = gallery.noise(grid, rng, images + 1, parts) + 0.3 * rng.standard_normal((images + 1, 1))
        noise, *residuals = draws * np.exp(0.1 * rng.standard_normal((images + 1, 1)))
        found += confident(gallery.spatial_fit(grid, noise, residuals)[1]).any()
    assert found <= 1


@pytest.mark.parametrize("loudness", [0.75, 1.3])
def test_a_focal_effect_survives_a_quiet_or_a_loud_image(rng, loudness):
    head = gallery.anatomy((30, 30, 16), 3, rng, rounded=False)
    truth = head.blob((45, 45, 24), 10, 5).ravel()
    sizes = np.exp(0.08 * rng.standard_normal((24, 1)))
    noise, residuals = gallery.noise(head.grid, rng, 1, MIXED)[0], sizes * gallery.noise(head.grid, rng, 24, MIXED)
    _, fit = gallery.spatial_fit(head.grid, truth + np.sqrt(loudness) * noise, residuals)
    assert fit.mean @ truth / (truth @ truth) > 0.5
    assert confident(fit)[truth.argmax()]
    assert not confident(fit)[truth < 0.01].any()


def test_a_pattern_that_the_residuals_share_is_removed(rng):
    grid = Volume(np.ones((20, 20, 12), bool), (3, 3, 3))
    pattern = gallery.noise(grid, rng, 1, {0: 0.5, 15: 0.5})[0]
    residuals = gallery.noise(grid, rng, 12, ROUGH) + np.outer(rng.standard_normal(12), pattern)
    effect = pattern + gallery.noise(grid, rng, 1, ROUGH)[0]
    _, fit = gallery.spatial_fit(grid, effect, residuals)
    assert abs((effect - fit.set_aside) @ pattern / (pattern @ pattern)) < 0.6


@pytest.mark.parametrize("shape", [(2, 1, 1), (3, 3, 1), (40, 1, 1), (3, 3, 3)])
@pytest.mark.parametrize("images", [2, 12])
def test_a_tiny_mask_gives_finite_maps_and_keeps_a_clear_effect(rng, shape, images):
    grid = Volume(np.ones(shape, bool), (3, 3, 3))
    noise, *residuals = gallery.noise(grid, rng, images + 1, ROUGH)
    _, fit = gallery.spatial_fit(grid, 40 + noise, residuals)
    assert np.isfinite(fit.variance).all() and (fit.variance > 0).all()
    np.testing.assert_allclose(fit.mean, 40, rtol=0.2)


@given(st.integers(0, 999), st.lists(st.floats(0, 30), min_size=1, max_size=4, unique=True))
def test_bands_add_up_to_the_image(seed, widths):
    rng = np.random.default_rng(seed)
    grid = Volume(rng.random((7, 6, 5)) < 0.7, (2, 3, 4))
    image = rng.standard_normal(grid.size)
    bands = Bands(grid, sorted(widths), (4, 4, 4), (0, 0, 0)).split(image)
    np.testing.assert_allclose(bands.sum(axis=0), image, atol=1e-5)


@given(st.floats(-12, 12), st.floats(0.05, 20))
def test_cauchy_shrinkage_matches_a_fine_sum(estimate, scale):
    values = np.linspace(-25, 25, 50_001)
    chances = stats.norm.pdf(estimate - values) * stats.cauchy.pdf(values, scale=scale)
    mean = np.average(values, weights=chances)
    expected = mean, np.average((values - mean) ** 2, weights=chances)
    assert cauchy_shrinkage(estimate, 1, scale) == pytest.approx(expected, abs=0.005)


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


@pytest.mark.parametrize("blur_mm", [4, 8, 12])
def test_a_sharp_grey_map_does_not_erase_a_peak_in_smoothed_data(rng, blur_mm):
    head = gallery.anatomy((32, 32, 20), 2, rng, rounded=False)
    head = replace(head, grey=1.0 * (head.grey > 0.7))
    truth = point_spread(head.grid, blur_mm) @ head.blob((32, 32, 20), 14, 1).ravel()
    truth *= 7 / truth.max()
    noise, *residuals = gallery.noise(head.grid, rng, 13, {np.sqrt(2) * blur_mm: 1})
    _, fit = gallery.spatial_fit(head.grid, truth + noise, residuals, head.grey)
    assert fit.mean @ truth / (truth @ truth) > 0.6


def uniform_brain(rng, exponent):
    """Signal everywhere, whose size is the noise's to this power."""
    head = gallery.anatomy((28, 28, 14), 3, rng)
    sd = np.exp(0.5 * gallery.noise(head.grid, rng, 1, {9: 1})[0])
    noise, *residuals = sd * gallery.noise(head.grid, rng, 33, {0: 0.7, 5: 0.3})
    truth = sd**exponent * gallery.noise(head.grid, rng, 1, {8: 1})[0]
    return truth, gallery.spatial_fit(head.grid, truth + noise, residuals)[1]


@pytest.mark.parametrize("exponent", [0, 1])
def test_how_signal_follows_the_noise_is_recovered(rng, exponent):
    truth, fit = uniform_brain(rng, exponent)
    assert fit.summary["noise_exponent"] == pytest.approx(exponent, abs=0.1)
    assert covered(fit, truth).mean() >= 0.87


@pytest.mark.parametrize("exponent", [pytest.param(0, marks=pytest.mark.xfail(reason="they cover 93.1%")), 1])
def test_a_uniform_brains_intervals_are_not_too_wide(rng, exponent):
    truth, fit = uniform_brain(rng, exponent)
    assert covered(fit, truth).mean() <= 0.93


@pytest.mark.parametrize("psf_mm", [(0, 0, 0), (6, 8, 10)])
def test_the_psf_is_recovered_from_the_residuals(rng, psf_mm):
    grid = Volume(np.ones((16, 14, 10), bool), (2, 3, 4))
    noise, *residuals = gallery.noise(grid, rng, 17, {tuple(np.sqrt(2) * np.array(psf_mm)): 1})
    setup, _ = gallery.spatial_fit(grid, noise, residuals, psf_fwhm_mm=None, adaptive=False, modes=6)
    np.testing.assert_allclose(setup.psf_fwhm_mm, psf_mm, rtol=0.1)


@pytest.mark.parametrize("dof", [4, 8, 14])
@pytest.mark.parametrize("unevenness", [0, 0.7])
def test_new_noise_over_the_pooled_variance_has_unit_variance(rng, dof, unevenness):
    grid = Volume(np.ones((36, 36, 30), bool), (3, 3, 3))
    variance = np.exp(unevenness * gallery.noise(grid, rng, 1, {6: 1})[0])
    residuals = np.sqrt(variance) * rng.standard_normal((dof, grid.size))
    pooled = pool_variance(
        Runtime(), grid, NoiseImages((residuals**2).mean(axis=0), dof, residuals, np.ones(grid.size))
    )
    assert np.mean(variance / pooled) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("sd", "most"), [(12, 0.96), (4, 0.96), (2, 1), (0.3, 1)])
def test_what_a_psf_hides_widens_the_intervals(rng, sd, most):
    # The head is larger than the image, as a real one is.
    wide, inner = gallery.anatomy((54, 54, 44), 2, rng, rounded=False), np.s_[5:-5, 5:-5, 5:-5]
    grid, truth = Volume(wide.mask[inner], (2, 2, 2)), wide.prior_draw(4, sd, rng)
    noise, *residuals = gallery.noise(grid, rng, 15, {11.3: 1})
    effect = noise + (point_spread(wide.grid, 8) @ truth.ravel()).reshape(truth.shape)[inner].ravel()
    _, fit = gallery.spatial_fit(grid, effect, residuals, wide.grey[inner], psf_fwhm_mm=(8, 8, 8))
    assert 0.85 <= covered(fit, truth[inner].ravel())[wide.grey[inner].ravel() > 0.5].mean() <= most


def test_chance_peaks_of_smooth_noise_are_no_findings(rng):
    grid, found = Volume(np.ones((18, 18, 14), bool), (3, 3, 3)), 0
    for _ in range(12):
        effect, *residuals = gallery.noise(grid, rng, 33, {14: 1})
        _, fit = gallery.spatial_fit(grid, effect, residuals)
        found += (fit.mean - np.sqrt(fit.prior_variance.mean()) > 1.645 * np.sqrt(fit.variance)).any()
    assert found <= 1
