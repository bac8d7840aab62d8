"""Cluster-extent inference by random field theory (Friston et al. 1994)."""

import numpy as np
from scipy import special

from stpeb.geometry.interface import Geometry
from stpeb.operators.grid import Triple


def kernel_fwhm(grid: Geometry, residuals: np.ndarray, dof: int) -> Triple | None:
    """The FWHM in mm of the blur that would make white noise as smooth as the residuals (images, voxels).

    None if there are too few images to tell.
    """
    images = min(len(residuals), dof)
    if images < 4:
        return None
    unit = np.ascontiguousarray((residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-30)).T)
    widths = []
    for first, second, size in grid.pairs():
        r = np.einsum("vi,vi->v", unit[first], unit[second]).astype(float)
        # Olkin and Pratt's correction: a correlation over few images is biased towards 0.
        rho = np.clip((r * (1 + (1 - r**2) / (2 * (images - 3)))).mean() if len(r) else 0, 1e-3, 0.9999)
        widths.append(float(size * np.sqrt(-2 * np.log(2) / np.log(rho))))
    return widths[0], widths[1], widths[2]


def cluster_log_p(sizes: np.ndarray, grid: Geometry, fwhm_mm: Triple, threshold_z: float) -> np.ndarray:
    """The log of the chance that any cluster above the threshold has this many voxels or more, with no effect."""
    spanned, u = grid.spanned, threshold_z
    d = int(spanned.sum())
    resels = grid.size * np.divide(grid.voxel_mm, fwhm_mm)[spanned].prod()
    density = (4 * np.log(2)) ** (d / 2) * (2 * np.pi) ** (-(d + 1) / 2) * np.exp(-(u**2) / 2)
    expected = resels * density * special.eval_hermitenorm(d - 1, u)
    rate = (special.gamma(d / 2 + 1) * expected / (grid.size * special.ndtr(-u))) ** (2 / d)
    log_mean = np.log(expected) - rate * np.asarray(sizes, float) ** (2 / d)
    return np.where(log_mean < -30, log_mean, np.log(-np.expm1(-np.exp(np.maximum(log_mean, -30)))))
