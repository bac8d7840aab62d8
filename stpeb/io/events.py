"""Each run's events, from BIDS tables or from a file a condition.

A condition is an array of (onset, duration, height).
"""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stpeb.design.matrix import Run
from stpeb.errors import InputError, counted, listed, warn
from stpeb.io import names
from stpeb.io.condition_files import Condition, afni_runs, event_times, is_afni, three_columns
from stpeb.io.imported.matlab import is_matlab
from stpeb.io.imported.spm_conditions import read_conditions
from stpeb.io.pairing import EVENTS, pair
from stpeb.io.regressors import distinct_labels
from stpeb.io.tables import Table, is_missing_label, read_table
from stpeb.io.text import read_text

_WHOLE = re.compile(r"^(\d+)\.0$")


class Events(NamedTuple):
    """One run's conditions, and those made by modulating them."""

    source: str
    conditions: dict[str, np.ndarray]
    modulated: dict[str, np.ndarray]
    is_ordered: bool = False


@dataclass(frozen=True, kw_only=True)
class EventOptions:
    """``by`` names the column of conditions. ``duration_s`` is that of events whose files give none.

    ``units`` are those of SPM's condition files, which do not state them: seconds, scans, or None if not known.
    """

    by: str | None = None
    modulators: Sequence[str] = ()
    duration_s: float | None = None
    units: str | None = None


_DEFAULTS = EventOptions()


def _with_durations(events: np.ndarray, source: object, given: EventOptions, notes: list[str]) -> np.ndarray:
    if (unknown := np.isnan(events[:, 1])).any() and given.duration_s is None:
        warn(
            f"{source}: {counted(unknown.sum(), 'event')} without a duration were modelled as impulses. Otherwise give "
            "--duration.",
            notes,
        )
    return np.column_stack([events[:, 0], np.where(unknown, given.duration_s or 0, events[:, 1]), events[:, 2:]])


def read_events(table: Table, notes: list[str], given: EventOptions = _DEFAULTS) -> Events:
    """A BIDS table. One with no rows stands for a run without events."""
    by, modulators = given.by, given.modulators
    onset, duration = table.find("onset"), table.find("duration")
    if onset is None or duration is None:
        raise InputError(
            f"{table.source} needs the columns 'onset' and 'duration', in seconds; it has "
            f"{', '.join(table.columns)}. For a table with one row a scan, use --design."
        )
    if not len(table):
        warn(f"{table.source} has no events, so its run only informs the noise.", notes)
        return Events(table.source, {}, {})
    kind = table.require(by, "--condition-column") if by else table.find("trial_type")
    times = event_times(table, onset, duration, allow_missing=True)
    if kind is None:
        notes.append(f"{table.source} has no trial_type column; its events form one condition, 'event'.")
    if kind:  # pandas writes 1 as 1.0 in a file that has a gap
        table = replace(table, columns=table.columns | {kind: [_WHOLE.sub(r"\1", c) for c in table.columns[kind]]})
    labels = np.array(table.columns[kind] if kind else ["event"] * len(table))
    usable = ~np.isnan(times[:, 0]) & ~np.array([is_missing_label(label) for label in labels])
    if not usable.any():
        raise InputError(f"{table.source} has no event with both an onset and a trial_type. Fill them in.")
    if not usable.all():
        lines = listed(np.array(table.lines)[~usable], 5)
        warn(
            f"{table.source}: {counted((~usable).sum(), 'event')} without onset or type left out (lines {lines}).",
            notes,
        )
    times[usable] = _with_durations(times[usable], table.source, given, notes)
    rows = {
        name: usable & (labels == name) for name in sorted(distinct_labels(table, kind or "", labels[usable].tolist()))
    }
    events, modulated = np.column_stack([np.nan_to_num(times), np.ones(len(times))]), {}
    if (column := table.find("modulation")) and "modulation" not in map(str.lower, modulators):
        events[:, 2] = np.nan_to_num(table.numbers(column, allow_missing=True), nan=1.0)
        notes.append(f"{table.source}: the column '{column}' gives each event's height, or 1 where it is empty.")
    for modulator in modulators:
        values = table.numbers(table.require(modulator, "--modulator"), allow_missing=True)
        for name, own in rows.items():
            known = own & ~np.isnan(values)
            if known.any() and np.ptp(values[known]) > 0:
                modulated[f"{name}_x_{modulator}"] = np.c_[events[known, :2], values[known] - values[known].mean()]
                if gaps := int((own & ~known).sum()):
                    warn(f"{table.source}: {gaps} '{name}' events have no {modulator}, and took its mean.", notes)
            else:
                notes.append(f"{table.source}: {modulator} does not vary within '{name}', so does not modulate it.")
    return Events(table.source, {name: events[own] for name, own in rows.items()}, modulated)


