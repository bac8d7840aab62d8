"""The unit of each contrast: the peak of the response to one event of some duration."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stpeb.design.bases import Shape, isolated_peak
from stpeb.design.task import Origin
from stpeb.errors import InputError, listed
from stpeb.io.imported.model import ImportedModel
from stpeb.report.text import one_event
from stpeb.workflows import options

_SHORTEST_S, _LONGEST_S = 1e-3, 10_000


def read_unit_duration(value: Any) -> float | None:
    hint = f"an event's length in seconds, from {_SHORTEST_S:g} to {_LONGEST_S:,}, or 0 for an impulse"
    duration_s = options.number("--unit-duration", value, 0, _LONGEST_S, hint)
    if duration_s is not None and 0 < duration_s < _SHORTEST_S:
        raise InputError(f"--unit-duration is {value!r}. Give {hint}.")
    return duration_s


def _median_duration(origins: Sequence[Origin]) -> float:
    """Each condition counts once. Six digits are kept, so that rounding in a table makes no two units of one."""
    durations_s = {origin.condition: origin.duration_s for origin in origins}
    return float(f"{np.median(list(durations_s.values())):.6g}")


class Units:
    """A contrast's event lasts ``asked_s`` or, without that, the median duration of the conditions that it weighs.

    ``weighed`` has each contrast's columns, and ``origins`` those columns that are responses to events.

    Attributes
    ----------
    durations_s : by contrast; None for one that weighs no response, such as that of a confound or a design table
    design_s : the duration whose response peaks at 1 in the design's columns
    shared_s : that of all the contrasts, if they have one
    """

    def __init__(
        self,
        asked_s: float | None,
        weighed: Mapping[str, Sequence[str]],
        origins: Mapping[str, Origin],
        imported: ImportedModel | None,
    ) -> None:
        self._asked_s = asked_s
        self._origins = origins
        self._imported = imported
        self.durations_s = {name: self._duration_of(columns) for name, columns in weighed.items()}
        distinct = {duration_s for duration_s in self.durations_s.values() if duration_s is not None}
        self.design_s = self._design_duration(distinct)
        self.shared_s: float | None = None
        if len(distinct) <= 1:
            self.shared_s = next(iter(distinct), self.design_s)

    def _duration_of(self, columns: Sequence[str]) -> float | None:
        if model := self._imported:
            # A column that was computed from responses, such as their product, cannot be given another unit.
            of_task = [column for column in columns if column in model.columns and column not in model.nuisance]
            if any(column not in self._origins for column in of_task):
                return model.unit_duration_s
        origins = [self._origins[column] for column in columns if column in self._origins]
        if not origins:
            return None
        return _median_duration(origins) if self._asked_s is None else self._asked_s

    def _design_duration(self, distinct: set[float]) -> float | None:
        if self._imported:
            return self._imported.unit_duration_s
        if len(distinct) == 1:
            return next(iter(distinct))
        if self._asked_s is not None or not self._origins:
            return self._asked_s
        return _median_duration(list(self._origins.values()))

    def factor(self, name: str, shape: Shape | None) -> float:
        """What turns the coefficient of a column with this shape of response into an effect in a contrast's unit."""
        duration_s = self.durations_s[name]
        if duration_s is None or self.design_s is None:
            return 1.0
        return isolated_peak(duration_s, shape) / isolated_peak(self.design_s, shape)

    def difference(self) -> str | None:
        """A sentence on how the contrasts' units differ, if they do."""
        names: dict[float, list[str]] = {}
        for name, duration_s in self.durations_s.items():
            if duration_s is not None:
                names.setdefault(duration_s, []).append(name)
        if len(names) < 2:
            return None
        each = [f"{one_event(duration_s)} ({listed(alike)})" for duration_s, alike in names.items()]
        return f"The contrasts' units differ: they are the responses to {listed(each)}."
