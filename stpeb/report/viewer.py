"""The data of the report's interactive viewer, packed for viewer.js."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap

from stpeb.report import colours, figures, text
from stpeb.report.colours import Scale
from stpeb.report.findings import Findings
from stpeb.report.scene import Scene
from stpeb.report.slices import Slicer

_ANATOMY_STEPS = 130  # the most along any side
_KEPT_BITS = np.uint32(0xFFFFFF00)  # five significant figures, which compress far better than seven


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(np.ascontiguousarray(values).tobytes(), 3)).decode()


def _floats(values: np.ndarray) -> str:
    """As four planes of bytes, since each plane's bytes are alike."""
    rounded = (values.astype("<f4").view("<u4") + np.uint32(0x80)) & _KEPT_BITS
    return _packed(rounded.astype("<u4").view(np.uint8).reshape(-1, 4).T)


def _greys(values: np.ndarray) -> str:
    return _packed(np.rint(255 * np.nan_to_num(values, nan=1.0)).astype(np.uint8))


def _table(colour_map: Colormap) -> list[list[int]]:
    return colour_map(np.linspace(0, 1, 128), bytes=True)[:, :3].tolist()


def _scale(scale: Scale) -> dict[str, Any]:
    return {"label": scale.label, "low": scale.low, "high": scale.high, "colours": _table(scale.colours)}


def _volume(slicer: Slicer) -> dict[str, Any]:
    """The anatomy is sampled on a grid along the frame's axes. ``toVoxel`` takes the frame's mm to voxels."""
    box = slicer.box
    counts = np.ceil(np.ptp(box, axis=0) / np.ptp(box, axis=0).max() * _ANATOMY_STEPS).astype(int).clip(2)
    axes = [np.linspace(low, high, count) for low, high, count in zip(box[0], box[1], counts, strict=True)]
    if slicer.anatomy.is_template or not np.allclose(slicer.anatomy.affine, slicer.affine):
        greys = slicer.greys_at(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
        to_anatomy = np.linalg.inv(np.r_[np.c_[np.diag(np.ptp(box, axis=0) / (counts - 1)), box[0]], [[0, 0, 0, 1]]])
    else:
        darkest, brightest = slicer.grey_limits
        greys = ((slicer.anatomy.volume - darkest) / (brightest - darkest)).clip(0, 1)
        to_anatomy = np.linalg.solve(slicer.affine, slicer.frame)
    return {
        "box": box.tolist(),
        "sides": slicer.sides,
        "axes": [slicer.axis] if np.ptp(slicer.voxels, axis=0).min() == 0 else [0, 1, 2],
        "shape": slicer.numbers.shape,
        "mask": _packed(slicer.numbers >= 0),
        "toVoxel": np.linalg.solve(slicer.affine, slicer.frame)[:3].tolist(),
        "toFrame": np.linalg.solve(slicer.frame, slicer.affine)[:3].tolist(),
        "toWorld": slicer.affine[:3].tolist(),
        "fromWorld": np.linalg.inv(slicer.affine)[:3].tolist(),
        "anatomy": {"shape": greys.shape, "greys": _greys(greys), "toIndex": to_anatomy[:3].tolist()},
    }


def _cortex(scene: Scene) -> dict[str, Any]:
    views = [
        {
            "title": view.title,
            "shape": view.sites.shape,
            "greys": _greys(view.greys),
            "sites": _packed(view.sites.astype("<i4")),
        }
        for view in scene.cortex
    ]
    return {"views": views, "positions": _floats(scene.positions_mm.ravel())}


def _contrast(name: str, found: Findings, scene: Scene, units: str) -> dict[str, Any]:
    arrays = {"mean": found.mean, "sd": found.sd, "z": found.z, "contested": found.contested_size.clip(max=1e30)}
    arrays |= {} if found.dof is None else {"dof": found.dof}
    arrays |= {} if found.magnitude is None else found.magnitude._asdict()
    return {
        "name": name,
        "posterior": "rms" if found.magnitude is not None else "normal" if found.dof is None else "t",
        "gamma": found.gamma,
        "probability": found.probability,
        "clearAt": colours.clear_point(found.probability),
        "peak": scene.positions_mm[found.main_voxels()[0]].tolist(),
        "arrays": {key: _floats(values) for key, values in arrays.items()},
        "scales": {
            "effect": _scale(figures.effect_scale(found, units)),
            "sd": _scale(figures.sd_scale(found, units)),
            "z": _scale(figures.z_scale(found.z)),
            "ppm": _scale(Scale("probability that the effect exceeds γ", colormaps["plasma"], 0, 1, 0, 1)),
        },
    }


def viewer_data(scene: Scene, findings: Mapping[str, Findings], units: str) -> dict[str, Any]:
    """A surface shows its cortex, and a volume three slices."""
    verdicts = {"increase": colours.INCREASE, "decrease": colours.DECREASE, "small": colours.SMALL}
    is_volume = scene.slicer is not None and scene.sites == "voxels"
    return {
        "volume": _volume(scene.slicer) if scene.slicer is not None and is_volume else None,
        "cortex": None if is_volume else _cortex(scene),
        "sites": scene.sites,
        "decimals": text.decimals(scene.voxel_mm),
        "verdicts": {name: [*np.multiply(255, colour[:3]).tolist(), colour[3]] for name, colour in verdicts.items()},
        "contrasts": [_contrast(name, found, scene, units) for name, found in findings.items()],
    }
