"""The one Fisher-scoring loop behind every ReML problem (the M-step of Friston 2002)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stpeb.errors import ConvergenceWarning, tell

_HALVINGS = 30
_RIDGE = 1e-12
_QUADRATIC_GAIN = 0.02  # share of the gain so far, below which the surface is taken as quadratic


@dataclass(frozen=True)
class Score:
    """A log likelihood with its gradient (k,) and expected information (k, k). Independent parts add."""

    log_likelihood: float
    gradient: np.ndarray
    information: np.ndarray

    def __add__(self, other: "Score") -> "Score":
        return Score(
            self.log_likelihood + other.log_likelihood,
            self.gradient + other.gradient,
            self.information + other.information,
        )


@dataclass(frozen=True)
class Estimate:
    """Hyperparameters at the maximum, the score there, and the log likelihood after each step."""

    values: np.ndarray
    score: Score
    history: tuple[float, ...]
    converged: bool

    @property
    def covariance(self) -> np.ndarray:
        """Inverse of the information: Cov(λ | y) in Friston 2002 eq. 20."""
        scaled, scale = unit_diagonal(self.score.information)
        return np.linalg.pinv(scaled, rcond=_RIDGE, hermitian=True) / np.outer(scale, scale)

    @property
    def standard_errors(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


def unit_diagonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rescale a Gram matrix to a unit diagonal, so that thresholds do not depend on units."""
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    return matrix / np.outer(scale, scale), scale


def bounded_step(gradient: np.ndarray, curvature: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Maximise gᵀs − sᵀHs/2 subject to s ≥ ``lowest`` (≤ 0, may be −inf), by active sets."""
    matrix, scale = unit_diagonal(curvature)
    matrix = matrix + _RIDGE * np.eye(len(scale))
    target, bound = gradient / scale, lowest * scale
    step, held = np.zeros(len(scale)), bound == 0
    for _ in range(10 * len(scale) + 10):
        free = ~held
        move = np.zeros_like(step)
        move[free] = np.linalg.solve(matrix[np.ix_(free, free)], (target - matrix @ step)[free])
        crossing = step + move < bound
        if crossing.any():
            share = np.full(len(step), np.inf)
            share[crossing] = (bound - step)[crossing] / move[crossing]
            first = int(share.argmin())
            step = np.maximum(step + share[first] * move, bound)
            step[first], held[first] = bound[first], True
            continue
        step += move
        pull = np.where(held, target - matrix @ step, 0)
        if pull.max() <= 1e-13 * np.abs(target).max():
            break
        held[pull.argmax()] = False
    return np.where(held, lowest, step / scale)


def _secant(information: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """The BFGS update of the information, from the ``fall`` of the gradient over the last ``step``.

    Where the model is wrong, expected and observed curvature differ, and plain scoring crawls.
    """
    pushed = information @ step
    expected, observed = step @ pushed, step @ fall
    if not observed > 0.02 * expected > 0:
        return information
    return information - np.outer(pushed, pushed) / expected + np.outer(fall, fall) / observed


def fisher_scoring(
    evaluate: Callable[[np.ndarray], Score],
    start: np.ndarray,
    *,
    lower: np.ndarray | float = 0.0,
    tolerance: float = 1e-10,
    max_iterations: int = 200,
    name: str = "ReML",
) -> Estimate:
    """Maximise a likelihood over hyperparameters that are bounded below.

    Parameters
    ----------
    evaluate
        Gives the score at some hyperparameters; raises ``LinAlgError`` where they are infeasible.
    start
        Feasible hyperparameters, shape (k,).
    lower
        0 for variances, ``-inf`` for signed components.
    tolerance
        Stop when the predicted gain in log likelihood is below this; the estimate is then within
        ``sqrt(2 * tolerance)`` standard errors of the maximum.
    max_iterations
        The most steps to take, before giving up with a `ConvergenceWarning`.
    name
        What is being estimated, for the `ConvergenceWarning`.
    """
    values = np.maximum(np.asarray(start, float), lower)
    score = evaluate(values)
    history, curvature = [score.log_likelihood], score.information
    while True:
        step = bounded_step(score.gradient, score.information, lower - values)
        gain = score.gradient @ step - step @ score.information @ step / 2
        if gain < tolerance:
            return Estimate(values, score, tuple(history), True)
        if len(history) > max_iterations:
            break
        if gain < max(1.0, _QUADRATIC_GAIN * (history[-1] - history[0])):
            step = bounded_step(score.gradient, curvature, lower - values)
        accepted = _line_search(evaluate, values, step, score, lower)
        if accepted is None:
            break
        moved, new = accepted
        curvature = _secant(new.information, moved - values, score.gradient - new.gradient)
        values, score = moved, new
        history.append(score.log_likelihood)
    tell(
        f"{name} did not converge in {len(history) - 1} steps: the log likelihood could still rise by "
        f"about {gain:.2g}. Check that the covariance components suit the data.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return Estimate(values, score, tuple(history), False)


def _line_search(
    evaluate: Callable[[np.ndarray], Score],
    values: np.ndarray,
    step: np.ndarray,
    score: Score,
    lower: np.ndarray | float,
) -> tuple[np.ndarray, Score] | None:
    """Halve the step until the likelihood rises. Gives the new values and their score, or None if it never does."""
    rounding = 1e-11 * (1 + abs(score.log_likelihood))
    for halving in range(_HALVINGS):
        trial = np.maximum(values + step / 2**halving, lower)
        try:
            new = evaluate(trial)
        except np.linalg.LinAlgError:
            continue
        rise = new.log_likelihood - score.log_likelihood
        # Within rounding of the likelihood, the slopes at the two ends tell whether the step went up.
        if rise > rounding or (rise > -rounding and (score.gradient + new.gradient) @ step > 0):
            return trial, new
    return None


def nonzero_variances(values: np.ndarray, standard_errors: np.ndarray) -> np.ndarray:
    """The estimates, unless all are 0: a prior without variance would claim every effect is exactly 0.

    Then they share one standard error, a size that the data cannot tell from none.
    """
    return values if values.any() else standard_errors / len(values)
