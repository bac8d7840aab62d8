"""Whether a group's errors are skewed, which biases both the de-weighting of outliers and the test of a mean."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from stpeb.flame.robust import Distances

_LARGEST_SCORE = 4.0  # in robust sds: without a limit, a few voxels of a heavy tail would decide the third moment
_LEAST_VOXELS = 30  # for an input to have a skewness
_TRIMMED_SHARE = 0.1  # of the inputs at either end, and at least one, so that an odd input has no say
_LEAST_INPUTS = 5  # three are left after trimming, to give a standard error
_FALSE_ALARMS = 0.005  # the chance that symmetric errors pass for skewed, over all the sets of inputs that are tried
_MOST_LEVELS = 3  # of a regressor that sorts the inputs into sets
_LEAST_SKEWNESS = 0.1  # under this, de-weighting moves a mean by less than 0.01 sd
# The skewness of an estimate from which the share of null studies with findings starts to rise over 5%.
_HARMFUL_TO_TESTS = 0.03


@dataclass(frozen=True, eq=False)
class Skew:
    """Skewness here is the third standardised moment of residuals that are clipped at 4 robust sds.

    Attributes
    ----------
    pooled : that of a typical input, or None if there are too few voxels or residuals
    clear : (inputs,), that of a set which the input is in, where chance cannot explain it; elsewhere 0
    """

    pooled: float | None
    clear: np.ndarray

    @classmethod
    def measure(cls, distances: Distances, matrix: np.ndarray) -> "Skew":
        """From a sample of voxels, and the design (inputs, regressors).

        Each input's skewness is taken over the voxels. Inputs are independent where voxels are not, so the spread
        between inputs gives the standard error at any smoothness.
        """
        scale = np.where(distances.scale > 0, distances.scale, np.nan)
        by_input = np.array([_skewness(gaps / scale) for gaps in distances.gaps.T])
        known = ~np.isnan(by_input)
        clear = np.zeros(len(by_input))
        if not known.any():
            return cls(None, clear)
        pooled = _trimmed_mean(by_input[known])
        # Opposite skews cancel in the pool. In a paired design the two residuals of a subject always are opposite.
        sets = [rows for rows in _levels(matrix) if _LEAST_INPUTS <= (rows & known).sum() < known.sum()]
        level = _FALSE_ALARMS / (1 + len(sets))
        if _is_clear(by_input[known], level):
            return cls(pooled, np.full(len(by_input), pooled))
        for rows in sets:
            if _is_clear(by_input[rows & known], level):
                clear[rows] = _trimmed_mean(by_input[rows & known])
        return cls(pooled, clear)

    @property
    def strongest(self) -> float:
        """The clear skewness that is furthest from 0."""
        return float(max(self.clear.max(), self.clear.min(), key=abs))

    def biases(self, basis: np.ndarray) -> bool:
        """Whether a pull on each input, away from its long tail, would move the fit of this orthonormal design."""
        return bool(np.linalg.norm(self.clear @ basis) > _LEAST_SKEWNESS)

    def harms_test(self, estimators: np.ndarray) -> bool:
        """For a contrast's weights on the inputs, (rows, inputs). Skew cancels between two like groups of one size."""
        of_estimates = estimators**3 @ self.clear / (estimators**2).sum(axis=1) ** 1.5
        return bool(np.abs(of_estimates).max() > _HARMFUL_TO_TESTS)


def _skewness(scores: np.ndarray) -> float:
    """Of one input's scores (voxels,), about their own centre, so that an offset is no skew. NaN if they are few."""
    scores = scores[~np.isnan(scores)]
    if len(scores) < _LEAST_VOXELS:
        return np.nan
    clipped = np.clip(scores - np.median(scores), -_LARGEST_SCORE, _LARGEST_SCORE)
    centred = clipped - clipped.mean()
    variance = np.mean(centred**2)
    return float(np.mean(centred**3) / variance**1.5) if variance > 1e-12 else np.nan


def _levels(matrix: np.ndarray) -> Iterator[np.ndarray]:
    """Each distinct set of inputs that share a level of a factor, as a mask (inputs,)."""
    factors = [column for column in matrix.T if len(np.unique(column)) <= _MOST_LEVELS]
    masks = [column == level for column in factors for level in np.unique(column)]
    yield from {mask.tobytes(): mask for mask in masks}.values()


def _trimmed_count(count: int) -> int:
    return max(int(_TRIMMED_SHARE * count), 1) if count > 2 else 0


def _trimmed_mean(values: np.ndarray) -> float:
    cut = _trimmed_count(len(values))
    return float(np.sort(values)[cut : len(values) - cut].mean())


def _is_clear(values: np.ndarray, level: float) -> bool:
    """Whether the trimmed mean is large enough to matter, and differs from 0 by a trimmed t test at this level."""
    if len(values) < _LEAST_INPUTS:
        return False
    ordered = np.sort(values)
    cut = _trimmed_count(len(values))
    kept = len(values) - 2 * cut
    winsorised = ordered.clip(ordered[cut], ordered[-cut - 1])
    error = np.sqrt(len(values) * winsorised.var() / (kept * (kept - 1)))
    margin = special.stdtrit(kept - 1, 1 - level / 2) * error
    return bool(abs(_trimmed_mean(values)) > max(margin, _LEAST_SKEWNESS))
