"""What each part of the adaptive prior is for. Each test fails without its part. Slices keep them quick."""

import gallery
import numpy as np
import pytest

from stpeb.geometry.volume import Volume
from stpeb.operators.gaussian import point_spread
from stpeb.spatial.contrast import Contrast

WHITE, MIXED, PSF_MM = {0: 1}, {0: 0.5, 6: 0.5}, (10, 10, 0)


def box(*shape):
    return Volume(np.ones(shape, bool), (3, 3, 3))


SLICE, LARGE = box(32, 32, 1), box(48, 48, 1)


def blob(grid, centre_mm, fwhm_mm, height):
    return height * 0.5 ** (4 * ((3 * np.argwhere(grid.mask) - centre_mm) ** 2).sum(axis=1) / fwhm_mm**2)


def field(grid, rng, fwhm_mm):
    return gallery.noise(grid, rng, 1, {fwhm_mm: 1})[0]


def fitted(grid, signal, draws, grey=None, **settings):
    """The first of the ``draws`` is the effect's noise, and the rest are the residuals."""
    return gallery.spatial_fit(grid, signal + draws[0], draws[1:], grey, **settings)[1]


def rms(values):
    return np.sqrt(np.mean(values**2))


def covered(fit, truth):
    return np.abs(fit.mean - truth) < 1.645 * np.sqrt(fit.variance)


def test_noise_alone_is_shrunk_by_the_chance_that_there_is_no_signal(rng):
    fits = [fitted(SLICE, 0, gallery.noise(SLICE, rng, 17, MIXED)) for _ in range(4)]
    assert np.mean([rms(fit.mean - fit.offset) for fit in fits]) < 0.115


def test_one_faint_peak_is_enough_to_show_that_there_is_signal(rng):
    assert fitted(SLICE, blob(SLICE, (45, 45, 0), 9, 3), gallery.noise(SLICE, rng, 21, WHITE)).chance > 0.95


def test_doubt_about_the_local_variance_widens_the_intervals_of_a_peak(rng):
    truth = blob(SLICE, (45, 45, 0), 9, 4)
    fit = fitted(SLICE, truth, gallery.noise(SLICE, rng, 21, WHITE))
    assert fit.chance > 0.999
    assert ((fit.variance - fit.offset_sd**2) / fit.conditional_variance)[truth > 1].mean() > 1.05


def test_intervals_allow_for_faint_detail_that_a_psf_makes_look_like_noise(rng):
    wide, grid = box(52, 52, 1), box(40, 40, 1)
    detail = 1.1 * field(wide, rng, 4)
    truth, seen = (image.reshape(52, 52)[6:-6, 6:-6].ravel() for image in (detail, point_spread(wide, PSF_MM) @ detail))
    fit = fitted(grid, seen, gallery.noise(grid, rng, 15, {14: 1}), psf_fwhm_mm=PSF_MM)
    assert covered(fit, truth).mean() > 0.87


def test_a_smooth_peak_under_a_psf_is_not_taken_to_be_full_of_hidden_detail(rng):
    truth = blob(SLICE, (24, 24, 0), 14, 8) + blob(SLICE, (70, 60, 0), 14, 8)
    fit = fitted(SLICE, point_spread(SLICE, PSF_MM) @ truth, gallery.noise(SLICE, rng, 15, {14: 1}), psf_fwhm_mm=PSF_MM)
    assert covered(fit, truth)[truth > 1].mean() > 0.9
    assert np.sqrt(fit.variance[truth > 1]).mean() < 2.5


def test_some_of_the_signal_that_residuals_like_it_take_away_is_given_back(rng):
    truth, draws = 2 * field(SLICE, rng, 6), gallery.noise(SLICE, rng, 17, WHITE)
    draws[1:] += 0.3 * rng.standard_normal((16, 1)) * truth
    assert covered(fitted(SLICE, truth, draws), truth).mean() > 0.7


