"""Friston et al. (2002) figures 1 and 2: serial correlations in one session."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import stpeb
from figures.designs import SCANS, serial_components, serial_covariance
from figures.measures import Measures
from stpeb import stats
from stpeb.design.bases import cosines, event_response

TIMES_S = 2.0 * np.arange(SCANS)
VARIANCE, LAG_ONE = 1.0, 0.5
PEAK = 2.0
DRIFTS = 16


class Session(NamedTuple):
    """The design, whose first column is the boxcar; the signal and the noise, each (scans, series)."""

    x: np.ndarray
    signal: np.ndarray
    noise: np.ndarray


def simulate(rng: np.random.Generator, series: int = 20_000) -> Session:
    """The legend of figure 1: a boxcar with a cycle of 64 s, random drifts, and coloured noise."""
    blocks = np.array([(onset, 32) for onset in range(0, 256, 64)])
    boxcar = event_response(TIMES_S, blocks)
    x = np.column_stack([boxcar / boxcar.max(), cosines(SCANS, DRIFTS)])
    parameters = np.vstack([np.full(series, PEAK), rng.standard_normal((DRIFTS, series))])
    root = np.linalg.cholesky(serial_covariance(SCANS, VARIANCE, LAG_ONE))
    return Session(x, x @ parameters, root @ rng.standard_normal((SCANS, series)))


def _from_residuals(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The hyperparameters that best fit the residuals' own covariance."""
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    sample = residuals @ residuals.T / y.shape[1]
    components = np.column_stack([component.ravel() for component in serial_components(SCANS)])
    return np.linalg.lstsq(components, sample.ravel())[0]


def _draw_hyperparameters(axes: Axes, estimates: dict[str, np.ndarray]) -> None:
    groups = {"true": np.array([VARIANCE, LAG_ONE]), **estimates}
    for shift, (name, heights) in zip((-0.27, 0, 0.27), groups.items(), strict=True):
        axes.bar(np.arange(2) + shift, heights, 0.27, label=name)
    axes.set(title="Fig. 1: hyperparameters", xticks=[0, 1], xticklabels=["variance", "lag-one covariance"])


def draw(figure: Figure, rng: np.random.Generator) -> Measures:
    series_axes, hyperparameter_axes, t_axes = figure.subplots(1, 3, width_ratios=(3, 2, 2.4))
    x, signal, noise = simulate(rng)
    y = signal + noise
    reml = stpeb.reml(y, x, serial_components(SCANS))

    measures: Measures = {}
    estimates = {"residuals": _from_residuals(y, x), "ReML": reml.hyperparameters}
    _draw_hyperparameters(hyperparameter_axes, estimates)
    for name, (variance, lag_one) in estimates.items():
        measures[f"variance by {name}"] = variance
        measures[f"lag-one covariance by {name}"] = lag_one

    series_axes.plot(TIMES_S, y[:, 0], ".", color="silver", label="data")
    series_axes.plot(TIMES_S, signal[:, 0], "k:", label="true")
    tests = {
        "i.i.d.": {},
        "Gauss-Markov": {"covariance": reml.covariance},
        "corrected OLS": {"covariance": reml.covariance, "estimator": "ols"},
    }
    boxcar = np.eye(x.shape[1])[0]
    for name, options in tests.items():
        model = stats.LeastSquares(y, x, **options)
        test = model.t(boxcar)
        null = stats.LeastSquares(noise, x, **options).t(boxcar)
        if name != "corrected OLS":  # its fit is the i.i.d. one
            series_axes.plot(TIMES_S, x @ model.coefficients[:, 0], "--" if options else "-", label=name)
        t_axes.bar(f"{name}\n{test.dof:.0f} dof", test.t.mean())
        measures[f"{name}, mean t"] = test.t.mean()
        measures[f"{name}, dof"] = test.dof
        measures[f"{name}, % of null series that pass a 5% test"] = 100 * np.mean(null.p < 0.05)
    series_axes.set(title="Fig. 1: one series", xlabel="time (s)", ylabel="signal", ylim=(None, y[:, 0].max() + 1.5))
    series_axes.legend(fontsize=8, ncols=4, loc="upper center")
    t_axes.set(title="Fig. 2: three tests", ylabel="mean t")
    return measures
