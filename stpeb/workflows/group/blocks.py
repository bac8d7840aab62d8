"""The group model over the whole brain: blocks of voxels as Dask tasks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stpeb.cluster.runtime import Runtime, task
from stpeb.errors import InputError
from stpeb.flame.estimates import Block, Estimates, joined
from stpeb.flame.robust import Outliers
from stpeb.geometry.interface import Geometry
from stpeb.workflows.group.cohort import Cohort
from stpeb.workflows.group.models import Method, Model

BLOCK_VALUES = 150_000
_MOST_BLOCK_VOXELS = 8_000
_TASKS_A_THREAD = 4
_SCALE_FWHM_VOXELS = 5.0  # the neighbourhood whose scale outliers are judged by


def _scales(outliers: Outliers, block: Block) -> np.ndarray:
    return outliers.distances(block).scale


def _analyse(model: Model, block: Block) -> Estimates:
    return model.analyse(block)


def _analyse_robustly(shared: tuple[Model, Outliers, bool], inputs: tuple[Block, np.ndarray]) -> Estimates:
    (model, outliers, use_variances), (block, local_scale) = shared, inputs
    trust = outliers.trust(block if use_variances else block._replace(variances=None), local_scale)
    estimates = model.analyse(block._replace(trust=trust))
    estimates.images["weights"] = trust[np.isin(block.voxels, estimates.voxels)].T.astype(np.float32)
    return estimates


@dataclass(frozen=True, eq=False)
class Blocks:
    """Reads the ``voxels`` a few blocks a thread at a time, so that memory does not grow with the inputs."""

    runtime: Runtime
    cohort: Cohort
    voxels: np.ndarray

    def _waves(self, width: int, label: str) -> Iterator[list[Block]]:
        runtime, size = self.runtime, int(np.clip(BLOCK_VALUES // width, 64, _MOST_BLOCK_VOXELS))
        threads = max(runtime.threads, sum(runtime.client.nthreads().values()) if runtime.client else 0)
        wave = size * threads * _TASKS_A_THREAD
        with runtime.bar(label, len(self.voxels), "voxel") as bar:
            for start in range(0, len(self.voxels), wave):
                whole = self.cohort.block(self.voxels[start : start + wave])
                yield [whole.subset(np.s_[at : at + size]) for at in range(0, len(whole.voxels), size)]
                bar.update(len(whole.voxels))

    def _compute(self, function: Callable[..., Any], shared: Any, inputs: list[Any]) -> list[Any]:
        return self.runtime.gather([task(function, shared, self.runtime.put(one)) for one in inputs])

    def _local_scales(self, outliers: Outliers, use_variances: bool) -> np.ndarray:
        shared, found = self.runtime.put(outliers), []
        for blocks in self._waves(max(len(outliers.basis), outliers.basis.shape[1] ** 2), "Outliers"):
            found += self._compute(
                _scales, shared, [b if use_variances else b._replace(variances=None) for b in blocks]
            )
        (grid, order), scales = self.cohort.grid_of(self.voxels), np.concatenate(found)
        pool, known = grid.local_mean(_SCALE_FWHM_VOXELS * grid.spacing_mm), scales[order] > 0
        logs = np.log(np.where(known, scales[order], 1))
        scales[order] = np.exp(pool(logs) / np.maximum(pool(known), 1e-6)) * known
        return scales

    def analyse(self, model: Model, method: Method, outliers: Outliers) -> tuple[Estimates, Geometry]:
        """The estimates, in the order of the grid that they cover."""
        function: Callable[..., Estimates] = _analyse_robustly if method.robust else _analyse
        use_variances, parts = method.name != "ols", []
        constants = (model, outliers, use_variances) if method.robust else model
        scales = self._local_scales(outliers, use_variances) if method.robust else np.empty(0)
        shared = self.runtime.put(constants)
        for blocks in self._waves(model.width, "Group model"):
            inputs: list[Any] = blocks
            if method.robust:
                inputs = [(block, scales[np.searchsorted(self.voxels, block.voxels)]) for block in blocks]
            work = partial(self._compute, function, shared, inputs)
            stage = f"the chains from voxel {np.searchsorted(self.voxels, blocks[0].voxels[0])}"
            parts += self.runtime.remember(stage, (constants, inputs), work) if method.samples else work()
        kept = np.concatenate([part.voxels for part in parts])
        if len(kept) < 2:
            raise InputError(
                f"Only {len(kept)} voxel(s) have enough distinct inputs for the design. Check that the inputs overlap "
                "and differ, and that --mask covers the brain."
            )
        grid, order = self.cohort.grid_of(kept)
        return joined(parts, order), grid
