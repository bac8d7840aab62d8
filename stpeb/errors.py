"""What stpeb raises and warns."""


class InputError(ValueError):
    """Bad input. The message names the file or option, the cause and the remedy."""


class ConvergenceWarning(UserWarning):
    """An iterative estimate stopped before it met its tolerance."""
