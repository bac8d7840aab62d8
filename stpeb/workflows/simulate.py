"""Simulated PET studies, after Friston 2002 section 4."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
import pandas as pd

from stpeb.geometry.volume import Volume
from stpeb.io.images import Source, Space, resample
from stpeb.io.masks import mni_grey_matter
from stpeb.operators.gaussian import correlated_draw, point_spread
from stpeb.operators.grid import triple


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A brain mask and its grey-matter probabilities, shape (x, y, z)."""

    space: Space
    mask: np.ndarray
    grey: np.ndarray

    @property
    def grid(self) -> Volume:
        return Volume(self.mask, self.space.voxel_mm)

    def blob(self, centre_mm: tuple[float, float, float], fwhm_mm: float, peak: float) -> np.ndarray:
        """A Gaussian activation, confined to grey matter."""
        world = nib.affines.apply_affine(self.space.affine, np.moveaxis(np.indices(self.space.shape), 0, -1))
        shape = self.grey * 0.5 ** (4 * ((world - centre_mm) ** 2).sum(axis=-1) / fwhm_mm**2)
        return peak * shape / shape.max()

    def prior_draw(self, fwhm_mm: float, sd: float, rng: np.random.Generator) -> np.ndarray:
        """A draw from N(0, sd² GDGᵀ)."""
        return sd * self.grey * correlated_draw(self.grid, fwhm_mm, rng)


def mni_anatomy(voxel_mm: float = 2.0) -> Anatomy:
    from nilearn.datasets import load_mni152_brain_mask

    brain, grey = Source(load_mni152_brain_mask(resolution=1), "MNI brain mask", []), mni_grey_matter()
    shape = tuple(int(n / voxel_mm + 1) for n in brain.space.shape)
    space = Space(shape, brain.space.affine @ np.diag([voxel_mm] * 3 + [1]), code=4)
    mask = resample(brain.volume(), brain.space, space) > 0.5
    return Anatomy(space, mask, resample(grey.volume(), grey.space, space))


def simulate_pet(
    anatomy: Anatomy,
    effect: np.ndarray,
    rng: np.random.Generator,
    *,
    scans: int = 16,
    psf_fwhm_mm: float = 8.0,
    noise_sd: float = 1.0,
) -> tuple[nib.Nifti1Image, pd.DataFrame]:
    """Scans that alternate between ``rest`` and ``task``, and their design.

    ``effect`` (x, y, z) is task minus rest before the blur. The noise is white before the blur, and has
    sd ``noise_sd`` after it.
    """
    grid = anatomy.grid
    widths = psf_fwhm_mm * (np.array(grid.shape) > 1)
    everywhere = Volume(np.ones(grid.shape, bool), grid.voxel_mm)
    psf = point_spread(everywhere, triple(widths))
    flow = 20 * anatomy.mask + 40 * anatomy.grey
    rest, change = ((psf @ volume.ravel()).reshape(grid.shape) for volume in (flow, effect))
    series = np.empty((*grid.shape, scans), np.float32, "F")
    for scan in range(scans):
        series[..., scan] = (
            rest + scan % 2 * change + noise_sd * correlated_draw(grid, triple(np.sqrt(2) * widths), rng)
        )
    return anatomy.space.image(series), pd.DataFrame({"condition": np.resize(["rest", "task"], scans)})
