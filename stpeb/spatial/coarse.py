"""Every second or third voxel of smooth data: enough to learn a prior from, at a fraction of the cost."""

import numpy as np
from scipy import ndimage

from stpeb.operators.factors import correlation_profile, psf_profile, psf_radius
from stpeb.operators.grid import Grid, Triple, triple
from stpeb.spatial.model import Components

_SAMPLES_A_NOISE_FWHM, _SAMPLES_A_SIGNAL_FWHM = 2.6, 1.95
_LEAST_VOXELS = 3000


class Subgrid:
    """The voxels of ``fine`` at multiples of ``stride``. ``kept`` are their numbers there."""

    def __init__(self, fine: Grid, stride: np.ndarray, psf_fwhm_mm: Triple) -> None:
        self.fine, self.stride, self._psf_fwhm_mm = fine, stride, np.array(psf_fwhm_mm)
        self._picked = tuple(slice(None, None, step) for step in stride)
        self.grid = Grid(np.ascontiguousarray(fine.mask[self._picked]), triple(stride * fine.voxel_mm))
        self.kept = np.flatnonzero(~(fine.indices % stride).any(axis=1))

    def weight(self, volume: np.ndarray) -> np.ndarray:
        """A prior's G. Under a PSF a coarse voxel stands for all the fine ones about it."""
        spread = np.sqrt((self.stride**2 - 1) / 12) * (self._psf_fwhm_mm > 0)
        return ndimage.gaussian_filter(volume, spread, mode="nearest")[self._picked]

    def refine(self, values: np.ndarray) -> np.ndarray:
        """A smooth map, interpolated from the coarse mask to the fine one."""
        return ndimage.map_coordinates(
            self.grid.extend(values), (self.fine.indices / self.stride).T, order=1, mode="nearest"
        )

    def variance_factors(self, components: Components) -> np.ndarray:
        """What each λ must be multiplied by, to give the blurred image as much variance on the fine grid."""

        def blurred(fwhm_mm: Triple, grid: Grid) -> float:
            total = 1.0
            for width, psf in np.transpose([fwhm_mm, self._psf_fwhm_mm]) / np.array(grid.voxel_mm)[:, None]:
                lags = np.arange(-psf_radius(psf), psf_radius(psf) + 1)
                total *= (
                    psf_profile(lags, psf) @ correlation_profile(lags[:, None] - lags, width) @ psf_profile(lags, psf)
                )
            return total

        return np.array([blurred(c.fwhm_mm, self.grid) / blurred(c.fwhm_mm, self.fine) for c in components])


def subgrid(grid: Grid, noise_fwhm_mm: Triple, psf_fwhm_mm: Triple, prior_fwhm_mm: float) -> Subgrid | None:
    """The sparsest grid that still resolves the noise and the PSF or, without one, the narrowest prior."""
    signal = np.where(psf_fwhm_mm, psf_fwhm_mm, prior_fwhm_mm)
    spacing = np.minimum(np.divide(noise_fwhm_mm, _SAMPLES_A_NOISE_FWHM), signal / _SAMPLES_A_SIGNAL_FWHM)
    stride = np.where(grid.extent > 1, spacing // grid.voxel_mm, 1).clip(min=1).astype(int)
    while stride.max() > 1:
        if (found := Subgrid(grid, stride, psf_fwhm_mm)).grid.size >= _LEAST_VOXELS:
            return found
        stride = np.minimum(stride, stride.max() - 1)
    return None
