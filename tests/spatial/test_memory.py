import threading
import time
import weakref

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
from stpeb.spatial.model import Component
from stpeb.spatial.solver.graph import ModeSpace, Reduction
from stpeb.spatial.tilings.volume.tiling import VolumeTiling
from stpeb.spatial.tilings.volume.windows import CubeWindows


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


def test_threads_let_blocks_go_as_they_move_through_the_brain(rng, monkeypatch):
    alive, counts, blocks = weakref.WeakSet(), [], CubeWindows.blocks

    def counted(*arguments):
        alive.add(made := blocks(*arguments))
        counts.append(len(alive))
        return made

    monkeypatch.setattr(CubeWindows, "blocks", counted)
    grid = Volume(np.ones((3200, 4, 4), bool), (2, 2, 2))
    runtime, sd = Runtime(threads=2), np.ones(grid.size)
    space = ModeSpace(runtime, VolumeTiling(grid, (4, 4, 4), (0, 0, 0)), sd, (4, 4, 4), 2)
    space.tiles_a_task = 16
    reduction = Reduction(space, rng.standard_normal((1, grid.size)), sd, np.float32)
    prior = (Component("flat", (4, 4, 4)),)
    reduction.posterior({"flat": np.ones(grid.shape)}, prior, floor=1, counts=(2, 2, 1, 1), label="")
    assert len(counts) == 50 and max(counts) <= 12


@pytest.mark.parametrize(("limit", "most"), [(10**9, 2), (4 * 10**9, 4)])
def test_a_limit_bounds_the_threads_of_a_large_machine(limit, most):
    with dask.config.set(num_workers=32):
        tasks = [task(lambda: time.sleep(0.01) or threading.get_ident()) for _ in range(32)]
        assert len(set(Runtime(memory_limit=limit).gather(tasks))) <= most


def test_a_limit_that_cannot_be_kept_is_refused_with_the_need(study):
    with pytest.raises(stpeb.InputError, match=r"`memory_limit` is 0\.05 GB, and reading the scans needs about"):
        stpeb.fit(**study, memory_limit="50MB")
