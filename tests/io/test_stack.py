"""Reading in pieces gives what reading at once does."""

import pickle
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stpeb.io.images import Source
from stpeb.io.scratch import read_all
from stpeb.io.series import Series, SeriesReader
from stpeb.io.stack import Stack, pieces

FILES = st.lists(st.tuples(st.integers(1, 9), st.sampled_from([".nii", ".nii.gz", ".mgz", ""])), min_size=1, max_size=4)


@given(FILES, st.integers(1, 6), st.integers(0, 2), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_a_series_is_summarised_and_stored_whatever_its_pieces(files, least, drop, runs, by_name, seed):
    rng, files = np.random.default_rng(seed), [*files, (12, ".nii")]
    arrays = [rng.normal(5, 3, (4, 3, 2, count)).astype(np.float32) for count, _ in files]
    scans = np.concatenate(arrays, axis=3)
    each = [run[..., drop:] for run in np.array_split(scans, runs, axis=3)]
    with tempfile.TemporaryDirectory() as folder:
        sources = []
        for number, (array, (_, ending)) in enumerate(zip(arrays, files, strict=True)):
            image, path = nib.Nifti1Image(array.squeeze(), np.eye(4)), Path(folder, f"{number}{ending}")
            if ending:
                nib.save(image, path)
            sources.append(Source(path if ending else image, "image", []))
        stack, stored = Stack.of(sources), np.arange(1, 24, 2)
        reader = SeriesReader(
            (4, 3, 2), [run.shape[3] for run in each], drop, stored, Path(folder) if by_name else None
        )
        parts = [(rows, stack.piece(rows)) for rows in pieces([stack], least)]
        parts = [(rows, pickle.loads(pickle.dumps(own.portable())) if own.files() else own) for rows, own in parts]
        series = Series(reader, (reader.read(rows, [own], lambda: None) for rows, own in parts))
        kept = np.concatenate(each, axis=3).reshape(24, -1, order="F")
        np.testing.assert_array_equal(read_all(series.scratch, np.array([0, 4, 11])), kept[stored[[0, 4, 11]]].T)
        series.close()
    np.testing.assert_allclose(series.run_means, [run.mean(axis=3) for run in each], atol=1e-5)
    np.testing.assert_array_equal(series.spread, np.max([np.ptp(run, axis=3) for run in each], axis=0))
    np.testing.assert_allclose(series.global_signal, [own[own > own.mean() / 8].mean() for own in kept.T], rtol=1e-5)
    np.testing.assert_allclose(series.negative_share, -kept[kept < 0].sum() / kept[kept > 0].sum(), atol=1e-6)
