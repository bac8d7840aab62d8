"""Checks of the options that the Python functions and the command line share."""

import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stpeb.design.contrasts import named_expressions
from stpeb.errors import InputError, warn
from stpeb.io.meshes import Hemispheres

Contrasts = str | Mapping[str, Any] | Iterable[Any] | None


def choice(option: str, value: Any, allowed: Collection[str]) -> str:
    if value not in allowed:
        raise InputError(f"{option} is {value!r}. Choose from: {', '.join(allowed)}.")
    return value


def numbers(option: str, value: Any, counts: Collection[int], low: float, high: float, hint: str) -> tuple[float, ...]:
    """Numbers from ``low`` to ``high``, given as a number, a sequence, or a comma-separated text."""
    try:
        parsed = np.array(value.split(",") if isinstance(value, str) else value, float).ravel()
    except (TypeError, ValueError):
        parsed = np.empty(0)
    if len(parsed) not in counts or not (np.isfinite(parsed) & (low <= parsed) & (parsed <= high)).all():
        raise InputError(f"{option} is {value!r}. Give {hint}.")
    return tuple(parsed.tolist())


def number(option: str, value: Any, low: float, high: float, hint: str) -> float | None:
    return None if value is None else numbers(option, value, (1,), low, high, hint)[0]


def count(option: str, value: Any, high: int, low: int = 1) -> int | None:
    hint = f"a whole number from {low} to {high}"
    parsed = number(option, value, low, high, hint)
    if parsed is not None and not parsed.is_integer():
        raise InputError(f"{option} is {value!r}. Give {hint}.")
    return None if parsed is None else int(parsed)


def at_most_one(**given: Any) -> None:
    if len(named := [name for name, value in given.items() if value is not None]) > 1:
        raise InputError(f"{' and '.join(named)} exclude each other. Give one of them.")


def needs(requirement: str, **given: Any) -> None:
    """Refuse options that would be ignored, because ``requirement`` is not met."""
    if named := [name for name, value in given.items() if value]:
        remedy = "Add that, or leave" if "--" in requirement else "Leave"
        raise InputError(f"{named[0]} needs {requirement}. {remedy} out {named[0].replace('An ', 'the ')}.")


def is_none(value: Any) -> bool:
    """Whether an option is absent, or the word that turns it off."""
    return value is None or (isinstance(value, str) and value.lower() == "none")


def as_list(value: Any) -> list[Any]:
    """Items from one, or from a list or tuple of them. The two hemispheres of one map are one item."""
    if isinstance(value, list | tuple) and not isinstance(value, Hemispheres):
        return list(value)
    return [] if value is None else [value]


def files(items: Iterable[Any]) -> list[str | None]:
    """Each one's path; None for what is only in memory."""
    return [os.fspath(item) if isinstance(item, str | os.PathLike) else None for item in items]


def words(value: Any) -> list[str]:
    """Names from a sequence of texts, each of which may list several with commas."""
    return [word.strip() for text in as_list(value) for word in str(text).split(",") if word.strip()]


def contrasts(value: Any) -> dict[str, str]:
    """Expressions by name; none if none were given."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list | tuple) and value and not any(isinstance(item, str) for item in value):
        value = {f"c{k}": row for k, row in enumerate([value] if np.isscalar(value[0]) else value, 1)}
    return named_expressions(value) if value else {}


def f_contrasts(value: Any) -> dict[str, str]:
    """As `contrasts`, but weights without a name are the rows of one."""
    is_rows = isinstance(value, list | tuple | np.ndarray) and len(value) and not isinstance(value[0], str)
    return contrasts({"F1": value} if is_rows else value)


def warn_of_repeats(paths: Iterable[Path | None], notes: list[str]) -> None:
    if twice := [str(path) for path, count in Counter(p.resolve() for p in paths if p).items() if count > 1]:
        warn(f"{', '.join(twice)} is given more than once, and counts as independent data each time.", notes)


def seed(value: Any) -> int:
    return int(numbers("--seed", value, (1,), 0, 2**32, "a whole number from 0")[0])


def gamma(value: Any) -> float | None:
    return number("--gamma", value, -np.inf, np.inf, "a finite effect size")
