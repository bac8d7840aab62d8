"""Tables that name an atlas's regions."""

import re
from pathlib import Path

from stpeb.errors import InputError
from stpeb.io.tables import Table, is_number, read_table
from stpeb.io.text import read_text

_NUMBER_COLUMNS = ("index", "id", "number", "value", "roi label", "label")
_NAME_COLUMNS = ("name", "label name", "roi name", "region", "label")
_MOSTLY = 0.95  # the share of names that must differ; a long table may repeat a few
_NUMBER_THEN_SPACE = re.compile(r"\s*\d+ +[^\s,;|]")


def _parted_by_spaces(path: Path, notes: list[str]) -> Table | None:
    """Lines of a number, a name that may have spaces itself, and perhaps more numbers. None for any other file."""
    every = enumerate(read_text(path, notes).split("\n"), 1)
    lines = {number: line for number, line in every if line.strip() and not line.lstrip().startswith("#")}
    if lines and re.fullmatch(r"\s*index +name\s*", lines[min(lines)], re.IGNORECASE):
        del lines[min(lines)]
    if not lines or not all(map(_NUMBER_THEN_SPACE.match, lines.values())):
        return None
    numbers, names = [line.split()[0] for line in lines.values()], [line.split()[1:] for line in lines.values()]
    texts = [" ".join(words) for words in _without_codes(names)]
    if all(line.count('"') == 2 for line in lines.values()):  # as ITK-SNAP writes them, after the colours
        texts = [line.split('"')[1] for line in lines.values()]
    return Table(str(path), {"column_1": numbers, "column_2": texts}, list(lines))


def _without_codes(names: list[list[str]]) -> list[list[str]]:
    """Each line's words, less the colours or codes that end it. A number that may be part of a name stays."""
    firsts = [words[:1] for words in names]
    are_single_words = all(is_number(word) for words in names for word in words[1:])
    if are_single_words and len({words[0] for words in firsts}) > _MOSTLY * len(names):
        return firsts
    have_colours = all(len(words) > 3 and all(map(is_number, words[-3:])) for words in names)
    return [words[:-3] for words in names] if have_colours else names


def _columns(table: Table) -> tuple[str, str]:
    """Those of the numbers and of the names. Without a header they are the first, and the only one of text."""
    numeric = {name for name, cells in table.columns.items() if all(map(is_number, cells))}
    numbers, names = [list(filter(None, map(table.find, own))) for own in (_NUMBER_COLUMNS, _NAME_COLUMNS)]
    if table.is_bare:
        texts = [name for name, cells in table.columns.items() if name not in numeric and cells[0][:1] != "#"]
        numbers, names = list(table.columns)[:1], texts * (len(texts) == 1)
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
        if name not in ("", "n/a"):  # NA is a nucleus
            names[int(number)] = name
    return names
