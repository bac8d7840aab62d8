"""From a result's images to what its figures and tables are made of."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from stpeb.core.magnitude import Magnitude
from stpeb.io.images import MIRRORED
from stpeb.io.opening import open_image
from stpeb.io.surfaces import SurfaceSpace
from stpeb.io.template import mni_template
from stpeb.report.findings import Findings
from stpeb.report.signs import Signs
from stpeb.workflows.display import is_result_in_mni
from stpeb.workflows.maps import CONFIDENT, MAGNITUDE_STATS
from stpeb.workflows.result import Result, opened_mask

if TYPE_CHECKING:
    from stpeb.report.scene import Scene
    from stpeb.report.slices import Anatomy


class Opened:
    """A result, with its maps as arrays over the mask."""

    def __init__(self, result: Result) -> None:
        mask = opened_mask(result)
        self.result, self.space, self.grid = result, mask.space, mask.space.geometry(mask.volume() > 0)

    def values(self, image: Any) -> np.ndarray:
        """An image's values in the mask, (voxels,)."""
        return open_image(image, "map", []).volume()[self.grid.mask].astype(float)

    @cached_property
    def positions_mm(self) -> np.ndarray:
        return self.space.positions_mm(self.grid.indices)

    def findings(self, name: str) -> Findings:
        """Of a contrast that has a PPM."""
        maps, about = self.result.maps[name], self.result.summary["contrasts"][name]
        is_rms = about["posterior"] == "rms"
        mean = self.values(maps["postmean"])
        return Findings(
            self.grid,
            about["gamma"],
            about.get("probability", CONFIDENT),
            about.get("min_voxels", 1),
            mean=mean,
            sd=self.values(maps["postsd"]),
            log_odds=self.values(maps["logodds"]),
            z=self.values(maps["z"]),
            effect=None if is_rms else self.values(maps["effect"]),
            dof=self.values(maps["dof"]) if about["posterior"] == "t" else None,
            magnitude=Magnitude(*(self.values(maps[stat]) for stat in MAGNITUDE_STATS)) if is_rms else None,
            signs=Signs(self.grid, mean, self.values(maps["signlogp"])) if "signlogp" in maps else None,
        )

    def scene(self) -> "Scene":
        # These import matplotlib, which a result without figures need not wait for.
        from stpeb.report.scene import Scene
        from stpeb.report.slices import Slicer
        from stpeb.report.surfaces import cortex_panels, subcortex

        numbers = np.full(self.grid.mask.shape, -1, np.int32)
        numbers[self.grid.mask] = np.arange(self.grid.size)
        if not isinstance(self.space, SurfaceSpace):
            doubted = any(MIRRORED in warning for warning in self.result.summary.get("warnings", ()))
            slicer = Slicer(numbers, self.space.affine, self._anatomy(), may_be_mirrored=doubted)
            return Scene(self.positions_mm, slicer, voxel_mm=min(self.space.voxel_mm))
        mesh = self.space.mesh
        nuclei = subcortex(mesh, numbers.ravel())
        if nuclei is not None and is_standard_subcortex(self.space):
            nuclei = replace(nuclei, anatomy=_template())
        sites = "vertices" if mesh.on_cortex.all() else "grayordinates"
        return Scene(self.positions_mm, nuclei, cortex_panels(mesh, numbers.ravel()), sites)

    def _anatomy(self) -> "Anatomy":
        from stpeb.report.slices import Anatomy

        images, asked = self.result.images, self.result.summary["options"].get("background")
        if "anatomy" in images:
            source = open_image(images["anatomy"], "anatomy", [])
            return Anatomy("the background image", source.volume(), source.space.affine)
        if asked == "mni" or (asked is None and is_result_in_mni(self.result)):
            return _template()
        volume = np.nan_to_num(open_image(images["background"], "background", []).volume(), posinf=0, neginf=0)
        name = "the mean scan" if "scans" in self.result.summary else "the inputs' anatomy or grey matter"
        return Anatomy("the mask" if np.array_equal(volume, self.grid.mask) else name, volume, self.space.affine)


def is_standard_subcortex(space: SurfaceSpace) -> bool:
    """Grayordinates whose voxels lie on FSL's grid of the MNI template, as the HCP's and fMRIPrep's do."""
    return space.models is not None and np.allclose(np.abs(space.models.affine[:2, 3]), (90, 126))


def _template() -> "Anatomy":
    from stpeb.report.slices import Anatomy

    return Anatomy("the MNI template (ICBM 2009a)", *mni_template(), is_template=True)
