"""The geometry of a mesh.

A Gaussian of distance along a mesh is not positive definite. So a kernel is made as white noise on a sparse set of
centres, each spread by a Gaussian of that distance (Higdon 2002). It is RRᵀ for a sparse root R, and on a flat mesh
it is the volume's Gaussian.
"""

import threading
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse, spatial
from scipy.sparse import csgraph

from stpeb.geometry.interface import Average, Geometry, Pairs
from stpeb.geometry.mesh import Mesh
from stpeb.operators.factors import FWHM_PER_SIGMA
from stpeb.operators.grid import Triple, triple

# In sds of the spreading Gaussian: how far it reaches, and how far apart its centres lie.
_REACH, _APART = 2.8, 1.1
_DETOUR = 1.15  # a path that is longer than the straight line by more than this goes round a fold
_BATCH_SPACINGS = 10  # the least side of a cube of centres whose distances are found together
_MAKING_ROOTS = threading.Lock()


class _MeshMean:
    def __init__(self, root: sparse.csr_array, extents: np.ndarray, fwhm_mm: float) -> None:
        self.fwhm_mm = fwhm_mm
        self._root, self._extents = root.astype(np.float32), extents.astype(np.float32)
        self.mass, self._total = self._spread(np.ones(len(extents), np.float32)), self._spread(self._extents)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        return (self._root @ (self._root.T @ values.T)).T

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._spread(values.astype(np.float32) * self._extents) / self._total


