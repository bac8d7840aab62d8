"""Learning one contrast's prior from its effect image."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stpeb.core.scoring import Estimate, nonzero_variances
from stpeb.operators.grid import triple
from stpeb.spatial.field import Field, local_field
from stpeb.spatial.graph import PooledLikelihood, Reduction
from stpeb.spatial.memory import em_bytes
from stpeb.spatial.model import Component, Components, Weights, variance_image, with_variances
from stpeb.spatial.plan import POOLED_MODES
from stpeb.spatial.setup import Setup
from stpeb.spatial.shares import regularised
from stpeb.spatial.volume import Volume

_UNEVEN_FIELD = 2.0
_WELL_MEASURED = 0.3  # relative error of the signal's variance; pure noise gives about 0.5
_PRIOR_DRAWS = 4
_DECISIVE_LOG_EVIDENCE = 3.0
_ROUGH_TOLERANCE = 0.5  # `regularised` takes the last step itself


@dataclass(frozen=True, eq=False)
class Prior:
    """``covariance`` is that of the components' variances, and ``doubt`` is the field's (see `Field`)."""

    components: Components
    weights: Weights
    estimate: Estimate
    standard_errors: np.ndarray
    covariance: np.ndarray
    doubt: np.ndarray | float
    summary: dict[str, Any]


def learn_prior(setup: Setup, reduction: Reduction, effect: np.ndarray, sd: np.ndarray, label: str) -> Prior:
    """``reduction`` holds the effect image, whose noise has ``sd`` (voxels,)."""
    free = tuple(Component(name, triple(width)) for name in setup.shapes for width in setup.widths)
    learner = partial(_Learner, setup, reduction, sd, free, label)
    if not setup.settings.adaptive:
        return learner(POOLED_MODES[False]).stationary()
    quick, thorough = learner(POOLED_MODES[True]), learner(POOLED_MODES[False])
    prior = quick.adaptive()[0] if setup.coarse is None else _learn_coarsely(setup, effect, sd, free, label)
    hasty = setup.coarse is not None or quick.every > thorough.every
    return thorough.polish(prior) if hasty and any(setup.psf_fwhm_mm) and _fills_the_brain(prior) else prior


def _fills_the_brain(prior: Prior) -> bool:
    """Whether the signal is even, and well measured as a whole."""
    quantiles = prior.summary["field_quantiles"]
    return quantiles["99%"] <= _UNEVEN_FIELD * quantiles["50%"] and prior.summary["signal_error"] < _WELL_MEASURED


def _learn_coarsely(setup: Setup, effect: np.ndarray, sd: np.ndarray, free: Components, label: str) -> Prior:
    assert setup.coarse is not None
    (sub, twin), own = setup.coarse, sd[setup.coarse[0].kept]
    stand_ins = tuple(map(sub.stand_in, free))
    reduction = twin.reduce(effect[None, sub.kept], own)
    prior, field = _Learner(twin, reduction, own, stand_ins, label, POOLED_MODES[True]).adaptive()
    factors = 1 / np.array([c.variance for c in stand_ins])
    return Prior(
        with_variances(free, factors * [c.variance for c in prior.components]),
        setup.weights(sd, sd ** prior.summary["noise_exponent"] * np.exp(sub.refine(np.log(field.scale)) / 2)),
        prior.estimate,
        factors * prior.standard_errors,
        np.outer(factors, factors) * prior.covariance,
        sub.refine(field.doubt),
        {**prior.summary, "em_stride": sub.stride.tolist()},
    )


class _Learner:
    def __init__(
        self, setup: Setup, reduction: Reduction, sd: np.ndarray, free: Components, label: str, most_modes: int
    ) -> None:
        self.setup, self.reduction, self.sd, self.free, self.label = setup, reduction, sd, free, label
        self.every = -(-setup.tiling.count * setup.plan.em_modes // most_modes)
        tiles = setup.windows[:: self.every]
        self.summary = {"em_modes": setup.space.modes_used(setup.plan.em_modes, tiles[tiles < setup.tiling.count])}

    def _weights(self, amplitude: np.ndarray | None) -> Weights:
        return self.setup.weights(self.sd, amplitude)

    def _likelihood(self, exponent: int, every: int) -> PooledLikelihood:
        if exponent:
            return self.setup.scaled_likelihood(self.reduction, self.sd, self.free, every)
        return self.setup.likelihood(self.reduction, self._weights(None), self.setup.noise, self.free, np.s_[::every])

    def stationary(self) -> Prior:
        """The paper's prior at its ReML estimate. A variance estimated as 0 is taken to be 0."""
        setup, weights = self.setup, self._weights(None)
        estimate = self._likelihood(0, self.every).maximise(setup.settings.em_tolerance, f"EM for {self.label}")
        values = nonzero_variances(estimate.values, estimate.standard_errors)
        used, covariance = np.ix_(values > 0, values > 0), np.zeros((len(values), len(values)))
        covariance[used] = np.linalg.pinv(estimate.score.information[used], rcond=1e-10, hermitian=True)
        components = with_variances(self.free, values)
        return Prior(components, weights, estimate, estimate.standard_errors, covariance, 0.0, self.summary)

    def adaptive(self) -> tuple[Prior, Field]:
        """A prior that follows the noise level if the data say so, times the local field."""
        setup, residuals = self.setup, self.reduction.project(self.setup.residuals * self.sd)
        exponent, likelihood, start = self._noise_exponent(residuals)
        weights = self._weights(self.sd**exponent)
        if setup.sampling != self.every:
            likelihood = self._likelihood(exponent, self.every)
        estimate = likelihood.maximise(_ROUGH_TOLERANCE, f"EM for {self.label}", start)
        values, covariance = regularised(estimate, likelihood.gradient_covariance(residuals, estimate.values))
        del likelihood
        seen = estimate.score.information @ values
        signal_error = float(np.sqrt(seen @ covariance @ seen) / (seen @ values))
        field = self._field(weights, with_variances(self.free, values))
        weights = self._weights(self.sd**exponent * np.sqrt(field.scale))
        quantiles = {f"{q}%": np.percentile(field.scale, q) for q in (1, 50, 99, 100)}
        if quantiles["99%"] > _UNEVEN_FIELD * quantiles["50%"]:
            values, covariance = self._refit(weights, field, values, residuals)
        # The field sets the overall size, and carries its own doubt: only the shares are left in doubt here.
        shares_only = np.eye(len(values)) - values[:, None] / values.sum()
        prior = Prior(
            with_variances(self.free, values),
            weights,
            estimate,
            np.sqrt(covariance.diagonal()),
            shares_only @ covariance @ shares_only.T,
            field.doubt,
            {**self.summary, "noise_exponent": exponent, "field_quantiles": quantiles, "signal_error": signal_error},
        )
        return prior, field

    def polish(self, prior: Prior) -> Prior:
        """The variances again, from every voxel.

        Under a PSF the posterior's sd rests on the finest variance, which the data barely show. A sample of
        windows leaves it in doubt, and a sparser grid takes a third of it for a wider component's.
        """
        setup, start = self.setup, np.array([c.variance for c in prior.components])
        needed = em_bytes(setup.tiling, setup.plan, len(self.free), POOLED_MODES[False])
        self.reduction.runtime.require_memory(needed, "the prior's finest variance")
        likelihood = setup.likelihood(self.reduction, prior.weights, setup.noise, self.free, np.s_[:: self.every])
        estimate = likelihood.maximise(_ROUGH_TOLERANCE, f"Fine detail of {self.label}", start)
        residuals = self.reduction.project(setup.residuals * self.sd)
        values, covariance = regularised(estimate, likelihood.gradient_covariance(residuals, estimate.values))
        return replace(
            prior,
            components=with_variances(self.free, values),
            estimate=estimate,
            standard_errors=np.sqrt(covariance.diagonal()),
            covariance=covariance,
            summary=prior.summary | self.summary,
        )

    def _refit(
        self, weights: Weights, field: Field, values: np.ndarray, residuals: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The variances again, where the field is strongest: those windows tell best how smooth effects are.

        The prior as a whole may shrink but not grow. Growth would count the same peaks twice, and on null
        data it gives false positives.
        """
        setup = self.setup
        strength = setup.tiling.split(field.scale)[setup.windows].sum(axis=(1, 2))
        active = np.sort(np.argsort(-strength, kind="stable")[: -(-len(strength) // setup.sampling)])
        likelihood = setup.likelihood(self.reduction, weights, setup.noise, self.free, active)
        estimate = likelihood.maximise(_ROUGH_TOLERANCE, f"Smoothness of {self.label}", values)
        new, covariance = regularised(estimate, likelihood.gradient_covariance(residuals, estimate.values))
        seen = estimate.score.information @ values
        factor = min(1.0, seen @ values / (seen @ new))
        return factor * new, factor**2 * covariance

    def _noise_exponent(self, residuals: Any) -> tuple[int, PooledLikelihood, np.ndarray]:
        """1 if the prior sd is in proportion to the noise sd, else 0; with its fit to a sample of windows.

        Real effects mostly are, so 0 needs decisive evidence, discounted by the noise's overdispersion.
        """
        setup, label = self.setup, f"Noise scaling of {self.label}"
        likelihoods = [self._likelihood(exponent, setup.sampling) for exponent in (0, 1)]
        blind, scaled = fits = [likelihood.maximise(_ROUGH_TOLERANCE, label) for likelihood in likelihoods]
        exponent, gain = 1, blind.score.log_likelihood - scaled.score.log_likelihood
        if gain > _DECISIVE_LOG_EVIDENCE:
            spread = likelihoods[1].gradient_covariance(residuals, scaled.values).trace()
            exponent = int(gain <= _DECISIVE_LOG_EVIDENCE * spread / scaled.score.information.trace())
        return exponent, likelihoods[exponent], fits[exponent].values

    def _field(self, weights: Weights, components: Components) -> Field:
        setup, rng = self.setup, np.random.default_rng(0)
        volume = Volume(setup.grid, setup.psf_fwhm_mm, components, weights)
        draws = [volume.signal_draw(rng)[1] for _ in range(_PRIOR_DRAWS)]
        pool, regions = setup.pool
        pilot = self.reduction.posterior(
            weights,
            components + setup.noise,
            floor=setup.floor,
            counts=setup.plan.pilot,
            label=f"Local variance of {self.label}",
            others=self.reduction.project(np.vstack([draws, setup.residuals[: setup.null_images] * self.sd])),
        )
        variance = np.maximum(variance_image(components, weights)[setup.grid.mask], 1e-30)
        (effect,), signal, noise = np.split(pilot.mean.T / np.sqrt(variance), [1, 1 + _PRIOR_DRAWS])
        return local_field(pool, effect, noise, signal, pilot.explained / variance, regions)
