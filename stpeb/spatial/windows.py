"""A tile and its neighbours: the reduced blocks that windows share, and how a window is put together."""

import numpy as np

from stpeb.spatial.model import Components, Weights
from stpeb.spatial.modes import Basis
from stpeb.spatial.products import Spreader
from stpeb.spatial.tiles import SELF, Tiling

Counts = tuple[int, int, int, int]
"""Modes that a window takes from its centre tile and from each face, edge and corner neighbour."""


class WindowLayout:
    """The order of a window's modes: the centre tile's, then the neighbours' in lexicographic order.

    Two tiles of one window are ``apart`` by one of the near offsets or, taken in order, by a later one.
    """

    def __init__(self, tiling: Tiling, counts: Counts) -> None:
        self.centre, self.face = counts[:2]
        self.near, self.reached = tiling.box((-1, -1, -1), (1, 1, 1)), tiling.box((-1, -2, -2), (2, 2, 2))
        offsets = self.near.offsets
        self.middle = len(offsets) // 2
        self.offsets = np.vstack([offsets[self.middle], np.delete(offsets, self.middle, axis=0)])
        sizes = np.array(counts)[np.abs(self.offsets).sum(axis=1)]
        self.size = int(sizes.sum())
        self.starts = np.r_[0, sizes.cumsum()]
        self.position = np.repeat(np.arange(len(sizes)), sizes)
        self.mode = np.arange(self.size) - self.starts[self.position]
        self.near_index = np.array([self.near.number(offset) for offset in self.offsets])
        far = [offset for offset in self.reached.offsets if tuple(offset) > (0, 0, 0) and np.abs(offset).max() > 1]
        self.apart = np.vstack([offsets, *far])
        self.gathers = [self._gather(position) for position in range(1, len(sizes))]

    def _gather(self, position: int) -> np.ndarray:
        """Where, in a neighbour's forward blocks, its rows of the window's upper triangle lie."""
        first, apart = self.starts[position], self.offsets[position:] - self.offsets[position]
        block = (apart[:, None] == self.apart[self.middle :]).all(axis=2).argmax(axis=1)
        rows = np.arange(self.starts[position + 1] - first)
        return (block[self.position[first:] - position] * self.face + rows[:, None]) * self.face + self.mode[first:]

    def values_a_tile(self, voxels: int) -> int:
        """The size of `TileBlocks`."""
        forward = (len(self.apart) - self.middle) * self.face**2
        return forward + (self.centre + len(self.offsets) * self.face) * (self.centre + voxels)


class TileBlocks:
    """For some tiles, each one's covariance with the tiles around it.

    Only the few face modes are spread beyond their own tile, which is what costs. Attributes, each with
    tiles first and the tile's own modes as rows:

    own : (centre modes, centre modes + tile voxels), with its own modes, and then WᵀPQ
    near : (near offsets, face modes, centre modes + tile voxels), the same with each neighbour
    forward : (later offsets, face modes, face modes), with the other tiles of its neighbours' windows
    """

    def __init__(
        self, basis: Basis, weights: Weights, components: Components, layout: WindowLayout, tiles: np.ndarray
    ) -> None:
        self.tiles, tiling = tiles, basis.tiling
        centre, face, near, later = layout.centre, layout.face, len(layout.offsets), layout.middle
        self.own = np.empty((len(tiles), centre, centre + tiling.voxels), basis.dtype)
        self.near = np.empty((len(tiles), near, face, centre + tiling.voxels), basis.dtype)
        self.forward = np.empty((len(tiles), len(layout.apart) - later, face, face), basis.dtype)

        spread = Spreader(tiling, components, weights, SELF, basis.dtype)
        for batch in spread.batches(len(tiles), centre):
            modes = basis.vectors[tiles[batch], :centre]
            data, signal = spread(tiles[batch], modes, signal=1)
            self.own[batch, :, :centre] = data[:, :, 0] @ modes.swapaxes(1, 2)
            self.own[batch, :, centre:] = signal[:, :, 0]

        spread = Spreader(tiling, components, weights, layout.reached, basis.dtype, only=layout.apart)
        for batch in spread.batches(len(tiles), face):
            some = tiles[batch]
            data, signal = spread(some, basis.vectors[some, :face], signal=near)
            self.near[batch, :, :, :centre] = basis.blocks(some, layout.apart[:near], data[:, :, :near], centre)
            self.near[batch, :, :, centre:] = signal.swapaxes(1, 2)
            self.forward[batch, : near - later] = self.near[batch, later:, :, :face]
            self.forward[batch, near - later :] = basis.blocks(some, layout.apart[near:], data[:, :, near:], face)

    def index(self) -> "Held":
        return {tile: (self, row) for row, tile in enumerate(self.tiles.tolist())}


Held = dict[int, tuple[TileBlocks, int]]
"""For each tile, the blocks that hold it and its row there."""


def assemble(
    basis: Basis, layout: WindowLayout, window: np.ndarray, held: Held, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """A window's covariance (upper triangle) and its covariance with θ in the centre tile.

    ``window`` gives the tile at each of the layout's offsets. A mode that does not exist is given unit
    variance and no covariance, which leaves the posterior as it is.
    """
    (centre, *others), starts = window.tolist(), layout.starts.tolist()
    covariance = np.zeros((layout.size, layout.size), basis.dtype)
    with_centre = np.zeros((layout.size, layout.centre + basis.tiling.voxels), basis.dtype)
    blocks, row = held[centre]
    with_centre[: layout.centre] = blocks.own[row]
    places = zip(others, layout.gathers, layout.near_index[1:].tolist(), starts[1:], starts[2:], strict=False)
    for tile, gather, near, first, last in places:
        if tile < basis.tiling.count:
            blocks, row = held[tile]
            covariance[first:last, first:] = blocks.forward[row].take(gather)
            with_centre[first:last] = blocks.near[row, -1 - near, : last - first]
    covariance[: layout.centre] = with_centre[:, : layout.centre].T
    diagonal = covariance.reshape(-1)[:: layout.size + 1]
    jitter = basis.jitter(np.maximum.reduceat(diagonal, layout.starts[:-1]))[layout.position]
    diagonal += np.where(basis.present[window[layout.position], layout.mode], floor + jitter, 1)
    return covariance, with_centre[:, layout.centre :]
