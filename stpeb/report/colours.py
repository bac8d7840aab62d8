"""Colour scales, and the keys that explain them. A scale that does not reach every value says so in its key."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_rgba
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from stpeb.report import text
from stpeb.report.sheet import FONT_PT, WIDTH_IN, Sheet

WARM = LinearSegmentedColormap.from_list("warm", ["#a50f15", "#f03b20", "#ff9500", "#ffee33"])
COLD_WARM = LinearSegmentedColormap.from_list(
    "cold_warm",
    [(0, "#7dfcff"), (1 / 6, "#22b8ff"), (1 / 3, "#2469f5"), (0.4999, "#2c2ca8")]
    + [(0.5 + step / 6, WARM(step / 3)) for step in range(4)],
)
# Three that the colour-blind can tell apart.
INCREASE, DECREASE, SMALL = to_rgba("#f5641e"), to_rgba("#2469f5"), to_rgba("#5fd3a6", 0.55)
CLEAR_AT = 0.5  # the probability at which a fading colour is gone
_KEY_IN = 3.4
_OUTLYING = 1.5  # times the 99th percentile: a scale that reached so far would leave the rest one colour


class Scale(NamedTuple):
    """Colours from ``low`` to ``high``, for values that run from ``least`` to ``most``."""

    label: str
    colours: Colormap
    low: float
    high: float
    least: float
    most: float

    @classmethod
    def of(cls, values: np.ndarray, label: str, colours: Colormap | str, signed: bool, at_least: float = 0) -> "Scale":
        """From 0, or if ``signed`` about 0."""
        sizes = np.abs(values) if len(values) else np.zeros(1)
        high = max(min(float(sizes.max()), _OUTLYING * float(np.percentile(sizes, 99)) or np.inf), at_least) or 1.0
        least, most = float(values.min(initial=0)), float(values.max(initial=0))
        return cls(label, colormaps.get_cmap(colours), -high * signed, high, least, most)

    def __call__(self, values: np.ndarray, opacity: np.ndarray | float = 1.0) -> np.ndarray:
        """(..., 4)."""
        colours = self.colours(np.clip((values - self.low) / (self.high - self.low), 0, 1))
        colours[..., 3] = opacity
        return colours


def opacity(chance: np.ndarray, solid_at: float) -> np.ndarray:
    """It falls with the probability, in a straight line."""
    clear_at = clear_point(solid_at)
    return np.clip((chance - clear_at) / max(solid_at - clear_at, 1e-9), 0, 1)


def clear_point(solid_at: float) -> float:
    return CLEAR_AT if solid_at > CLEAR_AT else solid_at / 2


class ColourBar(NamedTuple):
    """With ``fading``, which names a probability, the bar has a second axis that shows the fade to ``solid_at``."""

    scale: Scale
    fading: str = ""
    solid_at: float = 1.0

    @property
    def _bar_in(self) -> float:
        return 0.3 if self.fading else 0.1

    @property
    def height_in(self) -> float:
        return self._bar_in + 0.44

    def draw(self, sheet: Sheet, top_in: float) -> None:
        scale, axes = self.scale, sheet.axes((WIDTH_IN - _KEY_IN) / 2, top_in + 0.06, _KEY_IN, self._bar_in)
        bottom = clear_point(self.solid_at)
        values, chances = np.meshgrid(np.linspace(scale.low, scale.high, 256), np.linspace(bottom, 1, 32))
        colours = scale(values, opacity(chances, self.solid_at) if self.fading else 1.0)
        axes.imshow(colours, origin="lower", aspect="auto", extent=(scale.low, scale.high, bottom, 1))
        axes.set(facecolor="0.55", yticks=[])
        if self.fading:
            axes.axhline(self.solid_at, color="black", linewidth=0.6)
            axes.set_yticks([bottom, self.solid_at], [f"{bottom:g}", f"{self.solid_at:.12g}"])
            axes.set_ylabel(self.fading, fontsize=FONT_PT, color="black", rotation=0, ha="right", va="center")
        self._mark(axes)
        axes.tick_params(labelsize=FONT_PT, length=2, pad=1.5, width=0.5, colors="black")
        axes.spines[:].set(linewidth=0.5, color="black")

    def _mark(self, axes: Axes) -> None:
        scale, span = self.scale, self.scale.high - self.scale.low
        is_cut = scale.least < scale.low - 1e-6 * span, scale.most > scale.high + 1e-6 * span
        first, last = scale.low + 0.12 * span * is_cut[0], scale.high - 0.12 * span * is_cut[1]
        steps = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(scale.low, scale.high)
        marks = {tick: text.number(float(tick) + 0.0) for tick in steps if first <= tick <= last}
        marks |= {scale.low: f"≤ {text.number(scale.low)}"} if is_cut[0] else {}
        marks |= {scale.high: f"≥ {text.number(scale.high)}"} if is_cut[1] else {}
        axes.set_xticks(list(marks), [text.minus(mark) for mark in marks.values()])
        reach = [
            text.minus(text.number(end)) for end, cut in zip((scale.least, scale.most), is_cut, strict=True) if cut
        ]
        label = scale.label + f"; reaches {' and '.join(reach)}" * bool(reach)
        axes.set_xlabel(label, fontsize=FONT_PT, color="black", labelpad=2, parse_math=False)


class Legend(NamedTuple):
    """Colours by their meanings."""

    entries: Mapping[str, tuple[float, float, float, float]]

    @property
    def height_in(self) -> float:
        return 0.06 + 0.17 * -(-len(self.entries) // 2)

    def draw(self, sheet: Sheet, top_in: float) -> None:
        axes = sheet.axes(0, top_in, WIDTH_IN, self.height_in)
        axes.set_axis_off()
        patches = [Patch(facecolor=colour, label=label) for label, colour in self.entries.items()]
        axes.legend(handles=patches, loc="center", ncols=2, frameon=False, fontsize=FONT_PT, labelcolor="black")
