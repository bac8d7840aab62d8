"""The table of a contrast's increases and decreases, with the peaks inside each cluster."""

from typing import Any

import numpy as np
from scipy import special

from stpeb.io.surfaces import SurfaceSpace
from stpeb.report.findings import Findings
from stpeb.workflows.display import Labels
from stpeb.workflows.maps import cluster_columns
from stpeb.workflows.scenes import Opened

_PEAKS_A_CLUSTER = 4
_APART_MM, _APART_VOXELS = 8.0, 4.0  # whichever is less, so that a mouse's clusters have peaks too


def peak_columns(opened: Opened) -> tuple[str, ...]:
    cluster, *rest = cluster_columns(isinstance(opened.space, SurfaceSpace), "atlas" in opened.result.images)
    return ("direction", cluster, "peak", *rest)


def _local_maxima(opened: Opened, chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(voxels,): those of the ``chosen`` that no chosen neighbour exceeds."""
    is_maximum = np.zeros(len(chosen), bool)
    if chosen.any():
        later = opened.space.geometry(opened.grid.unmask(chosen) > 0).later_neighbours()
        # The last entry stands for no neighbour. The first maximum is over later neighbours, the second over earlier.
        own = np.r_[values[chosen], -np.inf]
        best = np.r_[own[later].max(axis=1), -np.inf]
        np.maximum.at(best, later, own[:-1, None])
        is_maximum[chosen] = (own >= best)[:-1]
    return is_maximum


def _apart(opened: Opened, candidates: np.ndarray) -> list[int]:
    """The first of the ``candidates`` that lie apart from those before them."""
    least_mm = _APART_MM
    if not isinstance(opened.space, SurfaceSpace):
        least_mm = min(least_mm, _APART_VOXELS * max(opened.space.voxel_mm))
    peaks: list[int] = []
    while len(candidates) and len(peaks) < _PEAKS_A_CLUSTER:
        peaks.append(int(candidates[0]))
        distances = np.linalg.norm(opened.positions_mm[candidates] - opened.positions_mm[peaks[-1]], axis=1)
        candidates = candidates[distances >= least_mm]
    return peaks


def peak_rows(opened: Opened, found: Findings) -> list[dict[str, Any]]:
    """Increases first, and clusters by size. A cluster's peak 1 is its most probable voxel."""
    labels, rows = Labels(opened.result) if "atlas" in opened.result.images else None, []
    for direction, clusters, members, log_odds in (
        ("increase", found.increases, found.is_increase, found.log_odds),
        ("decrease", found.decreases, found.is_decrease, found.log_odds_below),
    ):
        is_maximum = _local_maxima(opened, members, log_odds)
        for number, voxels in enumerate(clusters, 1):
            size = {"voxels": len(voxels), **opened.space.measure(opened.grid.indices[voxels])}
            maxima = voxels[is_maximum[voxels]]
            for rank, voxel in enumerate(_apart(opened, maxima[np.argsort(-log_odds[maxima], kind="stable")]), 1):
                x, y, z = opened.positions_mm[voxel].round(3).tolist()
                row = {"direction": direction, "cluster": number, "peak": rank, **size, "x_mm": x, "y_mm": y, "z_mm": z}
                row |= {"postmean": found.mean[voxel], "postsd": found.sd[voxel]}
                row |= {"probability": special.expit(log_odds[voxel])}
                rows.append(row | ({} if labels is None else {"label": labels.at([x, y, z])}))
    return rows
