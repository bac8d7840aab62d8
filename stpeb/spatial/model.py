"""The spatial model: b = Pθ + e, with Cov θ = Σ λ G D Gᵀ and Cov e = S (Σ μ D + floor·I) S.

θ extends past the mask as far as the PSF reaches, with each G continued by its value at the edge of the
image, so that signal blurred in from outside is not forced onto the mask's rim.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stpeb.operators.grid import Triple

NOISE = "noise"
WHITE_FLOOR = 0.01  # of the noise variance; added, not estimated, because it is what bounds deconvolution


@dataclass(frozen=True)
class Component:
    """``variance`` × G D Gᵀ. ``weight`` names the image G; it is `NOISE` for S, which is not blurred."""

    weight: str
    fwhm_mm: Triple
    variance: float = 1.0


Components = tuple[Component, ...]
Weights = Mapping[str, np.ndarray]


def with_variances(components: Components, variances: Sequence[float] | np.ndarray) -> Components:
    return tuple(replace(c, variance=float(v)) for c, v in zip(components, variances, strict=True))


def prior_and_noise(components: Components) -> tuple[Components, Components]:
    """Those of the prior and those of the noise, without any whose variance is 0."""
    used = [c for c in components if c.variance]
    return tuple(c for c in used if c.weight != NOISE), tuple(c for c in used if c.weight == NOISE)


def variance_image(components: Components, weights: Weights) -> np.ndarray:
    """The diagonal of the summed components, in the shape of the weights."""
    return np.asarray(sum(c.variance * weights[c.weight] ** 2 for c in components))
