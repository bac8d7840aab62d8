"""Covariance components applied to many small images at once, each about its own tile."""

from collections.abc import Callable, Iterator
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from stpeb.operators.factors import correlation_profile, psf_profile
from stpeb.operators.kronecker import apply_factors
from stpeb.spatial.model import NOISE, Components, Weights
from stpeb.spatial.tilings.volume.tiles import SELF, Box, Cubes

_DENSE_VOXELS = 64  # up to this size, one GEMM with the whole kernel beats three with its factors
_BATCH_VALUES = 300_000  # a batch's products should stay in cache


class Products(NamedTuple):
    """For images w, over the target box, each of shape (tiles, images, offsets, tile voxels)."""

    data: np.ndarray
    """(PQPᵀ + noise) w, without the white floor."""
    signal: np.ndarray
    """QPᵀ w: the covariance of θ with wᵀb."""


def _flushed(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    # Subnormal numbers slow GEMM a hundredfold on some processors.
    tiny = 1e-3 * np.finfo(dtype).eps * np.abs(matrix).max()
    return np.where(np.abs(matrix) < tiny, 0, matrix).astype(dtype)


@lru_cache(maxsize=4096)
def _factor(profile: Callable, width: float, rows: range, columns: range, dtype: np.dtype) -> np.ndarray:
    return _flushed(profile(np.subtract.outer(rows, columns), width), dtype)


class Spreader:
    """Applies summed components from the box ``source`` about a tile to the box ``target``, or ``only`` these of
    its offsets."""

    def __init__(
        self,
        tiling: Cubes,
        components: Components,
        weights: Weights,
        target: Box,
        dtype: np.dtype,
        source: Box = SELF,
        only: np.ndarray | None = None,
    ) -> None:
        self.tiling, self.weights, self.dtype = tiling, weights, dtype
        self.source, self.target = source, target
        offsets = target.offsets if only is None else only
        self._count, self._latent_voxels = len(offsets), tiling.voxels_in(target, offsets, halo=True)
        self._runs = tiling.voxels_in(target, offsets, halo=False).ravel()[:: tiling.shape[2]] // tiling.shape[2]
        self._blurred = bool(tiling.halo.any())
        self._dense = source == SELF and tiling.voxels <= _DENSE_VOXELS and target.shape.max() <= 5
        self._psf_in = self._factors(psf_profile, tiling.psf_voxels, (source, True), (source, False))
        self._psf_out = self._factors(psf_profile, tiling.psf_voxels, (target, False), (target, True))
        used = [c for c in components if c.variance != 0]
        self._kernels = {
            name: self._kernel(tuple(c for c in used if c.weight == name), self._blurred and name != NOISE)
            for name in dict.fromkeys(c.weight for c in used)
        }

    def _factors(
        self, profile: Callable, widths: np.ndarray, rows: tuple[Box, bool], columns: tuple[Box, bool]
    ) -> list[np.ndarray]:
        def voxels(box: Box, halo: bool, axis: int) -> range:
            size, margin = self.tiling.shape[axis], self.tiling.halo[axis] * halo
            return range(box.low[axis] * size - margin, (box.high[axis] + 1) * size + margin)

        return [_factor(profile, widths[a], voxels(*rows, a), voxels(*columns, a), self.dtype) for a in range(3)]

    def _kernel(self, components: Components, halo: bool) -> list[np.ndarray]:
        """The three factors, stacked over widths; or, for small tiles, their summed Kronecker product."""
        ends = (self.source, halo), (self.target, halo)
        widths = [np.divide(c.fwhm_mm, self.tiling.grid.voxel_mm) for c in components]
        factors = [self._factors(correlation_profile, width, *ends) for width in widths]
        kx, ky, kz = (np.stack(axis) for axis in zip(*factors, strict=True))
        kx *= np.array([c.variance for c in components], self.dtype)[:, None, None]
        if halo or not self._dense:
            return [kx, ky, kz]
        units = np.eye(self.tiling.voxels, dtype=self.dtype).reshape(-1, *self.tiling.shape)
        whole = self._by_tile(_expand([kx, ky, kz], units))
        return [_flushed(whole.reshape(self.tiling.voxels, -1), self.dtype)]

    def _by_tile(self, volumes: np.ndarray) -> np.ndarray:
        """(..., x, y, z) over the target box to (..., offsets, tile voxels)."""
        # Copying each run along z as one opaque item is several times faster than number by number.
        runs = np.ascontiguousarray(volumes).view(f"V{self.tiling.shape[2] * volumes.itemsize}")
        runs = runs.reshape(*volumes.shape[:-3], -1).take(self._runs, axis=-1)
        return runs.view(volumes.dtype).reshape(*volumes.shape[:-3], self._count, self.tiling.voxels)

    def _values(self) -> int:
        return int(np.prod(self.target.shape * self.tiling.shape + 2 * self.tiling.halo))

    def batches(self, count: int, images: int) -> Iterator[slice]:
        """Slices of ``count`` tiles that are large enough to amortise calls, and no larger."""
        size = max(1, _BATCH_VALUES // (images * self._values()))
        return (slice(start, start + size) for start in range(0, count, size))

    def _weight(self, name: str, tiles: np.ndarray, box: Box, halo: bool) -> np.ndarray:
        return self.tiling.patches(self.weights[name], tiles, box, halo=halo)[:, None]

    def _plain(self, name: str, tiles: np.ndarray, images: np.ndarray) -> np.ndarray:
        kernel, source = self._kernels[name], images * self._weight(name, tiles, self.source, False)
        if self._dense:
            out = source.reshape(-1, self.tiling.voxels) @ kernel[0]
            out = out.reshape(*images.shape[:2], -1, self.tiling.voxels)
        else:
            out = self._by_tile(_expand(kernel, source))
        out *= self._by_tile(self._weight(name, tiles, self.target, False))
        return out

    def _through_psf(self, names: list[str], tiles: np.ndarray, images: np.ndarray, signal: int) -> Products:
        tiling = self.tiling
        back = apply_factors(self._psf_in, images)
        sources = [back * self._weight(name, tiles, self.source, True) for name in names]
        targets = [self._weight(name, tiles, self.target, True) for name in names]
        data = np.empty((*images.shape[:2], self._count, tiling.voxels), self.dtype)
        cross = np.empty_like(data[:, :, :signal])
        size = max(1, _BATCH_VALUES // (2 * len(tiles) * self._values()))
        for some in (slice(start, start + size) for start in range(0, images.shape[1], size)):
            parts = (_expand(self._kernels[n], source[:, some]) for n, source in zip(names, sources, strict=True))
            latent = reduce(_add, (np.multiply(p, g, out=p) for p, g in zip(parts, targets, strict=True)))
            data[:, some] = self._by_tile(apply_factors(self._psf_out, latent))
            cross[:, some] = latent.reshape(*latent.shape[:2], -1).take(self._latent_voxels[:signal], axis=2)
        return Products(data, cross)

    def __call__(self, tiles: np.ndarray, images: np.ndarray, *, signal: int = 0) -> Products:
        """``images`` is (tiles, images, source tiles × tile voxels). ``signal`` is given at that many offsets."""
        tiling = self.tiling
        shape = (*images.shape[:2], self._count, tiling.voxels)
        images = tiling.by_voxel(images.reshape(*shape[:2], -1, tiling.voxels), self.source)
        priors = [name for name in self._kernels if name != NOISE]
        if not priors:
            data = cross = np.zeros(shape, self.dtype)
        elif self._blurred:
            data, cross = self._through_psf(priors, tiles, images, signal)
        else:
            data = cross = reduce(_add, (self._plain(name, tiles, images) for name in priors))
        if NOISE in self._kernels:
            noise = self._plain(NOISE, tiles, images)
            data = _add(noise, data) if priors else noise
        return Products(data, cross[:, :, :signal])


def _add(total: np.ndarray, part: np.ndarray) -> np.ndarray:
    total += part
    return total


def _expand(factors: list[np.ndarray], images: np.ndarray) -> np.ndarray:
    """Σ over widths of the Kronecker product, for transposed factors (widths, in, out).

    Each product contracts the leading axis and appends the new one, so each is one large GEMM, and the
    last, which makes the big array, sums over widths as it goes.
    """
    kx, ky, kz = factors
    *batch, x, y, z = images.shape
    out = np.ascontiguousarray(images.reshape(-1, x * y * z).T).reshape(x, -1).T @ kx
    out = out.reshape(len(kx), y, -1).swapaxes(1, 2) @ ky
    out = out.reshape(len(kx) * z, -1).T @ kz.reshape(len(kx) * z, -1)
    return out.reshape(*batch, kx.shape[2], ky.shape[2], kz.shape[2])
