"""What stpeb raises and warns."""

import warnings


class InputError(ValueError):
    """Bad input. The message names the file or option, the cause and the remedy."""


class MemoryLimitError(InputError):
    """A stage would not fit in the memory allowed."""


class ConvergenceWarning(UserWarning):
    """An iterative estimate stopped before it met its tolerance."""


def warn(message: str, notes: list[str]) -> None:
    """A note that ``--quiet`` does not hide, given once."""
    if message not in notes:
        notes.append(message)
        warnings.warn(message, stacklevel=2)
