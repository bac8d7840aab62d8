"""The Dask graph: basis → reduction → EM → reconstruction. Workers do the algebra; the client adds scores."""

from copy import copy
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
from dask.delayed import Delayed
from scipy import sparse

from stpeb.cluster.runtime import Runtime, task
from stpeb.core.scoring import Estimate, Score, bounded_step, fisher_scoring
from stpeb.operators.grid import Triple
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.solver.em import ReducedWindows
from stpeb.spatial.solver.memory import WORKSPACE_BYTES
from stpeb.spatial.solver.plan import explained_by_size
from stpeb.spatial.solver.posterior import Moments, tile_posteriors
from stpeb.spatial.tilings.interface import Counts, Tiling, WindowLayout
from stpeb.spatial.tilings.modes import Basis, local_modes

_VOXELS_A_TASK, _LEAST_TILES_A_TASK = 6144, 16
_WINDOWS_A_TASK = 24
_EXACT_INFORMATION_WINDOWS = 8
_RESULT_BYTES_A_VOXEL = 160


def _runs(count: int, longest: int) -> list[np.ndarray]:
    """Consecutive runs of near-equal length, an even number of them; fixed, so results are repeatable."""
    pieces = min(count, 2 * -(-count // (2 * longest)))
    return np.array_split(np.arange(count), pieces)


def _stacked(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts)


def _side_by_side(*parts: sparse.csc_array) -> sparse.csc_array:
    return sparse.hstack(parts, format="csc")


def _prepared(tiling: Tiling, weights: Weights) -> Weights:
    return {name: tiling.prepared(image, image.dtype.type) for name, image in weights.items()}


def _blocks(
    layout: WindowLayout, basis: Basis, weights: Weights, components: Components, *_: Moments, tiles: np.ndarray
) -> Any:
    """The unused `Moments` only make this task wait for an earlier one, which bounds the blocks in memory."""
    return layout.blocks(basis, weights, components, tiles)


class ModeSpace:
    """The local modes of one brain, held by the workers."""

    def __init__(
        self,
        runtime: Runtime,
        tiling: Tiling,
        amplitude: np.ndarray,
        fwhm_mm: Triple,
        count: int,
        dtype: type = np.float64,
    ) -> None:
        self.runtime, self.tiling, self.count = runtime, tiling, count
        self.tiles_a_task = max(_VOXELS_A_TASK // tiling.voxels, _LEAST_TILES_A_TASK)
        self.runs = _runs(tiling.count, self.tiles_a_task)
        self.shared_tiling, shared = runtime.put(tiling), runtime.put(amplitude)
        parts = [
            task(local_modes, self.shared_tiling, run, shared, fwhm_mm=fwhm_mm, count=count, dtype=dtype)
            for run in self.runs
        ]
        (self.modes,) = runtime.keep([task(_stacked, *parts)])
        (self._present,) = runtime.gather([task(np.any, self.modes, axis=2)])

    def modes_used(self, count: int, tiles: np.ndarray | slice = slice(None)) -> int:
        """How many modes there are among each of these tiles' first ``count``."""
        return int(self._present[tiles, :count].sum())


class Reduction:
    """Images projected on the modes, with the fits and posteriors that can be had from them."""

    def __init__(self, space: ModeSpace, images: np.ndarray, noise_sd: np.ndarray, dtype: type) -> None:
        self.space, self.runtime, self.tiling = space, space.runtime, space.tiling
        self.dtype, sd = dtype, self.runtime.put(noise_sd)
        (self.basis,) = self.runtime.keep([task(Basis, space.shared_tiling, space.modes, sd, dtype=dtype)])
        self.coefficients = self.project(images)
        self._weights: list[Any] = []  # the last ones used, and their padded form; `of` shares this list

    def project(self, images: np.ndarray) -> Delayed:
        sent = self.runtime.put(images.astype(self.dtype, copy=False))
        return self.runtime.keep([task(Basis.project, self.basis, sent)])[0]

    def of(self, images: np.ndarray) -> "Reduction":
        """Other images on the same modes."""
        other = copy(self)
        other.coefficients = self.project(images)
        return other

    def _padded(self, weights: Weights) -> Delayed:
        shared = self.space.shared_tiling
        if not self._weights or self._weights[0] is not weights:
            # Whole images are large, and a contrast's likelihood, trials and posterior all need the same ones.
            sent = self.runtime.put({name: image.astype(self.dtype, copy=False) for name, image in weights.items()})
            self._weights[:] = weights, self.runtime.keep([task(_prepared, shared, sent)])[0]
        return self._weights[1]

    def _layout(self, counts: Counts) -> Delayed:
        return self.runtime.keep([task(type(self.tiling).layout, self.space.shared_tiling, counts=counts)])[0]

    def likelihood(
        self,
        weights: Weights,
        known: Components,
        free: tuple[Components, ...],
        floor: float,
        windows: np.ndarray,
        side: int,
        count: int,
    ) -> "PooledLikelihood":
        """Reduce windows of ``side`` tiles, with ``count`` modes a tile. Each of ``free`` gets a weight."""
        build = partial(ReducedWindows, known=known, free=free, side=side, count=count)
        shared = self.basis, self._padded(weights), self.coefficients
        tasks = [task(build, *shared, windows=windows[run]) for run in _runs(len(windows), _WINDOWS_A_TASK)]
        return PooledLikelihood(self.runtime, tasks, floor, exact=len(windows) <= _EXACT_INFORMATION_WINDOWS)

    def trial_windows(
        self, weights: Weights, components: Components, floor: float, ladder: tuple[Counts, ...], tiles: np.ndarray
    ) -> list[np.ndarray]:
        trial = partial(explained_by_size, components=components, floor=floor, ladder=ladder)
        padded, layout = self._padded(weights), self._layout(ladder[-1])
        return self.runtime.gather([task(trial, self.basis, padded, layout, tile=tile) for tile in tiles])

    def posterior(
        self,
        weights: Weights,
        components: Components,
        *,
        floor: float,
        counts: Counts,
        label: str,
        varied: Components = (),
        blended: Components = (),
    ) -> Moments:
        """Posterior moments of every mask voxel.

        Each block is made once, for all the windows that use it.
        """
        layout, runtime = self.tiling.layout(counts), self.runtime
        padded, shared_layout = self._padded(weights), self._layout(counts)
        shared = shared_layout, self.basis, padded, runtime.put(components)
        solve, data = partial(tile_posteriors, floor=floor, varied=varied, blended=blended), self.coefficients
        solved, parts = [], []
        for own, near in self._columns(layout):
            runs = [near[run] for run in _runs(len(near), self.space.tiles_a_task)]
            blocks, tasks, firsts = list[Delayed](), list[Delayed](), [run[0] for run in runs]
            for run in (own[run] for run in _runs(len(own), self.space.tiles_a_task)):
                around = layout.windows[run]
                used = np.unique(np.searchsorted(firsts, around[around < self.tiling.count], "right") - 1)
                # Left to itself, Dask's threaded scheduler makes nearly all the blocks before it lets any go.
                earlier = [] if runtime.client else tasks[: -2 * runtime.threads][-1:]
                blocks += [task(_blocks, *shared, *earlier, tiles=new) for new in runs[len(blocks) : used.max() + 1]]
                tasks.append(task(solve, self.basis, padded, data, shared_layout, run, *(blocks[k] for k in used)))
            solved.append(own)
            parts += runtime.gather(tasks, label)
        order = np.argsort(np.concatenate(solved))
        *tiled, around = (np.concatenate(part)[order] for part in zip(*parts, strict=True))
        mean, explained, slopes = map(self.tiling.join, tiled)
        return Moments(mean, explained, slopes, self.tiling.blend(around) if blended else mean[:, 0])

    def _columns(self, layout: WindowLayout) -> list[tuple[np.ndarray, np.ndarray]]:
        """Sets of tiles to solve in turn, each with the tiles of its windows.

        Only a memory limit makes more than one. They are columns of the brain, and blocks between two are made twice.
        """
        each = layout.values_a_tile() * np.dtype(self.dtype).itemsize
        reserved = WORKSPACE_BYTES / 2 + _RESULT_BYTES_A_VOXEL * self.tiling.count * self.tiling.voxels
        found = self.tiling.columns(np.inf if self.runtime.client else (self.runtime.spare_bytes() - reserved) / each)
        if not self.runtime.client:  # a cluster's workers spill to disk instead
            self.runtime.require_memory(reserved + each * max(len(near) for _, near in found), "the posterior")
        return found

    def whole_matrix(self, weights: Weights, components: Components, floor: float) -> Delayed:
        """The lower triangle of the covariance of all the modes, as a task."""
        build, padded = (
            partial(type(self.tiling).joint_columns, components=components, floor=floor),
            self._padded(weights),
        )
        parts = [task(build, self.space.shared_tiling, self.basis, padded, run) for run in self.space.runs]
        return task(_side_by_side, *parts)


class PooledLikelihood:
    """The sum of the windows' likelihoods. The windows stay on the workers, which send back scores."""

    def __init__(self, runtime: Runtime, tasks: list[Delayed], floor: float, exact: bool) -> None:
        self.runtime, self.floor, self.exact = runtime, floor, exact
        self._parts = runtime.keep(tasks)

    def _total(self, method: Any, **constants: Any) -> Any:
        return reduce(add, self.runtime.gather([task(method, part, **constants) for part in self._parts]))

    def score(self, values: np.ndarray) -> Score:
        return self._total(ReducedWindows.score, values=values, floor=self.floor, exact=self.exact)

    def maximise(self, tolerance: float, label: str) -> Estimate:
        """ReML, from the least-squares fit to the sample covariance."""
        moments = self._total(ReducedWindows.moments)
        start = bounded_step(moments.gradient, moments.information, np.zeros(len(moments.gradient)))
        with self.runtime.bar(label, unit="step") as bar:

            def evaluate(values: np.ndarray) -> Score:
                bar.update()
                return self.score(values)

            return fisher_scoring(evaluate, start, tolerance=tolerance, max_iterations=50, name=f"The {label}")
