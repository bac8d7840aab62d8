"""Friston et al. (2002) sections 1 and 2, and the lecture notes' exercise."""

from collections.abc import Iterator

import numpy as np
import two_level
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import stpeb
from stpeb import stats
from stpeb.design.bases import cosines, event_response, hrf

EARLY = [1.0, 0, 0]
SECONDS = np.linspace(0, 25, 100)
BASIS = np.array([two_level.response(SECONDS), two_level.response(SECONDS - 3)])


def _bars(axes: Axes, names: list[str], groups: dict[str, np.ndarray], title: str) -> None:
    for k, (label, heights) in enumerate(groups.items()):
        axes.bar(np.arange(len(names)) + (k + 0.5) * 0.8 / len(groups) - 0.4, heights, 0.8 / len(groups), label=label)
    axes.set(xticks=range(len(names)), xticklabels=names, title=title)


def serial(figure: Figure, rng: np.random.Generator) -> Iterator[str]:
    """Figures 1 and 2, over 20,000 series."""
    times, (fit, bars, tails) = 2.0 * np.arange(128), figure.subplots(1, 3, width_ratios=(3, 2, 2))
    box = event_response(times, np.c_[np.arange(0, 256, 64), np.full(4, 32)])
    x, q = np.c_[box / box.max(), cosines(128, 16)], np.array([c.toarray() for c in stats.white_plus_ar1(128)])
    truth = x @ np.r_[np.full((1, 20_000), 2.0), rng.standard_normal((16, 20_000))]
    y = truth + np.linalg.cholesky(q[0] + q[1] / 2) @ rng.standard_normal(truth.shape)
    reml, residuals = stpeb.reml(y, x, list(q)), y - x @ np.linalg.lstsq(x, y)[0]
    naive = np.linalg.lstsq(q.reshape(2, -1).T, (residuals @ residuals.T).ravel() / y.shape[1])[0]
    _bars(bars, ["white", "AR(1)"], {"true": [1, 0.5], "residuals": naive, "ReML": reml.hyperparameters}, "Fig. 1")
    yield f"ReML {reml.hyperparameters.round(2)}, from residuals {naive.round(2)}"
    options = {
        "i.i.d.": {},
        "Gauss-Markov": {"covariance": reml.covariance},
        "filtered": {"covariance": reml.covariance, "estimator": hrf(times[:, None] - times)},
    }
    fit.plot(times, truth[:, 0], "k:", label="true")
    fit.set(title="Fig. 1: one series", xlabel="s")
    for name, own in options.items():
        model, null = (stats.LeastSquares(data, x, **own) for data in (y, y - truth))
        test, false = model.t(np.eye(17)[0]), (null.t(np.eye(17)[0]).p < 0.05).mean()
        if name != "filtered":
            fit.plot(times, x @ model.coefficients[:, 0], label=name)
        tails.bar(f"{name}\n{test.dof:.0f} dof", test.t.mean())
        yield f"{name}: mean t {test.t.mean():.1f} on {test.dof:.0f} dof; {false:.1%} of null series pass 5%"
    tails.set(title="Fig. 2: mean t")


def _responses(row: np.ndarray, study: two_level.Simulation) -> tuple[stpeb.PebFit, str]:
    fit = stpeb.peb(study.y.ravel(), two_level.levels(study.x, 12))
    own = stats.LeastSquares(study.y.T, study.x, covariance=study.covariance).coefficients.T
    estimates = {"true": study.theta, "maximum likelihood": own, "conditional": fit.mean[0].reshape(12, 3)}
    for axes, (name, theta) in zip(row, estimates.items(), strict=True):
        axes.plot(SECONDS, (theta[:, :2] @ BASIS).T, linewidth=0.8)
        axes.set(title=f"{name} responses", xlabel="s", ylim=(-0.3, 1))
    ml, bayes = (np.sqrt(np.mean((theta - study.theta)[:, :2] ** 2)) for theta in list(estimates.values())[1:])
    return fit, f"RMSE of the response parameters: maximum likelihood {ml:.3f}, conditional {bayes:.3f}"


