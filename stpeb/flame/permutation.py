"""A contrast's null distribution by sign flips, as matrix products over a block of voxels.

After Freedman and Lane (1983), what is flipped is the residual of the model in which the contrast is 0.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stpeb.core.decomposition import inverse_quadratic
from stpeb.core.probability import f_to_z, t_to_z, z_to_f
from stpeb.flame.estimates import Flipped, Student

_BATCH_VALUES = 400_000  # so that a batch of flips stays in the processor's cache
_LEAST_BATCH = 32


@dataclass(frozen=True, eq=False)
class Flips:
    """``signs`` (subjects, flips), and each input's ``subjects`` (inputs,). The data as they are is not a flip.

    The contrasts named in ``f_tests`` are tested by F even if they have one row.
    """

    signs: np.ndarray
    subjects: np.ndarray
    threshold_z: float
    f_tests: tuple[str, ...] = ()

    @staticmethod
    def draw_signs(subjects: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """``count`` random flips, or all there are if that is no more."""
        if 2**subjects - 1 <= count:
            negative = np.arange(1, 2**subjects) >> np.arange(subjects)[:, None] & 1
        else:
            negative = rng.integers(0, 2, (subjects, count), np.int8)
        return (1 - 2 * negative).astype(np.int8)

    @property
    def count(self) -> int:
        return self.signs.shape[1]

    def tally(self, name: str, observed: Student, statistic: Callable[[np.ndarray], np.ndarray], width: int) -> Flipped:
        """``statistic`` gives t, or F for several rows, as (voxels, flips) from signs (subjects, flips).

        ``width`` is about how many values it holds for each voxel and flip.
        """
        voxels, rows = observed.mean.shape
        is_t, order = rows == 1 and name not in self.f_tests, np.argsort(observed.dof)
        dofs, starts = np.unique(observed.dof[order].round(1), return_index=True)
        if is_t:
            limit = np.sqrt(z_to_f(self.threshold_z, 1, observed.dof, two_sided=True))
        else:
            limit = z_to_f(self.threshold_z, rows, observed.dof)
        limit, largest, above = limit.astype(np.float32)[:, None], [], []
        batch = 8 * (max(_LEAST_BATCH, _BATCH_VALUES // max(voxels * width, 1)) // 8)
        for start in range(0, self.count, batch):
            values = statistic(self.signs[:, start : start + batch].astype(np.float32))
            if rows == 1 and not is_t:
                values **= 2
            above.append(np.packbits(values > limit, axis=1))
            # z rises with the statistic, so only the largest at each number of degrees of freedom is converted.
            if len(dofs) == 1:
                largest.append(values.max(axis=0, keepdims=True))
            else:
                largest.append(np.maximum.reduceat(values[order], starts))
        peaks = np.hstack(largest)
        z = t_to_z(peaks, dofs[:, None]) if is_t else f_to_z(peaks, rows, dofs[:, None])
        own = observed.maps()["z"] if is_t else f_to_z(observed.f(), rows, observed.dof)
        return Flipped(own, z.max(axis=0, initial=-np.inf), np.hstack(above).T)


def times_signs(values: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """(..., n) by (n, flips), as one matrix product."""
    return (values.reshape(-1, len(signs)) @ signs).reshape(*values.shape[:-1], signs.shape[1])


def t_or_f(effects: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """t for one row, and F for several, from effects (r, ...) and their covariances (r, r, ...)."""
    if len(effects) == 1:
        return effects[0] / np.sqrt(np.maximum(covariances[0, 0], 1e-30))
    return inverse_quadratic(effects, covariances) / len(effects)
