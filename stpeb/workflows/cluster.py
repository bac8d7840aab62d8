"""Where the tasks run: threads, a local cluster on loopback, or the user's cluster."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from stpeb.errors import InputError
from stpeb.spatial.runtime import Runtime

_CONNECT_SECONDS = 10


@contextmanager
def _restored_environment() -> Iterator[None]:
    """Starting a cluster leaves OMP_NUM_THREADS=1 and the like in this process's environment."""
    before = dict(os.environ)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def _local_client(stack: ExitStack, workers: int) -> Any:
    from distributed import Client, LocalCluster

    stack.enter_context(_restored_environment())
    # By default the dashboard listens on every interface; dashboard_address=None does not stop that.
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=max(1, CPU_COUNT // workers),
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=40,
    )
    return stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


def _remote_client(stack: ExitStack, address: str) -> Any:
    from distributed import Client

    try:
        return stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({error}). Check that it runs, and its address."
        ) from None


def _active_client() -> Any:
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None


@contextmanager
def open_runtime(workers: int | None, scheduler: str | None, client: Any, progress: bool) -> Iterator[Runtime]:
    """Use ``client`` or the one that is active, unless told to start or join a cluster. BLAS gets one thread."""
    with ExitStack() as stack:
        if workers is not None:
            client = _local_client(stack, workers)
        elif scheduler is not None:
            client = _remote_client(stack, scheduler)
        stack.enter_context(threadpool_limits(1))
        yield Runtime(client or _active_client(), progress=progress)
