"""The one table reader: designs, events and confounds."""

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stpeb.errors import InputError, listed
from stpeb.io.fsl import is_fsl, parse_fsl
from stpeb.io.text import read_text

MAX_CELLS = 10_000_000
_MISSING = {"", "n/a", "na", "nan", "null", "#n/a"}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_Row = tuple[int, list[str]]


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_missing_label(cell: str) -> bool:
    """A condition may well be called null."""
    return is_missing(cell) and cell.lower() != "null"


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
    named_by_comment: bool = False

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def is_bare(self) -> bool:
        """Whether the file has no header line."""
        if self.fsl_header is not None or self.named_by_comment:
            return True
        return all(re.fullmatch(r"column_\d+", name) for name in self.columns)

    def only(self, columns: Iterable[str]) -> "Table":
        return replace(self, columns={name: self.columns[name] for name in columns})

    def without(self, columns: Collection[str]) -> "Table":
        return self.only(name for name in self.columns if name not in columns)

    def require(self, name: str, option: str) -> str:
        """`find`, for a column that ``option`` names."""
        if (column := self.find(name)) is None:
            raise InputError(f"{self.source} has no column '{name}'. Give {option} one of: {listed(self.columns, 30)}.")
        return column

    def sized(self, rows: int, unit: str) -> "Table":
        if len(self) != rows:
            raise InputError(f"{self.source} has {len(self)} rows for {rows} {unit}s. Give it one row for each {unit}.")
        return self

    def rows(self, chosen: Collection[int]) -> "Table":
        columns = {name: [cells[row] for row in chosen] for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=[self.lines[row] for row in chosen])

    def row_text(self, row: int) -> str:
        return f"line {self.lines[row]}: {listed((cells[row] for cells in self.columns.values()), 8)}"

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
        if delimiter == " " and not any(is_number(cell) or cell == "onset" for cell in rows[-1][1]):
            continue  # one column of phrases
        if delimiter == " " and len(rows[0][1]) == 1 and not all(map(is_number, rows[-1][1])):
            continue
        return delimiter, rows
    return "\t", _rows(text, "\t")


def _without_comments(text: str) -> tuple[str, list[str]]:
    """The text with comment lines emptied, and the words of the last one above the data.

    A line with a tab or a comma straight after its first word is no comment: "#" may name a column, and "#1" a level.
    """
    lines, last, has_begun = text.split("\n"), "", False
    for number, line in enumerate(lines):
        if re.match(r"\s*[#%]", line) and not re.match(r"\s*[#%][^\s,;]*[\t,;]", line) and not _is_cell(line):
            lines[number], last = "", last if has_begun else line
        elif line.strip():
            has_begun = True
    return "\n".join(lines), re.findall(r"[^\s,;#%]+", last)


def _is_cell(line: str) -> bool:
    return is_missing(line.strip()) or re.match(r"\s*#\d", line) is not None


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


def read_table(table: Any, notes: list[str], may_be_empty: bool = False, numbered: bool = False) -> Table:
    """Read a delimited text file, an FSL matrix or a pandas frame.

    Columns without a header are ``column_1``, ..., and FSL's are ``EV1``, ... If the rows are ``numbered``, a first
    line that starts with a number is one of them.
    """
    found = _read(table, notes, numbered)
    if not len(found) and not may_be_empty:
        raise InputError(f"{found.source} has no rows of data. Give a header line and one line a row.")
    return found


def _read(table: Any, notes: list[str], numbered: bool) -> Table:
    if not isinstance(table, str | os.PathLike):
        if not hasattr(table, "itertuples"):
            raise InputError(f"A table must be a path or a pandas DataFrame, not {type(table).__name__}.")
        values = table.astype(object).where(table.notna(), "n/a").itertuples(index=False)
        rows = [(line, [str(cell).strip() for cell in row]) for line, row in enumerate(values, start=1)]
        return _build("the data frame", [str(name).strip() for name in table.columns], rows, False)
    source = os.fspath(table)
    try:
        text = read_text(Path(table), notes)
        if text.count("\n") > MAX_CELLS // 10:
            raise InputError(f"{source} has over {MAX_CELLS // 10:,} lines, too many for a table. Check the path.")
        if is_fsl(text):
            return _fsl_table(source, text)
        text, comment = _without_comments(text)
        delimiter, rows = _split(text)
    except csv.Error as error:
        raise InputError(f"{source} is not a delimited table ({error}). Check its quotes.") from None
    rows = _without_preamble(rows, source, notes) if rows else []
    if not rows:
        raise InputError(f"{source} is empty. Give a header line and one line a row.")
    header = rows[0][1]
    if numbered and is_number(header[0]):
        return _build(source, [""] * len(header), rows, delimiter == ";")
    if all(is_number(cell) or is_missing(cell) for cell in header):
        is_named = len(set(comment)) == len(comment) == len(header) and not any(map(is_number, comment))
        built = _build(source, comment if is_named else [""] * len(header), rows, delimiter == ";")
        return replace(built, named_by_comment=is_named)
    if len(comment) == len(header) > 1 and any(map(is_number, header)):
        return _build(source, comment, rows, delimiter == ";")
    for line, cells in rows[1:]:
        if cells == header:
            raise InputError(f"{source}, line {line} repeats the header. Remove it.")
    return _build(source, header, rows[1:], delimiter == ";")
