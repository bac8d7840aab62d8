"""The height that a smooth t map exceeds with a family-wise chance of 5% (Worsley et al. 1996)."""

import numpy as np
from scipy import optimize, special, stats

ALPHA = 0.05


def corrected_threshold(shape: tuple[int, ...], fwhm_voxels: float, dof: float) -> float:
    """For a box of voxels: the lower of the random-field and Bonferroni thresholds, as in SPM."""
    a, b, c = (np.array(shape) - 1) / fwhm_voxels
    resels = np.array([1, a + b + c, a * b + b * c + a * c, a * b * c])
    roughness = np.sqrt(4 * np.log(2) / (2 * np.pi))
    gamma_ratio = np.exp(special.gammaln((dof + 1) / 2) - special.gammaln(dof / 2)) / np.sqrt(dof / 2)

    def euler_characteristic(t: float) -> float:
        decay = (1 + t**2 / dof) ** (-(dof - 1) / 2) / np.sqrt(2 * np.pi)
        densities = [
            stats.t.sf(t, dof),
            roughness * decay,
            roughness**2 * decay * gamma_ratio * t,
            roughness**3 * decay * ((dof - 1) / dof * t**2 - 1),
        ]
        return resels @ densities

    bonferroni = stats.t.isf(ALPHA / np.prod(shape), dof)
    if euler_characteristic(bonferroni) > ALPHA:
        return bonferroni
    return optimize.brentq(lambda t: euler_characteristic(t) - ALPHA, stats.t.isf(ALPHA, dof), bonferroni)
