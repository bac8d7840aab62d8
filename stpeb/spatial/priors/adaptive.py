"""The adaptive prior of one effect, with the noise that goes with it. docs/model.md has the equations.

    b = P θ + S (o + Rᵀw + √τ ε)        θ = U θ₀ + Σ_k G_k f_k        G_k² = U² λ_k

S is the noise's sd and U the signal's unit. Images called z are over one of those.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stpeb.core.probability import cauchy_shrinkage
from stpeb.operators.grid import triple
from stpeb.spatial.bands import Bands
from stpeb.spatial.model import NOISE, Component, Components, with_variances
from stpeb.spatial.priors.anatomy import Anatomy
from stpeb.spatial.priors.local import Covariate, LocalVariances, learn_variances
from stpeb.spatial.priors.prior import Prior
from stpeb.spatial.setup import Setup

LEAST_WHITE = 0.1  # of the noise: its smoothness varies over a real brain, and a rough patch must not pass for signal
_EXPONENT_PRECISION = 30.0  # of the prior that signal follows the noise's size; it decides where there is no signal
_BOUND_SDS = 1.645  # of the loudness: a one-sided 95% bound
# G is unsure by some 15% from voxel to voxel. Without this share of fine detail to undo its ripples, they would
# be forced on a very strong, smooth effect.
_RIPPLE = 0.02
_OFFSET_SHARE = 0.03  # the Cauchy prior of θ₀ has this share of the signal's mean variance as its squared scale


class _Cleaned(NamedTuple):
    """The effect z (rows, voxels) as ``level`` (rows, 1) + ``pattern`` + ``rest``.

    ``weights`` (rows, images) are the pattern's w, and ``split`` (rows, bands, voxels) are the bands of the rest.
    """

    level: np.ndarray
    weights: np.ndarray
    pattern: np.ndarray
    rest: np.ndarray
    split: np.ndarray


def adaptive_prior(setup: Setup, effect: np.ndarray, sd: np.ndarray, related: np.ndarray, label: str) -> Prior:
    """The prior of ``effect`` (rows, voxels), whose rows have independent noise of this ``sd`` (voxels,).

    ``related`` (any, voxels) are the study's other responses, with independent noise of unit variance.
    """
    noise, anatomy = setup.band_model(), Anatomy.of(setup)
    unit, exponent, z = _in_signal_units(noise.bands, effect, sd)
    cleaned = _clean(setup, z)
    covariates = _covariates(setup, sd, related, anatomy)
    local = learn_variances(
        setup.runtime,
        setup.reducer.tiling,
        noise.bands,
        noise.spectra,
        noise.energy,
        cleaned.split,
        list(covariates.values()),
        label,
    )
    seen = np.einsum("jv,rjv->rv", local.moments.signal_shares, cleaned.split)  # the posterior mean of Pθ, roughly
    sizes = _response_sizes(setup, seen, local)
    # A pattern made of residuals that resemble the signal takes part of the signal with it.
    gain = 1 + max(float(np.mean((cleaned.weights * sizes).sum(axis=1))), 0)
    band_energies = noise.energy.expected.mean(axis=1)
    loudness = float(np.exp(np.average(local.at.log_loudness, weights=band_energies)))
    variances = gain**2 * loudness * local.moments.variances
    variances[0] += _RIPPLE * variances[1:].sum(axis=0)

    unexplained = effect - sd * cleaned.pattern - local.chance * gain * unit * seen
    offset, offset_sd = _offset(setup, unexplained, sd, cleaned.weights, unit * anatomy.allowed, variances)
    left = effect - unit * cleaned.level * anatomy.allowed - sd * cleaned.pattern
    components, weights = _components(setup, unit**2 * variances, anatomy)
    white, *smooth = setup.noise
    noise_components = (replace(white, variance=max(white.variance, LEAST_WHITE)), *smooth)
    return Prior(
        components,
        weights | {NOISE: setup.grid.unmask(sd)},
        local.estimate,
        standard_errors=np.empty(0),
        covariance=np.zeros((len(components), len(components))),
        doubt=(gain * unit) ** 2 * _doubt(cleaned.split, local, sizes, loudness) * anatomy.share[setup.grid.mask],
        unseen=(gain * unit) ** 2 * loudness * _unseen(setup, local) * anatomy.favoured,
        summary=_summary(local, list(covariates), exponent, loudness, gain),
        noise=with_variances(noise_components, [gain**2 * loudness * c.variance for c in noise_components]),
        set_aside=effect - gain * left,
        offset=offset,
        offset_sd=offset_sd,
        chance=local.chance,
        relative_sd=_relative_sd(local),
    )


def _in_signal_units(bands: Bands, effect: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """U, its exponent on the noise's ``sd`` from 0 to 1, and the effect with its signal over U and its noise over sd.

    Near a vessel both signal and noise are large. A signal that ignores the noise's size makes effect / sd dip
    wherever that peaks. The exponent is the regression of the finest band on those dips.
    """
    z = effect / sd
    fine = bands.finest(z)
    peaks = np.log(sd) - bands.smoothers[-1](np.log(sd))
    dips = -bands.finest((z - fine) * peaks)
    exponent = 1 - float(np.clip(np.vdot(dips, fine) / (np.vdot(dips, dips) + _EXPONENT_PRECISION), 0, 1))
    unit = sd * np.exp((exponent - 1) * peaks)
    return unit, exponent, fine + (z - fine) * sd / unit


def _clean(setup: Setup, z: np.ndarray) -> _Cleaned:
    noise = setup.band_model()
    fine = noise.bands.finest(z)
    energy = noise.bands.pools[0]((fine**2).mean(axis=0)) / noise.energy.expected[0]
    weights = noise.patterns.weights(fine, precision=1 / np.maximum(energy / max(np.median(energy), 1e-12), 1))
    pattern = weights.astype(np.float32) @ setup.residuals.images
    level = np.array([[noise.bands.level(row)] for row in z - pattern])
    rest = z - level - pattern
    return _Cleaned(level, weights, pattern, rest, np.array([noise.bands.split(row) for row in rest]))


def _covariates(setup: Setup, sd: np.ndarray, related: np.ndarray, anatomy: Anatomy) -> dict[str, Covariate]:
    """The logs of variances that the signal's may follow. λ is over the noise's, so that has a slope of 0 at first."""
    noise = setup.band_model()
    pool = noise.bands.pools[0]
    covariates = {"noise": Covariate(pool(np.log(sd**2)), 0.0)}
    if anatomy.local is not None:
        covariates["grey"] = Covariate(np.log(anatomy.local), 1.0)
    if len(related):
        squares = sum(noise.bands.split(image - np.median(image)) ** 2 for image in related)
        energy = (squares / noise.energy.expected.mean(axis=1, keepdims=True)).mean(axis=0)
        covariates["responses"] = Covariate(np.log(np.maximum(pool(energy), 1e-12)), 1.0)
    return covariates


def _response_sizes(setup: Setup, seen: np.ndarray, local: LocalVariances) -> np.ndarray:
    """(rows, images): how much of the signal each residual image holds, since responses vary in size.

    It is their regression on the signal, which is known only by its posterior mean ``seen`` (rows, voxels).
    """
    expected = setup.band_model().energy.expected
    variance = np.mean(local.moments.signal_shares * expected) / np.mean(expected)
    energy = (seen**2).sum(axis=1, keepdims=True) + variance * seen.shape[1]
    return seen @ setup.residuals.images.T / np.maximum(energy, 1e-30)


def _doubt(split: np.ndarray, local: LocalVariances, sizes: np.ndarray, loudness: float) -> np.ndarray:
    """(rows, voxels): by the law of total variance, what θ's variance has beyond that given the solver's λ.

    The effect's noise holds some multiple of the signal too, as the residual images hold their ``sizes``.
    """
    by_gains = np.einsum("ijv,riv,rjv->rv", local.moments.gain_covariance, split, split).clip(0)
    means = np.einsum("jv,rjv->rv", local.moments.gains, split)
    by_size = (sizes**2).mean(axis=1, keepdims=True) * means**2
    return by_gains + by_size + loudness * local.moments.hidden


def _unseen(setup: Setup, local: LocalVariances) -> float:
    """The variance of detail that may fill the brain, and that a PSF hides; 0 without one.

    Blurred, the finest scale looks like loud noise, and much like the next scale. So the data only bound it, by
    what those two may hold of the finest band.
    """
    noise = setup.band_model()
    response = noise.spectra.response[0]
    typical = np.median(local.moments.variances, axis=1)
    like_noise = _BOUND_SDS * noise.energy.loudness_sd[0] * (1 + response @ typical)
    like_the_next = response[1:2] @ typical[1:2]
    return float((1 - noise.spectra.passed[0]) * (like_noise + like_the_next) / response[0])


def _offset(
    setup: Setup, unexplained: np.ndarray, sd: np.ndarray, weights: np.ndarray, unit: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and sd of U θ₀, each (rows, voxels), from what the fields and patterns leave ``unexplained``.

    It rests on the plain mean over the mask, since a median or a weighted mean of skewed noise is biased.
    """
    residuals, noise = setup.residuals, setup.band_model()
    means = (unexplained.mean(axis=1) - weights @ residuals.offsets * sd.mean()) / unit.mean()
    residual_means = (residuals.images @ sd.astype(np.float32) / len(sd) + residuals.offsets * sd.mean()) / unit.mean()
    error = max(float(np.sqrt(np.mean((noise.patterns.cleaning @ residual_means) ** 2))), 1e-9)
    scale = float(np.sqrt(_OFFSET_SHARE * variances.sum(axis=0).mean()))
    dof = max(residuals.dof, 3)  # with fewer the noise has no variance, and could pass for an offset of any size
    mean, variance = np.transpose([cauchy_shrinkage(one, error, scale, dof) for one in means])
    # One number cannot confirm that its own prior is narrow, so the variance is at least that under a flat prior.
    flat_variance = error**2 * dof / (dof - 2)
    return np.outer(mean, unit), np.outer(np.sqrt(np.maximum(variance, flat_variance)), unit)


