"""Voxelwise posterior moments from each tile's window of modes."""

from typing import NamedTuple

import numpy as np

from stpeb.core import lapack
from stpeb.spatial.modes import Basis
from stpeb.spatial.windows import TileBlocks, WindowLayout, assemble


class Moments(NamedTuple):
    mean: np.ndarray
    """QPᵀW C⁻¹ z, with images last."""
    explained: np.ndarray
    """diag(QPᵀW C⁻¹ WᵀPQ): the prior variance less the posterior variance."""


def tile_posteriors(
    basis: Basis,
    coefficients: np.ndarray,
    layout: WindowLayout,
    floor: float,
    tiles: np.ndarray,
    *sources: TileBlocks,
) -> Moments:
    """The exact posterior of each tile's voxels given its window's modes, so never overconfident.

    ``sources`` hold the blocks of these tiles and of all their neighbours.
    """
    held = {tile: place for source in sources for tile, place in source.index().items()}
    images, voxels = coefficients.shape[2], basis.tiling.voxels
    mean, explained = np.empty((len(tiles), voxels, images)), np.empty((len(tiles), voxels))
    for index, window in enumerate(basis.tiling.neighbours(tiles, layout.offsets)):
        covariance, cross = assemble(basis, layout, window, held, floor)
        modes = window[layout.position], layout.mode
        white = lapack.whiten(lapack.cholesky(covariance), np.hstack([cross, coefficients[modes]]))
        gain = white[:, :voxels]
        mean[index] = gain.T @ white[:, voxels:]
        explained[index] = np.einsum("ij,ij->j", gain, gain)
    return Moments(mean, explained)
