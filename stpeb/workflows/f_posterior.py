"""The posterior of an F contrast: its rows under shared priors, and the PPM of their root mean square."""

from collections.abc import Callable

import numpy as np
from scipy import special

from stpeb.core.magnitude import Magnitude
from stpeb.errors import counted, warn
from stpeb.spatial.results import SpatialFit
from stpeb.workflows.effects import Effect, Effects
from stpeb.workflows.maps import CONFIDENT, Posterior, f_maps, threshold_magnitude

Fitter = Callable[[Effect, str], SpatialFit]  # takes some turned rows, and what to call them
_LEVEL = 0.01  # family-wise
TOO_NOISY = "The data are too noisy to show that the F contrast"
_MUCH_OF_THE_MASK = 1 / 3


def f_posterior(effects: Effects, name: str, fit_rows: Fitter, gamma: float | None, notes: list[str]) -> Posterior:
    """γ defaults to the root mean square of the rows' prior sd."""
    effect = effects.contrasts[name]
    assert effect.turn is not None
    # Two sets of residual images, each as many as the rows, must show what noise alone does to their energy.
    sets = effect.turn.alike(most=max(len(effects.residuals) // 2, 1))
    fits = [fit_rows(effect.only(own), f"{name}, part {number}") for number, own in enumerate(sets, 1)]
    weights = [effect.turn.sizes[own] ** 2 / len(effect.turn.axes) for own in sets]
    prior_sd = float(
        np.sqrt(sum(own @ fit.prior_variance.mean(axis=1) for own, fit in zip(weights, fits, strict=True)))
    )
    if gamma is not None and gamma <= 0:
        warn(f"A root mean square always exceeds --gamma {gamma:g}, so '{name}' has a γ of one prior sd.", notes)
    chosen = gamma if gamma is not None and gamma > 0 else prior_sd
    maps, summary = threshold_magnitude(magnitude(fits, weights), chosen, effects.grid, effects.space)
    maps["rowmean"] = effect.turn.mixing @ np.vstack([fit.mean for fit in fits])
    maps["rowsd"] = np.sqrt(effect.turn.mixing**2 @ np.vstack([fit.variance for fit in fits]))
    _check_against_data(effects, name, maps["ppm"], chosen, notes)
    check_low_probabilities(maps, name, chosen, notes)
    parts = [{"rows": len(own), **fit.summary} for own, fit in zip(sets, fits, strict=True)]
    converged = all(part["converged"] for part in parts)
    return Posterior(maps, {"prior_sd": prior_sd, "priors": parts, "converged": converged, **summary})


def _check_against_data(effects: Effects, name: str, ppm: np.ndarray, gamma: float, notes: list[str]) -> None:
    """Signal that lies in few of many noisy rows can be too faint to learn a prior from."""
    effect = effects.contrasts[name]
    assert effect.turn is not None
    is_clear = f_maps(effect.image, effect.variance, effects.dof)["z"] > -special.ndtri(_LEVEL / len(ppm))
    mean_square = ((effect.turn.mixing @ effect.image[:, is_clear]) ** 2).mean(axis=0) - effect.variance[is_clear]
    if len(doubted := ppm[is_clear][mean_square > (2 * gamma) ** 2]) and np.median(doubted) < 0.5:
        warn(
            f"The F test of '{name}' finds {counted(len(doubted), 'voxel')} well above γ, where its PPM is mostly "
            "low. So a low PPM is no evidence of a small effect here. Use fewer rows, or a t contrast.",
            notes,
        )


def check_low_probabilities(maps: dict[str, np.ndarray], name: str, gamma: float, notes: list[str]) -> None:
    """Doubt about the prior lengthens the posterior's tail, but leaves most of its mass near 0; see `magnitude`."""
    is_unfounded = (maps["ppm"] < 1 - CONFIDENT) & (maps["postmean"] + 2 * maps["postsd"] > gamma)
    if is_unfounded.mean() > _MUCH_OF_THE_MASK:
        warn(
            f"{TOO_NOISY} '{name}' is under γ = {gamma:.3g}, though its PPM is "
            f"low in {is_unfounded.mean():.0%} of the voxels. Take a low PPM for undecided, or use a t contrast.",
            notes,
        )


def magnitude(fits: list[SpatialFit], weights: list[np.ndarray]) -> Magnitude:
    """Of Σ weight × row², over the rows of independent fits.

    A wider posterior of the rows makes a large root mean square more likely, so doubt about the prior cannot simply
    widen them, as it does for a t contrast. It leaves the mean square's mean alone, and adds to its variance.
    """
    of_means, of_spread, variance, by_prior = np.zeros((4, fits[0].mean.shape[1]))
    for fit, own in zip(fits, weights, strict=True):
        means, spread = own @ fit.mean**2, own.sum() * fit.conditional_variance
        of_means, of_spread = of_means + means, of_spread + spread
        variance += own**2 @ (2 * fit.conditional_variance**2 + 4 * fit.mean**2 * fit.variance)
        # How both grow with the log of the prior's variance. The sets' priors are taken to err together.
        unexplained = fit.conditional_variance / np.maximum(fit.prior_variance.min(axis=0), 1e-300)
        by_prior += fit.relative_sd * np.minimum(unexplained, 1) * (spread + 2 * means)
    return Magnitude.matching(np.sqrt(of_means), np.sqrt(of_spread), variance + by_prior**2)
