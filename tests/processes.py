"""A real scheduler and workers on loopback."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from distributed import Client

from stpeb.io.opening import open_image

# Run by a worker as it starts. The first worker to call one of these functions is killed in it.
KILLER = """
import os, sys, threading

def watch(frame, event, _):
    if event == "call" and frame.f_code.co_name == "{}" and "stpeb" in frame.f_code.co_filename:
        try:
            os.close(os.open("killed-{}", os.O_CREAT | os.O_EXCL))
        except FileExistsError:
            return sys.setprofile(None)
        os.kill(os.getpid(), 9)

threading.setprofile(watch)
"""


# Run by a worker that is to have a file system of its own.
BLIND = "from stpeb.cluster.files import Sight\nSight.is_shared = lambda _: False"
# One that stands for such a worker that joins late: it passes the client's first look, which is no task.
LATE = f"import threading\n{BLIND.removesuffix('False')}threading.current_thread() is threading.main_thread()"


class Cluster:
    def __init__(self, folder, environment):
        self.folder, self.file, self.processes = folder, str(folder / "scheduler.json"), []
        self.environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(folder), **environment}

    def start(self, role, *arguments):
        local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", "--scheduler-file", self.file, *local]
        with (self.folder / "log").open("a") as log:
            process = subprocess.Popen([*command, *arguments], env=self.environment, stderr=log, cwd=self.folder)
        self.processes.append(process)
        return self.processes[-1]

    def worker(self, preload=""):
        script = self.folder / f"preload{len(self.processes)}.py"
        script.write_text(preload)
        return self.start("worker", "--no-nanny", "--nthreads", "1", "--preload", script)

    def client(self, workers):
        client = Client(scheduler_file=self.file, set_as_default=False)
        client.wait_for_workers(workers, timeout=60)
        return client


@contextmanager
def running_cluster(folder, *arguments, **environment):
    cluster = Cluster(folder, environment)
    try:
        scheduler = cluster.start("scheduler", "--port", "0", *arguments)
        while not (Path(cluster.file).is_file() and Path(cluster.file).read_text().endswith("}")):
            assert scheduler.poll() is None, (folder / "log").read_text()
            time.sleep(0.05)
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()


def _values(image):
    return np.array(list(open_image(image, "map", []).volumes()))


def assert_same(result, expected):
    assert {name: list(own) for name, own in result.maps.items()} == {n: list(o) for n, o in expected.maps.items()}
    for name, maps in expected.maps.items():
        for stat, image in maps.items():
            np.testing.assert_allclose(_values(result.maps[name][stat]), _values(image), rtol=1e-5, atol=1e-6)
    assert len(result.summary["warnings"]) == len(expected.summary["warnings"])
