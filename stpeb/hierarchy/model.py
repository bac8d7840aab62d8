"""A hierarchy collapsed to one level, and its restricted likelihood (Friston 2002 eq. 1 and 6).

The covariance of y is C + G Σ Gᵀ. The lower, *local* levels make C, which is block diagonal: by subject,
say. Levels that would join the blocks are *global*: with the top level's parameters they make the few
columns of G, which are handled by Woodbury's identity. So cost grows with the number of blocks, linearly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from stpeb.core.likelihood import LOG_2PI
from stpeb.core.scoring import Score
from stpeb.hierarchy.blocks import batches, independent_blocks
from stpeb.hierarchy.levels import Errors


@dataclass(frozen=True, eq=False)
class Solution:
    """At some hyperparameters: each batch's C⁻¹, C⁻¹G, GᵀC⁻¹G, the posterior covariance H of the globals."""

    precisions: list[np.ndarray]
    weighted: np.ndarray
    gram: np.ndarray
    posterior: np.ndarray
    log_det: float


class Collapsed:
    """The ``levels``' errors as one covariance of y. The first ``n_local`` are local, whichever number is cheapest.

    ``fixed`` (observations, p) is the design, of full rank, of the parameters with a flat prior. ``design`` is G, with
    those columns last. Hyperparameters are one vector, in which each level's stop at its entry of ``ends``.
    """

    def __init__(self, levels: Sequence[Errors], fixed: np.ndarray) -> None:
        self.levels, self.n_fixed = levels, fixed.shape[1]
        self.ends = np.cumsum([len(level.components) for level in levels])
        options = [independent_blocks(levels[:count]) for count in range(1, len(levels) + 1)]
        costs = [self._cost(labels, count) for count, labels in enumerate(options, 1)]
        self.n_local = int(np.argmin(costs)) + 1
        first, *upper = levels[: self.n_local]
        self.local_components = first.components + [level.in_data(q) for level in upper for q in level.components]
        known = sparse.coo_array(sum((level.in_data(level.known) for level in upper), first.known))
        self.batches = list(batches(options[self.n_local - 1], known, self.local_components))
        self.design = np.hstack([*(level.path.toarray() for level in levels[self.n_local :]), fixed])
        self._random = self.design.shape[1] - self.n_fixed
        zero, units = self._prior(np.zeros(self.ends[-1])), np.eye(self.ends[-1])[len(self.local_components) :]
        self._global_components = np.reshape([self._prior(unit) - zero for unit in units], (len(units), *zero.shape))

    def _cost(self, labels: np.ndarray, n_local: int) -> float:
        """About the multiplications of one step."""
        wide = self.n_fixed + sum(level.path.shape[1] for level in self.levels[n_local:])
        return float(4 * (np.bincount(labels) ** 3.0).sum() + (len(labels) + self.ends[-1] * wide) * wide**2.0)

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """One array a level."""
        return np.split(values, self.ends[:-1])

    def _prior(self, values: np.ndarray) -> np.ndarray:
        """Σ, and the identity for the flat parameters."""
        pairs = list(zip(self.levels, self.split(values), strict=True))[self.n_local :]
        return linalg.block_diag(*(level.covariance(h).toarray() for level, h in pairs), np.eye(self.n_fixed))

    def _local_solve(self, precisions: list[np.ndarray], columns: np.ndarray) -> np.ndarray:
        out = np.empty_like(columns)
        for batch, precision in zip(self.batches, precisions, strict=True):
            out[batch.rows] = precision @ columns[batch.rows]
        return out

    def solve(self, values: np.ndarray) -> Solution:
        parts = [batch.precision(values) for batch in self.batches]
        precisions = [precision for precision, _ in parts]
        weighted = self._local_solve(precisions, self.design)
        gram, prior = self.design.T @ weighted, self._prior(values)
        # H = (GᵀC⁻¹G + Σ⁻¹)⁻¹, written so that Σ may be singular.
        system = gram @ prior + np.diag(np.arange(len(gram)) < self._random)
        if self._random and np.linalg.eigvals(system[: self._random, : self._random]).real.min() <= 0:
            raise np.linalg.LinAlgError("the covariance is not positive definite")
        log_det = np.linalg.slogdet(system)[1] + sum(log_det for _, log_det in parts)
        return Solution(precisions, weighted, gram, prior @ np.linalg.inv(system), float(log_det))

    def project(self, solution: Solution, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The globals' posterior mean for each column y, and Py: the residuals weighted by their precision."""
        means = solution.posterior @ (solution.weighted.T @ columns)
        return means, self._local_solve(solution.precisions, columns) - solution.weighted @ means

    def local_precision(self, solution: Solution) -> sparse.csr_array:
        rows = np.concatenate([batch.rows.ravel() for batch in self.batches])
        whole = sparse.block_diag([block for batch in solution.precisions for block in batch], format="csr")
        return sparse.csr_array(whole)[np.argsort(rows)][:, np.argsort(rows)]

    def score(self, values: np.ndarray, samples: np.ndarray, draws: int) -> Score:
        """The restricted likelihood of ``draws`` independent voxels whose yyᵀ add up to ``samples @ samples.T``."""
        solution, count, local = self.solve(values), len(values), len(self.local_components)
        h, (_, alpha) = solution.posterior, self.project(solution, samples)
        gradient, information, seen = np.zeros(count), np.zeros((count, count)), np.zeros((local, *h.shape))
        for batch, precision in zip(self.batches, solution.precisions, strict=True):
            q, (blocks, m), n = batch.components, batch.slots.shape, batch.rows.shape[1]
            a, w = alpha[batch.rows][:, None], solution.weighted[batch.rows][:, None]
            ratio = (q.reshape(blocks, m * n, n) @ precision).reshape(q.shape)  # each QC⁻¹
            pushed = q @ w
            np.add.at(gradient, batch.slots, ((q @ a) * a).sum(axis=(2, 3)) - draws * ratio.trace(axis1=2, axis2=3))
            np.add.at(seen, batch.slots, w.swapaxes(2, 3) @ pushed)
            flat, wide = (blocks, m, n * n), (blocks, m, n * len(h))
            pairs = ratio.reshape(flat) @ ratio.swapaxes(2, 3).reshape(flat).swapaxes(1, 2)
            pairs -= 2 * (pushed @ h).reshape(wide) @ (precision[:, None] @ pushed).reshape(wide).swapaxes(1, 2)
            np.add.at(information, (batch.slots[:, :, None], batch.slots[:, None]), pairs)
        gradient[:local] += draws * np.einsum("kij,ji->k", seen, h)
        information[:local, :local] += _traces(seen @ h, seen @ h)
        if local < count:
            rest, u = np.eye(len(h)) - h @ solution.gram, self.design.T @ alpha
            b, left = self._global_components, solution.gram @ rest
            gradient[local:] = np.einsum("kij,ij->k", b, u @ u.T - draws * left)
            information[local:, local:] = _traces(b @ left, b @ left)
            information[local:, :local] = _traces(rest @ b @ rest.T, seen)
            information[:local, local:] = information[local:, :local].T
        constant = (len(samples) - self.n_fixed) * LOG_2PI
        log_likelihood = -0.5 * float(draws * (solution.log_det + constant) + np.vdot(alpha, samples))
        return Score(log_likelihood, gradient / 2, draws * (information + information.T) / 4)


def _traces(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """tr(A B) for each pair from two stacks of matrices."""
    return np.tensordot(left, right, ((1, 2), (2, 1)))
