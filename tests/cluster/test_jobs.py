"""Participants whose workers die, and commands that meet in one folder."""

import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import gallery
import pytest
from processes import KILLER, assert_same, running_cluster

import stpeb
from stpeb.cli.main import main
from stpeb.cluster.connecting import open_runtime

QUICK = {"prior": "voxelwise", "report": False, "quiet": True}
DEADLY = """
import os
from stpeb.workflows.bids.participants import Participants
fit = Participants.harmless = getattr(Participants, "harmless", Participants._fit)  # Dask loads this twice
Participants._fit = lambda self, label, *more: os.kill(os.getpid(), 9) if label == "01" else fit(self, label, *more)
"""
# A command that stops for good, having said so, when a function of this name is called.
STUCK = """
import sys, time
from stpeb.cli.main import main

def watch(frame, event, _):
    if event == "call" and frame.f_code.co_name == sys.argv[1]:
        print("stuck", flush=True)
        time.sleep(600)

sys.setprofile(watch)
main(sys.argv[2:])
"""


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return gallery.write_bids(Path("raw"), 3)


def names_in(folder):
    return sorted(path.relative_to(folder) for path in Path(folder).rglob("*"))


@pytest.mark.parametrize("stage", ["tile_posteriors", "_write_tables"])
def test_a_worker_killed_in_mid_participant_loses_nothing(root, tmp_path, stage):
    with running_cluster(tmp_path) as cluster:
        workers = [cluster.worker(KILLER.format(stage, stage)) for _ in range(2)]
        expected = stpeb.bids(root, "plain", report=False, quiet=True)
        with cluster.client(2) as client:
            done = stpeb.bids(root, "out", client=client, report=False, quiet=True)
        assert [worker.poll() for worker in workers].count(-9) == 1
    assert not done.failures and names_in("out") == names_in("plain")
    for name, path in expected.results.items():
        assert_same(stpeb.load(done.results[name]), stpeb.load(path))


@pytest.mark.parametrize(("count", "dead"), [(2, 2), (4, 3)])
def test_a_participant_who_kills_workers_is_reported_and_the_rest_finish(root, tmp_path, count, dead):
    with running_cluster(tmp_path) as cluster:
        workers = [cluster.worker(DEADLY) for _ in range(count)]
        with cluster.client(count) as client:
            done = stpeb.bids(root, "out", client=client, **QUICK)
        assert [worker.poll() for worker in workers].count(-9) == dead
    assert list(done.results) == ["sub-02", "sub-03"], done.failures
    assert list(done.failures) == ["sub-01"] and "Workers died" in done.failures["sub-01"]
    assert not list(Path("out").glob("sub-01/**/*fit.json"))


def test_warnings_and_errors_come_back_under_the_participants_name(root):
    for path in root.glob("derivatives/fmriprep/sub-0[12]/func/*confounds*"):
        path.unlink()
    next(root.glob("derivatives/fmriprep/sub-03/func/*bold.nii.gz")).write_bytes(b"no image")
    with open_runtime(1, None, None, False) as runtime, pytest.warns(UserWarning) as caught:
        done = stpeb.bids(root, "out", client=runtime.client, **QUICK)
        bold = next(root.glob("derivatives/fmriprep/sub-01/func/*bold.nii.gz"))
        bold.write_bytes(bold.read_bytes()[:-3000])
        with pytest.raises(stpeb.InputError, match=f"Cannot read {bold}"):
            stpeb.fit(bold, events=next(root.glob("sub-01/func/*")), contrasts="go", client=runtime.client, quiet=True)
    assert {str(one.message)[:29] for one in caught} >= {f"sub-0{k} has no confounds table" for k in (1, 2)}
    assert list(done.failures) == ["sub-03"] and "Cannot read" in done.failures["sub-03"]


FIT = "fit pet.nii.gz --design scans.tsv --contrast go=task-rest --prior voxelwise --out out"


@pytest.mark.parametrize(
    ("command", "stage"),
    [
        (FIT, "report_of"),
        (f"{FIT} --no-report --workers 1", "fit_classical"),
        ("group --effects pet.nii.gz --prior none --no-report --out out", "analyse"),
        ("bids raw out participant --participant-label 01 --prior voxelwise --no-report", "_write_tables"),
    ],
)
def test_a_second_command_stops_at_once_and_a_killed_one_leaves_nothing(
    study, root, monkeypatch, capsys, command, stage
):
    Path("temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(Path("temporary").absolute()))
    monkeypatch.setattr(tempfile, "tempdir", None)
    with subprocess.Popen([sys.executable, "-c", STUCK, stage, *command.split()], stdout=subprocess.PIPE) as first:
        try:
            assert first.stdout.readline() == b"stuck\n"
            assert main(command.split()) == 2
        finally:
            first.send_signal(signal.SIGKILL)
    said = capsys.readouterr().err
    assert "Another command is making out" in said and "Reading" not in said
    assert not list(Path().rglob("*fit.json"))
    assert main(command.split()) == 0
    assert not list(Path().rglob(".stpeb*"))
