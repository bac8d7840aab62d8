"""The tiles and modes that one study's contrasts share, and images reduced to them."""

import numpy as np

from stpeb.cluster.runtime import Runtime
from stpeb.operators.grid import Triple
from stpeb.spatial.model import WHITE_FLOOR, Components, Weights
from stpeb.spatial.solver.em import separately
from stpeb.spatial.solver.graph import ModeSpace, PooledLikelihood, Reduction
from stpeb.spatial.solver.plan import Plan
from stpeb.spatial.tilings.interface import Tiling

_SINGLE_PRECISION_Z = 50.0  # float32 loses the noise under effects of more standard errors than this
_SINGLE_PRECISION_ENERGY = 1e5  # and its rounding nears the white noise if an average tile's Σz² is so many times that


class Reducer:
    """The modes are those of a prior of width ``fwhm_mm`` whose sd over the noise's is ``amplitude`` (voxels,)."""

    def __init__(
        self, runtime: Runtime, tiling: Tiling, plan: Plan, amplitude: np.ndarray, fwhm_mm: Triple, double: bool
    ) -> None:
        self.runtime, self.tiling, self.plan, self._double = runtime, tiling, plan, double
        self.windows = tiling.partition(plan.em_side)
        self.space = ModeSpace(runtime, tiling, amplitude, fwhm_mm, plan.modes, np.float64 if double else np.float32)

    def reduce(self, images: np.ndarray, sd: np.ndarray, white: float = WHITE_FLOOR) -> Reduction:
        """``white`` is the least white noise that the model will have."""
        squares = (images / sd) ** 2
        double = self._double or squares.max() > _SINGLE_PRECISION_Z**2
        double = double or squares.mean() * self.tiling.voxels > _SINGLE_PRECISION_ENERGY * white
        return Reduction(self.space, images, sd, np.float64 if double else np.float32)

    def likelihood(
        self, reduction: Reduction, weights: Weights, known: Components, free: Components, chosen: slice
    ) -> PooledLikelihood:
        """The likelihood of the ``free`` components' variances in the ``chosen`` of the ``windows``."""
        windows, side, count = self.windows[chosen], self.plan.em_side, self.plan.em_modes
        return reduction.likelihood(weights, known, separately(free), WHITE_FLOOR, windows, side, count)
