"""Redraw the papers' simulations into docs/figures, and print the numbers that docs/papers.md quotes.

python scripts/paper_figures.py [NAME ...]
"""

import argparse
from pathlib import Path

import numpy as np
from figures import friston, penny, slice_study, woolrich
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

# Each with its size in inches.
FIGURES = {
    friston.serial: (12, 3.4),
    friston.subjects: (12, 6.4),
    friston.lecture: (12, 3.2),
    friston.rates: (12, 6.4),
    slice_study.spatial: (12, 8.4),
    penny.unequal: (12, 3.4),
    woolrich.flame: (12, 13),
}

if __name__ == "__main__":
    named = {draw.__name__: draw for draw in FIGURES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(named)} (default: all)")
    for name in parser.parse_args().names or named:
        figure = Figure(FIGURES[named[name]], layout="constrained")
        with threadpool_limits(1):
            for line in named[name](figure, np.random.default_rng(0)):
                print(f"{name}: {line}", flush=True)
        for axes in figure.axes:
            if axes.get_legend_handles_labels()[1]:
                axes.legend(fontsize=8)
        figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / f"{name}.png", dpi=80)
