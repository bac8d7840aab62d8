"""A two-level fMRI design like that of Friston 2002 section 2, and the checks of `stpeb.peb` that use it.

python scripts/two_level.py [SEEDS] compares each fit with a generic optimiser's.
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from threadpoolctl import threadpool_limits

import stpeb
from stpeb import stats
from stpeb.design.bases import hrf

WITHIN, BETWEEN, POPULATION = (0.5, -0.1), (0.02, 0.006, 0.01), (0.5, 0.0, 0.0)


class Simulation(NamedTuple):
    """One subject's design and error covariance; all subjects' parameters and series."""

    x: np.ndarray
    covariance: np.ndarray
    theta: np.ndarray
    y: np.ndarray


def response(times_s: np.ndarray) -> np.ndarray:
    return hrf(times_s) / hrf(np.array(5.0))


def design(rng: np.random.Generator, scans: int, heights: np.ndarray) -> np.ndarray:
    """Early and late responses to events 2.5 to 5.5 s apart, and a constant."""
    lags = 2.0 * np.arange(scans)[:, None] - rng.uniform(2.5, 5.5, len(heights)).cumsum()
    return np.column_stack([response(lags) @ heights, response(lags - 3) @ heights, np.ones(scans)])


def simulate(rng: np.random.Generator, subjects: int = 12, scans: int = 128, between: tuple = BETWEEN) -> Simulation:
    x = design(rng, scans, np.ones(scans))
    covariance = sum(h * q.toarray() for h, q in zip(WITHIN, stats.white_plus_ar1(scans), strict=True))
    theta = POPULATION + np.sqrt(between) * rng.standard_normal((subjects, 3))
    return Simulation(
        x, covariance, theta, theta @ x.T + rng.standard_normal((subjects, scans)) @ np.linalg.cholesky(covariance).T
    )


def levels(x: np.ndarray, subjects: int) -> list[stpeb.Level]:
    within = stats.per_subject([stats.white_plus_ar1(len(x))] * subjects)
    return [
        stpeb.Level(sparse.kron(sparse.eye_array(subjects), x), within),
        stpeb.Level(np.tile(np.eye(3), (subjects, 1)), stats.per_parameter(subjects, 3)),
    ]


def generic_maximum(study: Simulation) -> float:
    """L-BFGS-B from the true values, on a likelihood written apart from the package's."""
    subjects, scans = study.y.shape
    spectrum, vectors = np.linalg.eigh(stats.white_plus_ar1(scans)[1].toarray())
    x, y = vectors.T @ study.x, study.y @ vectors
    pairs = (x[:, :, None] * x[:, None]).reshape(scans, 9)

    def cost(h: np.ndarray) -> float:
        white, ratio = h[:subjects, None], h[subjects:-3, None]
        w = 1 / (white * (1 + ratio * spectrum))
        unit = np.linalg.inv((w @ pairs).reshape(-1, 3, 3))
        seen = ((w * y) @ x)[:, :, None]
        own, precision = unit @ seen, np.linalg.inv(unit + np.diag(h[-3:]))
        gap = own - np.linalg.solve(precision.sum(axis=0), (precision @ own).sum(axis=0))
        misfit = (w * y**2).sum() - (own * seen).sum() + (gap * (precision @ gap)).sum()
        log_det = np.linalg.slogdet(precision.sum(axis=0))[1] - np.linalg.slogdet(unit @ precision)[1].sum()
        return (log_det - np.log(w).sum() + misfit + (y.size - 3) * np.log(2 * np.pi)) / 2

    start = np.r_[np.repeat([WITHIN[0], WITHIN[1] / WITHIN[0]], subjects), BETWEEN]
    bounds = [(0.01, None)] * subjects + [(-0.99 / spectrum[-1], -0.99 / spectrum[0])] * subjects + [(0, None)] * 3
    return -optimize.minimize(cost, start, bounds=bounds, options={"ftol": 1e-13}).fun


def compare(seed: int) -> tuple[bool, float, bool]:
    """Whether the fit converged, its lead over the optimiser, and whether a variance is 0."""
    study = simulate(np.random.default_rng(seed))
    fit = stpeb.peb(study.y.ravel(), levels(study.x, 12))
    return fit.converged, fit.log_evidence - generic_maximum(study), not fit.hyperparameters[1].all()


if __name__ == "__main__":
    with threadpool_limits(1):
        converged, lead, boundary = np.array([compare(k) for k in range(int((sys.argv[1:] or [200])[0]))]).T
    print(f"{converged.sum():.0f} of {len(lead)} fits converged; {boundary.mean():.0%} have a variance at 0.")
    print(f"Log likelihood less the generic optimiser's: {lead.min():.2g} to {lead.max():.2g}.")
