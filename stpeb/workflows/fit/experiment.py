"""From a user's events, design table and confounds to a design matrix and its contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stpeb.core.decomposition import Decomposition
from stpeb.design.contrasts import contrast_weights, named_expressions
from stpeb.design.matrix import Design, Run, build_design, task_regressors, within_subjects
from stpeb.errors import InputError
from stpeb.io.confounds import read_confounds
from stpeb.io.contrast_files import read_contrasts
from stpeb.io.events import check_timing, read_runs
from stpeb.io.identities import named_rows
from stpeb.io.images import Source
from stpeb.io.regressors import MAX_REGRESSORS, read_design, read_labels
from stpeb.io.tables import Table, read_table
from stpeb.io.timing import repetition_time, start_time
from stpeb.workflows import options

DERIVATIVES = ("none", "time", "dispersion")
COVARIATES = ("time", "global")


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignOptions:
    """The keywords of `stpeb.fit` that shape the design."""

    contrasts: Any = None
    contrast_file: Any = None
    events: Any = None
    design: Any = None
    confounds: Any = None
    confound_strategy: Any = None
    condition_column: str | None = None
    modulators: Any = None
    hrf_derivatives: str = "none"
    subject_column: str | None = None
    covariates: Any = None
    tr: Any = None
    start_time: Any = None
    high_pass: Any = 128.0


def sized(table: Table, rows: int, unit: str) -> Table:
    if len(table) != rows:
        raise InputError(f"{table.source} has {len(table)} rows for {rows} {unit}s. Give it one row a {unit}.")
    return table


def all_expressions(contrasts: Any, file: Any, columns: Sequence[str], notes: list[str]) -> dict[str, str]:
    """The contrasts of a .con file, then those given by name."""
    given = [f"{name}={text}" for name, text in options.contrasts(contrasts).items()]
    read = [] if file is None else read_contrasts(file, columns, notes)
    if read:
        notes.append(f"The weights of --contrasts were read as: {'; '.join(read)}.")
    return named_expressions(read + given)


class Experiment:
    """A design and contrasts that have been checked against the images' headers."""

    def __init__(self, sources: Sequence[Source], given: DesignOptions, notes: list[str]) -> None:
        self.notes, self.divisor, self._peaks = notes, 1.0, dict[str, float]()
        events = options.as_list(given.events)
        if bool(events) == (given.design is not None):
            raise InputError("Give either --events, one file a run, or --design, a table with one row a scan.")
        cutoff = None if options.is_none(given.high_pass) else given.high_pass
        self.high_pass = options.number("--high-pass", cutoff, 2, np.inf, "a period in seconds, such as 128, or none")
        self.covariates = [options.choice("--covariates", c, COVARIATES) for c in options.words(given.covariates)]
        self.runs = self._runs(sources, given)
        self._subjects = [str(k) for k, run in enumerate(self.runs, 1) for _ in range(run.scans)]
        self._shared: dict[str, np.ndarray] = {}
        files = [source.name for source in sources for _ in range(source.count)]
        self._task = self._from_events(events, given) if events else self._from_table(given, files)
        self._confounds = self._read_confounds(options.as_list(given.confounds), options.words(given.confound_strategy))
        if "time" in self.covariates:
            order = sum((own := np.array(self._subjects) == label).cumsum() * own for label in set(self._subjects))
            self._shared |= within_subjects("time", np.asarray(order, float), self._subjects)
        self.expressions = all_expressions(given.contrasts, given.contrast_file, list(self._task), notes)
        # Until the scans are read, any generic column can stand for their global signal.
        self.design, self.contrasts = self.complete(np.random.default_rng(0).random(len(self._subjects)))

    def complete(self, global_signal: np.ndarray) -> tuple[Design, dict[str, np.ndarray]]:
        """The design and the contrasts' weights."""
        extra = within_subjects("global", global_signal, self._subjects) if "global" in self.covariates else {}
        design = build_design(self._task, self._confounds, self.runs, self.high_pass, self._shared | extra)
        model = Decomposition(design.matrix)
        weights = {name: contrast_weights(name, e, design.names, model) for name, e in self.expressions.items()}
        return design, {name: w * (self.response_peak(w) or self.divisor) / self.divisor for name, w in weights.items()}

    def response_peak(self, weights: np.ndarray) -> float | None:
        """The median peak of a contrast's own conditions. Its effect is the signal's change at such a peak."""
        own = [self._peaks[name] for name, w in zip(self._task, weights, strict=False) if w and name in self._peaks]
        return float(np.median(own)) if own else None

    def _runs(self, sources: Sequence[Source], given: DesignOptions) -> list[Run]:
        tr = options.number("--tr", given.tr, 1e-3, np.inf, "the repetition time in seconds")
        start = options.number("--start-time", given.start_time, -np.inf, np.inf, "a time in seconds")
        counts = [source.count for source in sources]
        if given.design is not None and tr is None:
            options.needs("--tr", **{"--high-pass": self.high_pass not in (None, DesignOptions.high_pass)})
            return [Run(sum(counts), None)]
        if max(counts) == 1:
            sources, counts = sources[:1], [len(counts)]
        elif min(counts) == 1:
            raise InputError(f"{sources[counts.index(1)].name} is one scan among 4D runs. Give only runs.")
        return [
            Run(count, repetition_time(source, tr, self.notes), start_time(source, start, self.notes))
            for source, count in zip(sources, counts, strict=True)
        ]

    def _from_events(self, items: list[Any], given: DesignOptions) -> dict[str, np.ndarray]:
        options.needs("--design", **{"--subject-column": given.subject_column})
        derivatives = DERIVATIVES.index(options.choice("--hrf-derivatives", given.hrf_derivatives, DERIVATIVES))
        runs = read_runs(items, len(self.runs), given.condition_column, options.words(given.modulators), self.notes)
        for events, run in zip(runs, self.runs, strict=True):
            check_timing(events, run.times_s[-1] + (run.tr_s or 0), self.notes)
        names = {name for events in runs for name in events.conditions}
        if len(names) > MAX_REGRESSORS:
            raise InputError(f"{runs[0].source} has over {MAX_REGRESSORS:,} conditions. Set --condition-column.")
        if len({name.casefold() for name in names}) < len(names):
            raise InputError(
                f"The runs' conditions differ in letter case: {', '.join(sorted(names))}. Spell them alike."
            )
        if clash := names.intersection(name for events in runs for name in events.modulated):
            raise InputError(f"The condition '{clash.pop()}' has the name of another's modulator. Rename it.")
        if given.contrast_file is not None and not runs[0].is_ordered:
            raise InputError("A .con file has weights in order, but BIDS events have no order. Use --contrast.")
        for number, events in enumerate(runs, 1):
            if absent := sorted(name for name in names if not len(events.conditions.get(name, ()))):
                self.notes.append(f"Run {number} has no events of {', '.join(absent)}.")
        both = [events.conditions | events.modulated for events in runs]
        task, self.divisor, self._peaks = task_regressors(both, self.runs, derivatives)
        return task

    def _from_table(self, given: DesignOptions, files: list[str]) -> dict[str, np.ndarray]:
        unused = {"--modulator": given.modulators, "--condition-column": given.condition_column}
        unused |= {"--hrf-derivatives": given.hrf_derivatives != "none", "--start-time": given.start_time}
        options.needs("--events", **unused)
        table = sized(read_table(given.design, self.notes), len(self._subjects), "scan")
        if (named := named_rows(table, files)) and named[1] != sorted(named[1]):
            raise InputError(
                f"{table.source}: column '{named[0]}' lists the scans in another order than they were given in. "
                "Give them in the table's order; a shell puts scan10 before scan2."
            )
        if given.subject_column is None and (found := table.find("subject")) and table.columns[found][0].isdecimal():
            self.notes.append(f"{table.source}: '{found}' is numeric, so is one covariate. See --subject-column.")
        if given.subject_column is not None:
            if (column := table.find(given.subject_column)) is None:
                raise InputError(
                    f"{table.source} has no column '{given.subject_column}'. Give --subject-column one of: "
                    f"{', '.join(table.columns)}."
                )
            self._subjects = read_labels(table, column)
            self._shared = {
                f"{column}_{s}": 1.0 * (np.array(self._subjects) == s) for s in dict.fromkeys(self._subjects)
            }
            table = replace(table, columns={name: cells for name, cells in table.columns.items() if name != column})
        return read_design(table, list(options.contrasts(given.contrasts).values()), self.notes)

    def _read_confounds(self, tables: list[Any], strategies: list[str]) -> list[dict[str, np.ndarray]]:
        if not tables:
            options.needs("--confounds", **{"--confound-strategy": set(strategies) - {"none"}})
            return [{} for _ in self.runs]
        if len(tables) != len(self.runs):
            raise InputError(f"--confounds has {len(tables)} file(s) for {len(self.runs)} run(s). Give one a run.")
        read = (sized(read_table(t, self.notes), run.scans, "scan") for t, run in zip(tables, self.runs, strict=True))
        return [read_confounds(table, self.notes, strategies) for table in read]
