"""The spatial operators of Friston 2002 eq. 13 and 18."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from stpeb.operators.factors import banded, correlation_profile, psf_profile
from stpeb.operators.grid import Grid, Triple, triple
from stpeb.operators.kronecker import Kronecker, apply_factors


def _separable(
    profile: Callable[[np.ndarray, float], np.ndarray], grid: Grid, fwhm_mm: float | Triple, source: np.ndarray
) -> Kronecker:
    widths = np.divide(triple(fwhm_mm), grid.voxel_mm)
    factors = [banded(profile, n, width) for n, width in zip(grid.shape, widths, strict=True)]
    return Kronecker(factors, grid.mask, source)


def point_spread(grid: Grid, fwhm_mm: float | Triple, *, source: Grid | None = None) -> Kronecker:
    """P: Gaussian blur of unit mass, from the voxels of ``source`` (default: the grid's own).

    P = Px ⊗ Py ⊗ Pz, each a Gaussian of ``fwhm_mm`` (one width, or one an axis) that is cut at three sds.
    """
    return _separable(psf_profile, grid, fwhm_mm, (source or grid).mask)


def correlation(grid: Grid, fwhm_mm: float | Triple) -> Kronecker:
    """D: Gaussian correlation between voxels, 2^(−(2d / ``fwhm_mm``)²) at a distance of d mm."""
    return _separable(correlation_profile, grid, fwhm_mm, grid.mask)


def weighting(values: np.ndarray) -> LinearOperator:
    """G: one weight a voxel, such as its probability of being grey matter."""
    return aslinearoperator(sparse.diags_array(np.asarray(values, float)))


def prior_covariance(grid: Grid, weights: np.ndarray, fwhm_mm: float | Triple) -> LinearOperator:
    """GDGᵀ, where G has ``weights`` (voxels,) on its diagonal, and D is `correlation`."""
    g = weighting(weights)
    return g @ correlation(grid, fwhm_mm) @ g.T


def blurred(psf: LinearOperator, covariance: LinearOperator) -> LinearOperator:
    """PQPᵀ: a covariance as the scanner sees it."""
    return psf @ covariance @ psf.T


class LocalMean:
    """Gaussian-weighted average over the mask, for arrays of shape (..., voxels)."""

    def __init__(self, grid: Grid, fwhm_mm: float) -> None:
        mask, widths = grid.mask[grid.box], fwhm_mm / np.array(grid.voxel_mm)
        self._shape, self._inside = mask.shape, np.flatnonzero(mask)
        lags = (np.subtract.outer(np.arange(n), np.arange(n)) for n in mask.shape)
        factors = map(correlation_profile, lags, widths)
        # Products of smaller weights would be subnormal, which is slow.
        self._factors = [np.where(factor < 1e-9, 0, factor).astype(np.float32) for factor in factors]
        self.mass: np.ndarray = self._sums(np.ones(grid.size, np.float32))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        out, volume = np.empty(values.shape, np.float32), np.zeros(self._shape, np.float32)
        for index in np.ndindex(values.shape[:-1]):
            volume.ravel()[self._inside] = values[index].astype(np.float32, copy=False)
            apply_factors(self._factors, volume).take(self._inside, out=out[index], mode="clip")
        return out

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self._sums(values) / self.mass


@lru_cache(maxsize=256)
def _correlation_root(n: int, fwhm_voxels: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(banded(correlation_profile, n, fwhm_voxels).toarray())
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def correlated_draw(grid: Grid, fwhm_mm: float | Triple, rng: np.random.Generator) -> np.ndarray:
    """One draw from N(0, D) over the grid's whole volume, shape (x, y, z)."""
    widths = np.divide(triple(fwhm_mm), grid.voxel_mm).tolist()
    return apply_factors(list(map(_correlation_root, grid.shape, widths)), rng.standard_normal(grid.shape))
