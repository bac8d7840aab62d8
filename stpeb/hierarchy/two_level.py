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
    """Posterior means and variances of the first level's w and of the population's μ, and both error variances.

    Each has voxels as its last axis if y had.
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
    """y = Xw + e and w = Mμ + z, each error white, by the updates of eq. 31, 32 and 35.

    As in the chapter μ is plugged in, not integrated out: the variances maximise the likelihood, not the
    restricted likelihood, and with few subjects run low. `stpeb.peb` has no such bias.
    """
    data = columns(np.ravel(y) if np.ndim(y) == 1 else y, "y")
    x = columns(design, "design", len(data))
    m = columns(population_design, "population_design", x.shape[1])
    if data.shape[1] > 1 or Decomposition(x @ m).rank < m.shape[1] or Decomposition(x).rank >= len(x):
        raise InputError("Give one voxel's y, with more observations than parameters, and independent columns in M.")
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
    """One effect a subject, each with its own error variance, about one population mean (eq. 19, 20 and 37).

    ``series`` has each subject's (scans,) or (scans, voxels), and ``regressors`` their (scans,). The remark on
    `equal_variance_peb` holds here too.
    """
    if len(series) != len(regressors) or len(series) < 2:
        raise InputError(f"Got {len(series)} series and {len(regressors)} regressors. Give one a subject, 2 or more.")
    rows = []
    for number, (y, x) in enumerate(zip(series, regressors, strict=True), 1):
        data = columns(y, f"Subject {number}'s series")
        own = columns(x, f"Subject {number}'s regressor", len(data))
        if own.shape[1] != 1 or not own.any() or len(own) < 2 or np.shape(y)[1:] != np.shape(series[0])[1:]:
            raise InputError(f"Subject {number} needs one non-zero regressor, 2 scans, and the others' voxels.")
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
    """A second-level test of first-level ``effects``, (subjects,) or (subjects, voxels); by default of their mean.

    Without ``variances`` this is the usual approach, which takes all subjects as equally precise. The modified
    one (eq. 58 to 61) weights them: give the effects' first-level variances, to which a between-subject
    variance is added by ReML; or ``"pooled"``, to estimate each subject's relative variance over the voxels.
    """
    data, row = columns(effects, "effects"), np.ravel(contrast)
    matrix = columns(np.ones(len(data)) if design is None else design, "design", len(data))
    plain = LeastSquares(effects, matrix).t(row)
    if variances is None:
        return plain
    if isinstance(variances, str) and variances == "pooled":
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
