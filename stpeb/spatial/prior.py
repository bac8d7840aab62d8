"""Learning one contrast's prior from its effect image."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stpeb.core.scoring import Estimate, nonzero_variances
from stpeb.operators.grid import triple
from stpeb.spatial.field import Field, local_field
from stpeb.spatial.graph import Reduction
from stpeb.spatial.model import (
    NOISE,
    WHITE_FLOOR,
    Component,
    Components,
    Weights,
    variance_image,
    with_variances,
)
from stpeb.spatial.setup import Setup
from stpeb.spatial.shares import regularised
from stpeb.spatial.volume import Volume

_PRIOR_DRAWS = 4
_DECISIVE_LOG_EVIDENCE = 3.0
_ROUGH_TOLERANCE = 0.5


@dataclass(frozen=True, eq=False)
class Prior:
    """``covariance`` is that of the components' variances, and ``doubt`` is the field's (see `Field`)."""

    components: Components
    weights: Weights
    estimate: Estimate
    covariance: np.ndarray
    doubt: np.ndarray | float
    summary: dict[str, Any]


class PriorLearner:
    """``reduction`` holds the effect image, whose noise has ``sd`` (voxels,)."""

    def __init__(self, setup: Setup, reduction: Reduction, sd: np.ndarray, label: str) -> None:
        self.setup, self.reduction, self.sd, self.label = setup, reduction, sd, label
        self.free = tuple(Component(name, triple(width)) for name in setup.shapes for width in setup.widths)

    def _weights(self, amplitude: np.ndarray | None) -> Weights:
        grid = self.setup.grid
        scale = 1.0 if amplitude is None else grid.extend(amplitude)
        return {NOISE: grid.unmask(self.sd), **{name: scale * g for name, g in self.setup.shapes.items()}}

    def stationary(self) -> Prior:
        """The paper's prior at its ReML estimate. A variance estimated as 0 is taken to be 0."""
        setup, weights = self.setup, self._weights(None)
        likelihood = setup.likelihood(self.reduction, weights, setup.noise, self.free)
        estimate = likelihood.maximise(setup.settings.em_tolerance, f"EM for {self.label}")
        values = nonzero_variances(estimate.values, estimate.standard_errors)
        used, covariance = np.ix_(values > 0, values > 0), np.zeros((len(values), len(values)))
        covariance[used] = np.linalg.pinv(estimate.score.information[used], rcond=1e-10, hermitian=True)
        return Prior(with_variances(self.free, values), weights, estimate, covariance, 0.0, {})

    def adaptive(self) -> Prior:
        """A prior that follows the noise level if the data say so, times the local field.

        The variances are not refitted under the field, which would count the same peaks twice.
        """
        setup, residuals = self.setup, self.reduction.project(self.setup.residuals * self.sd)
        exponent, start = self._noise_exponent(residuals)
        weights = self._weights(self.sd**exponent)
        likelihood = setup.likelihood(self.reduction, weights, setup.noise, self.free)
        estimate = likelihood.maximise(setup.settings.em_tolerance, f"EM for {self.label}", start)
        values, covariance = regularised(estimate, likelihood.gradient_covariance(residuals, estimate.values))
        del likelihood
        components = with_variances(self.free, values)
        field = self._field(weights, components)
        quantiles = dict(
            zip(("1%", "50%", "99%", "100%"), np.percentile(field.scale, [1, 50, 99, 100]), strict=True)
        )
        weights = self._weights(self.sd**exponent * np.sqrt(field.scale))
        summary = {"noise_exponent": exponent, "field_quantiles": quantiles}
        return Prior(components, weights, estimate, covariance, field.doubt, summary)

    def _noise_exponent(self, residuals: Any) -> tuple[int, np.ndarray]:
        """1 if the prior sd is in proportion to the noise sd, 0 if it is not; and a start for the EM.

        Real effects mostly are, so 0 needs decisive evidence, discounted by the noise's overdispersion.
        """
        setup, fits = self.setup, []
        for exponent in (0, 1):
            weights = self._weights(self.sd**exponent)
            likelihood = setup.likelihood(self.reduction, weights, setup.noise, self.free, sample=True)
            fits.append(likelihood.maximise(_ROUGH_TOLERANCE, f"Noise scaling of {self.label}"))
        blind, scaled = (fit.score for fit in fits)
        if (gain := blind.log_likelihood - scaled.log_likelihood) > _DECISIVE_LOG_EVIDENCE:
            spread = likelihood.gradient_covariance(residuals, fits[1].values).trace()
            if gain > _DECISIVE_LOG_EVIDENCE * spread / scaled.information.trace():
                return 0, fits[0].values
        return 1, fits[1].values

    def _field(self, weights: Weights, components: Components) -> Field:
        setup, rng = self.setup, np.random.default_rng(0)
        volume = Volume(setup.grid, setup.psf_fwhm_mm, components, weights)
        draws = [volume.signal_draw(rng)[1] for _ in range(_PRIOR_DRAWS)]
        pilot = self.reduction.posterior(
            weights,
            components + setup.noise,
            floor=WHITE_FLOOR,
            counts=setup.plan.pilot,
            label=f"Local variance of {self.label}",
            others=self.reduction.project(np.vstack([draws, setup.residuals * self.sd])),
        )
        variance = np.maximum(variance_image(components, weights)[setup.grid.mask], 1e-30)
        (effect,), signal, noise = np.split(pilot.mean.T / np.sqrt(variance), [1, 1 + _PRIOR_DRAWS])
        pool, regions = setup.pool
        return local_field(pool, effect, noise, signal, pilot.explained / variance, regions)
