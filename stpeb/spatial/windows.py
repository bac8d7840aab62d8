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
        self.near_index = np.array([self.near.index(offset) for offset in self.offsets])
        self.gathers = [self._gather(position) for position in range(1, len(sizes))]

    def _gather(self, position: int) -> np.ndarray:
        """Where, in a neighbour's forward blocks, its rows of the window's upper triangle lie."""
        first = self.starts[position]
        apart = self.offsets[position:] - self.offsets[position]
        block = np.array([self.forward.index(offset) for offset in apart])[self.position[first:] - position]
        rows = np.arange(self.starts[position + 1] - first)
        return (block * self.face + rows[:, None]) * self.face + self.mode[first:]


class TileBlocks:
    """For a run of consecutive tiles, each one's covariance with the tiles around it.

    Attributes, each with tiles first and the tile's own modes as rows:

    centre_rows : (centre modes, window size), its rows of its own window
    forward : (forward offsets, face modes, face modes), its rows of its neighbours' windows
    own_cross, near_cross : (centre modes, tile voxels), (near offsets, face modes, tile voxels), WᵀPQ
    """

    def __init__(
        self, basis: Basis, weights: Weights, components: Components, layout: WindowLayout, tiles: np.ndarray
    ) -> None:
        self.first = int(tiles[0])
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


def assemble(
    layout: WindowLayout, members: list[tuple[TileBlocks, int] | None]
) -> tuple[np.ndarray, np.ndarray]:
    """A window's covariance (upper triangle) and its covariance with θ in the centre tile.

    ``members`` gives, for each of the layout's offsets, the blocks that hold that tile and its row there.
    """
    assert members[0] is not None
    blocks, row = members[0]
    covariance = np.zeros((layout.size, layout.size), blocks.forward.dtype)
    cross = np.zeros((layout.size, blocks.own_cross.shape[2]), covariance.dtype)
    covariance[: layout.centre], cross[: layout.centre] = blocks.centre_rows[row], blocks.own_cross[row]
    for position, (member, gather) in enumerate(zip(members[1:], layout.gathers, strict=True), start=1):
        if member is not None:
            blocks, row = member
            first, last = layout.starts[position : position + 2]
            covariance[first:last, first:] = blocks.forward[row].take(gather)
            cross[first:last] = blocks.near_cross[row, -1 - layout.near_index[position], : last - first]
    return covariance, cross
