"""Every second or third voxel of smooth data: enough to learn a prior from, at a fraction of the cost."""

import numpy as np
from scipy import ndimage

from stpeb.operators.factors import correlation_profile
from stpeb.operators.grid import Grid, Triple, triple
from stpeb.spatial.model import Component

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

    def stand_in(self, component: Component) -> Component:
        """The coarse component that, once blurred, is most like this one of unit variance on the fine grid.

        Under a PSF what counts of D is its mass and its second moment, and coarse sampling changes both.
        """
        widths, variance, lags = [], 1.0, np.arange(-300, 301)
        for width, psf, fine, step in zip(
            component.fwhm_mm, self._psf_fwhm_mm, self.fine.voxel_mm, self.stride, strict=True
        ):
            if psf > 0 and step > 1:
                wanted, tried = correlation_profile(lags, width / fine), np.linspace(0, width / fine / step + 1, 200)
                profiles = np.array([correlation_profile(lags, own) for own in tried])
                moments = (profiles @ (step * lags) ** 2) / profiles.sum(axis=1)
                width = float(np.interp(wanted @ lags**2 / wanted.sum(), moments, tried))
                variance *= wanted.sum() / correlation_profile(lags, width).sum() / step
                width *= fine * step
            widths.append(width)
        return Component(component.weight, triple(np.array(widths)), float(variance))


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
