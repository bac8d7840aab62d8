"""What the spatial model takes in memory. `scripts/benchmark.py` checks it."""

from stpeb.spatial.solver.plan import POOLED_MODES, Plan
from stpeb.spatial.tilings.interface import Tiling

WORKSPACE_BYTES = 1.2e8  # the running tasks' own arrays, and what the allocator keeps of earlier ones


def bytes_needed(
    tiling: Tiling, plan: Plan, volume: int, images: int, shapes: int, widths: int, adaptive: bool
) -> float:
    """An upper estimate for all but the posterior's blocks. A whole image has ``volume`` values."""
    slots = tiling.count * tiling.voxels
    arrays = 4 * (3 * slots * plan.modes + 4 * images * slots + 8 * (1 + shapes) * volume)
    return arrays + em_bytes(tiling, plan, shapes * widths, POOLED_MODES[adaptive])


def em_bytes(tiling: Tiling, plan: Plan, components: int, most_modes: int) -> float:
    """An upper estimate for an EM that pools up to ``most_modes``."""
    window = tiling.partition(plan.em_side).shape[1] * plan.em_modes
    return WORKSPACE_BYTES + 6.0 * min(tiling.count * plan.em_modes, most_modes) * window * (1 + components)
