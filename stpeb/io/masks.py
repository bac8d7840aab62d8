"""Which voxels are analysed, and how much grey matter each holds."""

import numpy as np
from scipy import ndimage

from stpeb.errors import InputError, warn
from stpeb.io.images import ImageLike, Source, Space, resample
from stpeb.io.opening import read_on
from stpeb.io.sidecars import entities
from stpeb.io.surfaces import SurfaceSpace
from stpeb.io.template import MNI_NAME, SCANNER_CODE

MAX_REGIONS = 2000
_MNI_REMEDY = "--gm mni needs data in MNI space; otherwise give the subject's own map, or --gm none."
_IN_TEMPLATE = (0.6, 0.93)  # shares of the mask in the template's brain, under which it is refused, and warned of


def read_mask(image: ImageLike, like: Source, notes: list[str]) -> np.ndarray:
    """A user's mask on the grid of ``like``. NaN is outside."""
    values, name = read_on(image, "mask", like, notes)
    mask = np.nan_to_num(values) != 0
    if not mask.any():
        raise InputError(f"The mask {name} is empty. Give one with non-zero voxels, or leave out --mask.")
    return mask


def read_regions(image: ImageLike, like: Source, notes: list[str]) -> np.ndarray:
    """Regions numbered by whole numbers, on the grid of ``like``. 0 and NaN are no region."""
    values, name = read_on(image, "region image", like, notes)
    volume = np.nan_to_num(values, posinf=0.5, neginf=0.5)
    labels = np.rint(volume).astype(int)
    if np.abs(volume - labels).max() > 1e-3 or not 0 < len(np.unique(labels[labels != 0])) <= MAX_REGIONS:
        raise InputError(f"{name} must number 1 to {MAX_REGIONS} regions. Give whole numbers, 0 for none.")
    return labels


def mni_grey_matter() -> Source:
    """The ICBM 2009a grey-matter probabilities that nilearn ships, at 1 mm."""
    from nilearn.datasets import load_mni152_gm_template

    source = Source(load_mni152_gm_template(resolution=1), "MNI grey-matter template", [])
    source.name = "the MNI grey-matter template"
    return source


def read_grey_matter(image: ImageLike | None, space: Space, notes: list[str]) -> "GreyMatter | None":
    if image is None or (isinstance(image, str) and image.lower() == "none"):
        return None
    if isinstance(space, SurfaceSpace):
        raise InputError("--gm applies to volumes; a surface is all grey matter. Leave it out.")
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
        self._notes, self._brain = notes, None
        self.require_overlap(np.ones(space.shape, bool), share=0.0)
        if is_template:
            self._brain = resample(_brain_of(volume), source.space, space) > 0.5
            if space.code == SCANNER_CODE:
                warn(f"The images' header says that they are in the scanner's space, not MNI. {_MNI_REMEDY}", notes)

    def require_overlap(self, mask: np.ndarray, share: float = 0.25) -> None:
        covered = float((self.volume[mask] > 0.05).mean())
        if covered <= share:
            raise InputError(
                f"{self.name} has grey matter in only {covered:.0%} of the voxels to analyse. Register it to "
                "the data (--gm mni needs MNI space), give a brain --mask, or use --gm none."
            )
        inside = 1.0 if self._brain is None else float(self._brain[mask].mean())
        message = f"{1 - inside:.0%} of the voxels to analyse lie outside the MNI template's brain. {_MNI_REMEDY}"
        if inside < _IN_TEMPLATE[0]:
            raise InputError(message)
        if inside < _IN_TEMPLATE[1]:
            warn(message, self._notes)


def _brain_of(grey: np.ndarray) -> np.ndarray:
    """At 1 mm: all that the grey matter encloses, with a margin of 5 mm."""
    return ndimage.binary_fill_holes(ndimage.maximum_filter(grey > 0.2, 11)).astype(np.float32)


def require_mni_name(source: Source, gm: ImageLike | None) -> None:
    """Refuse the template for scans whose BIDS name gives another space."""
    space = entities(source.path).get("space", "MNI") if source.path else "MNI"
    if isinstance(gm, str) and gm.lower() == "mni" and not MNI_NAME.match(space):
        raise InputError(f"{source.name} is in the space {space}. {_MNI_REMEDY}")
