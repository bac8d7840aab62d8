"""One variance group: weighted least squares, and ReML of the between-subject variance (FLAME 1)."""

from typing import NamedTuple

import numpy as np

_GRID_STEP = 0.4  # in log total variance; the likelihood's modes lie several times further apart
_RANK_TOLERANCE = 1e-9


class Weighted(NamedTuple):
    """Over voxels: β (voxels, p), Cov β (voxels, p, p), and weights and residuals (voxels, inputs)."""

    mean: np.ndarray
    cov: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray

    def log_likelihood(self) -> np.ndarray:
        """The restricted log likelihood (voxels,), up to a constant."""
        log_det = np.log(self.cov[:, 0, 0]) if self.cov.shape[1] == 1 else np.linalg.slogdet(self.cov)[1]
        log_weights = np.log(self.weights + (self.weights == 0))
        misfit = np.einsum("vn,vn,vn->v", self.weights, self.residuals, self.residuals)
        return (log_det + np.einsum("vn->v", log_weights) - misfit) / 2


class Inputs:
    """Effects, their variances and the trust in them, each (voxels, inputs), with an orthonormal design.

    An input's precision is trust / (variance + σ²). So trust is 1 for an ordinary input, and 0 for an absent one.
    Where absent inputs leave some directions of β unknown, ``unknown`` (voxels, p, p) projects on those.
    ``plain`` is the fit weighted by trust alone, whose residuals have ``mean_square`` and ``dof`` (voxels,).
    """

    def __init__(self, basis: np.ndarray, effects: np.ndarray, variances: np.ndarray, trust: np.ndarray) -> None:
        self.basis, self.trust, p = basis, np.ascontiguousarray(trust, float), basis.shape[1]
        self.present = present = self.trust > 0
        self.effects = np.ascontiguousarray(np.where(present, effects, 0), float)
        self.variances = np.ascontiguousarray(np.where(present, variances, np.inf), float)
        self._pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), p * p)
        self.unknown, gaps = np.zeros((len(present), p, p)), present.sum(axis=1) < len(basis)
        values, vectors = np.linalg.eigh(self.gram(present[gaps]))
        lost = values < _RANK_TOLERANCE
        self.unknown[gaps] = (vectors * lost[:, None]) @ vectors.swapaxes(1, 2)
        self.dof = present.sum(axis=1) - p
        self.dof[gaps] += lost.sum(axis=1)
        self.plain = self.weighted(self.trust, 1.0)
        self.mean_square = (self.trust * self.plain.residuals**2).sum(axis=1) / np.maximum(self.dof, 1)
        # A typical precision: the unknown directions get it, so that they keep the matrices well scaled.
        typical = self.mean_square + self.variances.min(axis=1)
        self._stiffness = np.divide(1, typical, out=np.ones(len(typical)), where=(typical > 0) & (typical < np.inf))

    def subset(self, at: np.ndarray) -> "Inputs":
        """Some of the voxels."""
        return Inputs(self.basis, self.effects[at], self.variances[at], self.trust[at])

    def typical_variance(self) -> np.ndarray:
        """v̄, the harmonic mean of the first-level variances."""
        return self.present.sum(axis=1) / (1 / self.variances).sum(axis=1)

    def largest_variance(self) -> np.ndarray:
        return np.where(self.present, self.variances, 0).max(axis=1)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """XᵀWX, (voxels, p, p)."""
        return (weights @ self._pairs).reshape(len(weights), *2 * self.basis.shape[1:])

    def weighted(
        self,
        weights: np.ndarray,
        stiffness: float | None = None,
        at: np.ndarray | None = None,
        effects: np.ndarray | None = None,
    ) -> Weighted:
        """Least squares with these weights, in all voxels or those ``at``, of the inputs or of other ``effects``."""
        rows = slice(None) if at is None else at
        effects = self.effects[rows] if effects is None else effects
        gram = self.gram(weights) + self.unknown[rows] * (stiffness or self._stiffness[rows, None, None])
        cov = 1 / gram if gram.shape[1] == 1 else np.linalg.inv(gram)
        mean = np.einsum("vij,vj->vi", cov, (weights * effects) @ self.basis)
        return Weighted(mean, cov, weights, effects - self.predictions(mean))

    def predictions(self, beta: np.ndarray) -> np.ndarray:
        return np.dot(beta, self.basis.T)  # with one regressor, @ is five times slower

    def fit(self, between: np.ndarray, at: np.ndarray | None = None) -> Weighted:
        """The fit at the between-subject variance σ², which has one value a voxel, or one for each of those ``at``."""
        rows = slice(None) if at is None else at
        return self.weighted(self.trust[rows] / (self.variances[rows] + between[:, None]), at=at)

    def slope(self, between: np.ndarray, at: np.ndarray) -> np.ndarray:
        """yᵀPPy / tr P − 1, which has the sign of the restricted likelihood's gradient."""
        precision = 1 / (self.variances[at] + between[:, None])
        fit = self.weighted(self.trust[at] * precision, at=at)
        squared = fit.weights * precision
        trace = precision.sum(axis=1) - np.einsum("vij,vij->v", fit.cov, self.gram(squared))
        return np.einsum("vi,vi,vi->v", squared, fit.residuals, fit.residuals) / np.maximum(trace, 1e-300) - 1

    def prediction_variances(self, cov: np.ndarray) -> np.ndarray:
        """xᵀ cov x for each input's row x of the design: (voxels, p, p) to (voxels, inputs)."""
        return np.dot(cov.reshape(len(cov), self._pairs.shape[1]), self._pairs.T)

    def ceiling(self) -> np.ndarray:
        """A between-subject variance beyond which the likelihood can only fall."""
        return 1.01 * (self.mean_square + np.sqrt(self.mean_square * self.largest_variance()))


def between_variance(inputs: Inputs) -> np.ndarray:
    """The global maximum of the restricted likelihood in each voxel; 0 where there are no degrees of freedom.

    The likelihood can have several modes, so its slope is followed over the whole range, and each is refined.
    """
    from scipy.optimize.elementwise import find_root

    best, ceiling = np.zeros(len(inputs.dof)), inputs.ceiling()
    start = at = np.flatnonzero((inputs.dof > 0) & (ceiling > 0))
    if not len(at):
        return best
    offset = np.maximum(inputs.variances.min(axis=1), 1e-9 * ceiling)

    def slope(log: np.ndarray, at: np.ndarray) -> np.ndarray:
        return inputs.slope(offset[at] * np.expm1(log), at)

    steps, rising, found = 0, slope(np.zeros(len(at)), at) > 0, []
    while len(at):
        steps += 1
        before, rising = rising, slope(np.full(len(at), steps * _GRID_STEP), at) > 0
        peaks = at[before & ~rising]
        found.append(np.stack([peaks, np.full(len(peaks), steps)]))
        further = offset[at] * np.expm1(steps * _GRID_STEP) < ceiling[at]
        at, rising = at[further], rising[further]
    at, step = np.hstack(found)
    if len(at):
        bracket = (step - 1) * _GRID_STEP, step * _GRID_STEP
        roots = find_root(slope, bracket, args=(at,), tolerances={"xatol": 1e-10, "xrtol": 0}).x
        roots = np.where(np.isnan(roots), bracket[0], roots)  # a slope of 0 within rounding, at the bracket's end
        at, values = np.r_[start, at], np.r_[best[start], offset[at] * np.expm1(roots)]
        order = np.lexsort((-inputs.fit(values, at).log_likelihood(), at))
        best[start] = values[order[np.unique(at[order], return_index=True)[1]]]
    return best
