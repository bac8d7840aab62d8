"""The hyperparameters of a collapsed hierarchy: where to start, whether they can be told apart, and ReML."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy import sparse

from stpeb.core.arrays import is_semidefinite
from stpeb.core.scoring import Estimate, Score, fisher_scoring, unit_diagonal
from stpeb.errors import InputError
from stpeb.hierarchy.levels import Errors, component_name, keyword_name
from stpeb.hierarchy.model import Collapsed

_BARRIERS = 10.0 ** -np.arange(1, 6)  # below 1, or the barrier would outweigh the likelihood


def maximise(model: Collapsed, residuals: np.ndarray, max_iterations: int) -> Estimate:
    """ReML, pooled over the columns of ``residuals`` (observations, voxels)."""
    (observations, draws), samples = residuals.shape, residuals
    if draws > observations:
        values, vectors = np.linalg.eigh(residuals @ residuals.T)
        samples = vectors * np.sqrt(values.clip(0))
    start = _start(model, float((residuals**2).sum()) / draws / max(observations - model.n_fixed, 1))
    try:
        first = model.score(start, samples, draws)
    except np.linalg.LinAlgError:
        raise InputError(
            f"{keyword_name(model.levels[0].name, 'components')} leave some observations without variance. "
            "Add one that covers them, such as the identity."
        ) from None
    if not len(start):
        return Estimate(start, first, (first.log_likelihood,), True)
    _require_distinct(model, first.information / draws, start)

    def evaluate(values: np.ndarray) -> Score:
        return first if np.array_equal(values, start) else model.score(values, samples, draws)

    lower = np.where(np.concatenate([level.signed for level in model.levels]), -np.inf, 0)
    estimate = fisher_scoring(evaluate, start, lower=lower, tolerance=1e-13 * draws, max_iterations=max_iterations)
    pairs = zip(model.levels, model.split(estimate.values), strict=True)
    if all(is_semidefinite(level.covariance(h).tocoo()) for level, h in list(pairs)[1:] if level.signed.any()):
        return estimate
    return _inside_covariances(model, evaluate, start, lower, max_iterations)


def _diagonal_in_data(level: Errors, component: sparse.coo_array) -> float:
    """The mean variance that a component gives the observations it touches."""
    diagonal = component.data[component.row == component.col]
    if level.path.shape[0] != level.path.shape[1] or (level.path.diagonal() != 1).any():
        diagonal = (level.path @ component).multiply(level.path).sum(axis=1)
    return float(diagonal[diagonal > 0].mean()) if (diagonal > 0).any() else 0.0


def _start(model: Collapsed, variance: float) -> np.ndarray:
    """Each first-level component starts by giving the data this ``variance``, and each higher one a tenth of it."""
    if model.ends[-1] and not variance > 0:
        raise InputError("The design fits y exactly, which leaves nothing to estimate variances from. Check y.")
    start = []
    for level in model.levels:
        for component, signed in zip(level.components, level.signed, strict=True):
            size = _diagonal_in_data(level, component) if not signed or is_semidefinite(component) else 0
            start.append(variance / size / (1 if level is model.levels[0] else 10) if size else 0.0)
    return np.array(start)


def _require_distinct(model: Collapsed, information: np.ndarray, start: np.ndarray) -> None:
    names = [component_name(level.name, k + 1) for level in model.levels for k in range(len(level.components))]
    empty = (information.diagonal() <= 0) | ((start > 0) & (information.diagonal() * start**2 < 1e-12))
    if empty.any():
        top = "the top level's parameters" if model.levels[0].name else "the columns of design"
        raise InputError(
            f"{names[empty.argmax()].capitalize()} cannot be estimated: it is zero, or {top} "
            "absorb all that it describes. Remove it."
        )
    values, vectors = np.linalg.eigh(unit_diagonal(information)[0])
    if values[0] < 1e-10:
        involved = [name for name, weight in zip(names, vectors[:, 0], strict=True) if abs(weight) > 1e-4]
        listed = "; ".join(involved[:8] if len(involved) <= 8 else [*involved[:4], "...", *involved[-3:]])
        raise InputError(f"These cannot be told apart, because one is a sum of the others: {listed}. Remove one.")


def _inside_covariances(
    model: Collapsed, evaluate: Callable[[np.ndarray], Score], start: np.ndarray, lower: np.ndarray, steps: int
) -> Estimate:
    """The maximum at which each upper level's covariance is positive semi-definite, by a logarithmic barrier.

    Signed components can otherwise give a level correlations beyond ±1, and its parameters negative variances.
    """

    @cache
    def alone(number: int) -> Collapsed:
        level = model.levels[number]
        size = level.covariance(model.split(start)[number]).diagonal()
        ridge = sparse.diags_array(1e-10 * np.where(size > 0, size, 1.0))
        own = replace(level, path=sparse.eye_array(len(size), format="csr"), known=(level.known + ridge).tocoo())
        return Collapsed([own], np.empty((len(size), 0)))

    def penalised(values: np.ndarray) -> Score:
        total = evaluate(values)
        for number, (level, index) in enumerate(zip(model.levels, model.split(np.arange(len(values))), strict=True)):
            if number and level.signed.any():
                part = alone(number).score(values[index], np.zeros((level.path.shape[1], 1)), 1)
                place = np.eye(len(values))[:, index]
                curvature = place @ part.information @ place.T
                total += Score(-weight * part.log_likelihood, -weight * place @ part.gradient, weight * curvature)
        return total

    values, history = start, list[float]()
    for weight in _BARRIERS:
        stage = fisher_scoring(penalised, values, lower=lower, tolerance=weight / 100, max_iterations=steps)
        values, history = stage.values, [*history, *stage.history]
    return Estimate(values, evaluate(values), tuple(history), stage.converged)
