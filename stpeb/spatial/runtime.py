"""Running Dask tasks the same way on threads and on a cluster, with progress bars."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from tqdm import tqdm

from stpeb.progress import progress_bar

_PIECE_BYTES = 4_000_000


class Runtime:
    """Runs tasks on a ``distributed.Client``, or on Dask's threads if there is none."""

    def __init__(self, client: Any = None, *, progress: bool = False) -> None:
        self.client, self.progress = client, progress

    def bar(self, label: str, total: int | None = None, unit: str = "task") -> tqdm:
        return progress_bar(label, total, unit, self.progress)

    def memory_bytes(self) -> float:
        """The most that one task may use."""
        from distributed.system import MEMORY_LIMIT

        workers = self.client.scheduler_info()["workers"].values() if self.client else ()
        return min((worker["memory_limit"] or MEMORY_LIMIT for worker in workers), default=MEMORY_LIMIT)

    def keep(self, tasks: Sequence[Delayed]) -> list[Delayed]:
        """Compute tasks and leave their results where the workers are."""
        if self.client is not None:
            return list(self.client.persist(list(tasks)))
        return [_literal(value) for value in self.gather(tasks)]

    def put(self, value: Any) -> Delayed:
        """Hand a value to the workers once. Unlike scattered data, it outlives the worker that holds it."""
        if self.client is None:
            return _literal(value)
        if isinstance(value, np.ndarray) and value.nbytes > _PIECE_BYTES:
            pieces = np.array_split(value.ravel(), -(-value.nbytes // _PIECE_BYTES))
            return self.keep([delayed(_rejoin)(value.shape, *map(self.put, pieces))])[0]
        return self.keep([_literal(value)])[0]

    def gather(self, tasks: Sequence[Delayed], label: str | None = None) -> list[Any]:
        """Compute tasks and bring their results here, in order, so that sums do not depend on timing."""
        with self.bar(label, len(tasks)) if label else tqdm(disable=True) as bar:
            if self.client is None:
                wanted = {task.key for task in tasks}
                counter = Callback(posttask=lambda key, *_: bar.update(key in wanted))
                return list(dask.compute(*tasks, scheduler="threads", callbacks=[counter._callback]))
            from distributed import as_completed

            futures = self.client.compute(list(tasks))
            for _ in as_completed(futures, loop=self.client.loop):
                bar.update()
            return self.client.gather(futures)


def _literal(value: Any) -> Delayed:
    return delayed(_Holder(value), pure=False, traverse=False)()


class _Holder:
    """Keeps Dask from searching, copying or hashing a large value."""

    __name__ = "value"

    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def _rejoin(shape: tuple[int, ...], *pieces: np.ndarray) -> np.ndarray:
    return np.concatenate(pieces).reshape(shape)
