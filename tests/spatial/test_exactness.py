"""The reduced, windowed solution against the dense solution of the unreduced model."""

import dense
import gallery
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stpeb.cluster.runtime import Runtime
from stpeb.geometry.volume import Volume
from stpeb.spatial.model import NOISE, WHITE_FLOOR, Component
from stpeb.spatial.priors.adaptive import LEAST_WHITE
from stpeb.spatial.solver.global_modes import GlobalModes
from stpeb.spatial.solver.graph import ModeSpace, Reduction
from stpeb.spatial.tilings.volume.tiling import VolumeTiling


def variances(part):
    return np.array([row["variance"] for row in part["hyperparameters"]])


@pytest.mark.parametrize("psf_mm", [(0, 0, 0), (4, 5, 3)])
@pytest.mark.parametrize("tile_mm", [9, 100])
def test_all_modes_in_one_window_give_the_dense_solution(rng, psf_mm, tile_mm):
    head = gallery.anatomy((8, 7, 5), (2, 2.5, 3), rng)
    grid, sd = head.grid, np.linspace(1, 3, head.grid.size)
    noise, *residuals = sd * gallery.noise(grid, rng, 13, {0: 0.2, 6: 0.8})
    effect = noise + head.prior_draw(5, 5, rng)[grid.mask]
    options = {"psf_fwhm_mm": psf_mm, "prior_fwhm_mm": (4, 9), "tile_mm": tile_mm, "modes": 1000}
    setup, fit = gallery.spatial_fit(
        grid, effect, residuals, head.grey, adaptive=False, em_tolerance=1e-15, double_precision=True, **options
    )

    standard = dense.SpatialModel(grid, psf_mm, {NOISE: np.ones(grid.shape)})
    draws, floor = setup.residuals.images.astype(float), standard.white(WHITE_FLOOR)
    parts = [standard.in_data(c) for c in setup.noise]
    mu, _ = dense.maximise(floor, parts, draws.T @ draws / 12 + floor, 12, np.full(len(parts), 0.2))
    np.testing.assert_allclose(variances(setup.summary), mu, atol=1e-6)

    model = dense.SpatialModel(
        grid, psf_mm, {NOISE: fit.weights[NOISE], "flat": np.ones(grid.shape), "grey": head.grey}
    )
    prior = [Component(name, (width,) * 3) for name in ("flat", "grey") for width in (4, 9)]
    known, moment = model.covariance(setup.noise, WHITE_FLOOR), np.outer(effect, effect)
    lam, evidence = dense.maximise(
        known, list(map(model.in_data, prior)), moment + model.white(WHITE_FLOOR), 1, np.ones(4)
    )
    np.testing.assert_allclose(variances(fit.summary), lam, rtol=1e-6, atol=1e-6)
    assert fit.summary["log_evidence"] == pytest.approx(evidence, abs=1e-6)

    prior = [Component(c.weight, c.fwhm_mm, value) for c, value in zip(prior, lam, strict=True)]
    mean, covariance = model.posterior(effect, [*prior, *setup.noise], WHITE_FLOOR)
    np.testing.assert_allclose(fit.mean, mean, atol=1e-6)
    np.testing.assert_allclose(fit.conditional_variance, covariance.diagonal(), rtol=1e-6)
    assert fit.summary["modes"]["variance_kept"] == pytest.approx(1)

    # Friston 2002 eq. 20, with the slopes of the mean by central differences.
    used = [c for c in prior if c.variance]

    def nudged(c, step):
        return model.posterior(effect, [*used, Component(c.weight, c.fwhm_mm, step), *setup.noise], WHITE_FLOOR)[0]

    slopes = np.array([nudged(c, 1e-6) - nudged(c, -1e-6) for c in used]) / 2e-6
    total = model.covariance([*used, *setup.noise], WHITE_FLOOR)
    relative = np.array([np.linalg.solve(total, model.in_data(c)) for c in used])
    extra = (slopes * np.linalg.solve(np.einsum("aij,bji->ab", relative, relative) / 2, slopes)).sum(axis=0)
    np.testing.assert_allclose(fit.variance - fit.conditional_variance, extra, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("adaptive", [False, True])
def test_rows_that_share_a_prior_each_get_the_dense_posterior(rng, adaptive):
    head = gallery.anatomy((8, 7, 5), 3, rng)
    noise = gallery.noise(head.grid, rng, 15, {0: 0.5, 6: 0.5})
    rows = noise[:3] + np.array([head.prior_draw(5, 5, rng)[head.mask] for _ in range(3)])
    options = {"prior_fwhm_mm": (4, 9), "tile_mm": 12, "modes": 1000, "double_precision": True}
    _, fit = gallery.spatial_fit(head.grid, rows, noise[3:], adaptive=adaptive, **options)
    model = dense.SpatialModel(head.grid, (0, 0, 0), fit.weights)
    for row, mean, aside, offset in zip(rows, fit.mean, fit.set_aside, fit.offset, strict=True):
        expected, covariance = model.posterior(row - aside, fit.components, WHITE_FLOOR)
        np.testing.assert_allclose(mean - offset, fit.chance * expected, atol=1e-5)
        np.testing.assert_allclose(fit.conditional_variance, covariance.diagonal(), rtol=1e-5)


def seam_ratio(grid, tile_shape, image):
    """The size of steps between neighbouring voxels across tile borders, over that inside tiles."""
    volume = np.where(grid.mask, grid.unmask(image), np.nan)[grid.box]
    across, inside = [], []
    for axis, size in enumerate(tile_shape):
        steps = np.moveaxis(np.diff(volume, axis=axis), axis, 0) ** 2
        border = np.arange(1, len(steps) + 1) % size == 0
        across += [*steps[border].ravel()]
        inside += [*steps[~border].ravel()]
    return np.sqrt(np.nanmean(across) / np.nanmean(inside))


SEVERAL_WINDOWS = {
    "fmri": ((20, 17, 9), 3, 0, {0: 0.4, 5: 0.45, 25: 0.15}, {4: 0.7, 12: 0.7}),
    "fmri, weak and wide": ((20, 17, 9), 3, 0, {0: 0.6, 5: 0.4}, {16: 0.3}),
    "smoothed": ((28, 24, 8), (2, 2, 4), 0, {12: 0.9, 30: 0.1}, {16: 1.0}),
    "pet": ((19, 18, 4), (3, 3, 4), 8, {11.3: 1.0}, {4: 5.0, 12: 1.0}),
    "slice": ((56, 50, 1), 3, 0, {0: 0.5, 6: 0.5}, {8: 1.0}),
}


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("case", SEVERAL_WINDOWS)
def test_default_windows_are_close_to_the_exact_posterior(rng, case, adaptive):
    shape, voxel_mm, psf_mm, noise_parts, signal_parts = SEVERAL_WINDOWS[case]
    blur_mm = 8 if case == "smoothed" else psf_mm
    head = gallery.anatomy(shape, voxel_mm, rng)
    grid = head.grid
    noise, *residuals = gallery.noise(grid, rng, 17, noise_parts)
    truth = sum(head.prior_draw(width, sd, rng) for width, sd in signal_parts.items())
    blur = dense.psf(np.argwhere(grid.mask), np.argwhere(np.ones(shape)), grid.voxel_mm, blur_mm)
    effect = blur @ truth.ravel() + noise
    setup, fit = gallery.spatial_fit(grid, effect, residuals, head.grey, psf_fwhm_mm=(psf_mm,) * 3, adaptive=adaptive)
    assert (setup.reducer.tiling.lattice > 3).sum() >= 2

    model = dense.SpatialModel(grid, setup.psf_fwhm_mm, fit.weights)
    mean, covariance = model.posterior(effect - fit.set_aside, [c for c in fit.components if c.variance], WHITE_FLOOR)
    mean = fit.chance * mean + fit.offset
    sd, exact_sd = np.sqrt(fit.conditional_variance), np.sqrt(covariance.diagonal())
    assert np.corrcoef(fit.mean, mean)[0, 1] >= 0.98
    assert np.abs(sd / exact_sd - 1).mean() <= 0.05
    assert (sd >= exact_sd * (1 - 1e-3)).all()
    for ours, exact in ((fit.mean, mean), (sd, exact_sd)):
        assert seam_ratio(grid, setup.reducer.tiling.shape, ours) <= 1.1 * seam_ratio(
            grid, setup.reducer.tiling.shape, exact
        )


sizes = st.tuples(st.integers(1, 7), st.integers(1, 7), st.integers(1, 5))


@settings(max_examples=20)
@given(sizes, sizes, st.sampled_from([0.0, 4.0]), st.integers(1, 6), st.integers(0, 99))
def test_each_tile_has_the_exact_posterior_given_its_windows_modes(shape, tile, psf_mm, face, seed):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < 0.8
    mask.flat[0] = True
    grid, psf = Volume(mask, (2, 3, 2.5)), (psf_mm,) * 3
    weights = {NOISE: 1 + rng.random(shape), "grey": rng.random(shape)}
    components = (Component("grey", (4, 5, 6), 2), Component("grey", (9, 9, 9)), Component(NOISE, (5, 5, 5)))
    tiling, sd, effect = VolumeTiling(grid, tile, psf), weights[NOISE][mask], rng.standard_normal(grid.size)
    counts = tuple(min(n, tiling.voxels) for n in (face + 3, face, max(face - 1, 1), 1))
    reduction = Reduction(ModeSpace(Runtime(), tiling, 1 / sd, (6, 6, 6), counts[0]), effect[None], sd, np.float64)
    moments = reduction.posterior(weights, components, floor=0.01, counts=counts, label="")

    (basis,) = reduction.runtime.gather([reduction.basis])
    model, tile_of = (dense.SpatialModel(grid, psf, weights), tiling.join(np.indices((tiling.count, tiling.voxels))[0]))
    cross = sum(c.variance * model.prior(c) for c in components[:2])[model.inside] @ model.blur.T
    covariance, vectors = model.covariance(components, 0.01), tiling.join(basis.vectors.swapaxes(1, 2))
    for index, centre in enumerate(tiling.coordinates):
        near = [(k, abs(at - centre).sum()) for k, at in enumerate(tiling.coordinates) if abs(at - centre).max() <= 1]
        w = np.hstack([vectors[:, : counts[ring]] * (tile_of == k)[:, None] for k, ring in near])
        w = w[:, w.any(axis=0)]
        gain = cross @ w @ np.linalg.solve(w.T @ covariance @ w, w.T)
        here = tile_of == index
        np.testing.assert_allclose(moments.mean[here, 0], (gain @ effect)[here], atol=1e-7)
        np.testing.assert_allclose(moments.explained[here], (gain * cross).sum(axis=1)[here], atol=1e-7)


@settings(max_examples=5)
@given(st.sampled_from([0.0, 4.0]), st.sampled_from([(5, 5, 4), (6, 6, 3), (7, 5, 3)]), st.integers(0, 99))
def test_blended_means_in_single_precision_are_the_dense_ones(psf_mm, tile, seed):
    """Two tiles a side, with all their modes: each window sees all the data, so the means to blend are equal."""
    rng = np.random.default_rng(seed)
    mask, psf = rng.random((9, 8, 4)) < 0.8, (psf_mm,) * 3
    grid, weights = Volume(mask, (2, 3, 2.5)), {name: 1 + rng.random(mask.shape) for name in (NOISE, "fine", "broad")}
    prior = Component("fine", (2, 3, 2), 2), Component("broad", (9, 9, 9)), Component("broad", (20, 20, 20), 0.5)
    components = (*prior, Component(NOISE, (0, 0, 0), 0.2), Component(NOISE, (4, 4, 4)))
    tiling, sd, effect = VolumeTiling(grid, tile, psf), weights[NOISE][mask], rng.standard_normal(grid.size)
    space = ModeSpace(Runtime(), tiling, 1 / sd, (2, 2, 2), tiling.voxels)
    options = {"floor": 0.01, "counts": (tiling.voxels,) * 4, "label": "", "blended": prior}
    moments = Reduction(space, effect[None], sd, np.float32).posterior(weights, components, **options)
    mean, _ = dense.SpatialModel(grid, psf, weights).posterior(effect, components, 0.01)
    assert tiling.blends
    np.testing.assert_allclose(moments.around, mean, atol=2e-3)
    np.testing.assert_allclose(moments.mean[:, 0], mean, atol=2e-3)


@pytest.mark.parametrize("strength", [4, 7])
def test_the_adaptive_priors_white_noise_lets_stronger_effects_stay_in_single_precision(rng, strength):
    head = gallery.anatomy((24, 22, 10), 2, rng)
    noise, *residuals = gallery.noise(head.grid, rng, 11, {11.3: 1})
    effect = noise + head.prior_draw(16, strength, rng)[head.mask]
    (setup, single), (_, double) = (
        gallery.spatial_fit(head.grid, effect, residuals, double_precision=double) for double in (False, True)
    )
    kinds = [setup.reducer.reduce(effect[None], np.ones(len(effect)), white).dtype for white in (0.01, LEAST_WHITE)]
    assert kinds == [np.float64, np.float32]
    assert (np.abs(single.mean - double.mean) / np.sqrt(double.variance)).max() < 0.05
    np.testing.assert_allclose(np.sqrt(single.variance), np.sqrt(double.variance), rtol=0.01)


@pytest.mark.parametrize("strength", [2, 4, 15])
def test_single_precision_changes_nothing_that_matters(rng, strength):
    head = gallery.anatomy((18, 16, 8), 3, rng)
    noise, *residuals = gallery.noise(head.grid, rng, 11, {11.3: 1})
    blur = dense.psf(np.argwhere(head.mask), np.argwhere(np.ones(head.mask.shape)), head.grid.voxel_mm, 8)
    effect = noise + blur @ head.prior_draw(16, strength, rng).ravel()
    fits = []
    for double in (False, True):
        options = {"psf_fwhm_mm": (8, 8, 8), "double_precision": double, "adaptive": False}
        setup, fit = gallery.spatial_fit(head.grid, effect, residuals, head.grey, **options)
        fits.append(fit)
        is_single = setup.reducer.reduce(effect[None], np.ones(len(effect))).dtype == np.float32
        assert is_single == (strength < 10 and not double)
    assert (np.abs(fits[0].mean - fits[1].mean) / np.sqrt(fits[1].variance)).max() < 0.2
    np.testing.assert_allclose(np.sqrt(fits[0].variance), np.sqrt(fits[1].variance), rtol=0.05)


def test_the_papers_variant_is_its_equations_16_to_18(rng):
    head = gallery.anatomy((20, 18, 1), 2, rng)
    grid, grey, voxels = head.grid, head.grey[head.mask], np.argwhere(head.mask)
    p = dense.psf(voxels, voxels, grid.voxel_mm, (6, 6, 0))
    q = np.outer(grey, grey) * dense.correlation(voxels, grid.voxel_mm, 4)
    noise, *residuals = (rng.standard_normal((9, grid.size)) + gallery.noise(grid, rng, 9, {4: 1}) * grey) @ p.T
    effect = noise + p @ head.prior_draw(4, 3, rng)[grid.mask]
    fit = GlobalModes(grid, grey, 4, (6, 6, 0), 30).fit(effect, np.array(residuals))

    s, u = (part[..., -30:] for part in np.linalg.eigh(q))
    x, errors = u.T @ p @ u, [u.T @ k @ u for k in (p @ p.T, p @ q @ p.T)]
    first = np.diag([1.0] + [0.0] * 8)
    stacked = np.concatenate([u.T @ image for image in (effect, *residuals)])
    parts = [*(np.kron(np.eye(9), error) for error in errors), np.kron(first, x @ np.diag(s) @ x.T)]
    h, evidence = dense.maximise(1e-12 * parts[0], parts, np.outer(stacked, stacked), 1, np.ones(3))
    precision = np.linalg.inv(h[0] * errors[0] + h[1] * errors[1])
    covariance = np.linalg.inv(x.T @ precision @ x + np.diag(1 / (h[2] * s)))
    np.testing.assert_allclose(variances(fit.summary), h, rtol=1e-4)
    assert fit.summary["log_evidence"] == pytest.approx(evidence, abs=1e-6)
    np.testing.assert_allclose(fit.mean, u @ covariance @ x.T @ precision @ u.T @ effect, atol=1e-4)
    np.testing.assert_allclose(fit.variance, np.diag(u @ covariance @ u.T), atol=1e-4)
    assert fit.summary["modes"]["variance_kept"] == pytest.approx(s.sum() / np.trace(q))
