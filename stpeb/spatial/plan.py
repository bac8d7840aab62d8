"""Sizes chosen for the user: prior widths, tiles, and how many modes a window needs."""

from dataclasses import dataclass

import numpy as np

from stpeb.core import lapack
from stpeb.operators.grid import Grid, Triple, triple
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.modes import Basis
from stpeb.spatial.noise import overall_fwhm
from stpeb.spatial.tiles import SMOOTH_TILE_VOXELS, Index
from stpeb.spatial.windows import Counts, TileBlocks, WindowLayout, assemble

_TILE_VOXELS = 64
_TILE_PER_FWHM = 1.15
_MOST_MODES = 64
_FACE_MODES = (7, 10, 14, 17, 20, 26, 32, 42)
_EM_MODES = 330
# The most modes whose likelihood is pooled, by whether the prior is adaptive: then it is only reported.
POOLED_MODES = {False: 150_000, True: 4_000}


def prior_widths(grid: Grid, noise_fwhm_mm: Triple, psf_fwhm_mm: Triple) -> tuple[float, ...]:
    """Doubling widths from the paper's 4 mm, or from the blur that the data have beyond the PSF.

    A prior much narrower than smoothed data would only soak up the errors of the noise model.
    """
    first = float(np.clip(4.0, grid.spacing_mm, 2 * grid.spacing_mm))
    if not any(psf_fwhm_mm):
        while 2 * first < 0.9 * overall_fwhm(grid, noise_fwhm_mm):
            first *= 2
    return first, 2 * first, 4 * first


@dataclass(frozen=True)
class Plan:
    """Tiles of ``shape`` voxels with ``modes`` each; EM windows of ``em_side`` tiles with ``em_modes`` each.

    ``ladder`` lists the sizes that a posterior window may have, smallest first. ``broad`` is the side
    and the modes of the noise's EM windows.
    """

    shape: Index
    modes: int
    em_side: int
    em_modes: int
    ladder: tuple[Counts, ...]
    broad: tuple[int, int]


def make_plan(grid: Grid, noise_fwhm_mm: Triple, tile_mm: float | None, modes: int | None, blurred: bool) -> Plan:
    """Tiles as wide as the noise is smooth, but of 64 voxels at least. ``modes`` fixes every count.

    If the prior is ``blurred`` by a PSF, its finest variance shows only in a tile's later modes.
    """
    extent = grid.extent
    axes = max(int((extent > 1).sum()), 1)
    if tile_mm is None:
        smoothness = _TILE_PER_FWHM * overall_fwhm(grid, noise_fwhm_mm)
        tile_mm = max(_TILE_VOXELS ** (1 / axes) * grid.spacing_mm, smoothness * (1 if axes == 3 else 2))
    x, y, z = np.round(tile_mm / np.array(triple(grid.voxel_mm))).clip(1, extent).astype(int).tolist()
    if modes is not None:
        count = min(modes, x * y * z)
        return Plan((x, y, z), count, 3, count, ((count,) * 4,), (3, count))
    most = min(x * y * z, _MOST_MODES)
    # Smooth data have few degrees of freedom in a tile: its own window needs few more than a neighbour's.
    smooth, ladder = x * y * z > SMOOTH_TILE_VOXELS, []
    for face in (n * 2 ** (3 - axes) for n in _FACE_MODES):
        a, b, c, d = (min(most, round(share * face)) for share in (1.6 if smooth else most, 1, 0.55, 0.25))
        ladder.append((a, b, c, d))
    deep = 2, max(most // 2, 1)
    broad = deep if axes == 3 and not smooth else (3, min(most, _EM_MODES // 3**axes))
    side, em_modes = deep if axes == 3 and blurred else broad
    return Plan((x, y, z), most, side, em_modes, tuple(dict.fromkeys(ladder)), broad)


def explained_by_size(
    basis: Basis, weights: Weights, components: Components, floor: float, ladder: tuple[Counts, ...], tile: int
) -> np.ndarray:
    """The variance that each size of window explains in one tile's voxels: (sizes, tile voxels)."""
    layout = WindowLayout(basis.tiling, ladder[-1])
    (window,) = basis.tiling.neighbours(np.array([tile]), layout.offsets)
    blocks = TileBlocks(basis, weights, components, layout, window[window < basis.tiling.count])
    covariance, cross = assemble(basis, layout, window, blocks.index(), floor)
    ring = np.abs(layout.offsets).sum(axis=1)[layout.position]
    explained = []
    for counts in ladder:
        kept = layout.mode < np.array(counts)[ring]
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
