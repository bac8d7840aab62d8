"""Opening images of any kind: volumes, GIFTI or CIFTI."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from stpeb.errors import InputError
from stpeb.io.images import Source
from stpeb.io.meshes import LEFT, RIGHT, Hemispheres, read_mesh, without_side
from stpeb.io.surfaces import CiftiSource, GiftiSource, SurfaceSource, SurfaceSpace

_CIFTI_NAME = re.compile(r"\.[dp]+(tseries|scalar|label|conn)\.nii$")


def _is_cifti(item: Any) -> bool:
    if not isinstance(item, str | os.PathLike):
        return isinstance(item, nib.Cifti2Image)
    if _CIFTI_NAME.search(name := os.fspath(item)):
        return True
    return name.endswith(".nii") and Path(name).is_file() and nib.Cifti2Image.path_maybe_image(name)[0]


def open_image(item: Any, role: str, notes: list[str]) -> Source:
    if isinstance(item, Hemispheres):
        return GiftiSource(item.left, role, LEFT).joined(GiftiSource(item.right, role, RIGHT))
    is_path = isinstance(item, str | os.PathLike)
    if isinstance(item, nib.GiftiImage) or (is_path and os.fspath(item).lower().endswith((".gii", ".gii.gz"))):
        return GiftiSource(item, role)
    return CiftiSource(item, role) if _is_cifti(item) else Source(item, role, notes)


def open_images(items: Sequence[Any], role: str, notes: list[str]) -> list[Source]:
    """Each left GIFTI file is joined with the right one of the same name. ``role`` may hold {} for the number."""
    sources = [open_image(item, role.format(number), notes) for number, item in enumerate(items, 1)]
    left, right = _only_of(LEFT, sources), _only_of(RIGHT, sources)
    if not left or not right:
        return sources
    if len(left) != len(right) or len(left) + len(right) != len(sources):
        raise InputError(
            f"There are {len(left)} files of the left hemisphere and {len(right)} of the right, among {len(sources)} "
            f"such as {left[0].name}. Give both hemispheres of each."
        )
    if len(left) == 1:
        return [left[0].joined(right[0])]
    unpaired, joined = defaultdict(list), list[Source]()
    for one in right:
        unpaired[_pair_key(one)].append(one)
    for one in left:
        if not (alike := unpaired[_pair_key(one)]):
            raise InputError(f"{one.name} has no right hemisphere of the same name. Name the two alike.")
        joined.append(one.joined(alike.pop(0)))
    return joined


def _only_of(side: str, sources: Sequence[Source]) -> list[GiftiSource]:
    return [s for s in sources if isinstance(s, GiftiSource) and [own for own, _ in s.space.hemispheres] == [side]]


def _pair_key(source: Source) -> tuple[Path, str] | None:
    return None if source.path is None else (source.path.parent, without_side(source.name))


def with_meshes(source: Source, meshes: Sequence[Any], notes: list[str]) -> None:
    """Give a surface's space its meshes."""
    if isinstance(source, SurfaceSource):
        source.space = source.space.with_meshes([read_mesh(item, notes) for item in meshes], source.name)
    elif meshes:
        raise InputError(f"--mesh needs GIFTI or CIFTI data, and {source.name} is a volume. Leave it out.")


def read_on(items: Any, role: str, like: Source, notes: list[str]) -> tuple[np.ndarray, str]:
    """One map on the grid of ``like``, and its name. With CIFTI data, GIFTI files stand for the cortices alone."""
    is_several = isinstance(items, list | tuple) and not isinstance(items, Hemispheres)
    source = open_images(items if is_several else [items], role, notes)[-1]
    if isinstance(source, GiftiSource) and isinstance(space := like.space, SurfaceSpace) and space.models is not None:
        vertices = sum(count for _, count in space.hemispheres)
        if source.space.matches(SurfaceSpace((vertices, 1, 1), np.eye(4), hemispheres=space.hemispheres)):
            is_right = space.models.name == "CIFTI_STRUCTURE_CORTEX_RIGHT"
            values = source.volume()[space.models.vertex + is_right * (vertices - space.hemispheres[-1][1])]
            return np.where(space.models.surface_mask[:, None, None], values, 0), source.name
    source.require_grid(like)
    return source.volume(), source.name
