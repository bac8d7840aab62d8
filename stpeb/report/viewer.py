"""The volumes of the report's interactive viewer, packed for viewer.js."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib import colormaps

from stpeb.report.figures import Layer, Scene, anatomy_limits


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(values.tobytes(), 3)).decode()


def viewer_data(layers: Mapping[str, list[Layer]], peaks: Mapping[str, list[float]], scene: Scene) -> dict[str, Any]:
    """Each layer is 16-bit integers over the mask's voxels, in steps of ``step``; all are cut to the mask's box."""
    inside, affine = scene.inside, scene.affine
    low, high = np.maximum(np.argwhere(inside).min(axis=0) - 2, 0), np.argwhere(inside).max(axis=0) + 3
    box, anatomy = tuple(map(slice, low, high)), scene.anatomy
    darkest, brightest = anatomy_limits(anatomy[inside])
    affine = affine @ nib.affines.from_matvec(np.eye(3), low)

    def layer(own: Layer) -> dict[str, Any]:
        values = own.values[inside]
        step = float(np.abs(values).max()) / 32_000 or 1.0
        return {
            "title": own.title,
            "limits": own.limits,
            "hidden": None if own.hidden_below == -np.inf else own.hidden_below,
            "colours": colormaps[own.colours](np.linspace(0, 1, 64), bytes=True)[:, :3].tolist(),
            "step": step,
            "values": _packed(np.rint(values / step).astype("<i2")),
        }

    return {
        "shape": inside[box].shape,
        "voxel": nib.affines.voxel_sizes(affine).tolist(),
        "toWorld": affine[:3].tolist(),
        "toVoxel": np.linalg.inv(affine)[:3].tolist(),
        "mask": _packed(inside[box]),
        "anatomy": _packed((255 * ((anatomy[box] - darkest) / (brightest - darkest)).clip(0, 1)).astype(np.uint8)),
        "contrasts": [
            {"name": name, "peak": peaks[name], "layers": list(map(layer, own))} for name, own in layers.items()
        ],
    }
