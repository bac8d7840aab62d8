"""The whole brain's modes as one block-sparse system: exact evidence, and draws from the joint posterior."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stpeb.core.likelihood import LOG_2PI
from stpeb.core.sparse_factor import SparseFactor
from stpeb.spatial.tilings.interface import Field
from stpeb.spatial.tilings.modes import Basis

_DRAWS_A_SOLVE = 25


class Plateau(NamedTuple):
    """What the data say of a further, even rise of θ over some voxels.

    ``missed`` (those voxels,) is the share of such a rise that the posterior mean lacks.
    """

    height: float
    error: float
    missed: np.ndarray


class JointPosterior:
    """θ given all the modes at once, with the prior and the noise taken as known."""

    def __init__(self, basis: Basis, field: Field, factor: SparseFactor, floor: float, effect: np.ndarray) -> None:
        self._basis, self._field, self._floor = basis, field, floor
        self.factor = factor
        z = self._z = self._project(effect[None])
        self.mean = next(self._filtered(z))
        # A mode is a unit vector over the noise sd. This term makes the density one of the data in their
        # own units, exactly so when all modes are kept.
        gram = basis.vectors @ basis.vectors.swapaxes(1, 2)
        gram += np.eye(gram.shape[1]) * ~basis.present[:, None]
        misfit = float(z[:, 0] @ self.factor.solve(z)[:, 0])
        log_det = self.factor.log_det - float(np.linalg.slogdet(gram)[1].sum())
        self.log_evidence = -0.5 * (log_det + misfit + len(z) * LOG_2PI)

    def _project(self, images: np.ndarray) -> np.ndarray:
        return self._basis.project(images)[self._basis.present]

    def _filtered(self, z: np.ndarray) -> Iterator[np.ndarray]:
        """QPᵀW C⁻¹ z over the mask, for each column of z."""
        basis, field = self._basis, self._field
        alpha = np.zeros((*basis.present.shape, z.shape[1]))
        alpha[basis.present] = self.factor.solve(z)
        for image in basis.tiling.join(basis.vectors.swapaxes(1, 2) @ alpha).T:
            yield field.spread(field.psf.T @ image)[field.inside]

    def _indicator(self, voxels: np.ndarray) -> np.ndarray:
        chosen = np.zeros(len(self._field.inside))
        chosen[np.flatnonzero(self._field.inside)[voxels]] = 1
        return chosen

    def average_variances(self, voxels: np.ndarray) -> tuple[float, float]:
        """The prior and the posterior variance of θ averaged over some of the mask's voxels."""
        latent = self._indicator(voxels) / len(voxels)
        spread = self._field.spread(latent)
        z = self._project((self._field.psf @ spread)[None])
        prior = float(latent @ spread)
        return prior, max(prior - float(z[:, 0] @ self.factor.solve(z)[:, 0]), 0.0)

    def plateau(self, voxels: np.ndarray) -> Plateau:
        """By generalised least squares, with the rest of θ as noise."""
        seen = self._project((self._field.psf @ self._indicator(voxels))[None])
        weights = self.factor.solve(seen)[:, 0]
        precision = max(float(weights @ seen[:, 0]), 1e-300)
        missed = 1 - next(self._filtered(seen))[voxels]
        return Plateau(float(weights @ self._z[:, 0]) / precision, precision**-0.5, missed)

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Each draw is the mean plus the error that the same estimator makes on data from the model."""
        for start in range(0, count, _DRAWS_A_SOLVE):
            truths, data = [], []
            for _ in range(min(_DRAWS_A_SOLVE, count - start)):
                theta, seen = self._field.signal_draw(rng)
                truths.append(theta)
                data.append(seen + self._field.noise_draw(self._floor, rng))
            for theta, estimate in zip(truths, self._filtered(self._project(np.array(data))), strict=True):
                yield self.mean + theta - estimate
