"""A volume's cubes, as the solver uses them."""

from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from stpeb.operators.factors import correlation_profile
from stpeb.operators.grid import Triple
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.tilings.interface import Counts, WindowLayout
from stpeb.spatial.tilings.modes import Basis
from stpeb.spatial.tilings.volume import joint
from stpeb.spatial.tilings.volume.products import Spreader
from stpeb.spatial.tilings.volume.tiles import Cubes
from stpeb.spatial.tilings.volume.windows import CubeWindows, on_neighbours

_LEAST_EIGENVALUE = 1e-5


class VolumeTiling(Cubes):
    def summary(self) -> dict[str, Any]:
        return {"tile_voxels": self.shape.tolist()}

    def mode_roots(self, tiles: np.ndarray, fwhm_mm: Triple, rank: int) -> np.ndarray:
        """One for all tiles, from the three factors' eigenvectors."""
        axes = []
        for n, width in zip(self.shape, np.divide(fwhm_mm, self.grid.voxel_mm), strict=True):
            lags = np.subtract.outer(np.arange(n), np.arange(n))
            axes.append(np.linalg.eigh(correlation_profile(lags, min(width, n))))
        values = reduce(np.multiply.outer, [v.clip(1e-14) / v.max() for v, _ in axes]).ravel()
        order = np.argsort(-values, kind="stable")[:rank]
        x, y, z = (u[:, i] for (_, u), i in zip(axes, np.unravel_index(order, self.shape), strict=True))
        vectors = np.einsum("xr,yr,zr->xyzr", x, y, z).reshape(self.voxels, -1)
        # Compressing a steep spectrum keeps the modes' order, and keeps the last of them above rounding.
        power = np.log(_LEAST_EIGENVALUE) / np.log(min(values[order[-1]], _LEAST_EIGENVALUE))
        return vectors * values[order] ** (power / 2)

    def partition(self, side: int) -> np.ndarray:
        shape = np.minimum(side, self.lattice)
        window, within = np.divmod(self.coordinates, shape)
        _, number = np.unique(window, axis=0, return_inverse=True)
        windows = np.full((number.max() + 1, shape.prod()), self.count)
        windows[number.ravel(), np.ravel_multi_index(within.T, shape)] = np.arange(self.count)
        return windows

    def reduced(
        self, basis: Basis, weights: Weights, components: Components, windows: np.ndarray, side: int, count: int
    ) -> np.ndarray:
        shape = np.minimum(side, self.lattice)
        positions = np.array(list(np.ndindex(*shape)))
        out = np.zeros((len(windows), len(positions), count, len(positions), count), basis.dtype)
        for index, position in enumerate(positions):
            (rows,) = np.nonzero(windows[:, index] < self.count)
            box = self.box((0, -position[1], -position[2]), shape - 1 - position)
            spread, offsets = Spreader(self, components, weights, box, basis.dtype), box.offsets
            for batch in spread.batches(len(rows), count):
                tiles = windows[rows[batch], index]
                blocks = on_neighbours(
                    self, basis, tiles, offsets, spread(tiles, basis.vectors[tiles, :count]).data, count
                )
                out[rows[batch], index, :, -len(offsets) :] = blocks.swapaxes(1, 2)
        return out.reshape(len(windows), len(positions) * count, -1)

    def layout(self, counts: Counts) -> WindowLayout:
        return CubeWindows(self, counts)

    def columns(self, most: float) -> list[tuple[np.ndarray, np.ndarray]]:
        at, sides = self.coordinates[:, :2], self.lattice[:2]
        for cuts in range(1, sides.max() + 1):
            size, found = -(-sides // cuts), []
            for low in np.unique(at // size, axis=0) * size:
                own, near = (np.flatnonzero(((at >= low - m) & (at < low + size + m)).all(axis=1)) for m in (0, 1))
                found.append((own, near))
            if max(len(near) for _, near in found) <= most:
                break
        return found

    def joint_bytes(self, components: Components, modes: int) -> float:
        return joint.bytes_needed(self, components, modes)

    def joint_columns(
        self, basis: Basis, weights: Weights, tiles: np.ndarray, components: Components, floor: float
    ) -> sparse.csc_array:
        return joint.block_columns(self, basis, weights, tiles, components, floor)
