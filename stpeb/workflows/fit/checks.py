"""Warnings about a series, from what the classical fit has seen of it."""

from collections.abc import Sequence

import numpy as np

from stpeb.core.decomposition import Decomposition
from stpeb.design.matrix import Design
from stpeb.errors import counted, listed, warn
from stpeb.io.images import Source
from stpeb.io.timing import stated_tr
from stpeb.temporal.glm import ClassicalFit

_BLANK = 0.5  # of the run's median global signal
_LEAST_SERIES = 20  # scans
_STEADY = 0.1  # of the global signal: the most by which it may vary in a steady state


def scan_names(sources: Sequence[Source], design: Design, dropped: int) -> list[tuple[str, int | None]]:
    """For each scan that was kept, its file, and its number there from 1 if that has several."""
    every = [(s.name, k + 1 if s.count > 1 else None) for s in sources for k in range(s.count)]
    kept = np.concatenate([np.arange(-dropped, run.scans) >= 0 for run in design.runs])
    return [name for name, is_kept in zip(every, kept, strict=True) if is_kept]


def described(names: Sequence[tuple[str, int | None]]) -> str:
    """Such as "scans 1, 2 of bold.nii"."""
    by_file: dict[str, list[int]] = {}
    for file, number in names:
        by_file.setdefault(file, []).extend([number] if number else [])
    texts = (
        f"scan{'s' * (len(own) > 1)} {listed(own, 20)} of {file}" if own else file for file, own in by_file.items()
    )
    return "; ".join(texts)


def abnormal_scans(
    variances: np.ndarray, signal: np.ndarray, design: Design, names: Sequence[tuple[str, int | None]], notes: list[str]
) -> list[dict]:
    """Warns of the scans whose ``variances`` are over 1, and lists them. ``signal`` is each scan's global mean."""
    kinds = np.where(variances > 1, "spiking", "").astype(object)
    for run in design.run_slices:
        level, own = np.median(signal[run]), kinds[run]
        if design.is_series:
            own[np.logical_and.accumulate((own != "") & (signal[run] > level))] = "unsteady"
        own[(own != "") & (signal[run] < _BLANK * level) & (level > 0)] = "blank"
    remedies = {"unsteady": " To leave out the first scans, give --drop-scans."}
    for kind in ("blank", "unsteady", "spiking"):
        if found := np.flatnonzero(kinds == kind).tolist():
            warn(
                f"{counted(len(found), kind + ' scan')}, with up to {np.sqrt(variances[found].max()):.3g} times the "
                f"usual noise's sd, got less weight: {described([names[k] for k in found])}.{remedies.get(kind, '')}",
                notes,
            )
    return [
        {"file": names[k][0], "scan": names[k][1], "kind": kinds[k], "variance": variances[k], "design_row": k + 1}
        for k in np.flatnonzero(variances > 1).tolist()
    ]


def check_independence(fit: ClassicalFit, design: Design, sources: Sequence[Source], notes: list[str]) -> None:
    """Of runs, and of scans that were fitted without a TR."""
    for first, second in fit.copied_runs[:1]:
        one, other = (sources[k].name if len(sources) == len(design.runs) else f"Run {k + 1}" for k in (first, second))
        warn(
            f"{one} and {other} have nearly the same noise, as two versions of one run "
            "would. They count as independent data, which makes the intervals too narrow. Give only one.",
            notes,
        )
    scans = len(design.matrix)
    if design.is_series or not fit.checks or scans < _LEAST_SERIES:
        return
    tr = stated_tr(sources[0], notes) if sources[0].count > 1 else None
    remedy = f"For a time series, give --tr {f'{tr:g}' if tr else 'SECONDS'}."
    if design.runs[0].frames:
        remedy = "Model the tracer's course with --covariates global, --confounds or --high-pass."
    excess = fit.checks["lag_one"] - fit.checks["expected_lag_one"]
    if excess > (0.03 if tr else 0.1) + 2 / np.sqrt(scans * min(len(fit.mean_square), 25)):
        warn(
            f"The scans were fitted as independent, but their residuals are serially correlated ({excess:.2f} at lag "
            f"one), which multiplies the false positives. {remedy}",
            notes,
        )


def check_uptake(signal: np.ndarray, design: Design, notes: list[str]) -> None:
    """Of PET frames whose global ``signal`` is neither divided out nor a covariate."""
    if not design.runs[0].frames or signal.mean() <= 0:
        return
    others = np.column_stack([np.ones(len(signal)), design.matrix[:, design.n_task :]])
    if (change := np.ptp(Decomposition(others).residuals(signal)) / signal.mean()) > _STEADY:
        warn(
            f"The global signal changes by {change:.0%} over the frames. stpeb has no kinetic model, so uptake and "
            "washout can pass for an effect. Give --scale proportional or --covariates global, and leave out the "
            "early frames with --drop-scans.",
            notes,
        )
