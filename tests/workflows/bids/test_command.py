import json
import shutil

import gallery
import nibabel as nib
import numpy as np
import pytest
from gallery import values

import stpeb
from stpeb import InputError
from stpeb.cli.main import main

SPACE = "space-MNI152NLin2009cAsym"


@pytest.fixture
def root(tmp_path):
    return gallery.write_bids(tmp_path / "raw")


def test_participants_then_group(root, tmp_path, capsys):
    out = tmp_path / "out"
    command = ["bids", str(root), str(out)]
    assert main([*command, "participant", "--participant_label", "sub-01", "--participant-label", "02"]) == 0
    first = stpeb.load(out / "sub-01" / "func")
    assert first.summary["scans"] == 160
    assert first.summary["options"]["gm"].endswith(f"sub-01_{SPACE}_label-GM_probseg.nii.gz")
    assert {"trans_x_run1", "rot_z_run2"} <= set(first.design)
    assert not first.mask.get_fdata()[0].any()
    assert (out / "sub-02" / "func" / f"sub-02_task-tap_{SPACE}_contrast-go_stat-ppm_statmap.nii.gz").is_file()
    description = json.loads((out / "dataset_description.json").read_text())
    assert (description["DatasetType"], description["GeneratedBy"][0]["Name"]) == ("derivative", "stpeb")

    capsys.readouterr()
    assert main([*command, "participant", "--jobs", "2"]) == 0
    assert capsys.readouterr().err.count("is up to date") == 2
    assert main([*command, "participant", "--gamma", "9", "--participant-label", "01"]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "group"]) == 0
    group = stpeb.load(out / "group")
    assert len(group.summary["inputs"]) == 3
    assert values(group, "effect")[3:6, 3:6, 2:4].mean() == pytest.approx(2, abs=0.2)
    assert not list(out.rglob(".*checkpoint"))


def test_one_failing_participant_does_not_stop_the_others(root, tmp_path, capsys):
    next(root.glob("derivatives/fmriprep/sub-01/func/*bold.nii.gz")).write_bytes(b"")
    next(root.glob("sub-02/func/*events.tsv")).unlink()
    assert main(["bids", str(root), str(tmp_path / "out"), "participant", "--prior", "voxelwise", "--quiet"]) == 2
    first, second = capsys.readouterr().err.splitlines()
    assert "sub-01: Cannot read" in first
    assert "no events.tsv for sub-02" in second
    assert [path.name for path in (tmp_path / "out").glob("sub-*")] == ["sub-03"]


def test_inherited_events_and_derivatives_elsewhere(root, tmp_path):
    options = {"participant_label": "01", "prior": "voxelwise", "report": False, "quiet": True}
    before = stpeb.bids(root, tmp_path / "a", **options).results["sub-01"]
    for path in root.glob("sub-*/func/*events.tsv"):
        path.replace(root / "task-tap_events.tsv")
    moved = shutil.move(root / "derivatives", tmp_path / "elsewhere")
    after = stpeb.bids(root, tmp_path / "b", derivatives=moved, task="tap", **options).results["sub-01"]
    np.testing.assert_array_equal(values(stpeb.load(after), "z"), values(stpeb.load(before), "z"))


def test_ambiguity_is_refused_with_the_choices(root, tmp_path):
    bold = next(root.glob("derivatives/fmriprep/sub-01/func/*bold.nii.gz"))
    nib.save(nib.load(bold), bold.with_name(bold.name.replace("task-tap", "task-rest")))
    cases = {
        "`task` one of: rest, tap": {},
        "no data for the space 'T1w'": {"task": "tap", "space": "T1w"},
        "no participant 09": {"task": "tap", "participant_label": "09"},
        "Run the participant level first": {"level": "group"},
        "does not apply at the participant level": {"method": "ols"},
    }
    for message, options in cases.items():
        with pytest.raises(InputError, match=message):
            stpeb.bids(root, tmp_path / "out", **options)
    with pytest.raises(InputError, match="holds another data set"):
        stpeb.bids(root, root, task="tap")


def test_reruns_notice_edited_files_unlike_contrasts_and_a_killed_replacement(root, tmp_path):
    out, table, options = tmp_path / "out", tmp_path / "people.tsv", {"report": False, "quiet": True}
    stpeb.bids(root, out, prior="voxelwise", **options)
    summary = next(out.glob("sub-02/func/*fit.json"))
    (aside := summary.with_name(f".stpeb-{summary.name.removesuffix('fit.json')}previous")).mkdir()
    summary.rename(aside / summary.name)
    table.write_text("participant_id\tage\nsub-03\t1\nsub-01\t-1\nsub-02\t0\n")
    group = stpeb.bids(root, out, "group", design=table, contrasts="mean", **options)
    assert stpeb.load(group.results["go"]).design["age"].tolist() == [-1, 0, 1]
    table.write_text(table.read_text().replace("\t0", "\t0.5"))
    assert "overwrite=True" in stpeb.bids(root, out, "group", design=table, contrasts="mean", **options).failures["go"]

    stpeb.bids(root, out, prior="voxelwise", participant_label=["01", "sub-01"], quiet=True)
    assert len(list(out.glob("sub-*/func/*report.html"))) == 1
    stpeb.bids(root, out, prior="voxelwise", participant_label="01", contrasts="go=-go", overwrite=True, **options)
    assert "-go for sub-01" in stpeb.bids(root, out, "group", overwrite=True, **options).failures["go"]


def test_missing_runs_and_confounds_are_warned_of(root, tmp_path):
    for path in root.glob("derivatives/fmriprep/sub-01/func/*"):
        if "run-2" in path.name or "confounds" in path.name:
            path.unlink()
    with pytest.warns(UserWarning) as caught:
        stpeb.bids(root, tmp_path / "out", prior="voxelwise", report=False, jobs=2)
    printed = " ".join(str(warning.message) for warning in caught)
    assert "sub-01 has no confounds table" in printed
    assert "sub-01_task-tap_run-2_events.tsv has no preprocessed scans" in printed


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_f_contrasts_are_fitted_for_participants_and_named_as_left_out_of_the_group(tmp_path):
    root, out = gallery.write_bids(tmp_path / "raw", 2), tmp_path / "out"
    options = {"hrf_derivatives": "time", "prior": "voxelwise", "report": False, "quiet": True}
    done = stpeb.bids(root, out, contrasts="go", f_contrasts="any=go,go_derivative", **options)
    assert {"F", "z", "ppm"} <= set(stpeb.load(done.results["sub-01"]).maps["any"])
    with pytest.warns(UserWarning) as said:
        assert list(stpeb.bids(root, out, "group", report=False, quiet=True).results) == ["go"]
    assert any("F contrast 'any'" in str(one.message) for one in said)
