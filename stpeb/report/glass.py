"""Glass brains: views through the whole volume, in which each line of sight shows its strongest voxel."""

from functools import cache

import numpy as np
from contourpy import contour_generator
from matplotlib.figure import Figure
from matplotlib.path import Path
from scipy import ndimage

from stpeb.report.sheet import Panel, Stroke
from stpeb.report.slices import Slicer

_MNI_BOX_MM = np.array([(-78, -112, -76), (78, 80, 88)])
_PIXELS = 400


@cache
def _mni_outline(axis: int) -> list[Stroke]:
    """nilearn's drawing of the MNI brain, in mm. Its many short curves are joined, which makes them quick to draw."""
    from nilearn.plotting.glass_brain import plot_brain_schematics

    axes, by_style = Figure().add_subplot(facecolor="white"), dict[tuple, list[Path]]()
    axes.add_patch = axes.add_artist  # type: ignore[method-assign, assignment]  # it would seek each curve's limits
    plot_brain_schematics(axes, "xyz"[axis])
    for patch in axes.patches:
        in_mm = patch.get_path().transformed(patch.get_transform() - axes.transData)
        by_style.setdefault((np.ravel(patch.get_edgecolor())[0], patch.get_linewidth()), []).append(in_mm)
    return [
        Stroke(Path.make_compound_path(*paths), f"{grey:.2f}", 0.3 * width) for (grey, width), paths in by_style.items()
    ]


def glass_panels(slicer: Slicer, strength: np.ndarray) -> list[Panel]:
    """Voxels whose ``strength`` (voxels,) is 0 are not shown. On the template, each hemisphere has a side view."""
    box = slicer.box
    if slicer.anatomy.is_template:
        box = np.array([np.minimum(box[0], _MNI_BOX_MM[0]), np.maximum(box[1], _MNI_BOX_MM[1])])
    own, x_mm = strength[slicer.numbers[*slicer.voxels.T]], slicer.positions[:, 0]
    back, top = _view(slicer, box, own, 1, "from behind"), _view(slicer, box, own, 2, "from above")
    if not slicer.anatomy.is_template:
        return [_view(slicer, box, own, 0, "from the right"), back, top]
    left = _mirrored(_view(slicer, box, own * (x_mm <= 0), 0, "left hemisphere"))
    return [left, back, _view(slicer, box, own * (x_mm >= 0), 0, "right hemisphere"), top]


def _view(slicer: Slicer, box: np.ndarray, strength: np.ndarray, axis: int, title: str) -> Panel:
    pixel_mm, plane = float(np.ptp(box, axis=0).max()) / _PIXELS, np.delete(np.arange(3), axis)
    corner = box[0, plane]
    pixels = np.rint((slicer.positions[:, plane] - corner) / pixel_mm).astype(int)[:, ::-1]
    shape = (np.ptp(box, axis=0)[plane] / pixel_mm + 2).astype(int)[::-1]
    footprint = np.ceil(slicer.voxel_mm[plane] / pixel_mm).astype(int)[::-1]

    # Each pixel keeps the highest rank that falls on it. Unlike a strength, a rank tells which voxel that was.
    shown = np.flatnonzero(strength > 0)
    shown, ranks = shown[np.argsort(strength[shown])], np.zeros(shape, int)
    np.maximum.at(ranks, tuple(pixels[shown].T), np.arange(1, len(shown) + 1))
    sites = np.r_[-1, slicer.numbers[*slicer.voxels[shown].T]][ndimage.maximum_filter(ranks, footprint)]
    if slicer.anatomy.is_template:
        strokes = [
            stroke._replace(path=Path((stroke.path.vertices - corner) / pixel_mm, stroke.path.codes))
            for stroke in _mni_outline(axis)
        ]
    else:
        strokes = _silhouette(pixels, shape, footprint)
    return Panel(title, np.full(shape, np.nan), sites, slicer.sides[axis] if axis else ("", ""), strokes)


def _silhouette(pixels: np.ndarray, shape: np.ndarray, footprint: np.ndarray) -> list[Stroke]:
    """The outline of the mask, for a brain that is not the template's."""
    covered = np.zeros(shape, np.float32)
    covered[*pixels.T] = 1
    smooth = ndimage.gaussian_filter(ndimage.maximum_filter(covered, footprint + 1), footprint / 2, mode="constant")
    return [Stroke(Path(np.asarray(line)), "0.3", 0.6) for line in contour_generator(z=smooth).lines(0.4)]


def _mirrored(panel: Panel) -> Panel:
    last = panel.sites.shape[1] - 1
    strokes = [
        stroke._replace(path=Path(np.multiply(stroke.path.vertices, (-1, 1)) + np.array([last, 0]), stroke.path.codes))
        for stroke in panel.strokes
    ]
    return panel._replace(sites=panel.sites[:, ::-1], strokes=strokes)
