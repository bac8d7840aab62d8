"""Real scheduler and worker processes on loopback."""

import datetime
import json
import os
import shlex
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import dask
import gallery
import numpy as np
import psutil
import pytest
import slurm_cluster
from distributed import Client, LocalCluster
from distributed.cli import dask_worker
from gallery import values
from processes import KILLER, assert_same, running_cluster

import stpeb
from stpeb import InputError
from stpeb.cluster.connecting import open_runtime
from stpeb.cluster.runtime import task


@pytest.fixture
def options(study):
    return {**study, "gm": "gm.nii.gz", "psf_fwhm": 5}


def test_threads_and_clusters_give_the_same_maps(options):
    environment, threads = dict(os.environ), stpeb.fit(**options)
    assert_same(stpeb.fit(**options, workers=2), threads)
    assert dict(os.environ) == environment
    with open_runtime(2, None, None, False) as runtime:
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        python = [process for process in processes if "chrom" not in process.name()]
        assert {c.laddr.ip for p in python for c in p.net_connections() if c.status == "LISTEN"} == {"127.0.0.1"}
        assert_same(stpeb.fit(**options, scheduler=runtime.client.scheduler.address), threads)
        assert all(runtime.client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_tasks_in_a_list_are_refused():
    with pytest.raises(TypeError, match="in a list"):
        task(np.concatenate, [task(np.ones, shape=2)])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_adaptive_cluster_starts_from_no_workers(options):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="200ms", wait_count=50)
        assert not client.nthreads()
        result = stpeb.fit(**options)
        assert not stpeb.bids(gallery.write_bids(Path("raw"), 2), "out", report=False, quiet=True).failures
    assert_same(result, stpeb.fit(**options))


def test_a_script_needs_no_main_guard(study):
    Path("script.py").write_text(
        f"import stpeb\nprint('begun')\nstpeb.fit(**{study}, workers=1, out='out', report=False)"
    )
    run = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=200)
    assert (run.returncode, run.stdout, run.stderr) == (0, "begun\n", "")
    assert values(stpeb.load("out"), "ppm").max() > 0.95


def test_no_graph_carries_a_large_array(rng):
    head = gallery.anatomy((100, 100, 40), 2, rng, rounded=False)
    mask = head.space.image(np.indices(head.space.shape).max(axis=0) < 10)
    scans = head.space.image(rng.standard_normal((*head.space.shape, 6)))
    limit = dask.config.set({"distributed.admin.large-graph-warning-threshold": "1.2MB"})
    with open_runtime(1, None, None, False) as runtime, limit, warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        with pytest.raises(UserWarning, match="large graph"):
            runtime.client.compute(dask.delayed(np.sum)(head.grey))
        options = {"mask": mask, "gm": head.space.image(head.grey), "prior": "adaptive", "quiet": True}
        assert stpeb.group(scans, client=runtime.client, **options).summary["contrasts"]["mean"]["converged"]


@pytest.mark.parametrize("stage", ["append", "of_block", "local_modes", "score", "tile_posteriors"])
def test_a_worker_killed_in_any_stage(options, tmp_path, stage):
    with running_cluster(tmp_path) as cluster:
        workers = [cluster.worker(KILLER.format(stage, stage)) for _ in range(2)]
        cluster.client(2).close()
        result = stpeb.fit(**options, scheduler=cluster.file)
        assert [worker.poll() for worker in workers].count(-9) == 1
    assert_same(result, stpeb.fit(**options))


def test_a_task_that_kills_every_worker_is_a_clear_error(options, tmp_path):
    with running_cluster(tmp_path, DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="0") as cluster:
        cluster.worker(KILLER.format("local_modes", "once"))
        with pytest.raises(InputError, match=r"Each worker that took the task .* died"):
            stpeb.fit(**options, scheduler=cluster.file)


def test_a_worker_that_joins_late_is_used_even_after_all_others_have_died(options, tmp_path):
    wait = "import os, time\nwhile not os.path.exists('killed-score'): time.sleep(0.05)"
    with running_cluster(tmp_path) as cluster:
        first, _ = cluster.worker(KILLER.format("score", "score")), cluster.worker(wait)
        result = stpeb.fit(**options, scheduler=cluster.file)
        assert first.poll() == -9
    assert_same(result, stpeb.fit(**options))


@pytest.mark.parametrize(
    ("preload", "message"),
    [
        ("import sys; sys.modules['stpeb'] = None", "cannot import stpeb"),
        ("import stpeb; stpeb.__version__ = '0.0.1'", r"has stpeb 0\.0\.1"),
    ],
)
def test_workers_without_this_version_are_refused(options, tmp_path, preload, message):
    with running_cluster(tmp_path) as cluster, pytest.raises(InputError, match=f"worker at .* {message}"):
        cluster.worker(preload)
        stpeb.fit(**options, scheduler=cluster.file)


def test_an_unreachable_scheduler(options):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match=r"Cannot reach a Dask scheduler at tcp://127\.0\.0\.1"):
            stpeb.fit(**options, scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    with pytest.raises(InputError, match=r"Cannot read nowhere\.json"):
        stpeb.fit(**options, scheduler="nowhere.json")


def write_certificate(path):
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test")
    now, day, pem = datetime.datetime.now(datetime.UTC), datetime.timedelta(1), serialization.Encoding.PEM
    signed = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).sign(key, hashes.SHA256())
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(secret + signed.public_bytes(pem))
    return str(path)


def test_dasks_tls_settings_are_honoured(options, tmp_path):
    pem, prefix = write_certificate(tmp_path / "test.pem"), "DASK_DISTRIBUTED__COMM__"
    settings = {f"{prefix}TLS__{role}__CERT": pem for role in ("SCHEDULER", "WORKER", "CLIENT")}
    settings |= {f"{prefix}TLS__CA_FILE": pem, f"{prefix}REQUIRE_ENCRYPTION": "True"}
    with running_cluster(tmp_path, "--protocol", "tls", **settings) as cluster:
        cluster.worker()
        assert json.loads(Path(cluster.file).read_text())["address"].startswith("tls://")
        command = "-m stpeb fit pet.nii.gz --design scans.tsv --contrast go=task-rest --no-report --out out"
        subprocess.run(
            [sys.executable, *command.split(), "--scheduler", cluster.file], env=cluster.environment, check=True
        )
        with pytest.raises(InputError, match="TLS"):
            stpeb.fit(**options, scheduler=cluster.file)
    assert values(stpeb.load("out"), "ppm").max() > 0.95


def test_the_slurm_examples_job_script(capsys):
    loopback = next(name for name, own in psutil.net_if_addrs().items() if "127.0.0.1" in [a.address for a in own])
    assert slurm_cluster.main(["raw", "out", "--queue", "short", "--interface", loopback, "--print"]) == 0
    script = capsys.readouterr().out
    for line in ("#SBATCH -p short", "#SBATCH --cpus-per-task=8", "#SBATCH -t 02:00:00", "export OMP_NUM_THREADS=1"):
        assert line in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)
    python, _, _, *arguments = shlex.split(script.strip().splitlines()[-1])
    worker = dask_worker.main.make_context("worker", arguments).params
    assert (python, worker["nthreads"], worker["interface"]) == (sys.executable, 2, loopback)
    assert worker["scheduler"].startswith("tcp://127.0.0.1")
