"""Design matrices for one or more runs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from stpeb.core.decomposition import Decomposition
from stpeb.design.bases import drift
from stpeb.errors import InputError

Columns = Mapping[str, np.ndarray]
MAX_DESIGN_VALUES = 100_000_000
_FRAME_STEP_S, _MOST_FRAME_STEPS = 0.1, 2000  # what a frame sees is averaged over instants this far apart


class Frame(NamedTuple):
    """A PET frame, which starts ``lag_s`` after its run. ``decay`` is the factor that corrected it for decay."""

    lag_s: float
    duration_s: float
    decay: float = 1.0


@dataclass(frozen=True)
class Run:
    """``tr_s`` is None for independent scans. ``start_s`` is the first scan's time on the events' clock.

    Scans that are not evenly spaced have their ``lags_s`` after the first, and ``tr_s`` is their mean spacing.
    The cosine drift is left out of a run whose confounds hold it. PET ``frames`` are independent, but have times.
    """

    scans: int
    tr_s: float | None
    start_s: float = 0.0
    lags_s: tuple[float, ...] | None = None
    has_own_drift: bool = False
    frames: tuple[Frame, ...] = ()

    @property
    def times_s(self) -> np.ndarray:
        """Each scan's time on the events' clock. That of a frame is its middle."""
        if self.frames:
            return self.start_s + np.array([frame.lag_s + frame.duration_s / 2 for frame in self.frames])
        return self.start_s + (
            np.arange(self.scans) * (self.tr_s or 0) if self.lags_s is None else np.array(self.lags_s)
        )

    @property
    def spacing_s(self) -> float:
        """The mean time between scans; 0 if they have no times."""
        return float(np.ptp(self.times_s)) / max(self.scans - 1, 1) if self.frames else self.tr_s or 0

    @property
    def span_s(self) -> tuple[float, float]:
        """When the run begins and ends. A scan's time may be as late as the middle of its acquisition."""
        if self.frames:
            return self.start_s + self.frames[0].lag_s, float(self.times_s[-1]) + self.frames[-1].duration_s / 2
        tr_s = self.tr_s or 0
        return min(self.start_s, max(self.start_s - tr_s, 0)), float(self.times_s[-1]) + tr_s

    def _steps(self) -> list[int]:
        return [int(np.clip(round(frame.duration_s / _FRAME_STEP_S), 1, _MOST_FRAME_STEPS)) for frame in self.frames]

    @property
    def instants_s(self) -> np.ndarray:
        """The scans' times, or many within each frame."""
        pairs = zip(self.frames, self._steps(), strict=True)
        within = [frame.lag_s + frame.duration_s * (np.arange(steps) + 0.5) / steps for frame, steps in pairs]
        return self.start_s + np.concatenate(within) if within else self.times_s

    def seen(self, signal: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A function of time at each scan, or its mean over each frame."""
        values = signal(self.instants_s)
        if not self.frames:
            return values
        return np.array([own.mean(axis=0) for own in np.split(values, np.cumsum(self._steps())[:-1])])

    def after(self, dropped: int) -> "Run":
        """Without its first scans. The others keep their times."""
        if self.frames:
            return replace(self, scans=self.scans - dropped, frames=self.frames[dropped:])
        times = self.times_s[dropped:]
        lags = None if self.lags_s is None else tuple((times - times[0]).tolist())
        return replace(self, scans=len(times), start_s=float(times[0]), lags_s=lags)


@dataclass(frozen=True, eq=False)
class Design:
    """A matrix (scans, regressors) whose first ``n_task`` columns are the experiment's.

    An imported design keeps its order, so some of those may be ``nuisance``. The noise variance of PET frames is some
    mixture of the rows of ``frame_noise`` (any, scans).
    """

    matrix: np.ndarray
    names: tuple[str, ...]
    n_task: int
    runs: tuple[Run, ...]
    nuisance: frozenset[str] = frozenset()
    frame_noise: np.ndarray | None = None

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
    of_events: bool = False,
) -> Design:
    """Add to the task's columns each run's centred confounds, its drift and, unless spanned, its constant.

    ``shared`` are confounds over all runs, taken as they are. A task ``of_events`` never stands in for the constant:
    if its regressors fill the whole run, their coefficients must not hold the baseline.
    """
    drifts = sum(2 * run.scans * run.spacing_s / (high_pass_s or np.inf) for run in runs)
    width = int(len(task) + sum(map(len, confounds)) + drifts)
    if (scans := sum(run.scans for run in runs)) * width > MAX_DESIGN_VALUES:
        raise InputError(f"The design would have {width:,} regressors for {scans:,} scans. Use fewer, or fewer runs.")
    names, blocks, constants = list(task), [], []
    suffixes = [f"_run{number}" if len(runs) > 1 else "" for number in range(1, len(runs) + 1)]
    for run, nuisance, suffix in zip(runs, confounds, suffixes, strict=True):
        columns = [(name, values - values.mean()) for name, values in nuisance.items()]
        if run.spacing_s and high_pass_s is not None and not run.has_own_drift:
            columns += [(f"drift_{k}", c) for k, c in enumerate(drift(run.times_s, run.spacing_s, high_pass_s).T, 1)]
        for name, _ in columns:
            names.append(unused(name + suffix, names))
        blocks.append(np.array([values for _, values in columns]).reshape(-1, run.scans).T)
        constants.append(np.ones((run.scans, 1)))
    for name in shared or {}:
        names.append(unused(name, names))
    matrix = np.column_stack([*task.values(), linalg.block_diag(*blocks), *(shared or {}).values()])
    spanned = Decomposition(np.column_stack([np.empty((scans, 0)), *task.values(), *(shared or {}).values()]))
    for constant, suffix in zip(linalg.block_diag(*constants).T, suffixes, strict=True):
        if of_events or np.abs(spanned.residuals(constant)).max() > 1e-8:
            matrix = np.column_stack([matrix, constant])
            names.append(unused("constant" + suffix, names))
    design = Design(matrix, tuple(names), len(task), tuple(runs))
    if design.dof < 2:
        raise InputError(
            f"The design's {len(names)} regressors leave {design.dof} of {len(matrix)} scans' degrees of freedom "
            "for the noise, and 2 are needed. Use fewer regressors or confounds, or more scans."
        )
    return design


def unused(name: str, taken: Collection[str]) -> str:
    """The name, with underscores added until it is not ``taken``."""
    while name in taken:
        name += "_"
    return name
