"""Which voxels are analysed, and how much grey matter each holds."""

import numpy as np
from scipy import ndimage

from stpeb.errors import InputError
from stpeb.io.images import ImageLike, Source, Space, resample
from stpeb.io.series import Series

MAX_REGIONS = 2000
_BRAIN_LEVEL = 0.6  # of the global signal
_SPECK = 0.05  # of the largest connected piece


def read_mask(image: ImageLike, like: Source, notes: list[str]) -> np.ndarray:
    """A user's mask on the grid of ``like``. NaN is outside."""
    source = Source(image, "mask", notes)
    source.require_grid(like)
    mask = np.nan_to_num(source.volume()) != 0
    if not mask.any():
        raise InputError(f"The mask {source.name} is empty. Give one with non-zero voxels, or leave out --mask.")
    return mask


def read_regions(image: ImageLike, like: Source, notes: list[str]) -> np.ndarray:
    """Regions numbered by whole numbers, on the grid of ``like``. 0 and NaN are no region."""
    source = Source(image, "region image", notes)
    source.require_grid(like)
    volume = np.nan_to_num(source.volume(), posinf=0.5, neginf=0.5)
    labels = np.rint(volume).astype(int)
    if np.abs(volume - labels).max() > 1e-3 or not 0 < len(np.unique(labels[labels != 0])) <= MAX_REGIONS:
        raise InputError(f"{source.name} must number 1 to {MAX_REGIONS} regions. Give whole numbers, 0 for none.")
    return labels


def automatic_mask(series: Series) -> np.ndarray:
    """The bright, connected part of raw scans. Contrast images have no such part, and keep every voxel."""
    mean = series.run_means.mean(axis=0)
    used = (mean != 0) | series.varying | ~series.finite
    bright = mean > _BRAIN_LEVEL * series.global_signal.mean()
    if series.negative_share > 0.2 or not bright.any() or np.median(series.spread[bright] / mean[bright]) > 1:
        return used
    labels, _ = ndimage.label(bright)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    pieces = (sizes >= _SPECK * sizes.max())[labels]
    return ndimage.binary_fill_holes(pieces.squeeze()).reshape(pieces.shape) if pieces.size > 1 else pieces


def mni_grey_matter() -> Source:
    """The ICBM 2009a grey-matter probabilities that nilearn ships, at 1 mm."""
    from nilearn.datasets import load_mni152_gm_template

    source = Source(load_mni152_gm_template(resolution=1), "MNI grey-matter template", [])
    source.name = "the MNI grey-matter template"
    return source


def read_grey_matter(image: ImageLike | None, space: Space, notes: list[str]) -> "GreyMatter | None":
    if image is None or (isinstance(image, str) and image.lower() == "none"):
        return None
    return GreyMatter(image, space, notes)


class GreyMatter:
    """Grey-matter probabilities resampled to the data."""

    def __init__(self, image: ImageLike, space: Space, notes: list[str]) -> None:
        is_template = isinstance(image, str) and image.lower() == "mni"
        source = mni_grey_matter() if is_template else Source(image, "grey-matter map", notes)
        self.name, volume = source.name, np.nan_to_num(source.volume(), posinf=0, neginf=0)
        peak = float(volume.max())
        if not 0 < peak <= 256 or volume.min() < -0.25 * peak:
            raise InputError(
                f"{self.name} runs from {volume.min():g} to {peak:g}. Give grey-matter probabilities (0 to 1)."
            )
        if peak > 1.5:
            volume = volume / peak
            notes.append(f"{self.name} peaks at {peak:g}, and was rescaled to run from 0 to 1.")
        self.volume = resample(volume.clip(0, 1), source.space, space)
        self.require_overlap(np.ones(space.shape, bool), share=0.0)

    def require_overlap(self, mask: np.ndarray, share: float = 0.25) -> None:
        covered = float((self.volume[mask] > 0.05).mean())
        if covered <= share:
            raise InputError(
                f"{self.name} has grey matter in only {covered:.0%} of the voxels to analyse. Register it to "
                "the data (--gm mni needs MNI space), give a brain --mask, or use --gm none."
            )
