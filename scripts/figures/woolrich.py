"""Woolrich et al. (2004), on its four null data sets."""

from collections.abc import Iterator

import flame_sets
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

LONG_CHAIN = 200_000
LENGTHS = (100, 300, 1000, 3000, 10_000)


def flame(figure: Figure, rng: np.random.Generator) -> Iterator[str]:
    """Figures 2 to 6. The long chains take some minutes."""
    top, bottom = figure.subfigures(2, 1, height_ratios=(4, 1))
    for number, (boxes, voxels, dof, tails) in enumerate(top.subplots(4, 4).T, 1):
        study = flame_sets.simulate(number, rng)
        gold, bidet, bounds = flame_sets.chain_z(study, LONG_CHAIN), study.run("mcmc"), study.run("flame1")
        z = {"BIDET": bidet["z"], "lower": bounds["zlower"], "upper": bounds["zupper"], "OLS": study.run("ols")["z"]}
        boxes.boxplot([gold - own for own in z.values()], tick_labels=list(z), flierprops={"markersize": 2})
        boxes.set(title=f"Data set {number}\nFig. 2: long chain − method")
        some = np.argsort(gold)[10::20]
        for (name, own), marker in zip(z.items(), "ov^x", strict=True):
            voxels.plot(gold[some], own[some], marker, markersize=3, label=name)
        voxels.axline((0, 0), slope=1, color="grey", linewidth=0.6)
        voxels.set(title="Fig. 3: z of 20 voxels", xlabel="long chain")
        dof.hist(bidet["dof"].clip(max=20), np.arange(1, 20.5, 0.5))
        dof.set(title="Fig. 4: BIDET's dof")
        for name in ("BIDET", "OLS"):
            tails.loglog(np.sort(stats.norm.sf(z[name])), np.arange(1, 401) / 400, label=name)
        tails.plot([1e-3, 1], [1e-3, 1], color="grey", linewidth=0.6)
        tails.set(title="Fig. 6: false positive rate", xlabel="nominal")
        gap = np.abs(gold - z["BIDET"])
        outside = np.maximum(np.abs(z["lower"]) - np.abs(gold), np.abs(gold) - np.abs(z["upper"])).clip(0)
        yield (
            f"set {number}: |BIDET − chain| median {np.median(gap):.3f}, 95% {np.percentile(gap, 95):.3f}; median dof "
            f"{np.median(bidet['dof']):.1f}; sd of z {z['BIDET'].std():.2f}; |z| > 1.96 in "
            f"{np.mean(np.abs(z['BIDET']) > 1.96):.1%}; beyond the bounds by up to {outside.max():.2f}"
        )
        if number == 1:
            lengths = bottom.subplots()
            lengths.boxplot([gold - study.run("mcmc", samples=n)["z"] for n in LENGTHS], tick_labels=LENGTHS)
            lengths.set(title="Fig. 5: long chain − BIDET on data set 1", xlabel="samples")
