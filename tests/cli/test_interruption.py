import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from gallery import values

import stpeb
from stpeb.cli.main import main

FIT = ["fit", "pet.nii.gz", "--design", "scans.tsv", "--contrast", "go=task-rest", "--no-report", "--out", "out"]
# The command, which sends itself a signal once its prior is learned.
INTERRUPTED = """
import os, signal, sys, time
from stpeb.cli.main import main
from stpeb.spatial import contrast
signal.signal(signal.SIGINT, signal.default_int_handler)
contrast._window_size = lambda *_: (os.kill(os.getpid(), int(sys.argv[1])), time.sleep(60))
sys.exit(main(sys.argv[2:]))
"""


def interrupt(number):
    run = subprocess.run([sys.executable, "-c", INTERRUPTED, str(int(number)), *FIT], capture_output=True, text=True)
    assert run.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in run.stderr
    assert not Path("out").exists()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_the_same_command_resumes_and_gives_the_same_maps(study, capsys, number):
    interrupt(number)
    assert main(FIT) == 0
    said = capsys.readouterr().err
    assert "Resuming: the prior of go" in said
    assert "EM for" not in said
    assert not Path("out.checkpoint").exists()
    resumed, straight = stpeb.load("out"), stpeb.fit(**study)
    assert resumed.summary["contrasts"] == straight.summary["contrasts"]
    for stat in straight.maps["go"]:
        np.testing.assert_array_equal(values(resumed, stat), values(straight, stat))


@pytest.mark.parametrize("change", ["option", "input"])
def test_changes_are_noticed(study, capsys, change):
    interrupt(signal.SIGKILL)
    if change == "input":
        Path("scans.tsv").write_text("condition\n" + "rest\nrest\ntask\n" * 4)
    assert main(FIT + ["--psf-fwhm", "5"] * (change == "option")) == 0
    said = capsys.readouterr().err
    assert "have changed" in said
    assert "Resuming" not in said
