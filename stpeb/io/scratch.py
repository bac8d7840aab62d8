"""Images kept in a scratch file, to be read back by blocks of voxels in constant memory."""

import tempfile

import numpy as np

from stpeb.errors import InputError


class Scratch:
    """Room for ``count`` flat images of one length."""

    def __init__(self, count: int) -> None:
        self.count, self._length = count, 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `close`)

    def append(self, values: np.ndarray) -> None:
        self._length = len(values)
        try:
            self._file.write(np.ascontiguousarray(values, np.float32).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"Cannot write scratch data in {tempfile.gettempdir()}: {error.strerror}. Free "
                f"{4 * len(values) * self.count / 1e9:.1f} GB there, or set TMPDIR to another folder."
            ) from None

    def read(self, voxels: np.ndarray) -> np.ndarray:
        """(images, voxels) as float32, for increasing positions."""
        out = np.empty((self.count, len(voxels)), np.float32)
        span, within = np.empty(voxels[-1] - voxels[0] + 1, np.float32), voxels - voxels[0]
        for image in range(self.count):
            self._file.seek(4 * (image * self._length + int(voxels[0])))
            self._file.readinto(span.data)
            out[image] = span[within]
        return out

    def close(self) -> None:
        self._file.close()
