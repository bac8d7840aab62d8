"""A series of scans, read once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stpeb.io.scratch import Scratch
from stpeb.io.stack import Stack


class _Sums(NamedTuple):
    """Over some scans of one run, each flat in Fortran order."""

    run: int
    low: np.ndarray
    high: np.ndarray
    total: np.ndarray

    @classmethod
    def empty(cls, run: int, size: int) -> "_Sums":
        return cls(run, np.full(size, np.inf, np.float32), np.full(size, -np.inf, np.float32), np.zeros(size))

    def add(self, low: np.ndarray, high: np.ndarray, total: np.ndarray) -> None:
        np.minimum(self.low, low, out=self.low)
        np.maximum(self.high, high, out=self.high)
        np.add(self.total, total, out=self.total)


class Piece(NamedTuple):
    """Some consecutive scans. ``levels`` has, for each, its global signal, its mean and that of its negative part."""

    scratch: Scratch
    finite: np.ndarray
    sums: list[_Sums]
    levels: list[tuple[float, float, float]]


@dataclass(frozen=True, eq=False)
class SeriesReader:
    """Keeps the ``stored`` voxels of each scan, or all, in a scratch file.

    The first ``drop`` scans of each run are passed over, and are no part of ``run_lengths``.
    """

    shape: tuple[int, ...]
    run_lengths: Sequence[int]
    drop: int
    stored: np.ndarray | None
    folder: Path | None

    def read(self, rows: range, stacks: Sequence[Stack], tick: Callable[[], object]) -> Piece:
        size, starts = int(np.prod(self.shape)), np.cumsum([0, *np.add(self.run_lengths, self.drop)])
        needed_bytes = 4.0 * sum(self.run_lengths) * (size if self.stored is None else len(self.stored))
        piece = Piece(Scratch(needed_bytes, self.folder), np.ones(size, bool), [], [])
        for row, volume in zip(rows, stacks[0], strict=True):
            tick()
            run, scan = int(np.searchsorted(starts, row, "right")) - 1, volume.ravel("F")
            if row - starts[run] < self.drop:
                continue
            if not (finite := np.isfinite(scan)).all():
                piece.finite[~finite & finite.any()] = False  # a scan with no value at all is a blank one
                scan = np.where(finite, scan, 0)
            piece.scratch.append(scan if self.stored is None else scan[self.stored])
            if not piece.sums or piece.sums[-1].run != run:
                piece.sums.append(_Sums.empty(run, size))
            piece.sums[-1].add(scan, scan, scan)
            mean = float(scan.mean())
            bright = scan[scan > mean / 8]
            piece.levels.append((float(bright.mean()) if len(bright) else mean, mean, np.minimum(scan, 0).mean()))
        return piece


class Series:
    """What is kept of all the pieces of a series, in order.

    Attributes
    ----------
    scratch : the scans
    finite, varying : (x, y, z), true where that holds in every run
    run_means : (runs, x, y, z)
    spread : (x, y, z), the range of each voxel's values
    global_signal : (scans,), each scan's mean over the voxels above an eighth of its overall mean
    negative_share : the summed negative values over the summed positive ones
    """

    def __init__(self, reader: SeriesReader, pieces: Iterable[Piece]) -> None:
        self.shape, self._run_lengths, self.scratch = reader.shape, reader.run_lengths, list[Scratch]()
        self.finite, self.varying = np.ones(self.shape, bool, "F"), np.ones(self.shape, bool, "F")
        self.spread = np.zeros(self.shape, np.float32, "F")
        self.run_means = np.zeros((len(self._run_lengths), *self.shape), np.float32)
        levels, run = [], _Sums.empty(0, self.spread.size)
        for piece in pieces:
            self.scratch.append(piece.scratch)
            self.finite &= piece.finite.reshape(self.shape, order="F")
            levels += piece.levels
            for sums in piece.sums:
                if sums.run == run.run:
                    run.add(sums.low, sums.high, sums.total)
                else:
                    self._end(run)
                    run = _Sums(sums.run, sums.low.copy(), sums.high.copy(), sums.total.copy())
        self._end(run)
        self.global_signal, means, negatives = np.array(levels).T
        self.negative_share = -negatives.sum() / max(means.sum() - negatives.sum(), 1e-300)

    def _end(self, run: _Sums) -> None:
        low, high, total = (values.reshape(self.shape, order="F") for values in (run.low, run.high, run.total))
        self.varying &= high > low
        np.maximum(self.spread, high - low, out=self.spread)
        self.run_means[run.run] = total / self._run_lengths[run.run]

    def close(self) -> None:
        for part in self.scratch:
            part.close()
