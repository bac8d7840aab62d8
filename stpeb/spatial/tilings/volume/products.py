"""Covariance components applied to many small images at once, each about its own tile."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from stpeb.operators.factors import correlation_profile, psf_profile
from stpeb.operators.kronecker import apply_factors, apply_summed_factors
from stpeb.spatial.model import NOISE, Components, Weights
from stpeb.spatial.tilings.volume.tiles import SELF, Box, Cubes

_DENSE_VOXELS = 64  # up to this size, one GEMM with the whole kernel beats three with its factors
_BATCH_VALUES = 1_200_000  # with fewer, threads wait on each other for the GIL
_CACHED_VALUES = 600_000  # what is summed and weighted at a time should stay in cache


class Products(NamedTuple):
    """For images w, over the target box, each of shape (tiles, images, offsets, tile voxels)."""

    data: np.ndarray
    """(PQPᵀ + noise) w, without the white floor."""
    signal: np.ndarray
    """QPᵀ w: the covariance of θ with wᵀb."""


class _Kernel(NamedTuple):
    """The components that share a weight: three ``factors`` (widths, out, in), and the part of the target reached."""

    factors: list[np.ndarray]
    reached: tuple[slice, ...]


def _flushed(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    # Subnormal numbers slow GEMM a hundredfold on some processors.
    tiny = 1e-3 * np.finfo(dtype).eps * np.abs(matrix).max()
    return np.where(np.abs(matrix) < tiny, 0, matrix).astype(dtype)


@lru_cache(maxsize=4096)
def _factor(profile: Callable, width: float, rows: range, columns: range, dtype: np.dtype) -> np.ndarray:
    return _flushed(profile(np.subtract.outer(rows, columns), width), dtype)


def _factors(
    profile: Callable, widths: np.ndarray, rows: list[range], columns: list[range], dtype: np.dtype
) -> list[np.ndarray]:
    return [_factor(profile, *axis, dtype) for axis in zip(widths, rows, columns, strict=True)]


def _reached(factor: np.ndarray) -> slice:
    """The rows of (widths, out, in) that rounding would not lose."""
    largest = np.abs(factor).max(axis=(0, 2))
    (rows,) = np.nonzero(largest >= 0.1 * np.finfo(factor.dtype).eps * largest.max())
    return slice(rows[0], rows[-1] + 1)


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
        self._shape = target.shape * tiling.shape
        self._latent_shape = self._shape + 2 * tiling.halo
        offsets = target.offsets if only is None else only
        self._count, self._latent_voxels = len(offsets), tiling.voxels_in(target, offsets, halo=True)
        self._runs = tiling.voxels_in(target, offsets, halo=False)[:, :: tiling.shape[2]] // tiling.shape[2]
        self._blurred = bool(tiling.halo.any())
        self._psf_in = self._factors(psf_profile, tiling.psf_voxels, (source, True), (source, False))
        self._psf_out = self._factors(psf_profile, tiling.psf_voxels, (target, False), (target, True))
        used = [c for c in components if c.variance != 0]
        self._kernels = {
            name: self._kernel(tuple(c for c in used if c.weight == name), halo=name != NOISE)
            for name in dict.fromkeys(c.weight for c in used)
        }
        self._priors = [name for name in self._kernels if name != NOISE]
        is_small = source == SELF and tiling.voxels <= _DENSE_VOXELS and target.shape.max() <= 5
        self._dense = {name: self._whole(own) for name, own in self._kernels.items() if is_small and not self._blurred}

    def _factors(
        self, profile: Callable, widths: np.ndarray, rows: tuple[Box, bool], columns: tuple[Box, bool]
    ) -> list[np.ndarray]:
        tiling = self.tiling
        to, start = (tiling.spans(box, tiling.halo * halo) for box, halo in (rows, columns))
        return _factors(profile, widths, to, start, self.dtype)

    def _kernel(self, components: Components, halo: bool) -> _Kernel:
        ends = (self.target, halo), (self.source, halo)
        widths = [np.divide(c.fwhm_mm, self.tiling.grid.voxel_mm) for c in components]
        by_width = [self._factors(correlation_profile, width, *ends) for width in widths]
        factors = [np.stack(axis) for axis in zip(*by_width, strict=True)]
        reached = tuple(map(_reached, factors))
        factors[0] *= np.array([c.variance for c in components], self.dtype)[:, None, None]
        return _Kernel([np.ascontiguousarray(k[:, rows]) for k, rows in zip(factors, reached, strict=True)], reached)

    def _whole(self, kernel: _Kernel) -> np.ndarray:
        """(tile voxels, offsets × tile voxels), up to the last offset that is reached."""
        voxels = self.tiling.voxels
        spread = np.zeros((voxels, *self._shape), self.dtype)
        units = np.eye(voxels, dtype=self.dtype).reshape(-1, *self.tiling.shape)
        spread[:, *kernel.reached] = apply_summed_factors(kernel.factors, units)
        whole = self._by_tile(spread)
        last = np.flatnonzero(whole.any(axis=(0, 2))).max(initial=0)
        return _flushed(whole[:, : last + 1].reshape(voxels, -1), self.dtype)

    def _by_tile(self, volumes: np.ndarray, count: int | None = None) -> np.ndarray:
        """(..., x, y, z) over the target box to (..., offsets, tile voxels), for all offsets or the first ``count``."""
        # Copying each run along z as one opaque item is several times faster than number by number.
        runs = np.ascontiguousarray(volumes).view(f"V{self.tiling.shape[2] * volumes.itemsize}")
        return runs.reshape(*volumes.shape[:-3], -1).take(self._runs[:count], axis=-1).view(volumes.dtype)

    def batches(self, count: int, images: int) -> Iterator[slice]:
        """Slices of ``count`` tiles that are large enough to amortise calls, and no larger."""
        return _slices(count, _BATCH_VALUES // (images * self._latent_shape.prod()))

    def _weight(self, name: str, tiles: np.ndarray, box: Box) -> np.ndarray:
        return self.tiling.patches(self.weights[name], tiles, box, halo=name != NOISE)[:, None]

    def __call__(self, tiles: np.ndarray, images: np.ndarray, *, signal: int = 0) -> Products:
        """``images`` is (tiles, images, source tiles × tile voxels). ``signal`` is given at that many offsets."""
        voxels = self.tiling.voxels
        out = Products(*(np.zeros((*images.shape[:2], n, voxels), self.dtype) for n in (self._count, signal)))
        if self._dense:
            self._by_whole_kernels(tiles, images, out)
        elif self._kernels:
            volumes = self.tiling.by_voxel(images.reshape(*images.shape[:2], -1, voxels), self.source)
            self._by_factors(tiles, volumes, out)
        return out

    def _by_whole_kernels(self, tiles: np.ndarray, images: np.ndarray, out: Products) -> None:
        voxels = self.tiling.voxels

        def add(name: str) -> None:
            source = images * self._weight(name, tiles, SELF).reshape(len(tiles), 1, voxels)
            part = (source.reshape(-1, voxels) @ self._dense[name]).reshape(*images.shape[:2], -1, voxels)
            part *= self._by_tile(self._weight(name, tiles, self.target), part.shape[2])
            out.data[:, :, : part.shape[2]] += part

        for name in self._priors:
            add(name)
        out.signal[:] = out.data[:, :, : out.signal.shape[2]]
        if NOISE in self._dense:
            add(NOISE)

    def _by_factors(self, tiles: np.ndarray, images: np.ndarray, out: Products) -> None:
        weights = {
            name: (self._weight(name, tiles, self.source), self._weight(name, tiles, self.target)[:, :, *own.reached])
            for name, own in self._kernels.items()
        }

        def add(total: np.ndarray | None, name: str, source: np.ndarray) -> np.ndarray:
            (before, after), kernel = weights[name], self._kernels[name]
            shape = self._shape if name == NOISE else self._latent_shape
            part = apply_summed_factors(kernel.factors, source * before)
            part *= after
            if total is None and (part.shape[2:] == shape).all():
                return part
            total = np.zeros((*part.shape[:2], *shape), self.dtype) if total is None else total
            total[:, :, *kernel.reached] += part
            return total

        widest_first = sorted(self._priors, key=lambda name: -weights[name][1].size)
        for some in _slices(images.shape[1], _CACHED_VALUES // (len(tiles) * self._latent_shape.prod())):
            total, signal = None, out.signal.shape[2]
            back = apply_factors(self._psf_in, images[:, some]) if self._blurred and self._priors else images[:, some]
            for name in widest_first:
                total = add(total, name, back)
            if total is not None and self._blurred:
                out.signal[:, some] = total.reshape(*total.shape[:2], -1).take(self._latent_voxels[:signal], axis=2)
                total = apply_factors(self._psf_out, total)
            elif total is not None:
                out.signal[:, some] = self._by_tile(total, signal)
            if NOISE in self._kernels:
                total = add(total, NOISE, images[:, some])
            assert total is not None
            out.data[:, some] = self._by_tile(total)


def signal_about(
    tiling: Cubes, prior: Components, weights: Weights, tiles: np.ndarray, images: np.ndarray, box: Box
) -> np.ndarray:
    """QPᵀ w in each tile and its overlap, (tiles, x, y, z), for one image w (tiles, x, y, z) over the box about it."""
    seen, latent = tiling.spans(box, np.zeros(3, int)), tiling.spans(box, tiling.halo)
    about = tiling.spans(SELF, tiling.overlap)
    within = [slice(own.start - whole.start, own.stop - whole.start) for own, whole in zip(about, latent, strict=True)]
    if tiling.halo.any():
        images = apply_factors(_factors(psf_profile, tiling.psf_voxels, latent, seen, images.dtype), images)
    total = np.zeros((len(tiles), *map(len, about)), images.dtype)
    for c in prior:
        g, widths = tiling.patches(weights[c.weight], tiles, box, halo=True), np.divide(c.fwhm_mm, tiling.grid.voxel_mm)
        spread = apply_factors(_factors(correlation_profile, widths, about, latent, images.dtype), images * g)
        total += c.variance * g[:, *within] * spread
    return total


def _slices(count: int, size: int) -> Iterator[slice]:
    return (slice(start, start + max(size, 1)) for start in range(0, count, max(size, 1)))
