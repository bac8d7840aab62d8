"""The noise's size at each voxel, and the widths from which its spatial correlation is built."""

import numpy as np

from stpeb.core.stacking import stack_variances
from stpeb.operators.factors import psf_profile
from stpeb.operators.gaussian import LocalMean
from stpeb.operators.grid import Grid, Triple, triple
from stpeb.spatial.model import NOISE, Component, Components

_FOLDS = 6
_POOLING_VOXELS = (2.0, 5.0, 12.0)
_NARROW_STEPS = (0.7, 1.0, 1.5)
_WIDE_STEPS = (3.0, 6.0)
_WIDEST_MM = 60.0


def pool_variance(
    grid: Grid, mean_square: np.ndarray, dof: int, residuals: np.ndarray, level: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's noise variance, borrowing from its neighbours as far as that predicts new residuals.

    Also returns the residual images, each over an sd estimated without it, as the effect image will be.
    ``level`` is their variance relative to ``mean_square``.
    """
    unit = np.median(mean_square)
    fold = np.arange(len(residuals)) % _FOLDS
    counts = np.bincount(fold)[:, None]
    squares = np.array([(residuals[fold == k] ** 2).sum(axis=0) for k in range(len(counts))]) / unit
    pools = [LocalMean(grid, width * grid.spacing_mm) for width in _POOLING_VOXELS]

    def candidates(variance: np.ndarray) -> np.ndarray:
        # Averaging logarithms keeps a vessel's huge variance from spilling over its neighbours.
        log = np.log(np.maximum(variance, 1e-12))
        return np.exp([log, *(pool(log) for pool in pools), np.full_like(log, log.mean())])

    rests = (dof * mean_square / unit - squares) / (dof - counts)
    pooled, without = stack_variances(candidates, mean_square / unit, rests, squares / counts / level)
    return unit * pooled, (residuals / np.sqrt(unit * without[fold] * level)).astype(np.float32)


def correlation_fwhm(grid: Grid, standardised: np.ndarray) -> Triple:
    """Per axis, the FWHM in mm of the Gaussian correlation with the residuals' correlation at one voxel."""
    grid = grid.cropped()
    cross, power = np.zeros(3), np.zeros(3)
    for image in standardised[:8]:
        volume = grid.unmask(image.clip(-5, 5))
        for axis in range(3):
            v, inside = np.moveaxis(volume, axis, 0), np.moveaxis(grid.mask, axis, 0)
            cross[axis] += (v[1:] * v[:-1]).sum(dtype=float)
            power[axis] += ((v[1:] ** 2 + v[:-1] ** 2) * (inside[1:] & inside[:-1])).sum(dtype=float) / 2
    rho = np.clip(cross / np.maximum(power, 1e-300), 1e-3, 0.999)
    return triple(2 * np.array(grid.voxel_mm) * np.sqrt(np.log(0.5) / np.log(rho)))


def overall_fwhm(grid: Grid, fwhm_mm: Triple) -> float:
    """One width for the axes that the mask spans."""
    widths = np.array(fwhm_mm)[grid.extent > 1]
    return float(np.exp(np.log(widths).mean())) if len(widths) else 0.0


def noise_components(grid: Grid, fwhm_mm: Triple) -> Components:
    """White noise, a ladder of widths about the measured one, and two for brain-wide fluctuations."""
    narrow = np.maximum(fwhm_mm, 1.3 * np.array(grid.voxel_mm))
    wide = {min(step * overall_fwhm(grid, triple(narrow)), _WIDEST_MM) for step in _WIDE_STEPS}
    # Below about one voxel a Gaussian cannot be told from white noise.
    ladder = [step * narrow for step in _NARROW_STEPS if (step * narrow / grid.voxel_mm).max() > 1.2]
    return tuple(Component(NOISE, triple(width)) for width in (0.0, *ladder, *sorted(wide)))


def implied_psf(grid: Grid, correlation_fwhm_mm: Triple) -> Triple:
    """The blur that would give white noise this correlation at one voxel; 0 where that is under a voxel.

    Noise that was correlated before the blur makes it too wide.
    """
    lags, widths = np.arange(-64, 65), np.linspace(1, 40, 400)
    kernels = np.array([psf_profile(lags, width) for width in widths])
    rho = (kernels[:, 1:] * kernels[:, :-1]).sum(axis=1) / (kernels**2).sum(axis=1)
    seen = 0.5 ** ((2 * np.divide(grid.voxel_mm, correlation_fwhm_mm)) ** 2)
    return triple(np.round(np.interp(seen, rho, widths, left=0) * grid.voxel_mm, 2))
