"""The noise's spatial correlation, by ReML in mode space."""

from typing import Any

import numpy as np

from stpeb.geometry.interface import Geometry
from stpeb.operators.factors import psf_profile
from stpeb.operators.grid import Triple, triple
from stpeb.spatial.model import NOISE, WHITE_FLOOR, Component, Components, with_variances
from stpeb.spatial.noise.variance import Residuals
from stpeb.spatial.results import describe
from stpeb.spatial.solver.em import separately
from stpeb.spatial.solver.reducer import Reducer

_NARROW_STEPS = (0.7, 1.0, 1.5)
_WIDE_STEPS = (3.0, 10.0)  # the last is about as wide as the prior's widest, which it competes with
_WIDEST_MM = 60.0
_SAMPLED_TILES = 200
_TILE_IMAGES = 4000  # tiles × residual images that fix the noise's variances to about 0.01


def fit_correlation(
    grid: Geometry, residuals: Residuals, reducer: Reducer, tolerance: float
) -> tuple[Components, dict[str, Any]]:
    """The noise's components at their ReML estimates, and a summary."""
    components, tiling, (side, count) = noise_components(grid, residuals.fwhm_mm), reducer.tiling, reducer.plan.broad
    reduction = reducer.reduce(residuals.images, np.ones(grid.size))
    every = max(1, tiling.count // max(_SAMPLED_TILES, _TILE_IMAGES // len(residuals.images)))
    windows, unit = tiling.partition(side)[::every], {NOISE: np.ones(grid.mask.shape)}
    likelihood = reduction.likelihood(unit, (), separately(components), WHITE_FLOOR, windows, side, count)
    estimate = likelihood.maximise(tolerance, "EM for the noise")
    summary = {
        "correlation_fwhm_mm": list(residuals.fwhm_mm),
        "white_floor": WHITE_FLOOR,
        "residual_images": len(residuals.images),
        **describe(components, estimate),
    }
    return with_variances(components, estimate.values), summary


def noise_components(grid: Geometry, fwhm_mm: Triple) -> Components:
    """White noise, a ladder of widths about the measured one, and two for brain-wide fluctuations."""
    narrow = np.maximum(fwhm_mm, 1.3 * np.array(grid.voxel_mm))
    wide = {min(step * grid.overall_fwhm(triple(narrow)), _WIDEST_MM) for step in _WIDE_STEPS}
    # Below about one voxel a Gaussian cannot be told from white noise.
    ladder = [step * narrow for step in _NARROW_STEPS if (step * narrow / grid.voxel_mm).max() > 1.2]
    return tuple(Component(NOISE, triple(width)) for width in (0.0, *ladder, *sorted(wide)))


def implied_psf(grid: Geometry, correlation_fwhm_mm: Triple) -> Triple:
    """The blur that would give white noise this correlation at one voxel; 0 where that is under a voxel.

    Noise that was correlated before the blur makes it too wide.
    """
    lags, widths = np.arange(-64, 65), np.linspace(1, 40, 400)
    kernels = np.array([psf_profile(lags, width) for width in widths])
    rho = (kernels[:, 1:] * kernels[:, :-1]).sum(axis=1) / (kernels**2).sum(axis=1)
    seen = 0.5 ** ((2 * np.divide(grid.voxel_mm, correlation_fwhm_mm)) ** 2)
    return triple(np.round(np.interp(seen, rho, widths, left=0) * grid.voxel_mm, 2))
