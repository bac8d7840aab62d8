"""The spatial model fitted to one effect: its prior, then its posterior."""

from functools import partial

import numpy as np

from stpeb.spatial.model import WHITE_FLOOR, variance_image
from stpeb.spatial.priors.adaptive import LEAST_WHITE, adaptive_prior
from stpeb.spatial.priors.prior import Prior, stationary_prior, window_log_likelihood
from stpeb.spatial.results import SpatialFit, describe
from stpeb.spatial.setup import Setup
from stpeb.spatial.solver.graph import Reduction
from stpeb.spatial.solver.plan import smallest_adequate
from stpeb.spatial.tilings.choice import field_of
from stpeb.spatial.tilings.interface import SMOOTH_TILE_VOXELS, Counts

_FIRST_TRIALS = 5  # sizes tried first; the last has twice the modes of the second


class Contrast:
    """An effect image and its classical variance, both (voxels,).

    The effect may be (rows, voxels), with independent noise of that same variance. The rows then share one prior, and
    every factorisation. They get neither the doubt about λ (Friston 2002 eq. 20) nor the blending of tiles, which
    would cost as much again for each.
    ``related`` (any, voxels) are the study's other responses, with independent noise of unit variance.
    """

    def __init__(
        self,
        setup: Setup,
        effect: np.ndarray,
        variance: np.ndarray,
        label: str = "the effect",
        related: np.ndarray | None = None,
    ) -> None:
        related = np.empty((0, len(effect))) if related is None else related
        sd = np.sqrt(variance * setup.residuals.pooling)
        self._setup, self._label, self._shape, self._unit = setup, label, effect.shape, float(np.median(sd))
        self._effect, self._sd = np.atleast_2d(effect) / self._unit, sd / self._unit
        self._identity = setup.runtime.identify((setup.identity, effect, variance, related))
        self._related = related

    def fit(self) -> SpatialFit:
        """The posterior of θ."""
        return self._setup.runtime.remember(f"the posterior of {self._label}", self._identity, self._fit)

    def _fit(self) -> SpatialFit:
        setup, effect, sd, label = self._setup, self._effect, self._sd, self._label
        reduction = setup.reducer.reduce(effect, sd, LEAST_WHITE if setup.settings.adaptive else WHITE_FLOOR)

        def learn() -> Prior:
            if not setup.settings.adaptive:
                return stationary_prior(setup, reduction, sd, label)
            return adaptive_prior(setup, effect, sd, self._related, label)

        prior = setup.runtime.remember(f"the prior of {label}", self._identity, learn)
        return _posterior(setup, reduction.of(effect - prior.set_aside), prior, sd, self._unit, self._shape, label)


