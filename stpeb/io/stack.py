"""The volumes of several images in one sequence, which can be read in pieces by several processes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from stpeb.io.images import Source

_MOST_PIECES = 32


@dataclass(frozen=True, eq=False)
class Stack:
    """The volumes from ``start`` to ``stop`` of these items. A number stands for one volume of that value."""

    items: Sequence[Source | float]
    start: int
    stop: int

    @classmethod
    def of(cls, items: Sequence[Source | float]) -> "Stack":
        return cls(items, 0, sum(getattr(item, "count", 1) for item in items))

    def _spans(self) -> Iterator[tuple[Source | float, range]]:
        end = 0
        for item in self.items:
            first, end = end, end + getattr(item, "count", 1)
            yield item, range(first, end)

    def cuts(self) -> set[int]:
        """The volumes that can be reached without reading earlier ones."""
        return {k for item, span in self._spans() for k in (span if getattr(item, "can_skip", True) else span[:1])}

    def piece(self, rows: range) -> "Stack":
        used = [(item, span) for item, span in self._spans() if span.start < rows.stop and rows.start < span.stop]
        return Stack([item for item, _ in used], rows.start - used[0][1].start, rows.stop - used[0][1].start)

    def files(self) -> list[Path] | None:
        """Those that hold the volumes; None if any are only in memory."""
        each = [item.files() for item in self.items if isinstance(item, Source)]
        return [path for own in each for path in own] if all(each) else None

    def portable(self) -> "Stack":
        """One to send to a process that can see its `files`."""
        return Stack([one.portable() if isinstance(one, Source) else one for one in self.items], self.start, self.stop)

    def __iter__(self) -> Iterator[np.ndarray]:
        for item, span in self._spans():
            if isinstance(item, Source):
                yield from item.volumes(max(self.start - span.start, 0), min(self.stop, span.stop) - span.start)
            else:
                yield np.array(item, np.float32)


def pieces(stacks: Sequence[Stack], least: int) -> list[range]:
    """Rows to read at a time from all these stacks. They depend on the data alone, so sums over them are repeatable."""
    count, starts = stacks[0].stop, [0]
    for cut in sorted(set.intersection(*(stack.cuts() for stack in stacks))):
        if cut - starts[-1] >= max(least, count / _MOST_PIECES):
            starts.append(cut)
    return [range(*ends) for ends in pairwise([*starts, count])]
