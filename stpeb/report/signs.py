"""What a contrast's sign map shows: where the effect is surely positive, and where it is surely negative."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stpeb.geometry.interface import Geometry

SIGN_LEVEL = 0.05  # the share of wrong signs to put up with, as is usual for a false discovery rate


@dataclass(frozen=True, eq=False)
class Signs:
    """The maps ``postmean`` and ``signlogp``, each (voxels,).

    No γ enters, and clusters have no least size: the share of wrong signs is that of all the sure voxels together.
    """

    grid: Geometry
    mean: np.ndarray
    signlogp: np.ndarray

    @cached_property
    def is_sure(self) -> np.ndarray:
        return (self.signlogp >= -np.log10(SIGN_LEVEL)) & (self.mean != 0)

    @cached_property
    def is_positive(self) -> np.ndarray:
        return self.is_sure & (self.mean > 0)

    @cached_property
    def is_negative(self) -> np.ndarray:
        return self.is_sure & (self.mean < 0)

    @cached_property
    def positive_clusters(self) -> list[np.ndarray]:
        """As voxel numbers, largest first."""
        return self.grid.clusters(self.is_positive)

    @cached_property
    def negative_clusters(self) -> list[np.ndarray]:
        return self.grid.clusters(self.is_negative)

    def main_voxels(self) -> list[int]:
        """The surest voxel of each cluster, largest first; or without clusters, the surest of all."""
        clusters = sorted(self.positive_clusters + self.negative_clusters, key=len, reverse=True)
        return [int(voxels[self.signlogp[voxels].argmax()]) for voxels in clusters] or [int(self.signlogp.argmax())]

    def summary(self) -> dict[str, float]:
        """For ``fit.json``. The s-value of the least sure of the sure voxels is the share among them all."""
        least_signlogp = self.signlogp[self.is_sure].min(initial=np.inf)
        return {
            "level": SIGN_LEVEL,
            "positive": int(self.is_positive.sum()),
            "negative": int(self.is_negative.sum()),
            "expected_wrong_share": float(10**-least_signlogp),
        }
