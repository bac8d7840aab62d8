"""Where a surface file's values lie: cortices as triangle meshes, and subcortical structures as voxels.

A *site* is one of the file's vertices or voxels.
"""

from dataclasses import dataclass
from functools import cached_property

import nibabel as nib
import numpy as np
from scipy import sparse

from stpeb.geometry.clusters import later_neighbours


def _pattern(first: np.ndarray, second: np.ndarray, size: int) -> sparse.csr_array:
    """The symmetric graph with these edges."""
    apart = first != second
    ends = np.r_[first[apart], second[apart]], np.r_[second[apart], first[apart]]
    return sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(size, size))


@dataclass(frozen=True, eq=False)
class Cortex:
    """One hemisphere's midthickness ``points`` (n, 3) and ``triangles`` (any, 3). Only its ``vertices`` are sites."""

    name: str
    vertices: np.ndarray
    points: np.ndarray
    triangles: np.ndarray

    def positions_mm(self) -> np.ndarray:
        return self.points[self.vertices]

    def edges(self) -> sparse.csr_array:
        """Between all its points."""
        return _pattern(self.triangles.ravel(), np.roll(self.triangles, 1, axis=1).ravel(), len(self.points))

    def touching(self) -> sparse.csr_array:
        return self.edges()[self.vertices][:, self.vertices]

    def extents(self) -> np.ndarray:
        """Each site's area in mm²: a third of its triangles'."""
        a, b, c = self.points[self.triangles.T]
        thirds = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
        return np.bincount(self.triangles.ravel(), np.repeat(thirds, 3), len(self.points))[self.vertices]


@dataclass(frozen=True, eq=False)
class Nucleus:
    """A subcortical structure: its ``voxels`` (n, 3) in a volume of this ``affine``."""

    name: str
    voxels: np.ndarray
    affine: np.ndarray

    @property
    def voxel_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    def positions_mm(self) -> np.ndarray:
        return nib.affines.apply_affine(self.affine, self.voxels)

    def touching(self) -> sparse.csr_array:
        at = self.voxels - self.voxels.min(axis=0)
        numbers = np.full(at.max(axis=0) + 1, -1)
        numbers[*at.T] = np.arange(len(at))
        sites, later = numbers[numbers >= 0], later_neighbours(numbers >= 0)
        first, column = np.nonzero(later < len(sites))
        return _pattern(sites[first], sites[later[first, column]], len(at))

    def extents(self) -> np.ndarray:
        """The area of a voxel's face, so that a cluster's size means about as much as on a cortex."""
        return np.full(len(self.voxels), self.voxel_mm3 ** (2 / 3))


@dataclass(frozen=True, eq=False)
class Mesh:
    """The sites of all ``parts``, in order. No two parts touch."""

    parts: tuple[Cortex | Nucleus, ...]

    @cached_property
    def positions_mm(self) -> np.ndarray:
        return np.vstack([part.positions_mm() for part in self.parts])

    @cached_property
    def extents(self) -> np.ndarray:
        return np.concatenate([part.extents() for part in self.parts])

    @cached_property
    def part_of(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.parts)), [len(part.positions_mm()) for part in self.parts])

    @cached_property
    def on_cortex(self) -> np.ndarray:
        return np.array([isinstance(part, Cortex) for part in self.parts])[self.part_of]

    @cached_property
    def touching(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.block_diag([part.touching() for part in self.parts], format="csr"))
