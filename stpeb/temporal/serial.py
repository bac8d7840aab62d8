"""Serial correlation by ReML, pooled over voxels (Friston 2002 section 1).

The noise of a run is a non-negative mixture of white and AR(1) processes. A stationary covariance is
close to diagonal in the cosine basis, so the fit is done there and needs no scans × scans matrix.
"""

import numpy as np
from scipy import fft

from stpeb.core.decomposition import Decomposition
from stpeb.core.scoring import Estimate, fisher_scoring
from stpeb.temporal.diagonal import restricted_score

AR_COEFFICIENTS = (0.0, float(np.exp(-1)), 0.7, 0.9, -0.4)
_LEAST_WHITE = 1e-6


def to_cosines(series: np.ndarray) -> np.ndarray:
    return fft.dct(series, norm="ortho", axis=0)


def spectra(scans: int) -> np.ndarray:
    """The variance of each cosine coefficient under each unit-variance process: (processes, scans)."""
    rho = np.array(AR_COEFFICIENTS)[:, None]
    return (1 - rho**2) / (1 - 2 * rho * np.cos(np.pi * np.arange(scans) / scans) + rho**2)


def fit_serial_correlation(series: np.ndarray, design: np.ndarray) -> Estimate:
    """Each process's variance, from one run's series (scans, voxels) of like variance and its design."""
    components = spectra(len(series))
    evaluate = restricted_score(to_cosines(series), to_cosines(Decomposition(design).basis), components)
    white_only = np.eye(len(components))[0]
    return fisher_scoring(
        evaluate, white_only, lower=_LEAST_WHITE * white_only, tolerance=1e-4, name="The serial correlation"
    )


def autocorrelation(weights: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The correlation at these lags, in scans, of the processes mixed with these variances."""
    return weights @ np.array(AR_COEFFICIENTS)[:, None] ** lags / weights.sum()
