"""Least squares with designs that may lack rank."""

import numpy as np

_RANK_TOLERANCE = 1e-9
_LEAST_FREE = 1e-6  # of an input's variance; with less, the design fits that input exactly


class Decomposition:
    """The SVD of a design (scans, regressors) that may lack rank, with its columns' units taken out.

    ``basis`` (scans, ``rank``) is orthonormal, and spans the design.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        norms = np.linalg.norm(matrix, axis=0)
        self._norms = np.where(norms > 0, norms, 1)
        u, s, vt = np.linalg.svd(matrix / self._norms, full_matrices=False)
        self.rank = int((s > _RANK_TOLERANCE * s.max(initial=0)).sum())
        self.basis, self._s, self._vt = u[:, : self.rank], s[: self.rank], vt[: self.rank]

    def estimable(self, contrast: np.ndarray) -> bool:
        c = contrast / self._norms
        return bool(np.linalg.norm(c - c @ self._vt.T @ self._vt) <= 1e-6 * np.linalg.norm(c))

    def estimators(self, contrasts: np.ndarray) -> np.ndarray:
        """Weights over scans, cᵀX⁺, for contrasts of shape (..., regressors)."""
        return (contrasts / self._norms) @ self._vt.T / self._s @ self.basis.T

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return values - self.basis @ (self.basis.T @ values)


def studentising(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inputs that have a residual under this orthonormal design, and the factors that give those unit variance."""
    free = 1 - (basis**2).sum(axis=1)
    inputs = np.flatnonzero(free > _LEAST_FREE)
    return inputs, 1 / np.sqrt(free[inputs])


def inverse_quadratic(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """xᵀA⁻¹x for very many small positive definite A. The small axes come first: (r, ...) and (r, r, ...).

    Elimination on whole arrays is far quicker than LAPACK on one matrix at a time.
    """
    pivot = np.maximum(matrices[0, 0], 1e-30)
    if len(vectors) == 1:
        return vectors[0] ** 2 / pivot
    factors = matrices[1:, 0] / pivot
    rest = vectors[1:] - factors * vectors[0], matrices[1:, 1:] - factors[:, None] * matrices[0, 1:]
    return vectors[0] ** 2 / pivot + inverse_quadratic(*rest)
