"""A surface's patches, as the solver uses them."""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from stpeb.geometry.surface import Surface
from stpeb.operators.grid import Triple, triple
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.tilings.interface import Counts, Tiling, WindowLayout
from stpeb.spatial.tilings.modes import Basis
from stpeb.spatial.tilings.surface.patches import patches
from stpeb.spatial.tilings.surface.windows import PatchBlocks, PatchWindows, root_rows, side_by_side

_LEAST_EIGENVALUE = 1e-3  # of the last of a patch's modes, over the first's
_BYTES_AN_ENTRY = 26  # of the joint covariance and its factor


class SurfaceTiling(Tiling):
    def __init__(self, surface: Surface, side_mm: float) -> None:
        self._surface, self.side_mm = surface, triple(side_mm)
        size = max(round((side_mm / surface.spacing_mm) ** surface.spanned.sum()), 1)
        self._members = patches(surface.paths, size)
        sizes, sites = [len(own) for own in self._members], np.concatenate(self._members)
        self.count, self.voxels = len(sizes), max(sizes)
        self._tile_of, self._slot_of = np.zeros((2, surface.size), int)
        self._tile_of[sites] = np.repeat(np.arange(self.count), sizes)
        self._slot_of[sites] = np.concatenate([np.arange(size) for size in sizes])
        self._neighbours = self._by_contact()

    def _by_contact(self) -> np.ndarray:
        """(tiles, any): the tiles that each one touches, from that with which it has the most edges."""
        first, second = (self._tile_of[ends] for ends in self._surface.paths.tocoo().coords)
        apart = first != second
        contact = sparse.csr_array((np.ones(apart.sum()), (first[apart], second[apart])), shape=(self.count,) * 2)
        counts = np.diff(contact.indptr)
        order = np.lexsort((-contact.data, np.repeat(np.arange(self.count), counts)))
        table = np.full((self.count, counts.max()), self.count)
        table[np.arange(counts.max()) < counts[:, None]] = contact.indices[order]
        return table

    def summary(self) -> dict[str, Any]:
        return {"tile_vertices": self.voxels}

    def prepared(self, image: np.ndarray, dtype: type) -> np.ndarray:
        return image[self._surface.mask].astype(dtype)

    def mode_roots(self, tiles: np.ndarray, fwhm_mm: Triple, rank: int) -> np.ndarray:
        """Each patch's heat kernel, which puts smooth shapes first whatever the width."""
        roots = np.zeros((len(tiles), self.voxels, min(rank, self.voxels)))
        for root, tile in zip(roots, tiles.tolist(), strict=True):
            sites = self._members[tile]
            touching = self._surface.touching[sites][:, sites].toarray().astype(float)
            laplacian = np.diag(touching.sum(axis=1)) - touching
            if len(sites) > 3 * rank:
                rates, shapes = linalg.eigh(laplacian, subset_by_index=(0, rank - 1))
            else:
                rates, shapes = (own[..., :rank] for own in np.linalg.eigh(laplacian))
            root[: len(sites), : len(rates)] = shapes * _LEAST_EIGENVALUE ** (rates / max(rates[-1], 1e-9) / 2)
        return roots

    def partition(self, side: int) -> np.ndarray:
        size = min(side ** int(self._surface.spanned.sum()), self.count)
        return np.minimum(np.arange(-(-self.count // size) * size), self.count).reshape(-1, size)

    def reduced(
        self, basis: Basis, weights: Weights, components: Components, windows: np.ndarray, side: int, count: int
    ) -> np.ndarray:
        out = np.zeros((len(windows), *2 * [windows.shape[1] * count]), basis.dtype)
        for matrix, window in zip(out, windows, strict=True):
            tiles = window[window < self.count]
            blocks = PatchBlocks(self._surface, self._members, basis, weights, components, tiles, count)
            _, joined = side_by_side(blocks.features, [count] * len(tiles))
            matrix[: joined.shape[1], : joined.shape[1]] = joined.T @ joined
        return out

    def layout(self, counts: Counts) -> WindowLayout:
        return PatchWindows(self._surface, self._members, self._neighbours, counts)

    def columns(self, most: float) -> list[tuple[np.ndarray, np.ndarray]]:
        pieces = 1
        while True:
            runs = np.array_split(np.arange(self.count), min(pieces, self.count))
            found = [(own, np.setdiff1d(np.r_[own, self._neighbours[own].ravel()], self.count)) for own in runs]
            if pieces >= self.count or max(len(near) for _, near in found) <= most:
                return found
            pieces *= 2

    def joint_bytes(self, components: Components, modes: int) -> float:
        parts = self._surface.mesh.part_of[self._surface.mask.ravel()][[own[0] for own in self._members]]
        return float(_BYTES_AN_ENTRY * ((modes * np.bincount(parts)) ** 2).sum())

    def joint_columns(
        self, basis: Basis, weights: Weights, tiles: np.ndarray, components: Components, floor: float
    ) -> sparse.csc_array:
        later, counts = range(tiles[0], self.count), basis.present.sum(axis=1)
        modes = sparse.block_diag([basis.vectors[t, : counts[t], : len(self._members[t])] for t in later], format="csr")
        used = tuple(c for c in components if c.variance)
        features = modes @ root_rows(self._surface, weights, used, np.concatenate(self._members[tiles[0] :]))
        shape = features.shape[0], int(counts[tiles].sum())
        lower = sparse.tril(features @ features[: shape[1]].T + floor * sparse.eye_array(*shape))
        return sparse.csc_array(sparse.vstack([sparse.csr_array((int(counts[: tiles[0]].sum()), shape[1])), lower]))
