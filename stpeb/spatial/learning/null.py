"""What the local energy of each band looks like where there is only noise, from the residual images."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from stpeb.spatial.learning.bands import Bands

_NEIGHBOURS = 0.3  # an activation shows in several bands, so each counts its neighbours' energy by this much
_EVEN_IMAGES = 10  # a voxel's own noise energy is averaged with the brain's, which counts as this many images
_NULL_VOXELS, _LEAST_NULL_IMAGES = 2_000_000, 8
_SAMPLES = 8000


@dataclass(frozen=True)
class LogRatio:
    """The distribution of the log of a ratio of two sums of squares: Fisher's z, with a free ``centre``.

    ``lower`` and ``upper`` are the rates at which its tails fall.
    """

    lower: float
    upper: float
    centre: float

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """Up to a constant."""
        u = x - self.centre
        return self.lower * u - (self.lower + self.upper) * (np.maximum(u, 0) + np.log1p(np.exp(-np.abs(u))))

    def less_each(self, x: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`log_density` and its derivative at each of ``x`` less each of ``steps``: (steps, x), in single precision."""
        u = (x - self.centre).astype(np.float32) - steps.astype(np.float32)[:, None]
        softplus = np.maximum(u, 0) + np.log(1 + np.exp(-np.abs(u)))
        rate = self.lower + self.upper
        return self.lower * u - rate * softplus, rate * np.exp(-softplus) - self.upper

    @classmethod
    def fit(cls, x: np.ndarray) -> "LogRatio":
        """By maximum likelihood."""

        def unpack(values: np.ndarray) -> LogRatio:
            log_lower, log_upper, mode = values.tolist()
            return cls(float(np.exp(log_lower)), float(np.exp(log_upper)), mode - log_lower + log_upper)

        def cost(values: np.ndarray) -> float:
            shape = unpack(values)
            return special.betaln(shape.lower, shape.upper) - shape.log_density(x).mean()

        start = np.clip(np.log(2 / max(x.var(), 1e-12)), -1, 5)
        return unpack(optimize.minimize(cost, [start, start, 0], bounds=[(-1, 5), (-1, 5), (-5, 5)]).x)


@dataclass(frozen=True)
class BandNull:
    """An image's log energy is its loudness, of sd ``loudness_sd``, plus at each voxel a draw from ``local``."""

    local: LogRatio
    loudness_sd: float


class Null:
    """The noise's energy in each band, by place and by image.

    Attributes
    ----------
    energies : (bands,), the noise's mean square in each band
    mixing : (bands, bands), how a band's energy counts its neighbours'
    by_band : each band's distribution of `log_energy`
    """

    def __init__(self, bands: Bands, residuals: np.ndarray) -> None:
        self._bands, count = bands, len(residuals)
        self._sizes = sizes = np.array([bands.mean_squares([image]).mean(axis=1) for image in residuals], float) + 1e-12
        self.energies = sizes.mean(axis=0)
        apart = np.abs(np.subtract.outer(*2 * [np.arange(len(self.energies))]))
        weights = (apart == 0) + _NEIGHBOURS * (apart == 1)
        self.mixing = weights / weights.sum(axis=1, keepdims=True) / self.energies
        # Each image counts alike, or one loud one would decide where the noise is strong.
        evened = (self.energies / sizes)[..., None].astype(np.float32)
        squares = sum(bands.split(image) ** 2 * even for image, even in zip(residuals, evened, strict=True))
        self._total = self._pooled(np.asarray(squares)) + _EVEN_IMAGES
        self._expected = self._total / (count + _EVEN_IMAGES)
        self._used = min(count, max(_LEAST_NULL_IMAGES, _NULL_VOXELS // residuals.shape[1]))
        self._centres, self.by_band = self._measure(
            residuals, np.linspace(0, count - 1, self._used).astype(int)[:, None]
        )

    def of_rows(self, residuals: np.ndarray, rows: int) -> "Null":
        """The null of the mean energy of ``rows`` images, from the same ``residuals``: at least twice that many.

        Their loudness is no better known than one image's, since they may all be loud for the same reason.
        """
        other, sets = copy(self), max(2, self._used // rows)
        chosen = np.linspace(0, len(residuals) - 1, sets * rows).astype(int).reshape(rows, sets).T
        other._centres, by_band = self._measure(residuals, chosen)
        other.by_band = [replace(one, local=own.local) for one, own in zip(self.by_band, by_band, strict=True)]
        return other

    def _measure(self, residuals: np.ndarray, sets: np.ndarray) -> tuple[np.ndarray, list[BandNull]]:
        """Each band's centre and distribution, from the mean energy of each of the ``sets`` (any, rows) of images."""
        step, samples, rows = max(1, len(sets) * residuals.shape[1] // _SAMPLES), [], sets.shape[1]
        loudness = np.empty((len(sets), len(self.energies)))
        for number, chosen in enumerate(sets):
            own = self._pooled(self._bands.mean_squares(residuals[chosen]))
            # The effect has no part in the energy that it is compared with, so these images must have none.
            evened = rows * own / (self.mixing @ self._sizes[chosen].mean(axis=0))[:, None]
            logs = np.log(own / np.maximum(self._total - evened, _EVEN_IMAGES) * (len(residuals) - rows + _EVEN_IMAGES))
            loudness[number] = logs.mean(axis=1)
            samples.append(logs[:, number % step :: step] - loudness[number, :, None])
        return loudness.mean(axis=0), [
            BandNull(LogRatio.fit(local), _loudness_sd(louder, local.var() / self._bands.regions))
            for local, louder in zip(np.hstack(samples), loudness.T, strict=True)
        ]

    def _pooled(self, squares: np.ndarray) -> np.ndarray:
        return np.maximum(self._bands.pool(self.mixing.astype(np.float32) @ squares), 1e-3)

    def log_energy(self, squares: np.ndarray) -> np.ndarray:
        """The log of the local mean of ``squares`` (bands, voxels) over the noise's. It is 0 for typical noise."""
        return np.log(self._pooled(squares) / self._expected) - self._centres[:, None]


def _loudness_sd(loudness: np.ndarray, by_chance: float) -> float:
    """That of a new image about these ones' mean. The variance ``by_chance`` counts as two more images."""
    count = len(loudness)
    variance = (count * loudness.var() + 2 * by_chance) / (count + 1)
    return float(np.sqrt(max(variance * (1 + 1 / count), 1e-6)))
