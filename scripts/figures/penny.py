"""Penny and Friston (2003)."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

import stpeb
from stpeb import stats


def unequal(figure: Figure, rng: np.random.Generator) -> Iterator[str]:
    """Figure 2; and figures 4 and 5, in which the third of three subjects has no response, and ever more noise."""
    bayes, error, variance = figure.subplots(1, 3)
    fit = stpeb.peb([25.0], [stpeb.Level(np.ones(1), [], known=1 / 3)], prior_mean=20, prior_cov=1)
    mean, spread, w = fit.mean[0][0], fit.cov[0][0, 0], np.linspace(16, 28, 200)
    for name, (centre, own) in {"prior": (20, 1), "likelihood": (25, 1 / 3), "posterior": (mean, spread)}.items():
        bayes.plot(w, norm.pdf(w, centre, own**0.5), label=name)
    bayes.set(title="Fig. 2", xlabel="w")
    yield f"posterior mean {mean:.2f}, precision {1 / spread:.0f}"
    box, levels, rows = np.resize(np.repeat([0.0, 1], 10), 100), np.arange(1, 11), []
    for level in levels:
        series = [
            w * box[:, None] + v**0.5 * rng.standard_normal((100, 1000)) for w, v in ((2.2, 1), (1.8, 1), (0, level))
        ]
        peb = stats.separable_peb(series, [box] * 3)
        summary = stats.summary_statistic([box @ y / box.sum() for y in series])
        misses = [np.mean((estimate - 2) ** 2) for estimate in (peb.population_mean, summary.effect)]
        rows.append([*misses, peb.population_variance.mean(), summary.variance.mean()])
    rows = np.array(rows)
    for axes, columns, title in (
        (error, rows[:, :2], "Fig. 4: squared error"),
        (variance, rows[:, 2:], "Fig. 5: variance"),
    ):
        axes.plot(levels, columns, label=["PEB", "summary statistic"])
        axes.set(title=title, xlabel="the third subject's error variance", ylim=(0, None))
    yield f"error of PEB and SS, then their variances: {rows[0].round(2)} at 1, {rows[-1].round(2)} at 10"
