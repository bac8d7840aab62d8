"""Timing whole processes, and calls."""

import os
import platform
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

FIRST_RELEASE = "72dd825"


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_gb: float

    def __str__(self) -> str:
        return f"{self.wall_s:.1f} s wall, {self.cpu_s:.1f} CPU s, {self.peak_gb:.2f} GB"


def python(*arguments: Any, source: Path | None = None) -> Cost:
    """The cost of one Python process, with stpeb from ``source``. Its peak memory is that of its largest process."""
    # A child's peak memory starts from its parent's, so a small process stands between the two.
    command = [sys.executable, __file__, *map(str, arguments)]
    report = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, cwd=source)
    return Cost(*map(float, report.stdout.split()[-3:]))


def stpeb(*arguments: Any, source: Path | None = None) -> Cost:
    return python("-m", "stpeb", *arguments, "--quiet", "--overwrite", source=source)


def first_release(folder: Path) -> Path:
    """Its package, compiled, from this repository's history. `python -m` finds it there before the installed one."""
    archive, source = folder / "release.tar", folder / "release"
    source.mkdir()
    subprocess.run(["git", "archive", "-o", archive, FIRST_RELEASE, "stpeb"], cwd=Path(__file__).parents[2], check=True)
    subprocess.run(["tar", "-xf", archive, "-C", source], check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", source], check=True)
    return source


def side_by_side(runs: dict[str, Callable[[], Cost]], repeats: int) -> list[Cost]:
    """Take turns, keep each one's fastest run, and compare it with the first's."""
    rounds = [[run() for run in runs.values()] for _ in range(repeats)]
    best = [min(costs) for costs in zip(*rounds, strict=True)]
    for name, cost in zip(runs, best, strict=True):
        ratios = f"; {cost.wall_s / best[0].wall_s:.2f} x the time, {cost.peak_gb / best[0].peak_gb:.2f} x the memory"
        print(f"  {name}: {cost}{ratios * (cost is not best[0])}", flush=True)
    return best


def cpu_seconds(work: Callable[[], object], repeats: int) -> float:
    """The least CPU time of a call in this process, with one BLAS thread."""
    from threadpoolctl import threadpool_limits

    work()
    with threadpool_limits(1):
        return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=repeats))


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())
    return f"{name}, {os.cpu_count()} cores"


if __name__ == "__main__":
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, *sys.argv[1:]]).pid, 0)
    unit = 1 if sys.platform == "darwin" else 1024
    print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e9)
    sys.exit(os.waitstatus_to_exitcode(status))