def _posterior(
    setup: Setup, reduction: Reduction, prior: Prior, sd: np.ndarray, unit: float, shape: tuple[int, ...], label: str
) -> SpatialFit:
    """The ``reduction`` and ``sd`` are of the effect over ``unit``, and the effect has this ``shape``."""
    components, rows = prior.components + prior.noise, (1, *shape)[-2]
    drawn = setup.runtime.meanwhile(partial(_prior_draw, setup, prior))
    prior_variance = variance_image(prior.components, prior.weights)[setup.grid.mask]
    counts = _window_size(setup, reduction, prior, prior_variance, sd)
    present = np.flatnonzero([c.variance > 0 and rows == 1 for c in prior.components])
    used = present if prior.covariance.any() else present[:0]  # the mean's slopes cost time; only eq. 20 needs them
    blended = tuple(prior.components[k] for k in present) if _blends(setup, prior_variance / sd**2) else ()
    moments = reduction.posterior(
        prior.weights,
        components,
        floor=WHITE_FLOOR,
        counts=counts,
        label=f"Posterior of {label}",
        varied=tuple(prior.components[k] for k in used),
        blended=blended,
    )
    mean = moments.around if blended else moments.mean.T.astype(float)
    conditional = np.maximum(prior_variance - moments.explained, 1e-7 * np.minimum(prior_variance, sd**2))
    kass_steffey = ((moments.slopes @ prior.covariance[np.ix_(used, used)]) * moments.slopes).sum(axis=1)
    log_likelihood, windows = prior.estimate.score.log_likelihood, prior.summary
    if setup.settings.adaptive:
        log_likelihood, windows = window_log_likelihood(setup, reduction, prior)
    summary = {
        **describe(prior.components, prior.estimate, unit**2, prior.standard_errors),
        **prior.summary,
        "em_modes": windows["em_modes"],
        "log_evidence": log_likelihood - windows["em_modes"] * np.log(unit * sd).mean(),
        "modes": {
            "basis": "local",
            **setup.reducer.tiling.summary(),
            "tiles": setup.reducer.tiling.count,
            "count": setup.reducer.space.modes_used(counts[0]),
            "per_tile": dict(zip(("centre", "face", "edge", "corner"), counts, strict=True)),
            "variance_kept": _variance_kept(reduction, drawn(), sd, counts[0]),
        },
    }

    def shaped(image: np.ndarray | float) -> np.ndarray:
        return np.broadcast_to(image, (rows, len(sd))).reshape(shape)

    # The moments of a mixture: these fields with the probability `chance`, and otherwise none.
    variance = prior.chance * (conditional + kass_steffey + prior.doubt + (1 - prior.chance) * mean**2)
    return SpatialFit(
        unit * shaped(prior.chance * mean + prior.offset),
        unit**2 * shaped(variance + prior.unseen + np.square(prior.offset_sd)),
        unit**2 * conditional,
        unit**2 * shaped(prior_variance + np.square(prior.offset)),
        summary,
        components,
        {name: unit * image for name, image in prior.weights.items()},
        unit * shaped(prior.set_aside),
        unit * shaped(prior.offset),
        unit * shaped(prior.offset_sd),
        np.sqrt(np.square(prior.relative_sd) + (1 - prior.chance) / max(prior.chance, 1e-3)),
        prior.chance,
    )


def _blends(setup: Setup, signal_to_noise: np.ndarray) -> bool:
    """Whether to fade the tiles' means into each other, since a step would show in a smooth map.

    A window knows its neighbours only by their smoothest modes. So in rough data it would miss a strong effect there.
    """
    tiling = setup.reducer.tiling
    return tiling.blends and (tiling.voxels > SMOOTH_TILE_VOXELS or signal_to_noise.max() < 1)


def _window_size(setup: Setup, reduction: Reduction, prior: Prior, variance: np.ndarray, sd: np.ndarray) -> Counts:
    """The smallest window that is adequate for typical tiles and for the one with the most signal."""
    ladder, tiling = setup.reducer.plan.ladder, setup.reducer.tiling
    if len(ladder) == 1:
        return ladder[0]
    order = np.argsort(tiling.split(variance / sd**2)[:-1].sum(axis=1), kind="stable")
    typical = [0.75] if tiling.voxels > SMOOTH_TILE_VOXELS else [0.5, 0.75, 0.9]  # small tiles vary more
    tiles = order[[*(int(share * len(order)) for share in typical), -1]]
    inside, variances = tiling.split(np.ones(len(sd), bool))[tiles], tiling.split(variance)[tiles]
    for tried in dict.fromkeys((ladder[:_FIRST_TRIALS], ladder)):
        trials = reduction.trial_windows(prior.weights, prior.components + prior.noise, WHITE_FLOOR, tried, tiles)
        explained = np.stack(trials, axis=1)
        size = max(
            smallest_adequate(
                explained[:, some][:, inside[some]], variances[some][inside[some]], setup.settings.tolerance
            )
            for some in (np.s_[:-1], np.s_[-1:])
        )
        if size < 2:
            break
    return ladder[size]


def _prior_draw(setup: Setup, prior: Prior) -> np.ndarray:
    """(voxels,), as the data would show it."""
    field = field_of(setup.grid, setup.psf_fwhm_mm, prior.components, prior.weights)
    return field.signal_draw(np.random.default_rng(0))[1]


def _variance_kept(reduction: Reduction, drawn: np.ndarray, sd: np.ndarray, count: int) -> float:
    """The share of the prior's variance in the data, over the noise's, that lies in the kept modes, in one draw."""
    (kept,) = reduction.runtime.gather([reduction.project(drawn[None])])
    return min(1.0, float((kept[:, :count] ** 2).sum() / ((drawn / sd) ** 2).sum()))