def subjects(figure: Figure, rng: np.random.Generator) -> Iterator[str]:
    """Figures 4 to 6."""
    (first, second, ratio), responses = figure.subplots(2, 3)
    study = two_level.simulate(rng, between=(0.02, 0.006, 0))
    fit, errors = _responses(responses, study)
    responses[0].set_title("Fig. 5: true responses")
    first.bar(range(24), fit.hyperparameters[0], yerr=fit.standard_errors[0], label="estimate ± s.e.")
    first.plot(np.repeat(two_level.WITHIN, 12), "k_", label="true")
    first.set(title="Fig. 4: first level", xticks=[5.5, 17.5], xticklabels=["white", "AR(1)"])
    between = {"true": [0.02, 0.006, 0], "estimate": fit.hyperparameters[1]}
    _bars(second, ["early", "late", "constant"], between, "Fig. 4: second level")
    yield f"{errors}; between {fit.hyperparameters[1].round(3)} ± {fit.standard_errors[1].round(3)}"
    early, late = (fit.ppm(np.eye(36)[k::3], 0.1, known_variances=True) for k in (0, 1))
    yield f"subjects with P > 0.95 of exceeding 0.1: early {(early > 0.95).sum()}, late {(late > 0.95).sum()}"
    scans = np.arange(8, 129, 4)
    within = [
        np.linalg.inv(study.x[:n].T @ np.linalg.solve(study.covariance[:n, :n], study.x[:n]))[0, 0] for n in scans
    ]
    for scale, style in ((1, "-"), (10, ":")):
        for name, extra, colour in (("fixed", 0, "C0"), ("random", 0.02, "C1")):
            t = 0.5 / np.sqrt((scale * np.array(within) + extra) / 12)
            ratio.plot(scans, t, style, color=colour, label=f"{name}, error × {scale}")
    ratio.set(title="Fig. 6: expected t", xlabel="scans a subject")
    yield f"t of this fit: fixed {fit.t(EARLY, effects='fixed').t:.1f}, random {fit.t(EARLY).t:.1f}"


def lecture(figure: Figure, rng: np.random.Generator) -> Iterator[str]:
    """Twelve subjects whose deviations are standardised, as the exercise has them."""
    study = two_level.simulate(rng)
    z = rng.standard_normal((12, 3))
    theta = two_level.POPULATION + (z - z.mean(axis=0)) / z.std(axis=0, ddof=1) * np.sqrt([0.02, 0.006, 0])
    study = study._replace(theta=theta, y=study.y + (theta - study.theta) @ study.x.T)
    fit, errors = _responses(figure.subplots(1, 3), study)
    yield f"{errors}; population {fit.mean[1].round(2)}"


def rates(figure: Figure, rng: np.random.Generator) -> Iterator[str]:
    """Figures 11 to 14, with the variances of the paper's real voxel and random events of two kinds, old less new."""
    _, (image, curves, _) = grid = figure.subplots(2, 3)
    x, prior = two_level.design(rng, 128, rng.choice([-1, 1], 128)), np.diag([0.007, 0.19, 100])

    def chances(error: float = 0.25, effect: float = 0.5, gamma: float = 0.14) -> tuple[float, float]:
        found, specificity = stats.bayesian_rates(x, error, prior, EARLY, [effect, 0, 0], gamma, 0.9)
        return found, 1 - specificity

    sweeps = {"gamma": np.linspace(-0.1, 0.6, 80), "effect": np.linspace(0, 1, 80), "error": np.geomspace(0.002, 5, 80)}
    for number, (axes, (name, values)) in enumerate(zip(grid[0], sweeps.items(), strict=True), 11):
        axes.plot(values, [chances(**{name: value}) for value in values], label=["active", "inactive"])
        axes.set(
            title=f"Fig. {number}: chance of a declaration", xlabel=name, xscale="log" if number == 13 else "linear"
        )
    for gamma in (0.1, 0.14):
        yield "γ = {}: sensitivity {:.0%}, false positive rate {:.1g}".format(gamma, *chances(gamma=gamma))
    scans, counts = np.arange(8, 129, 4), np.arange(2, 25)
    for known in (True, False):
        power = np.array(
            [stats.group_power(x[:n], 0.25, prior, EARLY, 0.5, counts, known_variance=known) for n in scans]
        )
        least = [counts[(power[scans == n][0] >= 0.9).argmax()] for n in (100, 24)]
        yield f"subjects for 90% power with 100 and 24 scans, by {'z' if known else 't'}: {least[0]} and {least[1]}"
    image.pcolormesh(scans, counts, power.T, cmap="gray", vmin=0, vmax=1)
    image.set(title="Fig. 14: power, 0 (black) to 1", xlabel="scans", ylabel="subjects")
    curves.plot(scans, power[:, [2, 4, 6, 14]], label=[f"{n} subjects" for n in counts[[2, 4, 6, 14]]])
    curves.set(title="Fig. 14: power", xlabel="scans")
    grid[1, 2].remove()
