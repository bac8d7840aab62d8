"""The noise's size at each voxel, and the residual images in units of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stpeb.cluster.runtime import Runtime, task
from stpeb.core.stacking import MOST_VALUES, stacking_weights
from stpeb.geometry.interface import Average, Geometry
from stpeb.operators.grid import Triple, triple

_POOLING_VOXELS = (2.0, 5.0, 12.0)  # the FWHMs among which cross-validation chooses
_VALUES_A_TASK = 800_000
_MOST_TASKS = 32  # each sends back whole images, which must not add up with the number of inputs


class NoiseImages(NamedTuple):
    """What the classical fit leaves of the noise.

    ``mean_square`` (voxels,) has ``dof`` degrees of freedom. ``residuals`` (images, voxels) are draws of the noise, of
    variance ``level`` × ``mean_square``. Where inputs are exchangeable each is one input's own residual, so that no
    basis is chosen. There are then more images than degrees of freedom.
    """

    mean_square: np.ndarray
    dof: int
    residuals: np.ndarray
    level: np.ndarray


def batches(images: np.ndarray) -> list[np.ndarray]:
    """The images (any, voxels), as many at a time as make a task."""
    count = min(len(images), _MOST_TASKS, -(-images.size // _VALUES_A_TASK))
    return np.array_split(images, count)


@dataclass(frozen=True, eq=False)
class _Pooling:
    """Estimates of the variance that borrow more and more from the neighbours. They are over ``unit``."""

    pools: list[Average]
    mean_square: np.ndarray
    unit: float
    dof: int

    def candidates(self, variance: np.ndarray) -> np.ndarray:
        """(candidates, voxels). Averaging logarithms keeps a vessel's huge variance from spilling over."""
        log = np.log(np.clip(variance / self.unit, 1e-12, 1e30), dtype=np.float32)
        everywhere = np.full_like(log, log.mean(dtype=float))
        return np.exp([log, *(pool(log) for pool in self.pools), everywhere])

    def without_each(self, residuals: np.ndarray, step: int) -> np.ndarray:
        """(candidates, images, every ``step``th voxel), each from all images but that one."""
        rests = ((self.dof * self.mean_square - image.astype(float) ** 2) / (self.dof - 1) for image in residuals)
        return np.stack([self.candidates(rest)[:, ::step] for rest in rests], axis=1)


def pool_variance(runtime: Runtime, grid: Geometry, given: NoiseImages) -> np.ndarray:
    """Each voxel's noise variance: the mixture of local means that best predicts each residual image from the others.

    A skewed or heavy-tailed input cannot be predicted from the others. So its outliers do not pass for places of
    lasting noise, whose low weight would bias the mean.
    """
    unit = float(np.median(given.mean_square))
    pools = [grid.local_mean(width * grid.spacing_mm) for width in _POOLING_VOXELS]
    pooling = _Pooling(pools, given.mean_square, unit, given.dof)
    residuals = given.residuals
    step = -(-residuals.size // MOST_VALUES)

    shared = runtime.put(pooling)
    tasks = [task(_Pooling.without_each, shared, runtime.put(batch), step=step) for batch in batches(residuals)]
    predictions = np.concatenate(runtime.gather(tasks), axis=1).astype(float)
    weights = stacking_weights(predictions, residuals[:, ::step].astype(float) ** 2 / (unit * given.level[::step]))
    pooled = weights @ pooling.candidates(pooling.mean_square)
    # The weights make up for the bias and the noise of estimates that lack an image; the whole has less of both.
    return unit * pooled / np.mean(pooled[::step] / np.tensordot(weights, predictions, 1))


def correlation_fwhm(grid: Geometry, standardised: np.ndarray) -> Triple:
    """Per axis, the FWHM in mm of the Gaussian correlation with the residuals' correlation at one voxel."""
    pairs = grid.pairs()
    cross = np.zeros(len(pairs))
    squares = np.zeros(grid.size)
    for image in standardised:
        image = image.clip(-5, 5)
        squares += image**2
        cross += [image.take(pair.first) @ image.take(pair.second) for pair in pairs]
    power = np.array([squares[pair.first].sum() + squares[pair.second].sum() for pair in pairs]) / 2
    rho = np.clip(cross / np.maximum(power, 1e-300), 1e-3, 0.999)
    return triple(2 * np.array([pair.step_mm for pair in pairs]) * np.sqrt(np.log(0.5) / np.log(rho)))


@dataclass(frozen=True, eq=False)
class Residuals:
    """Residual images as the spatial model uses them.

    Attributes
    ----------
    images : (images, voxels), over their sd and less their ``offsets`` (images,)
    dof : how many independent images they amount to
    sd, pooling : (voxels,), the pooled sd, and its square over the voxel's own mean square
    fwhm_mm : that of their correlation
    """

    images: np.ndarray
    offsets: np.ndarray
    dof: int
    sd: np.ndarray
    pooling: np.ndarray
    fwhm_mm: Triple

    @classmethod
    def standardise(cls, runtime: Runtime, grid: Geometry, given: NoiseImages, centre: bool) -> "Residuals":
        """Unless told to ``centre`` them, the offsets are 0."""
        pooled = pool_variance(runtime, grid, given)
        images = np.divide(given.residuals, np.sqrt(pooled * given.level), dtype=np.float32)
        # They had a part in their own sd, and the effect had none. So they are scaled to the effect's variance of 1.
        images /= max(np.sqrt(np.einsum("iv,iv->i", images, images).sum(dtype=float) / images.size), 1e-30)
        offsets = images.mean(axis=1, dtype=float) if centre else np.zeros(len(images))
        images -= offsets[:, None].astype(np.float32)
        dof = min(len(images), given.dof)
        return cls(images, offsets, dof, np.sqrt(pooled), pooled / given.mean_square, correlation_fwhm(grid, images))
