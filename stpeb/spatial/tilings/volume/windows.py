"""A tile and its neighbours: the reduced blocks that windows share, and how a window is put together."""

from collections.abc import Sequence

import numpy as np

from stpeb.spatial.model import Components, Weights
from stpeb.spatial.tilings.interface import Counts, Held, Pushed, Pusher, Window, WindowLayout
from stpeb.spatial.tilings.modes import Basis
from stpeb.spatial.tilings.volume.products import Spreader
from stpeb.spatial.tilings.volume.tiles import SELF, Cubes


def on_neighbours(
    tiling: Cubes, basis: Basis, tiles: np.ndarray, offsets: np.ndarray, products: np.ndarray, count: int
) -> np.ndarray:
    """Project (tiles, m, offsets, tile voxels) on the neighbours' modes: (tiles, offsets, m, count)."""
    return products.swapaxes(1, 2) @ basis.vectors[tiling.neighbours(tiles, offsets), :count].swapaxes(2, 3)


class CubeWindows(WindowLayout):
    """The order of a window's modes: the centre tile's, then the neighbours' in lexicographic order.

    Two tiles of one window are ``apart`` by one of the near offsets or, taken in order, by a later one.
    """

    def __init__(self, tiling: Cubes, counts: Counts) -> None:
        self.tiling, (self.centre, self.face) = tiling, counts[:2]
        self.near, self.reached = tiling.box((-1, -1, -1), (1, 1, 1)), tiling.box((-1, -2, -2), (2, 2, 2))
        offsets = self.near.offsets
        self.middle = len(offsets) // 2
        self.offsets = np.vstack([offsets[self.middle], np.delete(offsets, self.middle, axis=0)])
        sizes = np.array(counts)[np.abs(self.offsets).sum(axis=1)]
        self.size = int(sizes.sum())
        self.starts = np.r_[0, sizes.cumsum()]
        self.position = np.repeat(np.arange(len(sizes)), sizes)
        self.mode = np.arange(self.size) - self.starts[self.position]
        self.rings = np.abs(self.offsets).sum(axis=1)[self.position]
        self.windows = tiling.neighbours(np.arange(tiling.count), self.offsets)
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

    def values_a_tile(self) -> int:
        forward = (len(self.apart) - self.middle) * self.face**2
        return forward + (self.centre + len(self.offsets) * self.face) * (self.centre + self.tiling.voxels)

    def blocks(self, basis: Basis, weights: Weights, components: Components, tiles: np.ndarray) -> "TileBlocks":
        return TileBlocks(basis, weights, components, self, tiles)

    def assemble(self, basis: Basis, tile: int, held: Held, floor: float) -> Window:
        """A mode that does not exist gets unit variance and no covariance, which leaves the posterior as it is."""
        (centre, *others), starts = self.windows[tile].tolist(), self.starts.tolist()
        covariance = np.zeros((self.size, self.size), basis.dtype)
        with_centre = np.zeros((self.size, self.centre + self.tiling.voxels), basis.dtype)
        blocks, row = held[centre]
        with_centre[: self.centre] = blocks.own[row]
        places = zip(others, self.gathers, self.near_index[1:].tolist(), starts[1:], starts[2:], strict=False)
        for other, gather, near, first, last in places:
            if other < self.tiling.count:
                blocks, row = held[other]
                covariance[first:last, first:] = blocks.forward[row].take(gather)
                with_centre[first:last] = blocks.near[row, -1 - near, : last - first]
        covariance[: self.centre] = with_centre[:, : self.centre].T
        diagonal, tiles = covariance.reshape(-1)[:: self.size + 1], self.windows[tile][self.position]
        jitter = basis.jitter(np.maximum.reduceat(diagonal, self.starts[:-1]))[self.position]
        diagonal += np.where(basis.present[tiles, self.mode], floor + jitter, 1)
        return Window(covariance, with_centre[:, self.centre :], tiles, self.mode, self.rings)

    def pusher(self, basis: Basis, weights: Weights, varied: Components, held: Held) -> Pusher:
        spreaders = [Spreader(self.tiling, (c,), weights, self.near, basis.dtype, self.near) for c in varied]
        rows = self.near_index[self.position], self.mode

        def push(tiles: np.ndarray, alphas: Sequence[np.ndarray]) -> Pushed:
            modes = basis.vectors[self.tiling.neighbours(tiles, self.near.offsets), : self.centre]
            alpha = np.zeros(modes.shape[:3], basis.dtype)
            alpha[:, *rows] = alphas
            images = (alpha[:, :, None] @ modes).reshape(len(tiles), 1, -1)
            products = [spread(tiles, images, signal=len(self.offsets)) for spread in spreaders]
            data = modes @ np.stack([product.data[:, 0] for product in products], axis=-1)
            signal = np.stack([product.signal[:, 0, self.middle] for product in products], axis=-1)
            whole = np.sum([product.signal[:, 0] for product in products], axis=0)
            return Pushed(signal, [own[rows] for own in data], self.tiling.with_overlap(whole, self.near))

        return push


class TileBlocks:
    """For some tiles, each one's covariance with the tiles around it.

    Only the few face modes are spread beyond their own tile, which is what costs. Attributes, each with
    tiles first and the tile's own modes as rows:

    own : (centre modes, centre modes + tile voxels), with its own modes, and then WᵀPQ
    near : (near offsets, face modes, centre modes + tile voxels), the same with each neighbour
    forward : (later offsets, face modes, face modes), with the other tiles of its neighbours' windows
    """

    def __init__(
        self, basis: Basis, weights: Weights, components: Components, layout: CubeWindows, tiles: np.ndarray
    ) -> None:
        self.tiles, tiling = tiles, layout.tiling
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
            self.near[batch, :, :, :centre] = on_neighbours(
                tiling, basis, some, layout.apart[:near], data[:, :, :near], centre
            )
            self.near[batch, :, :, centre:] = signal.swapaxes(1, 2)
            self.forward[batch, : near - later] = self.near[batch, later:, :, :face]
            self.forward[batch, near - later :] = on_neighbours(
                tiling, basis, some, layout.apart[near:], data[:, :, near:], face
            )
