"""The report's pictures of surface data: inflated hemispheres from both sides, and slices of the subcortex."""

from collections.abc import Sequence
from dataclasses import replace

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from scipy import sparse

from stpeb.geometry.mesh import Cortex, Nucleus
from stpeb.report.figures import Layer, Scene, data_uri, slices

_PIXELS = 360  # across a view
_STEPS_A_POINT = 1 / 150  # of smoothing, so that any density is inflated alike


def _inflated(cortex: Cortex) -> tuple[np.ndarray, np.ndarray]:
    """Its points, and the depth of each below the smoothed surface."""
    edges = cortex.edges().astype(float) + sparse.eye_array(len(cortex.points))
    average, points = sparse.diags_array(1 / edges.sum(axis=1)) @ edges, cortex.points
    for _ in range(int(_STEPS_A_POINT * len(points)) + 2):
        points = average @ points
    a, b, c = points[cortex.triangles.T]
    normals = np.zeros_like(points)
    np.add.at(normals, cortex.triangles, np.cross(b - a, c - a)[:, None])
    depth = ((points - cortex.points) * normals).sum(axis=1) / np.maximum(np.linalg.norm(normals, axis=1), 1e-30)
    return points, depth * np.sign(((points - points.mean(axis=0)) * normals).sum() or 1)


def _seen(points: np.ndarray, triangles: np.ndarray, from_left: bool) -> np.ndarray:
    """The vertex that each pixel shows, or −1. Triangles are sampled finely, and painted from far to near."""
    view = points[:, [1, 2, 0]] * ([-1, 1, -1] if from_left else [1, 1, 1])
    view = (view - view.min(axis=0)) * (_PIXELS - 1) / max(np.ptp(view[:, :2], axis=0).max(), 1e-9)
    corners = view[triangles]
    sizes = np.ceil(1.5 * np.ptp(corners[:, :, :2], axis=1).max(axis=1)).astype(int).clip(1)
    samples, owners = [], []
    for size in np.unique(sizes).tolist():
        shares = np.array([(i, j, size - i - j) for i in range(size + 1) for j in range(size + 1 - i)]) / size
        samples.append((shares @ corners[sizes == size]).reshape(-1, 3))
        owners.append(triangles[sizes == size][:, shares.argmax(axis=1)].ravel())
    at, owner = np.vstack(samples), np.concatenate(owners)
    order = np.argsort(at[:, 2])
    columns, rows = np.rint(at[order, :2]).astype(int).T
    picture = np.full((rows.max() + 1, columns.max() + 1), -1)
    picture[rows, columns] = owner[order]
    return picture


class SurfaceViews:
    def __init__(self, scene: Scene) -> None:
        assert scene.mesh is not None
        self._scene, self._mesh = scene, scene.mesh
        self._views: list[tuple[str, np.ndarray, np.ndarray]] = []  # title, grey levels, and each pixel's site
        for number, part in enumerate(self._mesh.parts):
            if not isinstance(part, Cortex):
                continue
            (points, depth), sites = _inflated(part), np.full(len(part.points) + 1, -1)
            sites[part.vertices] = np.flatnonzero(self._mesh.part_of == number)
            greys, is_right = np.r_[np.where(depth > 0, 0.55, 0.75), np.nan], part.name == "CortexRight"
            for side in ("medial", "lateral") if is_right else ("lateral", "medial"):
                seen = _seen(points, part.triangles, from_left=(side == "lateral") != is_right)
                self._views.append((f"{part.name.removeprefix('Cortex')} {side}".strip(), greys[seen], sites[seen]))

    def __call__(self, layers: Sequence[Layer]) -> list[str]:
        nuclei = [part for part in self._mesh.parts if isinstance(part, Nucleus)]
        pictures = [self._cortex(layers)] if self._views else []
        if nuclei:
            pictures.append(self._subcortex(layers, nuclei))
        return pictures

    def _cortex(self, layers: Sequence[Layer]) -> str:
        figure = Figure(figsize=(1.2 + 3 * len(self._views), 2 * len(layers)), layout="constrained")
        grid = figure.subplots(len(layers), len(self._views), squeeze=False)
        for row, layer in zip(grid, layers, strict=True):
            shown = self._scene.inside & (layer.values >= layer.hidden_below)
            values = np.r_[np.where(shown, layer.values, np.nan).ravel(), np.nan]
            for axes, (title, greys, sites) in zip(row, self._views, strict=True):
                axes.imshow(greys, cmap="gray", clim=(0, 1), origin="lower")
                drawn = axes.imshow(values[sites], cmap=layer.colours, clim=layer.limits, origin="lower")
                axes.set(xticks=[], yticks=[], frame_on=False, title=title * (layer is layers[0]))
                if axes is row[-1]:
                    figure.colorbar(drawn, ax=row, shrink=0.85, pad=0.01)
            row[0].set_ylabel(layer.title)
        return data_uri(figure)

    def _subcortex(self, layers: Sequence[Layer], nuclei: Sequence[Nucleus]) -> str:
        voxels, sites, affine = np.vstack([part.voxels for part in nuclei]), ~self._mesh.on_cortex, nuclei[0].affine

        def upright(values: np.ndarray) -> nib.Nifti1Image:
            volume = np.zeros(voxels.max(axis=0) + 3, np.float32)
            volume[*voxels.T] = values.ravel()[sites]
            return nib.as_closest_canonical(nib.Nifti1Image(volume, affine))

        structures = upright(1 + self._mesh.part_of % 3 / 4)
        inside = upright(self._scene.inside).get_fdata() > 0
        scene = Scene(inside if inside.any() else structures.get_fdata() > 0, structures.get_fdata(), structures.affine)
        peak_mm = self._mesh.positions_mm[sites][layers[0].values.ravel()[sites].argmax()]
        return slices([replace(layer, values=upright(layer.values).get_fdata()) for layer in layers], scene, peak_mm)
