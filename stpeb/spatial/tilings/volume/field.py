"""The model's operators on the whole volume: draws from it, and products with its prior."""

import numpy as np

from stpeb.operators.factors import psf_radius
from stpeb.operators.gaussian import correlated_draw, correlation, point_spread
from stpeb.operators.grid import Grid, Triple
from stpeb.spatial.model import NOISE, Components, Weights, prior_and_noise
from stpeb.spatial.tilings.interface import Field


class VolumeField(Field):
    """θ lives on the mask's bounding box and the PSF's margin about it; data live on the mask."""

    def __init__(self, grid: Grid, psf_fwhm_mm: Triple, components: Components, weights: Weights) -> None:
        halo = [psf_radius(width) for width in np.divide(psf_fwhm_mm, grid.voxel_mm)]
        spans = [np.arange(side.start - h, side.stop + h) for side, h in zip(grid.box, halo, strict=True)]
        index = np.ix_(*(span.clip(0, n - 1) for span, n in zip(spans, grid.shape, strict=True)))
        self.inner = Grid(np.pad(grid.mask[grid.box], np.transpose([halo, halo])), grid.voxel_mm)
        self.whole = Grid(np.ones(self.inner.shape, bool), grid.voxel_mm)
        self.weights = {name: image[index] for name, image in weights.items()}
        self.psf = point_spread(self.inner, psf_fwhm_mm, source=self.whole)
        self.inside = self.inner.mask.ravel()
        self.prior, self.noise = prior_and_noise(components)

    def _draw(self, components: Components, rng: np.random.Generator) -> np.ndarray:
        total = np.zeros(self.whole.shape)
        for c in components:
            total += np.sqrt(c.variance) * self.weights[c.weight] * correlated_draw(self.whole, c.fwhm_mm, rng)
        return total

    def signal_draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        theta = self._draw(self.prior, rng)
        return theta[self.inner.mask], self.psf @ theta.ravel()

    def noise_draw(self, floor: float, rng: np.random.Generator) -> np.ndarray:
        white = np.sqrt(floor) * self.weights[NOISE][self.inner.mask] * rng.standard_normal(self.inner.size)
        return self._draw(self.noise, rng)[self.inner.mask] + white

    def spread(self, latent: np.ndarray) -> np.ndarray:
        total = np.zeros(self.whole.size)
        for c in self.prior:
            g = self.weights[c.weight].ravel()
            total += c.variance * g * (correlation(self.whole, c.fwhm_mm) @ (g * latent))
        return total
