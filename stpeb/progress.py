"""Progress on standard error."""

import sys

from tqdm import tqdm


def progress_bar(label: str, total: int | None, unit: str, show: bool) -> tqdm:
    """A bar on a terminal; in a log, one line for the stage."""
    bar = tqdm(desc=label, total=total, unit=f" {unit}", disable=None if show else True, leave=False)
    if show and bar.disable:
        tqdm.write(f"{label} ...", file=sys.stderr)
    return bar
