"""An image as bands of detail, and the local energy in each. This is all that the adaptive prior knows of space."""

import numpy as np

from stpeb.geometry.interface import Geometry
from stpeb.operators.grid import Triple

_CUT = 0.6  # a band ends at this share of the next scale's width, which leaves it little of that scale
_GROWTH = np.sqrt(2)  # of the neighbourhood from band to band
_LEAST_POOLING_VOXELS = 2.0


class Bands:
    """One band for each scale of the prior, finest first, and one for all that is broader. They add up to the image.

    Attributes
    ----------
    smoothers
        The local means whose differences are the bands.
    pools
        For each band, the local mean over a neighbourhood, by which its energy is measured.
    neighbourhoods : (bands,)
        About how many of those the mask holds.
    filled : (bands, voxels)
        A neighbourhood's voxels over a typical one's. There are fewer at the mask's edge.
    """

    def __init__(self, grid: Geometry, widths_mm: list[float], noise_fwhm_mm: Triple, psf_fwhm_mm: Triple) -> None:
        """``widths_mm`` are the narrowest of each scale."""
        # A band narrower than a voxel, or between two widths that are alike, would be empty.
        resolved = np.maximum(widths_mm, grid.spacing_mm * np.arange(1, len(widths_mm) + 1))
        for k in range(1, len(resolved)):
            resolved[k] = max(resolved[k], 1.5 * resolved[k - 1])
        blur_mm = np.sqrt(2) * max(psf_fwhm_mm)  # the width of the correlation that the PSF gives white noise
        seen = np.hypot(resolved, blur_mm)
        self.smoothers = [grid.local_mean(_CUT * width) for width in (*seen[1:], 2 * seen[-1])]

        # The finest neighbourhood is as wide as the detail that signal and noise have together. A wider band has fewer
        # degrees of freedom, so its neighbourhood is wider; but the PSF's part is the same for all.
        noise_mm = np.sqrt(max(grid.overall_fwhm(noise_fwhm_mm) ** 2 - blur_mm**2, grid.spacing_mm**2))
        finest_mm = max(np.hypot(resolved[0], noise_mm), _LEAST_POOLING_VOXELS * grid.spacing_mm)
        pools_mm = np.hypot(finest_mm * _GROWTH ** np.arange(len(seen) + 1), max(psf_fwhm_mm))
        self.pools = [grid.local_mean(width) for width in pools_mm]
        self.neighbourhoods = np.array([(1 / pool.mass).sum(dtype=float) for pool in self.pools])
        masses = np.array([pool.mass for pool in self.pools])
        self.filled = masses * (self.neighbourhoods / grid.size)[:, None].astype(np.float32)

    def split(self, image: np.ndarray) -> np.ndarray:
        """(voxels,) to (bands, voxels)."""
        ladder = np.array([image, *(smooth(image) for smooth in self.smoothers), 0 * image], np.float32)
        return ladder[:-1] - ladder[1:]

    def finest(self, images: np.ndarray) -> np.ndarray:
        """The finest band of (..., voxels)."""
        return images - self.smoothers[0](images)

    def pooled(self, squares: np.ndarray) -> np.ndarray:
        """(bands, voxels): each band's ``squares``, averaged over its neighbourhoods."""
        return np.array([pool(band) for pool, band in zip(self.pools, squares, strict=True)])

    def level(self, image: np.ndarray) -> float:
        """The image's value where nothing responds: its median, once smoothing has taken the skew out of its noise."""
        return float(np.median(self.smoothers[len(self.smoothers) // 2](image)))
