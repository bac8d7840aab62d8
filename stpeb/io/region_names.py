"""Tables that name an atlas's regions."""

import re
from pathlib import Path

from stpeb.errors import InputError
from stpeb.io.tables import Table, is_missing_label, is_number, read_table
from stpeb.io.text import read_text

_NUMBER_COLUMNS = ("index", "id", "number", "value", "roi label", "label")
_NAME_COLUMNS = ("name", "label name", "roi name", "region", "label")
_NUMBER_THEN_SPACE = re.compile(r"\s*\d+ +[^\s,;|]")


def _parted_by_spaces(path: Path, notes: list[str]) -> Table | None:
    """Lines of a number, a name that may have spaces itself, and perhaps more numbers. None for any other file."""
    every = enumerate(read_text(path, notes).split("\n"), 1)
    lines = {number: line for number, line in every if line.strip() and not line.lstrip().startswith("#")}
    if not lines or not all(map(_NUMBER_THEN_SPACE.match, lines.values())):
        return None
    numbers, names = [line.split()[0] for line in lines.values()], [line.split()[1:] for line in lines.values()]
    # Numbers that end every line are colours or codes, unless they are what tells the names apart.
    for count in range(min(map(len, names)) - 1, 0, -1):
        shorter = [words[:-count] for words in names]
        if all(is_number(word) for words in names for word in words[-count:]) and _are_distinct(shorter):
            names = shorter
            break
    return Table(
        str(path), {"column_1": numbers, "column_2": [" ".join(words).strip('"') for words in names]}, list(lines)
    )


def _are_distinct(names: list[list[str]]) -> bool:
    """Most must be: a few tables give both hemispheres one name."""
    return 2 * len(set(map(tuple, names))) >= len(names)


def _columns(table: Table) -> tuple[str, str]:
    """Those of the numbers and of the names. Without a header they are the first two."""
    numeric = {name for name, cells in table.columns.items() if all(map(is_number, cells))}
    numbers, names = [list(filter(None, map(table.find, own))) for own in (_NUMBER_COLUMNS, _NAME_COLUMNS)]
    if table.is_bare:
        numbers, names = list(table.columns)[:1], list(table.columns)[1:2]
    if not numbers or not (names := [name for name in names if name not in numeric]):
        raise InputError(f"{table.source} must name the atlas's regions. Give it the columns index and name.")
    return next((name for name in numbers if name in numeric), numbers[0]), names[0]


def read_names(path: Path, notes: list[str]) -> dict[int, str]:
    """Regions' names by their numbers."""
    table = _parted_by_spaces(path, notes) or read_table(path, [], numbered=True)
    names: dict[int, str] = {}
    of_numbers, of_names = _columns(table)
    for row, (number, name) in enumerate(zip(table.numbers(of_numbers), table.columns[of_names], strict=True)):
        if not number.is_integer() or names.get(int(number), name) != name:
            raise InputError(
                f"{table.where(of_numbers, row)} must be a whole number that no other row has. Correct it."
            )
        if not is_missing_label(name):
            names[int(number)] = name
    return names
