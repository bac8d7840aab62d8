"""Friston et al. (2002) figures 11 to 14: how often old − new is declared, at the variances of the paper's voxel."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

from figures.designs import SCANS, difference_design, word_regressors
from figures.measures import Measures
from stpeb import stats

# Section 2.4. The prior is vague for the parameters that are not differences.
ERROR_VARIANCE = 0.25
PRIOR = np.diag([0.007, 0.19, 100, 100, 100])
EARLY = np.eye(5)[0]
EFFECT, GAMMA, CONFIDENCE = 0.5, 0.14, 0.9


class Chances(NamedTuple):
    """Of a declaration: if the subject's effect is the given one, is 0, or is a draw from the prior about 0."""

    active: float
    zero: float
    drawn: float


LABELS = ["active", "effect of 0", "effect drawn about 0"]


def chances(x: np.ndarray, *, gamma: float = GAMMA, effect: float = EFFECT, error_scale: float = 1) -> Chances:
    error = error_scale * ERROR_VARIANCE
    sensitivity, specificity = stats.bayesian_rates(x, error, PRIOR, EARLY, effect * EARLY, gamma, CONFIDENCE)
    # Over draws from the prior, the conditional mean has the variance that the posterior has lost.
    posterior_variance = np.linalg.inv(x.T @ x / error + np.linalg.inv(PRIOR))[0, 0]
    needed = gamma + norm.ppf(CONFIDENCE) * np.sqrt(posterior_variance)
    drawn = norm.sf(needed / np.sqrt(PRIOR[0, 0] - posterior_variance))
    return Chances(sensitivity, 1 - specificity, drawn)


def _sweeps(columns: np.ndarray, x: np.ndarray) -> None:
    """Figures 11 to 13, each on a linear and a logarithmic scale."""
    sweeps = [
        ("Fig. 11", "gamma", "threshold γ (%)", np.linspace(-0.1, 0.5, 61)),
        ("Fig. 12", "effect", "true effect (%)", np.linspace(0, 1, 61)),
        ("Fig. 13", "error_scale", "relative error variance", np.geomspace(0.001, 4, 61)),
    ]
    for (linear, logarithmic), (title, keyword, label, values) in zip(columns, sweeps, strict=True):
        curves = np.array([chances(x, **{keyword: value}) for value in values])
        linear.plot(values, curves, label=LABELS)
        linear.set(title=title, xlabel=label, ylabel="chance of a declaration")
        logarithmic.semilogy(values, curves.clip(1e-12))
        logarithmic.set(title=f"{title}, log scale", xlabel=label, ylabel="chance of a declaration", ylim=(1e-10, 2))


def _group_power(image: Axes, curves: Axes, x: np.ndarray) -> Measures:
    """Figure 14. The paper does not give its test's degrees of freedom, so both t and z are measured."""
    scans, subjects = np.arange(12, SCANS + 1, 4), np.arange(2, 41)
    power = {}
    measures: Measures = {}
    for test in ("t", "z"):
        rows = [
            stats.group_power(x[:n], ERROR_VARIANCE, PRIOR, EARLY, EFFECT, subjects, known_variance=test == "z")
            for n in scans
        ]
        power[test] = np.array(rows)
        for n in (100, 24):
            (enough,) = power[test][scans == n] >= 0.9
            measures[f"subjects for 90% power by {test}, {n} scans"] = subjects[enough].min()
    mesh = image.pcolormesh(scans, subjects, power["t"].T, cmap="gray", vmin=0, vmax=1)
    image.figure.colorbar(mesh, ax=image, label="power")
    image.set(title="Fig. 14", xlabel="scans a subject", ylabel="subjects", ylim=(1.5, 24.5))
    for count in (4, 6, 8, 16):
        curves.plot(scans, power["t"][:, subjects == count], label=f"{count} subjects")
    curves.set(title="Fig. 14, as curves", xlabel="scans a subject", ylabel="power")
    curves.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    return measures


def draw(figure: Figure, rng: np.random.Generator) -> Measures:
    top, bottom = figure.subfigures(2, 1, height_ratios=(2, 1))
    x = difference_design(*word_regressors(rng))
    _sweeps(top.subplots(2, 3).T, x)
    cases = {
        "γ = 0.1": chances(x, gamma=0.1),
        "effect 0.3": chances(x, effect=0.3),
        "effect 0.5": chances(x),
        "effect 0.7": chances(x, effect=0.7),
        "error × 4": chances(x, error_scale=4),
        "error × 0.1": chances(x, error_scale=0.1),
        "error × 0.001": chances(x, error_scale=0.001),
    }
    measures: Measures = {}
    for case, found in cases.items():
        for label, chance in zip(LABELS, found, strict=True):
            measures[f"{case}, {label}"] = chance
    measures["chance that an effect drawn about 0 exceeds γ"] = norm.sf(GAMMA / np.sqrt(PRIOR[0, 0]))
    return measures | _group_power(*bottom.subplots(1, 2), x)
