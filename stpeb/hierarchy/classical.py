"""Classical inference when errors are not white (Friston 2002 eq. 3 to 5)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from stpeb.core.arrays import columns, contrast_rows, covariance_matrix
from stpeb.core.decomposition import Decomposition
from stpeb.core.probability import KNOWN_DOF, f_to_z, t_to_z
from stpeb.errors import InputError


@dataclass(frozen=True, eq=False)
class TTest:
    """Numbers, or arrays over voxels. ``p`` is one-sided."""

    effect: Any
    variance: Any
    t: Any
    dof: Any
    z: Any
    p: Any


@dataclass(frozen=True, eq=False)
class FTest:
    """``dof`` is (numerator, denominator)."""

    f: Any
    dof: tuple[float, float]
    z: Any
    p: Any


def t_test(effect: Any, variance: Any, dof: Any) -> TTest:
    t = effect / np.sqrt(variance)
    z = t_to_z(t, np.minimum(dof, KNOWN_DOF))
    return TTest(effect, variance, t, dof, z, special.ndtr(-z))


def whitener(covariance: Any, size: int) -> np.ndarray:
    """S with S V Sᵀ = I."""
    try:
        root = linalg.cholesky(covariance_matrix(covariance, "covariance", size).toarray(), lower=True)
    except np.linalg.LinAlgError:
        raise InputError("covariance is singular, so it cannot be whitened. Add a white component.") from None
    return linalg.solve_triangular(root, np.eye(size), lower=True)


class LeastSquares:
    """A general linear model whose errors have a ``covariance`` that is known up to scale.

    Parameters
    ----------
    y : (observations,) or (observations, voxels)
    design : (observations, regressors), of any rank
    covariance : such as `RemlFit.covariance`. By default the errors are white.
    estimator : ``"gauss-markov"`` whitens; ``"ols"`` does not; a matrix S filters both sides, as in
        Worsley and Friston (1995). Each is tested with the variance that ``covariance`` implies for it.

    Attributes
    ----------
    coefficients : (regressors,) or (regressors, voxels)
    error_variance : the scale of ``covariance``
    dof : Satterthwaite's effective degrees of freedom
    """

    def __init__(self, y: Any, design: Any, *, covariance: Any = None, estimator: Any = "gauss-markov") -> None:
        data = columns(y, "y")
        matrix, size = columns(design, "design", len(data)), len(data)
        v = covariance_matrix(1.0 if covariance is None else covariance, "covariance", size).toarray()
        if not isinstance(estimator, str):
            s = columns(np.transpose(estimator), "The filter's transpose", size).T
        elif estimator in ("gauss-markov", "ols"):
            s = np.eye(size) if estimator == "ols" else whitener(v, size)
        else:
            raise InputError(f"estimator is {estimator!r}. Give 'gauss-markov', 'ols' or a filter matrix.")
        self._model, self._v = Decomposition(s @ matrix), s @ v @ s.T
        self._data = s @ (data if np.ndim(y) == 2 else data[:, 0])
        left = self._model.residuals(self._v)
        if not left.trace() > 1e-10 * self._v.trace():
            raise InputError("The design leaves no degrees of freedom for the errors. Use fewer regressors.")
        self.dof = float(left.trace() ** 2 / np.vdot(left, left.T))
        self.error_variance = (self._model.residuals(self._data) ** 2).sum(axis=0) / left.trace()
        self.coefficients = self._model.estimators(np.eye(matrix.shape[1])) @ self._data

    def _estimators(self, contrast: Any) -> np.ndarray:
        rows = contrast_rows(contrast, len(self.coefficients))
        if not all(map(self._model.estimable, rows)):
            raise InputError("The contrast cannot be estimated from this design. Compare levels with each other.")
        return self._model.estimators(rows)

    def t(self, contrast: Any) -> TTest:
        (weights,) = self._estimators(np.ravel(contrast))
        return t_test(weights @ self._data, self.error_variance * (weights @ self._v @ weights), self.dof)

    def f(self, contrasts: Any) -> FTest:
        """The extra sum of squares of the rows of ``contrasts``, with Satterthwaite's correction on both sides."""
        basis = Decomposition(self._estimators(contrasts).T).basis
        seen = basis.T @ self._v @ basis
        top = float(seen.trace() ** 2 / np.vdot(seen, seen))
        f = ((basis.T @ self._data) ** 2).sum(axis=0) / seen.trace() / self.error_variance
        z = f_to_z(f, top, self.dof)
        return FTest(f, (top, self.dof), z, special.ndtr(-z))
