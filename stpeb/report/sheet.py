"""Laying out views of the brain and their keys as one figure, as wide as a journal's page.

Nothing here uses pyplot's state, so a user's own figures are left alone.
"""

import io
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from contourpy import contour_generator
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

WIDTH_IN = 7.1  # 180 mm
PRINT_DPI = 300
FONT_PT = 8
_MARGIN_IN, _TITLES_IN, _HEADING_IN, _TALLEST_IN = 0.06, 0.19, 0.22, 2.9


class Stroke(NamedTuple):
    path: Path
    colour: str
    width_pt: float


class Panel(NamedTuple):
    """One view, in square pixels (rows from the bottom, columns).

    ``greys`` run from 0 to 1, and are NaN where the paper shows. ``sites`` has the number of each pixel's voxel, or −1.
    ``sides`` label its left and right edges. The ``strokes`` are in pixels.
    """

    title: str
    greys: np.ndarray
    sites: np.ndarray
    sides: tuple[str, str] = ("", "")
    strokes: Sequence[Stroke] = ()


class Layer(NamedTuple):
    """What is painted on panels: ``colours`` (voxels, 4), and a line around each of the ``outlined`` (voxels,) sets."""

    colours: np.ndarray
    outlined: Sequence[np.ndarray] = ()
    line_colour: str = "black"


class Block(Protocol):
    """A horizontal band of a sheet."""

    @property
    def height_in(self) -> float: ...

    def draw(self, sheet: "Sheet", top_in: float) -> None: ...


class PrintFigure(Figure):
    """A figure that a notebook shows, though pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=130)
        return buffer.getvalue()


class Sheet:
    """Draws its blocks from the top down. Places are in inches from the top left corner."""

    def __init__(self, blocks: Sequence[Block], figure: Figure | None = None) -> None:
        self.figure = PrintFigure(dpi=PRINT_DPI) if figure is None else figure
        self.figure.set_layout_engine("none")
        self._height_in = sum(block.height_in for block in blocks) + 2 * _MARGIN_IN
        self.figure.set_size_inches(WIDTH_IN, self._height_in)
        self.figure.set_facecolor("white")
        top_in = _MARGIN_IN
        for block in blocks:
            block.draw(self, top_in)
            top_in += block.height_in

    def axes(self, left: float, top: float, width: float, height: float) -> Axes:
        tall = self._height_in
        return self.figure.add_axes((left / WIDTH_IN, 1 - (top + height) / tall, width / WIDTH_IN, height / tall))

    def text(self, left: float, top: float, text: str, ha: str = "left", weight: str = "normal") -> Artist:
        style = {"fontsize": FONT_PT, "color": "black", "parse_math": False, "ha": ha, "va": "top", "weight": weight}
        return self.figure.text(left / WIDTH_IN, 1 - top / self._height_in, text, fontdict=style)


class Strip(NamedTuple):
    """Panels side by side, at one scale, with a ``layer`` painted on them."""

    panels: Sequence[Panel]
    layer: Layer
    heading: str = ""
    titled: bool = True

    @property
    def _inches_a_pixel(self) -> float:
        heights, widths = np.transpose([panel.greys.shape for panel in self.panels])
        return float(min((WIDTH_IN - 2 * _MARGIN_IN) / widths.sum(), _TALLEST_IN / heights.max()))

    @property
    def _picture_in(self) -> float:
        return self._inches_a_pixel * max(len(panel.greys) for panel in self.panels)

    @property
    def height_in(self) -> float:
        return _HEADING_IN * bool(self.heading) + self._picture_in + _TITLES_IN * self.titled

    def draw(self, sheet: Sheet, top_in: float) -> None:
        starts = np.cumsum([0, *(panel.greys.shape[1] for panel in self.panels)])
        scale, rows = self._inches_a_pixel, max(len(panel.greys) for panel in self.panels)
        left_in = (WIDTH_IN - scale * starts[-1]) / 2
        if self.heading:
            sheet.text(left_in, top_in + 0.07, self.heading, weight="bold")
            top_in += _HEADING_IN
        axes = sheet.axes(left_in, top_in, scale * starts[-1], self._picture_in)
        is_dark = not np.isnan(self.panels[0].greys[0, 0])
        greys, sites = np.full((rows, starts[-1]), 0.0 if is_dark else 1.0), np.full((rows, starts[-1]), -1)
        for panel, start in zip(self.panels, starts, strict=False):
            (height, width), bottom = panel.greys.shape, (rows - len(panel.greys)) // 2
            greys[bottom : bottom + height, start : start + width] = np.nan_to_num(panel.greys, nan=1.0)
            sites[bottom : bottom + height, start : start + width] = panel.sites
            _annotate(axes, panel, (start, bottom), rows, "white" if is_dark else "black")
            if self.titled:
                sheet.text(
                    left_in + scale * (start + width / 2), top_in + self._picture_in + 0.03, panel.title, "center"
                )
        _paint(axes, greys, sites, self.layer, line_pt=float(np.clip(0.16 * self._picture_in, 0.3, 0.55)))


def _annotate(axes: Axes, panel: Panel, corner: tuple[int, int], rows: int, ink: str) -> None:
    width = panel.greys.shape[1]
    for letter, share, align in zip(panel.sides, (0.04, 0.96), ("left", "right"), strict=True):
        if letter:
            axes.text(corner[0] + share * width, 0.98 * rows, letter, color=ink, fontsize=FONT_PT, ha=align, va="top")
    for path, colour, width_pt in panel.strokes:
        moved = Path(np.add(path.vertices, corner), path.codes)
        # As an artist, for the limits of a patch's curves are slow to find and not needed.
        axes.add_artist(PathPatch(moved, fill=False, edgecolor=colour, linewidth=width_pt, zorder=1.5))


def _paint(axes: Axes, greys: np.ndarray, sites: np.ndarray, layer: Layer, line_pt: float) -> None:
    # With an alpha channel matplotlib enlarges the picture in single precision, and without one in double.
    picture, inside = np.full((*greys.shape, 4), 255, np.uint8), sites >= 0
    picture[..., :3] = np.rint(255 * greys).astype(np.uint8)[..., None]
    painted = inside & (layer.colours[:, 3] > 0)[sites]
    colours, under = layer.colours.astype(np.float32)[sites[painted]], greys[painted, None].astype(np.float32)
    picture[painted, :3] = np.rint(255 * (under + colours[:, 3:] * (colours[:, :3] - under)))
    axes.imshow(picture, origin="lower", aspect="auto", interpolation="nearest")
    for chosen in layer.outlined:
        if (within := inside & chosen[sites]).any():
            lines = contour_generator(z=np.pad(within, 1).astype(float)).lines(0.5)
            moved = [np.asarray(line) - 1 for line in lines]
            axes.add_collection(LineCollection(moved, colors=layer.line_colour, linewidths=line_pt, zorder=2), False)
    axes.set(xlim=(-0.5, greys.shape[1] - 0.5), ylim=(-0.5, len(greys) - 0.5))
    axes.set_axis_off()
