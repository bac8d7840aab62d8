"""What grey matter says of the adaptive prior's variance."""

from dataclasses import dataclass

import numpy as np

from stpeb.operators.grid import triple
from stpeb.spatial.noise.correlation import implied_psf
from stpeb.spatial.setup import Setup

_OUTSIDE_GREY = 0.1  # the variance where there is no grey matter, over that within it


@dataclass(frozen=True, eq=False)
class Anatomy:
    """The data show only a neighbourhood's variance, and it is shared among the voxels by their grey matter.

    Attributes
    ----------
    local : (voxels,), the variance that grey matter alone would give each neighbourhood; None without a map
    share : a whole image, of each voxel's variance over its neighbourhood's
    allowed : (voxels,), where there may be any effect
    favoured : (voxels,), how much hidden detail to allow for. Grey matter has most, but the data cannot confirm that
        there is less than the mean elsewhere
    """

    local: np.ndarray | None
    share: np.ndarray
    allowed: np.ndarray
    favoured: np.ndarray

    @classmethod
    def of(cls, setup: Setup) -> "Anatomy":
        grid = setup.grid
        if "grey" not in setup.shapes:
            return cls(None, np.ones(grid.mask.shape), np.ones(grid.size, bool), np.ones(grid.size))
        variance = _grey_variance(setup)
        blurred = grid.blur(variance, triple(np.divide(setup.psf_fwhm_mm, np.sqrt(2))))
        local = setup.band_model().bands.pools[0](blurred[grid.mask])
        local = np.maximum(local, local.mean() / 2)  # a speck of grey matter cannot hold all that is seen around it
        inside = variance[grid.mask]
        favoured = np.where(inside > 0, np.maximum(inside / inside.mean(), 1), 0)
        return cls(local, variance / grid.extend(local), inside > 0, favoured)


def _grey_variance(setup: Setup) -> np.ndarray:
    """The prior variance (x, y, z) that grey matter alone would give.

    It gets whatever blur the data have beyond the PSF. Smoothed data never show the sharp edges of grey matter,
    and a prior that demanded them would take that for evidence of no signal.
    """
    grid, grey = setup.grid, setup.shapes["grey"]
    unmodelled = np.square(implied_psf(grid, setup.residuals.fwhm_mm)) - np.square(setup.psf_fwhm_mm)
    blur_mm = triple(np.sqrt(np.maximum(unmodelled, 0)) * grid.spanned)
    seen = grid.blur(grey, blur_mm) / grid.blur(np.ones(grey.shape), blur_mm)
    if setup.settings.grey_only:
        return seen**2 * (grey > 0)
    return _OUTSIDE_GREY + (1 - _OUTSIDE_GREY) * seen**2
