import json

import nibabel as nib
import numpy as np
import pytest

from stpeb import InputError
from stpeb.io.images import Source, Space
from stpeb.io.masks import GreyMatter
from stpeb.io.timing import read_run


@pytest.mark.parametrize(
    ("zoom", "unit", "sidecar", "given", "expected", "noted"),
    [
        (2, "sec", None, None, 2, False),
        (2500, "msec", None, None, 2.5, False),
        (2, "sec", 3, None, 3, True),
        (0, "sec", 3, None, 3, False),
        (2, "sec", 2, 1.5, 1.5, True),
        (0, "sec", None, None, None, False),
        (2000, "sec", None, None, None, False),
    ],
)
def test_repetition_time(tmp_path, zoom, unit, sidecar, given, expected, noted):
    image = nib.Nifti1Image(np.ones((2, 2, 2, 3), np.float32), np.eye(4))
    image.header.set_zooms((1, 1, 1, zoom))
    image.header.set_xyzt_units("mm", unit)
    nib.save(image, tmp_path / "bold.nii.gz")
    if sidecar:
        (tmp_path / "bold.json").write_text(json.dumps({"RepetitionTime": sidecar}))
    source, notes = Source(tmp_path / "bold.nii.gz", "image", []), []
    if expected is None:
        with pytest.raises(InputError, match="--tr"):
            read_run(source, 3, given, None, notes)
    else:
        assert read_run(source, 3, given, None, notes).tr_s == expected
        assert bool(notes) == noted


def test_grey_matter_is_rescaled_and_put_on_the_datas_grid():
    ramp = np.broadcast_to(np.arange(51.0)[:, None, None] * 5, (51, 20, 20))
    flipped = np.array([[-2.0, 0, 0, 40], [0, 2, 0, 4], [0, 0, 2, 4], [0, 0, 0, 1]])
    grey = GreyMatter(nib.Nifti1Image(ramp, np.eye(4)), Space((10, 3, 3), flipped), [])
    np.testing.assert_allclose(grey.volume[:, 1, 1], (40 - 2 * np.arange(10)) / 50, atol=1e-6)
