"""Speed and memory, each beside a peer or a baseline in one run. docs/benchmarks.md has the method.

python scripts/benchmark.py [NAME ...] [--repeats N]
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import arrays, cluster, groups, measure, series

ALL = (
    *(series.localizer, series.large, series.surface, series.scaling, series.pet, series.pet_from_prior),
    *(cluster.workers, cluster.participants, cluster.many, arrays.kernels, arrays.peb, groups.flame, groups.hybrid),
    *(groups.permutations, groups.thousand),
)

if __name__ == "__main__":
    benchmarks = {benchmark.__name__: benchmark for benchmark in ALL}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(benchmarks)} (default: all)")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    print(measure.machine())
    for chosen in arguments.names or benchmarks:
        print(chosen, flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            benchmarks[chosen](Path(scratch), arguments.repeats)
