"""Numbers as the report and the command line show them."""

from collections.abc import Sequence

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


def heading(name: str, expression: str) -> str:
    """Of a contrast, whose expression may only repeat its name."""
    return name if expression.strip(" `'\"").removeprefix("1.0*").strip("`") == name else f"{name} = {expression}"
