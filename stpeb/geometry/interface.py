"""All that the models know of space.

A vertex of a surface counts as a voxel. Arrays of shape (voxels,) cover the mask. Whole images have the mask's shape.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from stpeb.operators.grid import Triple


class Average(Protocol):
    """A local mean of arrays (..., voxels). ``mass`` (voxels,) is about how many voxels each mean is over."""

    fwhm_mm: float
    mass: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray: ...


class Pairs(NamedTuple):
    """Voxels that are next to each other, and how far apart they are."""

    first: np.ndarray
    second: np.ndarray
    step_mm: float


class Geometry(ABC):
    """The voxels of a ``mask``, which lie ``voxel_mm`` apart along each axis."""

    mask: np.ndarray
    voxel_mm: Triple

    @cached_property
    def size(self) -> int:
        return int(np.count_nonzero(self.mask))

    @cached_property
    def indices(self) -> np.ndarray:
        """(voxels, 3), into a whole image."""
        return np.argwhere(self.mask).astype(np.int32)

    @property
    @abstractmethod
    def spanned(self) -> np.ndarray:
        """(3,): which axes have any extent. A surface, like a slice, has two."""

    @property
    @abstractmethod
    def spacing_mm(self) -> float:
        """The typical distance between neighbouring voxels."""

    @abstractmethod
    def unmask(self, values: np.ndarray) -> np.ndarray:
        """(..., voxels) to whole images, zero outside the mask."""

    @abstractmethod
    def extend(self, values: np.ndarray) -> np.ndarray:
        """(voxels,) to a whole image, continued outside the mask as far as a PSF could see."""

    @abstractmethod
    def local_mean(self, fwhm_mm: float) -> Average:
        """A Gaussian-weighted mean over the mask."""

    @abstractmethod
    def blur(self, image: np.ndarray, fwhm_mm: Triple) -> np.ndarray:
        """A whole image, as a PSF would show it."""

    @abstractmethod
    def pairs(self) -> tuple[Pairs, Pairs, Pairs]:
        """The neighbours within the mask along each axis, as voxel numbers."""

    @abstractmethod
    def clusters(self, chosen: np.ndarray) -> list[np.ndarray]:
        """The connected sets among the ``chosen`` (voxels,), as voxel numbers, largest first."""

    @abstractmethod
    def later_neighbours(self) -> np.ndarray:
        """(voxels, any): the later voxels that each one touches. The voxel count stands for none."""

    def extents(self) -> np.ndarray:
        """(voxels,): how much each adds to the size of a cluster."""
        return np.ones(self.size)

    def overall_fwhm(self, fwhm_mm: Triple) -> float:
        """One width for the axes that are spanned."""
        widths = np.array(fwhm_mm)[self.spanned]
        return float(np.exp(np.log(widths).mean())) if len(widths) else 0.0
