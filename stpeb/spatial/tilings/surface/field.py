"""The model's operators on a whole surface, which has no PSF."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from stpeb.geometry.surface import Surface
from stpeb.spatial.model import NOISE, Components, Weights, prior_and_noise
from stpeb.spatial.tilings.interface import Field


class SurfaceField(Field):
    def __init__(self, surface: Surface, components: Components, weights: Weights) -> None:
        self._surface, self._weights = surface, {name: image[surface.mask] for name, image in weights.items()}
        self._prior, self._noise = prior_and_noise(components)
        self.inside, self.psf = np.ones(surface.size, bool), aslinearoperator(sparse.eye_array(surface.size))

    def _draw(self, components: Components, rng: np.random.Generator) -> np.ndarray:
        total = np.zeros(self._surface.size)
        for c in components:
            root = self._surface.root(c.fwhm_mm[0])
            total += np.sqrt(c.variance) * self._weights[c.weight] * (root @ rng.standard_normal(root.shape[1]))
        return total

    def signal_draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        theta = self._draw(self._prior, rng)
        return theta, theta

    def noise_draw(self, floor: float, rng: np.random.Generator) -> np.ndarray:
        white = np.sqrt(floor) * self._weights[NOISE] * rng.standard_normal(self._surface.size)
        return self._draw(self._noise, rng) + white

    def spread(self, latent: np.ndarray) -> np.ndarray:
        total = np.zeros(self._surface.size)
        for c in self._prior:
            root, g = self._surface.root(c.fwhm_mm[0]), self._weights[c.weight]
            total += c.variance * g * (root @ (root.T @ (g * latent)))
        return total
