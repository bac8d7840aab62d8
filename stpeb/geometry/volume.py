"""The geometry of a volume, on which every kernel is a Kronecker product."""

import numpy as np

from stpeb.geometry import clusters
from stpeb.geometry.interface import Average, Geometry, Pairs
from stpeb.operators.gaussian import LocalMean, point_spread
from stpeb.operators.grid import Grid, Triple


class Volume(Grid, Geometry):
    """A `Grid` with the methods of a `Geometry`."""

    @property
    def spanned(self) -> np.ndarray:
        return self.extent > 1

    def local_mean(self, fwhm_mm: float) -> Average:
        return LocalMean(self, fwhm_mm)

    def blur(self, image: np.ndarray, fwhm_mm: Triple) -> np.ndarray:
        if not any(fwhm_mm):
            return image
        whole = Grid(np.ones(self.shape, bool), self.voxel_mm)
        return (point_spread(whole, fwhm_mm) @ image.ravel()).reshape(self.shape)

    def pairs(self) -> tuple[Pairs, Pairs, Pairs]:
        numbers, found = self.cropped().unmask(np.arange(1, self.size + 1, dtype=np.int32)) - 1, []
        for axis, step_mm in enumerate(self.voxel_mm):
            along = np.moveaxis(numbers, axis, 0)
            both = (along[:-1] >= 0) & (along[1:] >= 0)
            found.append(Pairs(along[:-1][both], along[1:][both], step_mm))
        return found[0], found[1], found[2]

    def clusters(self, chosen: np.ndarray) -> list[np.ndarray]:
        return clusters.clusters(self.mask, chosen)

    def later_neighbours(self) -> np.ndarray:
        return clusters.later_neighbours(self.cropped().mask)
