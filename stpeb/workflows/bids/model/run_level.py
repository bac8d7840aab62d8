"""The design of a run-level node, from the events and confounds of some runs."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stpeb.design.bases import (
    GLOVER,
    SPM,
    event_response,
    finite_impulse_basis,
    isolated_peak,
    orthogonalised,
    response_basis,
)
from stpeb.design.matrix import Run
from stpeb.design.task import DERIVATIVE_SUFFIXES, Origin
from stpeb.errors import InputError, counted, listed, warn
from stpeb.io.condition_files import event_times
from stpeb.io.events import Events, check_timing
from stpeb.io.imported.model import ImportedModel
from stpeb.io.stats_models import INTERCEPT, Node, each
from stpeb.io.tables import Table, read_table
from stpeb.workflows.bids.model.contrasts import Weighted, weighted_contrasts
from stpeb.workflows.bids.model.variables import Convolved, Variables, matching, typed

_SHAPES = {"spm": SPM, "glover": GLOVER}
_OF_CONVOLVE = ("name", "input", "output", "model", "derivative", "dispersion", "firdelays")
_MOST_DELAYS = 200


class _RunVariables:
    """One run's. Dense variables have a value a scan; to pybids, each scan lasts one second.

    Responses are in closed form and at the scans' own times, as everywhere in stpeb, so Convolve is not pybids's.
    That to an event of ``unit_duration_s`` peaks at 1: ``unit_s``, or else the median of the first Convolve's inputs.
    """

    def __init__(
        self,
        node: Node,
        run: Run,
        events: Path,
        confounds: Path | None,
        where: str,
        notes: list[str],
        unit_s: float | None,
    ) -> None:
        from bids.variables import BIDSRunVariableCollection
        from bids.variables.entities import RunInfo

        self._run, self._notes = run, notes
        self._given_unit_s = unit_s
        self.unit_duration_s: float | None = None
        self._about = RunInfo({"run": 1}, run.scans, 1, None, run.scans)
        table = self._read_events(events)
        columns = table.without([table.find("onset") or "", table.find("duration") or ""]).columns
        variables = [self._sparse(name, typed(cells)) for name, cells in columns.items()]
        self.confounds: list[str] = []
        if confounds is not None:
            nuisance = read_table(confounds, notes).sized(run.scans, "scan")
            named = [*node.columns, *_texts(node.instructions)]
            self.confounds = [name for name in matching(named, list(nuisance.columns)) if name in nuisance.columns]
            self.confounds = [name for name in self.confounds if name not in columns]
            variables += [self._dense(name, _filled(nuisance, name)) for name in self.confounds]
        variables.append(self._dense(INTERCEPT, np.ones(run.scans)))
        self._variables = Variables(BIDSRunVariableCollection(variables, 1), columns, self._sparse, where)
        self._variables.transform(node, self._convolve)
        self.columns = {name: self._column(name) for name in self._variables.require(node.columns)}
        self.convolved = {name: made for name in self.columns if (made := self._variables.convolved(name))}

    def _read_events(self, path: Path) -> Table:
        table = read_table(path, self._notes, may_be_empty=True)
        onset, duration = table.find("onset"), table.find("duration")
        if onset is None or duration is None:
            raise InputError(f"{path} lacks the column 'onset' or 'duration'. Add both, in seconds.")
        times = event_times(table, onset, duration, allow_missing=True)
        if gaps := int(np.isnan(times).any(axis=1).sum()):
            warn(
                f"{path}: of {counted(gaps, 'event')}, those without an onset were left out, and those "
                "without a duration are impulses.",
                self._notes,
            )
        kept = np.flatnonzero(~np.isnan(times[:, 0]))
        self._times = np.nan_to_num(times[kept])
        distinct = np.unique(np.c_[self._times, np.ones(len(kept))], axis=0)
        check_timing(Events(str(path), {"listed": distinct}, {}), self._run, self._notes)
        return table.rows(kept.tolist())

    def _sparse(self, name: str, values: np.ndarray) -> Any:
        import pandas as pd
        from bids.variables import SparseRunVariable

        data = pd.DataFrame({"onset": self._times[:, 0], "duration": self._times[:, 1], "amplitude": values, "run": 1})
        return SparseRunVariable(name, data, self._about, "events")

    def _dense(self, name: str, values: np.ndarray) -> Any:
        from bids.variables import DenseRunVariable

        return DenseRunVariable(name, values, self._about, "regressors", 1)

    def _events(self, name: str) -> np.ndarray:
        """Rows of onset, duration and height. A dense variable has one about each scan."""
        variable, heights = self._variables.collection[name], self._variables.numbers(name)
        if np.isnan(heights).any():
            warn(f"{self._variables.where}: events that have no '{name}' count as 0.", self._notes)
        if hasattr(variable, "onset"):
            rows = np.column_stack([variable.onset, variable.duration, np.nan_to_num(heights)])
        else:
            step = self._run.spacing_s
            rows = np.column_stack([self._run.times_s - step / 2, np.full(len(heights), step), np.nan_to_num(heights)])
        return rows[rows[:, 2] != 0]

    def _convolve(self, own: dict[str, Any]) -> None:
        model, *extras = (part.strip() for part in str(own.get("model", "spm")).lower().split("+"))
        unknown = [key for key in own if key not in _OF_CONVOLVE] + [
            e for e in extras if e not in ("derivative", "dispersion")
        ]
        if unknown or model not in (*_SHAPES, "fir"):
            raise InputError(
                f"{self._variables.where}: stpeb does not support Convolve with {listed(unknown or [model])}. "
                "Change it."
            )
        events, outputs = list(map(self._events, own["input"])), list(map(str, each(own.get("output")))) or own["input"]
        if len(outputs) != len(events):
            raise InputError(f"{self._variables.where}: Convolve needs an Output for each Input, or none. Correct it.")
        if self.unit_duration_s is None and model != "fir":
            median_s = float(np.median([np.median(rows[:, 1]) for rows in events if len(rows)] or [0]))
            self.unit_duration_s = median_s if self._given_unit_s is None else self._given_unit_s
        derivatives = (
            2 if own.get("dispersion") or "dispersion" in extras else int(bool(own.get("derivative") or extras))
        )
        for output, rows in zip(outputs, events, strict=True):
            if model == "fir":
                made = self._bins(rows, each(own.get("firdelays", [0])))
            else:
                basis = self._run.seen(
                    partial(response_basis, events=rows, derivatives=derivatives, shape=_SHAPES[model])
                )
                basis = orthogonalised(basis)[0] / isolated_peak(self.unit_duration_s or 0, _SHAPES[model])
                made = dict(zip(DERIVATIVE_SUFFIXES, basis.T, strict=False))
            for suffix, column in made.items():
                variable = self._dense(output + suffix, column)
                if model != "fir":
                    variable.convolved = Convolved(output, rows[:, 1], _SHAPES[model])
                self._variables.collection[output + suffix] = variable

    def _bins(self, events: np.ndarray, delays: list[Any]) -> dict[str, np.ndarray]:
        if not delays or not all(isinstance(delay, int) and 0 <= delay < _MOST_DELAYS for delay in delays):
            raise InputError(
                f"{self._variables.where}: FIRDelays must be numbers of scans under {_MOST_DELAYS}. Correct it."
            )
        basis = finite_impulse_basis(self._run.times_s, events, self._run.spacing_s, max(delays) + 1)
        return {f"_{delay}": basis[:, delay] for delay in delays}

    def _column(self, name: str) -> np.ndarray:
        if not hasattr(self._variables.collection[name], "onset"):
            return self._variables.numbers(name)
        if not self._run.frames:
            warn(
                f"{self._variables.where}: '{name}' is not convolved, so its regressor is the events themselves.",
                self._notes,
            )
        return self._run.seen(partial(event_response, events=self._events(name), shape=None))


def _texts(instructions: list[dict[str, Any]]) -> list[str]:
    return [one for own in instructions for value in own.values() for one in each(value) if isinstance(one, str)]


def _filled(table: Table, column: str) -> np.ndarray:
    """A first row of n/a, as derivatives have, takes the column's mean."""
    values = table.rows(range(1, len(table))).numbers(column)
    return np.r_[np.nan_to_num(table.rows([0]).numbers(column, allow_missing=True), nan=values.mean()), values]


