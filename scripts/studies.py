"""The real data sets, as keywords of `stpeb.fit`.

They are looked for in $STPEB_REAL_DATA; docs/validation.md credits their owners.
"""

import os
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


def pain_sizes() -> np.ndarray:
    """Each study's number of subjects."""
    return pd.read_csv(DATA / "pain21" / "studies.tsv", sep="\t")["n"].to_numpy()


def array(image: Any) -> np.ndarray:
    """The values of a NIfTI, GIFTI or one-map CIFTI image."""
    if isinstance(image, nib.GiftiImage):
        return np.asarray(image.agg_data(), float)
    return image.get_fdata()[0] if isinstance(image, nib.Cifti2Image) else image.get_fdata()


def grayordinates() -> tuple[nib.Cifti2Image, list[Path]]:
    """24 subjects' maps, and the fsLR 32k meshes."""
    folder = DATA / "grayordinates"
    return nib.load(folder / "heat-warmth.dscalar.nii"), [folder / f"{side}.midthickness.surf.gii" for side in "LR"]
