"""Showing a result: its report, one of its figures, or its view in a notebook."""

import threading
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from stpeb.errors import InputError
from stpeb.io.opening import open_image
from stpeb.report import figures
from stpeb.report.page import Content, Report, Shown, render, render_for_notebook
from stpeb.report.peaks import PeakValues, main_peaks
from stpeb.report.scene import Scene
from stpeb.report.sheet import Block, Sheet
from stpeb.report.slices import marked
from stpeb.spelling import in_callers_words
from stpeb.workflows import options
from stpeb.workflows.peak_table import peak_rows, sign_peak_rows
from stpeb.workflows.result import Result
from stpeb.workflows.scenes import Opened

_DRAWING = threading.Lock()  # matplotlib is not safe for threads, and a worker may have several participants
_AT_PEAKS = ("postmean", "postsd", "response", "responsevariance", "rowmean", "rowsd")
_IN_A_NOTEBOOK = 3  # contrasts


def _at_peaks(opened: Opened, name: str) -> list[PeakValues]:
    positions = main_peaks(opened.result.summary["contrasts"][name])
    voxels = [np.linalg.norm(opened.positions_mm - position, axis=1).argmin() for position in positions]
    at = tuple(opened.grid.indices[voxels].T)
    maps = {stat: image for stat, image in opened.result.maps[name].items() if stat in _AT_PEAKS}
    values = {
        stat: np.array([one[at] for one in open_image(image, "map", []).volumes()]) for stat, image in maps.items()
    }
    return [PeakValues(mm, {stat: own[:, k] for stat, own in values.items()}) for k, mm in enumerate(positions)]


def _shown(opened: Opened, name: str) -> Shown:
    if "ppm" not in opened.result.maps[name]:
        return Shown(opened.values(opened.result.maps[name]["z"]))
    found = opened.findings(name)
    return Shown(found.z, found, peak_rows(opened, found), _at_peaks(opened, name), sign_peak_rows(opened, found))


def _group_maps(opened: Opened) -> dict[str, np.ndarray]:
    """A group's maps of its inputs by their labels, unless they are the same everywhere."""
    images, maps = opened.result.images, {}
    if "count" in images:
        maps["inputs with data"] = opened.values(images["count"])
    if "between_variance" in images and open_image(images["between_variance"], "map", []).count == 1:
        maps[f"sd between inputs ({opened.result.summary['units']})"] = np.sqrt(
            opened.values(images["between_variance"])
        )
    if "weights" in images:
        least = maps["the least weight of any input"] = np.ones(opened.grid.size)
        for volume in open_image(images["weights"], "map", []).volumes():
            np.minimum(least, volume[opened.grid.mask], out=least, where=volume[opened.grid.mask] > 0)
    return {label: values for label, values in maps.items() if np.ptp(values)}


def _comparison(opened: Opened, scene: Scene) -> Sequence[Block]:
    """The demo's figure of the truth, a smoothed GLM and the posterior; nothing for any other result."""
    images, simulation = opened.result.images, opened.result.summary.get("simulation", {})
    if "smoothed" not in simulation or scene.slicer is None:
        return ()
    found, glm = opened.findings(next(iter(opened.result.maps))), simulation["smoothed"]
    truth, smoothed, z = (opened.values(images[name]) for name in ("truth", "smoothed_effect", "smoothed_z"))
    estimates = [
        figures.Estimate(f"The truth. Outline: over γ = {found.gamma:g}", truth, [truth > found.gamma]),
        figures.Estimate(
            f"A GLM with {glm['fwhm_mm']:g} mm smoothing. Outline: over 0, at a false discovery rate of 5%",
            smoothed,
            [z >= (np.inf if glm["z"] is None else np.float32(glm["z"]))],
        ),
        figures.Estimate("stpeb. Outline: over γ, with a probability over 0.95", found.mean, [found.is_increase]),
    ]
    # By height, the middle two peaks share a slice, and the second and the last nearly share a coronal one.
    low, middle, _, high = sorted(simulation["peaks_mm"], key=lambda position: position[2])
    cuts = (2, low[2]), (2, middle[2]), (2, high[2]), (1, high[1])
    row = marked([scene.slicer.cut(axis, level) for axis, level in cuts])
    return figures.comparison([row], estimates, found.gamma, opened.result.summary["units"])


def report_of(opened: Opened) -> Report:
    result, scene = opened.result, opened.scene()
    contrasts = {name: _shown(opened, name) for name in result.maps}
    with _DRAWING:
        comparison = _comparison(opened, scene)
        return render(Content(result.summary, scene, contrasts, result._design, _group_maps(opened), comparison))


def notebook_view(result: Result) -> str:
    opened = Opened(result)
    contrasts = {name: _shown(opened, name) for name in list(result.maps)[:_IN_A_NOTEBOOK]}
    warnings = [in_callers_words(warning) for warning in result.summary.get("warnings", ())]
    with _DRAWING:
        return render_for_notebook(Content(result.summary, opened.scene(), contrasts), warnings)


def figure_of(result: Result, name: str, kind: str, figure: Figure | None) -> Figure:
    kind = options.choice("kind", kind, figures.KINDS)
    opened = Opened(result)
    scene = opened.scene()
    if kind == "glass" and not scene.is_solid:
        raise InputError("A glass brain needs a volume of four slices or more. Choose another kind.")
    if kind == "signs" and "signlogp" not in result.maps[name]:
        raise InputError(
            f"'{name}' has no sign map, which needs a t contrast and a prior that is not flat. Choose another kind; "
            "or, for a result of an earlier release, let ppm add the map."
        )
    if "ppm" in result.maps[name]:
        blocks = figures.KINDS[kind](scene, opened.findings(name), result.summary["units"])
    elif kind == "effect":
        z = opened.values(result.maps[name]["z"])
        blocks = figures.classical(scene, z, [int(z.argmax())])
    else:
        raise InputError(
            f"Under a flat prior the F contrast '{name}' has no PPM, and only its z is drawn. Leave out kind."
        )
    with _DRAWING:
        return Sheet(blocks, figure).figure
