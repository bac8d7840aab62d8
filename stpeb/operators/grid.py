"""A masked voxel grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

Triple = tuple[float, float, float]


def triple(value: float | tuple[float, ...] | np.ndarray) -> Triple:
    """One number for each axis, from one or from three."""
    x, y, z = np.broadcast_to(np.asarray(value, float), 3).tolist()
    return x, y, z


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxels of a 3D ``mask``, in ``volume[mask]`` order, and their size along each array axis."""

    mask: np.ndarray
    voxel_mm: Triple

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mask.shape

    @cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.mask))

    @cached_property
    def indices(self) -> np.ndarray:
        """(voxels, 3)"""
        return np.argwhere(self.mask).astype(np.int32)

    @property
    def extent(self) -> np.ndarray:
        """Voxels that the mask spans along each axis."""
        return np.array([side.stop - side.start for side in self.box])

    @cached_property
    def box(self) -> tuple[slice, ...]:
        """The mask's bounding box."""
        used = (np.flatnonzero(self.mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
        return tuple(slice(int(index[0]), int(index[-1]) + 1) for index in used)

    @property
    def spacing_mm(self) -> float:
        """Geometric mean of the voxel size, over the axes that the mask spans."""
        sizes = np.array(self.voxel_mm)[self.extent > 1]
        return float(np.exp(np.log(sizes).mean())) if len(sizes) else self.voxel_mm[0]

    def cropped(self) -> "Grid":
        """The same voxels in the same order, without the empty margin."""
        return Grid(self.mask[self.box], self.voxel_mm)

    def unmask(self, values: np.ndarray) -> np.ndarray:
        """(..., voxels) to (..., x, y, z), zero outside the mask."""
        volume = np.zeros(values.shape[:-1] + self.shape, values.dtype)
        volume[..., self.mask] = values
        return volume

    def extend(self, values: np.ndarray) -> np.ndarray:
        """(voxels,) to (x, y, z), with the nearest voxel's value outside the mask."""
        return values[self._nearest]

    @cached_property
    def _nearest(self) -> np.ndarray:
        inner = self.cropped()
        at = ndimage.distance_transform_edt(~inner.mask, self.voxel_mm, False, True)
        number = inner.unmask(np.arange(self.size, dtype=np.int32))[tuple(at)]
        margins = [(side.start, n - side.stop) for side, n in zip(self.box, self.shape, strict=True)]
        return np.pad(number, margins, mode="edge")
