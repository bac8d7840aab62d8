"""The regressors of a task's conditions, and the response that they stand for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from stpeb.design.bases import (
    SPM,
    Shape,
    event_response,
    finite_impulse_basis,
    isolated_peak,
    orthogonalised,
    response_basis,
)
from stpeb.design.matrix import MAX_DESIGN_VALUES, Run
from stpeb.errors import InputError

Events = Mapping[str, np.ndarray]  # one run's rows of onset, duration and height, by condition
DERIVATIVE_SUFFIXES = ("", "_derivative", "_dispersion")
_FAINT = 0.1  # of its peak: a condition whose response never reaches this in any scan cannot be measured
_DRAWN_S, _DRAWN_POINTS = 25.0, 101  # a drawn response lasts this much longer than its event


class Origin(NamedTuple):
    """What a regressor is made of: a condition, the median duration of its events, and any shape of response."""

    condition: str
    duration_s: float
    shape: Shape | None


@dataclass(frozen=True, eq=False)
class Task:
    """Regressors by name, in which a long block levels off at 1.

    Attributes
    ----------
    members : each condition's regressors, one for each basis function
    turns : for each condition, from the coefficients of its regressors to those of the plain basis functions
    durations_s : the median duration of each condition's events
    faint : the conditions that have almost no response in the runs
    delays_s : the mean time since the onset in each bin of a finite impulse response
    aliases : with bins, each condition stands for the peak of the canonical response that fits its bins best
    """

    columns: dict[str, np.ndarray] = field(default_factory=dict)
    members: dict[str, list[str]] = field(default_factory=dict)
    turns: dict[str, np.ndarray] = field(default_factory=dict)
    durations_s: dict[str, float] = field(default_factory=dict)
    faint: set[str] = field(default_factory=set)
    shape: Shape | None = SPM
    delays_s: np.ndarray | None = None
    aliases: dict[str, dict[str, float]] = field(default_factory=dict)

    def add(self, name: str, suffixes: Sequence[str], basis: np.ndarray, turn: np.ndarray, events: np.ndarray) -> None:
        self.members[name], self.turns[name] = [name + suffix for suffix in suffixes], turn
        self.durations_s[name] = float(np.median(events[:, 1])) if len(events) else 0.0
        if clash := self.columns.keys() & {name, *self.members[name]}:
            raise InputError(f"The condition '{clash.pop()}' has the name of another's regressor. Rename it.")
        self.columns.update(zip(self.members[name], basis.T, strict=True))

    @property
    def origins(self) -> dict[str, Origin]:
        """By regressor. Bins have no shape."""
        shape = self.shape if self.delays_s is None else None
        return {
            column: Origin(condition, self.durations_s[condition], shape)
            for condition, columns in self.members.items()
            for column in columns
        }

    def curves(self, duration_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, and orthogonal basis functions (times, functions) of the response to one event; the first peaks at 1.

        Also returns the matrix from the coefficients of the plain functions to theirs.
        """
        if self.delays_s is not None:
            return self.delays_s, np.eye(len(self.delays_s)), np.eye(len(self.delays_s))
        times, functions = np.linspace(0, duration_s + _DRAWN_S, _DRAWN_POINTS), len(next(iter(self.turns.values())))
        plain = response_basis(times, np.array([[0, duration_s]]), functions - 1, self.shape)
        curves, turn = orthogonalised(plain / isolated_peak(duration_s, self.shape), centre=False)
        return times, curves, np.linalg.inv(turn)


def _by_condition(events: Sequence[Events]) -> dict[str, list[np.ndarray]]:
    names = dict.fromkeys(name for run in events for name in run)
    return {name: [run.get(name, np.empty((0, 3))) for run in events] for name in names}


def task_regressors(
    events: Sequence[Events], runs: Sequence[Run], derivatives: int = 0, shape: Shape | None = SPM
) -> Task:
    """One regressor a condition over all runs, with its derivatives."""
    task = Task(shape=shape)
    for name, own in _by_condition(events).items():
        pairs = list(zip(runs, own, strict=True))
        plain = [
            run.seen(partial(response_basis, events=rows, derivatives=derivatives, shape=shape)) for run, rows in pairs
        ]
        columns, turns = zip(*map(orthogonalised, plain), strict=True)
        turn = np.average(turns, axis=0, weights=[len(rows) + 1e-9 for rows in own])
        every = np.concatenate([rows[:, :2] for rows in own])
        task.add(name, DERIVATIVE_SUFFIXES[: derivatives + 1], np.vstack(columns), turn, every)
        highest = max(float(event_response(run.instants_s, rows[:, :2], shape).max()) for run, rows in pairs)
        if highest < _FAINT * isolated_peak(task.durations_s[name], shape):
            task.faint.add(name)
    return task


def finite_impulse_regressors(events: Sequence[Events], runs: Sequence[Run], length_s: float) -> Task:
    """For each condition, a regressor for each TR since its onsets."""
    bin_s, conditions = max(run.tr_s or 0 for run in runs), _by_condition(events)
    bins = max(int(np.ceil(length_s / bin_s - 1e-6)), 2)
    scans, width = sum(run.scans for run in runs), bins * len(conditions)
    if width >= scans or width * scans > MAX_DESIGN_VALUES:
        raise InputError(
            f"--hrf fir would need {width:,} regressors for {scans:,} scans. Give a shorter --fir-length than "
            f"{length_s:g} s, or fewer conditions."
        )
    onsets = [(run.start_s, rows[:, 0]) for own in conditions.values() for run, rows in zip(runs, own, strict=True)]
    offsets = np.concatenate([(start - own + 1e-6) % bin_s for start, own in onsets])
    task = Task(delays_s=bin_s * np.arange(bins) + (offsets.mean() if len(offsets) else 0))
    for name, own in conditions.items():
        pairs = zip(runs, own, strict=True)
        basis = np.vstack([finite_impulse_basis(run.times_s, rows, bin_s, bins) for run, rows in pairs])
        task.add(name, [f"_delay_{k}" for k in range(bins)], basis, np.eye(bins), np.concatenate(own))
        if not basis.any(axis=0).all():
            task.faint.add(name)
    counts = [sum(map(len, own)) for own in conditions.values()]
    task.aliases.update(_canonical_weights(task, task_regressors(events, runs), runs, counts))
    return task


def _canonical_weights(
    task: Task, canonical: Task, runs: Sequence[Run], counts: list[int]
) -> dict[str, dict[str, float]]:
    """From what the bins would hold if the response were canonical, for these very onsets.

    Conditions of like duration share their weights, so that equal responses differ by 0 whatever their shape.
    ``counts`` are their numbers of events.
    """
    constants = linalg.block_diag(*(np.ones((run.scans, 1)) for run in runs))
    matrix, durations = np.column_stack([*task.columns.values(), constants]), np.array(list(task.durations_s.values()))
    fitted = np.linalg.lstsq(matrix, np.column_stack(list(canonical.columns.values())))[0][: len(task.columns)]
    curves = np.einsum("cbc->cb", fitted.reshape(len(durations), -1, len(durations)))
    curves = curves / np.array(list(map(isolated_peak, durations)))[:, None]
    ordered, found = np.sort(durations), {}
    kinds = np.searchsorted(ordered[1:][np.diff(ordered) > runs[0].spacing_s], durations, "right")
    for kind, (name, members) in zip(kinds, task.members.items(), strict=True):
        curve = np.average(curves, axis=0, weights=(kinds == kind) * (np.array(counts) + 1e-9))
        found[name] = dict(zip(members, curve / max(curve @ curve, 1e-12), strict=True))
    return found
