"""The voxels to analyse, when the user gives no mask."""

import numpy as np
from scipy import ndimage

from stpeb.errors import counted, warn
from stpeb.io.series import Series
from stpeb.operators.grid import Triple

_BRIGHT, _DIM = 0.6, 0.15  # of the global signal
_THICK_MM = 9.0  # scalp, and the blur around a brain, are thinner than this
_SPECK = 0.05  # of the largest connected piece
_DETACHED = 0.25  # likewise, for what is only joined to it by something thin
_MUCH_LOST = 0.1  # of the mask


def _large_pieces(mask: np.ndarray, share: float) -> np.ndarray:
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return (sizes >= max(share * sizes.max(), 1))[labels]


class _Thickness:
    """Morphology with a box of about `_THICK_MM`. What the image's edge cuts off counts as going on."""

    def __init__(self, voxel_mm: Triple) -> None:
        # A small animal's brain is no 9 mm thick, so the box never has over 7 voxels a side.
        self._box = 2 * np.clip(np.round((_THICK_MM / np.array(voxel_mm) - 1) / 2), 1, 3).astype(int) + 1

    def shrunk(self, mask: np.ndarray) -> np.ndarray:
        return ndimage.minimum_filter(mask, self._box, mode="nearest")

    def grown(self, mask: np.ndarray) -> np.ndarray:
        return ndimage.maximum_filter(mask, self._box, mode="nearest")

    def thick(self, mask: np.ndarray) -> np.ndarray:
        return self.grown(self.shrunk(mask))


def _bright_tissue(series: Series, mean: np.ndarray, level: float) -> np.ndarray | None:
    """None for images without a baseline to tell tissue by, such as contrast images."""
    bright = mean > _BRIGHT * level
    if series.negative_share > 0.2 or not bright.any() or np.median(series.spread[bright] / mean[bright]) > 2:
        return None
    return bright


def rough_brain_size(series: Series) -> int:
    """About as many voxels as `automatic_mask` would find, without its cost or its notes."""
    mean = series.run_means.mean(axis=0)
    bright = _bright_tissue(series, mean, float(np.median(series.global_signal)))
    return int(np.count_nonzero(series.varying if bright is None else bright))


def automatic_mask(series: Series, voxel_mm: Triple, notes: list[str]) -> np.ndarray:
    """The brain in raw scans: bright or dim, but thick and in one piece. Contrast images keep every voxel."""
    mean, level = series.run_means.mean(axis=0), float(np.median(series.global_signal))
    bright = _bright_tissue(series, mean, level)
    if bright is None:
        return (mean != 0) | series.varying | ~series.finite
    shapes = _Thickness(voxel_mm)
    # The noise in air varies by more than its own mean does.
    steady = series.spread < mean * max(1.0, 1.5 * np.median(series.spread[bright] / mean[bright]))
    dim = (mean > _DIM * level) & steady & ~bright
    tissue = _large_pieces(bright | shapes.thick(dim), _SPECK)
    body = shapes.grown(_large_pieces(shapes.shrunk(tissue), _DETACHED))
    if body.sum() > tissue.sum() / 2:
        # The brain's own rim touches its body; scalp lies beyond the dark skull.
        tissue = ndimage.binary_dilation(body, iterations=2, mask=tissue)
    mask = ndimage.binary_fill_holes(tissue.squeeze()).reshape(tissue.shape) if tissue.size > 1 else tissue
    left_out = (bright | shapes.thick(dim)) & ~mask
    if left_out.any():
        message = (
            f"The automatic mask has {counted(mask.sum(), 'voxel')}, and leaves out {left_out.sum():,} that are well "
            "above the background, as scalp or specks. Look at mask.nii.gz, and give --mask if it is wrong."
        )
        if shapes.thick(left_out).sum() > _MUCH_LOST * mask.sum():
            warn(message, notes)
        else:
            notes.append(message)
    return mask
