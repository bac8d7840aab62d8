"""One self-contained HTML page for a result."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import nibabel as nib
import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from stpeb.report import charts, text
from stpeb.report.figures import Layer, slices
from stpeb.report.viewer import viewer_data

Maps = Mapping[str, nib.Nifti1Image]


def _extreme(image: nib.Nifti1Image) -> float:
    values = np.abs(np.asarray(image.dataobj))
    return float(np.percentile(values[values > 0], 99.9)) if values.any() else 1.0


def _layers(maps: Maps, contrast: dict[str, Any]) -> list[Layer]:
    z = max(_extreme(maps["z"]), 4.0)
    classical = Layer("classical z", maps["z"], "RdBu_r", (-z, z))
    if "ppm" not in maps:
        return [classical]
    mean = _extreme(maps["postmean"])
    return [
        Layer(f"P(effect > {contrast['gamma']:.3g})", maps["ppm"], "plasma", (0.5, 1), hidden_below=0.5),
        Layer("posterior mean", maps["postmean"], "RdBu_r", (-mean, mean)),
        Layer("posterior sd", maps["postsd"], "viridis", (0, _extreme(maps["postsd"]))),
        classical,
    ]


def _peak_mm(maps: Maps, contrast: dict[str, Any]) -> list[float]:
    if "peak" in contrast:
        return contrast["peak"]["position_mm"]
    z = np.asarray(maps["z"].dataobj)
    return nib.affines.apply_affine(maps["z"].affine, np.unravel_index(z.argmax(), z.shape)).tolist()


def _least_weight(weights: nib.Nifti1Image) -> np.ndarray:
    """In each voxel, among the inputs that have data there."""
    values = np.asarray(weights.dataobj)
    return values.min(axis=3, where=values > 0, initial=1)


def render(
    maps: Mapping[str, Maps],
    mask: nib.Nifti1Image,
    images: Maps,
    design: Mapping[str, np.ndarray],
    summary: dict[str, Any],
) -> str:
    contrasts, background = summary["contrasts"], images["background"]
    layers = {name: _layers(maps[name], contrast) for name, contrast in contrasts.items()}
    peaks = {name: _peak_mm(maps[name], contrast) for name, contrast in contrasts.items()}
    pictures = {
        "design": charts.design_matrix(design),
        "convergence": charts.convergence({"noise": summary.get("noise", {})}, contrasts),
        "residuals": charts.residuals(summary["residuals"], "scan" if "scans" in summary else "input"),
        "count": None,
        "inputs": None,
    }
    if "count" in images:
        rows = [Layer("inputs with data", images["count"], "viridis", (0, len(summary["inputs"])))]
        between = images.get("between_variance")
        if between is not None and between.ndim == 3 and summary["options"]["method"] != "fixed":
            rows.append(Layer("between-input variance", between, "viridis", (0, _extreme(between))))
        if "weights" in images:
            least = np.where(np.asarray(mask.dataobj) > 0, _least_weight(images["weights"]), 0)
            rows.append(Layer("least weight", nib.Nifti1Image(least, mask.affine), "viridis", (0, 1)))
        pictures["count"] = slices(rows, mask, background, next(iter(peaks.values())))
    if "input_offsets" in summary:
        pictures["inputs"] = charts.inputs(summary["input_offsets"], summary["input_residual_sizes"])
    templates = Environment(loader=PackageLoader("stpeb.report", "."), autoescape=True, undefined=StrictUndefined)
    templates.filters |= {"g": text.number, "mm": partial(text.place, mask=mask)}
    return templates.get_template("report.html").render(
        fit=summary,
        slices={name: slices(layers[name], mask, background, peaks[name]) for name in contrasts},
        pictures=pictures,
        viewer=viewer_data(layers, peaks, mask, background),
    )
