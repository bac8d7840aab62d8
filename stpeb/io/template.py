"""The MNI template, and whether data lie in its space. Headers seldom say, so the mask's shape is asked too."""

import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from stpeb.io.images import Source, Space

MNI_CODE, SCANNER_CODE = 4, 1  # of the NIfTI standard
MNI_NAME = re.compile("MNI(?!Ped|Infant)|IXI549|ICBM")
# The fields of view of FSL, SPM, TemplateFlow and the ICBM, by the lowest x and y in mm.
_STANDARD_CORNERS_MM = ((-90, -126), (-78, -112), (-96, -132), (-98, -134))
_CORNER_TOLERANCE_MM = 1.6
_LEAST_MM3 = 50_000  # a smaller mask would fit into the template anywhere
_MARGIN_MM = 6
_INSIDE = 0.93  # the share of a mask that must lie in the template's brain or its margin
# A person's own brain can be aligned like the template. So a whole one must fit it closely, and fill this share of it.
_WELL_INSIDE, _FILLED = 0.97, 0.9
_AT_SURFACE = 0.05  # the share of a partial mask that must lie near the brain's surface


@cache
def mni_template() -> tuple[np.ndarray, np.ndarray]:
    """The grey levels and affine of the ICBM 2009a T1 template that nilearn ships, at 1 mm."""
    from nilearn.datasets import load_mni152_template

    source = Source(load_mni152_template(resolution=1), "MNI template", [])
    volume = source.volume()
    return (255 * volume / volume.max()).astype(np.uint8), source.space.affine


@cache
def _depth_map() -> tuple[np.ndarray, np.ndarray]:
    """How far each point of a 3 mm grid lies inside the template's brain, or if negative outside; and its affine."""
    volume, affine = mni_template()
    brain = ndimage.binary_fill_holes(volume[::3, ::3, ::3] > 40)
    depth = ndimage.distance_transform_edt(brain, 3) - ndimage.distance_transform_edt(~brain, 3)
    return depth, affine @ np.diag([3, 3, 3, 1])


def named_space(names: Iterable[object]) -> str | None:
    """The first space that these files' BIDS names give."""
    found = (re.search(r"(?:^|_)(?:space|tpl)-([A-Za-z0-9]+)", Path(str(name)).name) for name in names)
    return next((one[1] for one in found if one), None)


def _has_standard_grid(space: Space) -> bool:
    low, high = space.positions_mm(np.array([(0, 0, 0), np.subtract(space.shape, 1)]))
    is_centred = abs(low[0] + high[0]) <= 2 * space.voxel_mm[0]
    return is_centred and any(np.abs(low[:2] - corner).max() < _CORNER_TOLERANCE_MM for corner in _STANDARD_CORNERS_MM)


def is_in_mni(space: Space, mask: np.ndarray, name: str | None = None, partial: bool = False) -> bool:
    """Whether the header, the space's ``name`` or the grid says so, or else the ``mask`` has the template's shape.

    With ``partial`` it need only follow a part of that shape, which suits data that share some standard space.
    """
    if name is not None and not MNI_NAME.match(name):
        return False
    if name is not None or space.code == MNI_CODE or _has_standard_grid(space):
        return bool(np.mean(_depths_mm(space, mask) > -_MARGIN_MM) > 0.5)  # a mask may take in the scalp
    is_tilted = np.abs(nib.affines.obliquity(space.affine)).max() > 1e-3
    if is_tilted or space.code == SCANNER_CODE or mask.sum() * np.prod(space.voxel_mm) < _LEAST_MM3:
        return False
    depths = _depths_mm(space, mask)
    inside = np.mean(depths > -_MARGIN_MM)
    if partial:
        return bool(inside > _INSIDE and np.mean(depths < _MARGIN_MM) > _AT_SURFACE)
    return bool(inside > _WELL_INSIDE) and _fills_template(space, mask)


def _depths_mm(space: Space, mask: np.ndarray) -> np.ndarray:
    """Those in the template's brain of an even sample of the mask's voxels."""
    (depth, affine), voxels = _depth_map(), np.argwhere(mask)
    at = nib.affines.apply_affine(np.linalg.solve(affine, space.affine), voxels[:: len(voxels) // 20_000 + 1])
    return ndimage.map_coordinates(depth, at.T, order=1, cval=-np.inf)


def _fills_template(space: Space, mask: np.ndarray) -> bool:
    """Whether the image sees most of the template's brain, and the mask covers nearly all that it sees."""
    depth, affine = _depth_map()
    brain = nib.affines.apply_affine(np.linalg.solve(space.affine, affine), np.argwhere(depth > 0))
    covered = ndimage.map_coordinates(mask.astype(np.float32), brain.T, order=0, cval=-1)
    in_view = covered[covered >= 0]
    return bool(len(in_view) > len(covered) / 2 and in_view.mean() > _FILLED)