@pytest.mark.parametrize(("offset", "least", "most"), [(0.45, 0, 0.5), (2, 0.8, 1)])
def test_only_a_clear_offset_is_kept_and_intervals_cover_any(rng, offset, least, most):
    draws = gallery.noise(SLICE, rng, 17, WHITE)
    draws[1:] += 0.3 * rng.standard_normal((16, 1))
    fit = fitted(SLICE, offset, draws)
    assert least < fit.offset.mean() / offset < most
    assert covered(fit, offset).mean() > 0.9


def test_hot_spots_that_each_image_has_of_its_own_are_no_findings(rng):
    fit = fitted(LARGE, 0, gallery.noise(LARGE, rng, 21, WHITE) * np.exp(0.4 * gallery.noise(LARGE, rng, 21, {12: 1})))
    assert covered(fit, 0).all()


def test_many_residual_images_do_not_explain_away_the_effect_in_a_small_mask(rng):
    grid = box(4, 4, 3)
    truth = blob(grid, (4, 4, 3), 7, 5)
    assert fitted(grid, truth, gallery.noise(grid, rng, 41, WHITE)).mean @ truth / (truth @ truth) > 0.65


def test_a_tall_spike_does_not_bring_the_residuals_patterns_into_the_rest_of_the_image(rng):
    grid = box(20, 20, 1)
    truth = blob(grid, (30, 30, 0), 3, 60)
    assert rms(fitted(grid, truth, gallery.noise(grid, rng, 13, WHITE)).set_aside[truth < 0.01]) < 0.25


def test_other_responses_in_the_same_places_make_the_map_more_accurate(rng):
    truth, *others = (field(SLICE, rng, 10) > 1) * gallery.noise(SLICE, rng, 5, {4: 1}) * np.c_[[1.5, 4, 4, 4, 4]]
    noise, *residuals = gallery.noise(SLICE, rng, 17, WHITE)
    setup, alone = gallery.spatial_fit(SLICE, truth + noise, residuals)
    related = others + gallery.noise(SLICE, rng, 4, WHITE)
    helped = Contrast(setup, truth + noise, np.square(residuals).mean(axis=0), related=related).fit()
    assert rms(helped.mean - truth) < 0.96 * rms(alone.mean - truth)


def test_signal_that_keeps_to_quiet_places_is_not_expected_in_noisy_ones(rng):
    sd = np.exp(np.linspace(-1, 1, LARGE.size))
    fit = fitted(LARGE, (sd < 1) * field(LARGE, rng, 8), sd * gallery.noise(LARGE, rng, 21, WHITE))
    assert rms(fit.mean[sd > 1.5]) < 0.27


def test_very_broad_signal_is_smoothed_as_such(rng):
    truth = field(LARGE, rng, 70)
    assert rms(fitted(LARGE, truth, gallery.noise(LARGE, rng, 17, WHITE)).mean - truth) < 0.26


def test_a_rough_patch_in_smooth_noise_does_not_pass_for_signal(rng):
    truth, draws = 2 * field(SLICE, rng, 16), gallery.noise(SLICE, rng, 17, {12: 1})
    patch = 0.3 * (blob(SLICE, (45, 45, 0), 20, 1) > 0.5) * field(SLICE, rng, 0)
    change = fitted(SLICE, truth + patch, draws).mean - fitted(SLICE, truth, draws).mean
    assert change @ patch / (patch @ patch) < 0.3


def test_a_grey_map_makes_the_map_of_signal_in_grey_matter_more_accurate(rng):
    grey = 1.0 * (np.indices(SLICE.shape)[0] // 2 % 2)
    truth, draws = 2 * grey.ravel() * field(SLICE, rng, 10), gallery.noise(SLICE, rng, 17, WHITE)
    assert rms(fitted(SLICE, truth, draws, grey).mean - truth) < 0.93 * rms(fitted(SLICE, truth, draws).mean - truth)


def test_a_clear_peak_outside_grey_matter_survives(rng):
    grey, truth = 1.0 * (np.indices(SLICE.shape)[0] < 16), blob(SLICE, (72, 45, 0), 10, 6)
    assert fitted(SLICE, truth, gallery.noise(SLICE, rng, 17, WHITE), grey).mean @ truth / (truth @ truth) > 0.7
