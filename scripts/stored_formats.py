"""Write small results and a checkpoint to data/formats/VERSION, which every later release must open.

python scripts/stored_formats.py. Run it once for each new format version; it replaces nothing.
"""

from pathlib import Path
from unittest.mock import patch

import nibabel as nib
import numpy as np
import pandas as pd

import stpeb
from stpeb.io.checkpoints import Checkpoint
from stpeb.workflows.result import FORMAT_VERSION

if __name__ == "__main__":
    folder = Path(__file__).parents[1] / "data" / "formats" / str(FORMAT_VERSION)
    folder.mkdir(parents=True)
    data = 50 + np.random.default_rng(0).standard_normal((6, 5, 4, 8))
    data[2:4, 1:4, 1:3, 1::2] += 4
    scans, design = nib.Nifti1Image(data, np.diag([3.0, 3, 3, 1])), pd.DataFrame({"task": [0, 1] * 4})
    options = {"design": design, "contrasts": "go=task", "report": False}
    with patch.object(Checkpoint, "clear"):
        stpeb.fit(scans, **options, checkpoint=folder / "checkpoint", out=folder / "fit")
    stpeb.group(scans, variances=nib.Nifti1Image(data / 100, scans.affine), **options, out=folder / "group")
