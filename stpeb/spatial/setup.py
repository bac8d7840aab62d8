"""What the contrasts of one spatial fit share, and how that is prepared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from stpeb.cluster.runtime import Runtime
from stpeb.geometry.interface import Geometry
from stpeb.operators.grid import Triple, triple
from stpeb.spatial.learning.adaptive import Learner
from stpeb.spatial.learning.bands import Bands
from stpeb.spatial.learning.noise import Residuals, fit_correlation, implied_psf
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.solver.memory import bytes_needed
from stpeb.spatial.solver.plan import make_plan, prior_widths, tile_side_mm
from stpeb.spatial.solver.reducer import Reducer
from stpeb.spatial.tilings.choice import tiling_of

_METHOD = 5  # part of every checkpoint's key: raise it when a stage would now give another outcome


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


class NoiseImages(NamedTuple):
    """What the classical fit leaves of the noise.

    ``mean_square`` (voxels,) has ``dof`` degrees of freedom. ``residuals`` (images, voxels) are independent draws of
    the noise, of variance ``level`` × ``mean_square``.
    """

    mean_square: np.ndarray
    dof: int
    residuals: np.ndarray
    level: np.ndarray


class FittedNoise(NamedTuple):
    """The modes, the noise's components in them, and what ``fit.json`` says of those."""

    reducer: Reducer
    components: Components
    summary: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Setup:
    """Made by `prepare`. Its costly parts are made on first use, so a prior can be learned while the noise is fitted.

    Attributes
    ----------
    widths, shapes : the prior's FWHMs in mm, and the images that its G may be
    identity : stands for all of this in the keys of checkpoints
    """

    runtime: Runtime
    grid: Geometry
    settings: Settings
    psf_fwhm_mm: Triple
    widths: tuple[float, ...]
    shapes: Weights
    residuals: Residuals
    identity: str
    learner: Callable[[], Learner]
    fitted_noise: Callable[[], FittedNoise]

    @property
    def reducer(self) -> Reducer:
        return self.fitted_noise().reducer

    @property
    def noise(self) -> Components:
        return self.fitted_noise().components

    @property
    def summary(self) -> dict[str, Any]:
        return self.fitted_noise().summary


def prepare(
    runtime: Runtime,
    grid: Geometry,
    settings: Settings,
    given: NoiseImages,
    grey: np.ndarray | None = None,
    label: str = "the noise",
) -> Setup:
    """``grey`` is a whole image of grey-matter probability. ``label`` is what checkpoints call this noise."""
    # The adaptive prior sets each image's offset aside, because no window is wide enough to see one.
    residuals = Residuals.standardise(grid, *given, centre=settings.adaptive)
    psf = triple((settings.psf_fwhm_mm or implied_psf(grid, residuals.fwhm_mm)) * (np.array(grid.mask.shape) > 1))
    widths = settings.prior_fwhm_mm or prior_widths(grid, residuals.fwhm_mm, psf)
    shapes = {} if settings.grey_only else {"flat": np.ones(grid.mask.shape)}
    if grey is not None:
        shapes["grey"] = grey.astype(float)

    tiling = tiling_of(grid, settings.tile_mm or tile_side_mm(grid, residuals.fwhm_mm), psf)
    plan = make_plan(grid, tiling.voxels, settings.modes, any(psf))
    sizes = grid.mask.size, len(residuals.images), len(shapes), len(widths)
    runtime.require_memory(bytes_needed(tiling, plan, *sizes, settings.adaptive), "the spatial model")
    identity = runtime.identify((_METHOD, grid, settings, given, grey))

    @cache
    def learner() -> Learner:
        along = shapes["grey"][grid.mask] if "grey" in shapes and settings.pool_along_grey else None
        return Learner(Bands(grid, widths, residuals.fwhm_mm, psf, along), widths, residuals.images, residuals.offsets)

    @cache
    def fitted_noise() -> FittedNoise:
        seen = grid.blur(np.mean(list(shapes.values()), axis=0), psf)[grid.mask]
        seen_mm = triple(np.sqrt(np.median(widths) ** 2 + 2 * np.square(psf)))
        amplitude = seen if settings.adaptive else seen / residuals.sd
        reducer = Reducer(runtime, tiling, plan, amplitude, seen_mm, settings.double_precision)
        noise, summary = runtime.remember(
            label, identity, lambda: fit_correlation(grid, residuals, reducer, settings.em_tolerance)
        )
        return FittedNoise(reducer, noise, {**summary, "psf_fwhm_mm": list(psf)})

    return Setup(runtime, grid, settings, psf, widths, shapes, residuals, identity, learner, fitted_noise)
