"""Numbers as the report and the command line show them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def number(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:,.0f}" if 999 < abs(value) < 1e7 else f"{value:.3g}"


def decimals(voxel_mm: float) -> int:
    """As many as the coordinates of voxels of this size need."""
    return max(0, int(np.ceil(-np.log10(voxel_mm) - 1e-3)))


def place(position_mm: Sequence[float], voxel_mm: float) -> str:
    places = decimals(voxel_mm)
    return ", ".join(f"{round(mm, places) + 0.0:.{places}f}" for mm in position_mm)


def sites(plural: str, count: int) -> str:
    """Such as "1 vertex" and "1,200 voxels"."""
    return f"{count:,} {plural if count != 1 else 'vertex' if plural == 'vertices' else plural[:-1]}"


def minus(text: str) -> str:
    """With a printer's minus sign, for figures."""
    return text.replace("-", "−")


def share(value: float) -> str:
    """A percentage that is 0 or 100 only if it is so exactly."""
    if 0 < value < 0.001 or 0.999 < value < 1:
        return "< 0.1%" if value < 0.5 else "> 99.9%"
    return f"{value:.1%}" if 0 < value < 0.1 or 0.99 < value < 1 else f"{value:.0%}"


def wrong_share(value: float) -> str:
    """An expected share of errors, which is 0 only by underflow."""
    return share(max(value, np.finfo(float).tiny))


def chance(probability: float) -> str:
    return "> 0.9999" if probability > 0.9999 else f"{probability:.4f}"


def one_event(duration_s: float) -> str:
    return f"one event of {duration_s:g} s" if duration_s else "one impulse"


def unit(summary: Mapping[str, Any], contrast: Mapping[str, Any]) -> str:
    """The response that a contrast's effect is of; empty if it has none. Older results have one duration for all."""
    duration_s = contrast.get("unit_duration_s", summary.get("unit_duration_s"))
    peak = contrast.get("response_peak")
    if peak is None:
        return ""
    event = "one typical event of the inputs" if duration_s is None else one_event(duration_s)
    response = "response" if summary.get("response", {}).get("hrf") == "fir" else "peak response"
    size = "" if peak == 1 else f" (which peaks at {peak:.3g} times a long block's plateau)"
    return f"the {response} to {event}{size}"


def contrasts_by_unit(summary: Mapping[str, Any]) -> dict[str, list[str]]:
    """The names of those that have a `unit`."""
    names: dict[str, list[str]] = {}
    for name, contrast in summary["contrasts"].items():
        if described := unit(summary, contrast):
            names.setdefault(described, []).append(name)
    return names


def heading(name: str, expression: str) -> str:
    """Of a contrast, whose expression may only repeat its name."""
    return name if expression.strip(" `'\"").removeprefix("1.0*").strip("`") == name else f"{name} = {expression}"
