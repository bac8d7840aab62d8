"""Where the tasks run: threads, a local cluster on loopback, or the user's cluster."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any, NamedTuple

from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from stpeb._version import __version__
from stpeb.cluster.runtime import Runtime
from stpeb.errors import InputError, tell

_CONNECT_SECONDS = 5
_PATIENCE_SECONDS = 2  # before the user is told that there are no workers


class Threads(NamedTuple):
    """In place of a client: run on this many of this process's threads, whatever client is active."""

    number: int


@contextmanager
def _restored_environment() -> Iterator[None]:
    """Starting a cluster leaves OMP_NUM_THREADS=1 and the like in this process's environment."""
    before = dict(os.environ)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextmanager
def _script_hidden() -> Iterator[None]:
    """Keep new workers from running the user's script, which would start a cluster again if it has no main guard.

    They need nothing of it, and multiprocessing does not run a main module that goes by this very name.
    """
    main = sys.modules["__main__"]
    before, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before


def _local_client(stack: ExitStack, workers: int, memory_limit: int | None) -> Any:
    from distributed import Client, LocalCluster

    stack.enter_context(_restored_environment())
    stack.enter_context(_script_hidden())
    # By default the dashboard listens on every interface; dashboard_address=None does not stop that.
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=max(1, CPU_COUNT // workers),
        processes=True,
        memory_limit=memory_limit or "auto",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=40,
    )
    return stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))


def _remote_client(stack: ExitStack, scheduler: str) -> Any:
    """Join by address or by scheduler file. Dask's own configuration supplies any TLS settings."""
    from distributed import Client

    address = scheduler
    if "://" not in scheduler and (scheduler.endswith(".json") or Path(scheduler).is_file()):
        try:
            address = json.loads(Path(scheduler).read_bytes()).get("address", "")
        except (OSError, ValueError, AttributeError) as error:
            raise InputError(f"Cannot read {scheduler} as a Dask scheduler file ({error}). Check the path.") from None
        if not isinstance(address, str) or not address:
            raise InputError(f"{scheduler} holds no address. Give the file that dask scheduler --scheduler-file wrote.")
    try:
        return stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address} ({' '.join(str(error).split())}). Check that it runs, its "
            "address, and Dask's TLS settings."
        ) from None


class _Vetting:
    """Checks that the scheduler, and each worker once it has joined, has this version of stpeb."""

    def __init__(self, client: Any) -> None:
        def version() -> str | None:  # nested, so that it travels as code to where stpeb may be missing
            try:
                return __import__("stpeb").__version__
            except ImportError:
                return None

        self._client, self._version, self._seen = client, version, set[str]()
        self._require("scheduler", {client.scheduler.address: client.run_on_scheduler(version)})

    def __call__(self) -> None:
        if new := sorted(set(self._client.nthreads()) - self._seen):
            try:
                versions = self._client.run(self._version, workers=new, on_error="ignore")
            except OSError:  # one has died meanwhile; the rest are asked next time
                return
            self._require("worker", versions)
            self._seen.update(versions)

    @staticmethod
    def _require(role: str, versions: dict[str, str | None]) -> None:
        for address, found in versions.items():
            if found != __version__:
                cause = "cannot import stpeb" if found is None else f"has stpeb {found}"
                raise InputError(f"The Dask {role} at {address} {cause}. Install stpeb {__version__} there.")


def active_client() -> Any:
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None


def _await_a_worker(client: Any) -> None:
    """An adaptive cluster starts workers only once there is a task, so it is a task that is waited for."""
    first = client.submit(os.getpid, pure=False)
    try:
        first.result(_PATIENCE_SECONDS)
    except TimeoutError:
        tell(f"The cluster at {client.scheduler.address} has no workers yet; waiting.", UserWarning)
        first.result()


@contextmanager
def open_runtime(
    workers: int | None,
    scheduler: str | None,
    client: Any,
    progress: bool,
    memory_limit: int | None = None,
    checkpoint: Any = None,
) -> Iterator[Runtime]:
    """Use ``client`` or the one that is active, unless told to start or join a cluster. BLAS gets one thread."""
    with ExitStack() as stack:
        if workers is not None:
            client = _local_client(stack, workers, memory_limit)
        elif scheduler is not None:
            client = _remote_client(stack, str(scheduler))
        threads, client = (client.number, None) if isinstance(client, Threads) else (None, client or active_client())
        vet: Callable[[], object] = _Vetting(client) if client else lambda: None
        if client and not client.nthreads():
            _await_a_worker(client)
        vet()
        stack.enter_context(threadpool_limits(1))
        options = {"progress": progress, "checkpoint": checkpoint, "memory_limit": memory_limit}
        yield stack.enter_context(closing(Runtime(client, vet=vet, threads=threads, **options)))
