"""From a user's design, contrast and group files to a checked group model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stpeb.core.decomposition import Decomposition
from stpeb.errors import InputError
from stpeb.flame.design import variance_groups
from stpeb.io.contrast_files import read_f_tests
from stpeb.io.identities import in_order_of, is_id_column
from stpeb.io.regressors import read_design, read_groups, read_labels
from stpeb.io.tables import is_number, read_table
from stpeb.temporal.contrasts import contrast_weights, f_rows, named_expressions
from stpeb.workflows import options
from stpeb.workflows.experiment import all_expressions, sized


class GroupDesign:
    """``weights`` has each contrast's independent rows; ``f_tests`` names those that are F contrasts."""

    def __init__(
        self,
        inputs: Sequence[str],
        design: Any,
        groups: Any,
        contrasts: Any,
        contrast_file: Any,
        f_contrasts: Any,
        f_contrast_file: Any,
        notes: list[str],
    ) -> None:
        options.needs(
            "--contrasts FILE.con", **{"--f-contrasts": f_contrast_file is not None and contrast_file is None}
        )
        count, contrasts, f_contrasts = len(inputs), options.contrasts(contrasts), options.contrasts(f_contrasts)
        wanted = [*contrasts.values(), *f_contrasts.values()]
        self.columns = {"mean": np.ones(count)} if design is None else _columns(design, inputs, wanted, notes)
        self.matrix, names = np.column_stack(list(self.columns.values())), list(self.columns)
        if not wanted and contrast_file is None and len(names) == 1:
            contrasts = {"mean": names[0]}
        only_f = f_contrasts and not contrasts and contrast_file is None
        t_tests = {} if only_f else all_expressions(contrasts, contrast_file, names, notes)
        texts = [f"{name}={text}" for name, text in f_contrasts.items()]
        if f_contrast_file is not None:
            rows = list(all_expressions(None, contrast_file, names, []).values())
            chosen = read_f_tests(f_contrast_file, len(rows), notes)
            texts += [f"F{k}={','.join(rows[i] for i in own)}" for k, own in enumerate(chosen, 1)]
        self.expressions = named_expressions([f"{name}={text}" for name, text in t_tests.items()] + texts)
        self.f_tests, model, self.weights = set(self.expressions) - set(t_tests), Decomposition(self.matrix), {}
        for name, text in self.expressions.items():
            parts = f_rows(text) if name in self.f_tests else [text]
            weights = np.array([contrast_weights(name, part, names, model) for part in parts])
            self.weights[name] = weights[_independent(model.estimators(weights))]
        labels = ["1"] * count
        if groups is not None:
            labels = read_groups(in_order_of(read_table(groups, notes), inputs, notes), count)
        self.groups = variance_groups(self.matrix, names, labels, self.weights)
        self.basis, self.dof = model.basis, count - model.rank

    def require_dof(self) -> None:
        for group in self.groups:
            if len(group.members) == group.basis.shape[1] and any(c.any() for c in group.contrasts.values()):
                where = f" in the variance group '{group.label}'" * (len(self.groups) > 1)
                raise InputError(
                    f"The design has as many regressors as inputs{where}, which leaves nothing to estimate the "
                    "between-subject variance from. Use fewer regressors, or --method fixed."
                )


def _columns(design: Any, inputs: Sequence[str], wanted: list[str], notes: list[str]) -> dict[str, np.ndarray]:
    table = sized(in_order_of(read_table(design, notes), inputs, notes), count := len(inputs), "input")
    for column in filter(is_id_column, list(table.columns)):  # subjects' numbers are labels, never a covariate
        if all(map(is_number, table.columns[column])):
            labels = [f"{column}_{label}" for label in read_labels(table, column)]
            table = replace(table, columns=table.columns | {column: labels})
    columns = read_design(table, wanted, notes)
    spanned = Decomposition(np.column_stack([np.zeros(count), *columns.values()]))
    if np.abs(spanned.residuals(np.ones(count))).max() > 1e-5:
        if table.fsl_header is not None:
            notes.append(f"{table.source} does not model the group mean; as in FSL, none was added.")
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
