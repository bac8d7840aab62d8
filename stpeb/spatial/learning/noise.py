"""The noise's size at each voxel, and its spatial correlation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stpeb.core.stacking import stack_variances
from stpeb.geometry.interface import Geometry
from stpeb.operators.factors import psf_profile
from stpeb.operators.grid import Triple, triple
from stpeb.spatial.model import NOISE, WHITE_FLOOR, Component, Components, with_variances
from stpeb.spatial.results import describe
from stpeb.spatial.solver.em import separately
from stpeb.spatial.solver.reducer import Reducer

_FOLDS = 6
_POOLING_VOXELS = (2.0, 5.0, 12.0)
_NARROW_STEPS = (0.7, 1.0, 1.5)
_WIDE_STEPS = (3.0, 6.0)
_WIDEST_MM = 60.0
_SAMPLED_TILES = 200
_TILE_IMAGES = 4000  # tiles × residual images that fix the noise's variances to about 0.01


def pool_variance(
    grid: Geometry, mean_square: np.ndarray, dof: int, residuals: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's noise variance, borrowing from its neighbours as far as that predicts new residuals.

    Also returns the residual images, each over an sd estimated without it, as the effect image will be.
    ``level`` is their variance relative to ``mean_square``.
    """
    unit = np.median(mean_square)
    fold = np.arange(len(residuals)) % _FOLDS
    counts = np.bincount(fold)[:, None]
    squares = np.array([(residuals[fold == k] ** 2).sum(axis=0) for k in range(len(counts))]) / unit
    pools = [grid.local_mean(width * grid.spacing_mm) for width in _POOLING_VOXELS]

    def candidates(variance: np.ndarray) -> np.ndarray:
        # Averaging logarithms keeps a vessel's huge variance from spilling over its neighbours.
        log = np.log(np.clip(variance, 1e-12, 1e30), dtype=np.float32)
        return np.exp([log, *(pool(log) for pool in pools), np.full_like(log, log.mean(dtype=float))])

    rests = (dof * mean_square / unit - squares) / (dof - counts)
    pooled, without = stack_variances(candidates, mean_square / unit, rests, squares / counts / level)
    return unit * pooled, (residuals / np.sqrt(unit * without[fold] * level)).astype(np.float32)


def correlation_fwhm(grid: Geometry, standardised: np.ndarray) -> Triple:
    """Per axis, the FWHM in mm of the Gaussian correlation with the residuals' correlation at one voxel."""
    images, widths = standardised[:8].clip(-5, 5), []
    for first, second, step_mm in grid.pairs():
        cross = sum((image[first] * image[second]).sum(dtype=float) for image in images)
        power = sum((image[first] ** 2 + image[second] ** 2).sum(dtype=float) / 2 for image in images)
        rho = np.clip(cross / max(power, 1e-300), 1e-3, 0.999)
        widths.append(2 * step_mm * np.sqrt(np.log(0.5) / np.log(rho)))
    return triple(np.array(widths))


@dataclass(frozen=True, eq=False)
class Residuals:
    """Residual images as the spatial model uses them.

    Attributes
    ----------
    images : (images, voxels), over their sd and less their ``offsets`` (images,)
    sd, pooling : (voxels,), the pooled sd, and its square over the voxel's own mean square
    fwhm_mm : that of their correlation
    """

    images: np.ndarray
    offsets: np.ndarray
    sd: np.ndarray
    pooling: np.ndarray
    fwhm_mm: Triple

    @classmethod
    def standardise(
        cls, grid: Geometry, mean_square: np.ndarray, dof: int, residuals: np.ndarray, level: np.ndarray, centre: bool
    ) -> "Residuals":
        """Unless told to ``centre`` them, the offsets are 0."""
        pooled, images = pool_variance(grid, mean_square, dof, residuals, level)
        offsets = np.median(images, axis=1) * centre
        images -= offsets[:, None]
        return cls(images, offsets, np.sqrt(pooled), pooled / mean_square, correlation_fwhm(grid, images))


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
