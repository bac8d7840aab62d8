"""Inputs that are each valid, but would give a wrong map if they were matched up carelessly."""

from pathlib import Path

import gallery
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from gallery import values

import stpeb
from stpeb import InputError

QUICK = {"prior": "voxelwise", "report": False, "quiet": True}
ONES = np.ones((6, 6, 5))


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def people(pattern, rng):
    """Twelve images, in a shell's order, of which the last six by number are higher by 2."""
    for k in range(1, 13):
        Path(pattern.format(k)).parent.mkdir(parents=True, exist_ok=True)
        nib.save(nib.Nifti1Image(rng.normal(9 + 2 * (k > 6), 0.1, ONES.shape), np.eye(4)), pattern.format(k))
    return sorted(pattern.format(k) for k in range(1, 13))


@pytest.mark.parametrize(
    ("pattern", "column", "cell"),
    [
        ("scan{}.nii", "file", "scan{}.nii"),
        ("d/sub-{}/cope.nii", "participant_id", "sub-{}"),
        ("sub-{}_task-go.nii.gz", "Subject", "{:02}"),
    ],
)
def test_a_groups_rows_go_to_the_inputs_that_they_name(rng, pattern, column, cell):
    table = pd.DataFrame({column: map(cell.format, range(1, 14)), "group": ["a"] * 6 + ["b"] * 7})
    result = stpeb.group(people(pattern, rng), design=table, groups=table, contrasts="gap=b-a", quiet=True)
    assert values(result, "effect", "gap").mean() == pytest.approx(2, abs=0.02)


def test_an_input_without_a_row_is_refused_and_scans_take_the_tables_order(rng):
    files, kinds = people("sub-{}.nii", rng), ["a"] * 6 + ["b"] * 6
    with pytest.raises(InputError, match=r"no row for sub-12\.nii"):
        stpeb.group(files, design=pd.DataFrame({"subject": range(12), "kind": kinds}), contrasts="gap=b-a")
    table = pd.DataFrame({"file": [f"sub-{k}.nii" for k in range(1, 13)], "kind": kinds})
    with pytest.warns(UserWarning, match="put in the order of"):
        result = stpeb.fit(files, design=table, contrasts="gap=b-a", **QUICK)
    assert values(result, "effect").mean() == pytest.approx(2, abs=0.02)


def test_subjects_numbers_are_no_covariate(rng):
    result = stpeb.group(people("s{}5.nii", rng), design=pd.DataFrame({"subject": range(15, 135, 10)}), quiet=True)
    assert values(result, "effect", "mean").mean() == pytest.approx(10, abs=0.02)


def test_other_conditions_do_not_change_the_units(rng):
    scans, events = gallery.fmri(ONES, rng)
    brief = [events.assign(onset=rng.uniform(0, 220, len(events)), duration=0, trial_type=name) for name in "abc"]
    result = stpeb.fit(scans, events=pd.concat([events, *brief]), contrasts="go", **QUICK)
    assert values(result, "effect").mean() == pytest.approx(1, abs=0.1)


def test_a_subjects_timing_does_not_change_its_weight_in_the_group(rng):
    fits = []
    for duration in (2, 20, 20):
        scans, events = gallery.fmri(0 * ONES, rng)
        events["duration"] = duration
        response = gallery.event_response(2.0 * np.arange(120), events[["onset", "duration"]].to_numpy())
        data = nib.Nifti1Image(scans.get_fdata() + 35 * (response - response.mean()), scans.affine)
        fits.append(stpeb.fit(data, events=events, tr=2, contrasts="go", **QUICK))
    brief, long, _ = (values(fit, "effect").mean() for fit in fits)
    assert brief < 0.5 * long
    assert values(stpeb.group(fits, method="ols", quiet=True), "effect", "mean").mean() == pytest.approx(long, rel=0.05)


def test_a_con_file_follows_the_order_of_the_three_column_files(rng):
    scans, events = gallery.fmri(ONES, rng)
    np.savetxt("house.txt", events[["onset", "duration"]].assign(height=1))
    np.savetxt("face.txt", events.assign(onset=events.onset + 25, duration=8, trial_type=1))
    Path("d.con").write_text("/ContrastName1 go\n/Matrix\n1 0\n")
    result = stpeb.fit(scans, events=["house.txt", "face.txt"], contrast_file="d.con", **QUICK)
    assert values(result, "effect").mean() == pytest.approx(1, abs=0.1)
    with pytest.raises(InputError, match="BIDS events have no order"):
        stpeb.fit(scans, events=events, contrast_file="d.con", **QUICK)


@pytest.mark.parametrize("scale", ["voxel", "grand-mean"])
def test_a_contrast_that_scaling_would_erase_is_refused(rng, scale):
    runs, design = [gallery.fmri(0 * ONES, rng)[0] for _ in "ab"], pd.DataFrame({"drug": ["a"] * 120 + ["b"] * 120})
    with pytest.raises(InputError, match="compares the means of runs"):
        stpeb.fit(runs, design=design, tr=2, contrasts="go=a-b", scale=scale, **QUICK)


def test_unlike_or_repeated_inputs_are_named_and_no_input_is_overwritten(study):
    for out, text in {"one": "go=task-rest", "two": "go=rest-task"}.items():
        stpeb.fit(**study | QUICK | {"contrasts": text, "out": out})
    with pytest.warns(UserWarning, match="task-rest in one; rest-task in two"):
        stpeb.group(["one", "two"], quiet=True)
    with pytest.warns(UserWarning, match="more than once"):
        stpeb.group(["one", "one"], method="fixed", quiet=True)
    with pytest.raises(InputError, match="own folder"):
        stpeb.ppm(stpeb.load("one"), out="one", overwrite=True)
    with pytest.warns(UserWarning), pytest.raises(InputError, match="own folder"):
        stpeb.group(["one", "two"], out="two", overwrite=True)


@pytest.mark.parametrize("share", [0.2, 0.5, 0.9, 0.9999])
def test_a_flipped_bit_in_a_compressed_image_is_found(study, share):
    data = bytearray(Path("pet.nii.gz").read_bytes())
    data[int(share * len(data))] ^= 4
    Path("pet.nii.gz").write_bytes(data)
    with pytest.raises(InputError, match=r"Cannot read pet\.nii\.gz"):
        stpeb.fit(**study | QUICK)


@pytest.mark.parametrize(
    ("options", "message"), [({"high_pass": 100}, "needs `tr`"), ({"contrasts": np.array([1])}, "1 weight")]
)
def test_options_that_cannot_apply_are_refused(study, options, message):
    with pytest.raises(InputError, match=message):
        stpeb.fit(**study | options)
