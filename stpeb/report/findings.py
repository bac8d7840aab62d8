"""What a contrast's posterior shows: increases, decreases, and effects that are smaller than γ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from stpeb.core.magnitude import Magnitude
from stpeb.core.probability import exceedance, t_exceedance
from stpeb.geometry.interface import Geometry
from stpeb.report.signs import Signs

_T_TEST_Z, _F_TEST_Z = 1.96, 1.645  # both are tests at 5%


@dataclass(frozen=True, eq=False)
class Findings:
    """Arrays are (voxels,). ``log_odds`` are those of the PPM, and ``effect`` and ``z`` are classical.

    The posterior is normal; or with ``dof`` Student's t; or with ``magnitude`` that of an F contrast's root mean
    square, which has no ``effect`` and no decreases. Only a normal one can have ``signs``.
    """

    grid: Geometry
    gamma: float
    probability: float
    min_voxels: int
    mean: np.ndarray
    sd: np.ndarray
    log_odds: np.ndarray
    z: np.ndarray
    effect: np.ndarray | None = None
    dof: np.ndarray | None = None
    magnitude: Magnitude | None = None
    signs: Signs | None = None

    def _log_odds_over(self, mean: np.ndarray, level: float) -> np.ndarray:
        if self.dof is None:
            return exceedance(mean, self.sd, level)[1]
        return t_exceedance(mean, self.sd, self.dof, level)[1]

    @cached_property
    def log_odds_below(self) -> np.ndarray:
        """Of effect < −|γ|."""
        if self.magnitude is not None:
            return np.full(len(self.mean), -np.inf)
        return self._log_odds_over(-self.mean, abs(self.gamma))

    @cached_property
    def chance_beyond(self) -> np.ndarray:
        """The probability of an increase or of a decrease, whichever is larger."""
        return special.expit(np.maximum(self.log_odds, self.log_odds_below))

    def _clusters(self, chosen: np.ndarray) -> list[np.ndarray]:
        return [voxels for voxels in self.grid.clusters(chosen) if len(voxels) >= self.min_voxels]

    @cached_property
    def increases(self) -> list[np.ndarray]:
        """Clusters as voxel numbers, largest first."""
        return self._clusters(self.log_odds > special.logit(self.probability))

    @cached_property
    def decreases(self) -> list[np.ndarray]:
        return self._clusters((self.log_odds_below > special.logit(self.probability)) & ~self.is_increase)

    def _members(self, clusters: list[np.ndarray]) -> np.ndarray:
        chosen = np.zeros(len(self.mean), bool)
        chosen[np.concatenate([np.empty(0, int), *clusters])] = True
        return chosen

    @cached_property
    def is_increase(self) -> np.ndarray:
        return self._members(self.increases)

    @cached_property
    def is_decrease(self) -> np.ndarray:
        return self._members(self.decreases)

    @cached_property
    def contested_size(self) -> np.ndarray:
        """The size of the unshrunk estimate where a classical test rejects zero, and 0 elsewhere.

        A weak activation in smooth noise can be shrunk almost away. So no voxel is called smaller than this.
        An F contrast's posterior keeps its mass near 0 however much is in doubt, so there its sd counts too.
        """
        if self.effect is None:
            return np.where(self.z > _F_TEST_Z, np.inf, self.mean + 2 * self.sd)
        return np.where(np.abs(self.z) > _T_TEST_Z, np.abs(self.effect), 0.0)

    @cached_property
    def is_small(self) -> np.ndarray:
        """Where the effect is shown to lie between −γ and γ."""
        within = special.expit(-self.log_odds) - special.expit(self.log_odds_below)
        is_open = ~self.is_increase & ~self.is_decrease & (self.contested_size < self.gamma)
        return (within > self.probability) & is_open

    def main_voxels(self) -> list[int]:
        """The peak of each cluster, largest first; or without clusters, the most probable voxel."""
        sides = (self.increases, self.log_odds), (self.decreases, self.log_odds_below)
        peaks = [(len(own), int(own[odds[own].argmax()])) for clusters, odds in sides for own in clusters]
        return [voxel for _, voxel in sorted(peaks, key=lambda peak: -peak[0])] or [int(self.log_odds.argmax())]
