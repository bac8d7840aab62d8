"""The one table reader: designs, events and confounds."""

import csv
import io
import os
import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stpeb.errors import InputError
from stpeb.io.fsl import is_fsl, parse_fsl
from stpeb.io.text import read_text

MAX_CELLS = 10_000_000
_MISSING = {"", "n/a", "na", "nan", "null", "#n/a"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_Row = tuple[int, list[str]]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.replace("−", "-")) is not None


@dataclass(frozen=True)
class Table:
    """Trimmed text cells by column, with each row's line in the file for messages."""

    source: str
    columns: dict[str, list[str]]
    lines: list[int]
    decimal_comma: bool = False
    fsl_header: dict[str, str] | None = None

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def is_bare(self) -> bool:
        """Whether the file names no columns."""
        return self.fsl_header is not None or all(re.fullmatch(r"column_\d+", name) for name in self.columns)

    def matrix(self) -> np.ndarray:
        return np.column_stack([self.numbers(column) for column in self.columns])

    def find(self, name: str) -> str | None:
        """The column of this name, whatever its letter case, spaces and underscores."""
        if name in self.columns:
            return name
        return next((column for column in self.columns if _plain(column) == _plain(name)), None)

    def where(self, column: str, row: int) -> str:
        return f"{self.source}, line {self.lines[row]}, column '{column}'"

    def numbers(self, column: str, *, allow_missing: bool = False) -> np.ndarray:
        """A column as floats; NaN for missing cells if those are allowed."""
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(self.columns[column]):
            if is_missing(cell):
                if not allow_missing:
                    raise InputError(f"{self.where(column, row)} has no value. Fill it in, or remove the column.")
                continue
            if is_number(cell):
                values[row] = float(cell.replace("−", "-").replace(",", "."))
            if not np.isfinite(values[row]):
                raise InputError(f"{self.where(column, row)}: '{cell}' is not a number. Correct the cell.")
            if not self.decimal_comma and _GROUPED.fullmatch(cell):
                raise InputError(
                    f"{self.where(column, row)}: the comma in '{cell}' could mark decimals or thousands. "
                    "Write numbers with a decimal point and no grouping."
                )
        return values


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name.lower())


def _rows(text: str, delimiter: str, quoted: bool = True) -> list[_Row]:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    reader, rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, quoting=quoting), []
    for cells in reader:
        # A cell that holds a row's worth of delimiters began with a quotation mark that was only text.
        if quoted and any("\n" in cell and cell.count(delimiter) >= len(cells) - 1 for cell in cells):
            return _rows(text, delimiter, quoted=False)
        rows.append((reader.line_num, [" ".join(cell.split()) for cell in cells]))
    return [(line, cells) for line, cells in rows if any(cells)]


def _split(text: str) -> tuple[str, list[_Row]]:
    """The first delimiter that divides most rows."""
    for delimiter in "\t;,| ":
        rows = _rows(text, delimiter)
        divided = [cells for _, cells in rows if len(cells) > 1]
        if 2 * len(divided) <= len(rows) or not any(any(cells[1:]) for cells in divided):
            continue
        if delimiter == "," and len(rows[0][1]) == 1 and all(is_number(",".join(c)) for c in divided):
            continue  # one named column of decimal commas
        if delimiter == " " and not any(is_number(cell) for cell in rows[-1][1]):
            continue  # one column of phrases
        if delimiter == " " and len(rows[0][1]) == 1 and not all(map(is_number, rows[-1][1])):
            continue
        return delimiter, rows
    return "\t", _rows(text, "\t")


def _without_preamble(rows: list[_Row], source: str, notes: list[str]) -> list[_Row]:
    """Drop titles and comments above the header: rows that fill under half of the table's width."""
    filled = [sum(map(bool, cells)) for _, cells in rows]
    usual = Counter(reversed(filled)).most_common(1)[0][0]
    for first, (count, (line, cells)) in enumerate(zip(filled, rows, strict=True)):
        unnamed_index = not cells[0] and count == usual - 1
        is_title = (count == 1 and usual > 1) or 2 * count < usual or cells[0].startswith(("# ", "sep="))
        if unnamed_index or not is_title or all(map(is_number, cells)):
            return rows[first:]
        notes.append(f"{source}: line {line} was taken as a title and skipped.")
    return []


def _build(source: str, header: list[str], rows: list[_Row], decimal_comma: bool) -> Table:
    if not rows:
        raise InputError(f"{source} has no rows of data. Give a header line and one line a row.")
    if max(len(header), 10) * len(rows) > MAX_CELLS:
        raise InputError(
            f"{source} has {len(rows):,} rows of {len(header):,} columns, which is too many. Check the path."
        )
    named = max((index + 1 for index, name in enumerate(header) if name), default=0)
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise InputError(
                f"{source}, line {line} has {len(cells)} cells, but the header has {named}. "
                "Quote cells that hold the delimiter, and name every column."
            )
    columns: dict[str, list[str]] = {}
    for index, name in enumerate(header):
        values = [cells[index] if index < len(cells) else "" for _, cells in rows]
        if name in columns:
            raise InputError(f"{source} has two columns named '{name}'. Rename one.")
        if name or any(values):
            columns[name or f"column_{index + 1}"] = values
    cells = [cell for values in columns.values() for cell in values if "," in cell and is_number(cell)]
    decimal_comma |= any(not _GROUPED.fullmatch(cell) for cell in cells)
    return Table(source, columns, [line for line, _ in rows], decimal_comma)


def _fsl_table(source: str, text: str) -> Table:
    header, rows = parse_fsl(source, text)
    return replace(_build(source, [f"EV{k + 1}" for k in range(len(rows[0][1]))], rows, False), fsl_header=header)


def read_table(table: Any, notes: list[str]) -> Table:
    """Read a delimited text file, an FSL matrix or a pandas frame.

    Columns without a header are ``column_1``, ..., and FSL's are ``EV1``, ...
    """
    if not isinstance(table, str | os.PathLike):
        if not hasattr(table, "itertuples"):
            raise InputError(f"A table must be a path or a pandas DataFrame, not {type(table).__name__}.")
        values = table.astype(object).where(table.notna(), "n/a").itertuples(index=False)
        rows = [(line, [str(cell).strip() for cell in row]) for line, row in enumerate(values, start=1)]
        return _build("the data frame", [str(name).strip() for name in table.columns], rows, False)
    source = str(table)
    try:
        text = read_text(Path(table), notes)
        if text.count("\n") > MAX_CELLS // 10:
            raise InputError(f"{source} has over {MAX_CELLS // 10:,} lines, too many for a table. Check the path.")
        if is_fsl(text):
            return _fsl_table(source, text)
        delimiter, rows = _split(text)
    except csv.Error as error:
        raise InputError(f"{source} is not a delimited table ({error}). Check its quotes.") from None
    rows = _without_preamble(rows, source, notes) if rows else []
    if not rows:
        raise InputError(f"{source} is empty. Give a header line and one line a row.")
    header = rows[0][1]
    if all(is_number(cell) or is_missing(cell) for cell in header):
        return _build(source, [""] * len(header), rows, delimiter == ";")
    for line, cells in rows[1:]:
        if cells == header:
            raise InputError(f"{source}, line {line} repeats the header. Remove it.")
    return _build(source, header, rows[1:], delimiter == ";")
