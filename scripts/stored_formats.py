"""Write small results of the newest format to data/formats/VERSION, which every later release must open.

python scripts/stored_formats.py. Run it once for each new format version; it replaces nothing.
"""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import stpeb
from stpeb.io.meshes import Shape
from stpeb.workflows.result import FORMAT_VERSION

if __name__ == "__main__":
    folder = Path(__file__).parents[1] / "data" / "formats" / str(FORMAT_VERSION)
    folder.mkdir(parents=True)
    points = 3.0 * np.c_[np.indices((6, 5)).reshape(2, -1).T, np.zeros(30)]
    mesh = Shape("", "CortexLeft", points, Delaunay(points[:, :2]).simplices).image()
    data = 50 + np.random.default_rng(0).standard_normal((8, 30), np.float32)
    data[1::2, 10:20] += 4
    options = {"design": pd.DataFrame({"task": [0, 1] * 4}), "contrasts": "go=task", "mesh": mesh, "report": False}
    stpeb.fit(nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, data))), **options, out=folder / "fit")
    axes = nib.cifti2.ScalarAxis([""] * 8), nib.cifti2.BrainModelAxis.from_surface(range(30), 30, "CortexLeft")
    stpeb.group(nib.Cifti2Image(data, axes), **options, out=folder / "group")
