"""One self-contained HTML page for a result, with its figures; and a shorter view for a notebook."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from stpeb.errors import counted
from stpeb.report import charts, figures, responses, text
from stpeb.report.design import HIGH_CORRELATION, HIGH_INFLATION, DesignCheck
from stpeb.report.findings import Findings
from stpeb.report.peaks import PeakValues
from stpeb.report.pictures import Picture, picture
from stpeb.report.scene import Scene
from stpeb.report.sheet import FONT_PT, Block, Sheet
from stpeb.report.viewer import viewer_data

_STYLE = {"font.size": FONT_PT, "axes.titlesize": FONT_PT, "axes.linewidth": 0.6, "text.parse_math": False}


class Shown(NamedTuple):
    """One contrast: its classical ``z`` (voxels,) and, if it has a PPM, its findings and its tables of peaks."""

    z: np.ndarray
    found: Findings | None = None
    peaks: Sequence[Mapping[str, Any]] = ()
    at_peaks: Sequence[PeakValues] = ()
    sign_peaks: Sequence[Mapping[str, Any]] = ()


@dataclass(frozen=True, eq=False)
class Content:
    """All that a page shows. ``group_maps`` are (voxels,), by their labels; ``comparison`` is the demo's figure."""

    summary: Mapping[str, Any]
    scene: Scene
    contrasts: Mapping[str, Shown]
    design: Mapping[str, np.ndarray] = field(default_factory=dict)
    group_maps: Mapping[str, np.ndarray] = field(default_factory=dict)
    comparison: Sequence[Block] = ()


class Report(NamedTuple):
    """The page, and its figures as PNG files by their stems."""

    html: str
    figures: dict[str, bytes]


@lru_cache(maxsize=4)
def _templates(sites: str, voxel_mm: float) -> Environment:
    """Kept, since compiling them takes as long as drawing a figure."""
    loader = PackageLoader("stpeb.report", "templates")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    templates.filters |= {"g": text.number, "mm": partial(text.place, voxel_mm=voxel_mm)}
    templates.filters |= {
        "chance": text.chance,
        "share": text.share,
        "wrong_share": text.wrong_share,
        "counted": counted,
    }
    templates.globals |= {"heading": text.heading, "sites": sites, "count_sites": partial(text.sites, sites)}
    templates.globals |= {"unit_of": text.unit, "contrasts_by_unit": text.contrasts_by_unit}
    return templates


def _brain_figures(content: Content) -> dict[str, Sequence[Block]]:
    scene, units = content.scene, content.summary["units"]
    sheets = {"check-mask": figures.mask(scene), "check-truth": content.comparison}
    sheets["check-coverage"] = figures.group_checks(scene, content.group_maps)
    for name, (z, found, *_) in content.contrasts.items():
        if found is None:
            sheets[f"contrast-{name}_classical"] = figures.classical(scene, z, [int(z.argmax())])
            continue
        can_draw = {
            "glass": scene.is_solid and bool(found.increases or found.decreases),
            "signs": found.signs is not None,
        }
        for kind, draw in figures.KINDS.items():
            if can_draw.get(kind, True):
                sheets[f"contrast-{name}_{kind}"] = draw(scene, found, units)
    return {stem: blocks for stem, blocks in sheets.items() if blocks}


def _checks(summary: Mapping[str, Any], design: DesignCheck) -> dict[str, Figure | None]:
    drawn = {"check-design": design.figure()}
    if "input_offsets" in summary:
        offsets, sizes = summary["input_offsets"], summary["input_residual_sizes"]
        drawn["check-inputs"] = charts.inputs(offsets, sizes, summary["residuals"])
    elif summary["residuals"]:
        unit = "scan" if "scans" in summary else "input"
        drawn["check-residuals"] = charts.residuals(summary["residuals"], unit, summary.get("abnormal_scans", ()))
    return drawn


def render(content: Content) -> Report:
    summary, scene = content.summary, content.scene
    design = DesignCheck(content.design, summary.get("regressors", list(content.design)))
    pictures, captions = dict[str, Picture](), dict[str, str]()
    with matplotlib.style.context(_STYLE, after_reset=True):  # whatever the user's own style is
        for stem, blocks in _brain_figures(content).items():
            pictures[stem] = picture(Sheet(blocks).figure)
        pictures |= {stem: picture(figure) for stem, figure in _checks(summary, design).items() if figure}
        for name, shown in content.contrasts.items():
            if chart := responses.chart(summary["contrasts"][name], shown.at_peaks, summary, scene.voxel_mm):
                pictures[f"contrast-{name}_peaks"], captions[name] = picture(chart.figure), chart.caption
    inflations = {name: design.inflation(own["weights"]) for name, own in summary["contrasts"].items()}
    findings = {name: shown.found for name, shown in content.contrasts.items() if shown.found is not None}
    has_viewer = findings and (scene.cortex or scene.sites == "voxels")  # a subcortex alone has none
    template = _templates(scene.sites, scene.voxel_mm).get_template("report.html")
    html = template.render(
        fit=summary,
        scene=scene,
        contrasts=content.contrasts,
        pictures={stem: own.uri for stem, own in pictures.items()},
        peak_captions=captions,
        correlated=design.correlated_pairs(),
        high_correlation=HIGH_CORRELATION,
        inflated={name: factor for name, factor in inflations.items() if factor >= HIGH_INFLATION},
        viewer=viewer_data(scene, findings, summary["units"]) if has_viewer else None,
    )
    return Report(html, {stem: own.png for stem, own in pictures.items()})


def render_for_notebook(content: Content, warnings: Sequence[str]) -> str:
    """Each contrast's main figure and table, without scripts or styles that could reach the rest of a notebook."""
    scene, units, pictures = content.scene, content.summary["units"], {}
    for name, (z, found, *_) in content.contrasts.items():
        blocks = (
            figures.classical(scene, z, [int(z.argmax())]) if found is None else figures.effect(scene, found, units)
        )
        pictures[name] = picture(Sheet(blocks).figure).uri
    template = _templates(scene.sites, scene.voxel_mm).get_template("notebook.html")
    return template.render(fit=content.summary, contrasts=content.contrasts, pictures=pictures, warnings=warnings)
