"""Design matrices for one or more runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from stpeb.core.decomposition import Decomposition
from stpeb.design.bases import drift, event_response, isolated_peak, response_basis
from stpeb.errors import InputError

Columns = Mapping[str, np.ndarray]
MAX_DESIGN_VALUES = 100_000_000
_FAINT = 0.1  # of its peak: a condition whose response never reaches this in any scan cannot be measured


@dataclass(frozen=True)
class Run:
    """``tr_s`` is None for independent scans. ``start_s`` is the first scan's time on the events' clock.

    Scans that are not evenly spaced have their ``lags_s`` after the first, and ``tr_s`` is their mean spacing.
    The cosine drift is left out of a run whose confounds hold it.
    """

    scans: int
    tr_s: float | None
    start_s: float = 0.0
    lags_s: tuple[float, ...] | None = None
    has_own_drift: bool = False

    @property
    def times_s(self) -> np.ndarray:
        return self.start_s + (
            np.arange(self.scans) * (self.tr_s or 0) if self.lags_s is None else np.array(self.lags_s)
        )

    @property
    def span_s(self) -> tuple[float, float]:
        """When the run begins and ends. A scan's time may be as late as the middle of its acquisition."""
        tr_s = self.tr_s or 0
        return min(self.start_s, max(self.start_s - tr_s, 0)), float(self.times_s[-1]) + tr_s

    def after(self, dropped: int) -> "Run":
        """Without its first scans. The others keep their times."""
        times = self.times_s[dropped:]
        lags = None if self.lags_s is None else tuple((times - times[0]).tolist())
        return replace(self, scans=len(times), start_s=float(times[0]), lags_s=lags)


@dataclass(frozen=True, eq=False)
class Design:
    """A matrix (scans, regressors) whose first ``n_task`` columns are the experiment's."""

    matrix: np.ndarray
    names: tuple[str, ...]
    n_task: int
    runs: tuple[Run, ...]

    @property
    def is_series(self) -> bool:
        return self.runs[0].tr_s is not None

    @property
    def run_slices(self) -> list[slice]:
        ends = np.cumsum([run.scans for run in self.runs]).tolist()
        return [slice(end - run.scans, end) for run, end in zip(self.runs, ends, strict=True)]

    @property
    def dof(self) -> int:
        return len(self.matrix) - Decomposition(self.matrix).rank


class Task(NamedTuple):
    """Regressors by name, in which a long block levels off at 1.

    ``durations_s`` has the median duration of each one's events. The ``faint`` ones have almost no response in the
    runs.
    """

    columns: dict[str, np.ndarray]
    durations_s: dict[str, float]
    faint: set[str]


def task_regressors(events: Sequence[Columns], runs: Sequence[Run], derivatives: int = 0) -> Task:
    """One regressor a condition over all runs, with its derivatives."""
    task = Task({}, {}, set())
    for name in dict.fromkeys(name for run in events for name in run):
        own = [(run.times_s, found.get(name, np.empty((0, 3)))) for run, found in zip(runs, events, strict=True)]
        basis = np.hstack([response_basis(times, rows, derivatives) for times, rows in own])
        durations = np.concatenate([rows[:, 1] for _, rows in own])
        duration = float(np.median(durations)) if len(durations) else 0.0
        highest = max(float(event_response(times, rows[:, :2]).max()) for times, rows in own)
        for suffix, column in zip(("", "_derivative", "_dispersion"), basis, strict=False):
            if name + suffix in task.columns:
                raise InputError(f"The condition '{name}' has the name of another's derivative. Rename it.")
            task.columns[name + suffix], task.durations_s[name + suffix] = column, duration
            if highest < _FAINT * isolated_peak(duration):
                task.faint.add(name + suffix)
    return task


def within_subjects(name: str, values: np.ndarray, subjects: Sequence[str]) -> dict[str, np.ndarray]:
    """A covariate as one column a subject, centred on that subject's own mean (Friston 2002 section 5)."""
    rows = {label: np.array(subjects) == label for label in dict.fromkeys(subjects)}
    return {
        f"{name}_{label}" if len(rows) > 1 else name: own * (values - values[own].mean()) for label, own in rows.items()
    }


def build_design(
    task: Columns,
    confounds: Sequence[Columns],
    runs: Sequence[Run],
    high_pass_s: float | None,
    shared: Columns | None = None,
) -> Design:
    """Add to the task's columns each run's centred confounds, its drift and, unless spanned, its constant.

    ``shared`` are confounds over all runs, taken as they are.
    """
    drifts = sum(2 * run.scans * (run.tr_s or 0) / (high_pass_s or np.inf) for run in runs)
    width = int(len(task) + sum(map(len, confounds)) + drifts)
    if (scans := sum(run.scans for run in runs)) * width > MAX_DESIGN_VALUES:
        raise InputError(f"The design would have {width:,} regressors for {scans:,} scans. Use fewer, or fewer runs.")
    names, blocks, constants = list(task), [], []
    suffixes = [f"_run{number}" if len(runs) > 1 else "" for number in range(1, len(runs) + 1)]
    for run, nuisance, suffix in zip(runs, confounds, suffixes, strict=True):
        columns = [(name, values - values.mean()) for name, values in nuisance.items()]
        if run.tr_s is not None and high_pass_s is not None and not run.has_own_drift:
            columns += [(f"drift_{k}", c) for k, c in enumerate(drift(run.times_s, run.tr_s, high_pass_s).T, 1)]
        for name, _ in columns:
            names.append(_unused(name + suffix, names))
        blocks.append(np.array([values for _, values in columns]).reshape(-1, run.scans).T)
        constants.append(np.ones((run.scans, 1)))
    for name in shared or {}:
        names.append(_unused(name, names))
    matrix = np.column_stack([*task.values(), linalg.block_diag(*blocks), *(shared or {}).values()])
    spanned = Decomposition(np.column_stack([np.empty((scans, 0)), *task.values(), *(shared or {}).values()]))
    for constant, suffix in zip(linalg.block_diag(*constants).T, suffixes, strict=True):
        if np.abs(spanned.residuals(constant)).max() > 1e-8:
            matrix = np.column_stack([matrix, constant])
            names.append(_unused("constant" + suffix, names))
    design = Design(matrix, tuple(names), len(task), tuple(runs))
    if design.dof < 2:
        raise InputError(
            f"The design's {len(names)} regressors leave {design.dof} of {len(matrix)} scans' degrees of freedom "
            "for the noise, and 2 are needed. Use fewer regressors or confounds, or more scans."
        )
    return design


def _unused(name: str, taken: Sequence[str]) -> str:
    while name in taken:
        name += "_"
    return name
