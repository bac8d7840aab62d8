"""Posterior probabilities and z scores that stay finite far into the tails."""

import numpy as np
from scipy import special


def exceedance(mean: np.ndarray, sd: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    """P(effect > γ) = 1 − Φ((γ − mean) / sd) and its log odds (Friston 2002 eq. 7).

    Where ``sd`` is 0 the effect is known, and the log odds stop at ±5e11.
    """
    gap = np.asarray(mean, float) - gamma
    z = np.divide(gap, sd, out=np.where(gap > 0, np.inf, -np.inf), where=sd > 0).clip(-1e6, 1e6)
    return special.ndtr(z), special.log_ndtr(z) - special.log_ndtr(-z)


def _log_beta_tail(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """log I_x(a, b), also where it underflows."""
    a, b, x = np.broadcast_arrays(a, b, np.maximum(x, 1e-300))
    tail = special.betainc(a, b, x)
    out = np.array(np.log(np.maximum(tail, 1e-280)))
    far = tail < 1e-280
    a, b, x = a[far], b[far], x[far]
    # The power series of DLMF 8.17.8, summed as geometric: its terms' ratio hardly changes this far out.
    series = -np.log1p(-x * (a + b) / (a + 1))
    out[far] = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b) + series
    return out


def t_to_z(t: np.ndarray, dof: np.ndarray | float) -> np.ndarray:
    """The normal deviate with the same tail probability as Student's t."""
    t, nu = np.asarray(t, float), np.asarray(dof, float)
    log_tail = _log_beta_tail(nu / 2, np.array(0.5), nu / (nu + t**2)) - np.log(2)
    return -np.sign(t) * special.ndtri_exp(log_tail)
