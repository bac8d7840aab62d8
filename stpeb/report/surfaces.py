"""Views of surface data: inflated hemispheres from both sides, and the subcortex as a volume."""

import nibabel as nib
import numpy as np
from scipy import sparse

from stpeb.geometry.mesh import Cortex, Mesh, Nucleus
from stpeb.report.sheet import Panel
from stpeb.report.slices import Anatomy, Slicer

_PIXELS = 480  # across a view
_GAP = 8  # pixels around it
_STEPS_A_POINT = 1 / 150  # of smoothing, so that any density is inflated alike


def _inflated(cortex: Cortex) -> tuple[np.ndarray, np.ndarray]:
    """Its points, and their grey levels: dark in the sulci, and where the surface turns away from the viewer."""
    edges = cortex.edges().astype(float) + sparse.eye_array(len(cortex.points))
    average, points = sparse.diags_array(1 / edges.sum(axis=1)) @ edges, cortex.points
    for _ in range(int(_STEPS_A_POINT * len(points)) + 2):
        points = average @ points
    a, b, c = points[cortex.triangles.T]
    normals = np.zeros_like(points)
    np.add.at(normals, cortex.triangles, np.cross(b - a, c - a)[:, None])
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)
    normals *= np.sign(((points - points.mean(axis=0)) * normals).sum() or 1)
    depth = ((points - cortex.points) * normals).sum(axis=1)
    greys = 0.76 - 0.14 * np.tanh(2 * depth / (depth.std() or 1))
    return points, greys * (0.6 + 0.4 * np.abs(normals[:, 0]))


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


def cortex_panels(mesh: Mesh, numbers: np.ndarray) -> list[Panel]:
    """``numbers`` (sites,) has each site's number in the mask, or −1."""
    panels = []
    for place, part in enumerate(mesh.parts):
        if not isinstance(part, Cortex):
            continue
        # Each gets a last entry for the pixels that show no vertex.
        (points, greys), sites = _inflated(part), np.full(len(part.points) + 1, -1)
        sites[part.vertices], greys = numbers[mesh.part_of == place], np.r_[greys, np.nan]
        is_right = part.name == "CortexRight"
        for side in ("medial", "lateral") if is_right else ("lateral", "medial"):
            seen = _seen(points, part.triangles, from_left=(side == "lateral") != is_right)
            seen = np.pad(seen, _GAP, constant_values=-1)
            panels.append(Panel(f"{part.name.removeprefix('Cortex').lower()} {side}".strip(), greys[seen], sites[seen]))
    return panels


def subcortex(mesh: Mesh, numbers: np.ndarray) -> Slicer | None:
    """On a picture of its structures. None if no voxel of it was analysed."""
    nuclei, sites = [part for part in mesh.parts if isinstance(part, Nucleus)], ~mesh.on_cortex
    if not (numbers[sites] >= 0).any():
        return None
    voxels = np.vstack([part.voxels for part in nuclei])

    def upright(values: np.ndarray, outside: int) -> nib.Nifti1Image:
        volume = np.full(voxels.max(axis=0) + 1, outside, np.int32)
        volume[*voxels.T] = values[sites]
        return nib.as_closest_canonical(nib.Nifti1Image(volume, nuclei[0].affine))

    structures, numbered = upright(4 + mesh.part_of % 3, 0), upright(numbers, -1)
    anatomy = Anatomy("the subcortical structures", np.asarray(structures.dataobj), structures.affine)
    return Slicer(np.asarray(numbered.dataobj), numbered.affine, anatomy)
