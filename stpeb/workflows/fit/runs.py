"""How a study's scans fall into runs, and when they were taken."""

from collections.abc import Sequence

import numpy as np

from stpeb.design.matrix import Run
from stpeb.errors import InputError, counted, listed
from stpeb.io.images import Source
from stpeb.io.imported.model import ImportedModel
from stpeb.io.timing import frames_of_all, read_run
from stpeb.workflows import options
from stpeb.workflows.fit.design_options import DesignOptions


def _tr(given: DesignOptions) -> float | None:
    return options.number("--tr", given.tr, 1e-3, np.inf, "the repetition time in seconds")


def _after(runs: Sequence[Run], dropped: int) -> list[Run]:
    if (shortest := min(run.scans for run in runs)) <= dropped:
        raise InputError(f"--drop-scans is {dropped}, but a run has only {counted(shortest, 'scan')}. Drop fewer.")
    return [run.after(dropped) for run in runs]


def runs_of(sources: Sequence[Source], given: DesignOptions, dropped: int, notes: list[str]) -> list[Run]:
    """Each 4D file is a run, unless a table describes independent scans."""
    tr, counts = _tr(given), [source.count for source in sources]
    start = options.number("--start-time", given.start_time, -np.inf, np.inf, "a time in seconds")
    if given.design is not None and tr is None:
        options.needs("--tr", **{"--high-pass": str(given.high_pass).lower() not in ("none", "128", "128.0")})
        options.needs("--tr", **{"--drop-scans with several runs": dropped and len(counts) > 1 < max(counts)})
        runs = [Run(sum(counts), None, frames=frames_of_all(sources, notes))]
    elif max(counts) == 1:
        runs = [read_run(sources[0], len(counts), tr, start, notes)]
    elif min(counts) == 1:
        raise InputError(f"{sources[counts.index(1)].name} is one scan among 4D runs. Give only runs.")
    else:
        runs = [read_run(source, source.count, tr, start, notes) for source in sources]
    if len({bool(run.frames) for run in runs}) > 1:
        odd = next(source for source, run in zip(sources, runs, strict=True) if not run.frames)
        raise InputError(f"{odd.name} has no FrameTimesStart, but other runs have. Add it to the sidecar.")
    return _after(runs, dropped)


def imported_runs(
    model: ImportedModel, sources: Sequence[Source], given: DesignOptions, dropped: int
) -> tuple[list[Run], int, dict[str, np.ndarray]]:
    """The runs, the scans to drop from each, and the design's columns for those that are left.

    The images may still have the scans that the model began without.
    """
    given.refuse_those_of_events()
    options.needs("a table as --design", **{"--subject-column": given.subject_column, "--columns": given.columns})
    runs, counts, tr = model.runs, [source.count for source in sources], _tr(given)
    if tr is not None and abs(tr - (runs[0].tr_s or 0)) > 1e-3 * tr:
        raise InputError(f"--tr is {tr:g}, but {model.source} has {runs[0].tr_s or 'independent scans'}. Leave it out.")
    lengths = np.array([run.scans for run in runs])
    spare = (sum(counts) - lengths.sum()) / len(runs)
    is_split_alike = len(counts) != len(runs) or min(counts) == 1 or (counts == lengths + spare).all()
    if spare not in (0, dropped or model.dropped) or not is_split_alike:
        found = f"{sources[0].name} has {counts[0]}"
        if len(sources) > 1:
            found = f"the images have {sum(counts) if max(counts) == 1 else listed(counts)}"
        raise InputError(
            f"{model.source} has runs of {listed(lengths)} scans, but {found}. Give the scans that it was made for, or "
            "leave out leading ones with --drop-scans."
        )
    if spare:
        return list(runs), int(spare), model.columns
    kept = np.concatenate([np.arange(length) >= dropped for length in lengths])
    return _after(runs, dropped), dropped, {name: column[kept] for name, column in model.columns.items()}
