"""Inputs that lie far from the rest: in the whole image, or in some voxels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from stpeb.flame.estimates import Block
from stpeb.flame.mixed import Inputs

_NORMAL_MEDIAN = float(special.ndtri(0.75))  # of the absolute value
_REFITS, _SURVEYS = 3, 4
# Trust starts to fall at the first of these sizes. From the second, the excess counts in full as extra variance.
_INPUT_SIZES = (1.25, 1.75)
_VOXEL_SIZES = (2.5, 4.0)
# Where skewed errors are also very smooth, a sound input is large whenever it falls in their long tail. So the sizes
# for whole inputs rise by this share for each unit of skewness.
_SIZE_A_SKEWNESS = 0.5
_LEAST_PEERS = 4


def _trust(size: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return np.maximum(size, 1) ** (-2 * np.interp(size, limits, (0, 1)))


def _median(values: np.ndarray, axis: int) -> np.ndarray:
    """Of those that are not NaN; 0 where all are. It is several times quicker than NumPy's, and never warns."""
    ordered, count = np.sort(values, axis), (~np.isnan(values)).sum(axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, at.clip(0), axis) for at in ((count - 1) // 2, count // 2))
    return np.nan_to_num((low + high) / 2).squeeze(axis)


class Distances(NamedTuple):
    """``gaps`` (voxels, inputs) are from the fit to the other inputs, and have the robust sd ``scale`` (voxels,)."""

    gaps: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True, eq=False)
class Outliers:
    """For the orthonormal design ``basis``. Each array is (inputs,), and holds for the whole image.

    Attributes
    ----------
    spreads : an input's residual sd over that which the model expects, relative to a typical input's
    sizes : the same, relative to its peers': those of its variance group and visit
    offsets : its median residual, in a typical peer's sds
    skewness : that of the errors, if it would make de-weighting biased; else 0. Then only whole inputs are weighed
    """

    basis: np.ndarray
    spreads: np.ndarray
    sizes: np.ndarray
    offsets: np.ndarray
    skewness: float = 0.0

    @classmethod
    def survey(cls, basis: np.ndarray, sample: Block, kinds: np.ndarray) -> "Outliers":
        """From a ``sample`` of voxels. Inputs of the same ``kinds`` (inputs,) are peers."""
        spreads, offsets = np.ones(len(basis)), np.zeros(len(basis))
        for _ in range(_SURVEYS):
            gaps, scale = cls(basis, spreads, spreads, offsets).distances(sample, refits=1)
            scores = spreads * gaps / np.where(scale > 0, scale, np.nan)[:, None]
            found, offsets = _median(np.abs(scores), 0) / _NORMAL_MEDIAN, _median(scores, 0)
            if not found.any():
                break
            typical = np.median(found[found > 0])
            spreads, offsets = np.where(found > 0, found / typical, 1).clip(0.1), offsets / typical
        usual = np.ones(len(basis))
        for kind in np.unique(kinds):
            if (peers := kinds == kind).sum() >= _LEAST_PEERS:
                usual[peers] = np.median(spreads[peers])
        return cls(basis, spreads, spreads / usual, offsets / usual)

    @property
    def input_trust(self) -> np.ndarray:
        first, second = _INPUT_SIZES
        allowance = 1 + _SIZE_A_SKEWNESS * abs(self.skewness)
        return _trust(self.sizes, (allowance * first, allowance * second))

    def fitted(self, block: Block) -> np.ndarray:
        """(voxels, inputs): what the design predicts, with little say for inputs of a large spread."""
        inputs = Inputs(self.basis, block.effects, np.zeros_like(block.effects), block.trust / self.spreads**2)
        return inputs.plain.mean @ self.basis.T

    def distances(self, block: Block, refits: int = _REFITS) -> Distances:
        """Gaps are over the input's own spread. They are NaN where it is absent, or alone decides its fit."""
        inputs = Inputs(self.basis, block.effects, np.zeros_like(block.effects), block.trust)
        precision = inputs.trust / self.spreads**2
        if block.variances is not None:
            stated = np.where(inputs.present, block.variances, np.nan)
            typical = _median(stated, 1)[:, None]
            scale = _distances(inputs, precision, precision).scale[:, None]
            between = np.maximum(scale**2 - typical, 0)
            precision = precision * np.nan_to_num((typical + between) / (stated + between))
        found = _distances(inputs, precision, precision)
        for _ in range(refits - 1):
            found = _distances(inputs, precision, precision * _local_trust(found.gaps, found.scale))
        return found

    def trust(self, block: Block, local_scale: np.ndarray | None) -> np.ndarray:
        """(voxels, inputs). ``local_scale`` (voxels,) is the `Distances.scale` of each voxel's neighbourhood.

        A voxel's own scale is sometimes tiny by chance. Finding outliers by that alone would invent effects.
        Without a ``local_scale``, only whole inputs are weighed.
        """
        if local_scale is None:
            return block.trust * self.input_trust
        gaps, scale = self.distances(block)
        return block.trust * self.input_trust * _local_trust(gaps, np.maximum(scale, local_scale))


def _local_trust(gaps: np.ndarray, scale: np.ndarray) -> np.ndarray:
    sizes = np.nan_to_num(np.abs(gaps)) / np.where(scale > 0, scale, np.inf)[:, None]
    return _trust(sizes, _VOXEL_SIZES).clip(1e-12)


def _distances(inputs: Inputs, precision: np.ndarray, weights: np.ndarray) -> Distances:
    fit = inputs.weighted(weights, 1.0)
    predicted = inputs.prediction_variances(fit.cov)
    free = 1 - weights * predicted
    free = np.where(inputs.present & (free > 1e-9), free, np.nan)
    gaps = fit.residuals / free * np.sqrt(precision / (1 + precision * np.abs(predicted) / free))
    return Distances(gaps, _median(np.abs(gaps), 1) / _NORMAL_MEDIAN)
