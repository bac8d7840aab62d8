"""What stpeb raises and warns."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

from stpeb.spelling import as_options, in_callers_words

_P = ParamSpec("_P")
_T = TypeVar("_T")


class InputError(ValueError):
    """Bad input. The message names the file or option, the cause and the remedy."""


class MemoryLimitError(InputError):
    """A stage would not fit in the memory allowed."""


class ConvergenceWarning(UserWarning):
    """An iterative estimate stopped before it met its tolerance."""


class Alert(str):
    """A note about something that may have changed the result. It has been shown as a warning."""


class Message(NamedTuple):
    """A warning of this ``category``, or without one a note."""

    text: str
    category: type[Warning] | None = None


_listener: ContextVar[list[Message] | None] = ContextVar("listener", default=None)


def tell(text: str, category: type[Warning] | None = None, stacklevel: int = 1) -> None:
    """Show a warning or a note, unless it is `overheard`. ``stacklevel`` counts from the caller."""
    if (heard := _listener.get()) is not None:
        heard.append(Message(text, category))
    elif category is None:
        print(f"Note: {in_callers_words(text)}", file=sys.stderr)
    else:
        warnings.warn(in_callers_words(text), category, stacklevel=stacklevel + 1)


@contextmanager
def overheard() -> Iterator[list[Message]]:
    """Collect what this thread would `tell`, for the process that the user is watching."""
    token = _listener.set(heard := list[Message]())
    try:
        with as_options():
            yield heard
    finally:
        _listener.reset(token)


def public(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """For what users call: its errors name Python's keywords, unless the call came from the command line."""

    @wraps(function)
    def called(*arguments: _P.args, **keywords: _P.kwargs) -> _T:
        try:
            return function(*arguments, **keywords)
        except InputError as error:
            error.args = tuple(in_callers_words(part) if isinstance(part, str) else part for part in error.args)
            raise

    return called


def warn(message: str, notes: list[str]) -> None:
    """A note that ``--quiet`` does not hide, given once."""
    if message not in notes:
        notes.append(Alert(message))
        tell(message, UserWarning, stacklevel=2)


def listed(items: Iterable[object], most: int = 10) -> str:
    """For a message."""
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def counted(count: int, noun: str) -> str:
    """Such as "1 voxel" and "1,200 voxels"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
