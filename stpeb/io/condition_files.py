"""Files of one condition's events: FSL's three columns for a run, and AFNI's row for each run.

Events are arrays of (onset, duration, height). A duration that the file does not give is NaN.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stpeb.errors import InputError, counted
from stpeb.io.tables import Table, is_number
from stpeb.io.text import read_text

_AFNI_EVENT = re.compile(r"([^*:]+)(?:\*([^*:,]+))?(?::([^*:]+))?")
_LEAST_THIRD_ONSET_S = 10.0  # no height is this large, and larger than its onset and duration, in every row


class Condition(NamedTuple):
    """``runs`` has the events of one run, or of each."""

    name: str
    path: Path
    runs: list[np.ndarray]


def event_times(table: Table, onset: str, duration: str, allow_missing: bool) -> np.ndarray:
    times = np.column_stack([table.numbers(column, allow_missing=allow_missing) for column in (onset, duration)])
    if (times[:, 1] < 0).any():
        raise InputError(f"{table.where(duration, int((times[:, 1] < 0).argmax()))} is negative. Correct it.")
    return times


def three_columns(table: Table) -> np.ndarray:
    if not table.is_bare or len(table.columns) != 3:
        raise InputError(f"{table.source} is not a three-column file. Give onset, duration and height, with no header.")
    onset, duration, height = table.columns
    events = np.column_stack([event_times(table, onset, duration, allow_missing=False), table.numbers(height)])
    return events[events[:, 2] != 0]


def _lines(path: Path) -> list[list[str]]:
    return [cells for line in read_text(path, []).split("\n") if (cells := line.split("#")[0].split())]


def is_afni(path: Path, runs: int) -> bool:
    """Three onsets a row look like FSL's three columns, but keep rising, and there is a row for each run."""
    lines = _lines(path)
    cells = [cell for line in lines for cell in line]
    if not cells or not all(cell == "*" or is_number(re.split("[*:]", cell)[0]) for cell in cells):
        return False
    if any(re.search("[*:]", cell) for cell in cells):
        return True
    is_1d = path.suffix.lower() == ".1d"
    if any(len(line) != 3 for line in lines):
        return is_1d or (len(lines) == runs and len(cells) > runs and "," not in "".join(cells))
    values = np.array([[float(cell.replace(",", ".").replace("−", "-")) for cell in line] for line in lines])
    rising = (np.diff(values) > 0).all() and (is_1d or values[:, 2].min() > _LEAST_THIRD_ONSET_S)
    return bool(rising and len(lines) in (1, runs))


def _afni_events(path: Path, cells: list[str]) -> np.ndarray:
    events = []
    for cell in (cell for cell in cells if cell != "*"):
        parts = _AFNI_EVENT.fullmatch(cell)
        try:
            onset, height, duration = parts.groups() if parts else ("",) * 3
            events.append((float(onset), float(duration or "nan"), float(height or 1)))
        except ValueError:
            raise InputError(f"{path}: '{cell}' is not ONSET, ONSET*HEIGHT or ONSET:DURATION. Correct it.") from None
        if events[-1][1] < 0 or not np.isfinite(events[-1][::2]).all():
            raise InputError(f"{path}: '{cell}' has a negative duration, or no finite onset. Correct it.")
    return np.reshape(events, (-1, 3))


def afni_runs(path: Path, runs: int) -> list[np.ndarray]:
    """The events of each row. With one run, a column of onsets is that run's."""
    lines = _lines(path)
    if runs == 1 and all(len(line) == 1 for line in lines):
        lines = [[cell for (cell,) in lines]]
        if {"0", "1"} >= set(lines[0]) and len(lines[0]) > 2:
            raise InputError(f"{path} has a 0 or 1 for each scan, not onsets. Give it as --design, with --tr.")
    if len(lines) not in (1, runs):
        raise InputError(
            f"The AFNI timing file {path} has {counted(len(lines), 'row')} for {counted(runs, 'run')}. "
            "Give it a row a run."
        )
    return [_afni_events(path, line) for line in lines]
