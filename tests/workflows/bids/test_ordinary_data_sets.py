import json
import shutil
import subprocess
import sys
from pathlib import Path

import gallery
import nibabel as nib
import pandas as pd
import pytest
from gallery import values

import stpeb
from stpeb.cli.main import main
from stpeb.workflows.bids.participants import condition_labels

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUICK = {"prior": "voxelwise", "report": False, "quiet": True}


@pytest.fixture
def root(tmp_path):
    return gallery.write_bids(tmp_path / "raw")


def rename(root, pattern, old, new, move=shutil.move):
    for path in list(root.glob(pattern)):
        (target := root / f"/{path.relative_to(root)}".replace(old, new)[1:]).parent.mkdir(parents=True, exist_ok=True)
        move(path, target)


def test_two_reconstructions_are_refused_until_one_is_chosen(root, tmp_path):
    rename(root, "derivatives/*/sub-01/func/*", "_run-", "_rec-moco_run-", shutil.copy)
    assert 'bids_filter="rec=' in stpeb.bids(root, tmp_path / "out", **QUICK).failures["sub-01"]
    for choice in ("rec=moco", "rec=none"):
        found = stpeb.bids(root, tmp_path / choice, bids_filter=choice, participant_label="01", **QUICK)
        assert stpeb.load(found.results["sub-01"]).summary["scans"] == 160
    with pytest.raises(stpeb.InputError, match="no scans with rec=other"):
        stpeb.bids(root, tmp_path / "out", bids_filter={"rec": "other"})


def test_sessions_are_chosen_at_both_levels(root, tmp_path):
    for run, session in (("1", "pre"), ("2", "post")):
        rename(root, f"**/func/*run-{run}*", "/func/", f"/ses-{session}/func/")
        rename(root, f"**/func/*run-{run}*", f"_task-tap_run-{run}", f"_ses-{session}_task-tap")
    out = tmp_path / "out"
    for session in ("pre", "ses-post"):
        found = stpeb.bids(root, out, session_label=session, **QUICK).results["sub-02"]
        summary = stpeb.load(found).summary
        assert summary["scans"] == 80 and not summary["warnings"]
    assert found.match("sub-02/ses-post/func/sub-02_ses-post_task-tap_*")
    with pytest.raises(stpeb.InputError, match=r"2 results.*`session_label`"):
        stpeb.bids(root, out, "group")
    group = stpeb.bids(root, out, "group", session_label="pre", report=False, quiet=True).results["go"]
    assert all("ses-pre" in name for name in stpeb.load(group).summary["inputs"])


@pytest.mark.parametrize("contrasts", [None, ["go", "err=err"]])
def test_a_participant_who_lacks_a_condition_keeps_the_others(root, tmp_path, contrasts):
    for path in root.glob("sub-0[12]/func/*events.tsv"):
        path.write_text(path.read_text() + "38\t2\terr\n")
    assert not stpeb.bids(root, tmp_path / "out", contrasts=contrasts, **QUICK).failures
    groups = stpeb.bids(root, tmp_path / "out", "group", report=False, quiet=True).results
    go, err = (stpeb.load(groups[name]).summary for name in ("go", "err"))
    assert (len(go["inputs"]), len(err["inputs"])) == (3, 2) and "sub-03" in " ".join(err["warnings"])
    assert len(stpeb.bids(root, tmp_path / "typo", contrasts=["go", "c=og"], **QUICK).failures) == 3


def test_every_condition_gets_a_label_of_its_own():
    labels = condition_labels(["CS+", "CS-", "go-left", "лицо", "дом", "a b", "a_b", "2"])
    expected = {"CS+": "CSplus", "CS-": "CSminus", "go-left": "goleft", "лицо": "litso", "дом": "dom", "2": "2"}
    assert labels == expected | {"a b": "ab", "a_b": "ab2"}


def test_one_runs_poor_mask_is_named(root, tmp_path):
    (path,) = root.glob("derivatives/*/sub-01/func/*run-2*mask.nii.gz")
    mask = nib.load(path)
    nib.save(nib.Nifti1Image(mask.get_fdata() * ([1] * 2 + [0] * 4), mask.affine), path)
    found = stpeb.bids(root, tmp_path / "out", participant_label="01", **QUICK).results["sub-01"]
    (warning,) = stpeb.load(found).summary["warnings"]
    assert "288 fewer" in warning and path.name in warning


def test_events_for_each_echo_and_a_spaces_parts_in_any_order(root, tmp_path):
    rename(root, "derivatives/**/*.*", "MNI152NLin2009cAsym", "MNIPediatricAsym_cohort-5_res-2")
    rename(root, "sub-*/func/*", "_events", "_echo-1_events")
    rename(root, "sub-*/func/*", "echo-1", "echo-2", shutil.copy)
    for space in ("MNIPediatricAsym:res-2:cohort-5", "MNIPediatricAsym:cohort-5"):
        found = stpeb.bids(root, tmp_path / "out", space=space, participant_label="01", **QUICK).results["sub-01"]
        assert values(stpeb.load(found), "effect")[3:6, 3:6, 2:4].mean() == pytest.approx(2, abs=0.2)
    path = next(root.glob("sub-02/func/*echo-2*"))
    pd.read_csv(path, sep="\t")[1:].to_csv(path, sep="\t", index=False)
    assert "they differ" in stpeb.bids(root, tmp_path / "out", **QUICK).failures["sub-02"]


def test_the_output_passes_the_bids_validator(root, tmp_path):
    rename(root, "derivatives/**/*.*", "2009cAsym", "2009cAsym_res-2")
    out = tmp_path / "out"
    found = stpeb.bids(root, out, prior="voxelwise", quiet=True).results["sub-01"]
    stpeb.bids(root, out, "group", prior="none", quiet=True)
    assert main(["ppm", str(found), "--gamma", "1", "--quiet"]) == 0

    def errors():
        command = [Path(sys.executable).with_name("bids-validator-deno"), out, "--json"]
        issues = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)["issues"]["issues"]
        return [issue for issue in issues if issue["severity"] == "error"]

    assert errors() == []
    (out / "sub-01" / "func" / "stray.txt").write_text("x")
    assert errors()
