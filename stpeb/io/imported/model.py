"""A first-level model that was made elsewhere."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stpeb.design.contrasts import Aliases
from stpeb.design.matrix import Run, unused
from stpeb.design.task import Origin
from stpeb.errors import InputError
from stpeb.io.contrast_files import name_for_files


@dataclass(frozen=True, eq=False, kw_only=True)
class ImportedModel:
    """A design matrix in its own order, and all that goes with it.

    Attributes
    ----------
    source : the file, for messages
    nuisance : the columns that are no part of the task
    contrasts : weights on the columns; those of an F contrast are (rows, columns)
    find_scans : gives the images that were analysed, and adds to the notes that it is given
    dropped : how many scans each run had before the first row
    scale : the ``--scale`` that the model calls for, if not the usual one
    of_events : as in `build_design`
    unit_duration_s : the duration of the event whose response peaks at 1 in the columns, if it is known
    origins : of the columns that are known to be responses in that unit
    """

    source: str
    columns: dict[str, np.ndarray]
    runs: tuple[Run, ...]
    nuisance: frozenset[str] = frozenset()
    high_pass_s: float | None = None
    contrasts: Mapping[str, np.ndarray] = field(default_factory=dict)
    aliases: Aliases = field(default_factory=dict)
    find_scans: Callable[[list[str]], list[Any]] | None = None
    dropped: int = 0
    mask: Any = None
    scale: str | None = None
    of_events: bool = False
    unit_duration_s: float | None = None
    origins: Mapping[str, Origin] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not all(np.isfinite(values).all() for values in (*self.columns.values(), *self.contrasts.values())):
            raise InputError(f"The design or a contrast of {self.source} has a value that is no number. Make it again.")
        if {len(values) for values in self.columns.values()} != {sum(run.scans for run in self.runs)}:
            raise InputError(f"The design of {self.source} does not have a row for each of its scans. Make it again.")


def column_names(titles: Iterable[str]) -> list[str]:
    """Distinct names that a contrast can spell."""
    names: dict[str, None] = {}
    for number, title in enumerate(titles, 1):
        name = " ".join(title.replace("`", "'").replace("−", "-").split())[:200] or f"column_{number}"
        names[unused(f"{name}_{number}" if name in names else name, names)] = None
    return list(names)


def named_contrasts(titled: Iterable[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """With distinct names that are fit for files."""
    named: dict[str, np.ndarray] = {}
    for number, (title, weights) in enumerate(titled, 1):
        name = name_for_files(title, number)
        if name.casefold() in map(str.casefold, named):
            name = f"{name[:24]}_{number}"
        named[name] = weights
    return named


def smoothing_warning(source: object, how: str) -> str:
    return (
        f"The scans of {source} were smoothed ({how}), which the prior cannot undo. For sharper maps, give the "
        "unsmoothed scans as IMAGE."
    )
