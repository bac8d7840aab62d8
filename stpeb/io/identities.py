"""Matching a table's rows to the inputs that they name."""

import re
from collections.abc import Sequence
from dataclasses import replace

from stpeb.errors import InputError
from stpeb.io.tables import Table, is_number

_ID_COLUMN = re.compile(r"(participant|subject|subj|sub)?[\s_-]*(id)?", re.IGNORECASE)
_EXTENSION = re.compile(r"\.(nii(\.gz)?|img|hdr|mgz|mgh)$")


def is_id_column(name: str) -> bool:
    return _ID_COLUMN.fullmatch(name) is not None


def _key(text: str) -> str:
    """sub-01, 01 and 1 are one subject."""
    return re.sub(r"^(sub-)?0*(?=.)", "", _EXTENSION.sub("", text))


def _keys(name: str) -> set[str]:
    parts = re.split(r"[/\\]", name)
    endings = ("/".join(parts[k:]) for k in range(len(parts)))
    return set(map(_key, (*parts, *endings, *re.findall("sub-[A-Za-z0-9]+", name))))


def named_rows(table: Table, names: Sequence[str]) -> tuple[str, list[int]] | None:
    """The column that holds the inputs' file names, folders or subjects, and each input's row in it."""
    inputs = list(map(_keys, names))
    for column, cells in table.columns.items():
        rows = {_key(cell): row for row, cell in enumerate(cells)}
        if len(rows) < len(cells) or (all(map(is_number, cells)) and not is_id_column(column)):
            continue
        found = [[rows[key] for key in keys if key in rows] for keys in inputs]
        taken = [own[0] for own in found if len(own) == 1]
        if len(set(taken)) == len(names):
            return column, taken
        if is_id_column(column) and 1 < len(set(taken)) == len(taken) and [] in found:
            raise InputError(f"{table.source}: column '{column}' has no row for {names[found.index([])]}. Add one.")
    return None


def in_order_of(table: Table, names: Sequence[str], notes: list[str]) -> Table:
    """The rows of these inputs, if a column names them; otherwise the table as it is."""
    if (found := named_rows(table, names)) is None or found[1] == list(range(len(table))):
        return table
    column, rows = found
    notes.append(f"{table.source}: {len(rows)} of {len(table)} rows were matched to the inputs by '{column}'.")
    columns = {name: [cells[row] for row in rows] for name, cells in table.columns.items()}
    return replace(table, columns=columns, lines=[table.lines[row] for row in rows])
