"""Woolrich et al. (2004), on its four null data sets."""

import flame_sets
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from figures.measures import Measures

LONG_CHAIN = 200_000
LENGTHS = (100, 300, 1000, 3000, 10_000)
MARGIN = 0.2  # the furthest that the paper finds z outside FLAME 1's bounds


def _draw_set(column: np.ndarray, number: int, gold: np.ndarray, z: dict[str, np.ndarray], dof: np.ndarray) -> None:
    boxes, voxels, histogram, tails = column
    boxes.boxplot([gold - own for own in z.values()], tick_labels=list(z), flierprops={"markersize": 2})
    boxes.set(title=f"Data set {number}\nFig. 2: long chain − method")

    some = np.argsort(gold)[10::20]
    for (name, own), marker in zip(z.items(), "ov^x", strict=True):
        voxels.plot(gold[some], own[some], marker, markersize=3, label=name)
    voxels.axline((0, 0), slope=1, color="grey", linewidth=0.6)
    voxels.set(title="Fig. 3: z of 20 voxels", xlabel="long chain")

    histogram.hist(dof.clip(max=20), np.arange(1, 20.5, 0.5))
    histogram.set(title="Fig. 4: BIDET's dof")

    shares = np.arange(1, len(gold) + 1) / len(gold)
    for name in ("BIDET", "OLS"):
        tails.loglog(np.sort(stats.norm.sf(z[name])), shares, label=name)
    tails.plot([1e-3, 1], [1e-3, 1], color="grey", linewidth=0.6)
    tails.set(title="Fig. 6: false positive rate", xlabel="nominal")


def draw(figure: Figure, rng: np.random.Generator) -> Measures:
    """Figures 2 to 6. The long chains take some minutes."""
    top, bottom = figure.subfigures(2, 1, height_ratios=(4, 1))
    measures: Measures = {}
    for number, column in enumerate(top.subplots(4, 4).T, 1):
        study = flame_sets.simulate(number, rng)
        gold = flame_sets.chain_z(study, LONG_CHAIN)
        bidet, flame1, ols = study.run("mcmc"), study.run("flame1"), study.run("ols")
        z = {"BIDET": bidet["z"], "lower": flame1["zlower"], "upper": flame1["zupper"], "OLS": ols["z"]}
        _draw_set(column, number, gold, z, bidet["dof"])
        gap = np.abs(gold - bidet["z"])
        measures[f"set {number}, |BIDET − chain|, median"] = np.median(gap)
        measures[f"set {number}, |BIDET − chain|, 95th percentile"] = np.percentile(gap, 95)
        if number == 1:
            lengths = bottom.subplots()
            lengths.boxplot([gold - study.run("mcmc", samples=n)["z"] for n in LENGTHS], tick_labels=LENGTHS)
            lengths.set(title="Fig. 5: long chain − BIDET on data set 1", xlabel="samples")
    return measures


def _outside(z: np.ndarray, flame1: dict[str, np.ndarray]) -> np.ndarray:
    """How far z lies outside the interval between FLAME 1's bounds."""
    low, high = np.sort([flame1["zlower"], flame1["zupper"]], axis=0)
    return np.abs(z - z.clip(low, high))


def _null_set(study: flame_sets.NullSet) -> Measures:
    bidet, flame1 = study.run("mcmc"), study.run("flame1")
    z = bidet["z"]
    outside = _outside(z, flame1)
    nearer_zero = np.abs(z) < np.abs(flame1["zlower"])
    outside_if_known = _outside(study._replace(dof=None).run("mcmc")["z"], flame1)
    return {
        "median dof": np.median(bidet["dof"]),
        "sd of z": z.std(),
        "% with |z| > 1.96": 100 * np.mean(np.abs(z) > 1.96),
        "median |BIDET − OLS|": np.median(np.abs(z - study.run("ols")["z"])),
        "furthest outside the bounds": outside.max(),
        f"% over {MARGIN} outside": 100 * np.mean(outside > MARGIN),
        f"% over {MARGIN} outside, and nearer 0": 100 * np.mean((outside > MARGIN) & nearer_zero),
        f"% over {MARGIN} outside, first-level variances known": 100 * np.mean(outside_if_known > MARGIN),
    }


def null_rates(rng: np.random.Generator) -> Measures:
    """The claims that need no long chain: BIDET, which follows it, stands in for it."""
    measures: Measures = {}
    for number in range(1, 5):
        for name, value in _null_set(flame_sets.simulate(number, rng)).items():
            measures[f"set {number}, {name}"] = value
    return measures
