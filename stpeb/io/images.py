"""Opening images, comparing and changing their grids, and making new ones."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import FileBasedImage, ImageFileError
from nibabel.spatialimages import HeaderDataError, SpatialImage
from scipy import ndimage

from stpeb.errors import InputError, warn
from stpeb.geometry.interface import Geometry
from stpeb.geometry.volume import Volume
from stpeb.io import compression
from stpeb.operators.grid import Triple, triple

ImageLike = str | os.PathLike | FileBasedImage
MIRRORED = "the maps may be mirrored"  # figures look for these words among a result's warnings
MAX_VOXELS = 200_000_000
MAX_SCANS = 100_000
_SAME_GRID_VOXELS = 0.02
_MOST_COMPRESSION = {".gz": 1032, ".mgz": 1032, ".bz2": 50_000, ".zst": 50_000}
_TEST_INTENTS, _AFNI_CODE = (3, 4, 5), 4  # of the NIfTI standard
_TEST_NAME = re.compile(r"(^|_)(spm[TF]_|[tzf]stat\d|stat-[tzF]_)")
_DAMAGE: tuple[type[Exception], ...] = (
    OSError,
    EOFError,
    ValueError,
    OverflowError,
    ImageFileError,
    HeaderDataError,
    *compression.DAMAGE,
)


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"Cannot read {name} as an image ({cause}). Check that it is a whole NIfTI, GIFTI or CIFTI file."
        ) from None


@dataclass(frozen=True, eq=False)
class Space:
    """A voxel grid in the world. ``code`` is the NIfTI code of its coordinate system.

    ``stored`` is the affine of the same grid in the axis order of the user's files, if that is another. ``qform`` is
    the affine and code of those files' qform, if they have one.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    code: int = 2
    stored: np.ndarray | None = None
    qform: tuple[np.ndarray, int] | None = None

    @property
    def voxel_mm(self) -> Triple:
        return triple(nib.affines.voxel_sizes(self.affine))

    def geometry(self, mask: np.ndarray) -> Geometry:
        return Volume(mask, self.voxel_mm)

    def positions_mm(self, indices: np.ndarray) -> np.ndarray:
        """Of voxels (..., 3) of a whole image."""
        return nib.affines.apply_affine(self.affine, indices)

    def measure(self, indices: np.ndarray) -> dict[str, Any]:
        """What a table says of the size of a cluster (voxels, 3)."""
        return {"volume_mm3": len(indices) * abs(np.linalg.det(self.affine[:3, :3]))}

    def distance_mm(self, other: "Space") -> float:
        """The farthest that a corner voxel lies from its counterpart."""
        corners = np.array(list(np.ndindex(2, 2, 2))) * (np.array(self.shape) - 1)
        here, there = (nib.affines.apply_affine(space.affine, corners) for space in (self, other))
        return float(np.linalg.norm(here - there, axis=1).max())

    def matches(self, other: "Space") -> bool:
        if type(other) is not Space:
            return False
        return self.shape == other.shape and self.distance_mm(other) < _SAME_GRID_VOXELS * min(self.voxel_mm)

    def image(self, volume: np.ndarray, intent: tuple = ()) -> Any:
        """A NIfTI image on this grid: uint8 for a mask, otherwise float32. ``intent`` is a code and its parameters."""
        affine = self.affine if self.stored is None else self.stored
        if self.stored is not None:
            volume = nib.apply_orientation(volume, nib.io_orientation(np.linalg.solve(affine, self.affine)))
        kind = nib.Nifti1Image if max(volume.shape) < 2**15 else nib.Nifti2Image
        image = kind(volume.astype(np.uint8 if volume.dtype == bool else np.float32, copy=False), affine)
        image.set_sform(affine, self.code)
        if self.qform is not None:
            image.set_qform(*self.qform)
        image.header.set_xyzt_units("mm")
        if intent:
            image.header.set_intent(*intent)
        return image


