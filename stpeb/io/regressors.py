"""What tables mean: events, design columns and confounds."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from stpeb.errors import InputError
from stpeb.io.tables import Table, is_missing, is_number

_TREND = re.compile("time|trend|linear|drift|order", re.IGNORECASE)


def _levels(table: Table, column: str, cells: list[str]) -> list[str]:
    """A column's distinct labels. Two that differ only in letter case are more likely a slip."""
    seen: dict[str, str] = {}
    for cell in cells:
        if seen.setdefault(cell.casefold(), cell) != cell:
            raise InputError(
                f"{table.where(column, table.columns[column].index(cell))}: '{cell}' and "
                f"'{seen[cell.casefold()]}' differ only in letter case. Spell them alike, or name them apart."
            )
    return list(seen.values())


def read_events(table: Table, notes: list[str]) -> dict[str, np.ndarray]:
    """Each condition's (onset, duration) pairs in seconds, shape (events, 2)."""
    onset, duration, kind = (table.find(name) for name in ("onset", "duration", "trial_type"))
    if onset is None or duration is None:
        raise InputError(
            f"{table.source} needs the columns 'onset' and 'duration', in seconds; it has "
            f"{', '.join(table.columns)}. For a table with one row a scan, use --design."
        )
    times = np.column_stack([table.numbers(column, allow_missing=True) for column in (onset, duration)])
    if (times[:, 1] < 0).any():
        raise InputError(f"{table.where(duration, int((times[:, 1] < 0).argmax()))} is negative. Correct it.")
    if kind is None:
        notes.append(f"{table.source} has no trial_type column; its events form one condition, 'event'.")
    labels = np.array(table.columns[kind] if kind else ["event"] * len(table))
    usable = ~np.isnan(times[:, 0]) & ~np.array([is_missing(label) for label in labels])
    if not usable.any():
        raise InputError(f"{table.source} has no event with both an onset and a trial_type. Fill them in.")
    if not usable.all():
        lines = ", ".join(map(str, np.array(table.lines)[~usable][:5]))
        notes.append(f"{table.source}: {(~usable).sum()} events without onset or type left out (lines {lines}).")
    if unknown := int(np.isnan(times[usable, 1]).sum()):
        notes.append(f"{table.source}: {unknown} events without a duration were modelled as impulses.")
    names = _levels(table, kind or "", labels[usable].tolist())
    return {name: np.nan_to_num(times[usable & (labels == name)]) for name in sorted(names)}


def _is_numeric(table: Table, column: str, notes: list[str]) -> bool:
    cells = [cell for cell in table.columns[column] if not is_missing(cell)]
    numeric = sum(map(is_number, cells))
    if 0 < 2 * numeric < len(cells):
        notes.append(f"{table.source}: column '{column}' mixes text and numbers, and was read as categories.")
    return 2 * numeric >= len(cells)


def read_design(table: Table, wanted: Collection[str], notes: list[str]) -> dict[str, np.ndarray]:
    """Regressors from a table with one row a scan. ``wanted`` are the contrasts' expressions."""
    found: list[tuple[str, str, np.ndarray]] = []
    for column, cells in table.columns.items():
        if _is_numeric(table, column, notes):
            values = table.numbers(column)
            counts_scans = len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
            named = any(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", text) for text in wanted)
            if counts_scans and not named and not _TREND.search(column):
                notes.append(f"{table.source}: column '{column}' only numbers the scans, and was ignored.")
            else:
                found.append((column, column, values))
            continue
        if gaps := [row for row, cell in enumerate(cells) if is_missing(cell)]:
            raise InputError(f"{table.where(column, gaps[0])} has no value. Give every scan a level.")
        levels = _levels(table, column, cells)
        if len(levels) == len(table) > 2:
            notes.append(f"{table.source}: column '{column}' only labels the scans, and was ignored.")
        else:
            found += [(column, level, (np.array(cells) == level).astype(float)) for level in levels]
    uses = Counter(name for _, name, _ in found)
    columns = {}
    for column, name, values in found:
        unique = name if uses[name] == 1 or name == column else f"{column}_{name}"
        if unique in columns:
            raise InputError(f"{table.source} gives two regressors named '{unique}'. Rename a column or level.")
        if unique != name:
            notes.append(f"{table.source}: level '{name}' is not unique, so its regressor is '{unique}'.")
        columns[unique] = values
    return columns


def read_confounds(table: Table, notes: list[str]) -> dict[str, np.ndarray]:
    """Nuisance columns. A first row of n/a, as derivatives have, takes the column's mean."""
    columns, filled = {}, []
    for column in table.columns:
        values = table.numbers(column, allow_missing=True)
        if (gaps := np.isnan(values[1:])).any() or len(values) < 2:
            row = 1 + int(gaps.argmax()) if len(gaps) else 0
            raise InputError(f"{table.where(column, row)} has no value. Fill it in, or remove the column.")
        if np.isnan(values[0]):
            values[0] = values[1:].mean()
            filled.append(column)
        columns[column] = values
    if filled:
        notes.append(f"{table.source}: the missing first row of {', '.join(filled)} took the column's mean.")
    return columns
