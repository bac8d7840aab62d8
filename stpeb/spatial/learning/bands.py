"""An image as bands of detail, one for each width of the prior, and the local energy in each.

This is all that the adaptive prior knows of space: smoothing, pooling, and smooth draws.
"""

from collections.abc import Callable, Iterable

import numpy as np

from stpeb.geometry.interface import Geometry
from stpeb.operators.grid import Triple, triple
from stpeb.spatial.model import Component
from stpeb.spatial.tilings.choice import field_of

_CUT = 0.6  # a band ends at this share of the next band's width
_POOLING = 1.4  # energy is pooled over this many times the finest detail that noise and signal have together
_FOLD_MM = 10.0  # the scale of a gyrus: data with coarser detail have already mixed the banks of a sulcus
_DRAWN_VOXELS = 400_000  # which measure a component's energy in each band to a few percent


class Bands:
    """The bands of images over a mask, finest first. They add up to the image.

    Attributes
    ----------
    pool
        The local average that energy is measured by. With ``grey`` (voxels,) sharp data keep to grey matter.
    broad
        An average over the prior's widest width.
    regions
        About how many independent averages the mask holds.
    """

    def __init__(
        self,
        grid: Geometry,
        widths_mm: tuple[float, ...],
        noise_fwhm_mm: Triple,
        psf_fwhm_mm: Triple,
        grey: np.ndarray | None = None,
    ) -> None:
        self._grid, self._widths_mm, self._psf_fwhm_mm = grid, widths_mm, psf_fwhm_mm
        # A band narrower than a voxel would be empty.
        resolved = np.maximum(widths_mm, grid.spacing_mm * np.arange(1, len(widths_mm) + 1))
        seen = np.sqrt(resolved**2 + 2 * max(psf_fwhm_mm) ** 2)
        self._smoothers = [grid.local_mean(_CUT * width) for width in seen[1:]]
        self.broad = grid.local_mean(seen[-1])
        detail_mm = np.hypot(seen[0], max(grid.overall_fwhm(noise_fwhm_mm), grid.spacing_mm))
        self._wide = grid.local_mean(_POOLING * detail_mm)
        self._narrow = grid.local_mean(min(_POOLING * detail_mm, max(_FOLD_MM, 3 * grid.spacing_mm)))
        self.regions = float((1 / self._wide.mass).sum())
        self.pool: Callable[[np.ndarray], np.ndarray] = self._wide
        if grey is not None and detail_mm < _FOLD_MM:
            self.pool = grid.along(grey, _POOLING * detail_mm)

    def split(self, image: np.ndarray) -> np.ndarray:
        """(voxels,) to (bands, voxels)."""
        ladder = np.array([image, *(smooth(image) for smooth in self._smoothers), 0 * image], np.float32)
        return ladder[:-1] - ladder[1:]

    def finest(self, image: np.ndarray) -> np.ndarray:
        return image - self._smoothers[0](image) if self._smoothers else image

    def concentration(self, image: np.ndarray) -> np.ndarray:
        """A voxel's share of its neighbourhood's energy, about 1. Smooth data need pools wider than an activation."""
        return self._narrow(image**2) / np.maximum(self._wide(image**2), 1e-30)

    def mean_squares(self, images: Iterable[np.ndarray]) -> np.ndarray:
        """(bands, voxels): the square of each band, averaged over the images."""
        total, count = np.float32(0), 0
        for count, image in enumerate(images, 1):  # noqa: B007
            total = total + self.split(image) ** 2
        return np.asarray(total / count)

    def pool_blurred(self, variance: np.ndarray) -> np.ndarray:
        """The local average of a whole image of variances, once the PSF has spread it."""
        spread = self._grid.blur(variance, triple(np.divide(self._psf_fwhm_mm, np.sqrt(2))))
        return self.pool(spread[self._grid.mask])

    def component_energies(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """What fields of unit variance, one of each width, put in each band: (bands, widths).

        Also returns the share of the narrowest one's variance that the PSF hides.
        """
        count = int(np.clip(_DRAWN_VOXELS / self._grid.size, 1, 16))
        energies, hidden = [], []
        for width in self._widths_mm:
            component, flat = Component("flat", triple(width)), np.ones(self._grid.mask.shape)
            field = field_of(self._grid, self._psf_fwhm_mm, (component,), {"flat": flat})
            fields, blurred = zip(*(field.signal_draw(rng) for _ in range(count)), strict=True)
            energies.append(self.mean_squares(image - np.median(image) for image in blurred).mean(axis=1))
            hidden.append(1 - np.square(blurred).sum() / np.square(fields).sum())
        return np.transpose(energies).astype(float), max(float(hidden[0]), 0.0)
