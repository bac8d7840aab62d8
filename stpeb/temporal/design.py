"""Design matrices for one or more runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from stpeb.core.decomposition import Decomposition
from stpeb.errors import InputError
from stpeb.temporal.bases import drift, event_response

Columns = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Run:
    """``tr_s`` is None for independent scans."""

    scans: int
    tr_s: float | None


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


def task_regressors(events: Sequence[Columns], runs: Sequence[Run]) -> tuple[dict[str, np.ndarray], float]:
    """One regressor a condition over all runs, and the divisor that was applied to every one.

    The divisor makes the median regressor peak at 1, so that effects are changes in the signal. A divisor
    for each would make a difference of two equal responses non-zero.
    """
    columns = {}
    for name in sorted({name for run in events for name in run}):
        parts = []
        for conditions, run in zip(events, runs, strict=True):
            assert run.tr_s is not None
            parts.append(event_response(np.arange(run.scans) * run.tr_s, conditions.get(name, np.empty((0, 2)))))
        columns[name] = np.concatenate(parts)
    peaks = [column.max() for column in columns.values() if column.max() > 0]
    divisor = float(np.median(peaks)) if peaks else 1.0
    return {name: column / divisor for name, column in columns.items()}, divisor


def build_design(task: Columns, confounds: Sequence[Columns], runs: Sequence[Run], high_pass_s: float | None) -> Design:
    """Add to the task's columns each run's centred confounds, its drift and, unless spanned, its constant."""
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
    matrix = np.column_stack([*task.values(), linalg.block_diag(*blocks)])
    spanned = Decomposition(matrix[:, : len(task)])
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
