"""From a user's events, design table and confounds to a design matrix and its contrasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stpeb.core.decomposition import Decomposition
from stpeb.design.bases import isolated_peak
from stpeb.design.contrasts import contrast_weights, parse_weights
from stpeb.design.matrix import Design, Run, Task, build_design, task_regressors, within_subjects
from stpeb.errors import InputError, listed, warn
from stpeb.io import names
from stpeb.io.confounds import is_cosine, read_confounds
from stpeb.io.contrast_files import all_expressions
from stpeb.io.events import EventOptions, Events, check_timing, read_runs
from stpeb.io.identities import named_rows
from stpeb.io.images import Source
from stpeb.io.pairing import CONFOUNDS, pair
from stpeb.io.regressors import MAX_REGRESSORS, read_design, read_labels
from stpeb.io.tables import Table, is_number, read_table
from stpeb.io.timing import read_run
from stpeb.workflows import options

DERIVATIVES = ("none", "time", "dispersion")
COVARIATES = ("time", "global")
_FMRIPREP_CUTOFF_S = 128.0


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignOptions:
    """The keywords of `stpeb.fit` that shape the design."""

    contrasts: Any = None
    contrast_file: Any = None
    events: Any = None
    design: Any = None
    columns: Any = None
    confounds: Any = None
    confound_strategy: Any = None
    condition_column: str | None = None
    modulators: Any = None
    duration: Any = None
    hrf_derivatives: str = "none"
    subject_column: str | None = None
    covariates: Any = None
    tr: Any = None
    start_time: Any = None
    drop_scans: Any = 0
    high_pass: Any = 128.0


class FaintConditionError(InputError):
    def __init__(self, contrast: str, conditions: set[str]) -> None:
        self.contrast, self._conditions = contrast, conditions
        self.cause = (
            f"Contrast '{contrast}' uses {listed(sorted(conditions))}, which has almost no response inside the run"
        )
        super().__init__(f"{self.cause}. Check its onsets, or leave it out of the contrast.")

    def __reduce__(self) -> tuple:
        return type(self), (self.contrast, self._conditions)


class Experiment:
    """A design and contrasts that have been checked against the images' headers.

    Attributes
    ----------
    sources : the images, in the design's order
    pairing : what each run or scan was paired with
    unit_duration_s : effects are the peak of the response to one event of this duration; None for a design table
    response_peak : that peak, where a long block levels off at 1
    """

    def __init__(self, sources: Sequence[Source], given: DesignOptions, notes: list[str]) -> None:
        self.notes, self.sources, events = notes, list(sources), options.as_list(given.events)
        if bool(events) == (given.design is not None):
            raise InputError("Give either --events, one file a run, or --design, a table with one row a scan.")
        cutoff = None if options.is_none(given.high_pass) else given.high_pass
        self.high_pass = options.number("--high-pass", cutoff, 2, np.inf, "a period in seconds, such as 128, or none")
        self.covariates = [options.choice("--covariates", c, COVARIATES) for c in options.words(given.covariates)]
        self.dropped = options.count("--drop-scans", given.drop_scans, 100_000, low=0) or 0
        self.runs = self._runs(given)
        self.pairing: list[dict[str, str]] = [{} for _ in self.runs]
        self._subjects = [str(k) for k, run in enumerate(self.runs, 1) for _ in range(run.scans)]
        self._shared: dict[str, np.ndarray] = {}
        task = self._from_events(events, given) if events else Task(self._from_table(given), {}, set())
        self._confounds = self._read_confounds(options.as_list(given.confounds), options.words(given.confound_strategy))
        if "time" in self.covariates:
            order = sum((own := np.array(self._subjects) == label).cumsum() * own for label in set(self._subjects))
            self._shared |= within_subjects("time", np.asarray(order, float), self._subjects)
        contrasts = options.contrasts(given.contrasts)
        self.expressions = all_expressions(contrasts, given.contrast_file, list(task.columns), notes)
        self._task, self.unit_duration_s, self.response_peak = task.columns, None, None
        if events:
            self.unit_duration_s = self._unit_duration(task)
            self.response_peak = isolated_peak(self.unit_duration_s)
            self._task = {name: column / self.response_peak for name, column in task.columns.items()}
        # Until the scans are read, any generic column can stand for their global signal.
        self.design, self.contrasts = self.complete(self._generic_signal())

    def _generic_signal(self) -> np.ndarray:
        return np.random.default_rng(0).random(len(self._subjects))

    def _build(self, global_signal: np.ndarray) -> Design:
        extra = within_subjects("global", global_signal, self._subjects) if "global" in self.covariates else {}
        return build_design(self._task, self._confounds, self.runs, self.high_pass, self._shared | extra)

    def complete(self, global_signal: np.ndarray) -> tuple[Design, dict[str, np.ndarray]]:
        """The design and the contrasts' weights."""
        design = self._build(global_signal)
        model = Decomposition(design.matrix)
        return design, {name: contrast_weights(name, e, design.names, model) for name, e in self.expressions.items()}

    def _unit_duration(self, task: Task) -> float:
        """The median among the contrasted conditions.

        All columns share one unit, so effects are linear in the contrast, and equal responses differ by 0.
        """
        columns, used = self._build(self._generic_signal()).names, dict[str, None]()
        for name, expression in self.expressions.items():
            weights = parse_weights(name, expression, columns)
            used |= dict.fromkeys(own := [c for c, weight in zip(task.columns, weights, strict=False) if weight])
            if faint := task.faint.intersection(own):
                raise FaintConditionError(name, faint)
        if task.faint:
            warn(
                f"Almost no response of {listed(sorted(task.faint))} falls inside the run. Check the onsets.",
                self.notes,
            )
        return float(np.median([task.durations_s[name] for name in used or task.columns]))

    @property
    def run_files(self) -> list[str | None]:
        return [source.file for source in self.sources[: len(self.runs)]]

    def _runs(self, given: DesignOptions) -> list[Run]:
        tr = options.number("--tr", given.tr, 1e-3, np.inf, "the repetition time in seconds")
        start = options.number("--start-time", given.start_time, -np.inf, np.inf, "a time in seconds")
        counts = [source.count for source in self.sources]
        if given.design is not None and tr is None:
            options.needs("--tr", **{"--high-pass": self.high_pass not in (None, DesignOptions.high_pass)})
            options.needs("--tr", **{"--drop-scans with several runs": self.dropped and len(counts) > 1 < max(counts)})
            runs = [Run(sum(counts), None)]
        elif max(counts) == 1:
            runs = [read_run(self.sources[0], len(counts), tr, start, self.notes)]
        elif min(counts) == 1:
            raise InputError(f"{self.sources[counts.index(1)].name} is one scan among 4D runs. Give only runs.")
        else:
            runs = [read_run(source, source.count, tr, start, self.notes) for source in self.sources]
        if (shortest := min(run.scans for run in runs)) <= self.dropped:
            raise InputError(f"--drop-scans is {self.dropped}, but a run has only {shortest} scans. Drop fewer.")
        return [run.after(self.dropped) for run in runs]

    def _put_scans_in_time_order(self) -> None:
        files = [source.file or "" for source in self.sources]
        if max(source.count for source in self.sources) > 1 or not all(files):
            return
        if names.is_sorted_as_text(files):
            warn(
                "The scans came in a shell's order, with 10 before 2, and were put in that of their numbers.",
                self.notes,
            )
            self.sources = [self.sources[place] for place in names.natural_order(files)]
        elif names.natural_order(files) != list(range(len(files))):
            warn("The scans are not in the order of their names. They were taken in the order given.", self.notes)

    def _from_events(self, items: list[Any], given: DesignOptions) -> Task:
        options.needs("--design", **{"--subject-column": given.subject_column, "--columns": given.columns})
        derivatives = DERIVATIVES.index(options.choice("--hrf-derivatives", given.hrf_derivatives, DERIVATIVES))
        duration = options.number("--duration", given.duration, 0, 10_000, "a time in seconds")
        reading = EventOptions(
            by=given.condition_column, modulators=options.words(given.modulators), duration_s=duration
        )
        self._put_scans_in_time_order()
        runs = read_runs(items, self.run_files, reading, self.notes)
        for events, run, paired in zip(runs, self.runs, self.pairing, strict=True):
            check_timing(events, run, self.notes)
            paired["events"] = events.source
        self._check_conditions(runs)
        if given.contrast_file is not None and not runs[0].is_ordered:
            raise InputError("A .con file has weights in order, but BIDS events have no order. Use --contrast.")
        if runs[0].is_ordered and given.start_time is None and not self.dropped and not self.runs[0].start_s:
            self.notes.append(
                "Each scan is timed at its start, as in BIDS. FSL and SPM time it half a TR later; for that, give "
                f"--start-time {(self.runs[0].tr_s or 0) / 2:g}."
            )
        return task_regressors([events.conditions | events.modulated for events in runs], self.runs, derivatives)

    def _check_conditions(self, runs: Sequence[Events]) -> None:
        found = {name for events in runs for name in events.conditions}
        if len(found) > MAX_REGRESSORS:
            raise InputError(f"{runs[0].source} has over {MAX_REGRESSORS:,} conditions. Set --condition-column.")
        if len({name.casefold() for name in found}) < len(found):
            raise InputError(
                f"The runs' conditions differ in letter case: {listed(sorted(found), 50)}. Spell them alike."
            )
        if clash := found.intersection(name for events in runs for name in events.modulated):
            raise InputError(f"The condition '{clash.pop()}' has the name of another's modulator. Rename it.")
        for number, events in enumerate(runs, 1):
            if absent := sorted(name for name in found if not len(events.conditions.get(name, ()))):
                self.notes.append(f"Run {number} has no events of {', '.join(absent)}.")

    def _rows_of_kept_scans(self, table: Table, runs: Sequence[Run]) -> Table:
        """A table may have rows for the dropped scans, or not."""
        kept = sum(run.scans for run in runs)
        if self.dropped and len(table) == kept:
            warn(
                f"{table.source} has no rows for the dropped scans, so it starts at the first that is kept.", self.notes
            )
            return table
        table.sized(kept + self.dropped * len(runs), "scan")
        return table.rows(np.flatnonzero(np.concatenate([np.arange(-self.dropped, run.scans) >= 0 for run in runs])))

    def _from_table(self, given: DesignOptions) -> dict[str, np.ndarray]:
        unused = {"--modulator": given.modulators, "--condition-column": given.condition_column}
        unused |= {"--hrf-derivatives": given.hrf_derivatives != "none", "--start-time": given.start_time}
        options.needs("--events", **unused, **{"--duration": given.duration is not None})
        table, wanted = read_table(given.design, self.notes), list(options.contrasts(given.contrasts).values())
        if len(table) == sum(source.count for source in self.sources):
            told = self._put_scans_in_order_of(table)
            labels = [name for name in told if len(set(table.columns[name])) == len(table)]
            table = table.without([name for name in labels if name not in " ".join([*wanted, str(given.columns)])])
        table = self._rows_of_kept_scans(table, self.runs)
        if len(self.sources) == len(table) > len(self.runs):
            self.pairing = [{"design row": table.row_text(row)} for row in range(len(table))]
        subjects = set(table.columns.get(table.find("subject") or "", ()))
        if len(subjects) > 1 and all(map(is_number, subjects)) and not (given.subject_column or given.columns):
            warn(f"{table.source}: 'subject' is numeric, so is one covariate. See --subject-column.", self.notes)
        if given.subject_column is not None:
            column = table.require(given.subject_column, "--subject-column")
            self._subjects = read_labels(table, column)
            self._shared = {
                f"{column}_{s}": 1.0 * (np.array(self._subjects) == s) for s in dict.fromkeys(self._subjects)
            }
            table = table.without([column])
        chosen = [name for name in options.words(given.columns) if name != given.subject_column]
        return read_design(table, wanted, self.notes, chosen)

    def _put_scans_in_order_of(self, table: Table) -> list[str]:
        """Returns the columns that name them."""
        order, told = named_rows(
            table, [source.file for source in self.sources for _ in range(source.count)], self.notes
        )
        if order != sorted(order):
            if len(self.sources) < len(order):
                raise InputError(
                    f"{table.source}: {listed(told)} lists the runs in another order than they were given in. Give "
                    "them in the table's order."
                )
            warn(f"The scans were put in the order of {table.source}, by {listed(told)}.", self.notes)
            self.sources = [self.sources[place] for place in np.argsort(order)]
        return told

    def _read_confounds(self, items: list[Any], strategies: list[str]) -> list[dict[str, np.ndarray]]:
        if not items:
            options.needs("--confounds", **{"--confound-strategy": set(strategies) - {"none"}})
            return [{} for _ in self.runs]
        if len(items) != len(self.runs):
            raise InputError(f"--confounds has {len(items)} file(s) for {len(self.runs)} run(s). Give one a run.")
        found = []
        for number, place in enumerate(pair(self.run_files, options.files(items), CONFOUNDS, self.notes)):
            table = read_table(items[place], self.notes)
            kept = len(self._rows_of_kept_scans(table, self.runs[number : number + 1]))
            columns = {name: values[-kept:] for name, values in read_confounds(table, self.notes, strategies).items()}
            found.append(self._with_one_filter(columns, number, table.source))
            self.pairing[number]["confounds"] = table.source
        return found

    def _with_one_filter(self, columns: dict[str, np.ndarray], number: int, source: str) -> dict[str, np.ndarray]:
        """fMRIPrep's cosines and ours differ a little, so together they would filter far above the cut-off."""
        if not any(map(is_cosine, columns)) or self.high_pass is None or self.runs[number].tr_s is None:
            return columns
        if self.high_pass < _FMRIPREP_CUTOFF_S:
            self.notes.append(f"{source}: --high-pass filters more than its cosines, which were left out.")
            return {name: values for name, values in columns.items() if not is_cosine(name)}
        self.notes.append(f"{source}: its cosines are that run's high-pass filter.")
        self.runs[number] = replace(self.runs[number], has_own_drift=True)
        return columns
