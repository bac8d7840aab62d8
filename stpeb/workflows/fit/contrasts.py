"""The t and F contrasts of a series."""

from collections.abc import Sequence

import numpy as np

from stpeb.core.decomposition import Decomposition
from stpeb.design.contrasts import contrast_weights, expression_of, f_rows, parse_weights
from stpeb.design.matrix import Design
from stpeb.design.task import Task
from stpeb.errors import InputError, listed, warn
from stpeb.io.contrast_files import t_and_f_expressions
from stpeb.io.imported.model import ImportedModel
from stpeb.workflows import options
from stpeb.workflows.fit.design_options import DesignOptions


class Contrasts:
    """``expressions`` has each one's text, and ``f_tests`` the names of those that are F contrasts."""

    def __init__(
        self, given: DesignOptions, design: Design, task: Task, imported: ImportedModel | None, notes: list[str]
    ) -> None:
        self._task, self._columns = task, design.names
        self._aliases = imported.aliases if imported else task.aliases
        t_tests, f_tests = options.contrasts(given.contrasts), options.f_contrasts(given.f_contrasts)
        if imported and not (t_tests or f_tests or given.contrast_file is not None):
            t_tests = self._estimable(imported, design, notes)
        for name, text in dict(t_tests).items():
            if imported and name == text and name in imported.contrasts:
                del t_tests[name]
                weights = imported.contrasts[text]
                rows = ",".join(expression_of(row, design.names) for row in np.atleast_2d(weights))
                (t_tests if weights.ndim == 1 else f_tests)[name] = rows
        of_task = [
            number for number, name in enumerate(design.names[: design.n_task], 1) if name not in design.nuisance
        ]
        self.expressions, self.f_tests = t_and_f_expressions(
            (t_tests, given.contrast_file),
            (f_tests, given.f_contrast_file),
            design.names,
            design.n_task,
            notes,
            least=max(of_task, default=1),
        )

    @staticmethod
    def _estimable(imported: ImportedModel, design: Design, notes: list[str]) -> dict[str, str]:
        model, kept = Decomposition(design.matrix), {}
        for name, weights in imported.contrasts.items():
            rows = np.pad(np.atleast_2d(weights), ((0, 0), (0, len(design.names) - weights.shape[-1])))
            if len(rows) and rows.any(axis=1).all() and all(map(model.estimable, rows)):
                kept[name] = name
            else:
                warn(f"{imported.source}: the contrast '{name}' cannot be estimated, and was left out.", notes)
        if not kept:
            raise InputError(f"{imported.source} has no contrast. Give --contrast, in: {listed(design.names, 30)}.")
        return kept

    def _rows(self, name: str) -> list[str]:
        return f_rows(self.expressions[name]) if name in self.f_tests else [self.expressions[name]]

    def _by_member(self, name: str, row: str) -> tuple[np.ndarray, np.ndarray, bool]:
        """A row's weights on whole conditions with bins, and on their regressors (conditions, basis functions).

        Also returns whether it weighs anything else.
        """
        members, whole = self._task.members, [own for own in self._task.members if own in self._aliases]
        weights = dict(zip(names := [*whole, *self._columns], parse_weights(name, row, names), strict=True))
        on_members = np.array([[weights.pop(column) for column in own] for own in members.values()])
        on_whole = np.array([weights.pop(own, 0) for own in members])
        return on_whole, on_members, any(weights.values())

    def columns(self, name: str) -> list[str]:
        """Those of the design that a contrast weighs."""
        weights = [parse_weights(name, row, self._columns, self._aliases) for row in self._rows(name)]
        return [column for column, is_used in zip(self._columns, np.any(weights, axis=0), strict=True) if is_used]

    def conditions(self, name: str) -> list[str]:
        """Those that a contrast weighs."""
        parts = [self._by_member(name, row) for row in self._rows(name)]
        used = np.any([(on_whole != 0) | on_members.any(axis=1) for on_whole, on_members, _ in parts], axis=0)
        return [condition for condition, is_used in zip(self._task.members, used, strict=True) if is_used]

    def _each_bin(self, name: str, row: str) -> list[str]:
        """In an F contrast, a row that names whole conditions stands for a row in each of their bins."""
        if self._task.delays_s is None:
            return [row]
        on_whole, on_members, is_mixed = self._by_member(name, row)
        if is_mixed or on_members.any():
            return [row]
        return [expression_of(on_whole, own) for own in zip(*self._task.members.values(), strict=True)]

    def row_texts(self, name: str) -> list[str]:
        """Those of an F contrast."""
        return [own.strip() for row in self._rows(name) for own in self._each_bin(name, row)]

    def weights(self, design: Design) -> dict[str, np.ndarray]:
        """(regressors,) for a t contrast, and (rows, regressors) for an F contrast."""
        model, found = Decomposition(design.matrix), {}
        for name, text in self.expressions.items():
            rows = self.row_texts(name) if name in self.f_tests else [text]
            if self._task.delays_s is not None:
                self._require_bins(name, rows, model)
            weights = np.array([contrast_weights(name, row, design.names, model, self._aliases) for row in rows])
            found[name] = weights if name in self.f_tests else weights[0]
        return found

    def _require_bins(self, name: str, rows: Sequence[str], model: Decomposition) -> None:
        if not all(model.estimable(parse_weights(name, row, self._columns, self._aliases)) for row in rows):
            raise InputError(
                f"Contrast '{name}' cannot be estimated with --hrf fir: the events come too regularly to tell its bins "
                "apart. Give a shorter --fir-length, or use --hrf auto."
            )

    def of_conditions(self, name: str) -> np.ndarray | None:
        """The one weighting of the conditions whose response a contrast is about, if there is one."""
        parts = [self._by_member(name, row) for row in self._rows(name)]
        each = np.vstack([np.vstack([on_whole, on_members.T]) for on_whole, on_members, _ in parts])
        if any(is_mixed for _, _, is_mixed in parts) or np.linalg.matrix_rank(each) != 1:
            return None
        on_whole, on_members, _ = parts[0]
        total = on_whole + on_members.sum(axis=1)
        return total if total.any() else each[each.any(axis=1)][0]
