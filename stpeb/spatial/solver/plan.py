"""Sizes chosen for the user: prior widths, tiles, and how many modes a window needs."""

from dataclasses import dataclass

import numpy as np

from stpeb.core import lapack
from stpeb.geometry.interface import Geometry
from stpeb.operators.grid import Triple
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.tilings.interface import SMOOTH_TILE_VOXELS, Counts, WindowLayout, held_in
from stpeb.spatial.tilings.modes import Basis

_TILE_VOXELS = 64
_TILE_PER_FWHM = 1.15
_MOST_MODES = 64
_FACE_MODES = (7, 10, 14, 17, 20, 26, 32, 42)
_EM_MODES = 330
# The most modes whose likelihood is pooled, keyed by `Settings.adaptive`. An adaptive prior only reports it.
POOLED_MODES = {False: 150_000, True: 4_000}


def prior_widths(grid: Geometry, noise_fwhm_mm: Triple, psf_fwhm_mm: Triple) -> tuple[float, ...]:
    """Doubling widths from the paper's 4 mm, or from the blur that the data have beyond the PSF.

    A prior much narrower than smoothed data would only soak up the errors of the noise model.
    """
    first = float(np.clip(4.0, grid.spacing_mm, 2 * grid.spacing_mm))
    if not any(psf_fwhm_mm):
        while 2 * first < 0.9 * grid.overall_fwhm(noise_fwhm_mm):
            first *= 2
    return first, 2 * first, 4 * first


@dataclass(frozen=True)
class Plan:
    """Tiles with ``modes`` each; EM windows of ``em_side`` tiles with ``em_modes`` each.

    ``ladder`` lists the sizes that a posterior window may have, smallest first. ``broad`` is the side
    and the modes of the noise's EM windows.
    """

    modes: int
    em_side: int
    em_modes: int
    ladder: tuple[Counts, ...]
    broad: tuple[int, int]


def tile_side_mm(grid: Geometry, noise_fwhm_mm: Triple) -> float:
    """As wide as the noise is smooth, but of 64 voxels at least."""
    axes, smoothness = max(int(grid.spanned.sum()), 1), _TILE_PER_FWHM * grid.overall_fwhm(noise_fwhm_mm)
    return max(_TILE_VOXELS ** (1 / axes) * grid.spacing_mm, smoothness * (1 if axes == 3 else 2))


def make_plan(grid: Geometry, tile_voxels: int, modes: int | None, blurred: bool) -> Plan:
    """``modes`` fixes every count.

    If the prior is ``blurred`` by a PSF, its finest variance shows only in a tile's later modes.
    """
    axes = max(int(grid.spanned.sum()), 1)
    if modes is not None:
        count = min(modes, tile_voxels)
        return Plan(count, 3, count, ((count,) * 4,), (3, count))
    most = min(tile_voxels, _MOST_MODES)
    # Smooth data have few degrees of freedom in a tile: its own window needs few more than a neighbour's.
    smooth, ladder = tile_voxels > SMOOTH_TILE_VOXELS, []
    for face in (n * 2 ** (3 - axes) for n in _FACE_MODES):
        a, b, c, d = (min(most, round(share * face)) for share in (1.6 if smooth else most, 1, 0.55, 0.25))
        ladder.append((a, b, c, d))
    deep = 2, max(most // 2, 1)
    broad = deep if axes == 3 and not smooth else (3, min(most, _EM_MODES // 3**axes))
    side, em_modes = deep if axes == 3 and blurred else broad
    return Plan(most, side, em_modes, tuple(dict.fromkeys(ladder)), broad)


def explained_by_size(
    basis: Basis,
    weights: Weights,
    layout: WindowLayout,
    components: Components,
    floor: float,
    ladder: tuple[Counts, ...],
    tile: int,
) -> np.ndarray:
    """The variance that each size of window explains in one tile's voxels: (sizes, tile voxels)."""
    near = layout.windows[tile]
    blocks = layout.blocks(basis, weights, components, near[near < basis.tiling.count])
    ((covariance, cross, _, modes, rings),) = layout.assemble(basis, np.array([tile]), held_in([blocks]), floor)
    explained = []
    for counts in ladder:
        kept = modes < np.array(counts)[rings]
        gain = lapack.whiten(lapack.cholesky(covariance[np.ix_(kept, kept)]), cross[kept])
        explained.append((gain**2).sum(axis=0))
    return np.array(explained)


def smallest_adequate(explained: np.ndarray, prior: np.ndarray, tolerance: float) -> int:
    """The first size that loses at most ``tolerance`` in the size of the posterior mean, and in its sd.

    ``explained`` is (sizes, voxels), and the loss is against the largest size.
    """
    sd = np.sqrt(np.maximum(prior - explained, 0)).sum(axis=1)
    enough = (explained.sum(axis=1) >= (1 - tolerance) ** 2 * explained[-1].sum()) & (sd <= (1 + tolerance) * sd[-1])
    return int(enough.argmax())
