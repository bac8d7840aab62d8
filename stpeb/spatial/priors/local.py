"""From an effect's local energies to the posterior of its local variances, as Dask tasks on tiles."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from stpeb.cluster.runtime import Runtime, task
from stpeb.core.scoring import Estimate
from stpeb.spatial.bands import Bands
from stpeb.spatial.noise.chance import Chance
from stpeb.spatial.noise.energy import BandNoise
from stpeb.spatial.priors.hyperprior import Hyperparameters, Hyperprior
from stpeb.spatial.priors.likelihood import Energies, Objective, log_evidence
from stpeb.spatial.priors.moments import LocalMoments, StatePosterior
from stpeb.spatial.spectra import Spectra
from stpeb.spatial.tilings.interface import Tiling

_SIGNAL_ODDS = 9.0  # that a contrast has some signal. Most do; and at these odds under 5% of null studies show any
_VOXELS_A_TASK = 25_000


class Covariate(NamedTuple):
    """A map (voxels,) that may foretell the log of the signal's variance, and the ``slope`` that is expected."""

    values: np.ndarray
    slope: float


@dataclass(frozen=True, eq=False)
class LocalVariances:
    """The objective's maximum, as an ``estimate`` and ``at`` its values; and the posterior there.

    ``chance`` is the posterior probability that there is any signal besides an offset.
    """

    estimate: Estimate
    at: Hyperparameters
    chance: float
    moments: LocalMoments


def learn_variances(
    runtime: Runtime,
    tiling: Tiling,
    bands: Bands,
    spectra: Spectra,
    noise: BandNoise,
    split: np.ndarray,
    covariates: list[Covariate],
    label: str,
) -> LocalVariances:
    """``split`` (rows, bands, voxels) are the bands of the effect over its noise's sd. The rows share their prior."""
    rows, _, count = split.shape
    ratios = bands.pooled((split**2).mean(axis=0)) / noise.expected
    shape, tail = noise.chance_of_mean(rows)
    shapes = (shape[:, None] * bands.filled).astype(np.float32)
    maps = np.array([c.values - np.median(c.values) for c in covariates], np.float32).reshape(-1, count)
    weights = noise.independence * bands.neighbourhoods / count

    numbers = tiling.split(np.arange(1, count + 1))[:-1]
    runs = [run[run > 0] - 1 for run in np.array_split(numbers, min(-(-count // _VOXELS_A_TASK), len(numbers)))]
    parts, first = [], 0
    for run in runs:
        chance_of_run = Chance(shapes[:, run], tail[:, None])
        parts.append(runtime.put(Energies(ratios[:, run], chance_of_run, maps[:, run], weights, first, count)))
        first += len(run)

    response, largest = spectra.response, float(ratios.max())
    hyperprior = Hyperprior.of(spectra.passed, np.array([c.slope for c in covariates]), noise.loudness_sd, rows)
    objective = Objective(runtime, parts, response / response.diagonal(), largest, hyperprior)
    typical = np.median(ratios, axis=1)
    estimate = objective.maximise(typical, f"EM for {label}")
    log_bayes_factor = log_evidence(estimate) - log_evidence(objective.noise_alone(typical))
    chance = float(special.expit(log_bayes_factor + np.log(_SIGNAL_ODDS)))

    at = hyperprior.means.like(estimate.values)
    posterior = runtime.put(StatePosterior.of(spectra, hyperprior, estimate, noise.independence, largest))
    found = runtime.gather([task(StatePosterior.moments, posterior, part) for part in parts])
    order = np.argsort(np.concatenate(runs))
    moments = LocalMoments(*(np.concatenate(field, axis=-1).take(order, axis=-1) for field in zip(*found, strict=True)))
    return LocalVariances(estimate, at, chance, moments)
