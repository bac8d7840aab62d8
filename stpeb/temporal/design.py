"""Design matrices for one or more runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from stpeb.errors import InputError
from stpeb.temporal.bases import drift, event_response

Columns = Mapping[str, np.ndarray]
_RANK_TOLERANCE = 1e-9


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


class Decomposition:
    """The SVD of a design that may lack rank, with its columns' units taken out."""

    def __init__(self, matrix: np.ndarray) -> None:
        norms = np.linalg.norm(matrix, axis=0)
        self._norms = np.where(norms > 0, norms, 1)
        u, s, vt = np.linalg.svd(matrix / self._norms, full_matrices=False)
        self.rank = int((s > _RANK_TOLERANCE * s.max(initial=0)).sum())
        self.basis, self._s, self._vt = u[:, : self.rank], s[: self.rank], vt[: self.rank]

    def estimable(self, contrast: np.ndarray) -> bool:
        c = contrast / self._norms
        return bool(np.linalg.norm(c - c @ self._vt.T @ self._vt) <= 1e-6 * np.linalg.norm(c))

    def estimators(self, contrasts: np.ndarray) -> np.ndarray:
        """Weights over scans, cᵀX⁺, for contrasts of shape (..., regressors)."""
        return (contrasts / self._norms) @ self._vt.T / self._s @ self.basis.T

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return values - self.basis @ (self.basis.T @ values)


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
