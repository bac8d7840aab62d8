"""Redraw the papers' simulations into docs/figures, and print the numbers that docs/papers.md quotes.

Each number is a median and a range over the seeds. The pictures are those of seed 0.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from figures import penny, pooled, power, serial, slice_study, subjects, woolrich
from figures.measures import Measures, summarise
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

PICTURES = Path(__file__).parents[1] / "docs" / "figures"


class Picture(NamedTuple):
    """A simulation that draws. One that is ``slow`` runs for seed 0 alone."""

    draw: Callable[[Figure, np.random.Generator], Measures]
    inches: tuple[float, float]
    slow: bool = False


FIGURES = {
    "serial": Picture(serial.draw, (12, 3.4)),
    "subjects": Picture(subjects.draw, (12, 6.4)),
    "lecture": Picture(subjects.draw_exercise, (12, 3.2)),
    "rates": Picture(power.draw, (12, 8.4)),
    "spatial": Picture(slice_study.draw, (12, 8.4)),
    "pooled": Picture(pooled.draw, (12, 9)),
    "unequal": Picture(penny.draw, (12, 3.4)),
    "flame": Picture(woolrich.draw, (12, 13), slow=True),
}
TABLES = {"flame-null": woolrich.null_rates}


def save(figure: Figure, path: Path) -> None:
    for axes in figure.axes:
        _, labels = axes.get_legend_handles_labels()
        if labels and axes.get_legend() is None:
            axes.legend(fontsize=8)
    figure.savefig(path, dpi=80)


def run(name: str, seeds: int) -> list[Measures]:
    """Each seed's measures."""
    if name in TABLES:
        return [TABLES[name](np.random.default_rng(seed)) for seed in range(seeds)]
    picture = FIGURES[name]
    runs = []
    for seed in range(1 if picture.slow else seeds):
        figure = Figure(picture.inches, layout="constrained")
        runs.append(picture.draw(figure, np.random.default_rng(seed)))
        if seed == 0:
            save(figure, PICTURES / f"{name}.png")
    return runs


def main() -> None:
    known = [*FIGURES, *TABLES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(known)} (default: all)")
    parser.add_argument("--seeds", type=int, default=8, metavar="N", help="use seeds 0 to N − 1 (default: 8)")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"There is no {unknown[0]!r}. Choose from {', '.join(known)}.")
    if options.seeds < 1:
        parser.error("--seeds must be 1 or more.")
    with threadpool_limits(1):
        for name in options.names or known:
            for line in summarise(run(name, options.seeds)):
                print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
