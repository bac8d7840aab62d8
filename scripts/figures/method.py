"""The diagram of docs/model.md: the method's steps, each with a slice of a real fit."""

from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

import stpeb
from stpeb.report.colours import Scale
from stpeb.report.sheet import FONT_PT, WIDTH_IN
from stpeb.workflows import spatial_stage
from stpeb.workflows.scenes import Opened

_HEIGHT_IN, _PICTURE_IN = 4.1, (1.0, 1.2)


class Step(NamedTuple):
    """``centre`` is in inches. Without ``colours`` (voxels, 4) the anatomy alone is shown."""

    title: str
    remark: str
    centre: tuple[float, float]
    colours: np.ndarray | None


def _steps(keywords: dict[str, Any]) -> tuple[Opened, dict[str, Step]]:
    """A result keeps neither its residual images nor its prior, so they are taken from the calls that use them."""
    with (
        mock.patch.object(spatial_stage, "fit_local", wraps=spatial_stage.fit_local) as fitting,
        mock.patch.object(spatial_stage, "posterior_maps", wraps=spatial_stage.posterior_maps) as mapping,
    ):
        opened = Opened(stpeb.fit(**keywords))
    (name,) = opened.result.maps
    found, residual = opened.findings(name), fitting.call_args.args[1].noise_draws(name)[0]
    prior_sd = np.sqrt(np.ravel(mapping.call_args.args[0].prior_variance))
    signed, spread = Scale.of(np.array([0.8]), "", "RdBu_r", True), Scale.of(np.array([1.0]), "", "viridis", False)
    chance = Scale.of(np.ones(1), "", "plasma", False)(1 / (1 + np.exp(-found.log_odds.clip(-30, 30))))
    return opened, {
        "scans": Step("Scans", "not smoothed,\nwith the design", (0.6, 2.0), None),
        "effect": Step("Effect", "signal plus noise", (2.45, 3.05), signed(found.effect)),
        "noise": Step("Residual images", "noise alone", (2.45, 0.95), signed(residual)),
        "prior": Step("Prior sd", "where the effect has more\nthan noise would give", (4.5, 0.95), spread(prior_sd)),
        "posterior": Step("Posterior mean", "and its sd", (4.5, 3.05), signed(found.mean)),
        "ppm": Step("PPM", "P(effect > γ)", (6.45, 3.05), chance),
    }


# From, to, and the arrow's label with its offset from the middle, in inches.
_ARROWS = (
    ((1.15, 2.3), (1.9, 2.9), "GLM", (-0.12, 0.14)),
    ((1.15, 1.7), (1.9, 1.1), "GLM", (-0.12, -0.16)),
    ((3.0, 0.95), (3.95, 0.95), "compare", (0, 0.1)),
    ((3.0, 2.45), (3.95, 1.4), "", (0, 0)),
    ((3.0, 3.05), (3.95, 3.05), "Bayes' rule", (0, 0.1)),
    ((4.5, 1.85), (4.5, 2.2), "", (0, 0)),
    ((5.05, 3.05), (5.9, 3.05), "choose γ", (0, 0.1)),
)


def diagram(keywords: dict[str, Any], level_mm: float) -> Figure:
    """``keywords`` are those of a fit with one contrast."""
    opened, steps = _steps(keywords)
    panel, figure = opened.scene().slicer.cut(2, level_mm), Figure(figsize=(WIDTH_IN, _HEIGHT_IN))
    rows, columns = np.nonzero(panel.sites >= 0)
    brain = np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    page = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH_IN), ylim=(-0.1, _HEIGHT_IN - 0.1))
    page.set_axis_off()
    for title, remark, (x, y), colours in steps.values():
        picture = np.repeat(panel.greys[..., None], 3, axis=2)
        if colours is not None:
            picture = np.where(panel.sites[..., None] >= 0, colours[panel.sites, :3], 0)
        half_width, half_height = np.divide(_PICTURE_IN, 2)
        extent = x - half_width, x + half_width, y - half_height, y + half_height
        page.imshow(picture[brain], origin="lower", extent=extent, aspect="auto")
        page.text(x, y + half_height + 0.06, title, ha="center", fontsize=FONT_PT + 1, weight="bold")
        page.text(x, y - half_height - 0.05, remark, ha="center", va="top", fontsize=FONT_PT)
    for start, end, label, offset in _ARROWS:
        page.add_patch(FancyArrowPatch(start, end, arrowstyle="-|>", mutation_scale=10, color="0.25"))
        page.text(*np.add(start, end) / 2 + offset, label, ha="center", va="center", fontsize=FONT_PT, style="italic")
    return figure
