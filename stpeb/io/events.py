"""Events: BIDS tables and FSL's three-column files. Each condition is an array of (onset, duration, height)."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stpeb.errors import InputError
from stpeb.io.regressors import distinct_labels
from stpeb.io.tables import Table, is_missing, read_table
from stpeb.io.text import read_text

_WHOLE = re.compile(r"^(\d+)\.0$")


class Events(NamedTuple):
    """One run's conditions, and those made by modulating them."""

    source: str
    conditions: dict[str, np.ndarray]
    modulated: dict[str, np.ndarray]
    is_ordered: bool = False


def _column(table: Table, name: str, option: str) -> str:
    if (column := table.find(name)) is None:
        raise InputError(f"{table.source} has no column '{name}'. Give {option} one of: {', '.join(table.columns)}.")
    return column


def _times(table: Table, onset: str, duration: str, allow_missing: bool) -> np.ndarray:
    times = np.column_stack([table.numbers(column, allow_missing=allow_missing) for column in (onset, duration)])
    if (times[:, 1] < 0).any():
        raise InputError(f"{table.where(duration, int((times[:, 1] < 0).argmax()))} is negative. Correct it.")
    return times


def read_events(table: Table, notes: list[str], by: str | None = None, modulators: Sequence[str] = ()) -> Events:
    """A BIDS table. ``by`` names the column of conditions, if it is not ``trial_type``."""
    onset, duration = table.find("onset"), table.find("duration")
    if onset is None or duration is None:
        raise InputError(
            f"{table.source} needs the columns 'onset' and 'duration', in seconds; it has "
            f"{', '.join(table.columns)}. For a table with one row a scan, use --design."
        )
    kind = _column(table, by, "--condition-column") if by else table.find("trial_type")
    times = _times(table, onset, duration, allow_missing=True)
    if kind is None:
        notes.append(f"{table.source} has no trial_type column; its events form one condition, 'event'.")
    if kind:  # pandas writes 1 as 1.0 in a file that has a gap
        table = replace(table, columns=table.columns | {kind: [_WHOLE.sub(r"\1", c) for c in table.columns[kind]]})
    labels = np.array(table.columns[kind] if kind else ["event"] * len(table))
    usable = ~np.isnan(times[:, 0]) & ~np.array([is_missing(label) for label in labels])
    if not usable.any():
        raise InputError(f"{table.source} has no event with both an onset and a trial_type. Fill them in.")
    if not usable.all():
        lines = ", ".join(map(str, np.array(table.lines)[~usable][:5]))
        notes.append(f"{table.source}: {(~usable).sum()} events without onset or type left out (lines {lines}).")
    if unknown := int(np.isnan(times[usable, 1]).sum()):
        notes.append(f"{table.source}: {unknown} events without a duration were modelled as impulses.")
    rows = {
        name: usable & (labels == name) for name in sorted(distinct_labels(table, kind or "", labels[usable].tolist()))
    }
    events, modulated = np.column_stack([np.nan_to_num(times), np.ones(len(times))]), {}
    if (column := table.find("modulation")) and "modulation" not in map(str.lower, modulators):
        events[:, 2] = np.nan_to_num(table.numbers(column, allow_missing=True), nan=1.0)
        notes.append(f"{table.source}: the column '{column}' gives each event's height, or 1 where it is empty.")
    for modulator in modulators:
        values = table.numbers(_column(table, modulator, "--modulator"), allow_missing=True)
        for name, own in rows.items():
            known = own & ~np.isnan(values)
            if known.any() and np.ptp(values[known]) > 0:
                modulated[f"{name}_x_{modulator}"] = np.c_[events[known, :2], values[known] - values[known].mean()]
                if gaps := int((own & ~known).sum()):
                    notes.append(f"{table.source}: {gaps} '{name}' events have no {modulator}, and took its mean.")
            else:
                notes.append(f"{table.source}: {modulator} does not vary within '{name}', so does not modulate it.")
    return Events(table.source, {name: events[own] for name, own in rows.items()}, modulated)


