"""The model in the frequency domain, for a neighbourhood in which the prior's variances are constant.

A neighbourhood is taken as part of an endless lattice with the data's voxels: a plane, for a slice or a surface. There
the PSF, the bands and every correlation are diagonal, so each quantity is a mean over frequencies.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from stpeb.geometry.interface import Geometry
from stpeb.operators.factors import correlation_profile, psf_profile
from stpeb.operators.grid import Triple, triple
from stpeb.spatial.bands import Bands
from stpeb.spatial.model import WHITE_FLOOR, Components

_FREQUENCIES = 14  # along each axis, by Gauss-Legendre; they crowd towards 0, where wide components have their power


class _Lattice:
    """``weights`` (frequencies,) sum to 1."""

    def __init__(self, grid: Geometry) -> None:
        nodes, weights = np.polynomial.legendre.leggauss(_FREQUENCIES)
        nodes = (nodes + 1) / 2
        self._angles = np.pi * nodes**2
        self._axes = np.flatnonzero(grid.spanned) if grid.spanned.any() else [0]
        self._voxel_mm = grid.voxel_mm
        self.weights = self._product([weights * nodes] * len(self._axes))

    @staticmethod
    def _product(factors: Sequence[np.ndarray]) -> np.ndarray:
        return np.ravel(reduce(np.multiply.outer, factors))

    def _transform(self, fwhm_mm: float | Triple, profile: Callable[[np.ndarray, float], np.ndarray]) -> np.ndarray:
        """Of a separable kernel whose values sum to 1."""
        factors = []
        for width in np.divide(triple(fwhm_mm), self._voxel_mm)[self._axes]:
            lags = np.arange(-int(3 * width) - 1, int(3 * width) + 2)
            values = profile(lags, width)
            factors.append(np.cos(np.outer(self._angles, lags)) @ values / values.sum())
        return self._product(factors)

    def smoother(self, fwhm_mm: float) -> np.ndarray:
        return self._transform(fwhm_mm, correlation_profile)

    def psf(self, fwhm_mm: Triple) -> np.ndarray:
        return self._transform(fwhm_mm, psf_profile)

    def correlation(self, fwhm_mm: float | Triple) -> np.ndarray:
        """The power spectrum of a field of unit variance."""
        power = self._transform(fwhm_mm, correlation_profile).clip(0)
        return power / (self.weights @ power)


@dataclass(frozen=True, eq=False)
class Spectra:
    """Arrays whose last axis is the frequency. Variances are over the noise's.

    Attributes
    ----------
    weights : of a mean over frequencies
    bands : (bands, frequencies), the bands' filters
    psf : the PSF's filter
    scales : (scales, frequencies), the power of each scale of the prior at unit variance
    noise : the noise's power
    """

    weights: np.ndarray
    bands: np.ndarray
    psf: np.ndarray
    scales: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(
        cls, grid: Geometry, bands: Bands, scales: Sequence[Sequence[float]], psf_fwhm_mm: Triple, noise: Components
    ) -> "Spectra":
        """Each of the ``scales`` lists widths in mm, which share its variance equally."""
        lattice = _Lattice(grid)
        everything = np.ones(len(lattice.weights))
        ladder = np.array([everything, *(lattice.smoother(s.fwhm_mm) for s in bands.smoothers), 0 * everything])
        return cls(
            weights=lattice.weights,
            bands=ladder[:-1] - ladder[1:],
            psf=lattice.psf(psf_fwhm_mm),
            scales=np.array([np.mean([lattice.correlation(width) for width in scale], axis=0) for scale in scales]),
            noise=sum((c.variance * lattice.correlation(c.fwhm_mm) for c in noise), WHITE_FLOOR * everything),
        )

    def _over_the_noise(self, power: np.ndarray) -> np.ndarray:
        """(bands, scales): the energy that ``power`` (scales, frequencies) has in each band, over the noise's."""
        in_band = self.bands**2 * self.weights
        return np.maximum(in_band @ power.T / np.maximum(in_band @ self.noise, 1e-30)[:, None], 1e-12)

    @property
    def response(self) -> np.ndarray:
        """A (bands, scales): the ratio of signal to noise that a unit of each scale's variance gives each band."""
        return self._over_the_noise(self.scales * self.psf**2)

    @property
    def covariance(self) -> np.ndarray:
        """(bands, scales): likewise, the covariance of θ with the data. Without a PSF it is the `response`."""
        return self._over_the_noise(self.scales * self.psf)

    @property
    def passed(self) -> np.ndarray:
        """(scales,): the share of each one's variance that the PSF leaves."""
        return np.minimum(self.scales * self.psf**2 @ self.weights, 1)

    @property
    def finest_dof(self) -> float:
        """The degrees of freedom of the noise's finest band, for each voxel."""
        power = self.bands[0] ** 2 * self.noise
        return float((self.weights @ power) ** 2 / max(self.weights @ power**2, 1e-300))

    def posterior_variance(self, variances: np.ndarray) -> np.ndarray:
        """Wiener's variance of θ given the data, for each of the prior ``variances`` (any, scales)."""
        signal = variances @ self.scales
        return (signal * self.noise / (self.psf**2 * signal + self.noise)) @ self.weights
