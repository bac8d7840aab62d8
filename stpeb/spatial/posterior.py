"""Voxelwise posterior moments from each tile's window of modes."""

from typing import NamedTuple

import numpy as np

from stpeb.core import lapack
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.modes import Basis
from stpeb.spatial.products import Spreader
from stpeb.spatial.windows import TileBlocks, WindowLayout, assemble

_BATCH = 8


class Moments(NamedTuple):
    mean: np.ndarray
    """QPᵀW C⁻¹ z, with images last."""
    explained: np.ndarray
    """diag(QPᵀW C⁻¹ WᵀPQ): the prior variance less the posterior variance."""
    slopes: np.ndarray
    """∂mean/∂λ for the first image, with components last (Friston 2002 eq. 20)."""
    around: np.ndarray
    """The first image's mean over each tile and its `Tiling.overlap`; once joined, the blend of these."""


def tile_posteriors(
    basis: Basis,
    weights: Weights,
    coefficients: np.ndarray,
    layout: WindowLayout,
    tiles: np.ndarray,
    *sources: TileBlocks,
    floor: float,
    varied: Components,
) -> Moments:
    """The exact posterior of each tile's voxels given its window's modes, so never overconfident.

    ``sources`` hold the blocks of these tiles and of all their neighbours. Slopes are given for the
    ``varied`` components. These must be the whole prior, or none.
    """
    held = {tile: place for source in sources for tile, place in source.index().items()}
    tiling, voxels = basis.tiling, basis.tiling.voxels
    spreaders = [Spreader(tiling, (c,), weights, layout.near, basis.dtype, layout.near) for c in varied]
    around = np.zeros((len(tiles), *(tiling.shape + 2 * tiling.overlap)), basis.dtype)
    mean, slopes = (np.empty((len(tiles), voxels, k), basis.dtype) for k in (coefficients.shape[2], len(varied)))
    explained = np.empty((len(tiles), voxels))
    for start in range(0, len(tiles), _BATCH):
        solved = []
        for index, window in enumerate(tiling.neighbours(tiles[start : start + _BATCH], layout.offsets), start):
            covariance, cross = assemble(basis, layout, window, held, floor)
            factor = lapack.cholesky(covariance)
            white = lapack.whiten(factor, np.hstack([cross, coefficients[window[layout.position], layout.mode]]))
            gain = white[:, :voxels]
            mean[index] = gain.T @ white[:, voxels:]
            explained[index] = np.einsum("ij,ij->j", gain, gain)
            solved.append((factor, gain, white[:, voxels, None].copy()))
        if varied:
            batch = slice(start, start + _BATCH)
            slopes[batch], whole = _slopes(basis, layout, tiles[batch], spreaders, solved)
            around[batch] = tiling.with_overlap(whole, layout.near)
    return Moments(mean, explained, slopes / np.array([c.variance for c in varied]), around)


def _slopes(
    basis: Basis,
    layout: WindowLayout,
    tiles: np.ndarray,
    spreaders: list[Spreader],
    solved: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """With α = C⁻¹z: Q_k PᵀW α − QPᵀW C⁻¹ WᵀP Q_k PᵀW α for each component k, and QPᵀW α over the window."""
    modes = basis.vectors[basis.tiling.neighbours(tiles, layout.near.offsets), : layout.centre]
    rows = layout.near_index[layout.position], layout.mode
    alpha = np.zeros(modes.shape[:3], basis.dtype)
    for one, (factor, _, white) in zip(alpha, solved, strict=True):
        one[rows] = lapack.back_substitute(factor, white)[:, 0]
    images = (alpha[:, :, None] @ modes).reshape(len(tiles), 1, -1)
    products = [spread(tiles, images, signal=len(layout.offsets)) for spread in spreaders]
    pushed = modes @ np.stack([product.data[:, 0] for product in products], axis=-1)
    slopes = np.stack([product.signal[:, 0, layout.middle] for product in products], axis=-1)
    for slope, data, (factor, gain, _) in zip(slopes, pushed, solved, strict=True):
        slope -= gain.T @ lapack.whiten(factor, np.ascontiguousarray(data[rows]))
    return slopes, np.sum([product.signal[:, 0] for product in products], axis=0)
