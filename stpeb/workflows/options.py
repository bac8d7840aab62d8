"""Checks of the options that the Python functions and the command line share."""

from collections.abc import Collection
from typing import Any

import numpy as np

from stpeb.errors import InputError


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


def count(option: str, value: Any, high: int) -> int | None:
    hint = f"a whole number from 1 to {high}"
    parsed = number(option, value, 1, high, hint)
    if parsed is not None and not parsed.is_integer():
        raise InputError(f"{option} is {value!r}. Give {hint}.")
    return None if parsed is None else int(parsed)


def at_most_one(**given: Any) -> None:
    if len(named := [name for name, value in given.items() if value is not None]) > 1:
        raise InputError(f"{' and '.join(named)} exclude each other. Give one of them.")
