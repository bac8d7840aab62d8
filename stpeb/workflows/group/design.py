"""From a user's design, contrast and group files to a checked group model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stpeb.core.decomposition import Decomposition
from stpeb.design.contrasts import contrast_weights, f_rows
from stpeb.errors import InputError
from stpeb.flame.coverage import Coverage
from stpeb.flame.design import VarianceGroup, variance_groups
from stpeb.io.contrast_files import t_and_f_expressions
from stpeb.io.identities import in_order_of, is_id_column
from stpeb.io.regressors import read_design, read_groups, read_labels
from stpeb.io.tables import Table, is_number, read_table
from stpeb.workflows import options
from stpeb.workflows.group import subjects
from stpeb.workflows.group.cohort import Cohort


@dataclass(frozen=True, kw_only=True)
class DesignRequest:
    """The options of `group` that make its design, as the user gave them."""

    design: Any = None
    columns: Any = None
    subject_column: str | None = None
    groups: Any = None
    contrasts: Any = None
    contrast_file: Any = None
    f_contrasts: Any = None
    f_contrast_file: Any = None


class GroupDesign:
    """A design for the inputs of a cohort.

    Attributes
    ----------
    weights : each contrast's independent rows
    f_tests, spans : the names of those that are F contrasts, and the matrix from those rows to all that were given
    rows : the text of each input's row of the table
    subjects : (inputs,), numbers from 0
    flipped_together : for each contrast, such numbers for the inputs that share a sign flip
    coverage : says which voxels have enough inputs
    kinds : (inputs,), numbers of the variance groups, or with repeated measures of the visits in each
    """

    def __init__(self, cohort: Cohort, request: DesignRequest, random_effects: bool) -> None:
        inputs, files, notes = cohort.names, cohort.files, cohort.notes
        if request.design is None:
            options.needs("--design", **{"--subject-column": request.subject_column, "--columns": request.columns})
            cohort.require_volumes_to_be_subjects(random_effects)
        count, table, self.is_repeated, self.rows = len(inputs), None, bool(request.subject_column), list[str]()
        contrasts, f_contrasts = options.contrasts(request.contrasts), options.f_contrasts(request.f_contrasts)
        self.columns = {"mean": np.ones(count)}
        if request.design is not None:
            is_in_order = isinstance(request.design, Table)
            table = request.design if is_in_order else in_order_of(read_table(request.design, notes), files, notes)
            table = table.sized(count, "input")
            self.rows = list(map(table.row_text, range(count)))
            if request.subject_column:
                column = table.require(request.subject_column, "--subject-column")
                self.subjects, table = subjects.numbered(read_labels(table, column)), table.without([column])
            chosen = [name for name in options.words(request.columns) if name != request.subject_column]
            self.columns = _columns(table, [*contrasts.values(), *f_contrasts.values()], chosen, notes)
        self.matrix = np.column_stack(list(self.columns.values()))
        self.model = Decomposition(self.matrix)
        self.dof = count - self.model.rank
        self._read_contrasts(request, contrasts, f_contrasts, notes)
        self._labels = ["1"] * count
        if request.groups is not None:
            self._labels = read_groups(in_order_of(read_table(request.groups, notes), files, notes), count)
        self.groups: list[VarianceGroup] = []
        if self.is_repeated:
            self.kinds = subjects.visit_kinds(self.matrix, self.subjects, self._labels)
            self.flipped_together = dict.fromkeys(self.weights, self.subjects)
            everyone = VarianceGroup("all", np.arange(count), self.model.basis, {})
            self.coverage = Coverage([everyone], self.subjects, needs_residuals=True)
            return
        self.groups = variance_groups(self.matrix, list(self.columns), self._labels, self.weights)
        self.kinds = subjects.numbered(self._labels)
        self.flipped_together = {
            name: subjects.modelled_subjects(self.matrix, [weights]) for name, weights in self.weights.items()
        }
        self.subjects = min(self.flipped_together.values(), key=np.max)
        self.coverage = Coverage(self.groups, subjects.modelled_subjects(self.matrix, []), random_effects)
        if random_effects:
            self._require_dof()
            subjects.warn_of_repeats(table, inputs, self.subjects, notes)

    def group_sizes(self) -> dict[str, int]:
        return {label: self._labels.count(label) for label in dict.fromkeys(self._labels)}

    def _read_contrasts(
        self, request: DesignRequest, contrasts: dict[str, str], f_contrasts: dict[str, str], notes: list[str]
    ) -> None:
        names, file = list(self.columns), request.contrast_file
        if not contrasts and not f_contrasts and file is None and len(names) == 1:
            contrasts = {"mean": names[0]}
        self.expressions, self.f_tests = t_and_f_expressions(
            (contrasts, file), (f_contrasts, request.f_contrast_file), names, len(names), notes, least=len(names)
        )
        self.weights, self.spans = dict[str, np.ndarray](), dict[str, np.ndarray]()
        for name, text in self.expressions.items():
            parts = f_rows(text) if name in self.f_tests else [text]
            weights = np.array([contrast_weights(name, part, names, self.model) for part in parts])
            kept = _independent(estimators := self.model.estimators(weights))
            self.weights[name] = weights[kept]
            self.spans[name] = np.linalg.lstsq(estimators[kept].T, estimators.T)[0].T

    def _require_dof(self) -> None:
        for group in self.groups:
            if len(group.members) == group.basis.shape[1] and any(c.any() for c in group.contrasts.values()):
                where = f" in the variance group '{group.label}'" * (len(self.groups) > 1)
                raise InputError(
                    f"The design has as many regressors as inputs{where}, which leaves nothing to estimate the "
                    "between-subject variance from. Use fewer regressors, or --method fixed."
                )


def _columns(table: Table, wanted: list[str], chosen: list[str], notes: list[str]) -> dict[str, np.ndarray]:
    count = len(table)
    for column in filter(is_id_column, list(table.columns)):  # subjects' numbers are labels, never a covariate
        if all(map(is_number, table.columns[column])):
            labels = [f"{column}_{label}" for label in read_labels(table, column)]
            table = replace(table, columns=table.columns | {column: labels})
    columns = read_design(table, wanted, notes, chosen)
    spanned = Decomposition(np.column_stack([np.zeros(count), *columns.values()]))
    if np.abs(spanned.residuals(np.ones(count))).max() > 1e-5:
        if table.fsl_header is not None:
            notes.append(f"{table.source} does not model the group mean, and none was added.")
        else:
            name = next(name for name in ("mean", "constant", "mean_") if name not in columns)
            notes.append(
                f"{table.source}: a constant was added as '{name}'. It is the effect where all covariates are 0."
            )
            columns[name] = np.ones(count)
    return columns


def _independent(rows: np.ndarray) -> list[int]:
    kept: list[int] = []
    for index in range(len(rows)):
        if Decomposition(rows[[*kept, index]].T).rank > len(kept):
            kept.append(index)
    return kept
