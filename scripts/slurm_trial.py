"""Run slurm_cluster.py on a one-node SLURM of its own, in a network namespace that has only loopback.

python scripts/slurm_trial.py

Needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2. It changes none of their settings.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from benchmarks import inputs

import stpeb

_SETTINGS = """
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
JobCompType=jobcomp/filetxt
JobCompLoc={folder}/jobs.txt
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000 State=UNKNOWN
PartitionName=short Nodes=ALL Default=YES State=UP
"""


def _start_slurm(stack: ExitStack, folder: Path) -> None:
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # SLURM asks glibc only for kinds of address that the machine has, and 127.0.0.1 does not count as one.
    subprocess.run(["ip", "address", "add", "127.0.0.2/8", "dev", "lo"], check=True)
    (folder / "slurm.conf").write_text(_SETTINGS.format(host=socket.gethostname().split(".")[0], folder=folder))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    subprocess.run(["mungekey", "--create", "--keyfile", folder / "munge.key"], check=True)
    files = [
        f"--{kind}={folder}/munge.{kind.removesuffix('-file')}"
        for kind in ("socket", "key-file", "pid-file", "seed-file")
    ]
    for command in (["munged", "--foreground", "--force", *files], ["slurmctld", "-D"], ["slurmd", "-D"]):
        log = stack.enter_context((folder / f"{command[0]}.log").open("w"))
        stack.callback(stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log)).terminate)
        time.sleep(1)
    deadline = time.monotonic() + 20
    while time.monotonic() < deadline:
        if "idle" in subprocess.run(["sinfo", "-h"], capture_output=True, text=True).stdout:
            return
        time.sleep(1)
    sys.exit("SLURM did not start:\n" + "".join(path.read_text()[-1500:] for path in folder.glob("*.log")))


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        _start_slurm(stack, folder)
        root = inputs.bids(folder / "raw", *inputs.small_run(folder), 8)
        for number, bold in enumerate(sorted(root.rglob("*.nii.gz"))):  # a group needs participants who differ
            bold.unlink()
            inputs.small_run(folder, number)[0].rename(bold)
        sizes = "--queue short --interface lo --nodes 2 --cores 1 --memory 3GB"
        script = Path(__file__).with_name("slurm_cluster.py").resolve()
        subprocess.run([sys.executable, script, "raw", "out", *sizes.split()], cwd=folder, check=True, timeout=600)
        plain = [
            stpeb.bids(root, folder / "plain", level, report=False, quiet=True) for level in ("participant", "group")
        ]
        differences = []
        for path in (path for done in plain for path in done.results.values()):
            pair = (
                next(iter(stpeb.load(own).maps.values()))["ppm"]
                for own in (path, folder / "out" / path.relative_to(folder / "plain"))
            )
            differences.append(np.abs(np.subtract(*(image.get_fdata() for image in pair))).max())
        jobs = len((folder / "jobs.txt").read_text().splitlines())
        print(f"{len(differences)} results by {jobs} SLURM jobs; PPMs within {max(differences):.1g} of threads'")


if __name__ == "__main__":
    if sys.argv[1:] == ["--inside"]:
        main()
    else:
        sys.exit(subprocess.run(["unshare", "--net", sys.executable, __file__, "--inside"]).returncode)
