"""From a user's events, design table and confounds to a design matrix and its contrasts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stpeb.design.bases import isolated_peak
from stpeb.design.matrix import Design, Run, build_design, within_subjects
from stpeb.design.task import Origin, Task
from stpeb.errors import InputError, counted, listed, warn
from stpeb.io import names
from stpeb.io.confounds import is_cosine, read_confounds
from stpeb.io.identities import named_rows
from stpeb.io.images import Source
from stpeb.io.imported.model import ImportedModel
from stpeb.io.pairing import CONFOUNDS, pair
from stpeb.io.regressors import is_kept, is_named, read_design, read_labels
from stpeb.io.tables import Table, is_number, read_table
from stpeb.temporal.glm import Each, Reader
from stpeb.temporal.shape import MOST_LATENCY_S, LearnedShape, learn_shape
from stpeb.workflows import options
from stpeb.workflows.fit.conditions import Conditions
from stpeb.workflows.fit.contrasts import Contrasts
from stpeb.workflows.fit.design_options import DesignOptions
from stpeb.workflows.fit.runs import imported_runs, runs_of
from stpeb.workflows.fit.units import Units, read_unit_duration

COVARIATES = ("time", "global")
_FMRIPREP_CUTOFF_S = 128.0


class FaintConditionError(InputError):
    def __init__(self, contrast: str, conditions: set[str]) -> None:
        self.contrast, self._conditions = contrast, conditions
        self.cause = (
            f"Contrast '{contrast}' uses {listed(sorted(conditions))}, which has almost no response inside the run"
        )
        super().__init__(f"{self.cause}. Check its onsets, or leave it out of the contrast.")

    def __reduce__(self) -> tuple:
        return type(self), (self.contrast, self._conditions)


def _learned_shape(inputs: tuple, _: None) -> LearnedShape:
    return learn_shape(*inputs)


class Experiment:
    """A design and contrasts that have been checked against the images' headers.

    Attributes
    ----------
    sources : the images, in the design's order
    pairing : what each run or scan was paired with
    conditions, learned : the events, if there are any, and what ``--hrf auto`` has learned of their response
    asked_unit_s : the checked ``--unit-duration``
    weights : each contrast's, on the design's columns; they give its effect in its unit among the ``units``
    """

    def __init__(
        self, sources: Sequence[Source], given: DesignOptions, imported: ImportedModel | None, notes: list[str]
    ) -> None:
        self.notes, self.sources, self._imported = notes, list(sources), imported
        cutoff = None if options.is_none(given.high_pass) else given.high_pass
        self.high_pass = options.number("--high-pass", cutoff, 2, np.inf, "a period in seconds, such as 128, or none")
        self.covariates = [options.choice("--covariates", c, COVARIATES) for c in options.words(given.covariates)]
        self.dropped = options.count("--drop-scans", given.drop_scans, 100_000, low=0) or 0
        self.asked_unit_s = read_unit_duration(given.unit_duration)
        if imported:
            self.runs, self.dropped, columns = imported_runs(imported, self.sources, given, self.dropped)
        else:
            self.runs = runs_of(self.sources, given, self.dropped, notes)
        if not given.sets_high_pass and (imported or self.runs[0].frames):
            self.high_pass = imported.high_pass_s if imported else None
        self.pairing: list[dict[str, str]] = [{} for _ in self.runs]
        self._subjects = [str(k) for k, run in enumerate(self.runs, 1) for _ in range(run.scans)]
        self._shared: dict[str, np.ndarray] = {}
        self.conditions: Conditions | None = None
        self.learned: LearnedShape | None = None
        if len(self.runs) == 1 and (imported or given.design is None):
            self._put_scans_in_time_order()
        if imported:
            self.task = Task(columns)
        else:
            self.task = self._from_events(given) if given.design is None else Task(self._from_table(given))
        self._confounds = self._read_confounds(options.as_list(given.confounds), options.words(given.confound_strategy))
        if "time" in self.covariates:
            order = sum((own := np.array(self._subjects) == label).cumsum() * own for label in set(self._subjects))
            self._shared |= within_subjects("time", np.asarray(order, float), self._subjects)
        # Until the scans are read, any generic column can stand for their global signal.
        self._global_signal = np.random.default_rng(0).random(len(self._subjects))
        if self.asked_unit_s is not None:
            self._require_shaped_responses()
        self.contrasts = Contrasts(given, self._build(divisor=1.0), self.task, imported, notes)
        if self.conditions:
            self._check_faint_conditions()
        weighed = {name: self.contrasts.columns(name) for name in self.contrasts.expressions}
        self.units = Units(self.asked_unit_s, weighed, self._origins, imported)
        self._update()
        self._note_different_units()

    @property
    def _origins(self) -> Mapping[str, Origin]:
        return self._imported.origins if self._imported else self.task.origins

    @property
    def divisor(self) -> float:
        """What the task's regressors are divided by, so that the response to one event peaks at 1."""
        if self.conditions is None or self.units.design_s is None or self.task.delays_s is not None:
            return 1.0
        return isolated_peak(self.units.design_s, self.task.shape)

    def response_peak(self, name: str) -> float | None:
        """The peak of the response that is a contrast's unit, where a long block levels off at 1.

        It is that of the canonical shape, whichever was fitted: it only converts between events of other durations.
        """
        duration_s = self.units.durations_s[name]
        if duration_s is None:
            return None
        return isolated_peak(duration_s) if self.task.shape else 1.0

    def _build(self, divisor: float) -> Design:
        extra = within_subjects("global", self._global_signal, self._subjects) if "global" in self.covariates else {}
        columns = {name: column / divisor for name, column in self.task.columns.items()}
        of_events = self._imported.of_events if self._imported else self.conditions is not None
        design = build_design(columns, self._confounds, self.runs, self.high_pass, self._shared | extra, of_events)
        return replace(design, nuisance=self._imported.nuisance) if self._imported else design

    def _update(self) -> None:
        self.design = self._build(self.divisor)
        origins = self._origins
        shapes = [origins[column].shape if column in origins else None for column in self.design.names]
        self.weights: dict[str, np.ndarray] = {}
        for name, weights in self.contrasts.weights(self.design).items():
            factors = {shape: self.units.factor(name, shape) for shape in set(shapes)}
            self.weights[name] = weights * [factors[shape] for shape in shapes]

    def set_global_signal(self, signal: np.ndarray) -> None:
        self._global_signal = signal
        self._update()

    def learn_response(self, read: Reader, voxels: np.ndarray, each: Each) -> None:
        """For ``--hrf auto``."""
        assert self.conditions is not None
        (self.learned,) = each(_learned_shape, (read, voxels, self.design, self.conditions.regressors), [None])
        shape, count = self.learned
        if not count:
            warn("--hrf auto found no voxel that responds clearly, so the response is the canonical one.", self.notes)
            return
        when = f"{abs(shape.latency_s):.1f} s {'later' if shape.latency_s > 0 else 'earlier'}"
        message = f"The response peaks {when} than the canonical one, and is {shape.width:.2f} times as wide."
        if abs(shape.latency_s) > 0.95 * MOST_LATENCY_S:
            warn(f"{message} That is as far as --hrf auto looks; check the onsets' origin.", self.notes)
        else:
            self.notes.append(message)
        self.task = self.conditions.task(shape)
        self._update()

    def _require_shaped_responses(self) -> None:
        """Only a shape of response tells how an event of one length compares with one of another."""
        if self._imported:
            if self._imported.unit_duration_s is not None:
                return
            cause = f"the regressors of {self._imported.source} are used as they are, with no known shape of response"
        elif self.conditions is None:
            cause = "the columns of --design are used as they are, and have no events"
        elif self.conditions.hrf == "fir":
            cause = "--hrf fir measures the response to the events as long as they are"
        elif self.conditions.hrf == "none":
            cause = "with --hrf none, an effect is the same for events of any length"
        else:
            return
        raise InputError(f"--unit-duration does not apply: {cause}. Leave it out.")

    def _note_different_units(self) -> None:
        difference = self.units.difference()
        if difference is None or self.task.shape is None:  # with no shape, events of any length peak at 1
            return
        remedy = "For one unit, give --unit-duration SECONDS"
        if self.task.delays_s is not None:
            remedy += " and another --hrf"
        self.notes.append(f"{difference} {remedy}.")

    def _check_faint_conditions(self) -> None:
        task = self.task
        for name in self.contrasts.expressions:
            if faint := task.faint.intersection(self.contrasts.conditions(name)):
                raise FaintConditionError(name, faint)
        if task.faint:
            warn(
                f"Almost no response of {listed(sorted(task.faint))} falls inside the run. Check the onsets.",
                self.notes,
            )

    @property
    def run_files(self) -> list[str | None]:
        """None where one file holds several runs."""
        files = [source.file for source in self.sources[: len(self.runs)]]
        return files if len(files) == len(self.runs) else [None] * len(self.runs)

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

    def _from_events(self, given: DesignOptions) -> Task:
        self.conditions = Conditions(given, self.runs, self.run_files, self.notes)
        self.pairing = [{"events": source} for source in self.conditions.sources]
        return self.conditions.task()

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
        given.refuse_those_of_events()
        wanted = [*options.contrasts(given.contrasts).values(), *options.f_contrasts(given.f_contrasts).values()]
        table = read_table(given.design, self.notes)
        if len(table) == sum(source.count for source in self.sources):
            told = self._put_scans_in_order_of(table)
            labels = [name for name in told if len(set(table.columns[name])) == len(table)]
            if given.columns:
                table = table.without([name for name in labels if not is_named(name, options.words(given.columns))])
            else:
                table = table.without([name for name in labels if not is_kept(table, name, [name], wanted, self.notes)])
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
            raise InputError(
                f"--confounds has {counted(len(items), 'file')} for {counted(len(self.runs), 'run')}. Give one a run."
            )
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
