"""One-dimensional Gaussian factors, as profiles over voxel lags and as sparse banded matrices."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))
_NEGLIGIBLE = 1e-12  # flushed to zero: keeps bands narrow, and D positive semi-definite to this level
_PSF_SIGMAS = 3.0


def correlation_profile(lags: np.ndarray, fwhm_voxels: float) -> np.ndarray:
    """Gaussian with a peak of 1; a width of 0 is white."""
    if fwhm_voxels == 0:
        return (lags == 0).astype(float)
    values = np.exp(-0.5 * (lags * FWHM_PER_SIGMA / fwhm_voxels) ** 2)
    return np.where(values < _NEGLIGIBLE, 0.0, values)


def psf_radius(fwhm_voxels: float) -> int:
    """Voxels that the point-spread function reaches on either side."""
    return round(_PSF_SIGMAS * fwhm_voxels / FWHM_PER_SIGMA)


def psf_profile(lags: np.ndarray, fwhm_voxels: float) -> np.ndarray:
    """Gaussian cut at three sigmas, with a sum of 1."""
    radius = psf_radius(fwhm_voxels)
    total = correlation_profile(np.arange(-radius, radius + 1), fwhm_voxels).sum()
    return correlation_profile(lags, fwhm_voxels) * (np.abs(lags) <= radius) / total


def banded(profile: Callable[[np.ndarray, float], np.ndarray], n: int, fwhm_voxels: float) -> sparse.csr_array:
    """The symmetric n × n Toeplitz matrix of a profile."""
    lags = np.arange(1 - n, n)
    values = profile(lags, fwhm_voxels)
    used = values != 0
    return sparse.diags_array(list(values[used]), offsets=list(lags[used]), shape=(n, n), format="csr")
