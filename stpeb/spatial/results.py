"""What a spatial fit returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stpeb.core.scoring import Estimate
from stpeb.spatial.model import Components, Weights


@dataclass(frozen=True, eq=False)
class SpatialFit:
    """One contrast's posterior over the mask's voxels, in the units of its effect.

    ``conditional_variance`` takes the prior as known; ``variance`` adds what is in doubt about it.
    ``components`` and ``weights`` are the prior and noise that gave it; ``summary`` goes in ``fit.json``.
    They apply to the effect less ``set_aside``, and ``mean`` includes an ``offset`` known to ``offset_sd``.
    The rest of ``mean`` is the solver's, times the ``chance`` that there is any signal.
    ``relative_sd`` is the sd of the prior's variance over that variance. With several rows, all images but
    ``conditional_variance`` and ``relative_sd`` are (rows, voxels).
    """

    mean: np.ndarray
    variance: np.ndarray
    conditional_variance: np.ndarray
    prior_variance: np.ndarray
    summary: dict[str, Any]
    components: Components = ()
    weights: Weights = field(default_factory=dict)
    set_aside: np.ndarray | float = 0.0
    offset: np.ndarray | float = 0.0
    offset_sd: np.ndarray | float = 0.0
    relative_sd: np.ndarray | float = 0.0
    chance: float = 1.0


def describe(
    components: Components, estimate: Estimate, scale: float = 1.0, errors: np.ndarray | None = None
) -> dict[str, Any]:
    """Hyperparameters and standard errors, times ``scale``, and how the EM went.

    With ``errors``, the values are the components' own rather than the estimate's. If ``errors`` is empty they are
    means over the brain, which no likelihood gives an error for.
    """
    values = estimate.values if errors is None else np.array([c.variance for c in components])
    errors = estimate.standard_errors if errors is None else errors
    scaled_errors = list(errors * scale) or [None] * len(components)
    rows = zip(components, values * scale, scaled_errors, strict=True)
    return {
        "hyperparameters": [
            {"weight": c.weight, "fwhm_mm": np.round(c.fwhm_mm, 3).tolist(), "variance": h, "standard_error": se}
            for c, h, se in rows
        ],
        "converged": estimate.converged,
        "iterations": estimate.iterations,
        "log_likelihood_by_step": list(estimate.history),
    }
