"""Images kept in scratch files, to be read back by blocks of voxels in constant memory."""

import tempfile
import threading
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from stpeb.errors import InputError


class Scratch:
    """Flat images of one length, which will take ``needed_bytes`` with all their kind.

    In a ``folder`` the file has a name, so that other processes can read it, and goes with that folder.
    """

    def __init__(self, needed_bytes: float, folder: Path | None = None) -> None:
        self.count, self._length, self._needed_bytes = 0, 0, needed_bytes
        self._path = None if folder is None else folder / uuid.uuid4().hex
        self._own = None if folder else (tempfile.TemporaryFile(buffering=0), threading.Lock())  # noqa: SIM115

    @contextmanager
    def _opened(self, mode: str) -> Iterator[IO[bytes]]:
        if self._own is not None:
            with self._own[1]:
                yield self._own[0]
        elif self._path is not None:
            with self._path.open(mode, buffering=0) as file:
                yield file

    def append(self, values: np.ndarray) -> None:
        self._length, left = len(values), np.ascontiguousarray(values, np.float32).data.cast("B")
        try:
            with self._opened("ab") as file:
                while left:
                    left = left[file.write(left) :]
        except OSError as error:
            folder = tempfile.gettempdir() if self._path is None else self._path.parents[1]
            raise InputError(
                f"Cannot write scratch data in {folder}: {error.strerror}. Free {self._needed_bytes / 1e9:.1f} GB "
                f"there, or set TMPDIR to another folder{' that the workers can see' * bool(self._path)}."
            ) from None
        self.count += 1

    def read_into(self, out: np.ndarray, voxels: np.ndarray) -> None:
        """Fill (images, voxels), for increasing positions."""
        span, within = np.empty(voxels[-1] - voxels[0] + 1, np.float32), voxels - voxels[0]
        if not self.count:
            return
        with self._opened("rb") as file:
            for image in range(self.count):
                file.seek(4 * (image * self._length + int(voxels[0])))
                if file.readinto(span.data) != span.nbytes:  # type: ignore[attr-defined]
                    raise InputError(
                        f"The scratch file {self._path or file.name} was cut short. Run the command again."
                    )
                out[image] = span[within]

    def close(self) -> None:
        if self._own is not None:
            self._own[0].close()


def read_all(parts: Sequence[Scratch], voxels: np.ndarray) -> np.ndarray:
    """(images, voxels) as float32, of one part after another."""
    ends = np.cumsum([part.count for part in parts])
    out = np.empty((ends[-1], len(voxels)), np.float32)
    for part, end in zip(parts, ends, strict=True):
        part.read_into(out[end - part.count : end], voxels)
    return out
