"""The two-level special cases of Penny and Friston (2003)."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stpeb.core.arrays import columns
from stpeb.core.decomposition import Decomposition
from stpeb.errors import ConvergenceWarning, InputError
from stpeb.flame.mixed import Inputs, between_variance
from stpeb.hierarchy.classical import LeastSquares, TTest, t_test
from stpeb.hierarchy.components import per_condition
from stpeb.hierarchy.fitting import reml

_STEPS = 20_000
_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class TwoLevelFit:
    """The result of `equal_variance_peb` or `separable_peb`, for the model y = Xw + e, w = Mμ + z.

    If `separable_peb` was given voxels, each array has them as a further, last axis.

    Attributes
    ----------
    mean, variance
        The posterior mean and variance of the first level's effects w, (effects,); from `separable_peb`, one a
        subject. The variance takes μ as known.
    population_mean, population_variance
        The estimate of the population's μ, and the variance of that estimate: (population parameters,) from
        `equal_variance_peb`, and one number from `separable_peb`.
    within_variance
        The variance of the errors e: one number from `equal_variance_peb`, and (subjects,) from `separable_peb`.
    between_variance
        The variance of z, the spread of the true effects about the population's: one number.
    converged
        Whether the variances settled, in all voxels. If not, a `ConvergenceWarning` has been given.
    """

    mean: np.ndarray
    variance: np.ndarray
    population_mean: np.ndarray
    population_variance: np.ndarray
    within_variance: np.ndarray
    between_variance: np.ndarray
    converged: bool


def _iterate(step: Callable[[np.ndarray], tuple[np.ndarray, float]], variances: np.ndarray) -> tuple[np.ndarray, bool]:
    for _ in range(_STEPS):
        variances, change = step(variances)
        if change < _TOLERANCE:
            return variances, True
    warnings.warn(f"PEB did not converge in {_STEPS} steps. Use stpeb.peb.", ConvergenceWarning, stacklevel=3)
    return variances, False


def equal_variance_peb(y: Any, design: Any, population_design: Any) -> TwoLevelFit:
    """Fit two levels that each have one error variance, to one voxel.

    The model is y = Xw + e and w = Mμ + z, with e and z both white. It is fitted by the updates of Penny and Friston
    (2003), eq. 31, 32 and 35.

    As in that chapter, μ is plugged in, not integrated out. So the variances maximise the likelihood, not the
    restricted likelihood, and with few subjects run low. `stpeb.peb` has no such bias.

    Parameters
    ----------
    y
        One voxel's data, (observations,), with all subjects' scans end to end.
    design
        X, (observations, effects), such as one column a subject. It must leave degrees of freedom for the errors.
    population_design
        M, (effects, population parameters), with independent columns. A vector of ones gives one population mean.

    Returns
    -------
    TwoLevelFit
        The posteriors of w and μ, and the two variances.

    Examples
    --------
    The example of `stpeb.peb`, which shrinks less because it finds a between-subject variance of 8:

    >>> import numpy as np
    >>> from stpeb import stats
    >>> design = np.kron(np.eye(3), np.ones((2, 1)))
    >>> fit = stats.equal_variance_peb([1.0, 3.0, 4.0, 6.0, 7.0, 9.0], design, np.ones(3))
    >>> print(fit.mean.round(2), fit.between_variance.round(2))
    [2.5 5.  7.5] 5.0
    """
    data = columns(np.ravel(y) if np.ndim(y) == 1 else y, "y")
    x = columns(design, "design", len(data))
    m = columns(population_design, "population_design", x.shape[1])
    if data.shape[1] > 1 or Decomposition(x @ m).rank < m.shape[1] or Decomposition(x).rank >= len(x):
        raise InputError(
            "Give one voxel's y, with more observations than design has independent columns, and a "
            "population_design whose columns are independent."
        )
    values, vectors = np.linalg.eigh(x.T @ x)
    values, turned, seen = values.clip(0), vectors.T @ m, vectors.T @ x.T @ data[:, 0]

    def moments(within: float, between: float) -> tuple[np.ndarray, ...]:
        total = within + between * values
        population_cov = np.linalg.inv(turned.T * (values / total) @ turned)
        mu = population_cov @ turned.T @ (seen / total)
        return mu, population_cov, between * (seen - values * (turned @ mu)) / total, between * values / total

    def step(variances: np.ndarray) -> tuple[np.ndarray, float]:
        mu, _, z, gamma = moments(*variances)
        e = data[:, 0] - x @ (m @ mu + vectors @ z)
        new = np.array([e @ e / (len(e) - gamma.sum()), z @ z / max(gamma.sum(), 1e-300)])
        return new, float(np.abs(new - variances) @ (1, values.max()) / (new @ (1, values.max())))

    start = LeastSquares(data[:, 0], x @ m).error_variance
    (within, between), converged = _iterate(step, np.array([start, start * len(x) / values.sum()]))
    mu, population_cov, z, gamma = moments(within, between)
    variance = vectors**2 @ (between * (1 - gamma))
    return TwoLevelFit(m @ mu + vectors @ z, variance, mu, population_cov.diagonal(), within, between, converged)


def separable_peb(series: Sequence[Any], regressors: Sequence[Any]) -> TwoLevelFit:
    """Fit one effect a subject about one population mean, where each subject has their own error variance.

    Subject i's series is yᵢ = xᵢwᵢ + eᵢ, and wᵢ = μ + zᵢ, with e and z both white (Penny and Friston 2003, eq. 19, 20
    and 37). Each voxel is fitted on its own. As in `equal_variance_peb`, the variances maximise the likelihood, not
    the restricted likelihood, and with few subjects run low.

    Parameters
    ----------
    series
        A list of 2 or more subjects' data, each (scans,) or (scans, voxels). Subjects may have different numbers of
        scans, but must have the same voxels.
    regressors
        A list of each subject's one regressor, (scans,). No constant is added, so remove any baseline and confounds
        from the series and the regressors first.

    Returns
    -------
    TwoLevelFit
        The posteriors of w and μ, each subject's error variance, and the variance between subjects.

    Examples
    --------
    The last subject's own mean is 9, but their scans are noisy, so it is shrunk the most:

    >>> import numpy as np
    >>> from stpeb import stats
    >>> series = [[1.0, 2.0, 3.0], [4.0, 5.0, 6.0], [1.0, 9.0, 17.0]]
    >>> stats.separable_peb(series, [np.ones(3)] * 3).mean.round(1)
    array([2.3, 4.8, 4.2])
    """
    if len(series) != len(regressors) or len(series) < 2:
        raise InputError(
            f"series has length {len(series)}, and regressors {len(regressors)}. "
            "Give one of each a subject, for 2 or more subjects."
        )
    rows = []
    for number, (y, x) in enumerate(zip(series, regressors, strict=True), 1):
        data = columns(y, f"Subject {number}'s series")
        own = columns(x, f"Subject {number}'s entry in regressors", len(data))
        if own.shape[1] != 1 or not own.any() or len(own) < 2 or np.shape(y)[1:] != np.shape(series[0])[1:]:
            raise InputError(
                f"Subject {number} needs one non-zero column in regressors, and a series with 2 or more scans and "
                "the same voxels as the others."
            )
        effect = own[:, 0] @ data / (own**2).sum()
        rows.append(np.broadcast_arrays(effect, ((data - own * effect) ** 2).sum(axis=0), (own**2).sum(), len(own)))
    effect, rss, power, scans = np.swapaxes(rows, 0, 1)
    if not rss.min() > 0:
        raise InputError("A subject's regressor fits its series exactly. Mask out constant voxels.")

    def moments(variances: np.ndarray) -> tuple[np.ndarray, ...]:
        weight = 1 / (variances[-1] + variances[:-1] / power)
        return (weight * effect).sum(axis=0) / weight.sum(axis=0), weight, variances[-1] * weight

    def step(variances: np.ndarray) -> tuple[np.ndarray, float]:
        mu, weight, gamma = moments(variances)
        within = (rss + power * ((1 - gamma) * (effect - mu)) ** 2) / (scans - gamma)
        between = variances[-1] * ((weight * (effect - mu)) ** 2).sum(axis=0) / weight.sum(axis=0)
        change = np.abs(within / variances[:-1] - 1) + np.abs(between - variances[-1]) * weight
        return np.vstack([within, between]), float(change.max())

    start = np.vstack([rss / (scans - 1), effect.var(axis=0) + (rss / scans / power).mean(axis=0)])
    variances, converged = _iterate(step, start)
    mu, weight, gamma = moments(variances)
    parts = mu + gamma * (effect - mu), variances[-1] * (1 - gamma), mu, 1 / weight.sum(axis=0), variances[:-1]
    mean, variance, mu, spread, within, between = (
        part if np.ndim(series[0]) == 2 else part[..., 0] for part in (*parts, variances[-1])
    )
    return TwoLevelFit(mean, variance, mu, spread, within, between, converged)


def summary_statistic(effects: Any, design: Any = None, contrast: Any = 1.0, *, variances: Any = None) -> TTest:
    """The second-level t test of subjects' first-level effects; by default, of their mean.

    Parameters
    ----------
    effects
        Each subject's estimate of one first-level contrast, (subjects,) or (subjects, voxels).
    design
        The second-level design, (subjects, regressors). The default is a column of ones.
    contrast
        Weights on its columns, (regressors,). The default, 1, suits a design of one column.
    variances
        By default all subjects are taken as equally precise, which is the usual approach. The modified one weights
        them (Penny and Friston 2003, eq. 58 to 61). For that, give the effects' first-level variances, (subjects,)
        or (subjects, voxels), to which ReML adds a between-subject variance in each voxel. Or give ``"pooled"``,
        to estimate each subject's relative variance over the voxels.

    Returns
    -------
    TTest
        The test in each voxel. Its degrees of freedom are the number of subjects less the rank of the design.

    Examples
    --------
    >>> from stpeb import stats
    >>> test = stats.summary_statistic([1.0, 2.0, 3.0, 6.0])
    >>> print(f"effect {test.effect:.1f}, t({test.dof:.0f}) = {test.t:.2f}")
    effect 3.0, t(3) = 2.78
    """
    data, row = columns(effects, "effects"), np.ravel(contrast)
    matrix = columns(np.ones(len(data)) if design is None else design, "design", len(data))
    plain = LeastSquares(effects, matrix).t(row)
    if variances is None:
        return plain
    if isinstance(variances, str):
        if variances != "pooled":
            raise InputError(f"variances is {variances!r}. Give 'pooled', or the effects' first-level variances.")
        scaled = data / np.sqrt(np.maximum(plain.variance, 1e-300))
        covariance = reml(scaled, matrix, per_condition(range(len(data)))).covariance
        return LeastSquares(effects, matrix, covariance=covariance).t(row)
    within = columns(variances, "variances", len(data))
    if within.shape[1] not in (1, data.shape[1]) or within.min() <= 0:
        raise InputError("variances must be positive, one a subject or one an effect. Correct them.")
    model = Decomposition(matrix)
    inputs = Inputs(model.basis, data.T, np.broadcast_to(within, data.shape).T, np.ones(data.T.shape, bool))
    fit, turned = inputs.fit(between_variance(inputs)), model.estimators(row) @ model.basis
    pick = slice(None) if np.ndim(effects) == 2 else 0
    return t_test((fit.mean @ turned)[pick], (fit.cov @ turned @ turned)[pick], plain.dof)
