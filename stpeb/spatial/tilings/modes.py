"""Anatomically informed basis functions: the leading eigenvectors of the prior within each tile."""

import numpy as np

from stpeb.operators.grid import Triple
from stpeb.spatial.tilings.interface import Tiling

_LEAST_WEIGHT = 0.05  # voxels without prior variance still tell about their neighbours' noise
_RANK_TOLERANCE = 1e-10


def local_modes(
    tiling: Tiling, tiles: np.ndarray, amplitude: np.ndarray, fwhm_mm: Triple, count: int, dtype: type
) -> np.ndarray:
    """Orthonormal modes of H D Hᵀ in each tile, by falling eigenvalue (Friston 2002 eq. 15).

    ``amplitude`` (mask voxels,) is H, the prior sd over the noise sd. Returns (tiles, count, tile voxels),
    zero outside the mask; a tile with few voxels has zero rows for the modes that it lacks.
    """
    inside = tiling.split(np.ones(len(amplitude), bool))[tiles]
    h = tiling.split(amplitude.astype(float))[tiles]
    h = inside * np.maximum(h / np.maximum(h.max(axis=1, keepdims=True), 1e-300), _LEAST_WEIGHT)
    roots, kind = tiling.mode_roots(tiles, fwhm_mm, count + max(count // 4, 8)), np.arange(len(tiles))
    if roots.ndim == 2:
        h, kind = np.unique(h, axis=0, return_inverse=True)
    roots = h[:, :, None] * roots
    values, vectors = np.linalg.eigh(roots.swapaxes(1, 2) @ roots)
    values, vectors = values[:, ::-1][:, :count], vectors[:, :, ::-1][:, :, :count]
    kept = values > _RANK_TOLERANCE * values[:, :1]
    vectors = vectors * (kept / np.sqrt(np.where(kept, values, 1)))[:, None]
    return (roots @ vectors).swapaxes(1, 2).astype(dtype, order="C")[kind.ravel()]


class Basis:
    """The block-diagonal W = S⁻¹U: modes (tiles + 1, modes, tile voxels) that act on raw images."""

    def __init__(self, tiling: Tiling, modes: np.ndarray, noise_sd: np.ndarray, dtype: type) -> None:
        self.tiling, self.dtype = tiling, np.dtype(dtype)
        self.vectors: np.ndarray = np.zeros((tiling.count + 1, *modes.shape[1:]), dtype)
        np.multiply(modes, tiling.split(1 / noise_sd)[:-1, None].astype(dtype), out=self.vectors[:-1])
        self.present = np.asarray(self.vectors.any(axis=2))

    def project(self, images: np.ndarray) -> np.ndarray:
        """z = Wᵀb: (images, mask voxels) to (tiles + 1, modes, images)."""
        return self.vectors @ self.tiling.split(images.T.astype(self.dtype))

    def jitter(self, largest_variance: np.ndarray) -> np.ndarray:
        """Variance to add to each mode of a tile so that rounding cannot make a window indefinite.

        It acts as a little more white noise, so it can only widen the posterior.
        """
        return 32 * np.finfo(self.dtype).eps * largest_variance
