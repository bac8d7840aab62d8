"""The report's charts: design, convergence and residual checks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stpeb.report.figures import data_uri


def design_matrix(columns: Mapping[str, np.ndarray]) -> str:
    matrix = np.column_stack(list(columns.values()))
    figure = Figure(figsize=(min(12, 2.5 + 0.3 * len(columns)), 4), layout="constrained")
    axes = figure.subplots()
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    axes.imshow(scaled, cmap="gray", aspect="auto", interpolation="nearest", vmin=-1, vmax=1)
    step = -(-len(columns) // 50)
    labels = [name[:24] for name in columns][::step]
    axes.set_xticks(range(0, len(columns), step), labels, rotation=90, fontsize=9, parse_math=False)
    axes.set_ylabel("scan")
    return data_uri(figure)


def convergence(*parts: Mapping[str, Mapping[str, Any]]) -> str | None:
    """The gain in log likelihood by step, for each part that has one."""
    pairs = [(name, own.get("log_likelihood_by_step")) for part in parts for name, own in part.items()]
    if not (histories := [(name, steps) for name, steps in pairs if steps and len(steps) > 1]):
        return None
    figure = Figure(figsize=(6, 2.8), layout="constrained")
    axes = figure.subplots()
    lines = [
        axes.plot(np.subtract(steps, steps[0]) / max(steps[-1] - steps[0], 1e-12), "o-")[0] for _, steps in histories
    ]
    labels = [f" {name[:30]}: +{steps[-1] - steps[0]:,.1f}" for name, steps in histories]
    axes.legend(lines[:8], labels[:8], fontsize=9, title="log likelihood")
    axes.set(xlabel="EM step", ylabel="share of the final gain")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return data_uri(figure)


def residuals(checks: Mapping[str, Any], unit: str) -> str | None:
    if not checks:
        return None
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    by_scan, quantiles = figure.subplots(1, 2, width_ratios=(3, 1))
    by_scan.plot(np.arange(1, len(checks["scan_variance"]) + 1), checks["scan_variance"], ".-", linewidth=0.6)
    by_scan.axhline(1, color="grey", linewidth=0.8)
    by_scan.set(xlabel=unit, ylabel="residual variance / expected", ylim=(0, None))
    by_scan.xaxis.set_major_locator(MaxNLocator(integer=True))
    quantiles.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    quantiles.plot(checks["expected_quantiles"], checks["quantiles"], "o", markersize=4)
    quantiles.set(xlabel="expected quantile", ylabel="residual quantile")
    return data_uri(figure)


def inputs(offsets: Sequence[float], sizes: Sequence[float]) -> str:
    figure = Figure(figsize=(11, 2.6), layout="constrained")
    panels = (offsets, 0, "offset from the rest (sd)"), (sizes, 1, "residual size / typical")
    for axes, (values, usual, label) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.stem(np.arange(1, len(values) + 1), values, bottom=usual, basefmt="grey")
        axes.set(xlabel="input", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return data_uri(figure)
