"""One contrast's prior, in the form that the solver takes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stpeb.core.scoring import Estimate, Score, nonzero_variances
from stpeb.operators.grid import triple
from stpeb.spatial.learning.bands import Bands
from stpeb.spatial.learning.noise import implied_psf
from stpeb.spatial.model import NOISE, Component, Components, Weights, with_variances
from stpeb.spatial.setup import Setup
from stpeb.spatial.solver.graph import Reduction
from stpeb.spatial.solver.plan import POOLED_MODES

LEAST_WHITE = 0.1  # of the noise: its smoothness varies over a real brain, and a rough patch must not pass for signal
_EXPONENT_PRECISION = 30.0  # of the prior that signal follows the noise's size; it decides where there is no signal
_OUTSIDE_GREY = 0.1  # the adaptive prior's variance where there is no grey matter, over that within it


@dataclass(frozen=True, eq=False)
class Prior:
    """A prior, the noise that goes with it, and what is in doubt about them. Images are (rows, voxels).

    Attributes
    ----------
    covariance : that of the components' variances, for eq. 20 of Friston 2002
    doubt : any further variance that not knowing the prior adds to the posterior
    relative_sd : the sd of the prior's variance over that variance, in all or (voxels,)
    chance : the probability that there is any signal besides the offset
    set_aside : what is taken from the effect before the solver sees it
    offset, offset_sd : the posterior of the true part of that, which is added back afterwards
    """

    components: Components
    weights: Weights
    estimate: Estimate
    standard_errors: np.ndarray
    covariance: np.ndarray
    doubt: np.ndarray | float
    summary: dict[str, Any]
    noise: Components = ()
    set_aside: np.ndarray | float = 0.0
    offset: np.ndarray | float = 0.0
    offset_sd: np.ndarray | float = 0.0
    chance: float = 1.0
    relative_sd: np.ndarray | float = 0.0


def _sampled_windows(setup: Setup) -> tuple[slice, dict[str, Any]]:
    """The windows whose likelihoods are pooled, and the summary of that."""
    chosen = np.s_[
        :: -(-setup.reducer.tiling.count * setup.reducer.plan.em_modes // POOLED_MODES[setup.settings.adaptive])
    ]
    tiles = setup.reducer.windows[chosen]
    return chosen, {
        "em_modes": setup.reducer.space.modes_used(
            setup.reducer.plan.em_modes, tiles[tiles < setup.reducer.tiling.count]
        )
    }


def stationary_prior(setup: Setup, reduction: Reduction, sd: np.ndarray, label: str) -> Prior:
    """The paper's prior at its ReML estimate. A variance estimated as 0 is taken to be 0.

    ``reduction`` holds the effect's rows, whose noise has ``sd`` (voxels,).
    """
    free = tuple(Component(name, triple(width)) for name in setup.shapes for width in setup.widths)
    weights, (chosen, summary) = {NOISE: setup.grid.unmask(sd), **setup.shapes}, _sampled_windows(setup)
    likelihood = setup.reducer.likelihood(reduction, weights, setup.noise, free, chosen)
    estimate = likelihood.maximise(setup.settings.em_tolerance, f"EM for {label}")
    values = nonzero_variances(estimate.values, estimate.standard_errors)
    used, covariance = np.ix_(values > 0, values > 0), np.zeros((len(values), len(values)))
    covariance[used] = np.linalg.pinv(estimate.score.information[used], rcond=1e-10, hermitian=True)
    components = with_variances(free, values)
    prior = Prior(components, weights, estimate, estimate.standard_errors, covariance, 0.0, summary, setup.noise)
    return replace(prior, relative_sd=float(np.sqrt(max(covariance.sum(), 0)) / values.sum()))


def _signal_unit(bands: Bands, z: np.ndarray, fine: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, float]:
    """The size that signal has from voxel to voxel, and its exponent on the noise's ``sd``, from 0 to 1.

    Near a vessel both signal and noise are large. A signal that ignores the noise's size makes ``z`` dip
    wherever that peaks, and the dips would pass for fine detail. ``z`` and its finest band ``fine`` are (rows, voxels).
    """
    peaks = np.log(sd) - bands.broad(np.log(sd))
    dips = -np.array([bands.finest(row * peaks) for row in z - fine])
    exponent = 1 - float(np.clip(np.vdot(dips, fine) / (np.vdot(dips, dips) + _EXPONENT_PRECISION), 0, 1))
    return sd * np.exp((exponent - 1) * peaks), exponent


def _grey_shape(setup: Setup) -> np.ndarray:
    """The prior variance (x, y, z) that grey matter alone would give.

    It gets whatever blur the data have beyond the PSF. Smoothed data never show the sharp edges of grey matter,
    and a prior that demanded them would take that for evidence of no signal.
    """
    grid, grey = setup.grid, setup.shapes["grey"]
    unmodelled = np.square(implied_psf(grid, setup.residuals.fwhm_mm)) - np.square(setup.psf_fwhm_mm)
    blur_mm = triple(np.sqrt(np.maximum(unmodelled, 0)) * grid.spanned)
    seen = grid.blur(grey, blur_mm) / grid.blur(np.ones(grey.shape), blur_mm)
    if setup.settings.grey_only:
        return seen**2 * (grey > 0)
    return _OUTSIDE_GREY + (1 - _OUTSIDE_GREY) * seen**2


def learn_prior(setup: Setup, effect: np.ndarray, sd: np.ndarray, related: np.ndarray) -> Prior:
    """The adaptive prior, but for what `completed` adds. It needs neither the modes nor the workers.

    Each width's G is its own local sd. ``effect`` and ``related`` are as `Learner.learn` takes them.
    """
    grid, bands, shape, anatomy = setup.grid, setup.learner().bands, np.ones(setup.grid.mask.shape), None
    if "grey" in setup.shapes:
        shape = _grey_shape(setup)
        anatomy = bands.pool_blurred(shape)
        anatomy = np.maximum(anatomy, anatomy.mean() / 2)
    z = effect / sd
    fine = np.array([bands.finest(row) for row in z])
    unit, exponent = _signal_unit(bands, z, fine, sd)
    evened = z + (z - fine) * (sd / unit - 1)
    local = setup.learner().learn(evened, related, anatomy)
    allowed = shape[grid.mask] > 0
    # Hidden detail is likeliest in grey matter, but the data cannot confirm that there is less elsewhere.
    favoured = np.maximum(shape[grid.mask] / shape[grid.mask].mean(), 1)

    # What a neighbourhood shows is shared among its voxels by their grey matter.
    variances = [shape * grid.extend(unit**2 * own / (1 if anatomy is None else anatomy)) for own in local.variances]
    means = np.array([image[grid.mask].mean() for image in variances])
    components = tuple(
        Component(f"local {number}", triple(width), float(mean))
        for number, (width, mean) in enumerate(zip(setup.widths, means, strict=True), 1)
    )
    weights = {
        c.weight: np.sqrt(image / c.variance, dtype=np.float32) for c, image in zip(components, variances, strict=True)
    }
    weights[NOISE] = grid.unmask(sd)
    set_aside = unit * local.median * allowed + sd * (evened - local.image - local.median)
    unscored = Estimate(means, Score(0.0, np.zeros(len(means)), np.eye(len(means))), (), local.converged)
    field = local.variances.sum(axis=0)
    # A noisy voxel's variance is raised by a rule, not by its own data, so it is in doubt by as much.
    raised = 2 * np.maximum(np.log(unit) - bands.broad(np.log(sd)), 0)
    summary = {
        "noise_exponent": exponent,
        "field_quantiles": {f"{q}%": np.percentile(field / field.mean(), q) for q in (1, 50, 99, 100)},
        "loudness": local.loudness,
        "chance_of_any_signal": local.chance,
    }
    return Prior(
        components,
        weights,
        unscored,
        standard_errors=np.zeros(len(means)),
        covariance=np.zeros((len(means), len(means))),
        doubt=sd**2 * (local.doubt + local.unseen * favoured) * allowed,
        summary=summary,
        chance=local.chance,
        relative_sd=np.hypot(local.relative_sd, raised),
        set_aside=set_aside,
        offset=unit * local.offset * allowed,
        offset_sd=sd * np.sqrt(local.offset_variance) * allowed,
    )


def completed(learned: Prior, setup: Setup, reduction: Reduction) -> Prior:
    """The ``learned`` prior with its noise and its likelihood. ``reduction`` is of the effect less ``set_aside``."""
    white, *smooth = setup.noise
    noise = (replace(white, variance=max(white.variance, LEAST_WHITE)), *smooth)
    noise = with_variances(noise, [learned.summary["loudness"] * c.variance for c in noise])
    chosen, summary = _sampled_windows(setup)
    likelihood = setup.reducer.likelihood(reduction, learned.weights, noise, learned.components, chosen)
    score = likelihood.score(learned.estimate.values)
    estimate = replace(learned.estimate, score=score, history=(score.log_likelihood,))
    summary |= learned.summary
    return replace(learned, noise=noise, estimate=estimate, standard_errors=estimate.standard_errors, summary=summary)
