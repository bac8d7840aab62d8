"""Work on files: by the workers if they share this process's file system, and otherwise here."""

import os
import shutil
import socket
import tempfile
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from dask.delayed import Delayed

from stpeb.cluster.runtime import Runtime, task
from stpeb.core.locks import locked
from stpeb.errors import Message, overheard, tell

# Only this machine's folders are ever taken for abandoned: some file systems' locks do not reach other machines.
_PREFIX = f".stpeb-scratch-{zlib.crc32(os.fsencode(socket.gethostname())):08x}-"
_T = TypeVar("_T")


def _stamps(paths: Sequence[Path]) -> list[tuple[int, int]] | None:
    """What tells these very files from others of the same names."""
    try:
        found = [path.stat() for path in paths]
    except OSError:
        return None
    if not all(os.access(path, os.R_OK) for path in paths):
        return None
    return [
        (0, 0) if path.is_dir() else (own.st_size, int(own.st_mtime)) for path, own in zip(paths, found, strict=True)
    ]


@dataclass(frozen=True)
class Sight:
    """A scratch ``folder`` of a unique name, and some files, as the client sees them."""

    folder: Path
    paths: Sequence[Path]
    stamps: list[tuple[int, int]] | None

    @classmethod
    def of(cls, folder: Path, paths: Iterable[Path] = ()) -> "Sight":
        return cls(folder, own := list(paths), _stamps(own))

    def is_shared(self) -> bool:
        """Whether the calling process sees them too."""
        return os.access(self.folder, os.W_OK | os.X_OK) and _stamps(self.paths) == self.stamps


def _if_seen(
    shared: Any, *, sight: Sight, work: Callable[[Any, Any], _T], item: Any
) -> tuple[_T, list[Message]] | None:
    if not sight.is_shared():
        return None
    with overheard() as heard:
        return work(shared, item), heard


@dataclass(frozen=True, eq=False)
class Files:
    """``folder`` is scratch space that the cluster's workers can see too, if there is any."""

    runtime: Runtime
    folder: Path | None = None

    @property
    def here(self) -> "Files":
        """The same work, on this process's threads."""
        return Files(Runtime(threads=self.runtime.threads))

    def sees(self, paths: Iterable[Path]) -> bool:
        """Whether the workers have the folder and these files, which have absolute paths."""
        if self.folder is None:
            return False
        sight, answers = Sight.of(self.folder, paths), {}
        with suppress(OSError):  # a worker has died meanwhile
            answers = self.runtime.client.run(Sight.is_shared, sight, on_error="ignore")
        # Only a task makes an adaptive cluster start a worker.
        return all(answers.values() or self.runtime.gather([task(Sight.is_shared, self.runtime.put(sight))]))

    def each(
        self,
        function: Callable[[Any, Any], _T],
        shared: Any,
        items: Sequence[Any],
        *,
        depth: int = 4,
        reads: Callable[[Any], Iterable[Path]] = lambda _: (),
        sent: Delayed | None = None,
    ) -> Iterator[_T]:
        """``function(shared, item)`` for each small item, in order, with ``depth`` items a thread at a time.

        The function may use the folder, and the files that its item ``reads``. What falls to a worker that cannot
        see them is done here. ``sent`` is ``shared``, if that has been put where the function runs.
        """
        runtime = self.runtime if self.folder else self.here.runtime
        sent, start = runtime.put(shared) if sent is None else sent, 0
        while wave := items[start : start + depth * runtime.capacity()]:
            start += len(wave)
            if self.folder is None:
                yield from runtime.gather([task(function, sent, runtime.put(item)) for item in wave])
                continue
            sights = [Sight.of(self.folder, reads(item)) for item in wave]
            tasks = [task(_if_seen, sent, sight=s, work=function, item=i) for s, i in zip(sights, wave, strict=True)]
            for item, answer in zip(wave, runtime.gather(tasks), strict=True):
                value, heard = answer or (function(shared, item), [])
                for message in heard:
                    tell(*message)
                yield value


def _remove_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{_PREFIX}*/"):
        with locked(folder.with_suffix(".lock")) as is_free:
            if is_free:
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    """It has a lock, by which a later command can tell that this one was killed, and remove it."""
    folder = parent.absolute() / (_PREFIX + uuid.uuid4().hex)
    _remove_abandoned(parent)
    with locked(folder.with_suffix(".lock")):
        folder.mkdir(0o700)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def open_files(runtime: Runtime, beside_results: Path | None, or_temporary: bool = True) -> Iterator[Files]:
    """Look for scratch space that the workers share: beside the results, or in the temporary folder.

    The temporary folder is tried first only if the user has set TMPDIR, or if the cluster is on loopback: otherwise
    workers that join later may not see it.
    """
    parents = [beside_results, Path(tempfile.gettempdir()) if or_temporary else None]
    if runtime.client and ("TMPDIR" in os.environ or "//127." in runtime.client.scheduler.address):
        parents.reverse()
    for parent in filter(None, parents) if runtime.client else ():
        with ExitStack() as stack:
            files = Files(runtime)
            with suppress(OSError):
                files = Files(runtime, stack.enter_context(_scratch_folder(parent)))
            if files.sees([]):
                yield files
                return
    yield Files(runtime)
