"""How a local energy varies by chance about its mean: as Fisher's F, scaled to a mean of 1.

The numerator is the χ² of a neighbourhood's few degrees of freedom. The denominator is the noise's own local size,
which is unsure: each image of real noise has hot spots of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

_SHAPES, _LARGEST_TAIL = (0.5, 100.0), 1000.0  # the least shape is one degree of freedom
_GROUPS = 2000


class Chance(NamedTuple):
    """``shape`` is half the numerator's degrees of freedom, and ``tail`` + 1 half the denominator's. They broadcast."""

    shape: np.ndarray
    tail: np.ndarray

    def _odds(self, ratios: np.ndarray, log_means: np.ndarray) -> np.ndarray:
        """A line search may try any mean, and must not overflow."""
        return self.shape / self.tail * ratios * np.exp(np.minimum(-log_means, 200))

    def log_density(self, ratios: np.ndarray, log_means: np.ndarray) -> np.ndarray:
        """Of ``ratios`` whose means are exp(``log_means``), less the terms in which those means play no part."""
        odds = self._odds(ratios, log_means)
        return -self.shape * log_means - (self.shape + self.tail + 1) * np.log1p(odds)

    def slope(self, ratios: np.ndarray, log_means: np.ndarray) -> np.ndarray:
        """The derivative of the `log_density` by the log of the mean."""
        odds = self._odds(ratios, log_means)
        return (self.shape + self.tail + 1) * odds / (1 + odds) - self.shape

    def curvature(self, ratios: np.ndarray, log_means: np.ndarray) -> np.ndarray:
        """Minus the derivative of the `slope`, which is always positive."""
        odds = self._odds(ratios, log_means)
        return (self.shape + self.tail + 1) * odds / (1 + odds) ** 2


def fit_chance(logs: np.ndarray, least_tail: float = 1.0) -> tuple[float, float]:
    """The maximum-likelihood shape and tail, from the ``logs`` of ratios whose mean is 1."""
    # Neighbours in rank are averaged, which saves time and, unlike a histogram, is smooth in the data.
    starts = np.unique(np.linspace(0, len(logs), _GROUPS, endpoint=False).astype(int))
    counts = np.diff(starts, append=len(logs))
    ratios = np.exp(np.add.reduceat(np.sort(logs), starts) / counts)
    shares = counts / len(logs)

    def cost(log_values: np.ndarray) -> float:
        shape, tail = np.exp(log_values)
        constant = shape * np.log(shape / tail * ratios) - special.betaln(shape, tail + 1)
        return -float(shares @ (Chance(shape, tail).log_density(ratios, np.zeros(1)) + constant))

    bounds = np.log([_SHAPES, (min(least_tail, _LARGEST_TAIL), _LARGEST_TAIL)])
    start = np.clip(np.log(2 / max(logs.var(), 1e-6)), *bounds.T)
    found = optimize.minimize(cost, start, jac="3-point", bounds=bounds, options={"ftol": 1e-14, "gtol": 1e-8})
    shape, tail = np.exp(found.x)
    return float(shape), float(tail)
