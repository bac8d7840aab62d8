"""Penny and Friston (2003) figures 2, 4 and 5."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

import stpeb
from figures.measures import Measures
from stpeb import stats

POPULATION_MEAN = 2.0
EFFECTS = (2.2, 1.8, 0.0)
BOXCAR = np.resize(np.repeat([0.0, 1], 10), 100)
DATA_SETS = 1000


def _bayes_rule(axes: Axes) -> Measures:
    fit = stpeb.peb([25.0], [stpeb.Level(np.ones(1), [], known=1 / 3)], prior_mean=20, prior_cov=1)
    mean, variance = fit.mean[0][0], fit.cov[0][0, 0]
    w = np.linspace(16, 28, 200)
    densities = {"prior": (20, 1), "likelihood": (25, 1 / 3), "posterior": (mean, variance)}
    for name, (centre, spread) in densities.items():
        axes.plot(w, norm.pdf(w, centre, np.sqrt(spread)), label=name)
    axes.set(title="Fig. 2: Bayes' rule", xlabel="w", ylabel="density")
    return {"posterior mean": mean, "posterior precision": 1 / variance}


def _three_subjects(third_variance: float, rng: np.random.Generator) -> Measures:
    """The third subject has no response, and this error variance; the others' is 1."""
    series = [
        effect * BOXCAR[:, None] + np.sqrt(variance) * rng.standard_normal((len(BOXCAR), DATA_SETS))
        for effect, variance in zip(EFFECTS, (1, 1, third_variance), strict=True)
    ]
    peb = stats.separable_peb(series, [BOXCAR] * 3)
    summary = stats.summary_statistic([BOXCAR @ y / BOXCAR.sum() for y in series])
    return {
        "squared error of PEB": np.mean((peb.population_mean - POPULATION_MEAN) ** 2),
        "squared error of summary statistics": np.mean((summary.effect - POPULATION_MEAN) ** 2),
        "estimated variance of PEB": peb.population_variance.mean(),
        "estimated variance of summary statistics": summary.variance.mean(),
    }


def draw(figure: Figure, rng: np.random.Generator) -> Measures:
    bayes_axes, error_axes, variance_axes = figure.subplots(1, 3)
    measures = _bayes_rule(bayes_axes)
    results = {variance: _three_subjects(variance, rng) for variance in range(1, 11)}
    for axes, title, quantity in (
        (error_axes, "Fig. 4: the population mean's error", "squared error"),
        (variance_axes, "Fig. 5: the population mean's variance", "estimated variance"),
    ):
        for method in ("PEB", "summary statistics"):
            axes.plot(list(results), [result[f"{quantity} of {method}"] for result in results.values()], label=method)
        axes.set(title=title, xlabel="the third subject's error variance", ylabel=quantity, ylim=(0, 0.55))
    for variance in (1, 10):
        for name, value in results[variance].items():
            measures[f"noise × {variance}, {name}"] = value
    return measures
