"""Midthickness meshes, and the hemisphere that a GIFTI file is of."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np

from stpeb.errors import InputError, counted, warn
from stpeb.io.images import reading

LEFT, RIGHT = "CortexLeft", "CortexRight"
_SIDES = {LEFT: r"hemi-L|[._-]L[._-]|[._-]lh[._-]|(?i:left)", RIGHT: r"hemi-R|[._-]R[._-]|[._-]rh[._-]|(?i:right)"}
_STRUCTURE = "AnatomicalStructurePrimary"
_ROUND = 0.03  # the spread of a sphere's radii, over their mean
_OFF_CENTRE_MM = 15.0  # a hemisphere's middle is about 30 mm from the midline
_REMEDY = "Give the midthickness surface, on which distances are true."


class Hemispheres(NamedTuple):
    """A map of both cortices, as the two GIFTI images that it is stored in."""

    left: nib.GiftiImage
    right: nib.GiftiImage


@contextmanager
def parsing(name: str) -> Iterator[None]:
    """`reading`, for formats that hold XML."""
    with reading(name):
        try:
            yield
        except (ExpatError, KeyError, AssertionError, nib.cifti2.Cifti2HeaderError) as error:
            raise ValueError(repr(error)) from None


def load_gifti(item: Any, role: str) -> tuple[nib.GiftiImage, str]:
    """The image and its name."""
    if isinstance(item, nib.GiftiImage):
        return item, item.get_filename() or f"the {role}"
    if not isinstance(item, str | os.PathLike) or not Path(item).is_file():
        raise InputError(f"The {role} {item} does not exist. Check the path.")
    if not os.fspath(item).lower().endswith((".gii", ".gii.gz")):
        raise InputError(f"The {role} {item} is no GIFTI file. Convert it to .gii, with mris_convert or wb_command.")
    with parsing(name := os.fspath(item)):
        image = nib.GiftiImage.from_filename(name)
    image.set_filename(name)
    return image, name


def side_of(image: nib.GiftiImage, name: str) -> str | None:
    """By its metadata, or else by its file's name."""
    for meta in (image.meta, *(array.meta for array in image.darrays[:1])):
        if meta.get(_STRUCTURE) in _SIDES:
            return meta[_STRUCTURE]
    sides = [side for side, pattern in _SIDES.items() if re.search(pattern, f".{Path(name).name}")]
    return sides[0] if len(sides) == 1 else None


def without_side(name: str) -> str:
    """What the two hemispheres' files have in common."""
    return re.sub("|".join(_SIDES.values()), "_", f".{Path(name).name}")


def gifti(arrays: Sequence[nib.gifti.GiftiDataArray], side: str | None) -> nib.GiftiImage:
    return nib.GiftiImage(darrays=list(arrays), meta=nib.gifti.GiftiMetaData({_STRUCTURE: side} if side else {}))


class Shape(NamedTuple):
    """A checked mesh."""

    name: str
    side: str | None
    points: np.ndarray
    triangles: np.ndarray

    def image(self) -> nib.GiftiImage:
        points = nib.gifti.GiftiDataArray(self.points.astype(np.float32), "pointset")
        return gifti([points, nib.gifti.GiftiDataArray(self.triangles.astype(np.int32), "triangle")], self.side)