@dataclass(frozen=True, eq=False)
class Surface(Geometry):
    """The sites of a ``mesh`` that are in the ``mask`` (sites, 1, 1). Paths do not leave the mask."""

    mask: np.ndarray
    mesh: Mesh

    @cached_property
    def positions_mm(self) -> np.ndarray:
        return self.mesh.positions_mm[self.mask.ravel()]

    @cached_property
    def touching(self) -> sparse.csr_array:
        inside = np.flatnonzero(self.mask)
        return self.mesh.touching[inside][:, inside]

    @cached_property
    def _on_cortex(self) -> np.ndarray:
        return self.mesh.on_cortex[self.mask.ravel()]

    @cached_property
    def spacing_mm(self) -> float:
        extents = self.mesh.extents[self.mask.ravel()]
        return float(np.sqrt(extents[extents > 0].mean())) if extents.any() else 1.0

    @property
    def voxel_mm(self) -> Triple:  # type: ignore[override]
        return triple(self.spacing_mm)

    @property
    def spanned(self) -> np.ndarray:
        return np.array([True, True, not self._on_cortex.any()])

    def extents(self) -> np.ndarray:
        """Areas. A vertex of degenerate triangles, or of none, still gets a little."""
        return np.maximum(self.mesh.extents[self.mask.ravel()], 0.01 * self.spacing_mm**2)

    def unmask(self, values: np.ndarray) -> np.ndarray:
        whole = np.zeros(values.shape[:-1] + self.mask.shape, values.dtype)
        whole[..., self.mask] = values
        return whole

    def extend(self, values: np.ndarray) -> np.ndarray:
        return self.unmask(values)

    def blur(self, image: np.ndarray, fwhm_mm: Triple) -> np.ndarray:
        return self.unmask(self.local_mean(max(fwhm_mm))(image[self.mask])) if any(fwhm_mm) else image

    def _lengths_mm(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(self.positions_mm[first] - self.positions_mm[second], axis=1)
        return np.maximum(lengths, 1e-3 * self.spacing_mm)

    def pairs(self) -> tuple[Pairs, Pairs, Pairs]:
        """The cortex's edges for every axis; without a cortex, the voxels that share a face."""
        first, second = sparse.triu(self.touching, format="coo").coords
        lengths = self._lengths_mm(first, second)
        used = self._on_cortex[first] if self._on_cortex.any() else lengths < 1.2 * self.spacing_mm
        step_mm = float(np.sqrt(np.mean(lengths[used] ** 2))) if used.any() else self.spacing_mm
        return (Pairs(first[used], second[used], step_mm),) * 3

    def clusters(self, chosen: np.ndarray) -> list[np.ndarray]:
        sites = np.flatnonzero(chosen)
        if not len(sites):
            return []
        labels = csgraph.connected_components(self.touching[sites][:, sites], directed=False)[1]
        found, extents = [sites[index] for (index,) in ndimage.value_indices(labels).values()], self.extents()
        return sorted(found, key=lambda own: extents[own].sum(), reverse=True)

    def later_neighbours(self) -> np.ndarray:
        later = sparse.triu(self.touching, format="csr")
        counts = np.diff(later.indptr)
        table = np.full((self.size, max(counts.max(), 1)), self.size, np.int32)
        table[np.arange(table.shape[1]) < counts[:, None]] = later.indices
        return table

    @cached_property
    def paths(self) -> sparse.csr_array:
        """The graph whose shortest paths are distances. Steps of two edges keep them from zigzagging on a cortex."""
        cortex = sparse.diags_array(self._on_cortex, dtype=bool) @ self.touching
        first, second = sparse.coo_array(self.touching + cortex @ cortex).coords
        first, second = first[first != second], second[first != second]
        return sparse.csr_array((self._lengths_mm(first, second), (first, second)), shape=self.touching.shape)

    def _cells(self, sites: np.ndarray, side_mm: float) -> np.ndarray:
        cells = np.floor((self.positions_mm[sites] - self.positions_mm.min(axis=0)) / side_mm).astype(int)
        return np.ravel_multi_index(cells.T, cells.max(axis=0) + 1)

    def _spaced(self, sites: np.ndarray, apart_mm: float) -> list[int]:
        """Each of the sites that has no earlier choice within this distance, in a straight line."""
        at = self.positions_mm[sites]
        tree, free, chosen = spatial.KDTree(at), np.ones(len(sites), bool), []
        for k, site in enumerate(sites.tolist()):
            if free[k]:
                chosen.append(site)
                free[tree.query_ball_point(at[k], apart_mm)] = False
        return chosen

    def _centres(self, apart_mm: float) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced sites, and the area that is nearest to each. Later rounds serve the far banks of folds."""
        centres, unserved = list[int](), np.arange(self.size)
        if apart_mm < self.spacing_mm:
            return unserved, self.extents()
        while len(unserved):
            centres += self._spaced(unserved, apart_mm)
            *_, nearest = csgraph.dijkstra(
                self.paths, indices=centres, limit=_DETOUR * apart_mm, min_only=True, return_predecessors=True
            )
            unserved = np.flatnonzero(nearest < 0)
        return np.sort(centres), np.bincount(nearest, self.extents())[np.sort(centres)]

    def _distances(self, centres: np.ndarray, limit_mm: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each site and centre that are within the limit, and their distance."""
        found, (x, y, z) = [], np.ascontiguousarray(self.positions_mm.T)
        cells = self._cells(centres, max(2 * limit_mm, _BATCH_SPACINGS * self.spacing_mm))
        for (batch,) in ndimage.value_indices(cells).values():
            at = self.positions_mm[centres[batch]]
            low, high = at.min(axis=0) - limit_mm, at.max(axis=0) + limit_mm
            near = np.flatnonzero((x >= low[0]) & (x <= high[0]) & (y >= low[1]) & (y <= high[1]))
            near = near[(z[near] >= low[2]) & (z[near] <= high[2])]
            starts = np.searchsorted(near, centres[batch])
            distances = csgraph.dijkstra(self.paths[near][:, near], indices=starts, limit=limit_mm)
            rows, columns = np.nonzero(distances <= limit_mm)
            found.append((near[columns], batch[rows], distances[rows, columns]))
        sites, numbers, lengths = map(np.concatenate, zip(*found, strict=True))
        return sites, numbers, lengths

    @cached_property
    def _roots(self) -> dict[float, sparse.csr_array]:
        return {0.0: sparse.eye_array(self.size, format="csr")}

    def root(self, fwhm_mm: float) -> sparse.csr_array:
        """R (voxels, centres), whose RRᵀ is the correlation of this width."""
        fwhm_mm = round(fwhm_mm, 3)
        with _MAKING_ROOTS:
            if fwhm_mm not in self._roots:
                self._roots[fwhm_mm] = self._make_root(fwhm_mm / FWHM_PER_SIGMA / np.sqrt(2))
            return self._roots[fwhm_mm]

    def _make_root(self, sd_mm: float) -> sparse.csr_array:
        centres, areas = self._centres(_APART * sd_mm)
        sites, numbers, lengths = self._distances(centres, _REACH * sd_mm)
        values = np.exp(-((lengths / sd_mm) ** 2) / 2) * np.sqrt(areas[numbers])
        values /= np.sqrt(np.bincount(sites, values**2))[sites]
        at = sites.astype(np.int32), numbers.astype(np.int32)
        return sparse.csr_array((values, at), shape=(self.size, len(centres)))

    def local_mean(self, fwhm_mm: float) -> Average:
        """The width is rounded to a power of √2 spacings, as the prior's are, so that there are few roots to make."""
        spacings = 2 ** (round(2 * np.log2(fwhm_mm / self.spacing_mm)) / 2)
        return _MeshMean(self.root(spacings * self.spacing_mm), self.extents(), spacings * self.spacing_mm)

    def __getstate__(self) -> dict:
        """The roots are larger than all the rest, and each worker makes the few that it needs."""
        return {"mask": self.mask, "mesh": self.mesh}
