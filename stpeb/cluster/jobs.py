"""Whole jobs, such as participants, on a cluster's workers. One that kills its worker does not stop the others."""

import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from stpeb.cluster.connecting import Threads
from stpeb.cluster.files import Sight
from stpeb.cluster.runtime import Runtime, task
from stpeb.errors import tell

_TRIES = 3
_JOB_BYTES = 1.5e9  # about what a whole brain takes; a worker with less for each thread gets fewer jobs
_POLL_SECONDS, _FETCH_SECONDS = 1.0, 20.0

Job = Callable[[Any, str, Any], Any]  # takes what all share, its name, and the client that it is to use


class Mishap(Enum):
    KILLED = "its workers died"
    UNSEEN = "its worker cannot see the files"


def _run(shared: Any, sight: Sight, *, job: Job, name: str, mark: Path, threads: int | None) -> Any:
    """``mark`` exists while the job runs. The scheduler reruns a dead worker's tasks, so finding it tells of a death.

    Without a number of ``threads``, the job spreads its own tasks over the cluster.
    """
    if not sight.is_shared():
        return Mishap.UNSEEN
    if mark.exists():
        return Mishap.KILLED
    mark.touch()
    try:
        if threads is not None:
            return job(shared, name, Threads(threads))
        from distributed import worker_client

        with worker_client() as client:
            return job(shared, name, client)
    finally:
        mark.unlink(missing_ok=True)


def _answer(future: Any) -> Any:
    from distributed import KilledWorker

    try:
        return future.result(_FETCH_SECONDS)
    except (KilledWorker, TimeoutError):  # a worker may also die between ending a job and handing over its answer
        future.cancel()
        return Mishap.KILLED


class Jobs:
    """Runs ``at_once`` jobs at a time, or by default one for each of the workers' threads.

    They go to the scheduler a few at a time, so this process's memory does not grow with their number.
    """

    def __init__(self, runtime: Runtime, sight: Sight, job: Job, shared: Any, at_once: int | None) -> None:
        self._runtime, self._sight, self._job, self._at_once = runtime, sight, job, at_once
        self._inputs = runtime.put(shared), runtime.put(sight)
        self._running: dict[Any, tuple[str, Path]] = {}
        self._ended: SimpleQueue[Any] = SimpleQueue()

    def _plan(self, count: int) -> tuple[int, int | None]:
        """How many of ``count`` jobs to have at the scheduler, and the threads of each, as `_run` takes them."""
        workers, threads = self._runtime.client.nthreads(), self._runtime.capacity()
        most = self._at_once
        if most is None and workers:
            # A memory limit is a whole process's, so it cannot be shared.
            a_worker = 1 if self._runtime.memory_limit else max(int(self._runtime.memory_bytes() // _JOB_BYTES), 1)
            most = a_worker * len(workers) if a_worker < max(workers.values()) else None
        together = min(most or threads, count)
        own = None if 2 * together <= len(workers) else max(threads // max(together, len(workers)), 1)
        # Jobs that wait keep the workers busy, and make an adaptive cluster grow.
        return most or 2 * max(threads, 4), own

    def _submit(self, name: str, threads: int | None) -> None:
        mark = self._sight.folder / uuid.uuid4().hex
        call = task(_run, *self._inputs, job=self._job, name=name, mark=mark, threads=threads)
        self._running[future := self._runtime.client.compute(call)] = name, mark
        future.add_done_callback(self._ended.put)

    def _next_ended(self) -> tuple[str, Any]:
        client, is_told = self._runtime.client, False
        while True:
            try:
                if (future := self._ended.get(timeout=_POLL_SECONDS)) in self._running:
                    self._runtime.vet()
                    return self._running.pop(future)[0], _answer(future)
            except Empty:
                if client.nthreads():
                    continue
                # With no worker left, none will rerun a job and find its mark.
                for future in (future for future, (_, mark) in self._running.items() if mark.exists()):
                    future.cancel()
                    return self._running.pop(future)[0], Mishap.KILLED
                if not is_told:
                    tell(f"The cluster at {client.scheduler.address} has no workers just now; waiting.", UserWarning)
                    is_told = True

    def run(self, names: Sequence[str]) -> Iterator[tuple[str, Any]]:
        """Each job's name and answer, or its `Mishap`, as they come.

        A job whose worker died is tried again at the end and alone, so that it is not blamed for another's fault,
        and the others are done before it can kill again.
        """
        waiting, suspects, deaths = deque(names), deque[str](), Counter[str]()
        try:
            while waiting or suspects or self._running:
                most, threads = self._plan(len(names))
                while waiting and len(self._running) < most:
                    self._submit(waiting.popleft(), threads)
                if not self._running:
                    self._submit(suspects.popleft(), threads or 1)
                name, answer = self._next_ended()
                deaths[name] += answer is Mishap.KILLED
                is_hopeless = deaths[name] >= _TRIES or (deaths[name] > 1 and not self._runtime.client.nthreads())
                if answer is Mishap.KILLED and not is_hopeless:
                    suspects.append(name)
                else:
                    yield name, answer
        finally:
            for future in self._running:
                future.release()
