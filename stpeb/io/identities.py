"""Matching a table's rows to the images that they name."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from stpeb.errors import InputError, listed, warn
from stpeb.io import names
from stpeb.io.tables import Table, is_number

_ROLES = {
    "sub": "(participant|subject|subj|sub)(id|no|nr|number|label|code)?|id",
    "ses": "(session|sess|ses|visit)(id|no|nr|number|label)?",
    "run": "run(id|no|nr|number)?",
    "scan": "(scan|frame|image|img|volume)(id|no|nr|number)?",
    "path": "(input|image|scan)?(file|path|folder|filename|filepath)s?",
}
Candidates = list[frozenset[int]]  # for each image, the rows that may be its own


def _role(column: str, cells: Sequence[str]) -> str | None:
    """What a column could name. "level" is any other text."""
    if all(names.has_extension(cell) for cell in cells):
        return "path"
    plain = re.sub(r"[\W_]", "", column.casefold())
    if role := next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, plain)), None):
        return role
    if all(re.fullmatch(r"sub-?\w*\d\w*", cell, re.IGNORECASE) for cell in cells):
        return "sub"
    return None if any(map(is_number, cells)) else "level"


def is_id_column(name: str) -> bool:
    return _role(name, [""]) == "sub"


def _find(parts: dict[str, names.Words], texts: Sequence[names.Words], prefer: str) -> list[set[str]]:
    """For each text, the keys of the ``parts`` that it holds: "all", or the longest that is "first" or "last"."""
    keys: dict[names.Words, set[str]] = {}
    for key, part in parts.items():
        keys.setdefault(part, set()).add(key)
    found, lengths = [], sorted({len(part) for part in keys if part}, reverse=True)
    for text in texts:
        starts = range(len(text))[:: -1 if prefer == "last" else 1]
        held = [own for n in lengths for at in starts if len(own := text[at : at + n]) == n and own in keys]
        found.append({key for part in (held if prefer == "all" else held[:1]) for key in keys[part]})
    return found


def _by_path(cells: Sequence[str], paths: Sequence[str]) -> list[set[str]]:
    """The cells whose last folders and file name agree furthest."""
    ends: dict[tuple[names.Words, ...], set[str]] = {}
    for cell in cells:
        parts = tuple(names.components(cell))
        for start in range(len(parts)):
            ends.setdefault(parts[start:], set()).add(cell)
    whole = [tuple(names.components(os.path.abspath(path))) for path in paths]  # noqa: PTH100 (links keep their names)
    return [next((ends[parts[k:]] for k in range(len(parts)) if parts[k:] in ends), set()) for parts in whole]


class _Column:
    """``named`` has, for each image, the cells that name it. ``is_certain`` if a failure to match is an error."""

    def __init__(self, name: str, role: str, cells: list[str], paths: Sequence[str]) -> None:
        self.name, self.role, self._cells = name, role, cells
        distinct, short = list(dict.fromkeys(cells)), names.without_common_folder(paths)
        labels = [names.labels(path).get(role) for path in short]
        is_unique = len(distinct) == len(cells) and len(set(paths)) == len(paths)
        self.is_certain = role in ("sub", "path") and is_unique
        whole, prefer = list(map(names.words, short)), "first" if role == "sub" else "last"
        if role == "level":
            attempts = [_find({cell: names.words(cell) for cell in distinct}, whole, "all")]
        elif all(labels) and len(set(labels)) > 1:
            bare = {cell: names.bare_label(role, cell) for cell in distinct}
            numbers = {cell: own[-1:] for cell, own in bare.items()}
            attempts = [
                [{cell for cell, own in bare.items() if own == label} for label in labels],
                [{cell for cell, own in numbers.items() if label and own == label[-1:]} for label in labels],
            ]
            self.is_certain = role == "sub"
        else:
            worded = {cell: names.words(cell) for cell in distinct if not is_number(cell)}
            varying = dict(zip(distinct, names.middles(distinct), strict=True))
            attempts = [_find(worded, whole, prefer), _find(varying, names.middles(short), prefer)]
            if role == "path":
                attempts.insert(0, _by_path(distinct, paths))
        complete = (own for own in attempts if all(len(one) == 1 for one in own) and own.count(own[0]) < len(own))
        self.named = next(complete, max(attempts, key=lambda own: sum(len(one) == 1 for one in own)))

    @property
    def tells(self) -> bool:
        return all(self.named) and self.named.count(self.named[0]) < len(self.named)

    def narrow(self, candidates: Candidates) -> Candidates:
        rows: dict[str, list[int]] = {}
        for row, cell in enumerate(self._cells):
            rows.setdefault(cell, []).append(row)
        pairs = zip(candidates, self.named, strict=True)
        return [own.intersection(row for cell in cells for row in rows[cell]) for own, cells in pairs]


class Rows(NamedTuple):
    """Each image's row, and the columns that told."""

    order: list[int]
    columns: list[str]


