"""The tables of a contrast's increases and decreases, and of its sure signs, with the peaks inside each cluster."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from stpeb.io.surfaces import SurfaceSpace
from stpeb.report.findings import Findings
from stpeb.workflows.display import Labels
from stpeb.workflows.result import Result, table_columns
from stpeb.workflows.scenes import Opened

_PEAKS_A_CLUSTER = 4
_CLUSTERS_A_SIGN = 3  # enough to show where the sure signs peak, in a table that fits under their picture
_APART_MM, _APART_VOXELS = 8.0, 4.0  # whichever is less, so that a mouse's clusters have peaks too


def peak_columns(result: Result, contrast: str) -> tuple[str, ...]:
    cluster, *rest = table_columns(result, contrast)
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


def _peaks(
    opened: Opened, clusters: Sequence[np.ndarray], sureness: np.ndarray, labels: Labels | None
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each peak's voxel, and what a table says of its cluster and its place. A cluster's peak 1 is its surest voxel."""
    members = np.zeros(len(sureness), bool)
    for voxels in clusters:
        members[voxels] = True
    is_maximum = _local_maxima(opened, members, sureness)
    for number, voxels in enumerate(clusters, 1):
        size = {"voxels": len(voxels), **opened.space.measure(opened.grid.indices[voxels])}
        maxima = voxels[is_maximum[voxels]]
        for rank, voxel in enumerate(_apart(opened, maxima[np.argsort(-sureness[maxima], kind="stable")]), 1):
            x, y, z = opened.positions_mm[voxel].round(3).tolist()
            row = {"cluster": number, "peak": rank, **size, "x_mm": x, "y_mm": y, "z_mm": z}
            if labels is not None:
                row["label"] = labels.at([x, y, z])
            yield voxel, row


def _labels(opened: Opened) -> Labels | None:
    return Labels(opened.result) if "atlas" in opened.result.images else None


def _posterior_at(found: Findings, voxel: int) -> dict[str, float]:
    values = {"postmean": found.mean[voxel], "postsd": found.sd[voxel]}
    if found.signs is not None:
        values["signlogp"] = found.signs.signlogp[voxel]
    return values


def peak_rows(opened: Opened, found: Findings) -> list[dict[str, Any]]:
    """Of the PPM: increases first, and clusters by size."""
    labels = _labels(opened)
    rows = []
    for direction, clusters, log_odds in (
        ("increase", found.increases, found.log_odds),
        ("decrease", found.decreases, found.log_odds_below),
    ):
        for voxel, row in _peaks(opened, clusters, log_odds, labels):
            probability = special.expit(log_odds[voxel])
            rows.append({"direction": direction, **row, **_posterior_at(found, voxel), "probability": probability})
    return rows


def sign_peak_rows(opened: Opened, found: Findings) -> list[dict[str, Any]]:
    """Of the sign map, if there is one: its largest positive clusters, and then its largest negative ones."""
    if found.signs is None:
        return []
    labels = _labels(opened)
    rows = []
    for sign, clusters in (("positive", found.signs.positive_clusters), ("negative", found.signs.negative_clusters)):
        for voxel, row in _peaks(opened, clusters[:_CLUSTERS_A_SIGN], found.signs.signlogp, labels):
            rows.append({"sign": sign, **row, **_posterior_at(found, voxel)})
    return rows
