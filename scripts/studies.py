"""The real data sets, as keywords of `stpeb.fit`, whole and in halves.

They are looked for in $STPEB_REAL_DATA; docs/validation.md credits their owners.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

DATA = Path(os.environ.get("STPEB_REAL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
LOCALIZER = {"places": "house+scene-face-body", "all": "body+face+house+object+scene+scramble"}
Keywords = dict[str, Any]


def _loaded(path: Path) -> nib.Nifti1Image:
    image = nib.load(path)
    return nib.Nifti1Image(np.asarray(image.dataobj), image.affine, image.header)


def localizer() -> Keywords:
    folder = DATA / "fmri_localizer"
    events = pd.read_csv(folder / "events.tsv", sep="\t")
    return {"images": _loaded(folder / "bold.nii.gz"), "events": events, "tr": 2, "contrasts": LOCALIZER}


def localizer_halves() -> list[Keywords]:
    whole, halves = localizer(), []
    for first in (0, 78):
        events = whole["events"].assign(onset=whole["events"].onset - 2 * first)
        images = whole["images"].slicer[..., first : first + 78]
        halves.append({**whole, "images": images, "events": events[events.onset.between(-32, 155)]})
    return halves


def pet_halves() -> list[Keywords]:
    folder = DATA / "pet_motor"
    scans, design = _loaded(folder / "pet.nii.gz"), pd.read_csv(folder / "scans.tsv", sep="\t")
    shared = {"contrasts": "move=motor-baseline", "scale": "proportional"}
    halves = (slice(0, 6), slice(6, 12))
    return [{"images": scans.slicer[..., h], "design": design[["condition"]][h], **shared} for h in halves]


def haxby_halves() -> list[Keywords]:
    def files(suffix: str, runs: range) -> list[Path]:
        return [DATA / "haxby_slice" / f"run-{run:02}_{suffix}" for run in runs]

    shared = {"tr": 2.5, "contrasts": "houses=house-face"}
    halves = (range(1, 7), range(7, 13))
    return [{"images": files("bold.nii.gz", h), "events": files("events.tsv", h), **shared} for h in halves]


def pain_sizes() -> np.ndarray:
    """Each study's number of subjects."""
    return pd.read_csv(DATA / "pain21" / "studies.tsv", sep="\t")["n"].to_numpy()


def pain_halves() -> list[Keywords]:
    """The studies, each over its median standard error, where all of them have data.

    The split is random because neighbouring studies are alike: odd and even halves differ by half of what
    their variances predict, the first ten and the rest by over twice.
    """
    folder = DATA / "pain21"
    brain = nib.load(folder / "mask.nii.gz")
    effects, variances = (
        np.stack([nib.load(path).get_fdata().squeeze() for path in sorted(folder.glob(f"{kind}_*"))], axis=3)
        for kind in ("contrast", "var")
    )
    mask = (brain.get_fdata() > 0) & (variances > 0).all(axis=3)
    effects = (effects / np.median(np.sqrt(variances[mask]), axis=0)).astype(np.float32)
    return [
        {
            "images": nib.Nifti1Image(half, brain.affine),
            "design": pd.DataFrame({"mean": np.ones(half.shape[3])}),
            "contrasts": "mean",
            "mask": nib.Nifti1Image(mask.astype(np.uint8), brain.affine),
        }
        for half in np.split(effects[..., np.random.default_rng(0).permutation(21)], [10], axis=3)
    ]


HALVES: dict[str, Callable[[], list[Keywords]]] = {
    "localizer": localizer_halves,
    "pet_motor": pet_halves,
    "haxby_slice": haxby_halves,
    "pain21": pain_halves,
}