def read_mesh(item: Any, notes: list[str]) -> Shape:
    image, name = load_gifti(item, "mesh")
    arrays = [image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle")]
    if not all(arrays):
        raise InputError(f"{name} holds no vertices and triangles. Give --mesh a .surf.gii file.")
    points, triangles = np.asarray(arrays[0][0].data, float), np.asarray(arrays[1][0].data, int)
    is_whole = points.shape[1:] == triangles.shape[1:] == (3,) and triangles.size and np.isfinite(points).all()
    if not is_whole or triangles.min() < 0 or triangles.max() >= len(points):
        raise InputError(f"The mesh {name} has vertices that are not finite, or triangles that lack theirs. Repair it.")
    radii = np.linalg.norm(points - (points.min(axis=0) + points.max(axis=0)) / 2, axis=1)
    if len(points) > 8 and radii.std() < _ROUND * radii.mean():
        raise InputError(f"The mesh {name} is a sphere. {_REMEDY}")
    kind = f"{arrays[0][0].meta.get('GeometricType', '')} {Path(name).name}"
    if found := re.search(r"inflated|(?<![a-z])flat(?![a-z])", kind.lower()):
        warn(f"The mesh {name} is {found[0]}, which distorts the prior. {_REMEDY}", notes)
    if unconnected := len(points) - len(np.unique(triangles)):
        notes.append(f"{name}: {counted(unconnected, 'point')} in no triangle will borrow nothing from neighbours.")
    side, middle_mm = side_of(image, name), float(points[:, 0].mean())
    if side is None and 3 * _OFF_CENTRE_MM > abs(middle_mm) > _OFF_CENTRE_MM:
        side = LEFT if middle_mm < 0 else RIGHT
    return Shape(name, side, points, triangles)


def assign(shapes: Sequence[Shape], wanted: Sequence[tuple[str | None, int]], data: str) -> list[Shape]:
    """The mesh of each hemisphere of the ``data``, which is ``wanted`` by its side and its number of vertices."""
    if len(shapes) > 2 or (len(shapes) < len(wanted)):
        raise InputError(
            f"{data} has {counted(len(wanted), 'hemisphere')}, and --mesh has {counted(len(shapes), 'file')}. Give "
            "--mesh each one's midthickness .surf.gii, left then right."
        )
    if len(shapes) == 2:
        for shape, expected in zip(shapes, (LEFT, RIGHT), strict=True):
            if shape.side not in (expected, None):
                raise InputError(f"The mesh {shape.name} is of the other hemisphere. Give --mesh left, then right.")
        if wanted and wanted[0][0] is None:
            raise InputError(f"{data} does not say which hemisphere it is. Give --mesh that one's mesh alone.")
    found = [shapes[side == RIGHT and len(shapes) == 2] for side, _ in wanted]
    for shape, (side, count) in zip(found, wanted, strict=True):
        if side and shape.side not in (side, None):
            raise InputError(
                f"{data} is of {side}, but the mesh {shape.name} is of the other hemisphere. Give its own."
            )
        if len(shape.points) != count:
            raise InputError(
                f"The mesh {shape.name} has {len(shape.points):,} vertices, but {data} is on one of {count:,}. Give "
                "the mesh of the data's own space and density."
            )
    return [shape._replace(side=side or shape.side) for shape, (side, _) in zip(found, wanted, strict=True)]


def template_meshes(space: str, folders: Sequence[Path]) -> list[nib.GiftiImage]:
    """FreeSurfer's fsaverage spaces, halfway between white and pial: from its folder, or nilearn's fsaverage5."""
    pairs = []
    for surfaces in (folder / "freesurfer" / space / "surf" for folder in folders):
        files = [[surfaces / f"{side}.{kind}" for kind in ("white", "pial")] for side in ("lh", "rh")]
        if space.startswith("fsaverage") and all(path.is_file() for own in files for path in own):
            with reading(str(surfaces)):
                pairs = [[nib.freesurfer.read_geometry(path) for path in own] for own in files]
    if not pairs and space == "fsaverage5":
        from nilearn.datasets import fetch_surf_fsaverage

        shipped = fetch_surf_fsaverage("fsaverage5")
        pairs = [
            [load_gifti(shipped[f"{kind}_{side}"], space)[0].agg_data() for kind in ("white", "pial")]
            for side in ("left", "right")
        ]
    sides = zip((LEFT, RIGHT), pairs, strict=False)
    return [Shape(space, side, (white[0] + pial[0]) / 2, white[1]).image() for side, (white, pial) in sides]
