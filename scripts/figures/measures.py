"""What one seed of a simulation measures, and the summary of several seeds."""

from collections.abc import Sequence

import numpy as np

# By description: a number, or whether a claim held.
Measures = dict[str, float | bool]


def rmse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def summarise(runs: Sequence[Measures]) -> list[str]:
    """A line for each measure: a number's median and range, or the count of seeds in which a claim held."""
    lines = []
    for name in runs[0]:
        values = np.array([run[name] for run in runs])
        if values.dtype == bool:
            lines.append(f"{name}: in {values.sum()} of {len(runs)} seeds")
        else:
            lines.append(f"{name}: {np.median(values):.4g} ({values.min():.4g} to {values.max():.4g})")
    return lines
