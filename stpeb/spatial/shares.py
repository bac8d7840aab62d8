"""The prior's hyperparameters, kept off zero as far as the data leave them in doubt.

A few active regions hardly move a whole-brain likelihood, so ReML often gives all the variance to one
width by chance, or none to any. The local field could not recover from that.
"""

import numpy as np
from scipy import optimize

from stpeb.core.scoring import Estimate, unit_diagonal

_JEFFREYS = 0.5  # the Dirichlet concentration of the shares


def regularised(estimate: Estimate, gradient_covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mode of log λ, as λ (k,), and the covariance of λ there (k, k).

    The total has a flat prior, and the components' shares of it Jeffreys's. The likelihood is the quadratic
    about the ReML estimate, widened wherever the gradient varies more between noise images
    (``gradient_covariance``) than the model expects. On real data it does, by 2 to 200 times.
    """
    information, scale = unit_diagonal(estimate.score.information)
    values, vectors = np.linalg.eigh(information)
    whitener = (vectors / np.sqrt(np.maximum(values, 1e-9 * values[-1]))).T
    excess, directions = np.linalg.eigh(whitener @ (gradient_covariance / np.outer(scale, scale)) @ whitener.T)
    whitener = (directions / np.sqrt(np.maximum(excess, 1))).T @ whitener
    slopes = whitener @ information * scale
    target = slopes @ estimate.values + whitener @ (estimate.score.gradient / scale)
    count = len(scale)
    power = _JEFFREYS * count - 1

    def cost(log: np.ndarray) -> tuple[float, np.ndarray]:
        lam = np.exp(log)
        misfit = slopes @ lam - target
        value = misfit @ misfit / 2 - _JEFFREYS * log.sum() + power * np.log(lam.sum())
        return value, lam * (misfit @ slopes) - _JEFFREYS + power * lam / lam.sum()

    def curvature(log: np.ndarray) -> np.ndarray:
        lam = np.exp(log)
        share, scaled = lam / lam.sum(), slopes * lam
        bend = lam * ((slopes @ lam - target) @ slopes) + power * share
        return scaled.T @ scaled + np.diag(bend) - power * np.outer(share, share)

    start = np.log(estimate.values + 1 / (count * np.linalg.norm(slopes, axis=0).clip(1e-12)))
    options = {"max_trust_radius": 3.0, "gtol": 1e-7}
    log = optimize.minimize(cost, start, jac=True, hess=curvature, method="trust-exact", options=options).x
    # The linear expansion of eq. 20 means nothing beyond a factor of about e in λ.
    values, vectors = np.linalg.eigh(curvature(log))
    lam = np.exp(log)
    return lam, np.outer(lam, lam) * ((vectors / np.maximum(values, 1.0)) @ vectors.T)
