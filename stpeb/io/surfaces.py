"""GIFTI and CIFTI-2 data. Their sites are handled as the voxels of a volume of shape (sites, 1, 1)."""

import os
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import cifti2

from stpeb.errors import InputError
from stpeb.geometry.interface import Geometry
from stpeb.geometry.mesh import Cortex, Mesh, Nucleus
from stpeb.geometry.surface import Surface
from stpeb.io.images import MAX_SCANS, Source, Space
from stpeb.io.meshes import LEFT, RIGHT, Hemispheres, Shape, assign, gifti, load_gifti, parsing, side_of

_CIFTI_SIDES = {"CIFTI_STRUCTURE_CORTEX_LEFT": LEFT, "CIFTI_STRUCTURE_CORTEX_RIGHT": RIGHT}
_READ_VALUES = 30_000_000
_CIFTI_1_HINT = "If it is CIFTI-1, convert it: wb_command -file-convert -cifti-version-convert IN 2 OUT."


_axis = lru_cache(maxsize=4)(cifti2.cifti2_axes.from_index_mapping)  # a result's maps share their brain models


@dataclass(frozen=True, eq=False)
class SurfaceSpace(Space):
    """``hemispheres`` has each one's side and number of vertices. A CIFTI file also has its brain ``models``."""

    hemispheres: tuple[tuple[str | None, int], ...] = ()
    models: cifti2.BrainModelAxis | None = None
    shapes: tuple[Shape, ...] = ()

    def with_meshes(self, shapes: Sequence[Shape], data: str) -> "SurfaceSpace":
        return replace(self, shapes=tuple(assign(shapes, self.hemispheres, data)))

    @cached_property
    def mesh(self) -> Mesh:
        if self.models is None:
            cortices = (
                Cortex(s.side or "Cortex", np.arange(len(s.points)), s.points, s.triangles) for s in self.shapes
            )
            return Mesh(tuple(cortices))
        parts, shapes = list[Cortex | Nucleus](), {shape.side: shape for shape in self.shapes}
        for structure, _, model in self.models.iter_structures():
            name = str(structure).removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")
            if model.surface_mask.any():
                parts.append(Cortex(name, model.vertex, shapes[name].points, shapes[name].triangles))
            else:
                parts.append(Nucleus(name, model.voxel, self.models.affine))
        return Mesh(tuple(parts))

    @cached_property
    def _models_map(self) -> cifti2.Cifti2MatrixIndicesMap:
        assert self.models is not None
        return self.models.to_mapping(1)

    def geometry(self, mask: np.ndarray) -> Geometry:
        return Surface(mask, self.mesh)

    def positions_mm(self, indices: np.ndarray) -> np.ndarray:
        return self.mesh.positions_mm[indices[..., 0]]

    def measure(self, indices: np.ndarray) -> dict[str, Any]:
        part = self.mesh.parts[self.mesh.part_of[indices[0, 0]]]
        if isinstance(part, Nucleus):
            return {"structure": part.name, "area_mm2": 0.0, "volume_mm3": len(indices) * part.voxel_mm3}
        return {"structure": part.name, "area_mm2": self.mesh.extents[indices[:, 0]].sum(), "volume_mm3": 0.0}

    def matches(self, other: Space) -> bool:
        if not isinstance(other, SurfaceSpace) or self.shape != other.shape or self.models != other.models:
            return False
        pairs = zip(self.hemispheres, other.hemispheres, strict=False)
        return all(a[1] == b[1] and (a[0] == b[0] or None in (a[0], b[0])) for a, b in pairs)

    def image(self, volume: np.ndarray, intent: tuple = ()) -> Any:
        """A CIFTI image, a GIFTI image, or two of those as `Hemispheres`."""
        maps = volume.reshape(len(volume), -1).T.astype(np.float32)
        if self.models is not None:
            # An image copies the header that it is given, which for brain models takes most of a second.
            rows = cifti2.ScalarAxis([f"{k + 1}" for k in range(len(maps))])
            image = cifti2.Cifti2Image(maps, (rows, cifti2.SeriesAxis(0, 1, len(volume))))
            del image.header.matrix[1]
            image.header.matrix.append(self._models_map)
            image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
            return image
        pieces = np.split(maps, np.cumsum([count for _, count in self.hemispheres])[:-1], axis=1)
        images = [
            gifti([nib.gifti.GiftiDataArray(row.copy(), intent[0] if intent else "none") for row in piece], shape.side)
            for piece, shape in zip(pieces, self.shapes, strict=True)
        ]
        return Hemispheres(*images) if len(images) == 2 else images[0]

    def meshes(self) -> Any:
        """As GIFTI, to be stored with a result; None without a cortex."""
        images = [shape.image() for shape in sorted(self.shapes, key=lambda shape: shape.side == RIGHT)]
        return Hemispheres(*images) if len(images) == 2 else next(iter(images), None)


class SurfaceSource(Source):
    """What the two formats share. ``_step_s`` is the time between maps, if the file says."""

    space: SurfaceSpace
    _step_s: float | None = None

    def _set_name(self, item: Any, name: str) -> None:
        self.name = name
        self.path = Path(name) if Path(name).is_file() else None
        self.origin = item if isinstance(item, os.PathLike) else self.path

    def time_step(self) -> tuple[float | None, str]:
        return self._step_s, "sec"

    @property
    def can_skip(self) -> bool:
        return False

    def is_bucket(self) -> bool:
        return False


