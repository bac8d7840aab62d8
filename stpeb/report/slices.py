"""Slices through a volume. They follow the world's axes, so that their coordinates are those of the tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import nibabel as nib
import numpy as np
from matplotlib.path import Path
from scipy import ndimage

from stpeb.report import text
from stpeb.report.sheet import Panel, Stroke

_PIXELS, _PIXELS_A_VOXEL = 360, 12  # the most along the longest side of the box, and across a voxel
_FEW_SLICES = 3  # so thin an image is drawn slice by slice, however it is tilted
_SERIES = 7  # slices
_APART = 0.6  # of an even spacing: a peak that is nearer to a slice gets none of its own
_OUTWARDS = np.array([[-1], [1]])  # for the two corners of a box
_SMALL_REGION, _CONTEXT_VOXELS = 0.05, 12  # a mask in so small a share of the image is shown with anatomy around it
_CONTEXT_MM = 45  # of a template, around a mask that has only part of the brain


class Anatomy(NamedTuple):
    """What maps are drawn on, in a grid of its own. ``name`` is for captions."""

    name: str
    volume: np.ndarray
    affine: np.ndarray
    is_template: bool = False


@dataclass(frozen=True, eq=False)
class Slicer:
    """``numbers`` is a volume with each voxel's number, or −1. Its axes point about right, forward and up."""

    numbers: np.ndarray
    affine: np.ndarray
    anatomy: Anatomy
    may_be_mirrored: bool = False

    @property
    def sides(self) -> list[tuple[str, str]]:
        """Of a view along x, y and z."""
        across = ("L?", "R?") if self.may_be_mirrored else ("L", "R")
        return [("P", "A"), across, across]

    @cached_property
    def voxel_mm(self) -> np.ndarray:
        return nib.affines.voxel_sizes(self.affine)

    @cached_property
    def voxels(self) -> np.ndarray:
        return np.argwhere(self.numbers >= 0)

    @cached_property
    def is_thin(self) -> bool:
        return bool(np.ptp(self.voxels, axis=0).min() < _FEW_SLICES)

    @cached_property
    def frame(self) -> np.ndarray:
        """(4, 4): from the mm in which slices are cut to those of the world. A thin image keeps its own tilt."""
        return nib.affines.from_matvec(self.affine[:3, :3] / self.voxel_mm) if self.is_thin else np.eye(4)

    def in_frame(self, world_mm: np.ndarray) -> np.ndarray:
        return nib.affines.apply_affine(np.linalg.inv(self.frame), world_mm)

    @cached_property
    def positions(self) -> np.ndarray:
        """(voxels, 3), in the frame."""
        return self.in_frame(nib.affines.apply_affine(self.affine, self.voxels))

    @cached_property
    def box(self) -> np.ndarray:
        """(2, 3): the lowest and the highest corner of what is shown, in the frame."""
        box = np.array([self.positions.min(axis=0), self.positions.max(axis=0)])
        if self.anatomy.is_template and not self.is_thin:
            brain = nib.affines.apply_affine(self.anatomy.affine, 4 * np.argwhere(self.anatomy.volume[::4, ::4, ::4]))
            box = _widened(box, _CONTEXT_MM, brain)
        elif np.prod(np.ptp(self.voxels, axis=0) + 1) < _SMALL_REGION * self.numbers.size:
            corners = np.array(list(np.ndindex(2, 2, 2))) * np.subtract(self.numbers.shape, 1)
            field_of_view = self.in_frame(nib.affines.apply_affine(self.affine, corners))
            box = _widened(box, _CONTEXT_VOXELS * self.voxel_mm.max(), field_of_view)
        return box + _OUTWARDS * (self.voxel_mm.max() + 0.02 * np.ptp(box, axis=0).max())

    @cached_property
    def pixel_mm(self) -> float:
        finest_mm = min(self.voxel_mm.min(), nib.affines.voxel_sizes(self.anatomy.affine).min())
        return float(max(np.ptp(self.box, axis=0).max() / _PIXELS, finest_mm / _PIXELS_A_VOXEL))

    @cached_property
    def axis(self) -> int:
        """That of a series of slices: z, unless the data are a slab across another."""
        extents = np.ptp(self.voxels, axis=0) * (1 if self.is_thin else self.voxel_mm)
        thinnest = 2 - int(extents[::-1].argmin())
        return thinnest if self.is_thin or 3 * extents[thinnest] < extents[2] else 2

    @cached_property
    def grey_limits(self) -> tuple[float, float]:
        some = self.positions[:: len(self.positions) // 20_000 + 1]
        values = self._anatomy_at(some)
        return min(0.0, float(values.min())), 1.15 * float(np.percentile(np.abs(values), 99)) or 1.0

    def _anatomy_at(self, points: np.ndarray) -> np.ndarray:
        at = nib.affines.apply_affine(np.linalg.solve(self.anatomy.affine, self.frame), points)
        return ndimage.map_coordinates(self.anatomy.volume, np.moveaxis(at, -1, 0), np.float32, 1, "grid-constant")

    def greys_at(self, points: np.ndarray) -> np.ndarray:
        """For points (..., 3) in the frame."""
        darkest, brightest = self.grey_limits
        return ((self._anatomy_at(points) - darkest) / (brightest - darkest)).clip(0, 1)

    def cut(self, axis: int, level: float) -> Panel:
        lines = [np.arange(low, high, self.pixel_mm) for low, high in self.box.T]
        lines[axis] = np.array([level])
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).squeeze(axis).swapaxes(0, 1)
        at = nib.affines.apply_affine(np.linalg.solve(self.affine, self.frame), points)
        sites = ndimage.map_coordinates(self.numbers, np.moveaxis(at, -1, 0), order=0, mode="grid-constant", cval=-1)
        centre = nib.affines.apply_affine(self.frame, points.mean(axis=(0, 1)))
        equals = "=" if abs(self.frame[axis, axis]) > 1 - 1e-6 else "≈"
        title = f"{'xyz'[axis]} {equals} {text.minus(text.place([centre[axis]], self.voxel_mm.min()))}"
        return Panel(title, self.greys_at(points), sites, self.sides[axis])

    def through(self, world_mm: np.ndarray) -> list[Panel]:
        """Three cuts through a point, with ticks at their edges that point to it."""
        point, panels = self.in_frame(world_mm), []
        for axis in range(3):
            panel = self.cut(axis, point[axis])
            (rows, columns), tick = panel.sites.shape, 0.03 * np.ptp(self.box, axis=0).max() / self.pixel_mm
            x, y = np.delete(point - self.box[0], axis) / self.pixel_mm
            ends = [(0, y), (tick, y), (columns - 1 - tick, y), (columns - 1, y)]
            ends += [(x, 0), (x, tick), (x, rows - 1 - tick), (x, rows - 1)]
            panels.append(panel._replace(strokes=[Stroke(Path(ends, [Path.MOVETO, Path.LINETO] * 4), "white", 0.6)]))
        return panels

    def levels(self, peaks_mm: Sequence[np.ndarray]) -> list[float]:
        """In ascending order: those of as many of the peaks as lie apart, and others in the widest gaps."""
        own = np.unique(self.positions[:, self.axis].round(6))
        if len(own) <= _SERIES:
            return own.tolist()
        low, high = np.percentile(self.positions[:, self.axis], (2, 98))
        least_gap = _APART * max((high - low) / _SERIES, float(np.diff(own).min()))
        chosen: list[float] = []
        for level in (self.in_frame(peak)[self.axis] for peak in peaks_mm):
            if len(chosen) < _SERIES - 1 and all(abs(level - other) > least_gap for other in chosen):
                chosen.append(float(level))
        # Without peaks the slices are evenly spaced. With them, a finer choice lets the rest fall between.
        wanted = np.linspace(low, high, 4 * _SERIES if chosen else _SERIES)
        return sorted(_with_gaps_filled(chosen, own[np.abs(own[:, None] - wanted).argmin(axis=0)]))

    def series(self, peaks_mm: Sequence[np.ndarray]) -> list[Panel]:
        return marked([self.cut(self.axis, level) for level in self.levels(peaks_mm)])


def _widened(box: np.ndarray, margin_mm: float, points: np.ndarray) -> np.ndarray:
    """By the margin, but not beyond the ``points`` (any, 3)."""
    wider = np.clip(box + _OUTWARDS * margin_mm, points.min(axis=0), points.max(axis=0))
    return np.array([np.minimum(box[0], wider[0]), np.maximum(box[1], wider[1])])


def _with_gaps_filled(chosen: list[float], candidates: np.ndarray) -> list[float]:
    """Adds the candidate that is farthest from all others, until the series is full."""
    while len(chosen) < _SERIES:
        gaps = np.abs(candidates[:, None] - [*chosen, np.inf]).min(axis=1)
        if gaps.max() < 1e-5:
            break
        chosen = [*chosen, float(candidates[gaps.argmax()])]
    return chosen


def marked(panels: Sequence[Panel], first: int = 1) -> list[Panel]:
    """A row in which only the first panels have their sides marked."""
    return [*panels[:first], *(panel._replace(sides=("", "")) for panel in panels[first:])]
