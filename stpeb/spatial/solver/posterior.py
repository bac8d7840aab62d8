"""Voxelwise posterior moments from each tile's window of modes."""

from typing import Any, NamedTuple

import numpy as np

from stpeb.core import lapack
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.tilings.interface import WindowLayout, held_in
from stpeb.spatial.tilings.modes import Basis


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
    blended: Components,
) -> Moments:
    """The exact posterior of each tile's voxels given its window's modes, so never overconfident.

    ``sources`` hold the blocks of these tiles and of all their neighbours. Slopes are given for the ``varied``
    components, and the means about the tiles for those to be ``blended``. Each is the whole prior, or none.
    """
    held, voxels = held_in(sources), basis.tiling.voxels
    push, around = layout.pusher(basis, weights, varied, held), []
    mean, slopes = (np.empty((len(tiles), voxels, k), basis.dtype) for k in (coefficients.shape[2], len(varied)))
    explained = np.empty((len(tiles), voxels))
    for start in range(0, len(tiles), layout.batch):
        batch, here = tiles[start : start + layout.batch], slice(start, start + layout.batch)
        windows = layout.assemble(basis, batch, held, floor)
        whites = [np.hstack([window.cross, coefficients[window.tiles, window.modes]]) for window in windows]
        factors = [lapack.cholesky(window.covariance) for window in windows]
        for index, (factor, white) in enumerate(zip(factors, whites, strict=True), start):
            gain = lapack.whiten(factor, white)[:, :voxels]
            mean[index] = gain.T @ white[:, voxels:]
            explained[index] = np.einsum("ij,ij->j", gain, gain)
        if not varied and not blended:
            continue
        alphas = [
            lapack.back_substitute(factor, white[:, voxels, None].copy())[:, 0]
            for factor, white in zip(factors, whites, strict=True)
        ]
        if blended:
            around.append(layout.means_about(basis, weights, blended, batch, alphas))
        if varied:
            # With α = C⁻¹z, component k's slope is Q_k PᵀW α − QPᵀW C⁻¹ WᵀP Q_k PᵀW α.
            pushed = push(batch, alphas)
            slopes[here] = pushed.signal - [
                white[:, :voxels].T @ lapack.whiten(factor, np.ascontiguousarray(data))
                for factor, white, data in zip(factors, whites, pushed.data, strict=True)
            ]
    about = np.concatenate(around) if blended else np.empty((len(tiles), 0))
    return Moments(mean, explained, slopes / np.array([c.variance for c in varied]), about)
