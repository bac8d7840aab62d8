"""The charts that check a fit: a series' scans, or a group's inputs, and the residuals' distribution."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

from stpeb.report.sheet import WIDTH_IN

_LOG_OVER = 6  # variances that reach this would flatten the rest on a linear axis


def _quantiles(axes: Axes, checks: Mapping[str, Any]) -> None:
    axes.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    axes.plot(checks["expected_quantiles"], checks["quantiles"], "o", markersize=3)
    axes.set(xlabel="expected quantile", ylabel="residual quantile")


def residuals(checks: Mapping[str, Any], unit: str, abnormal: Sequence[Mapping[str, Any]]) -> Figure:
    """``abnormal`` scans are drawn with the variance that they had before they were given less weight."""
    figure = Figure(figsize=(WIDTH_IN, 2.0), layout="constrained")
    by_scan, quantiles = figure.subplots(1, 2, width_ratios=(3, 1))
    by_scan.plot(np.arange(1, len(checks["scan_variance"]) + 1), checks["scan_variance"], ".-", lw=0.6, markersize=3)
    by_scan.axhline(1, color="grey", linewidth=0.8)
    by_scan.set(xlabel=unit, ylabel="variance / expected")
    by_scan.xaxis.set_major_locator(MaxNLocator(integer=True))
    marked = np.array([(scan["design_row"], scan["variance"]) for scan in abnormal if "design_row" in scan])
    if len(marked):
        by_scan.plot(*marked.T, "x", color="C3", label="abnormal, before it got less weight")
        by_scan.legend(loc="upper right", borderaxespad=0.2)
    if len(marked) and marked[:, 1].max() > _LOG_OVER:
        by_scan.set(yscale="log", ylim=(0.3, marked[:, 1].max() ** 1.35))
        by_scan.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    else:
        by_scan.set_ylim(0, (1.3 if len(marked) else 1.1) * by_scan.get_ylim()[1])
    _quantiles(quantiles, checks)
    return figure


def inputs(offsets: Sequence[float], sizes: Sequence[float], checks: Mapping[str, Any]) -> Figure:
    figure = Figure(figsize=(WIDTH_IN, 1.9), layout="constrained")
    grid = figure.subplots(1, 2 + bool(checks), width_ratios=(3, 3, 2)[: 2 + bool(checks)])
    panels = (offsets, 0, "offset from the rest (sd)"), (sizes, 1, "residual size / typical")
    for axes, (values, usual, label) in zip(grid, panels, strict=False):
        axes.stem(np.arange(1, len(values) + 1), values, bottom=usual, basefmt="grey").markerline.set_markersize(3)
        axes.set(xlabel="input", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    if checks:
        _quantiles(grid[2], checks)
    return figure
