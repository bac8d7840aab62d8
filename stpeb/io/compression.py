"""Reading and writing .nii.gz by ISA-L, which is several times as fast as zlib, on the processors that it supports."""

import zlib
from pathlib import Path
from typing import Any

import nibabel as nib
from nibabel.openers import ImageOpener

try:
    from isal import igzip, isal_zlib

    HAS_ISAL = True
except ImportError:
    HAS_ISAL = False

DAMAGE: tuple[Any, ...] = (zlib.error, isal_zlib.error) if HAS_ISAL else (zlib.error,)


def is_compressed(path: Path) -> bool:
    return path.suffix.lower() in ImageOpener.compress_ext_map


def open_voxels(path: Path) -> Any:
    return igzip.open(path) if HAS_ISAL and path.suffix.lower() == ".gz" else ImageOpener(str(path))


def save_image(image: Any, path: Path) -> None:
    if not HAS_ISAL or not path.name.endswith(".nii.gz"):
        nib.save(image, path)
        return
    # No name or time goes in the file, so equal maps are equal files.
    with path.open("wb") as file, igzip.IGzipFile("", "wb", 1, file, mtime=0) as packed:
        image.to_stream(packed)
    image.set_filename(str(path))
