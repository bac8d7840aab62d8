"""The spatial model on meshes."""

import dense
import gallery
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial import distance

from stpeb.geometry.clusters import largest_clusters
from stpeb.spatial.model import NOISE, WHITE_FLOOR
from stpeb.spatial.regions import JointSolver
from stpeb.spatial.tilings.surface.patches import patches


def covariance(grid, components, weights):
    total = np.zeros((grid.size,) * 2)
    for c in components:
        root = weights[c.weight][grid.mask][:, None] * grid.root(c.fwhm_mm[0]).toarray()
        total += c.variance * root @ root.T
    return total


def exact(grid, fit, effect):
    """The dense posterior's mean and covariance, and the log evidence."""
    prior = covariance(grid, [c for c in fit.components if c.weight != NOISE], fit.weights)
    data = covariance(grid, fit.components, fit.weights) + WHITE_FLOOR * np.diag(fit.weights[NOISE][grid.mask] ** 2)
    gain, seen = np.linalg.solve(data, prior).T, effect - fit.set_aside
    return fit.chance * gain @ seen + fit.offset, prior - gain @ prior, dense.log_density(seen, data)


def study(grid, rng, truth, count=12):
    noise, *residuals = (
        gallery.on_surface(grid, 0, rng, count + 1) + gallery.on_surface(grid, 5, rng, count + 1)
    ) / 2**0.5
    return truth + noise, residuals


@pytest.mark.parametrize("fwhm_mm", [6, 8, 10, 12, 16, 24])
def test_on_a_flat_mesh_a_kernel_is_the_volumes_gaussian(fwhm_mm):
    grid = gallery.surface(shape := gallery.sheet(50, 50))
    middle = np.flatnonzero(np.abs(shape.points - shape.points.mean(axis=0)).max(axis=1) < 10)
    ours = (grid.root(fwhm_mm)[middle] @ grid.root(fwhm_mm).T).toarray()
    assert np.abs(ours - 0.5 ** (4 * distance.cdist(shape.points[middle], shape.points) ** 2 / fwhm_mm**2)).max() < 0.08
    assert_allclose(grid.local_mean(fwhm_mm)(np.full(grid.size, 3.0)), 3, rtol=1e-5)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("tile_mm", [17, 100])
def test_all_modes_give_the_dense_solution(rng, adaptive, tile_mm):
    grid = gallery.surface(gallery.sheet(12, 12, gap_mm=3), rng.random(144) < 0.95)
    effect, residuals = study(grid, rng, 2 * gallery.on_surface(grid, 8, rng, 1)[0])
    options = {"adaptive": adaptive, "tile_mm": tile_mm, "modes": 1000, "double_precision": True, "em_tolerance": 1e-12}
    setup, fit = gallery.spatial_fit(grid, effect, residuals, **options)
    mean, spread, evidence = exact(grid, fit, effect)
    assert (setup.reducer.tiling.count > 1) == (tile_mm < 100)
    assert_allclose(fit.mean, mean, atol=1e-6)
    assert_allclose(fit.conditional_variance, spread.diagonal(), atol=1e-6)
    joint = JointSolver(setup, 1e10).solve(fit, effect, [np.arange(20)], 0, 10, keep=False)
    assert_allclose(joint.mean, mean, atol=1e-6)
    assert joint.log_evidence == pytest.approx(evidence, abs=1e-5)
    if not adaptive:
        # Friston 2002 eq. 20.
        used = [c for c in fit.components if c.variance and c.weight != NOISE]
        parts = [covariance(grid, [c], fit.weights) / c.variance for c in used]
        data = covariance(grid, fit.components, fit.weights) + WHITE_FLOOR * np.diag(fit.weights[NOISE][grid.mask] ** 2)
        prior, alpha = covariance(grid, used, fit.weights), np.linalg.solve(data, effect)
        slopes = np.array([part @ alpha - prior @ np.linalg.solve(data, part @ alpha) for part in parts])
        relative = np.array([np.linalg.solve(data, part) for part in parts])
        extra = (slopes * np.linalg.solve(np.einsum("aij,bji->ab", relative, relative) / 2, slopes)).sum(axis=0)
        assert_allclose(fit.variance - fit.conditional_variance, extra, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("adaptive", [False, True])
def test_default_windows_are_close_to_the_exact_posterior_and_cover_the_truth(rng, adaptive):
    grid = gallery.surface(gallery.sheet(40, 40))
    truth = gallery.on_surface(grid, 8, rng, 1)[0]
    effect, residuals = study(grid, rng, truth, 24)
    _, fit = gallery.spatial_fit(grid, effect, residuals, adaptive=adaptive)
    mean, spread, _ = exact(grid, fit, effect)
    ratio = np.sqrt(fit.conditional_variance / spread.diagonal())
    assert np.corrcoef(fit.mean, mean)[0, 1] > 0.99 and ratio.min() > 0.999 and ratio.mean() < 1.03
    assert 0.86 < (np.abs(fit.mean - truth) < 1.645 * np.sqrt(fit.variance)).mean() < 0.94


def test_an_activation_on_one_bank_of_a_sulcus_does_not_appear_on_the_other(rng):
    grid = gallery.surface(shape := gallery.sheet(60, 30, gap_mm=2))
    near = np.linalg.norm(shape.points[:, 1:] - [40, 30], axis=1) < 8
    here, opposite = near & (shape.points[:, 0] > -30), near & (shape.points[:, 0] < -30)
    _, fit = gallery.spatial_fit(grid, *study(grid, rng, 5.0 * here))
    assert fit.mean[here].mean() > 4 and np.abs(fit.mean[opposite]).max() < 0.4
    assert len(grid.clusters(near)) == 2


def test_noise_alone_gives_no_finding(rng):
    grid, found = gallery.surface(gallery.sheet(30, 30)), 0
    for _ in range(8):
        _, fit = gallery.spatial_fit(grid, *study(grid, rng, 0, 16))
        found += (fit.mean - np.sqrt(fit.prior_variance.mean()) > 1.645 * np.sqrt(fit.variance)).any()
    assert found <= 1


@given(st.integers(0, 999), st.sampled_from([0.4, 0.8, 1.0]), st.integers(1, 40))
def test_any_mask_is_cut_into_patches_and_clusters(seed, share, size):
    rng = np.random.default_rng(seed)
    grid = gallery.surface(gallery.sheet(12, 10), rng.random(120) < share)
    found = patches(grid.paths, size)
    assert sorted(np.concatenate(found)) == list(range(grid.size)) and max(map(len, found)) <= size
    assert_allclose((grid.root(9.0) ** 2).sum(axis=1), 1)
    maps = rng.random((8, grid.size)) < 0.4
    largest = [max((grid.extents()[own].sum() for own in grid.clusters(one)), default=0) for one in maps]
    assert_allclose(largest_clusters(grid.later_neighbours(), grid.extents(), np.packbits(maps, axis=0)), largest)
