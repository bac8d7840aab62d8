"""What the contrasts of one spatial fit share: settings, tiles, modes and the noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stpeb.operators.gaussian import point_spread
from stpeb.operators.grid import Grid, Triple, triple
from stpeb.spatial.em import partition, separately
from stpeb.spatial.graph import ModeSpace, PooledLikelihood, Reduction
from stpeb.spatial.learning.adaptive import Learner
from stpeb.spatial.learning.bands import Bands
from stpeb.spatial.memory import bytes_needed
from stpeb.spatial.model import NOISE, WHITE_FLOOR, Components, Weights, with_variances
from stpeb.spatial.noise import correlation_fwhm, implied_psf, noise_components, pool_variance
from stpeb.spatial.plan import make_plan, prior_widths
from stpeb.spatial.results import describe
from stpeb.spatial.runtime import Runtime
from stpeb.spatial.tiles import Tiling

_SINGLE_PRECISION_Z = 50.0  # float32 loses the noise under effects of more standard errors than this
_SINGLE_PRECISION_ENERGY = 1000.0  # and its rounding nears the white floor if an average tile's Σz² is larger
_SAMPLED_TILES = 200
_NOISE_TILE_IMAGES = 4000  # tiles × residual images that fix the noise's variances to about 0.01
_METHOD = 3  # part of every checkpoint's key: raise it when a stage would now give another outcome


@dataclass(frozen=True, kw_only=True)
class Settings:
    """``tolerance`` is the loss allowed for dropping modes; ``em_tolerance`` is in log likelihood.

    A ``psf_fwhm_mm`` of None is estimated from the residuals.
    """

    adaptive: bool = True
    psf_fwhm_mm: Triple | None = (0.0, 0.0, 0.0)
    prior_fwhm_mm: tuple[float, ...] | None = None
    grey_only: bool = False
    tile_mm: float | None = None
    modes: int | None = None
    tolerance: float = 0.01
    em_tolerance: float = 0.02
    double_precision: bool = False
    pool_along_grey: bool = True


class Setup:
    """What all contrasts share: the voxels' noise variance, the modes, and the noise's correlation.

    Parameters
    ----------
    mean_square : (voxels,), the residual mean square on ``dof`` degrees of freedom
    residuals : (images, voxels), independent draws of the noise, of variance ``level`` × ``mean_square``
    grey : (x, y, z), grey-matter probability
    label : what checkpoints call this noise
    """

    def __init__(
        self,
        runtime: Runtime,
        grid: Grid,
        settings: Settings,
        *,
        mean_square: np.ndarray,
        dof: int,
        residuals: np.ndarray,
        level: np.ndarray,
        grey: np.ndarray | None = None,
        label: str = "the noise",
    ) -> None:
        self.grid, self.settings = grid, settings
        pooled, self.residuals = pool_variance(grid, mean_square, dof, residuals, level)
        self.pooling, self._sd = pooled / mean_square, np.sqrt(pooled)
        # The adaptive prior sets each image's offset aside, because no window is wide enough to see one.
        self._offsets = np.median(self.residuals, axis=1) * settings.adaptive
        self.residuals -= self._offsets[:, None]
        self.noise_fwhm_mm = correlation_fwhm(grid, self.residuals)
        psf = settings.psf_fwhm_mm or implied_psf(grid, self.noise_fwhm_mm)
        self.psf_fwhm_mm = triple(psf * (np.array(grid.shape) > 1))
        self.widths = settings.prior_fwhm_mm or prior_widths(grid, self.noise_fwhm_mm, self.psf_fwhm_mm)
        self.shapes = {} if settings.grey_only else {"flat": np.ones(grid.shape)}
        if grey is not None:
            self.shapes["grey"] = grey.astype(float)
        self.plan = make_plan(grid, self.noise_fwhm_mm, settings.tile_mm, settings.modes, any(self.psf_fwhm_mm))
        self._tile(runtime)
        self.identity = runtime.identify((_METHOD, grid, settings, mean_square, dof, residuals, level, grey))
        self.noise, self.summary = runtime.remember(label, self.identity, self._fit_noise)

    def _tile(self, runtime: Runtime) -> None:
        plan, self.tiling = self.plan, Tiling(self.grid, self.plan.shape, self.psf_fwhm_mm)
        self.windows = partition(self.tiling, plan.em_side)
        sizes = len(self.residuals), len(self.shapes), len(self.widths)
        runtime.require_memory(bytes_needed(self.tiling, plan, *sizes, self.settings.adaptive), "the spatial model")
        amplitude = np.mean(list(self.shapes.values()), axis=0)
        everywhere = Grid(np.ones(self.grid.shape, bool), self.grid.voxel_mm)
        seen = point_spread(self.grid, self.psf_fwhm_mm, source=everywhere) @ amplitude.ravel()
        width = np.sqrt(np.median(self.widths) ** 2 + 2 * np.square(self.psf_fwhm_mm))
        over_noise = seen if self.settings.adaptive else seen / self._sd
        dtype = np.float64 if self.settings.double_precision else np.float32
        self.space = ModeSpace(runtime, self.tiling, over_noise, triple(width), plan.modes, dtype)

    @cached_property
    def bands(self) -> Bands:
        along_grey = "grey" in self.shapes and self.settings.pool_along_grey
        grey = self.shapes["grey"][self.grid.mask] if along_grey else None
        return Bands(self.grid, self.widths, self.noise_fwhm_mm, self.psf_fwhm_mm, grey)

    @cached_property
    def learner(self) -> Learner:
        return Learner(self.bands, self.widths, self.residuals, self._offsets)

    def reduce(self, images: np.ndarray, sd: np.ndarray) -> Reduction:
        squares = (images / sd) ** 2
        double = self.settings.double_precision or squares.max() > _SINGLE_PRECISION_Z**2
        double = double or squares.mean() * self.tiling.voxels > _SINGLE_PRECISION_ENERGY
        return Reduction(self.space, images, sd, np.float64 if double else np.float32)

    def likelihood(
        self,
        reduction: Reduction,
        weights: Weights,
        known: Components,
        free: Components,
        chosen: slice | np.ndarray = slice(None),
    ) -> PooledLikelihood:
        """The likelihood of the ``free`` components' variances in the ``chosen`` of `windows`."""
        windows = self.windows[chosen]
        return reduction.likelihood(
            weights, known, separately(free), WHITE_FLOOR, windows, self.plan.em_side, self.plan.em_modes
        )

    def _fit_noise(self) -> tuple[Components, dict]:
        components = noise_components(self.grid, self.noise_fwhm_mm)
        reduction = self.reduce(self.residuals, np.ones(self.grid.size))
        every = max(1, self.tiling.count // max(_SAMPLED_TILES, _NOISE_TILE_IMAGES // len(self.residuals)))
        windows, unit = partition(self.tiling, self.plan.broad[0])[::every], {NOISE: np.ones(self.grid.shape)}
        likelihood = reduction.likelihood(unit, (), separately(components), WHITE_FLOOR, windows, *self.plan.broad)
        estimate = likelihood.maximise(self.settings.em_tolerance, "EM for the noise")
        summary = {
            "correlation_fwhm_mm": list(self.noise_fwhm_mm),
            "psf_fwhm_mm": list(self.psf_fwhm_mm),
            "white_floor": WHITE_FLOOR,
            "residual_images": len(self.residuals),
            **describe(components, estimate),
        }
        return with_variances(components, estimate.values), summary
