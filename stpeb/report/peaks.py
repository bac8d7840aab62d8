"""The main peaks of a contrast."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

_MAIN_PEAKS = 3


class PeakValues(NamedTuple):
    """Some maps at one place, each (volumes,)."""

    position_mm: list[float]
    values: dict[str, np.ndarray]


def main_peaks(contrast: Mapping[str, Any]) -> list[list[float]]:
    """In mm: those of the largest clusters of increases or, without any, the most probable voxel."""
    found = [[row["x_mm"], row["y_mm"], row["z_mm"]] for row in contrast.get("clusters", ())[:_MAIN_PEAKS]]
    return found or ([list(contrast["peak"]["position_mm"])] if "peak" in contrast else [])
