"""One self-contained HTML page for a result."""

from collections.abc import Mapping
from typing import Any

import nibabel as nib
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from stpeb.report.figures import Layer, design_matrix, slices

Maps = Mapping[str, nib.Nifti1Image]


def _layers(maps: Maps, gamma: float) -> list[Layer]:
    def extreme(stat: str) -> float:
        values = np.abs(np.asarray(maps[stat].dataobj))
        return float(np.percentile(values[values > 0], 99.9)) if values.any() else 1.0

    mean, z = extreme("postmean"), max(extreme("z"), 4.0)
    return [
        Layer(f"P(effect > {gamma:.3g})", maps["ppm"], "plasma", (0.5, 1), hidden_below=0.5),
        Layer("posterior mean", maps["postmean"], "RdBu_r", (-mean, mean)),
        Layer("posterior sd", maps["postsd"], "viridis", (0, extreme("postsd"))),
        Layer("classical z", maps["z"], "RdBu_r", (-z, z)),
    ]


def render(
    maps: Mapping[str, Maps],
    mask: nib.Nifti1Image,
    background: nib.Nifti1Image,
    design: Mapping[str, np.ndarray],
    summary: dict[str, Any],
) -> str:
    pictures = {
        name: slices(_layers(maps[name], contrast["gamma"]), mask, background, contrast["peak"]["position_mm"])
        for name, contrast in summary["contrasts"].items()
    }
    templates = Environment(loader=PackageLoader("stpeb.report", "."), autoescape=True, undefined=StrictUndefined)
    templates.filters["g"] = lambda value: f"{value:,}" if isinstance(value, int) else f"{value:.3g}"
    return templates.get_template("report.html").render(fit=summary, pictures=pictures, design=design_matrix(design))
