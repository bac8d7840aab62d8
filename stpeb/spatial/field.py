"""The smooth field a(v)² by which the prior variance is multiplied (Friston 2002 section 6.2).

A first, stationary posterior shows where there is energy. The same filter applied to the residual images,
with prior draws added at each of many strengths, shows what energy each strength would give in this very
noise. How strengths are distributed over the brain is then estimated by maximum marginal likelihood, and
each voxel gets its posterior. Where the brain is uniform that distribution is narrow, and nothing adapts.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Pool = Callable[[np.ndarray], np.ndarray]
_BINS = 160
_STRENGTHS = 48
_EM_STEPS = 300
_MOST_SAMPLES = 120_000
_IMAGINED_REGIONS = 3  # spread over all strengths, so that a small mask rules none out


@dataclass(frozen=True, eq=False)
class Field:
    """``scale`` is a², and ``doubt`` the relative variance that not knowing it gives the posterior mean."""

    scale: np.ndarray
    doubt: np.ndarray


def local_field(
    pool: Pool, effect: np.ndarray, noise: np.ndarray, signal: np.ndarray, expected: np.ndarray, regions: float
) -> Field:
    """The field from stationary posterior means, each over the prior sd.

    Parameters
    ----------
    effect : (voxels,), that of the effect image
    noise, signal : (images, voxels), those of residual images and of draws from the prior
    expected : (voxels,), the variance that the model gives ``effect``
    regions : about how many independent averages ``pool`` leaves
    """
    level = np.maximum(pool(expected), 1e-6 * expected.max())
    step = -(-noise.size // _MOST_SAMPLES)

    def energy(values: np.ndarray, step: int) -> np.ndarray:
        return (pool(values) / level)[..., ::step].astype(float)

    def log(values: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(values, 1e-6 * np.mean(values) + 1e-300))

    draw = np.arange(len(noise)) % len(signal)
    null, cross = energy(noise**2, step), energy(noise * signal[draw], step)
    pure = energy(signal**2, step)[draw]
    # An image that is noisier throughout says nothing on how energy varies within one image.
    own = log(null).mean(axis=1, keepdims=True)
    gain = np.exp(own.mean() - own)
    null, cross = null * gain, cross * np.sqrt(gain)
    even = null.mean() / pure.mean()
    observed, spread = log(energy(effect**2, 1)), max(log(null).std(), 0.05)

    # A weaker signal could not be told from none, even if it filled the brain.
    weakest = spread / np.sqrt(regions)
    strongest = max(3 * np.exp(observed.max()) / null.mean(), 10 * weakest)
    ratios = np.expm1(np.linspace(np.log1p(weakest) ** 0.5, np.log1p(strongest) ** 0.5, _STRENGTHS) ** 2)
    centres = np.linspace(min(observed.min(), log(null).min()), observed.max() + 3, _BINS)
    samples = (log(null + 2 * np.sqrt(a2) * cross + a2 * pure) for a2 in even * ratios)
    likelihood = np.array([_histogram(values.ravel(), centres) for values in samples])
    likelihood = likelihood @ _blur(centres, spread / 10)

    posterior = _mixing_weights(likelihood, _histogram(observed, centres), regions)[:, None] * likelihood
    posterior /= posterior.sum(axis=0)
    # The posterior mean is about linear in the shrinkage, so that is what is averaged.
    shrinkage = ratios / (1 + ratios)
    mean = shrinkage @ posterior
    variance = np.maximum(shrinkage**2 @ posterior - mean**2, 0)
    scale = np.exp(np.interp(observed, centres, np.log(even * mean / (1 - mean))))
    return Field(scale, np.interp(observed, centres, variance / mean**2))


def _histogram(values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Shares of the values, each split between its two nearest centres."""
    at = ((values - centres[0]) / (centres[1] - centres[0])).clip(0, len(centres) - 1.000001)
    left = at.astype(int)
    right = at - left
    return (np.bincount(left, 1 - right, len(centres)) + np.bincount(left + 1, right, len(centres))) / len(at)


def _blur(centres: np.ndarray, width: float) -> np.ndarray:
    """A kernel with exponential tails, so that no energy is impossible."""
    kernel = np.exp(-np.minimum(np.abs(centres[:, None] - centres) / width, 200))
    return kernel / kernel.sum(axis=1, keepdims=True)


def _mixing_weights(likelihood: np.ndarray, observed: np.ndarray, regions: float) -> np.ndarray:
    """EM for the share of the brain at each strength."""
    weights, imagined = (
        np.full(len(likelihood), 1 / len(likelihood)),
        _IMAGINED_REGIONS / (regions + _IMAGINED_REGIONS),
    )
    for _ in range(_EM_STEPS):
        weights = (1 - imagined) * weights * (likelihood @ (observed / (weights @ likelihood)))
        weights += imagined / len(weights)
    return weights
