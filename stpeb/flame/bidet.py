"""A multivariate t fitted to posterior samples (BIDET, Woolrich et al. 2004 appendix D).

A chain says little about its far tail; the fitted t carries the bulk out there.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_STEPS = 50
_DOF_RANGE = (0.5, 1000.0)
_TAIL_SWEEPS = (5, 25)  # effective sweeps behind a tail's mass: too few to use, and enough to trust
_BINS, _BIN_REACH = 160, 8.0  # in asinh of the distance over the typical sd


class Student(NamedTuple):
    """``mean`` (voxels, r), ``scale`` (voxels, r, r) and ``dof`` (voxels,)."""

    mean: np.ndarray
    scale: np.ndarray
    dof: np.ndarray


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
    fit = Student(centre + unit * fit.mean, unit[:, :, None] ** 2 * fit.scale, fit.dof)
    return _with_tail(fit, means / np.sqrt(variances))


def _with_tail(fit: Student, scores: np.ndarray) -> Student:
    """The nearest t that has the mixture's own mass beyond zero, where the chain has seen enough of that tail.

    Unequal first-level variances skew the posterior, and a t fitted to its bulk then misses z by up to 0.2.
    """
    mean, sd, dof = fit.mean[:, 0], np.sqrt(fit.scale[:, 0, 0]), fit.dof
    sign, t = np.where(mean < 0, -1, 1), mean / sd
    tails = special.ndtr(-sign[:, None] * scores)
    effective = tails.sum(axis=1) ** 2 / np.maximum((tails**2).sum(axis=1), 1e-200)
    own = -sign * special.stdtrit(dof, tails.mean(axis=1).clip(1e-100))
    change = np.interp(effective, _TAIL_SWEEPS, (0, 1)) * (own - t)
    # Location and scale share the change so that the density moves least, by Fisher's metric.
    sd = sd * np.exp(-change * t / (t**2 + 2 * dof / (dof + 1)))
    return Student(((t + change) * sd)[:, None], sd[:, None, None] ** 2, dof)