class CiftiSource(SurfaceSource):
    def __init__(self, item: Any, role: str) -> None:
        if isinstance(item, cifti2.Cifti2Image):
            self.image = item
            self._set_name(item, item.get_filename() or f"the {role}")
        elif not Path(item).is_file():
            raise InputError(f"The {role} {os.fspath(item)} does not exist. Check the path.")
        else:
            self._set_name(item, os.fspath(item))
            self.image = self._load()
        with parsing(self.name):
            axes = [_axis(self.image.header.get_index_map(k)) for k in range(self.image.ndim)]
        if (
            len(axes) != 2
            or not isinstance(models := axes[1], cifti2.BrainModelAxis)
            or isinstance(axes[0], type(models))
        ):
            kind = "parcellated" if any(isinstance(axis, cifti2.ParcelsAxis) for axis in axes) else "a connectome"
            raise InputError(f"{self.name} is {kind}, not maps of vertices. Give a .dtseries.nii or .dscalar.nii file.")
        if others := set(models.nvertices) - set(_CIFTI_SIDES):
            raise InputError(f"{self.name} has a surface of {others.pop()}, and --mesh takes only cortices. Remove it.")
        self.count = self.image.shape[0]
        if self.count > MAX_SCANS or self.image.shape[1] != len(models):
            raise InputError(
                f"{self.name} claims shape {self.image.shape}, for {len(models):,} sites. Check its header."
            )
        self._check_size()
        if isinstance(axes[0], cifti2.SeriesAxis) and axes[0].unit == "SECOND":
            self._step_s = round(float(axes[0].step), 6)
        sides = tuple(
            (side, int(models.nvertices[key])) for key, side in _CIFTI_SIDES.items() if key in models.nvertices
        )
        self.space = SurfaceSpace((len(models), 1, 1), np.eye(4), hemispheres=sides, models=models)

    def _load(self) -> cifti2.Cifti2Image:
        try:
            with parsing(self.name):
                image = nib.load(self.name)
        except InputError as error:
            raise InputError(f"{error} {_CIFTI_1_HINT}") from None
        if not isinstance(image, cifti2.Cifti2Image):
            raise InputError(f"{self.name} is not CIFTI-2. {_CIFTI_1_HINT}")
        return image

    def volumes(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        # Each site's values lie together in the file, so maps are read many at a time.
        sites, stop = self.space.shape[0], self.count if stop is None else stop
        step = max(1, _READ_VALUES // sites)
        for first in range(start, stop, step):
            with parsing(self.name):
                maps = np.asarray(self.image.dataobj[first : min(first + step, stop)], np.float32)
            yield from (np.ascontiguousarray(row).reshape(sites, 1, 1) for row in maps)


class GiftiSource(SurfaceSource):
    """One hemisphere's file, or two that were `joined`. Files are read again when their values are needed."""

    def __init__(self, item: Any, role: str, side: str | None = None) -> None:
        """Without ``side``, the file tells which it is."""
        image, name = load_gifti(item, role)
        maps = _gifti_maps(image, name)
        self._set_name(item, name)
        self._items, self._role, self.image, self.count = [item], role, None, len(maps)
        step = float(image.darrays[0].meta.get("TimeStep") or image.meta.get("TimeStep") or 0)
        self._step_s = (step / 1000 if step > 30 else step) or None  # FreeSurfer writes milliseconds
        hemisphere = side or side_of(image, name), len(maps[0])
        self.space = SurfaceSpace((len(maps[0]), 1, 1), np.eye(4), hemispheres=(hemisphere,))

    def joined(self, right: "GiftiSource") -> "GiftiSource":
        both = copy(self)
        if self.count != right.count:
            raise InputError(f"{self.name} has {self.count} maps, and {right.name} has {right.count}. Check the pair.")
        sides = self.space.hemispheres + right.space.hemispheres
        both._items = self._items + right._items
        both.space = SurfaceSpace((sum(count for _, count in sides), 1, 1), np.eye(4), hemispheres=sides)
        return both

    def files(self) -> list[Path]:
        are_paths = all(isinstance(item, str | os.PathLike) for item in self._items)
        return [Path(item).absolute() for item in self._items] if are_paths else []

    def portable(self) -> "GiftiSource":
        other = copy(self)
        other._items, other.space = self.files(), SurfaceSpace(self.space.shape, self.space.affine)
        return other

    def volumes(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        sides = [_gifti_maps(*load_gifti(item, self._role)) for item in self._items]
        for maps in list(zip(*sides, strict=True))[start:stop]:
            yield np.concatenate(maps).astype(np.float32).reshape(-1, 1, 1)


def _gifti_maps(image: nib.GiftiImage, name: str) -> list[np.ndarray]:
    if image.get_arrays_from_intent("pointset"):
        raise InputError(f"{name} is a mesh, not data on one. Give it with --mesh.")
    arrays = [np.asarray(array.data) for array in image.darrays if array.data is not None and array.data.size]
    maps = [row for array in arrays for row in array.reshape(len(array), -1).T]
    if len({len(row) for row in maps}) != 1:
        raise InputError(f"{name} holds no maps, or maps of different sizes. Give a .func.gii or .shape.gii file.")
    return maps
