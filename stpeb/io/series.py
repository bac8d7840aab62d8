"""A series of scans, read once and then served by blocks of voxels in constant memory."""

import json
import tempfile
from collections.abc import Callable, Sequence

import numpy as np

from stpeb.errors import InputError
from stpeb.io.images import Source
from stpeb.io.text import read_text

_LONGEST_TR = 30.0


class Series:
    """One pass over the images fills a scratch file and these summaries.

    Attributes
    ----------
    finite, varying : (x, y, z), true where that holds in every run
    run_means : (runs, x, y, z)
    spread : (x, y, z), the range of each voxel's values
    global_signal : (scans,), each scan's mean over the voxels above an eighth of its overall mean
    negative_share : the summed negative values over the summed positive ones
    """

    def __init__(self, sources: Sequence[Source], run_lengths: Sequence[int], tick: Callable[[], object]) -> None:
        self.shape, self.scans = sources[0].space.shape, sum(run_lengths)
        self.finite, self.varying = np.ones(self.shape, bool, "F"), np.ones(self.shape, bool, "F")
        self.spread = np.zeros(self.shape, np.float32, "F")
        self.run_means = np.zeros((len(run_lengths), *self.shape), np.float32)
        self._scratch = tempfile.TemporaryFile()  # noqa: SIM115 (closed by `close`)
        volumes = (volume for source in sources for volume in source.volumes())
        signal, negative, total = [], 0.0, 0.0
        for run, length in enumerate(run_lengths):
            low, high = (np.full(self.shape, end, np.float32, "F") for end in (np.inf, -np.inf))
            run_sum = np.zeros(self.shape, order="F")
            for _ in range(length):
                volume = np.asfortranarray(next(volumes))
                if not (finite := np.isfinite(volume)).all():
                    self.finite &= finite
                    volume = np.asfortranarray(np.where(finite, volume, 0))
                self._store(flat := volume.ravel("F"))
                np.minimum(low, volume, out=low)
                np.maximum(high, volume, out=high)
                run_sum += volume
                mean = float(flat.mean())
                bright = flat[flat > mean / 8]
                signal.append(float(bright.mean()) if len(bright) else mean)
                negative, total = negative - float(np.minimum(flat, 0).mean()), total + mean
                tick()
            self.varying &= high > low
            np.maximum(self.spread, high - low, out=self.spread)
            self.run_means[run] = run_sum / length
        self.global_signal = np.array(signal)
        self.negative_share = negative / max(total + negative, 1e-300)

    def _store(self, values: np.ndarray) -> None:
        try:
            self._scratch.write(values.data)
        except OSError as error:
            raise InputError(
                f"Cannot write scratch data in {tempfile.gettempdir()}: {error.strerror}. Free "
                f"{values.nbytes * self.scans / 1e9:.1f} GB there, or set TMPDIR to another folder."
            ) from None

    def read(self, voxels: np.ndarray) -> np.ndarray:
        """(scans, voxels) for increasing Fortran-order voxel numbers."""
        out = np.empty((self.scans, len(voxels)))
        span, within = np.empty(voxels[-1] - voxels[0] + 1, np.float32), voxels - voxels[0]
        for scan in range(self.scans):
            self._scratch.seek(4 * (scan * self.finite.size + int(voxels[0])))
            self._scratch.readinto(span.data)
            out[scan] = span[within]
        return out

    def close(self) -> None:
        self._scratch.close()


def repetition_time(source: Source, given: float | None, notes: list[str]) -> float:
    """TR in seconds: as given, else from the BIDS sidecar, else from the header."""
    zooms = source.image.header.get_zooms()
    per_unit = {"msec": 1e-3, "usec": 1e-6}.get(source.units()[1], 1.0)
    header = round(float(zooms[3]) * per_unit, 6) if len(zooms) > 3 else None
    sidecar = _sidecar_tr(source, notes)
    stated = {"--tr": given, "sidecar": sidecar, "header": header or None}
    known = {origin: value for origin, value in stated.items() if value is not None}
    if not known:
        raise InputError(f"{source.name} does not state its repetition time. Give it in seconds with --tr.")
    origin, value = next(iter(known.items()))
    if not 0 < value <= _LONGEST_TR:
        raise InputError(f"The TR of {source.name} is {value:g} ({origin}), which cannot be seconds. Set --tr.")
    if origin == "header" and source.units()[1] == "unknown":
        notes.append(f"{source.name}: TR {value:g} s is from a header that gives no unit. If wrong, set --tr.")
    # Images made in memory or by converters carry a placeholder of 1 with no unit.
    placeholder = header == 1 and source.units()[1] == "unknown"
    for other, seconds in known.items():
        if abs(seconds - value) > 1e-3 * value and not (other == "header" and placeholder):
            notes.append(f"{source.name}: used TR {value:g} s ({origin}); the {other} says {seconds:g}.")
    return value


def _sidecar_tr(source: Source, notes: list[str]) -> float | None:
    if source.path is None:
        return None
    path = source.path.with_name(source.path.name.removesuffix(".gz")).with_suffix(".json")
    if not path.is_file():
        return None
    text = read_text(path, notes)
    try:
        value = json.loads(text).get("RepetitionTime")
        return None if value is None else float(value)
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"Cannot read RepetitionTime from {path} ({error}). Repair or remove it.") from None
