"""A tile and its neighbours: the reduced blocks that windows share, and how a window is put together."""

import numpy as np

from stpeb.spatial.model import Components, Weights
from stpeb.spatial.modes import Basis
from stpeb.spatial.products import Spreader
from stpeb.spatial.tiles import Tiling

Counts = tuple[int, int, int, int]
"""Modes that a window takes from its centre tile and from each face, edge and corner neighbour."""


class WindowLayout:
    """The order of a window's modes: the centre tile's, then the neighbours' in lexicographic order."""

    def __init__(self, tiling: Tiling, counts: Counts) -> None:
        self.centre, self.face = counts[:2]
        self.near = tiling.box((-1, -1, -1), (1, 1, 1))
        self.forward = tiling.box((0, -2, -2), (2, 2, 2))
        offsets = self.near.offsets
        self.middle = len(offsets) // 2
        self.offsets = np.vstack([offsets[self.middle], np.delete(offsets, self.middle, axis=0)])
        sizes = np.array(counts)[np.abs(self.offsets).sum(axis=1)]
        self.size = int(sizes.sum())
        self.starts = np.r_[0, sizes.cumsum()]
        self.position = np.repeat(np.arange(len(sizes)), sizes)
        self.mode = np.arange(self.size) - self.starts[self.position]
        self.near_index = np.array([self.near.number(offset) for offset in self.offsets])
        self.gathers = [self._gather(position) for position in range(1, len(sizes))]

    def _gather(self, position: int) -> np.ndarray:
        """Where, in a neighbour's forward blocks, its rows of the window's upper triangle lie."""
        first = self.starts[position]
        apart = self.offsets[position:] - self.offsets[position]
        block = np.array([self.forward.number(offset) for offset in apart])[self.position[first:] - position]
        rows = np.arange(self.starts[position + 1] - first)
        return (block * self.face + rows[:, None]) * self.face + self.mode[first:]


class TileBlocks:
    """For some tiles, each one's covariance with the tiles around it.

    Attributes, each with tiles first and the tile's own modes as rows:

    centre_rows : (centre modes, window size), its rows of its own window
    forward : (forward offsets, face modes, face modes), its rows of its neighbours' windows
    own_cross, near_cross : (centre modes, tile voxels), (near offsets, face modes, tile voxels), WᵀPQ
    """

    def __init__(
        self, basis: Basis, weights: Weights, components: Components, layout: WindowLayout, tiles: np.ndarray
    ) -> None:
        self.tiles = tiles
        centre, face, voxels = layout.centre, layout.face, basis.tiling.voxels
        near, forward = layout.near.offsets, layout.forward.offsets
        self.centre_rows = np.empty((len(tiles), centre, layout.size), basis.dtype)
        self.forward = np.empty((len(tiles), len(forward), face, face), basis.dtype)
        self.own_cross = np.empty((len(tiles), centre, voxels), basis.dtype)
        self.near_cross = np.empty((len(tiles), len(near), face, voxels), basis.dtype)
        columns = (layout.near_index[layout.position] * face + layout.mode)[centre:]

        spread = Spreader(basis.tiling, components, weights, layout.near, basis.dtype)
        for batch in spread.batches(len(tiles), centre):
            modes = basis.vectors[tiles[batch], :centre]
            data, signal = spread(tiles[batch], modes, signal=True)
            blocks = basis.blocks(tiles[batch], near, data, face).swapaxes(1, 2)
            self.centre_rows[batch, :, :centre] = data[:, :, layout.middle] @ modes.swapaxes(1, 2)
            self.centre_rows[batch, :, centre:] = blocks.reshape(len(modes), centre, -1).take(columns, axis=2)
            self.own_cross[batch] = signal[:, :, layout.middle]
            self.near_cross[batch] = signal[:, :face].swapaxes(1, 2)

        spread = Spreader(basis.tiling, components, weights, layout.forward, basis.dtype)
        for batch in spread.batches(len(tiles), face):
            data = spread(tiles[batch], basis.vectors[tiles[batch], :face]).data
            self.forward[batch] = basis.blocks(tiles[batch], forward, data, face)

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
    tiles = window.tolist()
    blocks, row = held[tiles[0]]
    covariance = np.zeros((layout.size, layout.size), basis.dtype)
    cross = np.zeros((layout.size, basis.tiling.voxels), basis.dtype)
    covariance[: layout.centre], cross[: layout.centre] = blocks.centre_rows[row], blocks.own_cross[row]
    for position, (tile, gather) in enumerate(zip(tiles[1:], layout.gathers, strict=True), start=1):
        if tile < basis.tiling.count:
            blocks, row = held[tile]
            first, last = layout.starts[position : position + 2]
            covariance[first:last, first:] = blocks.forward[row].take(gather)
            cross[first:last] = blocks.near_cross[row, -1 - layout.near_index[position], : last - first]
    diagonal = covariance.reshape(-1)[:: layout.size + 1]
    jitter = basis.jitter(np.maximum.reduceat(diagonal, layout.starts[:-1]))[layout.position]
    diagonal += np.where(basis.present[window[layout.position], layout.mode], floor + jitter, 1)
    return covariance, cross
