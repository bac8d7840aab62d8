"""The group model over the whole brain: blocks of voxels as Dask tasks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stpeb.cluster.files import Files
from stpeb.cluster.runtime import task
from stpeb.errors import InputError, counted
from stpeb.flame.coverage import Coverage
from stpeb.flame.estimates import Block, Estimates, joined
from stpeb.flame.robust import Outliers
from stpeb.geometry.interface import Geometry
from stpeb.workflows.group.cohort import Cohort
from stpeb.workflows.group.models import Method, Model
from stpeb.workflows.group.store import StoredBlocks

BLOCK_VALUES = 150_000
_MOST_BLOCK_VOXELS = 8_000
_READ_VOXELS = 1_000  # a task reads blocks of about so many together, since each input takes a read of its own
_TASKS_A_THREAD = 4
_SCALE_FWHM_VOXELS = 5.0  # the neighbourhood whose scale outliers are judged by


@dataclass(frozen=True, eq=False)
class _Scales:
    outliers: Outliers
    use_variances: bool

    def __call__(self, block: Block) -> np.ndarray:
        return self.outliers.distances(block if self.use_variances else block._replace(variances=None)).scale


@dataclass(frozen=True, eq=False)
class _Covered:
    """The model, to which a voxel with too few inputs for the design has none."""

    model: Model
    coverage: Coverage

    def __call__(self, block: Block) -> Estimates:
        enough = self.coverage.suffices(block.trust > 0)
        return self.model.analyse(block._replace(trust=np.where(enough[:, None], block.trust, 0)))


@dataclass(frozen=True, eq=False)
class _Robust:
    """``scales`` are the local ones at ``voxels``, or None to weigh only whole inputs."""

    fit: Callable[[Block], Estimates]
    outliers: Outliers
    use_variances: bool
    voxels: np.ndarray
    scales: np.ndarray | None

    def __call__(self, block: Block) -> Estimates:
        local_scale = None if self.scales is None else self.scales[np.searchsorted(self.voxels, block.voxels)]
        trust = self.outliers.trust(block if self.use_variances else block._replace(variances=None), local_scale)
        estimates = self.fit(block._replace(trust=trust))
        estimates.images["weights"] = trust[np.isin(block.voxels, estimates.voxels)].T.astype(np.float32)
        return estimates


def _by_blocks(work: Callable[[Block], Any], whole: Block, size: int) -> list[Any]:
    return [work(whole.subset(np.s_[at : at + size])) for at in range(0, len(whole.voxels), size)]


def _from_store(shared: tuple[Callable[[Block], Any], StoredBlocks], voxels: np.ndarray, size: int) -> list[Any]:
    work, stored = shared
    return _by_blocks(work, stored.block(voxels), size)


@dataclass(frozen=True, eq=False)
class Blocks:
    """Each task reads its own few of the ``voxels``, so that memory does not grow with the inputs."""

    files: Files
    cohort: Cohort
    stored: StoredBlocks
    voxels: np.ndarray

    def sample(self, voxels: np.ndarray) -> Block:
        return next(self.files.each(StoredBlocks.block, self.stored, [voxels]))

    def _computed(self, work: Callable[[Block], Any], width: int, label: str, key: Any = None) -> Iterator[Any]:
        """What ``work`` gives for each block. With a ``key`` that stands for it, each wave of tasks is a checkpoint."""
        runtime, size = self.files.runtime, int(np.clip(BLOCK_VALUES // width, 64, _MOST_BLOCK_VOXELS))
        step = size * max(_READ_VOXELS // size, 1)
        is_sent = runtime.client is not None and self.files.folder is None  # the workers cannot read the store
        shared = runtime.put(work if is_sent else (work, self.stored))

        def compute(wave: np.ndarray) -> list[Any]:
            runs = [wave[at : at + step] for at in range(0, len(wave), step)]
            if is_sent:
                sent = (runtime.put(self.stored.block(run)) for run in runs)
                found = runtime.gather([task(_by_blocks, shared, one, size=size) for one in sent])
            else:
                found = list(self.files.each(partial(_from_store, size=size), (work, self.stored), runs, sent=shared))
            return [one for run in found for one in run]

        with runtime.bar(label, len(self.voxels), "voxel") as bar:
            start = 0
            while len(wave := self.voxels[start : start + step * runtime.capacity() * _TASKS_A_THREAD]):
                stage, inputs = f"the chains from voxel {start}", (key, self.stored.identity, wave)
                yield from compute(wave) if key is None else runtime.remember(stage, inputs, partial(compute, wave))
                start += len(wave)
                bar.update(len(wave))

    def _local_scales(self, outliers: Outliers, use_variances: bool) -> np.ndarray:
        width = max(len(outliers.basis), outliers.basis.shape[1] ** 2)
        scales = np.concatenate(list(self._computed(_Scales(outliers, use_variances), width, "Outliers")))
        grid, order = self.cohort.grid_of(self.voxels)
        pool, known = grid.local_mean(_SCALE_FWHM_VOXELS * grid.spacing_mm), scales[order] > 0
        logs = np.log(np.where(known, scales[order], 1))
        scales[order] = np.exp(pool(logs) / np.maximum(pool(known), 1e-6)) * known
        return scales

    def analyse(
        self, model: Model, coverage: Coverage, method: Method, outliers: Outliers
    ) -> tuple[Estimates, Geometry]:
        """The estimates, in the order of the grid that they cover."""
        work: Callable[[Block], Estimates] = _Covered(model, coverage)
        if method.robust:
            use_variances = method.name != "ols"
            scales = None if outliers.skewness else self._local_scales(outliers, use_variances)
            work = _Robust(work, outliers, use_variances, self.voxels, scales)
        key = self.files.runtime.identify(work) if method.samples else None
        parts = list(self._computed(work, model.width, "Group model", key))
        kept = np.concatenate([part.voxels for part in parts])
        if len(kept) < 2:
            raise InputError(
                f"The design has enough distinct inputs in only {counted(len(kept), 'voxel')}. Check that the "
                "inputs overlap and differ, and that --mask covers the brain."
            )
        grid, order = self.cohort.grid_of(kept)
        return joined(parts, order), grid