def _open(item: Any, runs: int, notes: list[str]) -> Table | Condition:
    if not isinstance(item, str | os.PathLike):
        return read_table(item, notes, may_be_empty=True)
    name, path = None, Path(item)
    if isinstance(item, str) and "=" in item and not path.exists():
        name, path = item.split("=", 1)[0].strip(), Path(item.split("=", 1)[1])
    if path.suffix.lower() not in (".tsv", ".csv"):
        if not read_text(path, []).strip():
            warn(f"{path} is empty, so its run has no '{name or path.stem}' events.", notes)
            return Condition(name or path.stem, path, [np.empty((0, 3))])
        if is_afni(path, runs):
            notes.append(f"{path} was read as an AFNI timing file, with a row of onsets for each run.")
            return Condition(name or path.stem, path, afni_runs(path, runs))
    table = read_table(path, notes, may_be_empty=True)
    if name or (table.is_bare and not (table.named_by_comment and table.find("trial_type"))):
        return Condition(name or path.stem, path, [three_columns(table)])
    return table


def _open_folder(folder: Path, runs: int, notes: list[str]) -> list[Table | Condition]:
    """Its timing files, in the order of their numbers."""
    opened = []
    for path in sorted((*folder.glob("[!.]*.txt"), *folder.glob("[!.]*.1D")), key=names.natural_key):
        cells = read_text(path, []).split()
        if path.suffix == ".txt" and len(cells) == 1 and not re.search("[,;*:]", cells[0]):
            warn(f"{path} has one value, so it is no three-column file, and was skipped.", notes)
        else:
            opened.append(_open(path, runs, notes))
    if not opened:
        raise InputError(f"The folder {folder} has no three-column .txt files. Give the events' files.")
    return opened


def read_runs(items: Sequence[Any], scans: Sequence[str | None], given: EventOptions, notes: list[str]) -> list[Events]:
    """The events of the runs whose files are ``scans``: from one table a run, or from the files of each condition.

    A condition's file is ``NAME=FILE``, or is named by its stem. A folder stands for its files.
    """
    opened, runs = list[Table | Condition](), len(scans)
    for item in items:
        is_folder = isinstance(item, str | os.PathLike) and Path(item).is_dir()
        opened += _open_folder(Path(item), runs, notes) if is_folder else [_open(item, runs, notes)]
    tables = [one for one in opened if isinstance(one, Table)]
    if conditions := [one for one in opened if isinstance(one, Condition)]:
        if tables:
            raise InputError(
                f"{tables[0].source} is a table with a header, but {conditions[0].path} holds one condition. Give "
                "--events one kind."
            )
        if given.by or given.modulators:
            raise InputError(
                f"{conditions[0].path} holds one condition, so --modulator and --condition-column do not apply. Give a "
                "modulator as a three-column file of its own."
            )
        return _from_conditions(conditions, scans, given, notes)
    if len(tables) != runs:
        raise InputError(f"--events has {counted(len(tables), 'file')} for {counted(runs, 'run')}. Give one a run.")
    if not any(map(len, tables)):
        raise InputError(f"{tables[0].source} has no rows of data. Give a header line and one line an event.")
    files = [table.source if Path(table.source).is_file() else None for table in tables]
    return [read_events(tables[place], notes, given) for place in pair(scans, files, EVENTS, notes)]


