"""What the classical stage of `fit` or `group` hands to the prior."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stpeb.geometry.interface import Geometry
from stpeb.io.images import Space
from stpeb.spatial.setup import NoiseImages
from stpeb.temporal.responses import Responses


@dataclass(frozen=True, eq=False)
class Effects:
    """Effect images with their classical variances, by contrast, and the residuals as in `NoiseImages`.

    With ``exact_variances`` the residuals tell only how the noise is correlated, not how large it is.
    ``responses`` and ``misfit`` are those of `ClassicalFit`.
    """

    grid: Geometry
    space: Space
    images: Mapping[str, tuple[np.ndarray, np.ndarray]]
    mean_square: np.ndarray
    dof: int
    residuals: np.ndarray
    level: np.ndarray
    grey: np.ndarray | None
    exact_variances: bool = False
    responses: Responses | None = None
    misfit: np.ndarray | None = None
    noise_label: str = "the noise"

    @property
    def noise(self) -> NoiseImages:
        return NoiseImages(self.mean_square, self.dof, self.residuals, self.level)

    def noise_draws(self, name: str) -> np.ndarray:
        """(images, voxels): the residual images, as large as the noise of this contrast's effect."""
        return self.residuals * np.sqrt(self.images[name][1] / self.mean_square / self.level)
