"""Twelve subjects in two levels: Friston et al. (2002) figures 4 to 6, and the lecture notes' exercise."""

import numpy as np
import two_level
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from two_level import Simulation

import stpeb
from figures.designs import SCANS, early_and_late, serial_components, serial_covariance, word_regressors
from figures.measures import Measures, rmse
from stpeb import stats

SUBJECTS = 12
PARAMETERS = ("early", "late", "constant")
POPULATION = np.array([0.5, 0, 0])
BETWEEN = np.array([0.02, 0.006, 0])
VARIANCE, LAG_ONE = 0.5, -0.1
GAMMA = 0.1


def simulate(rng: np.random.Generator) -> Simulation:
    """Section 2.2, in which only the old words are events."""
    old, _ = word_regressors(rng)
    x = np.column_stack([old, np.ones(SCANS)])
    covariance = serial_covariance(SCANS, VARIANCE, LAG_ONE)
    theta = POPULATION + np.sqrt(BETWEEN) * rng.standard_normal((SUBJECTS, 3))
    noise = rng.standard_normal((SUBJECTS, SCANS)) @ np.linalg.cholesky(covariance).T
    return Simulation(x, covariance, theta, theta @ x.T + noise)


def _fit(study: Simulation) -> stpeb.PebFit:
    within = stats.per_subject([serial_components(SCANS)] * SUBJECTS)
    first = stpeb.Level(np.kron(np.eye(SUBJECTS), study.x), within)
    second = stpeb.Level(np.tile(np.eye(3), (SUBJECTS, 1)), stats.per_parameter(SUBJECTS, 3))
    return stpeb.peb(study.y.ravel(), [first, second])


def _responses(row: np.ndarray, study: Simulation, fit: stpeb.PebFit, prefix: str) -> Measures:
    """Draw each subject's true and estimated responses."""
    estimates = {
        "maximum likelihood": stats.LeastSquares(study.y.T, study.x, covariance=study.covariance).coefficients.T,
        "conditional": fit.mean[0].reshape(SUBJECTS, 3),
    }
    times_s = np.linspace(0, 25, 100)
    for axes, (name, theta) in zip(row, {"true": study.theta, **estimates}.items(), strict=True):
        axes.sharey(row[0])
        axes.plot(times_s, early_and_late(times_s) @ theta[:, :2].T, linewidth=0.8)
        axes.set(title=f"{prefix}{name} responses", xlabel="time (s)", ylabel="% signal")
    errors = {name: rmse(theta[:, :2], study.theta[:, :2]) for name, theta in estimates.items()}
    measures: Measures = {f"RMSE, {name}": error for name, error in errors.items()}
    measures["conditional estimates are nearer"] = errors["conditional"] < errors["maximum likelihood"]
    return measures


def _hyperparameters(first: Axes, second: Axes, fit: stpeb.PebFit) -> Measures:
    truths = np.repeat([VARIANCE, LAG_ONE], SUBJECTS), BETWEEN
    for level, axes in enumerate((first, second)):
        places = range(len(truths[level]))
        axes.bar(places, fit.hyperparameters[level], yerr=fit.standard_errors[level], label="estimate ± s.e.")
        axes.plot(places, truths[level], "o", color="C1", markersize=4, label="true")
    first.set(title="Fig. 4: within subjects", xticks=[5.5, 17.5], xticklabels=["variance", "lag-one covariance"])
    second.set(title="Fig. 4: between subjects", xticks=range(3), xticklabels=PARAMETERS, ylabel="variance")
    variances, lag_ones = fit.hyperparameters[0].reshape(2, SUBJECTS)
    return {
        "mean variance within subjects": variances.mean(),
        "mean lag-one covariance": lag_ones.mean(),
        "early variance between subjects": fit.hyperparameters[1][0],
        "late variance between subjects": fit.hyperparameters[1][1],
    }


def _declarations(fit: stpeb.PebFit) -> Measures:
    """By equation 7, which takes the hyperparameters as known."""
    counts = {}
    for column, name in enumerate(PARAMETERS[:2]):
        each_subject = np.eye(3 * SUBJECTS)[column::3]
        counts[name] = np.sum(fit.ppm(each_subject, GAMMA, known_variances=True) > 0.95)
    measures: Measures = {f"subjects with P({name} > {GAMMA}) > 0.95": count for name, count in counts.items()}
    measures["all show the early response"] = counts["early"] == SUBJECTS
    measures["none shows the late response"] = counts["late"] == 0
    return measures


def _fixed_and_random(axes: Axes, study: Simulation) -> Measures:
    """The t of the early response that the true parameters and variances imply (equations 9 and 10)."""
    scans = np.arange(8, SCANS + 1, 4)
    information = [study.x[:n].T @ np.linalg.solve(study.covariance[:n, :n], study.x[:n]) for n in scans]
    within = np.linalg.inv(information)[:, 0, 0]
    measures: Measures = {}
    for scale, style in ((1, "-"), (10, ":")):
        fixed = POPULATION[0] / np.sqrt(scale * within / SUBJECTS)
        random = POPULATION[0] / np.sqrt((scale * within + BETWEEN[0]) / SUBJECTS)
        axes.plot(scans, fixed, style, color="C0", label=f"fixed, error × {scale}")
        axes.plot(scans, random, style, color="C1", label=f"random, error × {scale}")
        for n in (16, SCANS):
            measures[f"fixed t / random t, {n} scans, error × {scale}"] = (fixed / random)[scans == n].item()
    axes.set(title="Fig. 6: fixed and random effects", xlabel="scans a subject", ylabel="expected t")
    return measures


def draw(figure: Figure, rng: np.random.Generator) -> Measures:
    (first, second, t_axes), response_axes = figure.subplots(2, 3)
    study = simulate(rng)
    fit = _fit(study)
    return {
        **_hyperparameters(first, second, fit),
        **_responses(response_axes, study, fit, "Fig. 5: "),
        **_declarations(fit),
        **_fixed_and_random(t_axes, study),
    }


def draw_exercise(figure: Figure, rng: np.random.Generator) -> Measures:
    """The exercise has every event in its regressors, 2 s scans, and standardises the subjects' deviations."""
    study = two_level.simulate(rng)
    z = rng.standard_normal((SUBJECTS, 3))
    theta = POPULATION + np.sqrt(BETWEEN) * (z - z.mean(axis=0)) / z.std(axis=0, ddof=1)
    study = study._replace(theta=theta, y=study.y + (theta - study.theta) @ study.x.T)
    fit = _fit(study)
    measures = _responses(figure.subplots(1, 3), study, fit, "")
    for name, mean in zip(PARAMETERS, fit.mean[1], strict=True):
        measures[f"population's {name}"] = mean
    return measures
