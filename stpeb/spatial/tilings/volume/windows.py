"""A tile and its neighbours: the reduced blocks that windows share, and how a window is put together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from stpeb.spatial.model import Components, Weights
from stpeb.spatial.tilings.interface import Counts, Held, Pushed, Pusher, Window, WindowLayout
from stpeb.spatial.tilings.modes import Basis
from stpeb.spatial.tilings.volume.products import Spreader, signal_about
from stpeb.spatial.tilings.volume.tiles import SELF, Cubes

_BATCH_VALUES = 1_200_000  # of the windows that are assembled together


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
        self.batch = int(np.clip(_BATCH_VALUES // (self.size * (self.size + tiling.voxels)), 2, 32))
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

    def assemble(self, basis: Basis, tiles: np.ndarray, held: Held, floor: float) -> list[Window]:
        """A mode that does not exist gets unit variance and no covariance, which leaves the posterior as it is."""
        members, starts = self.windows[tiles], self.starts.tolist()
        covariance = np.zeros((len(tiles), self.size, self.size), basis.dtype)
        with_centre = np.zeros((len(tiles), self.size, self.centre + self.tiling.voxels), basis.dtype)
        for blocks, at, rows in _by_source(members[:, 0], held):
            with_centre[at, : self.centre] = blocks.own[rows]
        places = zip(members.T[1:], self.gathers, self.near_index[1:].tolist(), starts[1:], starts[2:], strict=False)
        for others, gather, near, first, last in places:
            for blocks, at, rows in _by_source(others, held):
                covariance[at, first:last, first:] = blocks.forward.take(
                    blocks.forward[0].size * rows[:, None, None] + gather
                )
                with_centre[at, first:last] = blocks.near[rows, -1 - near, : last - first]
        covariance[:, : self.centre] = with_centre[:, :, : self.centre].swapaxes(1, 2)
        diagonal, owners = covariance.reshape(len(tiles), -1)[:, :: self.size + 1], members[:, self.position]
        jitter = basis.jitter(np.maximum.reduceat(diagonal, self.starts[:-1], axis=1))[:, self.position]
        diagonal += np.where(basis.present[owners, self.mode], floor + jitter, 1)
        each = zip(covariance, with_centre[:, :, self.centre :], owners, strict=True)
        return [Window(own, cross, owner, self.mode, self.rings) for own, cross, owner in each]

    def _images(self, basis: Basis, tiles: np.ndarray, alphas: Sequence[np.ndarray]) -> np.ndarray:
        """Wα over the near box: (tiles, near offsets, tile voxels)."""
        images = np.empty((len(tiles), len(self.offsets), self.tiling.voxels), basis.dtype)
        weights = np.split(np.array(alphas)[:, None], self.starts[1:-1], axis=2)
        for near, others, own in zip(self.near_index, self.windows[tiles].T, weights, strict=True):
            images[:, near] = (own @ basis.vectors[others, : own.shape[2]])[:, 0]
        return images

    def pusher(self, basis: Basis, weights: Weights, varied: Components, held: Held) -> Pusher:
        spreaders = [Spreader(self.tiling, (c,), weights, self.near, basis.dtype, self.near) for c in varied]

        def push(tiles: np.ndarray, alphas: Sequence[np.ndarray]) -> Pushed:
            images = self._images(basis, tiles, alphas).reshape(len(tiles), 1, -1)
            products = [spread(tiles, images, signal=self.middle + 1) for spread in spreaders]
            spread = np.stack([product.data[:, 0] for product in products], axis=-1)
            places = zip(self.near_index, self.windows[tiles].T, np.diff(self.starts), strict=True)
            data = np.hstack([basis.vectors[others, :count] @ spread[:, near] for near, others, count in places])
            return Pushed(np.stack([product.signal[:, 0, self.middle] for product in products], axis=-1), list(data))

        return push

    def means_about(
        self, basis: Basis, weights: Weights, prior: Components, tiles: np.ndarray, alphas: Sequence[np.ndarray]
    ) -> np.ndarray:
        images = self.tiling.by_voxel(self._images(basis, tiles, alphas), self.near)
        return signal_about(self.tiling, prior, weights, tiles, images, self.near)


def _by_source(tiles: np.ndarray, held: Held) -> Iterator[tuple["TileBlocks", np.ndarray, np.ndarray]]:
    """The blocks that hold some of these tiles, each with the tiles' places in ``tiles`` and their rows in it."""
    found = defaultdict(list)
    for place, tile in enumerate(tiles.tolist()):
        if tile in held:
            blocks, row = held[tile]
            found[blocks].append((place, row))
    for blocks, pairs in found.items():
        places, rows = np.transpose(pairs)
        yield blocks, places, rows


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
        for batch in spread.batches(len(tiles), centre - face) if centre > face else ():
            modes = basis.vectors[tiles[batch], :centre]
            data, signal = spread(tiles[batch], modes[:, face:], signal=1)
            self.own[batch, face:, :centre] = data[:, :, 0] @ modes.swapaxes(1, 2)
            self.own[batch, face:, centre:] = signal[:, :, 0]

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
        self.own[:, :face] = self.near[:, later]
