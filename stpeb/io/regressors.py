"""What a design table means: regressors and labels."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection

import numpy as np

from stpeb.errors import InputError
from stpeb.io.tables import Table, is_missing, is_number

MAX_REGRESSORS = 5000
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
        notes.append(f"{table.source}: column '{column}' mixes text and numbers, and was read as categories.")
    return 2 * numeric >= len(cells)


def read_design(table: Table, wanted: Collection[str], notes: list[str]) -> dict[str, np.ndarray]:
    """Regressors from a table with one row a scan. ``wanted`` are the contrasts' expressions."""
    found: list[tuple[str, str, np.ndarray]] = []
    for column, cells in table.columns.items():
        if _is_numeric(table, column, notes):
            values = table.numbers(column)
            counts_scans = (
                table.fsl_header is None and len(values) > 2 and values[0] in (0, 1) and (np.diff(values) == 1).all()
            )
            named = any(re.search(rf"(?<!\w){re.escape(column)}(?!\w)", text) for text in wanted)
            if counts_scans and not named and not _TREND.search(column):
                notes.append(f"{table.source}: column '{column}' only numbers the scans, and was ignored.")
            else:
                found.append((column, column, values))
            continue
        read_labels(table, column)
        levels = list(dict.fromkeys(cells))
        if len(levels) == len(table) > 2:
            notes.append(f"{table.source}: column '{column}' only labels the scans, and was ignored.")
        elif len(levels) > MAX_REGRESSORS:
            raise InputError(f"{table.source}: column '{column}' has over {MAX_REGRESSORS:,} levels. Remove it.")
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


def read_labels(table: Table, column: str) -> list[str]:
    """A column as categories, whether of words or of numbers."""
    cells = table.columns[column]
    if gaps := [row for row, cell in enumerate(cells) if is_missing(cell)]:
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
