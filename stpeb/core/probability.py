"""Posterior probabilities and z scores that stay finite far into the tails."""

import numpy as np
from scipy import special

KNOWN_DOF = 1e6  # stands for a variance that is known
_LEAST_LOG_CHANCE = -5e11  # stands for no chance at all; the log odds of `exceedance` stop there too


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


def f_to_z(f: np.ndarray, top_dof: np.ndarray | float, dof: np.ndarray | float) -> np.ndarray:
    """The normal deviate with the same upper tail probability as F."""
    top, nu = np.asarray(top_dof, float), np.asarray(dof, float)
    ratio = top * np.asarray(f, float) / nu
    upper, lower = (
        _log_beta_tail(nu / 2, top / 2, 1 / (1 + ratio)),
        _log_beta_tail(top / 2, nu / 2, ratio / (1 + ratio)),
    )
    return np.where(upper < lower, -special.ndtri_exp(upper), special.ndtri_exp(lower))


def z_to_f(z: np.ndarray | float, top_dof: int, dof: np.ndarray, two_sided: bool = False) -> np.ndarray:
    """The inverse of `f_to_z`, for z up to 37. With ``two_sided`` and one row, the square of the t of this z."""
    tail = 2 * special.ndtr(-np.abs(z)) if two_sided else special.ndtr(-np.asarray(z))
    share = special.betaincinv(dof / 2, top_dof / 2, tail).clip(1e-300)
    return dof / top_dof * (1 - share) / share


def t_exceedance(mean: np.ndarray, scale: np.ndarray, dof: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    """`exceedance` for a posterior that is Student's t."""
    return exceedance(t_to_z((mean - gamma) / scale, dof), np.ones(np.shape(mean)), 0.0)


def cauchy_shrinkage(estimate: float, error: float, scale: float, dof: float = KNOWN_DOF) -> tuple[float, float]:
    """The posterior mean and variance under a Cauchy prior of this ``scale`` about 0.

    The standard ``error`` has ``dof`` degrees of freedom. An estimate of a few errors or more is hardly shrunk.
    """
    steps = np.sinh(np.linspace(-8, 8, 801))
    edges = np.unique(np.r_[scale * steps, estimate + error * steps / 10])
    values = (edges[1:] + edges[:-1]) / 2
    log_likelihood = -(dof + 1) / 2 * np.log1p(((estimate - values) / error) ** 2 / dof)
    chances = special.softmax(log_likelihood + np.log(np.diff(edges)) - np.log(scale**2 + values**2))
    mean = float(chances @ values)
    return mean, float(chances @ (values - mean) ** 2)


def expected_false_share(ppm: np.ndarray, threshold: float) -> float:
    """The posterior false discovery rate of the voxels above ``threshold``; never over 1 − ``threshold``."""
    chosen = ppm[ppm > threshold]
    return float(1 - chosen.mean(dtype=float)) if len(chosen) else 0.0


def log_wrong_sign(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """log Φ(−|mean| / sd): the natural log of the chance that a normal effect lacks the sign of its mean.

    Where ``sd`` is 0 the effect is known: its sign is right, unless it is 0 and has none.
    """
    size = np.abs(np.asarray(mean, float))
    z = np.divide(size, sd, out=np.where(size > 0, np.inf, -np.inf), where=sd > 0)
    return special.log_ndtr(-z)


def sign_log_p(log_wrong: np.ndarray) -> np.ndarray:
    """−log₁₀ of each voxel's s-value (Stephens 2017), from the natural logs (voxels,) of the chances of a wrong sign.

    The s-value is the mean of those chances over the voxels that are at least as sure as this one, ties included.
    """
    levels, level_of, counts = np.unique(
        np.maximum(log_wrong, _LEAST_LOG_CHANCE, dtype=float), return_inverse=True, return_counts=True
    )
    log_expected_wrong = np.logaddexp.accumulate(levels + np.log(counts))
    log_s = log_expected_wrong - np.log(counts.cumsum())
    return -log_s[level_of] / np.log(10)


def log_fdr(z: np.ndarray) -> np.ndarray:
    """The natural log of Benjamini and Hochberg's adjusted one-sided p, finite however large z is."""
    order = np.argsort(z, kind="stable")
    adjusted = np.empty(len(z))
    adjusted[order] = np.minimum.accumulate(special.log_ndtr(-z[order]) + np.log(len(z) / np.arange(len(z), 0, -1)))
    return adjusted
