"""What the local energy of each band is like where there is only noise: loudness τ × expected n × `Chance`."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from stpeb.cluster.runtime import Runtime, task
from stpeb.spatial.bands import Bands
from stpeb.spatial.noise.chance import Chance, fit_chance
from stpeb.spatial.noise.variance import batches

_EVEN_IMAGES = 10  # a neighbourhood's own energy is averaged with the brain's, which counts as this many images
_POINTS, _VALUES = 12_000, 1_000_000  # the most evenly spaced voxels that images are compared at, and that in all
_LEAST_ENERGY = 1e-12


@dataclass(frozen=True, eq=False)
class BandNoise:
    """It is all that the adaptive prior needs of the noise, besides its spectrum.

    Attributes
    ----------
    expected : (bands, voxels), n, the local energy that fresh noise is expected to have
    chance : each field (bands,), in a typical neighbourhood
    independence : from 0 to 1, the share of the bands' evidence that is left once their correlation is allowed for
    loudness_sd : (bands,), the sd of log τ, by which whole images differ
    images : how many images ``expected`` rests on
    """

    expected: np.ndarray
    chance: Chance
    independence: float
    loudness_sd: np.ndarray
    images: int

    @classmethod
    def measure(cls, runtime: Runtime, bands: Bands, images: np.ndarray, dof: int) -> "BandNoise":
        """From residual ``images`` (images, voxels) with ``dof`` degrees of freedom. Each is judged by the others."""
        count = len(images)
        step = -(-images.shape[1] // min(_POINTS, _VALUES // count))
        shared = runtime.put(bands)
        parts = runtime.gather([task(_measure, shared, runtime.put(batch), step=step) for batch in batches(images)])
        totals, energies, values = zip(*parts, strict=True)
        total = reduce(add, totals)
        total += _EVEN_IMAGES * total.mean(axis=1, keepdims=True) / count

        energy = np.concatenate(energies, axis=1).astype(float)
        others = np.maximum(total[:, None, ::step] - energy, _LEAST_ENERGY) / (count - 1 + _EVEN_IMAGES)
        ratios = energy / others
        expected = total / (count + _EVEN_IMAGES) * ratios.mean(axis=(1, 2))[:, None]
        logs = np.log(ratios / ratios.mean(axis=2, keepdims=True)).reshape(len(total), -1)
        # Where each image is one input's, the effect averages their hot spots. Their own heavy tail has a low median,
        # beside which the effect would seem loud everywhere.
        least_tail = dof if count > dof else 1
        return cls(
            expected=expected.astype(np.float32),
            chance=Chance(*np.transpose([fit_chance(band, least_tail) for band in logs])),
            independence=_independence(logs),
            loudness_sd=np.array([_loudness_sd(band, dof) for band in np.concatenate(values, axis=1)]),
            images=count + _EVEN_IMAGES,
        )

    def chance_of_mean(self, rows: int) -> Chance:
        """That of the mean energy of several images. The error of ``expected`` is the same for them all."""
        factor = rows / (1 + (rows - 1) / self.images)
        return Chance(self.chance.shape * factor, self.chance.tail * factor)


def _measure(bands: Bands, images: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The images' summed energy (bands, voxels); and each one's energy and value, (bands, images, points)."""
    total = np.zeros((len(bands.pools), images.shape[1]))
    energies, values = [], []
    for image in images:
        split = bands.split(image)
        energy = np.maximum(bands.pooled(split**2), _LEAST_ENERGY)
        total += energy
        energies.append(energy[:, ::step].copy())
        values.append(split[:, ::step].copy())
    return total, np.stack(energies, axis=1), np.stack(values, axis=1)


def _independence(logs: np.ndarray) -> float:
    """The variance that the sum of the bands' standardised ``logs`` would have if independent, over that it has."""
    standardised = (logs - logs.mean(axis=1, keepdims=True)) / np.maximum(logs.std(axis=1, keepdims=True), 1e-6)
    return len(logs) / max(float(standardised.sum(axis=0).var()), len(logs))


def _loudness_sd(images: np.ndarray, dof: int) -> float:
    """The relative sd of the energy of a new image of noise, from one band's values (images, points).

    The effect is a sum of inputs, so its energy varies by their cross-products and not by their own sizes. Its
    variance is then twice the mean squared correlation between two independent images.
    """
    unit = images.astype(float)
    unit /= np.maximum(np.linalg.norm(unit, axis=1, keepdims=True), 1e-30)
    squares = float(((unit @ unit.T) ** 2).sum()) / len(unit) ** 2
    squared_correlation = (dof * squares - 1) / (dof - 1)
    return float(np.sqrt(2 * max(squared_correlation, 1 / images.shape[1]) * (1 + 1 / dof)))
