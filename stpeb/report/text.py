"""Numbers as the report and the command line show them."""

from collections.abc import Sequence

import numpy as np


def number(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else f"{value:,.0f}" if 999 < abs(value) < 1e7 else f"{value:.3g}"


def place(position_mm: Sequence[float], voxel_mm: float) -> str:
    """Coordinates, with as many decimals as voxels of this size need."""
    decimals = max(0, int(np.ceil(-np.log10(voxel_mm) - 1e-3)))
    return ", ".join(f"{round(mm, decimals) + 0.0:.{decimals}f}" for mm in position_mm)
