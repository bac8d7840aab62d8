import threading
import time

import dask
import gallery
import numpy as np
import pytest
from gallery import values
from hypothesis import given
from hypothesis import strategies as st

import stpeb
from stpeb.cluster.runtime import Runtime, task
from stpeb.geometry.volume import Volume
from stpeb.spatial.tilings.volume.tiling import VolumeTiling


@given(st.integers(0, 99), st.integers(1, 300))
def test_columns_hold_each_tile_once_with_all_its_neighbours(seed, most):
    tiling = VolumeTiling(
        Volume(np.random.default_rng(seed).random((15, 12, 6)) < 0.2, (2, 2, 2)), (2, 2, 2), (0, 0, 0)
    )
    found = tiling.columns(most)
    assert sorted(np.concatenate([own for own, _ in found])) == list(range(tiling.count))
    for own, near in found:
        assert set(tiling.neighbours(own, tiling.box((-1, -1, -1), (1, 1, 1)).offsets).flat) <= {*near, tiling.count}
        assert len(near) <= max(most, 9 * tiling.lattice[2])


def test_neither_columns_nor_other_contrasts_change_the_maps(rng, monkeypatch):
    scans, events = gallery.fmri(np.pad(np.ones((4, 4, 4)), ((8, 8), (8, 8), (2, 2))), rng)
    whole = stpeb.fit(scans, events=events, contrasts="go", quiet=True)
    columns = VolumeTiling.columns
    monkeypatch.setattr(VolumeTiling, "columns", lambda tiling, _: columns(tiling, 30))
    cut = stpeb.fit(scans, events=events, contrasts=["constant", "go"], quiet=True)
    for stat in ("postmean", "postsd"):
        np.testing.assert_allclose(values(cut, stat, "go"), values(whole, stat), atol=1e-4)


@pytest.mark.parametrize(("limit", "most"), [(10**9, 2), (4 * 10**9, 4)])
def test_a_limit_bounds_the_threads_of_a_large_machine(limit, most):
    with dask.config.set(num_workers=32):
        tasks = [task(lambda: time.sleep(0.01) or threading.get_ident()) for _ in range(32)]
        assert len(set(Runtime(memory_limit=limit).gather(tasks))) <= most


def test_a_limit_that_cannot_be_kept_is_refused_with_the_need(study):
    with pytest.raises(stpeb.InputError, match=r"--memory-limit is 0\.05 GB, and reading the scans needs about"):
        stpeb.fit(**study, memory_limit="50MB")