def _origin(runs: Sequence[Convolved]) -> Origin:
    """Of a column that these runs share."""
    durations_s = np.concatenate([run.durations_s for run in runs])
    median_s = float(np.median(durations_s)) if len(durations_s) else 0.0
    return Origin(runs[0].condition, median_s, runs[0].shape)


def _means_over_runs(copies: dict[str, list[str]], columns: dict[str, np.ndarray]) -> np.ndarray:
    """(variables, columns): each variable as the mean of its ``copies``, less any that are 0 throughout."""
    means = np.zeros((len(copies), len(columns)))
    for row, keys in zip(means, copies.values(), strict=True):
        filled = [key for key in keys if columns[key].any()] or keys
        row[np.isin(list(columns), filled)] = 1 / len(filled)
    return means


def run_design(
    node: Node,
    runs: Sequence[Run],
    events: Sequence[Path],
    confounds: Sequence[Path],
    where: str,
    notes: list[str],
    unit_duration_s: float | None = None,
) -> tuple[ImportedModel, dict[str, Weighted]]:
    """Runs that are fitted together share their columns, but each has its own constant and confounds.

    So the design is the same whatever is tested. A contrast of a confound is of its mean over the runs.
    """
    found: list[_RunVariables] = []
    for number, run in enumerate(runs):
        unit_s = found[-1].unit_duration_s if found else unit_duration_s
        found.append(
            _RunVariables(node, run, events[number], confounds[number] if confounds else None, where, notes, unit_s)
        )
    if INTERCEPT in node.dummies or any(INTERCEPT in contrast.conditions for contrast in node.contrasts):
        raise InputError(
            f"{where} tests the intercept of a run, which stpeb does not support. Leave out that contrast."
        )
    columns, nuisance, ends = dict[str, np.ndarray](), set(), np.cumsum([run.scans for run in runs])
    copies: dict[str, list[str]] = {}
    convolved: dict[str, list[Convolved]] = {}
    for number, (own, end) in enumerate(zip(found, ends, strict=True), 1):
        for name, values in own.columns.items():
            if name != INTERCEPT:
                key = f"{name}_run{number}" if name in own.confounds and len(runs) > 1 else name
                columns.setdefault(key, np.zeros(ends[-1]))[end - len(values) : end] = values
                nuisance |= {key} if name in own.confounds else set()
                if key not in copies.setdefault(name, []):
                    copies[name].append(key)
                if name in own.convolved:
                    convolved.setdefault(key, []).append(own.convolved[name])
    if not columns:
        raise InputError(f"{where} has nothing in X but the intercept. Add the conditions.")
    if INTERCEPT not in node.columns or node.dummies == ["*"]:
        notes.append(f"{where}: each run has a constant, which is not tested.")
    means = _means_over_runs(copies, columns)
    contrasts = {
        key: Weighted(name, weights @ means)
        for key, (name, weights) in weighted_contrasts(node, list(copies), where).items()
    }
    model = ImportedModel(
        source=where,
        columns=columns,
        runs=tuple(runs),
        nuisance=frozenset(nuisance),
        high_pass_s=node.high_pass_s,
        contrasts={name: own.weights for name, own in contrasts.items()},
        of_events=True,
        unit_duration_s=found[-1].unit_duration_s,
        origins={key: _origin(parts) for key, parts in convolved.items()},
    )
    return model, contrasts
