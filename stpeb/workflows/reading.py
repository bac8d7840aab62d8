"""Reading the inputs of `fit` or `group` in pieces: on the workers if they can see them, otherwise on threads."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from stpeb.cluster.files import Files
from stpeb.io.stack import Stack, pieces

_Piece = tuple[range, list[Stack]]


def _read(reader: Any, piece: _Piece, tick: Any = lambda: None) -> Any:
    return reader.read(*piece, tick)


def _files_of(piece: _Piece) -> list[Path]:
    return [path for stack in piece[1] for path in stack.files() or ()]


def read_pieces(files: Files, reader: Any, stacks: Sequence[Stack], least: int, label: str, unit: str) -> Iterator[Any]:
    """In order, ``reader.read(rows, those rows of each stack, tick)`` for pieces of at ``least`` so many rows."""
    parts = [(rows, [stack.piece(rows) for stack in stacks]) for rows in pieces(stacks, least)]
    are_files = all(stack.files() is not None for stack in stacks)
    with files.runtime.bar(label, stacks[0].stop, unit) as bar:
        if not (are_files and files.sees(_files_of((range(0), list(stacks))))):
            yield from files.here.each(partial(_read, tick=bar.update), reader, parts, depth=1)
            return
        sent = [(rows, [stack.portable() for stack in own]) for rows, own in parts]
        for (rows, _), piece in zip(parts, files.each(_read, reader, sent, depth=2, reads=_files_of), strict=True):
            bar.update(len(rows))
            yield piece
