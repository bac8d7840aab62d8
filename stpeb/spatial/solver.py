"""The spatial model fitted to effect images: noise first, then each contrast's prior and posterior."""

from dataclasses import dataclass

import numpy as np

from stpeb.core.scoring import Estimate, nonzero_variances
from stpeb.operators.gaussian import correlated_draw, point_spread
from stpeb.operators.grid import Grid, Triple, triple
from stpeb.spatial.em import separately
from stpeb.spatial.graph import ModeSpace, Reduction
from stpeb.spatial.model import NOISE, Component, Components, Noise, Weights, variance_image, with_variances
from stpeb.spatial.noise import correlation_fwhm, noise_components, pool_variance
from stpeb.spatial.plan import make_plan, prior_widths, smallest_adequate
from stpeb.spatial.results import SpatialFit, describe
from stpeb.spatial.runtime import Runtime
from stpeb.spatial.tiles import Tiling
from stpeb.spatial.windows import Counts

WHITE_FLOOR = 0.01
_SINGLE_PRECISION_Z = 50.0  # float32 loses the noise under effects of more standard errors than this


@dataclass(frozen=True, kw_only=True)
class Settings:
    """``tolerance`` is the loss allowed for dropping modes; ``em_tolerance`` is in log likelihood."""

    psf_fwhm_mm: Triple = (0.0, 0.0, 0.0)
    prior_fwhm_mm: tuple[float, ...] | None = None
    grey_only: bool = False
    tile_mm: float | None = None
    modes: int | None = None
    tolerance: float = 0.01
    em_tolerance: float = 0.02
    double_precision: bool = False


