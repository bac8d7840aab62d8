"""What a spatial fit returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stpeb.core.scoring import Estimate
from stpeb.spatial.model import Components, Weights


@dataclass(frozen=True, eq=False)
class SpatialFit:
    """One contrast's posterior over the mask's voxels, in the units of its effect.

    ``components`` and ``weights`` are the prior and noise that gave it; ``summary`` goes in ``fit.json``.
    """

    mean: np.ndarray
    variance: np.ndarray
    prior_variance: np.ndarray
    summary: dict[str, Any]
    components: Components = ()
    weights: Weights = field(default_factory=dict)


def describe(components: Components, estimate: Estimate, scale: float = 1.0) -> dict[str, Any]:
    """Hyperparameters with their standard errors, times ``scale``, and how the EM went."""
    rows = zip(components, estimate.values * scale, estimate.standard_errors * scale, strict=True)
    return {
        "hyperparameters": [
            {
                "weight": c.weight,
                "fwhm_mm": np.round(c.fwhm_mm, 3).tolist(),
                "variance": value,
                "standard_error": se,
            }
            for c, value, se in rows
        ],
        "converged": estimate.converged,
        "iterations": estimate.iterations,
        "log_likelihood_by_step": list(estimate.history),
    }
