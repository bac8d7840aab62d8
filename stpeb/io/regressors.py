"""What a design table means: regressors and labels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np

from stpeb.errors import InputError, counted, listed, warn
from stpeb.io.tables import Table, is_missing, is_missing_label, is_number

MAX_REGRESSORS = 5000
_REMARKS = re.compile(r"(note|comment|remark|description|annotation)s?", re.IGNORECASE)
_TREND = re.compile("time|trend|linear|drift|order", re.IGNORECASE)


def distinct_labels(table: Table, column: str, cells: list[str]) -> list[str]:
    """A column's distinct labels. Two that look almost alike are more likely a slip."""
    seen: dict[str, str] = {}
    for cell in cells:
        if (first := seen.setdefault(unicodedata.normalize("NFKC", cell).casefold().rstrip("."), cell)) != cell:
            raise InputError(
                f"{table.where(column, table.columns[column].index(cell))}: '{cell}' and '{first}' differ only in "
                "letter case, letter shape or a full stop. Spell them alike, or name them apart."
            )
    return list(seen.values())


def _is_numeric(table: Table, column: str, notes: list[str]) -> bool:
    cells = [cell for cell in table.columns[column] if not is_missing(cell)]
    numeric = sum(map(is_number, cells))
    if 0 < 2 * numeric < len(cells):
        warn(f"{table.source}: column '{column}' mixes text and numbers, and was read as categories.", notes)
    return 2 * numeric >= len(cells)


def is_named(name: str, texts: Collection[str]) -> bool:
    return any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text, re.IGNORECASE) for text in texts)


def is_kept(table: Table, column: str, regressors: Sequence[str], wanted: Collection[str], notes: list[str]) -> bool:
    """Whether a column that would be ignored stays, because a contrast names one of its ``regressors``.

    That changes the model of the other contrasts too, so if there are any, a warning says so.
    """
    naming = [text for text in wanted if any(is_named(name, [text]) for name in regressors)]
    if 0 < len(naming) < len(wanted):
        warn(
            f"{table.source}: column '{column}' is in the model only because a contrast names it, and it changes the "
            "other contrasts' maps too. To have one model whatever the contrasts, choose --columns.",
            notes,
        )
    return bool(naming)


def _counts_rows(table: Table, values: np.ndarray) -> bool:
    """Also once the rows have been put in another order."""
    if table.fsl_header is not None or len(values) < 3:
        return False
    return bool(
        (values[0] in (0, 1) and (np.diff(values) == 1).all()) or set(values - table.lines) in ({-1}, {-2}, {0})
    )


def _levels(table: Table, column: str, wanted: Collection[str], chosen: bool, notes: list[str]) -> list[str]:
    """Those of a text column that become regressors."""
    cells, source = table.columns[column], table.source
    sizes = Counter(cells)
    levels = [level for level in list(sizes)[:100] if level]
    is_used = chosen or any(is_named(level, wanted) for level in levels)
    if not chosen and _REMARKS.fullmatch(column) and not is_kept(table, column, levels, wanted, notes):
        warn(f"{source}: column '{column}' looks like free text, and was ignored. To use it, give --columns.", notes)
        return []
    read_labels(table, column)
    if len(sizes) == len(table) > 2:
        notes.append(f"{source}: column '{column}' only labels the scans, and was ignored.")
        return []
    if len(sizes) > MAX_REGRESSORS:
        raise InputError(f"{source}: column '{column}' has over {MAX_REGRESSORS:,} levels. Remove it.")
    if not is_used and len(table) > 2 and (single := sum(size == 1 for size in sizes.values())):
        warn(
            f"{source}: column '{column}' is in no contrast, but gives {counted(len(sizes), 'regressor')}. {single} of "
            "them hold one row each, which then counts for nothing. To leave it out, choose --columns.",
            notes,
        )
    return list(sizes)


def read_design(
    table: Table, wanted: Collection[str], notes: list[str], columns: Sequence[str] = ()
) -> dict[str, np.ndarray]:
    """Regressors from a table with one row a scan. ``wanted`` are the contrasts' expressions.

    Without a choice of ``columns``, those that only label or number the rows are left out.
    """
    if chosen := bool(columns):
        table = table.only(table.require(name, "--columns") for name in columns)
    found: list[tuple[str, str, np.ndarray]] = []
    for column, cells in table.columns.items():
        if not any(cells) or not _is_numeric(table, column, notes):
            levels = _levels(table, column, wanted, chosen, notes) if any(cells) else []
            found += [(column, level, (np.array(cells) == level).astype(float)) for level in levels]
            continue
        values = table.numbers(column)
        is_label = _counts_rows(table, values) and not (chosen or _TREND.search(column))
        if is_label and not is_kept(table, column, [column], wanted, notes):
            notes.append(f"{table.source}: column '{column}' only numbers the scans, and was ignored.")
        else:
            found.append((column, column, values))
    uses = Counter(name for _, name, _ in found)
    regressors = {}
    for column, name, values in found:
        unique = name if uses[name] == 1 or name == column else f"{column}_{name}"
        if unique in regressors:
            raise InputError(f"{table.source} gives two regressors named '{unique}'. Rename a column or level.")
        if unique != name:
            notes.append(f"{table.source}: level '{name}' is not unique, so its regressor is '{unique}'.")
        regressors[unique] = values
    if regressors and table.fsl_header is None:
        notes.append(f"{table.source} gives the regressors {listed(regressors, 40)}.")
    return regressors


def read_labels(table: Table, column: str) -> list[str]:
    """A column as categories, whether of words or of numbers."""
    cells = table.columns[column]
    if gaps := [row for row, cell in enumerate(cells) if is_missing_label(cell)]:
        raise InputError(f"{table.where(column, gaps[0])} has no value. Give every row a level.")
    distinct_labels(table, column, cells)
    return [f"{float(cell.replace(',', '.').replace('−', '-')):.15g}" if is_number(cell) else cell for cell in cells]


def read_groups(table: Table, count: int) -> list[str]:
    """Each input's variance group: the only column, or the one named ``group``."""
    column = next(iter(table.columns)) if len(table.columns) == 1 else table.find("group")
    if column is None:
        raise InputError(f"{table.source} has several columns, and none is named 'group'. Name the one to use.")
    labels = read_labels(table, column)
    if len(labels) == count - 1 and column in labels:
        return [column, *labels]  # a bare list, whose first line was taken for a header
    if len(labels) != count:
        raise InputError(f"{table.source} has {len(labels)} rows for {count} inputs. Give it one row an input.")
    return labels
