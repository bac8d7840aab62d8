"""The third level: the prior of the local variances, and the prior of its own parameters.

    log ρ_k(v) ~ Logistic(μ_k + βᵀh(v), s_k)        for each scale k, independently

ρ_k is the scale's variance λ_k, as a ratio of signal to noise in its own band. h are covariates. The logistic's tail
lets a strong activation stand however rare it is, and a small s is signal that fills the brain evenly.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from stpeb.core.scoring import Score

_CENTRE, _CENTRE_SD = -3.0, 3.0  # μ: within two sds, the signal has from 1% to 4 times the noise's sd
_LOG_SPREAD_SD = 1.0  # of log s, about 0
_SLOPE_SD = 1.0
_LEAST_SPREAD = 0.2  # a narrower logistic would fall between a ladder's rungs
_LEAST_RATIO = 0.05  # a ladder's first rung above 0: less signal than this would be shrunk to under 5%


class Hyperparameters(NamedTuple):
    """``centres`` μ (scales,), ``log_spread`` (1,) of s, ``slopes`` β (covariates,), and ``log_loudness`` (bands,)."""

    centres: np.ndarray
    log_spread: np.ndarray
    slopes: np.ndarray
    log_loudness: np.ndarray

    def flat(self) -> np.ndarray:
        return np.concatenate(self)

    def like(self, values: np.ndarray) -> "Hyperparameters":
        """The inverse of `flat`."""
        return Hyperparameters(*np.split(values, np.cumsum([len(part) for part in self[:-1]])))


@dataclass(frozen=True, eq=False)
class Hyperprior:
    """Independent priors with these ``means`` and ``sds``: normal ones, but a scaled χ² for each loudness.

    ``visibility`` (scales,) is the sd that a PSF leaves of each scale, over what it leaves of the widest. It is 1
    without a PSF. Detail that is hidden is expected to show less, and to be more even, since its places cannot be seen.
    """

    means: Hyperparameters
    sds: Hyperparameters
    visibility: np.ndarray

    @classmethod
    def of(cls, passed: np.ndarray, slopes: np.ndarray, loudness_sd: np.ndarray, rows: int) -> "Hyperprior":
        """``passed`` is that of `Spectra`, and ``slopes`` are those expected.

        The ``rows`` of an F contrast are expected to hold as much signal together as one would.
        """
        visibility = np.sqrt(passed / passed.max())
        centres = _CENTRE + np.log(visibility**2 / rows)
        means = Hyperparameters(centres, np.zeros(1), slopes, np.zeros(len(loudness_sd)))
        sds = Hyperparameters(
            np.full(len(passed), _CENTRE_SD), np.array([_LOG_SPREAD_SD]), np.full(len(slopes), _SLOPE_SD), loudness_sd
        )
        return cls(means, sds, visibility)

    def spreads(self, at: Hyperparameters) -> tuple[np.ndarray, np.ndarray]:
        """Each scale's s, and its derivative by the log spread."""
        free = self.visibility * np.exp(at.log_spread.clip(-20, 5))
        return _LEAST_SPREAD + free, free

    def score(self, at: Hyperparameters) -> Score:
        """The log density, less a constant in 2π for each parameter."""
        normal = np.s_[: -len(at.log_loudness)]
        sds = self.sds.flat()[normal]
        z = (at.flat() - self.means.flat())[normal] / sds
        shape, loudness = self.sds.log_loudness**-2.0, np.exp(at.log_loudness.clip(max=50))
        of_loudness = shape * (1 + at.log_loudness - loudness) + np.log(shape) / 2
        return Score(
            float(-z @ z / 2 - np.log(sds).sum() + of_loudness.sum()),
            np.r_[-z / sds, shape * (1 - loudness)],
            np.diag(np.r_[sds**-2.0, shape * np.maximum(loudness, 1)]),
        )


@dataclass(frozen=True, eq=False)
class Ladder:
    """The values of one ρ that integrals are summed over: 0, then ``logs`` (rungs − 1,), which are ``step`` apart."""

    logs: np.ndarray
    step: float

    @classmethod
    def spanning(cls, largest: float, step: float, through: float = 0.0) -> "Ladder":
        """From the least ratio that matters to beyond the ``largest``. If continued, it has a rung at ``through``."""
        first = through + step * np.floor((np.log(_LEAST_RATIO) - through) / step + 0.5)
        return cls(np.arange(first, np.log(max(largest, 1)) + 2 * step, step), step)

    @property
    def ratios(self) -> np.ndarray:
        return np.r_[0, np.exp(self.logs)]

    def _standardised(self, centres: np.ndarray, spread: float) -> np.ndarray:
        return (self.logs[:, None] - self.step / 2 - centres) / spread

    def chances(self, centres: np.ndarray, spread: float) -> np.ndarray:
        """(rungs, any): the logistic's mass that is nearest to each rung, for each of the ``centres``."""
        above = special.expit(-self._standardised(centres, spread))
        return -np.diff(above, axis=0, prepend=1, append=0)

    def slopes(self, centres: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the `chances` by the centre, and by the spread."""
        z = self._standardised(centres, spread)
        density = special.expit(z) * special.expit(-z)
        by_centre = -np.diff(density / spread, axis=0, prepend=0, append=0)
        by_spread = -np.diff(density * z / spread, axis=0, prepend=0, append=0)
        return by_centre, by_spread


def states(ladders: list[Ladder]) -> np.ndarray:
    """(states, scales): every combination of the scales' rungs, as rung numbers."""
    return np.indices([len(ladder.ratios) for ladder in ladders]).reshape(len(ladders), -1).T


def state_ratios(ladders: list[Ladder]) -> np.ndarray:
    """(states, scales): their ρ."""
    return np.column_stack([ladder.ratios[rungs] for ladder, rungs in zip(ladders, states(ladders).T, strict=True)])


def state_products(factors: list[np.ndarray]) -> np.ndarray:
    """(states, any), from a factor (rungs, any) for each scale."""
    return reduce(lambda left, right: (left[:, None] * right).reshape(-1, right.shape[1]), factors)