def are_spm_conditions(items: Sequence[Any]) -> bool:
    paths = [Path(item) for item in items if isinstance(item, str | os.PathLike)]
    return any(path.suffix.lower() == ".mat" and path.is_file() and is_matlab(path) for path in paths)


def read_spm_runs(
    items: Sequence[Any], scans: Sequence[str | None], runs: Sequence[Run], given: EventOptions, notes: list[str]
) -> list[Events]:
    """From one of SPM's condition files a run."""
    if len(items) != len(runs) or not all(isinstance(item, str | os.PathLike) for item in items):
        raise InputError(
            f"--events has {counted(len(items), 'file')} for {counted(len(runs), 'run')}. Give one .mat file a run."
        )
    if given.by or given.modulators:
        raise InputError(
            f"{items[0]} has its own conditions and modulators. Leave out --modulator and --condition-column."
        )
    found = []
    for place, run in zip(pair(scans, list(map(str, items)), EVENTS, notes), runs, strict=True):
        path = Path(items[place])
        conditions, modulated = read_conditions(path, run.spacing_s if given.units == "scans" else 1.0)
        last = max((own[:, 0].max(initial=0) for own in conditions.values()), default=0)
        message = (
            f"{path} does not say its units, and was read as seconds. If it counts scans, give --event-units scans."
        )
        if given.units is None and last <= run.span_s[1] / run.spacing_s:
            warn(f"{message} No onset is over the run's number of scans.", notes)
        elif given.units is None:
            notes.append(message)
        found.append(Events(str(path), conditions, modulated, is_ordered=True))
    return found


def _from_conditions(
    conditions: Sequence[Condition], scans: Sequence[str | None], given: EventOptions, notes: list[str]
) -> list[Events]:
    found: dict[str, list[tuple[Path, np.ndarray]]] = {}
    for name, path, runs in conditions:
        found.setdefault(name, []).extend((path, _with_durations(events, path, given, notes)) for events in runs)
    if names.is_sorted_as_text(list(found)):  # a .con file's second weight is ev2's, not ev10's
        found = {name: found[name] for name in sorted(found, key=names.natural_key)}
    for name, own in found.items():
        if len(own) != len(scans):
            raise InputError(
                f"The condition '{name}' has {counted(len(own), 'three-column file')} for "
                f"{counted(len(scans), 'run')}. Give NAME=FILE "
                "once a run, in order; an empty file stands for a run without it."
            )
        if len({path for path, _ in own}) > 1 or len(own) == 1:
            found[name] = [own[place] for place in pair(scans, [str(path) for path, _ in own], EVENTS, notes)]
    return [
        Events(listed((own[k][0] for own in found.values()), 50), {n: own[k][1] for n, own in found.items()}, {}, True)
        for k in range(len(scans))
    ]


def check_timing(events: Events, run: Run, notes: list[str]) -> None:
    """Refuse events that cannot be in seconds, and count those that lie outside the run or overlap."""
    onsets, durations = np.vstack([np.empty((0, 3)), *events.conditions.values()])[:, :2].T
    begin_s, end_s = run.span_s
    late, early = int((onsets >= end_s).sum()), int(((onsets < begin_s) & (onsets + durations <= begin_s)).sum())
    message = f"{events.source}: {late} of {len(onsets)} events start after the run's end at {end_s:g} s."
    if late > 0.75 * len(onsets):
        raise InputError(f"{message} Give onsets in seconds, and check --tr.")
    if late:
        warn(f"{message} They were left out; check --tr.", notes)
    if early:
        warn(
            f"{events.source}: {early} of {len(onsets)} events end before the run's start at {begin_s:g} s. Only what "
            "is left of their responses is modelled; check the onsets' origin.",
            notes,
        )
    for name, own in events.conditions.items():
        start, length = own[np.argsort(own[:, 0]), :2].T
        if len(own) > 1 and np.median(length) > end_s:
            raise InputError(f"{events.source}: the '{name}' events last longer than the run. Give seconds.")
        if overlaps := int(((start[1:] < (start + length)[:-1] - 1e-3) | (np.diff(start) == 0)).sum()):
            notes.append(f"{events.source}: {overlaps} '{name}' events overlap the one before; their responses add.")
