"""Charts of what happens at a contrast's main peaks: the response over time, or the rows of an F contrast."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from stpeb.report import labels
from stpeb.report.peaks import PeakValues
from stpeb.report.sheet import WIDTH_IN
from stpeb.report.text import place

_MOST_SUBJECTS, _MOST_LABELS = 40, 16
_Z_95 = 1.96


class Chart(NamedTuple):
    figure: Figure
    caption: str


def _panels(positions_mm: Sequence[Sequence[float]], voxel_mm: float, label: str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(WIDTH_IN, 2.0), layout="constrained")
    panels = figure.subplots(1, len(positions_mm), sharey=True, squeeze=False)[0]
    if len(panels) == 1:
        panels[0].set_box_aspect(0.5)
    for axes, position in zip(panels, positions_mm, strict=True):
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set_title(f"({place(position, voxel_mm)}) mm")
    panels[0].set_ylabel(label, wrap=True)
    return figure, panels


def _draw(axes: Any, basis: Mapping[str, Any], mean: Any, margins: Any, correlation: Any) -> None:
    times, curves = np.array(basis["times_s"]), np.array(basis["curves"])
    scaled = curves * np.reshape(margins, (-1, 1))
    fitted, margin = np.ravel(mean) @ curves, np.sqrt(np.einsum("it,ij,jt->t", scaled, correlation, scaled).clip(0))
    axes.fill_between(times, fitted - margin, fitted + margin, color="C3", alpha=0.25, linewidth=0)
    axes.plot(times, fitted, "o-" if basis["hrf"] == "fir" else "-", color="C3", markersize=3, zorder=3)
    axes.set_xlabel("time since the onset (s)")


def chart(
    contrast: Mapping[str, Any], peaks: Sequence[PeakValues], summary: Mapping[str, Any], voxel_mm: float
) -> Chart | None:
    """None if there is nothing to draw."""
    if rows := contrast.get("peak_responses"):
        return _of_group(rows, summary, voxel_mm)
    if not peaks:
        return None
    if "response_correlation" in contrast:
        if "response" not in peaks[0].values and summary["options"].get("hrf") != "auto":
            return None  # a fixed shape, at the size in the table, would tell nothing
    elif len(contrast.get("rows", ())) < 2:
        return None
    figure, panels = _panels([peak.position_mm for peak in peaks], voxel_mm, summary["units"])
    basis = summary.get("response", {}) | contrast.get("response", {})  # older results have only the fit's
    for axes, (_, values) in zip(panels, peaks, strict=True):
        if "response_correlation" not in contrast:
            _draw_rows(axes, contrast["rows"], values)
            caption = "The posterior mean of each row, with its 95% interval."
        elif "response" in values:
            margins = special.stdtrit(summary["dof"], 0.975) * np.sqrt(values["responsevariance"])
            _draw(axes, basis, values["response"], margins, contrast["response_correlation"])
            caption = (
                "The fitted response to one event, with its 95% interval. It is not shrunk, and so is a little too "
                "large at a voxel that was picked for its size."
            )
        else:
            _draw(axes, basis, values["postmean"], _Z_95 * values["postsd"], np.eye(1))
            caption = "The learned response to one event, at its posterior size, with the 95% interval of that size."
    return Chart(figure, caption)


def _draw_rows(axes: Any, rows: Sequence[str], values: Mapping[str, np.ndarray]) -> None:
    axes.errorbar(range(len(rows)), values["rowmean"], _Z_95 * values["rowsd"], fmt="o", color="C3", markersize=4)
    axes.set_xlim(-0.5, len(rows) - 0.5)
    step = -(-len(rows) // _MOST_LABELS)
    names = [labels.label(row.replace("1.0*", "").replace("`", "")) for row in rows[::step]]
    axes.set_xticks(range(0, len(rows), step), names, rotation=45, ha="right")


def _of_group(rows: Sequence[Mapping[str, Any]], summary: Mapping[str, Any], voxel_mm: float) -> Chart:
    figure, panels = _panels([row["position_mm"] for row in rows], voxel_mm, summary["units"])
    basis = summary["response"]
    for axes, row in zip(panels, rows, strict=True):
        for given, shrunken in list(zip(row["inputs"], row.get("subjects_postmean", row["inputs"]), strict=True))[
            :_MOST_SUBJECTS
        ]:
            if given is not None:
                axes.plot(basis["times_s"], np.dot(given, basis["curves"]), color="0.8", linewidth=0.6, zorder=1)
            if given is not None and "subjects_postmean" in row:
                axes.plot(basis["times_s"], np.dot(shrunken, basis["curves"]), color="C0", linewidth=0.7, alpha=0.7)
        margins = special.stdtrit(row["dof"], 0.975) * np.sqrt(row["variance"])
        _draw(axes, basis, row["effect"], margins, np.eye(len(margins)))
    caption = "Red: the contrast's response to one event, with its 95% interval. Grey: each input's own."
    caption += " Blue: the same, shrunk towards the group's." * ("subjects_postmean" in rows[0])
    return Chart(
        figure, caption + f" The first {_MOST_SUBJECTS} are drawn." * (len(rows[0]["inputs"]) > _MOST_SUBJECTS)
    )
