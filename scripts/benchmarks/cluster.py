"""Whole-brain PET fits on one and on two one-thread workers."""

import pickle
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
from distributed import Client, LocalCluster, get_task_stream

from benchmarks import inputs
from stpeb.cli.main import main
from stpeb.spatial.solver.graph import PooledLikelihood
from stpeb.workflows.demonstration import activations
from stpeb.workflows.simulate import mni_anatomy


def _timed(command: list[str], count: int) -> tuple[float, float, float]:
    """Wall seconds, seconds in tasks, and the most bytes of values that an EM step sends and gets back."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=count, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        client.run(lambda: __import__("stpeb.spatial.solver.graph") and None)
        plain, sizes = PooledLikelihood._total, []

        def total(likelihood: PooledLikelihood, *arguments: object, **constants: object) -> object:
            value = plain(likelihood, *arguments, **constants)
            if "exact" in constants:
                sizes.append(len(likelihood._parts) * len(pickle.dumps((value, constants))))
            return value

        with get_task_stream(client) as stream, patch.object(PooledLikelihood, "_total", total):
            start = time.perf_counter()
            assert main([*command, "--quiet", "--overwrite"]) == 0
            wall = time.perf_counter() - start
    spans = (span for task in stream.data for span in task["startstops"] if span["action"] == "compute")
    return wall, sum(span["stop"] - span["start"] for span in spans), max(sizes)


def workers(folder: Path, repeats: int) -> None:
    head = mni_anatomy()
    truths = {"the demo": activations(head), "a prior draw": head.prior_draw(4, 4, np.random.default_rng(1))}
    for name, truth in truths.items():
        command = list(map(str, inputs.pet(folder, head, truth)))
        rounds = [[_timed(command, count) for count in (1, 2)] for _ in range(repeats)]
        (one, busy, moved), (two, crowded, _) = map(min, zip(*rounds, strict=True))
        serial = 1 - busy / one
        print(f"  {name}: one worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} x as fast")
        print(f"    with two, the same tasks take {crowded / busy:.2f} x as long; serial share {serial:.0%}")
        print(f"    the largest EM step moves {moved / 1e3:.0f} kB of hyperparameters and scores")
        print(f"    projection to 64 workers by Amdahl's law, not measured: {1 / (serial + (1 - serial) / 64):.1f} x")
