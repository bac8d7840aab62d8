import gallery
import numpy as np
import pytest

from stpeb.spatial.priors import likelihood, local

WIDTHS = [(0,), (8,), (0, 8), (6, 6.001), (0, 3, 3.001, 12, 200), (0, 0.001, 2, 4, 8, 16, 32, 64)]


@pytest.mark.parametrize(("points", "most"), [(10**6, 1e-3), (likelihood._POINTS_A_NEIGHBOURHOOD, 0.1)])
def test_how_the_voxels_are_split_into_tasks_does_not_matter(rng, monkeypatch, points, most):
    """Each task samples its own voxels for the objective, so the maps are equal only if all voxels are taken."""
    monkeypatch.setattr(likelihood, "_POINTS_A_NEIGHBOURHOOD", points)
    head = gallery.anatomy((16, 16, 10), 3, rng)
    noise, *residuals = gallery.noise(head.grid, rng, 13, {0: 0.5, 6: 0.5})
    effect = noise + head.blob((18, 24, 15), 12, 5)[head.mask]
    _, whole = gallery.spatial_fit(head.grid, effect, residuals, head.grey)
    monkeypatch.setattr(local, "_VOXELS_A_TASK", 500)
    _, split = gallery.spatial_fit(head.grid, effect, residuals, head.grey)
    assert (np.abs(split.mean - whole.mean) / np.sqrt(whole.variance)).max() < most
    np.testing.assert_allclose(np.sqrt(split.variance), np.sqrt(whole.variance), rtol=most)


@pytest.mark.parametrize("widths", WIDTHS, ids=str)
@pytest.mark.parametrize("kind", ["volume", "surface"])
def test_any_widths_give_finite_maps_that_are_nearer_the_truth_than_the_data(rng, kind, widths):
    if kind == "volume":
        grid = gallery.anatomy((9, 8, 6), 3, rng).grid
        truth = gallery.noise(grid, rng, 1, {8: 1})[0]
    else:
        grid = gallery.surface(gallery.sheet(14, 14))
        truth = gallery.on_surface(grid, 8, rng, 1)[0]
    noise, *residuals = rng.standard_normal((13, grid.size))
    _, fit = gallery.spatial_fit(grid, truth + noise, residuals, prior_fwhm_mm=widths)
    assert np.isfinite([fit.mean, fit.variance, fit.prior_variance]).all() and (fit.variance > 0).all()
    assert np.mean((fit.mean - truth) ** 2) < np.mean(noise**2)
