"""What the contrasts of one spatial fit share, and how that is prepared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from stpeb.cluster.runtime import Runtime
from stpeb.geometry.interface import Geometry
from stpeb.operators.grid import Triple, triple
from stpeb.spatial.bands import Bands
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.noise.correlation import fit_correlation, implied_psf
from stpeb.spatial.noise.energy import BandNoise
from stpeb.spatial.noise.shared import SharedPatterns
from stpeb.spatial.noise.variance import NoiseImages, Residuals
from stpeb.spatial.solver.memory import bytes_needed
from stpeb.spatial.solver.plan import make_plan, prior_widths, tile_side_mm
from stpeb.spatial.solver.reducer import Reducer
from stpeb.spatial.spectra import Spectra
from stpeb.spatial.tilings.choice import tiling_of

_METHOD = 6  # part of every checkpoint's key: raise it when a stage would now give another outcome
_MOST_SCALES = 3  # the states of their variances are summed over, in all combinations
_BROADEST = 2.5  # times the widest width: real signal is broader still, and would otherwise pass for loud noise
Scales = tuple[tuple[float, ...], ...]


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


class BandModel(NamedTuple):
    """The noise as the adaptive prior sees it."""

    bands: Bands
    spectra: Spectra
    patterns: SharedPatterns
    energy: BandNoise


class FittedNoise(NamedTuple):
    """The modes, the noise's components in them, and what ``fit.json`` says of those."""

    reducer: Reducer
    components: Components
    summary: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Setup:
    """Made by `prepare`. Its costly parts are made on first use, so that a checkpoint can spare them.

    Attributes
    ----------
    scales : the prior's FWHMs in mm, in the sets that share a variance
    shapes : the images that its G may be
    identity : stands for all of this in the keys of checkpoints
    """

    runtime: Runtime
    grid: Geometry
    settings: Settings
    psf_fwhm_mm: Triple
    scales: Scales
    shapes: Weights
    residuals: Residuals
    identity: str
    band_model: Callable[[], BandModel]
    fitted_noise: Callable[[], FittedNoise]

    @property
    def widths(self) -> tuple[float, ...]:
        return tuple(width for scale in self.scales for width in scale)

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
    residuals = Residuals.standardise(runtime, grid, given, centre=settings.adaptive)
    psf = triple((settings.psf_fwhm_mm or implied_psf(grid, residuals.fwhm_mm)) * (np.array(grid.mask.shape) > 1))
    widths = settings.prior_fwhm_mm or prior_widths(grid, residuals.fwhm_mm, psf)
    scales = _scales(widths, settings, any(psf))
    shapes = {} if settings.grey_only else {"flat": np.ones(grid.mask.shape)}
    if grey is not None:
        shapes["grey"] = grey.astype(float)

    tiling = tiling_of(grid, settings.tile_mm or tile_side_mm(grid, residuals.fwhm_mm), psf)
    plan = make_plan(grid, tiling.voxels, settings.modes, any(psf))
    sizes = grid.mask.size, len(residuals.images), len(shapes), sum(map(len, scales))
    runtime.require_memory(bytes_needed(tiling, plan, *sizes, settings.adaptive), "the spatial model")
    identity = runtime.identify((_METHOD, grid, settings, given, grey))

    @cache
    def band_model() -> BandModel:
        bands = Bands(grid, [scale[0] for scale in scales], residuals.fwhm_mm, psf)
        spectra = Spectra.of(grid, bands, scales, psf, fitted_noise().components)
        patterns = SharedPatterns(runtime, bands, residuals, spectra.finest_dof)
        cleaned = patterns.cleaning.astype(np.float32) @ residuals.images
        return BandModel(bands, spectra, patterns, BandNoise.measure(runtime, bands, cleaned, residuals.dof))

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

    return Setup(runtime, grid, settings, psf, scales, shapes, residuals, identity, band_model, fitted_noise)


def _scales(widths: tuple[float, ...], settings: Settings, is_blurred: bool) -> Scales:
    if not settings.adaptive:
        return tuple((width,) for width in widths)
    # Under a PSF a broader last scale would leave peaks to the finer ones, which the blur hides.
    if settings.prior_fwhm_mm is None and not is_blurred:
        return *((width,) for width in widths[:-1]), (widths[-1], _BROADEST * widths[-1])
    return tuple(tuple(some.tolist()) for some in np.array_split(widths, min(len(widths), _MOST_SCALES)))