def _three_columns(table: Table | None) -> np.ndarray:
    if table is None:
        return np.empty((0, 3))
    if not table.is_bare or len(table.columns) != 3:
        raise InputError(f"{table.source} is not a three-column file. Give onset, duration and height, with no header.")
    onset, duration, height = table.columns
    events = np.column_stack([_times(table, onset, duration, allow_missing=False), table.numbers(height)])
    return events[events[:, 2] != 0]


def _open(item: Any, notes: list[str]) -> tuple[str | None, Table | None]:
    """The condition that a three-column file stands for (None for other tables), and the table unless empty."""
    if not isinstance(item, str | os.PathLike):
        return None, read_table(item, notes)
    name, path = None, Path(item)
    if isinstance(item, str) and "=" in item and not path.exists():
        name, path = item.split("=", 1)[0].strip(), Path(item.split("=", 1)[1])
    if path.suffix.lower() not in (".tsv", ".csv") and not read_text(path, []).strip():
        notes.append(f"{path} is empty, so its run has no '{name or path.stem}' events.")
        return name or path.stem, None
    table = read_table(path, notes)
    return name or (path.stem if table.is_bare and len(table.columns) == 3 else None), table


def read_runs(
    items: Sequence[Any], runs: int, by: str | None, modulators: Sequence[str], notes: list[str]
) -> list[Events]:
    """Each run's events, from one table a run, or from one three-column file a condition and run.

    Such a file is ``NAME=FILE``, or is named by its stem. A folder stands for its .txt files.
    """
    opened = []
    for item in items:
        is_folder = isinstance(item, str | os.PathLike) and Path(item).is_dir()
        if not (files := sorted(Path(item).glob("*.txt")) if is_folder else [item]):
            raise InputError(f"The folder {item} has no three-column .txt files. Give the events' files.")
        opened += [_open(file, notes) for file in files]
    if all(name is None for name, _ in opened):
        if len(opened) != runs:
            raise InputError(f"--events has {len(opened)} file(s) for {runs} run(s). Give one a run.")
        return [read_events(table, notes, by, modulators) for _, table in opened if table is not None]
    if by or modulators or any(name is None for name, _ in opened):
        raise InputError(
            "Three-column files do not mix with BIDS events, --modulator or --condition-column. Give a modulator "
            "as a three-column file of its own."
        )
    found: dict[str, list[np.ndarray]] = {}
    for name, table in opened:
        found.setdefault(str(name), []).append(_three_columns(table))
    for name, own in found.items():
        if len(own) != runs:
            raise InputError(
                f"The condition '{name}' has {len(own)} three-column file(s) for {runs} run(s). Give NAME=FILE once "
                "a run, in order; an empty file stands for a run without it."
            )
    return [Events(f"Run {k + 1}'s events", {n: own[k] for n, own in found.items()}, {}, True) for k in range(runs)]


def check_timing(events: Events, end_s: float, notes: list[str]) -> None:
    """Refuse events that cannot be in seconds, and note those that are late or overlap."""
    onsets = np.vstack(list(events.conditions.values()))[:, 0]
    late = int((onsets >= end_s).sum())
    message = f"{events.source}: {late} of {len(onsets)} events start after the run's end at {end_s:g} s."
    if late > 0.75 * len(onsets):
        raise InputError(f"{message} Give onsets in seconds, and check --tr.")
    if late:
        notes.append(f"{message} They were left out; check --tr.")
    for name, own in events.conditions.items():
        start, length = own[np.argsort(own[:, 0]), :2].T
        if len(own) > 1 and np.median(length) > end_s:
            raise InputError(f"{events.source}: the '{name}' events last longer than the run. Give seconds.")
        if overlaps := int(((start[1:] < (start + length)[:-1] - 1e-3) | (np.diff(start) == 0)).sum()):
            notes.append(f"{events.source}: {overlaps} '{name}' events overlap the one before; their responses add.")
