"""Draws from the posterior of a hierarchy's hyperparameters, so that probabilities can allow for their doubt.

What the data estimate is a variance h plus a part that is not in doubt, such as the first level's error. That
total has about a scaled inverse χ² posterior, as it has exactly in a balanced design. Its size and its degrees
of freedom are read from how the standard error of h grows with h.
"""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.stats import qmc

from stpeb.core.arrays import is_semidefinite
from stpeb.core.scoring import Estimate, unit_diagonal
from stpeb.hierarchy.model import Collapsed

DRAWS = 128
_DOF_RANGE = (1.0, 1e7)
_HALVINGS = 8


def _totals(model: Collapsed, estimate: Estimate, voxels: int, signed: np.ndarray) -> np.ndarray:
    """For each variance h, the total of h and the part not in doubt. A standard error is proportional to it."""
    values, errors = estimate.values, estimate.standard_errors
    totals, nothing = np.zeros(len(values)), np.zeros((len(model.design), 1))
    for level in model.split(np.arange(len(values))):
        if len(raised := level[~signed[level]]):
            higher = values + errors * np.isin(np.arange(len(values)), raised)
            grown = Estimate(higher, model.score(higher, nothing, voxels), (), True).standard_errors
            totals[raised] = errors[raised] / np.maximum(grown[raised] / errors[raised] - 1, 1e-4)
    return np.maximum(totals, np.maximum(np.abs(values), 1e-3 * errors))


def _variance_quantiles(estimate: Estimate, totals: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """(draws, hyperparameters), none under 0."""
    values, errors = estimate.values, estimate.standard_errors
    half_dof = (2 * (totals / errors) ** 2).clip(*_DOF_RANGE) / 2
    # An estimate that is held at 0 would have gone below it.
    beyond = np.minimum(estimate.score.gradient, 0) * errors**2
    sums = half_dof * np.maximum(totals + beyond, 0.01 * totals)
    known = np.maximum(totals - values, 1e-12 * totals)
    allowed = np.maximum(special.gammainc(half_dof, sums / known), 1e-290)
    return np.maximum(sums / special.gammaincinv(half_dof, allowed * (1 - chances)) - known, 0)


def _is_possible(model: Collapsed, values: np.ndarray) -> bool:
    try:
        model.solve(values)
    except np.linalg.LinAlgError:
        return False
    pairs = list(zip(model.levels, model.split(values), strict=True))[1:]
    return all(is_semidefinite(level.covariance(h).tocoo()) for level, h in pairs if level.signed.any())


def _nearest_possible(draw: np.ndarray, estimate: np.ndarray, is_possible: Callable[[np.ndarray], bool]) -> np.ndarray:
    """A draw that is no covariance is moved towards the estimate."""
    moved = (estimate + (draw - estimate) / 2**halving for halving in range(_HALVINGS))
    return next(filter(is_possible, moved), estimate)


def hyperparameter_draws(model: Collapsed, estimate: Estimate, voxels: int) -> np.ndarray:
    """(draws, hyperparameters), evenly spread, and correlated as the estimates are. ``voxels`` shared them."""
    values, signed = estimate.values, np.concatenate([level.signed for level in model.levels])
    if not len(values):
        return values[None]
    spread, axes = np.linalg.eigh(unit_diagonal(estimate.covariance)[0])
    uniform = qmc.Sobol(len(values), scramble=True, seed=0).random(DRAWS).clip(1e-9, 1 - 1e-9)
    normal = special.ndtri(uniform) @ (axes * np.sqrt(spread.clip(0))) @ axes.T
    variances = _variance_quantiles(estimate, _totals(model, estimate, voxels, signed), special.ndtr(normal))
    draws = np.where(signed, values + normal * estimate.standard_errors, variances)
    return np.array([_nearest_possible(draw, values, lambda h: _is_possible(model, h)) for draw in draws])
