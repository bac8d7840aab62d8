"""Running Dask tasks the same way on threads and on a cluster, with progress bars."""

import ctypes
import os
import pickle
import platform
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache, partial
from typing import Any, TypeVar

import dask
import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from dask.utils import funcname, key_split
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from stpeb.errors import InputError, MemoryLimitError
from stpeb.progress import progress_bar

PIECE_BYTES = 1_000_000
THREAD_BYTES = 150_000_000  # the most that a running task holds
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_T = TypeVar("_T")


class Runtime:
    """Runs tasks on a ``distributed.Client``, or on Dask's threads if there is none.

    ``checkpoint`` keeps finished stages, and ``vet`` checks the workers that have joined. ``threads`` is how many
    this process may use.
    """

    def __init__(
        self,
        client: Any = None,
        *,
        progress: bool = False,
        checkpoint: Any = None,
        memory_limit: int | None = None,
        vet: Callable[[], object] = lambda: None,
        threads: int | None = None,
    ) -> None:
        self.client, self.progress, self.memory_limit = client, progress, memory_limit
        self._checkpoint, self.vet = checkpoint, vet
        self.threads = int(threads or dask.config.get("num_workers", None) or CPU_COUNT)
        if memory_limit is not None:
            self.threads = min(self.threads, max(2, memory_limit // 10**9))
        self._background = ThreadPoolExecutor(1)

    def close(self) -> None:
        self._background.shutdown(wait=False, cancel_futures=True)

    def capacity(self) -> int:
        """How many tasks can run at once just now."""
        return max(sum(self.client.nthreads().values()), 1) if self.client else self.threads

    def meanwhile(self, work: Callable[[], _T]) -> Callable[[], _T]:
        """Start work that runs no tasks, in this process and after any earlier such work.

        Returns a function that waits for the outcome. With one thread, or under a memory limit, the work is only done
        when that is called.
        """
        if self.memory_limit is not None or (self.threads == 1 and self.client is None):
            return work
        return self._background.submit(copy_context().run, work).result

    def remember(self, stage: str, inputs: Any, compute: Callable[[], _T]) -> _T:
        """``compute()``, unless an earlier run has left its outcome for these inputs."""
        return compute() if self._checkpoint is None else self._checkpoint.remember(stage, inputs, compute)

    def identify(self, inputs: Any) -> str:
        """A short stand-in for large inputs of several stages."""
        return "" if self._checkpoint is None else self._checkpoint.fingerprint(inputs)

    def bar(self, label: str, total: int | None = None, unit: str = "task") -> tqdm:
        return progress_bar(label, total, unit, self.progress)

    def memory_bytes(self) -> float:
        """The most that one task may use."""
        from distributed.system import MEMORY_LIMIT

        workers = self.client.scheduler_info()["workers"].values() if self.client else ()
        most = min((worker["memory_limit"] or MEMORY_LIMIT for worker in workers), default=MEMORY_LIMIT)
        return min(most, self.memory_limit or most)

    def spare_bytes(self) -> float:
        """What this process may still take under its memory limit. The stages' own estimates allow for two threads."""
        if self.memory_limit is None:
            return float("inf")
        import psutil

        further = 0 if self.client else max(self.threads - 2, 0)
        return self.memory_limit - psutil.Process().memory_info().rss - further * THREAD_BYTES

    def require_memory(self, needed: float, stage: str) -> None:
        """Refuse a stage that would pass the limit."""
        if self.memory_limit is not None and needed > (spare := self.spare_bytes()):
            raise MemoryLimitError(
                f"--memory-limit is {self.memory_limit / 1e9:.3g} GB, and {stage} needs about "
                f"{(self.memory_limit - spare + needed) / 1e9:.2f} GB. Raise it, or use a smaller --mask."
            )

    def keep(self, tasks: Sequence[Delayed]) -> list[Delayed]:
        """Compute tasks and leave their results where the workers are."""
        if self.client is not None:
            return list(self.client.persist(list(tasks)))
        return [_literal(value) for value in self.gather(tasks)]

    def put(self, value: Any) -> Delayed:
        """Hand a value to the workers once. Unlike scattered data, it outlives the worker that holds it."""
        if self.client is None:
            return _literal(value)
        # Each piece is a graph of its own, so no graph is large, and the scheduler can send any piece again.
        data = pickle.dumps(value, protocol=5)
        if len(data) <= PIECE_BYTES:
            return self.keep([task(_rejoin, _literal(data))])[0]
        pieces = [self.keep([_literal(data[at : at + PIECE_BYTES])])[0] for at in range(0, len(data), PIECE_BYTES)]
        return self.keep([task(_rejoin, *pieces)])[0]

    def gather(self, tasks: Sequence[Delayed], label: str | None = None) -> list[Any]:
        """Compute tasks and bring their results here, in order, so that sums do not depend on timing."""
        with self.bar(label, len(tasks)) if label else tqdm(disable=True) as bar:
            if self.client is None:
                wanted = {one.key for one in tasks}
                counter = Callback(posttask=lambda key, *_: bar.update(key in wanted))
                options = {"num_workers": self.threads, "callbacks": [counter._callback]}
                # Given its scheduler by name, Dask would spend a fifth of a second importing `distributed`.
                get = dask.threaded.get if self.threads > 1 else dask.local.get_sync
                return list(dask.compute(*tasks, scheduler=get, **options))
            from distributed import KilledWorker, as_completed

            futures = self.client.compute(list(tasks))
            for _ in as_completed(futures, loop=self.client.loop):
                bar.update()
            self.vet()
            try:
                return self.client.gather(futures)
            except KilledWorker as error:
                raise InputError(
                    f"Each worker that took the task {key_split(error.task)} died, most likely for lack of memory. "
                    "Give the workers more, or fewer threads."
                ) from None


def task(function: Any, *inputs: Any, **constants: Any) -> Delayed:
    """A call as a task. Constants are bound first, so that Dask does not take dataclasses and tuples apart.

    Each task among the ``inputs`` must come by itself: those in a list would lose the stored results that they rest on.
    """
    for value in (*inputs, *constants.values()):
        if isinstance(value, list | tuple) and any(isinstance(item, Delayed) for item in value):
            raise TypeError(f"{funcname(function)} was given tasks in a list")
    return delayed(_Call(partial(function, **constants)), pure=False, traverse=False)(*inputs)


class _Call:
    def __init__(self, function: partial) -> None:
        self.function, self.__name__, self.origin = function, funcname(function), os.getpid()

    def __call__(self, *inputs: Any) -> Any:
        if os.getpid() != self.origin:
            _prepare_worker()
        return self.function(*inputs)


@cache
def _prepare_worker() -> None:
    import scipy.linalg  # noqa: F401 (it brings a BLAS of its own)

    threadpool_limits(1)  # workers started without a nanny would each use every core
    if platform.libc_ver()[0] == "glibc":
        # A nanny makes malloc return every freed array to the system, and page faults then take half the time.
        # These are the thresholds at which glibc's own adjustment stops.
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def _literal(value: Any) -> Delayed:
    return delayed(_Holder(value), pure=False, traverse=False)()


class _Holder:
    """Keeps Dask from searching, copying or hashing a large value."""

    __name__ = "value"

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def _rejoin(*pieces: bytes) -> Any:
    return pickle.loads(b"".join(pieces))
