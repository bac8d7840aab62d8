"""The demo's yardsticks: the usual smoothed GLM, and each analysis's distance from the truth."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stpeb.core.probability import t_to_z
from stpeb.geometry.volume import Volume
from stpeb.operators.grid import triple
from stpeb.workflows.group.inference import false_discovery


class SmoothedGlm(NamedTuple):
    """Maps (voxels,), and the least z that passes a false discovery rate of 5%, if any does."""

    effect: np.ndarray
    z: np.ndarray
    least_z: float | None

    @property
    def found(self) -> np.ndarray:
        return self.z >= (np.inf if self.least_z is None else self.least_z)


def smoothed_glm(scans: np.ndarray, is_task: np.ndarray, grid: Volume, fwhm_mm: float) -> SmoothedGlm:
    """A two-sample t test of task against rest, after smoothing ``scans`` (x, y, z, scans)."""
    smooth = np.array([grid.blur(scan, triple(fwhm_mm))[grid.mask] for scan in np.moveaxis(scans, 3, 0)], float)
    task, rest, dof = smooth[is_task], smooth[~is_task], len(smooth) - 2
    effect = task.mean(axis=0) - rest.mean(axis=0)
    variance = (len(task) * task.var(axis=0) + len(rest) * rest.var(axis=0)) / dof * (1 / len(task) + 1 / len(rest))
    z = t_to_z(effect / np.sqrt(variance), dof)
    return SmoothedGlm(effect, z, false_discovery(z)[1]["fdr"]["z"])


def score(
    estimate: np.ndarray, found: np.ndarray, truth: np.ndarray, peaks: Sequence[int], gamma: float
) -> dict[str, Any]:
    """Arrays are (voxels,), and ``peaks`` are the true ones."""
    return {
        "rmse": float(np.sqrt(np.mean((estimate - truth) ** 2))),
        "peak_share": float(np.mean(estimate[peaks] / truth[peaks])),
        "voxels_found": int(found.sum()),
        "voxels_found_falsely": int((found & (truth <= gamma)).sum()),
    }
