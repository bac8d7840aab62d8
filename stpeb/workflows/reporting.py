"""From a result's images to the arrays that its report draws."""

from typing import Any

import numpy as np

from stpeb.io.opening import open_image
from stpeb.io.surfaces import SurfaceSpace
from stpeb.report.figures import Scene
from stpeb.report.page import render
from stpeb.workflows.result import Result, opened_mask

_DRAWN = ("ppm", "postmean", "postsd", "z", "count", "between_variance")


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


def report_of(result: Result) -> str:
    scene, images = scene_of(result), _drawn(result.images)
    if "weights" in result.images:
        images["least_weight"] = np.ones(scene.inside.shape)
        for weights in open_image(result.images["weights"], "map", []).volumes():
            np.minimum(images["least_weight"], weights, out=images["least_weight"], where=weights > 0)
    maps = {name: _drawn(own) for name, own in result.maps.items()}
    return render(scene, maps, images, result._design, result.summary)
