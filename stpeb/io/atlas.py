"""An atlas: a numbered region for each voxel, and the regions' names."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from scipy import ndimage

from stpeb.errors import InputError, listed, warn
from stpeb.io.images import Source
from stpeb.io.meshes import RIGHT, Hemispheres, load_gifti
from stpeb.io.opening import open_image, open_images, read_on
from stpeb.io.region_names import read_names
from stpeb.io.surfaces import CiftiSource, GiftiSource, SurfaceSpace
from stpeb.io.template import is_in_mni, named_space

_ENDING = re.compile(r"(\.nii|\.img|\.hdr|\.mg[hz])(\.gz)?$")
_OF_THE_GRID = re.compile(r"_(res|space)-[A-Za-z0-9]+")
_LARGEST_NUMBER = 2**24  # float32 holds every whole number up to this
_NO_REGION = re.compile(r"background|unknown|\bnone\b|unlabel|(clear|no).?label|outside|empty|wall|\?", re.IGNORECASE)
# How the notes on an atlas begin.
NO_NAMES, WRONG_LABELS = "The atlas gives numbers", "The peaks' labels may be wrong"


class Atlas(NamedTuple):
    """``numbers`` is on the data's grid, with 0 for no region. ``is_in_mni`` is true only of one on another grid."""

    source: str
    numbers: np.ndarray
    names: dict[int, str]
    is_in_mni: bool = False


def read_atlas(items: Any, like: Source, notes: list[str]) -> Atlas:
    """A volume is resampled to the grid of ``like``. A surface's atlas must be on the same mesh."""
    is_several = isinstance(items, list | tuple) and not isinstance(items, Hemispheres)
    sources = open_images(items if is_several else [items], "atlas", notes)
    if len(sources) != 1:
        raise InputError(f"--atlas has {len(sources)} images. Give one, or a GIFTI file for each hemisphere.")
    if isinstance(like.space, SurfaceSpace):
        atlas = _on_surface(items, sources[0], like, notes)
    elif isinstance(sources[0].space, SurfaceSpace):
        raise InputError(f"The atlas {sources[0].name} is a surface, and {like.name} a volume. Give a volume atlas.")
    else:
        atlas = _in_volume(sources[0], like, notes)
    if not atlas.numbers.any():
        raise InputError(f"The atlas {atlas.source} has no region where {like.name} lies. Register it to the data.")
    return atlas


def _whole_numbers(volume: np.ndarray, name: str) -> np.ndarray:
    volume = np.nan_to_num(volume, posinf=0.5, neginf=0.5)
    numbers = np.rint(volume)
    if np.abs(volume - numbers).max() > 1e-3 or np.abs(numbers).max() >= _LARGEST_NUMBER:
        raise InputError(
            f"The atlas {name} must number its regions, with whole numbers under {_LARGEST_NUMBER:,}. Give a map of "
            "labels, not of probabilities, and resample it only by nearest neighbours."
        )
    return numbers.astype(np.int32)


def _in_volume(source: Source, like: Source, notes: list[str]) -> Atlas:
    numbers = _whole_numbers(source.volume(), source.name)
    names = _names_beside(source, np.unique(numbers[numbers != 0]).tolist(), notes)
    if source.space.matches(like.space) or not numbers.any():
        return Atlas(source.name, numbers, names)
    mapping = np.linalg.solve(source.space.affine, like.space.affine)
    on_grid = ndimage.affine_transform(numbers, mapping, output_shape=like.space.shape, order=0, mode="grid-constant")
    return Atlas(source.name, on_grid, names, is_in_mni(source.space, numbers != 0, named_space([source.name])))


