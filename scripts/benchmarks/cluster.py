"""Fits and participants on a scheduler and workers of one thread, each a process of its own, on loopback."""

import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import psutil
import studies
from dask.utils import key_split
from distributed import Client, get_task_stream

from benchmarks import inputs, measure
from stpeb.cli.main import main
from stpeb.cluster.runtime import Runtime
from stpeb.workflows.demonstration import activations
from stpeb.workflows.simulate import mni_anatomy

_MANY_WORKERS, _MANY_PARTICIPANTS = 64, 1000


class Cluster(NamedTuple):
    file: Path
    client: Client
    processes: list[psutil.Popen]  # the scheduler, then the workers

    def cpu_s(self) -> np.ndarray:
        """So far, of the scheduler and of all workers."""
        scheduler, *workers = (sum(process.cpu_times()[:2]) for process in self.processes)
        return np.array([scheduler, sum(workers)])


@contextmanager
def _cluster(folder: Path, workers: int) -> Iterator[Cluster]:
    file = folder / "scheduler.json"
    file.unlink(missing_ok=True)
    local = [
        "--scheduler-file",
        str(file),
        "--host",
        "127.0.0.1",
        "--dashboard-address",
        "127.0.0.1:0",
        "--no-dashboard",
    ]
    local += ["--preload", "stpeb.workflows.fit.command"]  # as in a cluster that has been running for a while
    worker = ["--no-nanny", "--nthreads", "1", "--memory-limit", "10GB"]
    roles = [("scheduler", ["--port", "0"]), *[("worker", worker)] * workers]
    commands = ([sys.executable, "-m", f"distributed.cli.dask_{role}", *local, *own] for role, own in roles)
    processes = [psutil.Popen(command, stderr=subprocess.DEVNULL) for command in commands]
    try:
        with Client(scheduler_file=str(file), set_as_default=False) as client:
            client.wait_for_workers(workers)
            yield Cluster(file, client, processes)
    finally:
        for process in processes:
            process.kill()
            process.wait()


class Timed(NamedTuple):
    """``spread_s`` is what the tasks would take on many workers, and ``directing_s`` is the client's CPU time."""

    wall_s: float
    tasks_s: float
    spread_s: float
    directing_s: float


def _timed_fit(folder: Path, command: list[str], workers: int) -> Timed:
    gather, waits = Runtime.gather, []

    def noted(*arguments: object) -> list:
        results = gather(*arguments)
        waits.append(time.time())
        return results

    with _cluster(folder, workers) as cluster, get_task_stream(cluster.client) as stream:
        start, used = time.perf_counter(), time.process_time()
        with patch.object(Runtime, "gather", noted):
            assert main([*command, "--scheduler", str(cluster.file), "--quiet", "--overwrite"]) == 0
        wall, directing = time.perf_counter() - start, time.process_time() - used
    # Tasks of one kind between two waits of the client can run side by side, but no faster than their longest.
    phases = defaultdict(list)
    for task in stream.data:
        for span in (span for span in task["startstops"] if span["action"] == "compute"):
            phases[np.searchsorted(waits, span["start"]), key_split(task["key"])].append(span["stop"] - span["start"])
    spread = sum(max(*own, sum(own) / _MANY_WORKERS) for own in phases.values())
    return Timed(wall, sum(map(sum, phases.values())), spread, directing)


def workers(folder: Path, repeats: int) -> None:
    head = mni_anatomy()
    truths = {"the demo": activations(head), "a prior draw": head.prior_draw(4, 4, np.random.default_rng(1))}
    for name, truth in truths.items():
        command = list(map(str, inputs.pet(folder, head, truth)))
        rounds = [[_timed_fit(folder, command, count) for count in (1, 2)] for _ in range(repeats)]
        one, two = map(min, zip(*rounds, strict=True))
        serial, many = 1 - one.tasks_s / one.wall_s, one.directing_s + one.spread_s
        print(
            f"  {name}: one worker {one.wall_s:.1f} s, two {two.wall_s:.1f} s: {one.wall_s / two.wall_s:.2f} x as fast"
        )
        print(f"    with two, the same tasks take {two.tasks_s / one.tasks_s:.2f} x as long; serial share {serial:.1%}")
        print(f"    the client's CPU time, some of it beside the worker's: {one.directing_s:.1f} s")
        amdahl = 1 / (serial + (1 - serial) / _MANY_WORKERS)
        print(f"    projections to {_MANY_WORKERS} workers, not measured: {amdahl:.1f} x by Amdahl's law,")
        print(f"    {one.wall_s / many:.1f} x by the client's CPU time and each phase's longest task", flush=True)


class Shares(NamedTuple):
    client: measure.Cost
    scheduler_s: float
    workers_s: float

    def __str__(self) -> str:
        share = self.client.cpu_s / (self.client.cpu_s + self.scheduler_s + self.workers_s)
        others = f"the scheduler {self.scheduler_s:.1f} CPU s, the workers {self.workers_s:.1f}"
        return f"the client {self.client}, which is {share:.1%} of all CPU time; {others}"


def _bids(cluster: Cluster, root: Path, *options: object) -> Shares:
    before = cluster.cpu_s()
    client = measure.stpeb("bids", root, f"{root}-out", "participant", "--scheduler", cluster.file, *options)
    return Shares(client, *(cluster.cpu_s() - before))


def participants(folder: Path, repeats: int) -> None:
    """Six copies of the localizer on two workers, with their reports."""
    bold, events = (studies.DATA / "fmri_localizer" / name for name in ("bold.nii.gz", "events.tsv"))
    root, count = inputs.bids(folder / "raw", bold, events, 6), 6
    with _cluster(folder, 2) as cluster:
        best = min(_bids(cluster, root, "--contrast", f"places={studies.LOCALIZER['places']}") for _ in range(repeats))
    print(f"  {best}")
    working = -(-_MANY_PARTICIPANTS // _MANY_WORKERS) * best.workers_s / count
    print(f"  projection, not measured: {_MANY_PARTICIPANTS:,} on {_MANY_WORKERS} workers take {working:.0f} s")


def many(folder: Path, repeats: int) -> None:
    """Small participants on two workers, without reports."""
    small = inputs.small_run(folder)
    roots = {count: inputs.bids(folder / f"raw{count}", *small, count) for count in (20, 200)}
    with _cluster(folder, 2) as cluster:
        rounds = [[_bids(cluster, root, "--no-report") for root in roots.values()] for _ in range(repeats)]
    few, more = map(min, zip(*rounds, strict=True))
    print(f"  20: {few}\n  200: {more}")
    times, memory = more.client.wall_s / few.client.wall_s, more.client.peak_gb / few.client.peak_gb
    print(f"  {times:.1f} x the time, and {memory:.3f} x the client's memory")
    each = (more.client.cpu_s + more.scheduler_s - few.client.cpu_s - few.scheduler_s) / 180
    print(f"  each further one costs the client and the scheduler {1000 * each:.0f} CPU ms")
