"""What stpeb raises and warns."""

import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the file or option, the cause and the remedy."""


class MemoryLimitError(InputError):
    """A stage would not fit in the memory allowed."""


class ConvergenceWarning(UserWarning):
    """An iterative estimate stopped before it met its tolerance."""


class Alert(str):
    """A note about something that may have changed the result. It has been shown as a warning."""


def warn(message: str, notes: list[str]) -> None:
    """A note that ``--quiet`` does not hide, given once."""
    if message not in notes:
        notes.append(Alert(message))
        warnings.warn(message, stacklevel=2)


def listed(items: Iterable[object], most: int = 10) -> str:
    """For a message."""
    texts = list(map(str, items))
    return ", ".join(texts[:most]) + f" and {len(texts) - most} more" * (len(texts) > most)


def counted(count: int, noun: str) -> str:
    """Such as "1 voxel" and "1,200 voxels"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
