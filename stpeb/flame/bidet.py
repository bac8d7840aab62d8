"""A multivariate t fitted to posterior samples (BIDET, Woolrich et al. 2004 appendix D).

A chain says little about its far tail, so the t is then bent to have the tail that quadrature gives.
"""

import numpy as np
from scipy import special

from stpeb.core.probability import z_to_f
from stpeb.flame.estimates import Student

_STEPS = 50
_DOF_RANGE = (0.5, 1000.0)
_TAIL_Z = (1.5, 3.0)  # over this range, the degrees of freedom take over the matching of z
_LARGEST_Z = 30.0
_BINS, _BIN_REACH = 160, 8.0  # in asinh of the distance over the typical sd


def fit_student(points: np.ndarray, mass: np.ndarray | None = None) -> Student:
    """Maximum likelihood for points (voxels, samples, r), of equal mass or with these shares (voxels, samples)."""
    voxels, count, r = points.shape
    mass = np.full((voxels, count), 1 / count) if mass is None else mass
    weights, dof = mass, np.full(voxels, 8.0)
    for _ in range(_STEPS):
        # Dividing by the summed weights, not the count, has the same fixed point and gets there sooner.
        weights = weights / weights.sum(axis=1, keepdims=True)
        mean = (weights[:, None] @ points)[:, 0]
        gaps = points - mean[:, None]
        scale = (gaps * weights[:, :, None]).swapaxes(1, 2) @ gaps
        distance = np.einsum("vsi,vsi->vs", gaps @ np.linalg.inv(scale), gaps)
        ratio = (dof[:, None] + r) / (dof[:, None] + distance)
        half, more = dof / 2, (dof + r) / 2
        slope = special.digamma(more) - special.digamma(half) - np.log(more / half) + 1
        slope += (mass * (np.log(ratio) - ratio)).sum(axis=1)
        information = (special.polygamma(1, half) - special.polygamma(1, more)) / 2
        information -= r * (dof + r + 4) / (dof * (dof + r) * (dof + r + 2))
        # Fisher scoring in 1/ν, in which the normal is an ordinary point.
        inverse = 1 / dof - slope / information / dof**2
        dof = (1 / inverse.clip(0.5 / dof, 0.1 + 2 / dof)).clip(*_DOF_RANGE)
        weights = mass * (dof[:, None] + r) / (dof[:, None] + distance)
    return Student(mean, scale, dof)


def fit_mixture(means: np.ndarray, variances: np.ndarray) -> Student:
    """The t nearest to an equal mixture of normals, each (voxels, sweeps).

    A chain's conditional normals hold far less Monte Carlo noise than its draws. Each gives a mirrored pair of
    points at evenly spread quantiles, and these are binned so that the fit's cost does not grow with the chain.
    """
    voxels, count = means.shape
    deviates = special.ndtri(0.5 + (np.argsort(np.argsort(np.arange(count) * (5**0.5 - 1) / 2 % 1)) + 0.5) / count / 2)
    centre, unit = np.median(means, axis=1, keepdims=True), np.sqrt(np.median(variances, axis=1, keepdims=True))
    steps = np.sqrt(variances) * deviates
    points = (np.hstack([means + steps, means - steps]) - centre) / unit
    bins = ((np.arcsinh(points) / _BIN_REACH + 1) * _BINS).clip(0, 2 * _BINS - 1).astype(int)
    bins = (bins + 2 * _BINS * np.arange(voxels)[:, None]).ravel()
    mass, total = (np.bincount(bins, w, voxels * 2 * _BINS).reshape(voxels, -1) for w in (None, points.ravel()))
    fit = fit_student((total / np.maximum(mass, 1))[:, :, None], mass / (2 * count))
    return Student(centre + unit * fit.mean, unit[:, :, None] ** 2 * fit.scale, fit.dof)


def with_z(fit: Student, z: np.ndarray) -> Student:
    """The nearest t that has this z.

    A posterior is not quite a t. Unequal first-level variances skew it, and its far tail is heavier than its bulk.
    """
    rows, f = fit.mean.shape[1], fit.f()
    size = np.minimum(np.abs(z) if rows == 1 else z, _LARGEST_Z)
    dof = fit.dof * (_dof_for(f * rows, size, rows) / fit.dof) ** np.interp(size, _TAIL_Z, (0, 1))
    known = np.abs(z) < _LARGEST_Z
    dof = np.where(known, dof, fit.dof)
    wanted = np.where(known, z_to_f(size, rows, dof, two_sided=rows == 1), f)
    if rows > 1:
        return Student(fit.mean * np.sqrt(wanted / np.maximum(f, 1e-300))[:, None], fit.scale, dof)
    sd = np.sqrt(fit.scale[:, 0, 0])
    t, target = fit.mean[:, 0] / sd, np.sign(z) * np.sqrt(wanted)
    # Location and scale share the change so that the density moves least, by Fisher's metric.
    spare = 2 * dof / (dof + 1)
    sd = sd * np.sqrt((t**2 + spare) / (target**2 + spare))
    return Student((target * sd)[:, None], sd[:, None, None] ** 2, dof)


def _dof_for(squares: np.ndarray, z: np.ndarray, rows: int) -> np.ndarray:
    """About the degrees of freedom at which rows × F, ``squares``, has this z. By bisection, on Wallace's formula."""
    chi_square = z**2 if rows == 1 else special.chdtri(rows, special.ndtr(-z))
    low, high = np.log(_DOF_RANGE)[:, None] * np.ones(len(z))
    for _ in range(16):
        dof = np.exp(middle := (low + high) / 2)
        too_few = (dof + rows / 2 - 1) * np.log1p(squares / dof) < chi_square
        low, high = np.where(too_few, middle, low), np.where(too_few, high, middle)
    return np.exp(low)
