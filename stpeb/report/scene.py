"""The views in which a result's maps are drawn: slices of a volume, and inflated cortices."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stpeb.report.sheet import Panel
from stpeb.report.slices import Slicer

Rows = list[list[Panel]]


@dataclass(frozen=True, eq=False)
class Scene:
    """``positions_mm`` is (voxels, 3). A surface has its ``cortex``, and a ``slicer`` if it also has a subcortex.

    ``sites`` is what the data's voxels are called, and ``voxel_mm`` sets the decimals of coordinates.
    """

    positions_mm: np.ndarray
    slicer: Slicer | None
    cortex: Sequence[Panel] = ()
    sites: str = "voxels"
    voxel_mm: float = 1.0
    _rows: dict[tuple[int, ...], Rows] = field(default_factory=dict)

    @property
    def is_solid(self) -> bool:
        """Whether it is a volume that can be seen from three sides."""
        return self.slicer is not None and not self.cortex and not self.slicer.is_thin

    def overview(self, peaks: Sequence[int] = ()) -> Rows:
        """Its slices go through as many of the voxels ``peaks`` as they can, the first first."""
        if (key := tuple(peaks)) not in self._rows:
            self._rows[key] = [list(self.cortex)] if self.cortex else []
            if self.slicer is not None:
                sliced = np.array(key, int)[np.isin(key, self.slicer.numbers[self.slicer.numbers >= 0])]
                self._rows[key].append(self.slicer.series(list(self.positions_mm[sliced])))
        return self._rows[key]

    def detail(self, peaks: Sequence[int]) -> Rows:
        """The overview, under three cuts through the first peak."""
        if self.slicer is None or not self.is_solid:
            return self.overview(peaks)
        return [self.slicer.through(self.positions_mm[peaks[0]]), *self.overview(peaks)]
