"""The whole volume's modes as one block-sparse system: exact evidence, and draws from the joint posterior."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stpeb.core.likelihood import LOG_2PI
from stpeb.core.sparse_factor import SparseFactor
from stpeb.operators.factors import FWHM_PER_SIGMA
from stpeb.spatial.model import NOISE, Components, Weights
from stpeb.spatial.modes import Basis
from stpeb.spatial.products import Spreader
from stpeb.spatial.tiles import Box, Tiling
from stpeb.spatial.volume import Volume

_NEGLIGIBLE = 1e-9  # correlation below which a pair of tiles gets no block
_BYTES_AN_ENTRY = 36  # the blocks, the matrix made of them, and CHOLMOD's permuted copy
_DRAWS_A_SOLVE = 25


def block_reach(tiling: Tiling, components: Components) -> np.ndarray:
    """How many tiles apart, along each axis, modes can be correlated."""
    blur = 2 * np.square(tiling.psf_fwhm_mm)
    widths = [np.sqrt(np.square(c.fwhm_mm) + blur * (c.weight != NOISE)) for c in components if c.variance]
    mm = np.max(widths, axis=0) / FWHM_PER_SIGMA * np.sqrt(-2 * np.log(_NEGLIGIBLE))
    return np.minimum(np.ceil(mm / tiling.grid.voxel_mm / tiling.shape), tiling.lattice - 1).astype(int)


def bytes_needed(tiling: Tiling, components: Components, modes: int) -> float:
    """An upper estimate: the blocks, and a factor that fills the band between them."""
    reach, at = block_reach(tiling, components), tiling.coordinates
    pairs = sum(int((np.abs(at[index:] - here) <= reach).all(axis=1).sum()) for index, here in enumerate(at))
    band = int((np.searchsorted(at[:, 0], at[:, 0] + reach[0], "right") - np.arange(len(at))).sum())
    return float(modes**2 * (_BYTES_AN_ENTRY * pairs + 16 * band))


def block_columns(
    basis: Basis, weights: Weights, tiles: np.ndarray, *, components: Components, floor: float
) -> sparse.csc_array:
    """These tiles' columns of the lower triangle of C = Wᵀ(PQPᵀ + noise)W."""
    tiling, reach = basis.tiling, block_reach(basis.tiling, components)
    number = np.cumsum(basis.present).reshape(basis.present.shape).astype(np.int32) - 1
    values, rows = [], []
    for tile in tiles[:, None]:
        here = tiling.coordinates[tile[0]]
        x, y, z = -np.minimum(reach, here) * (0, 1, 1)
        u, v, w = np.minimum(reach, tiling.lattice - 1 - here)
        box = Box((x, y, z), (u, v, w))
        data = Spreader(tiling, components, weights, box, basis.dtype)(tile, basis.vectors[tile]).data[0]
        (others,) = tiling.neighbours(tile, box.offsets)
        later = (others >= tile) & (others < tiling.count)
        others = others[later]
        column = (basis.vectors[others] @ data[:, later].transpose(1, 2, 0))[basis.present[others]]
        index = number[others][basis.present[others]]
        for mode in range(basis.present[tile].sum()):
            column[mode, mode] += floor
            values.append(column[mode:, mode])
            rows.append(index[mode:])
    starts = np.r_[0, np.cumsum([len(column) for column in rows])]
    shape = int(basis.present.sum()), len(rows)
    return sparse.csc_array((np.concatenate(values), np.concatenate(rows), starts), shape)


class Plateau(NamedTuple):
    """What the data say of a further, even rise of θ over some voxels.

    ``missed`` (those voxels,) is the share of such a rise that the posterior mean lacks.
    """

    height: float
    error: float
    missed: np.ndarray


class JointPosterior:
    """θ given all the modes at once, with the prior and the noise taken as known."""

    def __init__(self, basis: Basis, volume: Volume, factor: SparseFactor, floor: float, effect: np.ndarray) -> None:
        self._basis, self._volume, self._floor = basis, volume, floor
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
        basis, volume = self._basis, self._volume
        alpha = np.zeros((*basis.present.shape, z.shape[1]))
        alpha[basis.present] = self.factor.solve(z)
        for image in basis.tiling.join(basis.vectors.swapaxes(1, 2) @ alpha).T:
            yield volume.spread(volume.psf.T @ image)[volume.inner.mask.ravel()]

    def _indicator(self, voxels: np.ndarray) -> np.ndarray:
        chosen = np.zeros(len(self.mean))
        chosen[voxels] = 1
        return self._volume.inner.unmask(chosen).ravel()

    def average_variances(self, voxels: np.ndarray) -> tuple[float, float]:
        """The prior and the posterior variance of θ averaged over some of the mask's voxels."""
        latent = self._indicator(voxels) / len(voxels)
        spread = self._volume.spread(latent)
        z = self._project((self._volume.psf @ spread)[None])
        prior = float(latent @ spread)
        return prior, max(prior - float(z[:, 0] @ self.factor.solve(z)[:, 0]), 0.0)

    def plateau(self, voxels: np.ndarray) -> Plateau:
        """By generalised least squares, with the rest of θ as noise."""
        seen = self._project((self._volume.psf @ self._indicator(voxels))[None])
        weights = self.factor.solve(seen)[:, 0]
        precision = max(float(weights @ seen[:, 0]), 1e-300)
        missed = 1 - next(self._filtered(seen))[voxels]
        return Plateau(float(weights @ self._z[:, 0]) / precision, precision**-0.5, missed)

    def draws(self, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Each draw is the mean plus the error that the same estimator makes on data from the model."""
        for start in range(0, count, _DRAWS_A_SOLVE):
            truths, data = [], []
            for _ in range(min(_DRAWS_A_SOLVE, count - start)):
                theta, seen = self._volume.signal_draw(rng)
                truths.append(theta)
                data.append(seen + self._volume.noise_draw(self._floor, rng))
            for theta, estimate in zip(truths, self._filtered(self._project(np.array(data))), strict=True):
                yield self.mean + theta - estimate
