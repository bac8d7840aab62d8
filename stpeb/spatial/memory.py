"""What the spatial model takes in memory, and how its posterior is cut to fit. `scripts/benchmark.py` checks both."""

import numpy as np

from stpeb.spatial.plan import POOLED_MODES, Plan
from stpeb.spatial.tiles import Tiling

WORKSPACE_BYTES = 1.2e8  # the running tasks' own arrays, and what the allocator keeps of earlier ones


def bytes_needed(tiling: Tiling, plan: Plan, images: int, shapes: int, widths: int, adaptive: bool) -> float:
    """An upper estimate for all but the posterior's blocks, with ``images`` residual images."""
    slots, volume = tiling.count * tiling.voxels, float(np.prod(tiling.grid.shape))
    arrays = 4 * (3 * slots * plan.modes + 3 * images * slots + 8 * (1 + shapes) * volume)
    return arrays + em_bytes(tiling, plan, shapes * widths, POOLED_MODES[adaptive])


def em_bytes(tiling: Tiling, plan: Plan, components: int, most_modes: int) -> float:
    """An upper estimate for an EM that pools up to ``most_modes``."""
    window = np.minimum(plan.em_side, tiling.lattice).prod() * plan.em_modes
    return WORKSPACE_BYTES + 6.0 * min(tiling.count * plan.em_modes, most_modes) * window * (1 + components)


def columns(tiling: Tiling, most: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """The tiles in few columns, each with its tiles and those within one of it, of which there are ``most`` or less.

    If that cannot be had, the columns are as thin as can be.
    """
    at, sides = tiling.coordinates[:, :2], tiling.lattice[:2]
    for cuts in range(1, sides.max() + 1):
        size, found = -(-sides // cuts), []
        for low in np.unique(at // size, axis=0) * size:
            own, near = (np.flatnonzero(((at >= low - m) & (at < low + size + m)).all(axis=1)) for m in (0, 1))
            found.append((own, near))
        if max(len(near) for _, near in found) <= most:
            break
    return found
