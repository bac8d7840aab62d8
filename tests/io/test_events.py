import numpy as np
import pandas as pd
import pytest

from stpeb import InputError
from stpeb.design.matrix import Run
from stpeb.io.events import EventOptions, check_timing, read_events, read_runs
from stpeb.io.tables import read_table


def events(notes, by=None, modulators=(), **columns):
    return read_events(read_table(pd.DataFrame(columns), notes), notes, EventOptions(by=by, modulators=modulators))


def test_gaps_are_repaired_and_noted():
    notes = []
    found = events(notes, onset=[1, None, 5, 9], duration=[2, 2, None, 1], trial_type=["a", "a", "a", None])
    assert found.conditions["a"].tolist() == [[1, 2, 1], [5, 0, 1]]
    assert "2 events without onset or type" in notes[0]
    assert "impulses" in notes[1]


def test_conditions_come_from_any_column_or_from_none():
    columns = {"onset": [1, 5], "duration": [0, 0], "Stim Type": ["2 back", "no-go"]}
    assert list(events([], **columns).conditions) == ["event"]
    assert list(events([], "stim_type", **columns).conditions) == ["2 back", "no-go"]


def test_a_gap_does_not_rename_numbered_conditions():
    assert list(events([], onset=[1, 5, 9], duration=[1] * 3, trial_type=[1, 2, None]).conditions) == ["1", "2"]


def test_modulators_are_centred_within_conditions():
    notes, kinds = [], ["a", "a", "a", "b", "b"]
    found = events(notes, None, ["rt"], onset=range(5), duration=[1] * 5, trial_type=kinds, rt=[1, 3, None, 7, 7])
    assert {name: rows[:, 2].tolist() for name, rows in found.modulated.items()} == {"a_x_rt": [-1, 1]}
    assert len(notes) == 2


def test_late_and_overlapping_events_are_noted_and_milliseconds_refused():
    notes = []
    check_timing(events([], onset=[0, 5, 300], duration=[10, 1, 1]), Run(100, 2), notes)
    assert "1 of 3 events start after" in notes[0]
    assert "1 'event' events overlap" in notes[1]
    with pytest.raises(InputError, match="Give onsets in seconds"):
        check_timing(events([], onset=[4000, 9000], duration=[1, 1]), Run(100, 2), [])


def test_three_column_files_by_stem_by_name_and_empty(tmp_path):
    (tmp_path / "face.txt").write_text("1 2 1\r\n5\t2\t0.5\r\n")
    (tmp_path / "none.txt").write_text("")
    (run,) = read_runs([tmp_path / "face.txt"], [None], EventOptions(), [])
    assert run.conditions["face"].tolist() == [[1, 2, 1], [5, 2, 0.5]]
    runs = read_runs(
        [f"x={tmp_path / name}" for name in ("none.txt", "face.txt")], [None] * 2, EventOptions(), notes := []
    )
    assert [len(run.conditions["x"]) for run in runs] == [0, 2]
    assert "none.txt is empty" in notes[0]
    with pytest.raises(InputError, match=r"'face' has 1 three-column file.*2 run"):
        read_runs([tmp_path / "face.txt"], [None] * 2, EventOptions(), [])


def test_published_three_column_files(real_data):
    folder = real_data / "side_files" / "haxby_3column"
    (run,) = read_runs([folder], [None], EventOptions(), [])
    assert len(run.conditions) == 8
    for name, rows in run.conditions.items():
        np.testing.assert_array_equal(rows, np.loadtxt(folder / f"{name}.txt", ndmin=2))
