"""One contrast's prior, in the form that the solver takes; and the paper's stationary one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stpeb.core.scoring import Estimate, nonzero_variances
from stpeb.operators.grid import triple
from stpeb.spatial.model import NOISE, Component, Components, Weights, with_variances
from stpeb.spatial.setup import Setup
from stpeb.spatial.solver.graph import Reduction
from stpeb.spatial.solver.plan import POOLED_MODES


@dataclass(frozen=True, eq=False)
class Prior:
    """A prior, the noise that goes with it, and what is in doubt about them. Images are (rows, voxels).

    Attributes
    ----------
    estimate : the maximum of its objective
    standard_errors, covariance : of the components' variances, for eq. 20 of Friston 2002; none and 0 if not estimated
    doubt : any further variance that not knowing the prior adds to the posterior
    relative_sd : the sd of the prior's variance over that variance, in all or (voxels,)
    chance : the probability that there is any signal besides the offset
    unseen : the variance of detail that a PSF hides, whether or not there is any other signal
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
    unseen: np.ndarray | float = 0.0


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


def window_log_likelihood(setup: Setup, reduction: Reduction, prior: Prior) -> tuple[float, dict[str, Any]]:
    """The exact log likelihood of a sample of windows under a prior that was learned otherwise, and their summary."""
    chosen, summary = _sampled_windows(setup)
    likelihood = setup.reducer.likelihood(reduction, prior.weights, prior.noise, prior.components, chosen)
    return likelihood.score(np.array([c.variance for c in prior.components])).log_likelihood, summary