def _assigned(candidates: Candidates, rows: list[tuple[str, ...]]) -> list[int] | None:
    """The rows in their order, if the names allow that. Otherwise the only assignment that they allow."""
    if len(candidates) == len(rows) and all(place in own for place, own in enumerate(candidates)):
        return list(range(len(rows)))
    left = {own: sorted(own) for own in candidates}
    if any(len(own) != candidates.count(own) or len({rows[row] for row in own}) > 1 for own in left):
        return None
    order = [left[own].pop(0) for own in candidates]
    return order if len(set(order)) == len(order) else None


def named_rows(table: Table, paths: Sequence[str | None], notes: list[str]) -> Rows:
    """``paths`` has each image's file, or None. Without names to go by, the rows are in the images' order."""
    in_order, files = list(range(len(table))), [str(path) for path in paths]
    if None in paths or len(set(files)) < 2:
        return Rows(in_order, [])
    roles = {name: _role(name, cells) for name, cells in table.columns.items()}
    columns = [_Column(name, role, table.columns[name], files) for name, role in roles.items() if role]
    rows = list(zip(*table.columns.values(), strict=True)) or [()] * len(table)
    candidates, used = [frozenset(in_order)] * len(files), list[str]()
    for column in (own for own in columns if own.tells and own.role != "level"):
        candidates, used = column.narrow(candidates), [*used, column.name]
    if max(map(len, candidates)) > 1:
        _require_matches(table, columns, files)
        levels = [own for own in columns if own.tells and own.role == "level" and (used or len(table) == len(files))]
        for column in [own for own in levels if _assigned(own.narrow(candidates), rows)] or levels:
            candidates, used = column.narrow(candidates), [*used, column.name]
    if not used and len(table) != len(files):
        return Rows(in_order, [])
    if (order := _assigned(candidates, rows)) is None:
        odd = next((place for place, own in enumerate(candidates) if place not in own), 0)
        raise InputError(
            f"{table.source} disagrees with the images' names: by {listed(used)}, row {odd + 1} is not that of "
            f"{files[odd]}, and it is not certain which is. Correct the table, or add a column 'file' of file names."
        )
    if order == in_order:
        _check_order(table, files, candidates, rows, used, notes)
    return Rows(order, used)


def _require_matches(table: Table, columns: Sequence[_Column], files: Sequence[str]) -> None:
    for column in (own for own in columns if own.is_certain and not own.tells):
        if any(column.named) and not all(column.named):
            lacking = files[column.named.index(set())]
            raise InputError(f"{table.source}: column '{column.name}' has no row for {lacking}. Add one.")
        raise InputError(
            f"{table.source}: column '{column.name}' ({listed(table.columns[column.name], 2)}) matches no image's name "
            f"({listed(files, 2)}). Spell them alike, add a column 'file' of file names, or remove the column if the "
            "rows are in the images' order."
        )


def _check_order(
    table: Table,
    files: list[str],
    candidates: Candidates,
    rows: list[tuple[str, ...]],
    used: list[str],
    notes: list[str],
) -> None:
    """For rows that are taken in order, where the names leave a choice."""
    for own in set(candidates):
        places = [place for place, other in enumerate(candidates) if other == own]
        chosen = [files[place] for place in places]
        if len(set(chosen)) < 2 or len({rows[place] for place in places}) < 2:
            continue
        by_number = [places[k] for k in names.natural_order(chosen)]
        if names.is_sorted_as_text(list(dict.fromkeys(chosen))) and any(
            rows[place] != rows[other] for place, other in zip(places, by_number, strict=True)
        ):
            raise InputError(
                f"The images are in a shell's order, with 10 before 2 ({listed(chosen, 4)}), and {table.source} does "
                "not say which row is whose. Give them in the order of their numbers, or add a column 'file' of file "
                "names."
            )
        if used and not all(word.isdecimal() for middle in names.middles(chosen) for word in middle[-1:]):
            warn(
                f"{table.source}: rows with the same {listed(used)} were taken in the images' order, which their names "
                "do not confirm. Check the report's list of inputs, or add a column 'file' of file names.",
                notes,
            )


def in_order_of(table: Table, paths: Sequence[str | None], notes: list[str]) -> Table:
    """The rows of these images, in their order."""
    rows, columns = named_rows(table, paths, notes)
    if rows == list(range(len(table))):
        return table
    warn(f"{table.source}: {len(rows)} of {len(table)} rows were matched to the inputs by {listed(columns)}.", notes)
    return table.rows(rows)