def _names_beside(source: Source, used: list[int], notes: list[str]) -> dict[int, str]:
    """From a table with the image's name. BIDS lets one table serve several spaces and resolutions."""
    stem = _ENDING.sub("", source.path.name) if source.path else ""
    paths = [
        source.path.with_name(own + ending)
        for own in (stem, _OF_THE_GRID.sub("", stem), f"{stem}.nii")
        for ending in (".tsv", ".csv", ".txt")
        if source.path
    ]
    if (path := next(filter(Path.is_file, paths), None)) is None:
        table = f"{stem}.tsv" if stem else "a .tsv file of the same name"
        notes.append(f"{NO_NAMES}. For names, put {table}, with columns index and name, beside its file.")
        return {}
    names = read_names(path, notes)
    lacking = [number for number in used if number not in names]
    if 0 in names and not _NO_REGION.search(names[0]):
        cause = f"{path} calls 0 '{names[0]}', but 0 is no region in {source.name}"
        if lacking and all(number - 1 in names for number in used):
            raise InputError(f"{cause}, so every name would be wrong. Add 1 to the table's numbers.")
        warn(f"{WRONG_LABELS}: {cause}. If the table counts its regions from 0, add 1 to its numbers.", notes)
    if lacking:
        warn(f"{WRONG_LABELS}: {path} has no name for {listed(lacking)}. Check that it is for {source.name}.", notes)
    return {number: names[number] for number in used if number in names}


def _on_surface(items: Any, source: Source, like: Source, notes: list[str]) -> Atlas:
    assert isinstance(like.space, SurfaceSpace)
    if isinstance(source, CiftiSource) and like.space.models is not None:
        axis = source.image.header.get_axis(0)
        labels = axis.label[0] if isinstance(axis, nib.cifti2.LabelAxis) else {}
        numbers = _whole_numbers(_on_models(source, like), source.name)
        return Atlas(source.name, numbers, {int(key): str(name) for key, (name, _) in labels.items()})
    numbers = _whole_numbers(read_on(items, "atlas", like, notes)[0], source.name)
    files = sorted(items if isinstance(items, list | tuple) else [items], key=_is_right)
    names, *of_right = (_label_names(file) for file in files)
    if of_right:  # whose file may use the left's numbers for other regions
        mesh, shift = like.space.mesh, max([int(numbers.max()), *names])
        is_right = np.array([part.name == RIGHT for part in mesh.parts])[mesh.part_of, None, None] & (numbers != 0)
        own = {int(number): str(number) for number in np.unique(numbers[is_right])} | of_right[0]
        names |= {number + shift: name for number, name in own.items()}
        numbers[is_right] += shift
    return Atlas(source.name, numbers, names)


def _label_names(file: str | os.PathLike | nib.GiftiImage) -> dict[int, str]:
    table = load_gifti(file, "atlas")[0].labeltable.get_labels_as_dict()
    return {int(number): str(name) for number, name in table.items() if number}


def _is_right(item: str | os.PathLike | nib.GiftiImage) -> bool:
    source = open_image(item, "atlas", [])
    return isinstance(source, GiftiSource) and source.space.hemispheres[0][0] == RIGHT


def _on_models(source: CiftiSource, like: Source) -> np.ndarray:
    """CIFTI atlases often have the medial wall, or lack the subcortex, so their sites are matched one by one."""
    assert isinstance(like.space, SurfaceSpace)
    own, wanted = source.space.models, like.space.models
    assert own is not None and wanted is not None
    if any(own.nvertices.get(name, count) != count for name, count in wanted.nvertices.items()):
        source.require_grid(like)
    same_volume = own.affine is not None and wanted.affine is not None and np.allclose(own.affine, wanted.affine)

    def sites(models: nib.cifti2.BrainModelAxis) -> list[tuple]:
        each = zip(models.name, models.vertex.tolist(), models.voxel.tolist(), strict=True)
        return [
            (name, vertex) if vertex >= 0 else (same_volume or models is own, *voxel) for name, vertex, voxel in each
        ]

    values = dict(zip(sites(own), source.volume().ravel().tolist(), strict=True))
    return np.array([values.get(site, 0) for site in sites(wanted)], float).reshape(-1, 1, 1)
