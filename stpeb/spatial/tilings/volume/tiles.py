"""Cutting a masked volume into tiles."""

from typing import NamedTuple

import numpy as np

from stpeb.operators.factors import psf_radius
from stpeb.operators.grid import Grid, Triple, triple
from stpeb.spatial.tilings.interface import Tiling

Index = tuple[int, int, int]


class Box(NamedTuple):
    """The tiles at offsets ``low`` to ``high``, inclusive, from some tile."""

    low: Index
    high: Index

    @property
    def shape(self) -> np.ndarray:
        return np.subtract(self.high, self.low) + 1

    @property
    def offsets(self) -> np.ndarray:
        """(tiles, 3), in lexicographic order."""
        return np.indices(self.shape.tolist()).reshape(3, -1).T + self.low

    def number(self, offset: np.ndarray) -> int:
        return int(np.ravel_multi_index(tuple(offset - self.low), tuple(self.shape)))


SELF = Box((0, 0, 0), (0, 0, 0))


class Cubes(Tiling):
    """The tiles that hold voxels of the mask, numbered in lexicographic order.

    ``reach`` is the farthest offset, in tiles, at which patches can be cut. In a smooth map a step between tiles
    would show, so they ``overlap``.
    """

    def __init__(self, grid: Grid, shape: Index, psf_fwhm_mm: Triple, reach: int = 2) -> None:
        self.grid, self.psf_fwhm_mm = grid, psf_fwhm_mm
        self.shape = np.minimum(shape, grid.extent)
        self.voxels = int(self.shape.prod())
        self.psf_voxels = np.divide(psf_fwhm_mm, grid.voxel_mm)
        self.halo = np.array([psf_radius(width) for width in self.psf_voxels])
        self.lattice = -(-grid.extent // self.shape)
        self.reach = np.where(self.lattice > 1, reach, 0)
        self.overlap = np.where(self.lattice > 1, self.shape // 3, 0)
        self.side_mm, self.blends = triple(self.shape * grid.voxel_mm), bool(self.overlap.any())
        self._corner = np.array([side.start for side in grid.box])
        tile, within = np.divmod(np.argwhere(grid.mask) - self._corner, self.shape)
        used, self._tile_of = np.unique(np.ravel_multi_index(tile.T, self.lattice), return_inverse=True)
        self._slot_of = np.ravel_multi_index(within.T, self.shape)
        self.coordinates = np.column_stack(np.unravel_index(used, self.lattice))
        self.count = len(used)
        self._ids = np.full(self.lattice + 2 * self.reach, self.count)
        self._ids[tuple((self.coordinates + self.reach).T)] = np.arange(self.count)

    def box(self, low: Index | np.ndarray, high: Index | np.ndarray) -> Box:
        """A box, flattened along any axis that is one tile thick."""
        x, y, z = np.maximum(low, -self.reach).tolist()
        u, v, w = np.minimum(high, self.reach).tolist()
        return Box((x, y, z), (u, v, w))

    def neighbours(self, tiles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Tile numbers (tiles, offsets); ``count`` where there is none."""
        at = self.coordinates[tiles, None] + offsets + self.reach
        return self._ids[at[..., 0], at[..., 1], at[..., 2]]

    def prepared(self, image: np.ndarray, dtype: type) -> np.ndarray:
        """Extend an image on the grid by its edge values, for `patches`."""
        margin = self.reach * self.shape + self.halo
        spans = zip(self._corner - margin, self._corner + self.lattice * self.shape + margin, strict=True)
        return image.astype(dtype, order="C")[
            np.ix_(*(np.arange(*s).clip(0, n - 1) for s, n in zip(spans, image.shape, strict=True)))
        ]

    def patches(self, padded: np.ndarray, tiles: np.ndarray, box: Box, *, halo: bool) -> np.ndarray:
        """The box about each tile, with or without the PSF's margin: (tiles, x, y, z)."""
        start = (self.coordinates[tiles] + box.low + self.reach) * self.shape + (0 if halo else self.halo)
        size = box.shape * self.shape + (2 * self.halo if halo else 0)
        shape, strides = (*(padded.shape - size + 1), *size), padded.strides * 2
        return np.ndarray(shape, padded.dtype, padded, strides=strides)[*start.T]

    def spans(self, box: Box, margin: np.ndarray) -> list[range]:
        """Along each axis, the voxels of a box and a ``margin`` (3,), counted from the first of its tile."""
        return list(map(range, box.low * self.shape - margin, np.add(box.high, 1) * self.shape + margin))

    def blend(self, around: np.ndarray) -> np.ndarray:
        """Fade patches (tiles, x, y, z) of each tile and its overlap into each other: (mask voxels,)."""
        size = self.shape + 2 * self.overlap
        ramps = ((np.arange(n) + 0.5) / max(2 * m, 0.5) for n, m in zip(size, self.overlap, strict=True))
        weight = np.einsum("x,y,z->xyz", *(np.minimum(ramp, ramp[::-1]).clip(max=1) for ramp in ramps))
        sums = np.zeros((2, *(self.lattice * self.shape + 2 * self.overlap)))
        for start, patch in zip(self.coordinates * self.shape, around, strict=True):
            sums[:, *map(slice, start, start + size)] += weight * patch, weight
        total, mass = sums[:, *map(slice, self.overlap, self.overlap + self.grid.extent)]
        inside = self.grid.cropped().mask
        return total[inside] / mass[inside]

    def voxels_in(self, box: Box, offsets: np.ndarray, *, halo: bool) -> np.ndarray:
        """Where the tiles at some offsets lie in a flattened patch of `patches`: (offsets, tile voxels)."""
        size = box.shape * self.shape + 2 * self.halo * halo
        strides = np.array([size[1] * size[2], size[2], 1])
        corners = (offsets - box.low) * self.shape + self.halo * halo
        return (corners @ strides)[:, None] + strides @ np.indices(self.shape.tolist()).reshape(3, -1)

    def by_voxel(self, tiled: np.ndarray, box: Box) -> np.ndarray:
        """(..., tiles of the box, tile voxels) to (..., x, y, z)."""
        cells = tiled.reshape(-1, *box.shape, *self.shape).transpose(0, 1, 4, 2, 5, 3, 6)
        return cells.reshape(*tiled.shape[:-2], *(box.shape * self.shape))
