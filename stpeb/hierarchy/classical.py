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
    """The t test of one contrast. Each field is a number, or an array (voxels,) where it differs between voxels.

    Attributes
    ----------
    effect
        The estimate of the contrast, in the units of the data per unit of the regressors.
    variance
        The variance of that estimate: its standard error, squared.
    t
        The effect over its standard error.
    dof
        The degrees of freedom, which need not be a whole number. They are infinite if no variance was estimated.
    z
        The standard normal score that has the same tail probability as t.
    p
        The one-sided p-value, small for a positive effect. It is not corrected for the number of voxels.
    """

    effect: Any
    variance: Any
    t: Any
    dof: Any
    z: Any
    p: Any


@dataclass(frozen=True, eq=False)
class FTest:
    """The F test of several contrasts together. ``f``, ``z`` and ``p`` are numbers, or arrays (voxels,).

    Attributes
    ----------
    f
        The mean square that the contrasts explain, over that of the errors.
    dof
        The degrees of freedom, as (numerator, denominator). They need not be whole numbers.
    z
        The standard normal score that has the same upper tail probability as F.
    p
        That probability. It is not corrected for the number of voxels.
    """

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
    """Fit a general linear model whose errors have a covariance that is known up to scale.

    The model is y = Xβ + ε, with Cov ε = σ²V. Each voxel has its own β and σ², and all share V. Data and design are
    multiplied by a matrix S, and then fitted by least squares (Friston 2002 eq. 3 to 5).

    Parameters
    ----------
    y
        The data, (observations,) or (observations, voxels).
    design
        X, (observations, regressors), of any rank.
    covariance
        V: an (observations, observations) matrix such as `stpeb.RemlFit.covariance`, or a vector of variances. By
        default the errors are white.
    estimator
        The choice of S. ``"gauss-markov"``, the default, whitens, which gives the most precise estimates. ``"ols"``
        leaves the data as they are. A matrix with a column for each observation is used as a filter, as in Worsley
        and Friston (1995). Each is tested with the variance that ``covariance`` implies for it.

    Attributes
    ----------
    coefficients
        The estimate of β, (regressors,) or (regressors, voxels). If the design lacks rank, it is one of many that
        fit equally well.
    error_variance
        The estimate of σ², the scale of ``covariance``: a number, or (voxels,).
    dof
        Satterthwaite's effective degrees of freedom (eq. 5).

    Examples
    --------
    Three scans of a task, and three of rest:

    >>> import numpy as np
    >>> from stpeb import stats
    >>> design = np.c_[[1, 1, 1, 0, 0, 0], np.ones(6)]
    >>> test = stats.LeastSquares([5.0, 6.0, 7.0, 1.0, 2.0, 3.0], design).t([1, 0])
    >>> print(f"effect {test.effect:.1f}, t({test.dof:.0f}) = {test.t:.2f}, p = {test.p:.3f}")
    effect 4.0, t(4) = 4.90, p = 0.004
    """

    def __init__(self, y: Any, design: Any, *, covariance: Any = None, estimator: Any = "gauss-markov") -> None:
        data = columns(y, "y")
        matrix, size = columns(design, "design", len(data)), len(data)
        v = covariance_matrix(1.0 if covariance is None else covariance, "covariance", size).toarray()
        if not isinstance(estimator, str):
            s = columns(np.transpose(estimator), "The transpose of estimator", size).T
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
        """Test whether a contrast of the coefficients is above 0 (Friston 2002 eq. 5).

        Parameters
        ----------
        contrast
            One weight a regressor, (regressors,). The design must be able to estimate it.

        Returns
        -------
        TTest
            The effect and its test, in each voxel.
        """
        (weights,) = self._estimators(np.ravel(contrast))
        return t_test(weights @ self._data, self.error_variance * (weights @ self._v @ weights), self.dof)

    def f(self, contrasts: Any) -> FTest:
        """Test whether any of several contrasts differs from 0, by the extra sum of squares that they explain.

        Both numerator and denominator have Satterthwaite's correction to their degrees of freedom.

        Parameters
        ----------
        contrasts
            One contrast a row, (contrasts, regressors). The design must be able to estimate each, but they need not
            be independent. A vector is one contrast, and gives the two-sided form of `t`.

        Returns
        -------
        FTest
            The test in each voxel.
        """
        basis = Decomposition(self._estimators(contrasts).T).basis
        seen = basis.T @ self._v @ basis
        top = float(seen.trace() ** 2 / np.vdot(seen, seen))
        f = ((basis.T @ self._data) ** 2).sum(axis=0) / seen.trace() / self.error_variance
        z = f_to_z(f, top, self.dof)
        return FTest(f, (top, self.dof), z, special.ndtr(-z))
