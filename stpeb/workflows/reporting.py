"""From a result's images to the arrays that its report draws."""

import threading
from typing import Any

import numpy as np

from stpeb.io.opening import open_image
from stpeb.io.surfaces import SurfaceSpace
from stpeb.report.figures import Scene
from stpeb.report.page import render
from stpeb.report.peaks import PeakValues, main_peaks
from stpeb.workflows.result import Result, opened_mask

_DRAWING = threading.Lock()  # matplotlib is not safe for threads, and a worker may have several participants
_DRAWN = ("ppm", "postmean", "postsd", "z", "count", "between_variance")
_AT_PEAKS = ("postmean", "postsd", "response", "responsevariance", "rowmean", "rowsd")


def _volume(image: Any) -> np.ndarray | None:
    source = open_image(image, "map", [])
    return source.volume() if source.count == 1 else None


def _drawn(images: Any) -> dict[str, np.ndarray]:
    volumes = {name: _volume(image) for name, image in images.items() if name in _DRAWN}
    return {name: volume for name, volume in volumes.items() if volume is not None}


def scene_of(result: Result) -> Scene:
    mask = opened_mask(result)
    mesh = mask.space.mesh if isinstance(mask.space, SurfaceSpace) else None
    return Scene(
        mask.volume() > 0, open_image(result.images["background"], "map", []).volume(), mask.space.affine, mesh
    )


def _at_peaks(result: Result, name: str, scene: Scene) -> list[PeakValues]:
    positions, indices = main_peaks(result.summary["contrasts"][name]), np.argwhere(scene.inside)
    every = scene.position_mm(indices)
    at = tuple(indices[[np.linalg.norm(every - position, axis=1).argmin() for position in positions]].T)
    maps = {stat: image for stat, image in result.maps[name].items() if stat in _AT_PEAKS}
    values = {
        stat: np.array([one[at] for one in open_image(image, "map", []).volumes()]) for stat, image in maps.items()
    }
    return [PeakValues(mm, {stat: own[:, k] for stat, own in values.items()}) for k, mm in enumerate(positions)]


def report_of(result: Result) -> str:
    scene, images = scene_of(result), _drawn(result.images)
    if "weights" in result.images:
        images["least_weight"] = np.ones(scene.inside.shape)
        for weights in open_image(result.images["weights"], "map", []).volumes():
            np.minimum(images["least_weight"], weights, out=images["least_weight"], where=weights > 0)
    maps = {name: _drawn(own) for name, own in result.maps.items()}
    peaks = {name: _at_peaks(result, name, scene) for name in result.maps}
    with _DRAWING:
        return render(scene, maps, images, result._design, result.summary, peaks)
