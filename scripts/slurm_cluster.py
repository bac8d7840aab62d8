"""Every participant of a BIDS data set, then the group, on one SLURM cluster that grows with the work.

python scripts/slurm_cluster.py BIDS_DIR OUT_DIR --queue NAME --interface ib0 [--print]

Needs dask-jobqueue, and this Python environment at the same path on the nodes. If the nodes see the data and OUT_DIR
too, they read, fit and write whole participants; otherwise this process reads and writes for them.
The scheduler listens on --interface; anyone who can reach it can run code as you, unless Dask's TLS is set.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import stpeb


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("bids_dir")
    parser.add_argument("out")
    parser.add_argument("--queue", required=True)
    parser.add_argument("--interface", required=True, help="the network that the nodes share")
    parser.add_argument("--nodes", type=int, default=4, help="the most jobs in the queue")
    parser.add_argument("--jobs", type=int, help="participants to fit at once (default: one a core)")
    parser.add_argument("--cores", type=int, default=8, help="for each job in the queue")
    parser.add_argument("--memory", default="16GB", help="likewise")
    parser.add_argument("--print", action="store_true", help="show the job script, and submit nothing")
    given = parser.parse_args(arguments)
    with SLURMCluster(
        queue=given.queue,
        cores=given.cores,
        processes=max(given.cores // 2, 1),
        memory=given.memory,
        walltime="02:00:00",
        interface=given.interface,
        job_script_prologue=["export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1"],
        # Workers retire before SLURM kills them, and hand on what they hold.
        worker_extra_args=["--lifetime", "110m", "--lifetime-stagger", "4m", "--dashboard-address", "127.0.0.1:0"],
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        if given.print:
            print(cluster.job_script())
            return 0
        cluster.adapt(minimum_jobs=0, maximum_jobs=given.nodes)
        with Client(cluster) as client:
            failures = stpeb.bids(given.bids_dir, given.out, client=client, jobs=given.jobs).failures
            failures = failures or stpeb.bids(given.bids_dir, given.out, "group", client=client).failures
    for name, cause in failures.items():
        print(f"{name}: {cause}")
    return 2 if failures else 0


if __name__ == "__main__":
    raise SystemExit(main())
