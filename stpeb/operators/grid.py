"""A masked voxel grid."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from stpeb.errors import InputError, counted

Triple = tuple[float, float, float]


def triple(value: float | tuple[float, ...] | np.ndarray) -> Triple:
    """One number for each axis, from one or from three."""
    x, y, z = np.broadcast_to(np.asarray(value, float), 3).tolist()
    return x, y, z


def boolean_mask(value: Any, name: str) -> np.ndarray:
    """A boolean 3D array, from one or from zeros and ones. A boolean array is neither read nor copied."""
    mask = np.asarray(value)
    if mask.ndim != 3:
        raise InputError(f"{name} has shape {mask.shape}. Give a 3D array; a slice has the shape (x, y, 1).")
    if mask.dtype == bool:
        return mask
    if not np.isin(mask, (0, 1)).all():
        raise InputError(f"{name} has values other than 0 and 1. Threshold it, as with {name} > 0.5.")
    return mask.astype(bool)


def lengths_mm(value: Any, name: str) -> Triple:
    """`triple`, for a caller's keyword of this ``name``."""
    try:
        return triple(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}. Give one number in mm, or three: one for each axis.") from None


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxels of a 3D mask, and their size.

    The operators take an image as a vector with one value for each of these voxels, in the order of ``volume[mask]``.

    Parameters
    ----------
    mask
        An array (x, y, z), true or 1 at the voxels to use, and false or 0 elsewhere.
    voxel_mm
        The size of a voxel in mm: one number, or one for each array axis. Signs, as from an affine, are dropped.

    Examples
    --------
    >>> import numpy as np
    >>> from stpeb.operators import Grid
    >>> grid = Grid(np.array([True, False, True]).reshape(1, 1, 3), (2.0, 2.0, 2.0))
    >>> grid.size
    2
    >>> grid.unmask(np.array([5, 7]))
    array([[[5, 0, 7]]])
    """

    mask: np.ndarray
    voxel_mm: Triple

    def __post_init__(self) -> None:
        sizes = lengths_mm(self.voxel_mm, "voxel_mm")
        if not all(0 < abs(size) < np.inf for size in sizes):
            raise InputError(f"voxel_mm is {self.voxel_mm!r}. Give finite sizes above 0, in mm.")
        object.__setattr__(self, "mask", boolean_mask(self.mask, "mask"))
        if np.shape(self.voxel_mm) != (3,) or min(sizes) < 0:
            object.__setattr__(self, "voxel_mm", triple(np.abs(sizes)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole volume, (x, y, z)."""
        return self.mask.shape

    @cached_property
    def size(self) -> int:
        """The number of voxels in the mask."""
        return int(np.count_nonzero(self.mask))

    @cached_property
    def indices(self) -> np.ndarray:
        """Each voxel's position in the array, (voxels, 3)."""
        return np.argwhere(self.mask).astype(np.int32)

    @property
    def extent(self) -> np.ndarray:
        """Voxels that the mask spans along each axis."""
        return np.array([side.stop - side.start for side in self.box])

    @cached_property
    def box(self) -> tuple[slice, ...]:
        """The mask's bounding box, as a slice for each axis."""
        if not self.size:
            raise InputError("mask is empty, so it has no bounding box. Give it at least one voxel.")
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
        """Put the voxels' values back in a volume, with zeros outside the mask.

        Parameters
        ----------
        values
            An array (..., voxels): one image, or several with the voxels last.

        Returns
        -------
        array
            (..., x, y, z), of the same data type.
        """
        values = np.asarray(values)
        if values.shape[-1:] not in ((self.size,), (1,), ()):
            raise InputError(
                f"values has shape {values.shape}, but the mask has {counted(self.size, 'voxel')}. "
                "Give one value a voxel, along the last axis."
            )
        volume = np.zeros(values.shape[:-1] + self.shape, values.dtype)
        volume[..., self.mask] = values
        return volume

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Put the voxels' values back in a volume, and give each place outside the mask the nearest voxel's value.

        Distance is in mm. Beyond the mask's bounding box, the values on its faces are repeated.

        Parameters
        ----------
        values
            An array (voxels,).

        Returns
        -------
        array
            (x, y, z), of the same data type.
        """
        return values[self._nearest]

    @cached_property
    def _nearest(self) -> np.ndarray:
        inner = self.cropped()
        at = ndimage.distance_transform_edt(~inner.mask, self.voxel_mm, False, True)
        number = inner.unmask(np.arange(self.size, dtype=np.int32))[tuple(at)]
        margins = [(side.start, n - side.stop) for side, n in zip(self.box, self.shape, strict=True)]
        return np.pad(number, margins, mode="edge")
