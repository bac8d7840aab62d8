"""Write small results of the newest format to data/formats/VERSION, which every later release must open.

python scripts/stored_formats.py. Run it for each new format version or kind of result; it replaces nothing.
"""

import contextlib
import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import stpeb
from stpeb.design.bases import event_response
from stpeb.io.meshes import Shape
from stpeb.workflows.result import FORMAT_VERSION


def gifti(maps: np.ndarray) -> nib.GiftiImage:
    return nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, maps)))


def labelled(out: Path) -> None:
    """A volume with its own anatomy and atlas."""
    affine, front = np.diag([2.0, 2, 2, 1]), np.indices((6, 5, 4))[1] > 2
    scans = 50 + np.random.default_rng(0).standard_normal((6, 5, 4, 8)) + 4 * front[..., None] * ([0, 1] * 4)
    anatomy = nib.Nifti1Image(np.arange(960.0).reshape(12, 10, 8), np.eye(4))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        nib.save(nib.Nifti1Image(1.0 + front, affine), "atlas.nii")
        Path("atlas.tsv").write_text("index\tname\n1\tback\n2\tfront\n")
        options = {"design": pd.DataFrame({"task": [0, 1] * 4}), "contrasts": "go=task", "report": False}
        stpeb.fit(nib.Nifti1Image(scans, affine), **options, background=anatomy, atlas="atlas.nii", out=out)


if __name__ == "__main__":
    folder = Path(__file__).resolve().parents[1] / "data" / "formats" / str(FORMAT_VERSION)
    folder.mkdir(parents=True, exist_ok=True)
    points = 3.0 * np.c_[np.indices((6, 5)).reshape(2, -1).T, np.zeros(30)]
    mesh = Shape("", "CortexLeft", points, Delaunay(points[:, :2]).simplices).image()
    data = 50 + np.random.default_rng(0).standard_normal((8, 30), np.float32)
    data[1::2, 10:20] += 4
    options = {"design": pd.DataFrame({"task": [0, 1] * 4}), "contrasts": "go=task", "mesh": mesh, "report": False}
    axes = nib.cifti2.ScalarAxis([""] * 8), nib.cifti2.BrainModelAxis.from_surface(range(30), 30, "CortexLeft")
    events = pd.DataFrame({"onset": [4, 30, 70, 90], "duration": 1, "trial_type": "go"})
    series = 50 + np.random.default_rng(0).standard_normal((60, 30), np.float32)
    series[:, 10:20] += 20 * event_response(2.0 * np.arange(60), events[["onset", "duration"]].to_numpy())[:, None]
    timed = {"events": events, "tr": 2, "hrf_derivatives": "time", "mesh": mesh, "report": False}
    samples = {
        "fit": partial(stpeb.fit, gifti(data), **options),
        "group": partial(stpeb.group, nib.Cifti2Image(data, axes), **options),
        "responses": partial(stpeb.fit, gifti(series), contrasts="go", f_contrasts="any=go,go_derivative", **timed),
        "labelled": labelled,
    }
    for name, write in samples.items():
        if not (folder / name).exists():
            write(out=folder / name)
