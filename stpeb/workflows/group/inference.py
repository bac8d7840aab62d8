"""Classical inference on a group's z maps, corrected for the number of voxels. Tests are one-sided."""

from typing import Any

import numpy as np

from stpeb.cluster.runtime import Runtime, task
from stpeb.core.probability import log_fdr
from stpeb.errors import warn
from stpeb.flame.estimates import Flipped, Maps
from stpeb.flame.random_field import cluster_log_p
from stpeb.geometry.clusters import largest_clusters
from stpeb.geometry.interface import Geometry
from stpeb.geometry.volume import Volume
from stpeb.io.images import Space
from stpeb.operators.grid import Triple
from stpeb.workflows.maps import position_mm

LEVEL = 0.05
_SMOOTH_VOXELS = 3.0  # the least FWHM at which a lattice is like a continuous field
_STRICT_Z = 3.0  # with lower thresholds, random-field p is too small on real data (Eklund et al. 2016)
_TIE_Z = 1e-3  # the flips' statistics are in single precision
_TASK_BYTES = 4_000_000


def false_discovery(z: np.ndarray) -> tuple[Maps, dict[str, Any]]:
    log_q = log_fdr(z)
    passed = z[log_q < np.log(LEVEL)]
    summary = {"level": LEVEL, "voxels": len(passed), "z": min(passed, default=None)}
    return {"fdrlogp": -log_q / np.log(10)}, {"fdr": summary}


def _permutation_log_p(null: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The data as they are count as one more draw from the null."""
    as_large = len(null) - np.searchsorted(np.sort(null), observed)
    return np.log((1 + as_large) / (1 + len(null)))


class FamilyWise:
    """Family-wise p-values for the contrasts of one grid, whose noise has the smoothness ``fwhm_mm``."""

    def __init__(
        self,
        runtime: Runtime,
        grid: Geometry,
        space: Space,
        fwhm_mm: Triple | None,
        threshold_z: float,
        notes: list[str],
    ) -> None:
        self._runtime, self._grid, self._space = runtime, grid, space
        self._fwhm_mm, self._threshold_z, self._notes = fwhm_mm, threshold_z, notes

    def by_permutation(self, flipped: Flipped) -> tuple[Maps, dict[str, Any]]:
        runtime, z, count = self._runtime, flipped.z, len(flipped.largest_z)
        if (least := 1 / (1 + count)) >= LEVEL and (note := _too_few(count, least)) not in self._notes:
            self._notes.append(note)
        extents = self._grid.extents()
        shared = runtime.put(self._grid.later_neighbours()), runtime.put(extents)
        step = int(np.clip(_TASK_BYTES // len(z), 1, 32))
        pieces = (runtime.put(flipped.above[at : at + step]) for at in range(0, len(flipped.above), step))
        sizes = runtime.gather([task(largest_clusters, *shared, piece) for piece in pieces], "Permutations")
        found = self._grid.clusters(z > self._threshold_z)
        cluster_p = _permutation_log_p(
            np.concatenate(sizes)[:count], np.array([extents[own].sum() - 1e-6 for own in found])
        )
        voxel_p = _permutation_log_p(flipped.largest_z, z - _TIE_Z)
        passed = z[voxel_p <= np.log(LEVEL)]
        about = {
            "method": "permutation",
            "permutations": count,
            "voxels": len(passed),
            "voxel_z": min(passed, default=None),
        }
        maps, summary = self._described(z, found, cluster_p, about)
        return maps | {"fwelogp": 0 - voxel_p / np.log(10)}, summary

    def by_random_field(self, z: np.ndarray, is_t: bool) -> tuple[Maps, dict[str, Any]]:
        """Nothing, with a warning, where that would not hold."""
        grid, remedy = self._grid, "Leave out --permutations 0."
        if self._fwhm_mm is None or np.divide(self._fwhm_mm, grid.voxel_mm)[grid.spanned].min() < _SMOOTH_VOXELS:
            cause = f"the residuals are not known to be {_SMOOTH_VOXELS:g} voxels smooth, as random fields need"
            warn(f"There are no family-wise p-values: {cause}. {remedy}", self._notes)
            return {}, {}
        if not is_t or not isinstance(grid, Volume):
            warn(f"F contrasts and surfaces have no random-field p-values. {remedy}", self._notes)
            return {}, {}
        if self._threshold_z < _STRICT_Z:
            warn(
                f"Random-field p-values of clusters of z > {self._threshold_z:g} are too small on real data. {remedy} "
                "Or use --threshold-z 3.1.",
                self._notes,
            )
        found = grid.clusters(z > self._threshold_z)
        log_p = cluster_log_p(np.array(list(map(len, found))), grid, self._fwhm_mm, self._threshold_z)
        return self._described(z, found, log_p, {"method": "random field"})

    def _described(
        self, z: np.ndarray, found: list[np.ndarray], log_p: np.ndarray, about: dict[str, Any]
    ) -> tuple[Maps, dict[str, Any]]:
        image, rows = np.zeros(len(z)), []
        for voxels, value in zip(found, log_p, strict=True):
            image[voxels] -= value / np.log(10)
            if value <= np.log(LEVEL):
                peak = voxels[z[voxels].argmax()]
                place = position_mm(peak, self._grid, self._space)
                size = {"voxels": len(voxels), **self._space.measure(self._grid.indices[voxels])}
                rows.append({**size, "p": np.exp(value), "z": z[peak], "position_mm": place})
        summary = {**about, "z": self._threshold_z, "level": LEVEL, "clusters": rows}
        # Both names are public, whichever the method.
        return {"clusterlogp": image}, {"family_wise": summary, "random_field": summary}


def _too_few(count: int, least: float) -> str:
    return f"With {count} sign flips, no family-wise p can be under {least:.2g}."
