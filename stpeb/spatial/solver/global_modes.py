"""The paper's own reduction: the top modes of GDGᵀ over one slice or region (Friston 2002 eq. 15 to 18).

The dropped modes get no variance at all, so the intervals are too narrow unless the kept share is near 1.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from stpeb.core.likelihood import dense_score
from stpeb.core.scoring import Score, fisher_scoring, nonzero_variances
from stpeb.operators.gaussian import blurred, point_spread, prior_covariance
from stpeb.operators.grid import Grid, Triple, triple
from stpeb.spatial.model import Component
from stpeb.spatial.results import SpatialFit, describe

_RIDGE = 1e-10


def _top_modes(prior: LinearOperator, count: int) -> tuple[np.ndarray, np.ndarray]:
    n = prior.shape[0]
    if n <= 4 * count:
        values, vectors = np.linalg.eigh(prior @ np.eye(n))
    else:
        values, vectors = eigsh(prior, count, which="LA", v0=np.random.default_rng(0).standard_normal(n))
    order = np.argsort(-values)[:count]
    order = order[values[order] > _RIDGE * values.max()]
    return values[order], vectors[:, order]


class GlobalModes:
    """Eigenvectors U and eigenvalues S of the prior, and the model reduced to them."""

    def __init__(self, grid: Grid, grey: np.ndarray, prior_fwhm_mm: float, psf_fwhm_mm: Triple, count: int) -> None:
        grid = grid.cropped()
        prior, psf = prior_covariance(grid, grey, prior_fwhm_mm), point_spread(grid, psf_fwhm_mm)
        self.eigenvalues, self.modes = _top_modes(prior, count)
        self.variance_kept = float(self.eigenvalues.sum() / (grey**2).sum())
        self.forward = self.modes.T @ (psf @ self.modes)
        noise = [self.modes.T @ (k @ self.modes) for k in (psf @ psf.T, blurred(psf, prior))]
        noise[0] += _RIDGE * noise[0].max() * np.eye(len(noise[0]))
        self.matrices = np.array([*noise, (self.forward * self.eigenvalues) @ self.forward.T])
        width = triple(prior_fwhm_mm)
        self.labels = (
            Component("noise: P Pᵀ", psf_fwhm_mm),
            Component("noise: P GDGᵀ Pᵀ", width),
            Component("prior: GDGᵀ", width),
        )

    def fit(self, effect: np.ndarray, residuals: np.ndarray) -> SpatialFit:
        """``residuals`` (images, voxels) are draws of the noise in ``effect``."""
        z, draws = self.modes.T @ effect[:, None], self.modes.T @ residuals.T
        noise_only = self.matrices * np.array([1, 1, 0])[:, None, None]

        def evaluate(values: np.ndarray) -> Score:
            return dense_score(np.tensordot(values, self.matrices, 1), self.matrices, z) + dense_score(
                np.tensordot(values, noise_only, 1), noise_only, draws
            )

        start = (draws**2).sum() / len(residuals) / 2 / np.trace(self.matrices, axis1=1, axis2=2)
        estimate = fisher_scoring(evaluate, start, lower=np.array([1e-6 * start[0], 0, 0]), name="The EM")
        values = np.r_[estimate.values[:2], nonzero_variances(estimate.values[2:], estimate.standard_errors[2:])]
        prior = np.diag(values[2] * self.eigenvalues)
        gain = np.linalg.solve(np.tensordot(values, self.matrices, 1), self.forward @ prior).T
        summary = {
            **describe(self.labels, estimate),
            "log_evidence": estimate.score.log_likelihood,
            "modes": {"basis": "global", "count": len(prior), "variance_kept": self.variance_kept},
        }
        variance = ((self.modes @ (prior - gain @ self.forward @ prior)) * self.modes).sum(axis=1).clip(0)
        mean = self.modes @ gain @ z[:, 0]
        return SpatialFit(mean, variance, variance, self.modes**2 @ prior.diagonal(), summary)
