"""Locks that end with the process that holds them."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout


@contextmanager
def locked(path: Path, patience_s: float = 0.0) -> Iterator[bool]:
    """Yield False if another holds this lock file. Where locks cannot be had at all, nobody holds one."""
    lock, is_free = FileLock(path), True
    try:
        lock.acquire(timeout=patience_s)
    except Timeout:
        is_free = False
    except (OSError, NotImplementedError):
        pass
    try:
        yield is_free
    finally:
        if lock.is_locked:
            with suppress(OSError):
                path.unlink()
            lock.release()