class Solver:
    """What all contrasts share: the voxels' noise variance, the modes, and the noise's correlation.

    Parameters
    ----------
    mean_square : (voxels,), the residual mean square on ``dof`` degrees of freedom
    residuals : (images, voxels), independent draws of the noise, of variance ``level`` × ``mean_square``
    grey : (x, y, z), grey-matter probability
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
    ) -> None:
        self.grid, self.settings = grid, settings
        pooled, self.residuals = pool_variance(grid, mean_square, dof, residuals, level)
        self._pooling = pooled / mean_square
        self.noise_fwhm_mm = correlation_fwhm(grid, self.residuals)
        self.psf_fwhm_mm = triple(settings.psf_fwhm_mm * (np.array(grid.shape) > 1))
        self.widths = settings.prior_fwhm_mm or prior_widths(grid, self.noise_fwhm_mm, self.psf_fwhm_mm)
        self.shapes = {} if settings.grey_only else {"flat": np.ones(grid.shape)}
        if grey is not None:
            self.shapes["grey"] = grey.astype(float)
        self.plan = make_plan(grid, self.noise_fwhm_mm, settings.tile_mm, settings.modes)
        self.tiling = Tiling(grid, self.plan.shape, self.psf_fwhm_mm)
        self.space = self._mode_space(runtime, np.sqrt(pooled))
        self.noise, self.summary = self._fit_noise()

    def _mode_space(self, runtime: Runtime, sd: np.ndarray) -> ModeSpace:
        amplitude = np.mean(list(self.shapes.values()), axis=0)
        everywhere = Grid(np.ones(self.grid.shape, bool), self.grid.voxel_mm)
        seen = point_spread(self.grid, self.psf_fwhm_mm, source=everywhere) @ amplitude.ravel()
        width = np.sqrt(np.median(self.widths) ** 2 + 2 * np.square(self.psf_fwhm_mm))
        return ModeSpace(runtime, self.tiling, seen / sd, triple(width), self.plan.modes)

    def _reduce(self, images: np.ndarray, sd: np.ndarray) -> Reduction:
        double = self.settings.double_precision or np.abs(images / sd).max() > _SINGLE_PRECISION_Z
        return Reduction(self.space, images, sd, np.float64 if double else np.float32)

    def _estimate(
        self, reduction: Reduction, weights: Weights, known: Components, free: Components, label: str
    ) -> Estimate:
        plan = self.plan
        likelihood = reduction.likelihood(
            weights, known, separately(free), WHITE_FLOOR, plan.em_side, plan.em_modes
        )
        return likelihood.maximise(self.settings.em_tolerance, label)

    def _fit_noise(self) -> tuple[Noise, dict]:
        components = noise_components(self.grid, self.noise_fwhm_mm)
        reduction = self._reduce(self.residuals, np.ones(self.grid.size))
        estimate = self._estimate(
            reduction, {NOISE: np.ones(self.grid.shape)}, (), components, "EM for the noise"
        )
        summary = {
            "correlation_fwhm_mm": list(self.noise_fwhm_mm),
            "white_floor": WHITE_FLOOR,
            "residual_images": len(self.residuals),
            **describe(components, estimate),
        }
        return Noise(with_variances(components, estimate.values), WHITE_FLOOR), summary

    def fit(self, effect: np.ndarray, variance: np.ndarray, label: str = "the effect") -> SpatialFit:
        """The posterior of θ given an effect image and its classical variance, both (voxels,)."""
        sd = np.sqrt(variance * self._pooling)
        unit = float(np.median(sd))
        effect, sd = effect / unit, sd / unit
        reduction = self._reduce(effect[None], sd)
        weights = {NOISE: self.grid.unmask(sd), **self.shapes}
        prior = tuple(Component(name, triple(width)) for name in self.shapes for width in self.widths)
        estimate = self._estimate(reduction, weights, self.noise.components, prior, f"EM for {label}")
        prior = with_variances(prior, nonzero_variances(estimate.values, estimate.standard_errors))
        components = prior + self.noise.components
        prior_variance = variance_image(prior, weights)[self.grid.mask]
        counts = self._window_size(reduction, weights, components, prior_variance, sd)
        moments = reduction.posterior(
            weights, components, floor=WHITE_FLOOR, counts=counts, label=f"Posterior of {label}"
        )
        used = self.space.modes_used(self.plan.em_modes)
        summary = {
            **describe(prior, estimate, unit**2),
            "log_evidence": estimate.score.log_likelihood - used * np.log(unit * sd).mean(),
            "modes": {
                "basis": "local",
                "tile_voxels": self.tiling.shape.tolist(),
                "tiles": self.tiling.count,
                "count": self.space.modes_used(counts[0]),
                "per_tile": dict(zip(("centre", "face", "edge", "corner"), counts, strict=True)),
                "variance_kept": self._variance_kept(reduction, weights, prior, sd, counts[0]),
            },
        }
        return SpatialFit(
            unit * moments.mean[:, 0],
            unit**2
            * np.maximum(prior_variance - moments.explained, 1e-7 * np.minimum(prior_variance, sd**2)),
            unit**2 * prior_variance,
            summary,
            components,
            {name: unit * image for name, image in weights.items()},
        )

    def _window_size(
        self,
        reduction: Reduction,
        weights: Weights,
        components: Components,
        prior: np.ndarray,
        sd: np.ndarray,
    ) -> Counts:
        """The smallest window that is adequate for a typical tile and for the one with the most signal."""
        ladder = self.plan.ladder
        if len(ladder) == 1:
            return ladder[0]
        order = np.argsort(self.tiling.split(prior / sd**2)[:-1].sum(axis=1), kind="stable")
        tiles = order[[3 * len(order) // 4, -1]]
        inside, priors = self.tiling.split(np.ones(len(sd), bool)), self.tiling.split(prior)
        trials = zip(
            tiles, reduction.trial_windows(weights, components, WHITE_FLOOR, ladder, tiles), strict=True
        )
        tolerance = self.settings.tolerance
        return ladder[
            max(smallest_adequate(x[:, inside[t]], priors[t, inside[t]], tolerance) for t, x in trials)
        ]

    def _variance_kept(
        self, reduction: Reduction, weights: Weights, prior: Components, sd: np.ndarray, count: int
    ) -> float:
        """The share of the prior's variance in the data, over the noise's, that lies in the kept modes.

        It is measured on one draw from the prior.
        """
        rng, everywhere = np.random.default_rng(0), Grid(np.ones(self.grid.shape, bool), self.grid.voxel_mm)
        used = (c for c in prior if c.variance)
        draw = sum(
            np.sqrt(c.variance) * weights[c.weight] * correlated_draw(everywhere, c.fwhm_mm, rng)
            for c in used
        )
        seen = point_spread(self.grid, self.psf_fwhm_mm, source=everywhere) @ np.ravel(draw)
        (kept,) = reduction.runtime.gather([reduction.project(seen[None])])
        return min(1.0, float((kept[:, :count] ** 2).sum() / ((seen / sd) ** 2).sum()))