def _components(setup: Setup, variances: np.ndarray, anatomy: Anatomy) -> tuple[Components, dict[str, np.ndarray]]:
    """The solver's form of the local ``variances`` (scales, voxels): each width's mean variance, and each scale's G."""
    grid = setup.grid
    components, weights = [], {}
    for number, (widths, variance) in enumerate(zip(setup.scales, variances, strict=True), 1):
        image = anatomy.share * grid.extend(variance)
        mean = float(image[grid.mask].mean())
        weights[f"local {number}"] = np.sqrt(image / mean, dtype=np.float32)
        components += [Component(f"local {number}", triple(width), mean / len(widths)) for width in widths]
    return tuple(components), weights


def _relative_sd(local: LocalVariances) -> np.ndarray:
    """(voxels,): the sd of the prior's variance over that variance. A gain g has the variance g / (1 − g)."""
    moments = local.moments
    scales = len(moments.variances)
    gain_sds = np.sqrt(np.einsum("jjv->jv", moments.gain_covariance).clip(0))
    by_scale = (gain_sds / np.maximum(moments.gains * (1 - moments.signal_shares), 1e-6))[:scales]
    return (moments.variances * by_scale).sum(axis=0) / moments.variances.sum(axis=0)


def _summary(
    local: LocalVariances, covariates: list[str], exponent: float, loudness: float, gain: float
) -> dict[str, Any]:
    errors = local.at.like(local.estimate.standard_errors)
    field = local.moments.variances.sum(axis=0)

    def estimates(values: np.ndarray, standard_errors: np.ndarray) -> list[dict[str, float]]:
        return [{"value": value, "standard_error": error} for value, error in zip(values, standard_errors, strict=True)]

    return {
        "variance_prior": {
            "centres": estimates(local.at.centres, errors.centres),
            "log_spread": estimates(local.at.log_spread, errors.log_spread)[0],
            "slopes": dict(zip(covariates, estimates(local.at.slopes, errors.slopes), strict=True)),
            "log_loudness": estimates(local.at.log_loudness, errors.log_loudness),
        },
        "noise_exponent": exponent,
        "field_quantiles": {f"{q}%": np.percentile(field / field.mean(), q) for q in (1, 50, 99, 100)},
        "loudness": loudness,
        "signal_gain": gain,
        "chance_of_any_signal": local.chance,
    }
