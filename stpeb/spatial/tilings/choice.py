"""Each geometry's tiling and whole-brain operators."""

import numpy as np

from stpeb.geometry.interface import Geometry
from stpeb.geometry.surface import Surface
from stpeb.geometry.volume import Volume
from stpeb.operators.grid import Triple
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.tilings.interface import Field, Tiling
from stpeb.spatial.tilings.surface.field import SurfaceField
from stpeb.spatial.tilings.surface.tiling import SurfaceTiling
from stpeb.spatial.tilings.volume.field import VolumeField
from stpeb.spatial.tilings.volume.tiling import VolumeTiling


def tiling_of(grid: Geometry, side_mm: float, psf_fwhm_mm: Triple) -> Tiling:
    if isinstance(grid, Surface):
        return SurfaceTiling(grid, side_mm)
    assert isinstance(grid, Volume)
    x, y, z = np.round(side_mm / np.array(grid.voxel_mm)).clip(1, grid.extent).astype(int).tolist()
    return VolumeTiling(grid, (x, y, z), psf_fwhm_mm)


def field_of(grid: Geometry, psf_fwhm_mm: Triple, components: Components, weights: Weights) -> Field:
    if isinstance(grid, Surface):
        return SurfaceField(grid, components, weights)
    assert isinstance(grid, Volume)
    return VolumeField(grid, psf_fwhm_mm, components, weights)
