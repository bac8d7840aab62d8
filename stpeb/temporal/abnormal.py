"""Scans that are far noisier than the rest of their run, and runs that are copies of another."""

from itertools import combinations

import numpy as np

from stpeb.core.decomposition import Decomposition
from stpeb.design.matrix import Design

_STEPS = 6
_LEAST_DOF = 6
_LEAST_RATIO = 2.0  # of an abnormal scan's variance to the median scan's
_ROBUST_SDS = 5.0  # by which its sd must stand out too: in few or alike voxels, that of any scan varies widely
_COPIED = 0.5  # the correlation of two runs' residuals


def is_abnormal(variances: np.ndarray) -> np.ndarray:
    """For one run's variances over their median."""
    sds = np.sqrt(variances)
    spread = 1.4826 * np.median(np.abs(sds - 1)) * (1 + 10 / len(sds))
    return (variances > _LEAST_RATIO) & (sds > 1 + _ROBUST_SDS * spread)


def scan_variances(series: np.ndarray, design: Design) -> np.ndarray:
    """Each abnormal scan's noise variance over its run's, by ReML pooled over voxels; 1 for the other scans.

    ``series`` is (scans, voxels). The model is that of Diedrichsen and Shadmehr (2005).
    """
    variances = np.ones(len(series))
    for _ in range(_STEPS if design.dof >= _LEAST_DOF else 0):
        scale = 1 / np.sqrt(variances)[:, None]
        model = Decomposition(design.matrix * scale)
        squares, free = model.residuals(series * scale) ** 2, 1 - (model.basis**2).sum(axis=1)
        found = np.ones(len(series))
        for run in design.run_slices:
            judged = run.start + np.flatnonzero(free[run] > 1e-3)
            shares = squares[judged] / np.maximum(squares[judged].sum(axis=0), 1e-300)
            sizes = variances[judged] * shares.mean(axis=1) / free[judged]
            if len(judged) >= _LEAST_DOF and (typical := np.median(sizes)) > 0:
                found[judged] = np.where(is_abnormal(sizes / typical), sizes / typical, 1).clip(max=1e10)
        if np.allclose(found, variances, rtol=0.05):
            break
        variances = found
    return variances


def copied_runs(residuals: np.ndarray, design: Design) -> list[tuple[int, int]]:
    """Pairs of runs, numbered from 0, whose ``residuals`` (scans, voxels) share most of their noise."""
    runs = [residuals[run] - residuals[run].mean(axis=1, keepdims=True) for run in design.run_slices]
    units = [run / np.maximum(np.linalg.norm(run, axis=0), 1e-300) for run in runs]
    pairs = [(a, b) for a, b in combinations(range(len(runs)), 2) if len(runs[a]) == len(runs[b])]
    return [(a, b) for a, b in pairs if np.vdot(units[a], units[b]) > _COPIED * residuals.shape[1]]
