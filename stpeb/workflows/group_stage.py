"""The group model over the whole brain: blocks of voxels as Dask tasks, and inference on their z."""

from functools import partial
from typing import Any

import numpy as np

from stpeb.core.clusters import clusters
from stpeb.core.probability import log_fdr
from stpeb.flame.methods import Analysis, Maps, analyse
from stpeb.flame.random_field import cluster_log_p
from stpeb.io.images import Space
from stpeb.operators.grid import Grid, Triple
from stpeb.spatial.runtime import Runtime, task
from stpeb.workflows.cohort import Cohort
from stpeb.workflows.maps import position_mm

BLOCK_VALUES = 150_000
_SAMPLED_BLOCK_VOXELS = 8_000
_TASKS_A_THREAD = 4
_CLUSTER_P, _FDR = 0.05, 0.05


def _analyse_block(analysis: Analysis, block: tuple[np.ndarray, ...]) -> dict[str, Maps]:
    return analyse(analysis, *block)


def analyse_all(runtime: Runtime, cohort: Cohort, analysis: Analysis, voxels: np.ndarray) -> dict[str, Maps]:
    """`analyse` for these voxels, a few blocks a thread at a time, so that memory does not grow with the inputs."""
    is_slow, width = analysis.method in ("flame12", "mcmc"), sum(g.basis.shape[1] ** 2 for g in analysis.groups)
    size = max(64, BLOCK_VALUES // max(len(cohort.names), width))
    size = min(size, _SAMPLED_BLOCK_VOXELS) if is_slow else size
    threads = max(runtime.threads, sum(runtime.client.nthreads().values()) if runtime.client else 0)
    wave, shared, parts = size * threads * _TASKS_A_THREAD, runtime.put(analysis), []

    def compute(blocks: list[tuple[Any, ...]]) -> list[dict[str, Maps]]:
        return runtime.gather([task(_analyse_block, shared, runtime.put(block)) for block in blocks])

    with runtime.bar("Group model", len(voxels), "voxel") as bar:
        for start in range(0, len(voxels), wave):
            own = voxels[start : start + wave]
            arrays = own, *cohort.block(own)
            blocks = [tuple(a if a is None else a[at : at + size] for a in arrays) for at in range(0, len(own), size)]
            work = partial(compute, blocks)
            parts += runtime.remember(f"the chains from voxel {start}", (analysis, blocks), work) if is_slow else work()
            bar.update(len(own))
    return {
        name: {stat: np.concatenate([part[name].pop(stat) for part in parts], axis=-1) for stat in list(maps)}
        for name, maps in parts[0].items()
    }


def corrected(z: np.ndarray, grid: Grid, space: Space, fwhm_mm: Triple | None, threshold_z: float) -> tuple[Maps, dict]:
    """Maps of −log₁₀ p after FDR and cluster correction, and their summary. Tests are one-sided."""
    log_q = log_fdr(z)
    maps, passed = {"fdrlogp": -log_q / np.log(10)}, z[log_q < np.log(_FDR)]
    summary: dict[str, Any] = {"fdr": {"level": _FDR, "voxels": len(passed), "z": min(passed, default=None)}}
    if fwhm_mm is not None:
        found, rows = clusters(grid.mask, z > threshold_z), []
        log_p = cluster_log_p(np.array([len(voxels) for voxels in found]), grid, fwhm_mm, threshold_z)
        maps["clusterlogp"] = np.zeros(len(z))
        for voxels, value in zip(found, log_p, strict=True):
            maps["clusterlogp"][voxels], peak = -value / np.log(10), voxels[z[voxels].argmax()]
            if value < np.log(_CLUSTER_P):
                row = {"voxels": len(voxels), "p": np.exp(value), "z": z[peak]}
                rows.append({**row, "position_mm": position_mm(peak, grid, space)})
        summary["random_field"] = {"z": threshold_z, "level": _CLUSTER_P, "clusters": rows}
    return maps, summary
