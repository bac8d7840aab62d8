"""The covariance of all of a volume's modes, which is block sparse."""

import numpy as np
from scipy import sparse

from stpeb.operators.factors import FWHM_PER_SIGMA
from stpeb.spatial.model import NOISE, Components, Weights
from stpeb.spatial.tilings.modes import Basis
from stpeb.spatial.tilings.volume.products import Spreader
from stpeb.spatial.tilings.volume.tiles import Box, Cubes

_NEGLIGIBLE = 1e-9  # correlation below which a pair of tiles gets no block
_BYTES_AN_ENTRY = 36  # the blocks, the matrix made of them, and CHOLMOD's permuted copy


def block_reach(tiling: Cubes, components: Components) -> np.ndarray:
    """How many tiles apart, along each axis, modes can be correlated."""
    blur = 2 * np.square(tiling.psf_fwhm_mm)
    widths = [np.sqrt(np.square(c.fwhm_mm) + blur * (c.weight != NOISE)) for c in components if c.variance]
    mm = np.max(widths, axis=0) / FWHM_PER_SIGMA * np.sqrt(-2 * np.log(_NEGLIGIBLE))
    return np.minimum(np.ceil(mm / tiling.grid.voxel_mm / tiling.shape), tiling.lattice - 1).astype(int)


def bytes_needed(tiling: Cubes, components: Components, modes: int) -> float:
    """An upper estimate: the blocks, and a factor that fills the band between them."""
    reach, at = block_reach(tiling, components), tiling.coordinates
    pairs = sum(int((np.abs(at[index:] - here) <= reach).all(axis=1).sum()) for index, here in enumerate(at))
    band = int((np.searchsorted(at[:, 0], at[:, 0] + reach[0], "right") - np.arange(len(at))).sum())
    return float(modes**2 * (_BYTES_AN_ENTRY * pairs + 16 * band))


def block_columns(
    tiling: Cubes, basis: Basis, weights: Weights, tiles: np.ndarray, components: Components, floor: float
) -> sparse.csc_array:
    """These tiles' columns of the lower triangle of C = Wᵀ(PQPᵀ + noise)W."""
    reach = block_reach(tiling, components)
    number = np.cumsum(basis.present).reshape(basis.present.shape).astype(np.int32) - 1
    values, rows = [], []
    for tile in tiles[:, None]:
        here = tiling.coordinates[tile[0]]
        x, y, z = -np.minimum(reach, here) * (0, 1, 1)
        u, v, w = np.minimum(reach, tiling.lattice - 1 - here)
        box = Box((x, y, z), (u, v, w))
        data = Spreader(tiling, components, weights, box, basis.dtype)(tile, basis.vectors[tile]).data[0]
        (others,) = tiling.neighbours(tile, box.offsets)
        later = (others >= tile) & (others < tiling.count)
        others = others[later]
        column = (basis.vectors[others] @ data[:, later].transpose(1, 2, 0))[basis.present[others]]
        index = number[others][basis.present[others]]
        for mode in range(basis.present[tile].sum()):
            column[mode, mode] += floor
            values.append(column[mode:, mode])
            rows.append(index[mode:])
    starts = np.r_[0, np.cumsum([len(column) for column in rows])]
    shape = int(basis.present.sum()), len(rows)
    return sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), shape)
