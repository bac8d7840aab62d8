"""Voxelwise posterior moments from each tile's window of modes."""

from typing import Any, NamedTuple

import numpy as np

from stpeb.core import lapack
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.tilings.interface import WindowLayout, held_in
from stpeb.spatial.tilings.modes import Basis

_BATCH = 8


class Moments(NamedTuple):
    mean: np.ndarray
    """QPᵀW C⁻¹ z, with images last."""
    explained: np.ndarray
    """diag(QPᵀW C⁻¹ WᵀPQ): the prior variance less the posterior variance."""
    slopes: np.ndarray
    """∂mean/∂λ for the first image, with components last (Friston 2002 eq. 20)."""
    around: np.ndarray
    """The first image's mean about each tile; once joined, the blend of these."""


def tile_posteriors(
    basis: Basis,
    weights: Weights,
    coefficients: np.ndarray,
    layout: WindowLayout,
    tiles: np.ndarray,
    *sources: Any,
    floor: float,
    varied: Components,
) -> Moments:
    """The exact posterior of each tile's voxels given its window's modes, so never overconfident.

    ``sources`` hold the blocks of these tiles and of all their neighbours. Slopes are given for the
    ``varied`` components. These must be the whole prior, or none.
    """
    held, voxels = held_in(sources), basis.tiling.voxels
    push, around = layout.pusher(basis, weights, varied, held), []
    mean, slopes = (np.empty((len(tiles), voxels, k), basis.dtype) for k in (coefficients.shape[2], len(varied)))
    explained = np.empty((len(tiles), voxels))
    for start in range(0, len(tiles), _BATCH):
        solved, batch = [], tiles[start : start + _BATCH]
        for index, tile in enumerate(batch.tolist(), start):
            window = layout.assemble(basis, tile, held, floor)
            factor = lapack.cholesky(window.covariance)
            white = lapack.whiten(factor, np.hstack([window.cross, coefficients[window.tiles, window.modes]]))
            gain = white[:, :voxels]
            mean[index] = gain.T @ white[:, voxels:]
            explained[index] = np.einsum("ij,ij->j", gain, gain)
            solved.append((factor, gain, white[:, voxels, None].copy()))
        if not varied:
            continue
        # With α = C⁻¹z, component k's slope is Q_k PᵀW α − QPᵀW C⁻¹ WᵀP Q_k PᵀW α.
        pushed = push(batch, [lapack.back_substitute(factor, white)[:, 0] for factor, _, white in solved])
        for index, (factor, gain, _) in enumerate(solved):
            taken = gain.T @ lapack.whiten(factor, np.ascontiguousarray(pushed.data[index]))
            slopes[start + index] = pushed.signal[index] - taken
        around.append(pushed.around)
    blended = np.concatenate(around) if varied else mean[:, :, 0]
    return Moments(mean, explained, slopes / np.array([c.variance for c in varied]), blended)
