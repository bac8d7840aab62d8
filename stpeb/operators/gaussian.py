"""The spatial operators of Friston 2002 eq. 13 and 18."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from stpeb.core.arrays import real_array
from stpeb.errors import InputError, counted
from stpeb.operators.factors import banded, correlation_profile, psf_profile
from stpeb.operators.grid import Grid, Triple, lengths_mm, triple
from stpeb.operators.kronecker import Kronecker, apply_factors


def _require_grid(grid: Grid, name: str) -> None:
    if not isinstance(grid, Grid):
        raise InputError(f"{name} is of type {type(grid).__name__}, not a Grid. Give Grid(mask, voxel_mm).")


def _widths_mm(fwhm_mm: float | Triple) -> Triple:
    widths = lengths_mm(fwhm_mm, "fwhm_mm")
    if not all(width >= 0 for width in widths):
        raise InputError(f"fwhm_mm is {fwhm_mm!r}, and a width cannot be negative or NaN. Give 0 or more, in mm.")
    return widths


def _separable(
    profile: Callable[[np.ndarray, float], np.ndarray], grid: Grid, fwhm_mm: float | Triple, source: np.ndarray
) -> Kronecker:
    widths = np.divide(_widths_mm(fwhm_mm), grid.voxel_mm)
    factors = [banded(profile, n, width) for n, width in zip(grid.shape, widths, strict=True)]
    return Kronecker(factors, grid.mask, source)


def point_spread(grid: Grid, fwhm_mm: float | Triple, *, source: Grid | None = None) -> Kronecker:
    """P, the scanner's point-spread function: a Gaussian blur of unit mass (Friston 2002 eq. 14).

    P = Px ⊗ Py ⊗ Pz, where each factor is a Gaussian that is cut at three sds and sums to 1. What spreads beyond the
    mask is lost, so a flat image gets darker near the mask's edge.

    Parameters
    ----------
    grid
        The voxels of the blurred image.
    fwhm_mm
        The full width at half maximum, in mm: one width, or one for each array axis. A width of 0 does not blur.
    source
        The voxels of the image before the blur, such as grey matter alone; by default those of ``grid``. It must be
        a mask on the same volume, with the same shape and voxel size.

    Returns
    -------
    Kronecker
        An operator of shape (voxels of ``grid``, voxels of ``source``).

    Examples
    --------
    >>> import numpy as np
    >>> from stpeb.operators import Grid, point_spread
    >>> row = Grid(np.ones((5, 1, 1), bool), (2.0, 2.0, 2.0))
    >>> (point_spread(row, (4, 0, 0)) @ np.array([0.0, 0, 1, 0, 0])).round(2)
    array([0.03, 0.23, 0.47, 0.23, 0.03])
    """
    source = grid if source is None else source
    _require_grid(grid, "grid")
    _require_grid(source, "source")
    if source.shape != grid.shape:
        raise InputError(f"source has shape {source.shape}, but grid has {grid.shape}. Give two masks on one volume.")
    if np.inf in _widths_mm(fwhm_mm):
        raise InputError(f"fwhm_mm is {fwhm_mm!r}, and a blur cannot be infinitely wide. Give finite widths, in mm.")
    return _separable(psf_profile, grid, fwhm_mm, source.mask)


def correlation(grid: Grid, fwhm_mm: float | Triple) -> Kronecker:
    """D, a Gaussian correlation between voxels: 2^(−(2d / FWHM)²) at a distance of d mm.

    Parameters
    ----------
    grid
        The voxels.
    fwhm_mm
        The full width at half maximum, in mm: one width, or one for each array axis. With 0, voxels are independent.
        This is the width of the correlation itself, which is √2 times that of the kernel that would smooth white
        noise into it.

    Returns
    -------
    Kronecker
        A symmetric operator of shape (voxels, voxels), with ones on its diagonal.

    Examples
    --------
    Voxels that are half the width apart have a correlation of 0.5:

    >>> import numpy as np
    >>> from stpeb.operators import Grid, correlation
    >>> row = Grid(np.ones((3, 1, 1), bool), (2.0, 2.0, 2.0))
    >>> correlation(row, 4) @ np.array([1.0, 0, 0])
    array([1.    , 0.5   , 0.0625])
    """
    _require_grid(grid, "grid")
    return _separable(correlation_profile, grid, fwhm_mm, grid.mask)


def weighting(values: np.ndarray) -> LinearOperator:
    """G: one weight a voxel, such as its probability of being grey matter."""
    return aslinearoperator(sparse.diags_array(np.asarray(values, float)))


def prior_covariance(grid: Grid, weights: np.ndarray, fwhm_mm: float | Triple) -> LinearOperator:
    """GDGᵀ, the prior covariance of an effect that is smooth and lies in grey matter (Friston 2002 section 3).

    D is `correlation`, and G has the weights on its diagonal. Multiply the result by a variance to set its scale.

    Parameters
    ----------
    grid
        The voxels.
    weights
        Each voxel's prior sd up to that scale, (voxels,), such as its probability of being grey matter. A weight of
        0 allows no effect there.
    fwhm_mm
        The full width at half maximum of D, in mm: one width, or one for each array axis.

    Returns
    -------
    LinearOperator
        A symmetric operator of shape (voxels, voxels).
    """
    _require_grid(grid, "grid")
    values = real_array(weights, "weights", (0, 1, 2, 3))
    if values.shape != (grid.size,):
        raise InputError(
            f"weights has shape {values.shape}, but grid has {counted(grid.size, 'voxel')}. "
            "Give one weight a voxel, such as volume[grid.mask]."
        )
    g = weighting(values)
    return g @ correlation(grid, fwhm_mm) @ g.T


def blurred(psf: LinearOperator, covariance: LinearOperator) -> LinearOperator:
    """PQPᵀ, a covariance as the scanner sees it (Friston 2002 eq. 18).

    Parameters
    ----------
    psf
        The blur P, (voxels, source voxels), such as from `point_spread`.
    covariance
        The covariance Q before the blur, (source voxels, source voxels), such as from `prior_covariance`.

    Returns
    -------
    LinearOperator
        The covariance after the blur, (voxels, voxels).
    """
    if len(shape := np.shape(psf)) != 2:
        raise InputError(f"psf has shape {shape}. Give an operator, such as point_spread(grid, fwhm_mm).")
    if np.shape(covariance) != (shape[1], shape[1]):
        raise InputError(
            f"covariance has shape {np.shape(covariance)}, but psf takes {counted(shape[1], 'voxel')}. "
            "Build it on the grid that is the psf's source."
        )
    return psf @ covariance @ psf.T


class LocalMean:
    """Gaussian-weighted average over the mask, for arrays of shape (..., voxels).

    ``mass`` (voxels,) is the sum of each average's weights, which peak at 1: about how many voxels it is over.
    """

    def __init__(self, grid: Grid, fwhm_mm: float) -> None:
        self.fwhm_mm = fwhm_mm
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
