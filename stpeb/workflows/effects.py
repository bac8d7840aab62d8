"""What the classical stage of `fit` or `group` hands to the prior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stpeb.design.rows import Turn
from stpeb.geometry.interface import Geometry
from stpeb.io.images import Space
from stpeb.spatial.noise.variance import NoiseImages
from stpeb.temporal.responses import Responses


@dataclass(frozen=True, eq=False)
class Effect:
    """A contrast's classical estimate, and its ``variance`` (voxels,).

    The ``image`` of a t contrast is (voxels,). That of an F contrast is (rows, voxels), after its ``turn``.
    A series also has the ``misfit`` and ``rows`` of `ClassicalFit`, and ``by_row`` has each row's variance and misfit.
    """

    image: np.ndarray
    variance: np.ndarray
    turn: Turn | None = None
    misfit: np.ndarray | None = None
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    by_row: Sequence[tuple[np.ndarray, np.ndarray]] = ()

    def only(self, some: np.ndarray) -> "Effect":
        """Some rows of an F contrast that are alike."""
        if not self.by_row:
            return replace(self, image=self.image[some])
        variance, misfit = self.by_row[some[0]]
        return Effect(self.image[some], variance, self.turn, misfit, self.rows[some])


@dataclass(frozen=True, eq=False)
class Effects:
    """Each contrast's effect, and the residuals as in `NoiseImages`.

    With ``exact_variances`` the residuals tell only how the noise is correlated, not how large it is.
    ``responses`` are those of `ClassicalFit`.
    """

    grid: Geometry
    space: Space
    contrasts: Mapping[str, Effect]
    mean_square: np.ndarray
    dof: int
    residuals: np.ndarray
    level: np.ndarray
    grey: np.ndarray | None
    exact_variances: bool = False
    responses: Responses | None = None
    noise_label: str = "the noise"

    @property
    def noise(self) -> NoiseImages:
        return NoiseImages(self.mean_square, self.dof, self.residuals, self.level)

    def noise_draws(self, name: str) -> np.ndarray:
        """(images, voxels): the residual images, as large as the noise of this contrast's effect."""
        return self.residuals * np.sqrt(self.contrasts[name].variance / self.mean_square / self.level)