class Source:
    """An image opened for reading one volume at a time.

    Volumes come with their axes towards right, anterior and superior, so no result depends on how they were stored.
    """

    def __init__(self, image: ImageLike, role: str, notes: list[str]) -> None:
        self.path = Path(image) if isinstance(image, str | os.PathLike) else None
        if isinstance(image, str | os.PathLike) and self.path is not None:
            self.name = os.fspath(image)
            if not self.path.is_file():
                raise InputError(f"The {role} {self.name} does not exist. Check the path.")
            with reading(self.name):
                loaded: Any = nib.load(self.path)
        else:
            loaded, self.name = image, f"the {role}"
        if not isinstance(loaded, SpatialImage) or loaded.affine is None:
            raise InputError(f"{self.name} is not a volume image with an affine. Give a NIfTI file or image.")
        self.image: Any = loaded
        if self.path is None and loaded.get_filename():
            self.path, self.name = Path(str(loaded.get_filename())), str(loaded.get_filename())
        self.origin = image if isinstance(image, os.PathLike) else self.path
        shape = (*map(int, loaded.shape), 1, 1, 1)
        self.count = int(np.prod(shape[3:], dtype=float))
        self._check(shape)
        to_mm = self._to_mm(notes)
        stored = to_mm @ self.image.affine
        self._shape, self._turn = shape[:3], nib.io_orientation(stored)
        upright = stored @ nib.orientations.inv_ornt_aff(self._turn, self._shape)
        turned = tuple(self._shape[axis] for axis in np.argsort(self._turn[:, 0]))
        other_order = None if np.array_equal(upright, stored) else stored
        self.space = Space(turned, upright, self._code(notes), other_order, self._qform(to_mm, notes))

    @property
    def file(self) -> str | None:
        """Its name, unless it is only in memory."""
        return None if self.path is None else self.name

    def _check(self, shape: tuple[int, ...]) -> None:
        if self.count != max(shape[3:]) or min(shape) < 1:
            raise InputError(f"{self.name} has shape {self.image.shape}. Give a 3D scan or a 4D series.")
        if np.prod(shape[:3], dtype=float) > MAX_VOXELS or self.count > MAX_SCANS:
            raise InputError(
                f"{self.name} claims shape {self.image.shape}; the limits are {MAX_VOXELS:,} voxels and "
                f"{MAX_SCANS:,} scans. Check its header."
            )
        self._check_size()
        if self.image.get_data_dtype().kind not in "biuf":
            raise InputError(f"{self.name} holds {self.image.get_data_dtype()} values. Give real numbers.")
        if not np.isfinite(self.image.affine).all() or np.linalg.matrix_rank(self.image.affine[:3, :3]) < 3:
            raise InputError(f"{self.name} has an affine with no voxel size. Repair its header.")

    def _check_size(self) -> None:
        """Refuse a file too small for its header's claim before any memory is set aside for it."""
        stored = getattr(self.image.dataobj, "file_like", None)
        if not isinstance(stored, str | os.PathLike):
            return
        if not (path := Path(stored)).is_file():
            raise InputError(f"{path}, which holds the voxels of {self.name}, does not exist. Keep the pair together.")
        claimed = np.prod(self.image.shape, dtype=float) * self.image.dataobj.dtype.itemsize
        if claimed > path.stat().st_size * _MOST_COMPRESSION.get(path.suffix.lower(), 1):
            raise InputError(
                f"Cannot read {self.name}: its header claims {claimed / 1e6:,.1f} MB of voxels, more than the file "
                "can hold. It is cut short or damaged; copy it again."
            )

    def units(self) -> tuple[str, str]:
        """The header's units of space and of time."""
        try:
            return self.image.header.get_xyzt_units()
        except (AttributeError, KeyError):
            return "unknown", "unknown"

    def holds_statistics(self) -> bool:
        """Whether its header or name says that it is a t, F or z map."""
        if isinstance(self.image, nib.Nifti1Pair) and int(self.image.header["intent_code"]) in _TEST_INTENTS:
            return True
        return self.path is not None and _TEST_NAME.search(self.path.name) is not None

    def is_bucket(self) -> bool:
        """Whether AFNI has labelled its volumes as coefficients and statistics."""
        header = self.image.header
        labels = [str(getattr(header, "info", {}).get("BRICK_LABS", ""))]
        labels += [str(one.get_content()) for one in getattr(header, "extensions", ()) if one.get_code() == _AFNI_CODE]
        return re.search("_[TF]stat", "".join(labels)) is not None

    def time_step(self) -> tuple[float | None, str]:
        """The header's time between volumes in seconds, and the unit that it gives."""
        zooms = self.image.header.get_zooms()
        unit = "msec" if isinstance(self.image, nib.MGHImage) else self.units()[1]
        if len(zooms) < 4 or not zooms[3]:
            return None, unit
        return round(float(zooms[3]) * {"msec": 1e-3, "usec": 1e-6}.get(unit, 1.0), 6), unit

    def _qform(self, to_mm: np.ndarray, notes: list[str]) -> tuple[np.ndarray, int] | None:
        try:
            qform, code = self.image.header.get_qform(coded=True)
        except (AttributeError, ValueError, HeaderDataError):
            return None
        if not code or not np.isfinite(qform).all() or not np.linalg.det(qform):
            return None
        if np.linalg.det(qform) * np.linalg.det(self.image.affine) < 0:
            warn(
                f"{self.name}: the qform and the sform disagree on left and right. The sform was used; {MIRRORED}.",
                notes,
            )
            qform = self.image.affine
        return to_mm @ qform, int(code)

    def _to_mm(self, notes: list[str]) -> np.ndarray:
        factor = {"meter": 1e3, "micron": 1e-3}.get(self.units()[0], 1.0)
        if factor != 1:
            notes.append(f"{self.name}: coordinates were converted from {self.units()[0]}s to mm.")
        return np.diag([factor, factor, factor, 1])

    def _code(self, notes: list[str]) -> int:
        if isinstance(self.image, nib.Nifti1Pair):
            if code := int(self.image.header["sform_code"]) or int(self.image.header["qform_code"]):
                return code
            warn(f"{self.name} has no orientation in its header; {MIRRORED}.", notes)
        elif isinstance(self.image, nib.AnalyzeImage):
            warn(f"Analyze images do not say which side is left; {MIRRORED}.", notes)
        return 2

    def files(self) -> list[Path]:
        """The absolute paths that `volumes` reads; none if it reads memory, or a format that only nibabel can."""
        data = self.image.dataobj
        is_plain = type(data) is ArrayProxy and isinstance(data.file_like, str | os.PathLike)
        return [Path(data.file_like).absolute()] if is_plain else []

    @property
    def can_skip(self) -> bool:
        """Whether a volume can be read without those before it."""
        if files := self.files():
            return not compression.is_compressed(files[0])
        return isinstance(self.image.dataobj, np.ndarray)

    def _proxy(self, file: Any) -> ArrayProxy:
        data = self.image.dataobj
        return ArrayProxy(
            file, (data.shape, data.dtype, data.offset, data.slope, data.inter), mmap=False, order=data.order
        )

    def portable(self) -> "Source":
        """A light copy whose `volumes` work in any process that can see its `files`."""
        other = copy(self)
        other.image = SimpleNamespace(dataobj=self._proxy(str(self.files()[0])), shape=self.image.shape)
        other.space = Space(self.space.shape, self.space.affine)
        return other

    def volumes(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """Each 3D volume in turn, scaled, as float32."""
        data, file = self.image.dataobj, None
        with ExitStack() as stack:
            if files := self.files():
                # Kept open, or each volume of a .nii.gz would be inflated from the file's start; but only for
                # this pass, or a thousand inputs would use up the process's file handles.
                with reading(self.name):
                    file = stack.enter_context(compression.open_voxels(files[0]))
                data = self._proxy(file)
            for number, index in islice(enumerate(np.ndindex(*self.image.shape[3:]), 1), start, stop):
                with reading(self.name):
                    volume = np.asarray(data[(..., *index)], np.float32)
                    if file is not None and number == self.count:
                        file.read(1 << 20)  # gzip checks its checksum only at the end
                yield nib.apply_orientation(volume.reshape(self._shape), self._turn)

    def volume(self) -> np.ndarray:
        if self.count != 1:
            raise InputError(f"{self.name} has {self.count} volumes. Give one 3D image.")
        return next(self.volumes())

    def require_grid(self, other: "Source") -> None:
        if self.space.matches(other.space):
            return
        if {type(self.space), type(other.space)} != {Space}:
            raise InputError(
                f"{self.name} is not on the same vertices and voxels as {other.name}. Give files of one kind, "
                "hemisphere and density."
            )
        if self.space.shape != other.space.shape:
            cause = f"has shape {self._shape}, not the {other._shape} of"
        else:
            cause = f"lies up to {self.space.distance_mm(other.space):.3g} mm from"
        raise InputError(f"{self.name} {cause} {other.name}. Register and resample them to one grid.")


def resample(volume: np.ndarray, source: Space, target: Space) -> np.ndarray:
    """Linear interpolation, after averaging over the larger target voxel; 0 outside the source."""
    if source.matches(target):
        return volume
    mapping = np.linalg.solve(source.affine, target.affine)
    stride = np.linalg.norm(mapping[:3, :3], axis=1)
    volume = ndimage.gaussian_filter(volume, np.sqrt(np.maximum(stride**2 - 1, 0) / 12), mode="nearest")
    return ndimage.affine_transform(volume, mapping, output_shape=target.shape, order=1, mode="grid-constant")
