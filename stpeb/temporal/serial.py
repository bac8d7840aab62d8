"""Serial correlation by ReML, pooled over voxels (Friston 2002 section 1).

The noise of a run is a non-negative mixture of white and AR(1) processes. A stationary covariance is
close to diagonal in the cosine basis, so the fit is done there and needs no scans × scans matrix.
"""

import numpy as np
from scipy import fft

from stpeb.core.decomposition import Decomposition
from stpeb.core.likelihood import LOG_2PI
from stpeb.core.scoring import Estimate, Score, fisher_scoring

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
    basis, data = to_cosines(Decomposition(design).basis), to_cosines(series)
    (scans, voxels), components = data.shape, spectra(len(data))
    if voxels > scans:
        values, vectors = np.linalg.eigh(data @ data.T)
        data = vectors * np.sqrt(values.clip(0))

    def evaluate(weights: np.ndarray) -> Score:
        variance = weights @ components
        q, r = np.linalg.qr(basis / np.sqrt(variance)[:, None])
        white = data / np.sqrt(variance)[:, None]
        power, leverage = ((white - q @ (q.T @ white)) ** 2).sum(axis=1), (q**2).sum(axis=1)
        relative = components / variance
        fitted = ((q.T * relative[:, None]) @ q).reshape(len(weights), -1)
        log_det = np.log(variance).sum() + np.log(r.diagonal() ** 2).sum() + (scans - len(r)) * LOG_2PI
        return Score(
            -0.5 * float(voxels * log_det + power.sum()),
            0.5 * relative @ (power - voxels * (1 - leverage)),
            0.5 * voxels * ((relative * (1 - 2 * leverage)) @ relative.T + fitted @ fitted.T),
        )

    white_only = np.eye(len(components))[0]
    return fisher_scoring(
        evaluate, white_only, lower=_LEAST_WHITE * white_only, tolerance=1e-4, name="The serial correlation"
    )


def autocorrelation(weights: np.ndarray, lags: np.ndarray) -> np.ndarray:
    return weights @ np.array(AR_COEFFICIENTS)[:, None] ** lags / weights.sum()
