"""Design matrices for one or more runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from stpeb.core.decomposition import Decomposition
from stpeb.design.bases import drift, event_response, response_basis
from stpeb.errors import InputError

Columns = Mapping[str, np.ndarray]
MAX_DESIGN_VALUES = 100_000_000


@dataclass(frozen=True)
class Run:
    """``tr_s`` is None for independent scans. ``start_s`` is the first scan's time on the events' clock."""

    scans: int
    tr_s: float | None
    start_s: float = 0.0

    @property
    def times_s(self) -> np.ndarray:
        return self.start_s + np.arange(self.scans) * (self.tr_s or 0)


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


def task_regressors(
    events: Sequence[Columns], runs: Sequence[Run], derivatives: int = 0
) -> tuple[dict[str, np.ndarray], float, dict[str, float]]:
    """One regressor a condition over all runs, with its derivatives; their divisor; and each one's peak.

    A peak is that of the condition's response at a height of 1, and the divisor is their median. A divisor
    for each would make a difference of two equal responses non-zero.
    """
    columns, peaks = {}, {}
    for name in dict.fromkeys(name for run in events for name in run):
        own = [(run.times_s, found.get(name, np.empty((0, 3)))) for run, found in zip(runs, events, strict=True)]
        basis = np.hstack([response_basis(times, rows, derivatives) for times, rows in own])
        peak = max(float(event_response(times, rows[:, :2]).max()) for times, rows in own)
        for suffix, column in zip(("", "_derivative", "_dispersion"), basis, strict=False):
            if name + suffix in columns:
                raise InputError(f"The condition '{name}' has the name of another's derivative. Rename it.")
            columns[name + suffix] = column
            if peak > 0:
                peaks[name + suffix] = peak
    divisor = float(np.median(list(peaks.values()))) if peaks else 1.0
    return {name: column / divisor for name, column in columns.items()}, divisor, peaks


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
        if run.tr_s is not None and high_pass_s is not None:
            columns += [(f"drift_{k}", c) for k, c in enumerate(drift(run.scans, run.tr_s, high_pass_s).T, 1)]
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
