"""The design: its picture, and the correlations between regressors that cost a contrast its precision."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stpeb.report.labels import label
from stpeb.report.sheet import WIDTH_IN

HIGH_CORRELATION = 0.7
HIGH_INFLATION = 4.0  # of a variance, so a doubled standard error
_MOST_LABELS, _MOST_CORRELATED = 50, 24


class Pair(NamedTuple):
    first: str
    second: str
    correlation: float


class DesignCheck:
    """``of_interest`` names the columns of the task; the others are confounds."""

    def __init__(self, columns: Mapping[str, np.ndarray], of_interest: Sequence[str]) -> None:
        self.names, self.matrix = list(columns), np.column_stack(list(columns.values())).astype(float)
        self._matrix = self.matrix / np.maximum(np.abs(self.matrix).max(axis=0), 1e-300)
        centred = self._matrix - self._matrix.mean(axis=0)
        sizes = np.linalg.norm(centred, axis=0)
        self._varying = np.flatnonzero(sizes > 1e-8).tolist()
        self._task = [k for k in self._varying if self.names[k] in set(of_interest)]
        self._unit = centred / np.where(sizes > 1e-8, sizes, np.inf)

    def _are_levels(self, first: int, second: int) -> bool:
        """Two levels of one factor correlate by their nature, at no cost."""
        both = self.matrix[:, [first, second]]
        return bool(np.isin(both, (0, 1)).all() and (both.sum(axis=1).max() == 1))

    def correlated_pairs(self) -> list[Pair]:
        """Those with a regressor of interest in them, strongest first."""
        correlations, pairs = self._unit[:, self._task].T @ self._unit, []
        for row, second in np.argwhere(np.abs(correlations) >= HIGH_CORRELATION).tolist():
            first = self._task[row]
            if (second > first or second not in self._task) and not self._are_levels(first, second):
                pairs.append(Pair(self.names[first], self.names[second], float(correlations[row, second])))
        return sorted(pairs, key=lambda pair: -abs(pair.correlation))

    def inflation(self, weights: Any) -> float:
        """How many times the columns that a contrast does not weigh multiply its variance; for F, the worst row's.

        ``weights`` are as ``fit.json`` has them: one row or several, by name or by position.
        """
        scales, inverse, factors = np.abs(self.matrix).max(axis=0).clip(1e-300), np.linalg.pinv(self._matrix), []
        for row in self._weight_rows(weights) / scales:
            own, ones = self._matrix[:, row != 0], np.ones(len(self.matrix))
            # The mean stays in the smaller model, unless the contrast's own columns make it up.
            has_mean = np.allclose(own @ np.linalg.lstsq(own, ones)[0], 1)
            own_inverse = np.linalg.pinv(own) if has_mean else np.linalg.pinv(np.c_[own, ones])[:-1]
            in_full_model, alone = np.sum((row @ inverse) ** 2), np.sum((row[row != 0] @ own_inverse) ** 2)
            factors.append(in_full_model / alone)
        return float(max(factors))

    def _weight_rows(self, weights: Any) -> np.ndarray:
        rows = weights if isinstance(weights, list) and isinstance(weights[0], list | dict) else [weights]
        return np.array([[row.get(name, 0) for name in self.names] if isinstance(row, dict) else row for row in rows])

    def _compared(self) -> list[int]:
        """The regressors of interest, and the confounds that are most like any of them."""
        likeness = np.abs(self._unit[:, self._task].T @ self._unit).max(axis=0, initial=0)
        likeness[self._task] = np.inf
        return sorted(sorted(self._varying, key=lambda k: -likeness[k])[:_MOST_CORRELATED])

    def figure(self) -> Figure | None:
        """None for a design that is only a mean."""
        if not self._varying:
            return None
        compared = self._compared()
        is_worth_comparing = len(compared) > 2 or bool(self.correlated_pairs())
        width_in = WIDTH_IN if is_worth_comparing else min(WIDTH_IN, 1.6 + 0.3 * len(self.names))
        figure = Figure(figsize=(width_in, 3.4 if is_worth_comparing else 2.4), layout="constrained")
        matrix, *others = figure.subplots(1, 1 + is_worth_comparing, squeeze=False)[0]
        extent = -0.5, len(self.names) - 0.5, len(self.matrix) + 0.5, 0.5
        matrix.imshow(self._matrix, "gray", aspect="auto", interpolation="nearest", vmin=-1, vmax=1, extent=extent)
        step = -(-len(self.names) // (_MOST_LABELS // (1 + is_worth_comparing)))
        matrix.set_xticks(range(0, len(self.names), step), self._labels(range(len(self.names)))[::step], rotation=90)
        matrix.set(ylabel="row")
        matrix.yaxis.set_major_locator(MaxNLocator(integer=True))
        for axes in others:
            self._draw_correlations(figure, axes, compared)
        return figure

    def _labels(self, numbers: Sequence[int]) -> list[str]:
        return [label(self.names[number]) for number in numbers]

    def _draw_correlations(self, figure: Figure, axes: Axes, compared: list[int]) -> None:
        correlations = self._unit[:, compared].T @ self._unit[:, compared]
        shown = axes.imshow(np.where(np.eye(len(compared)), np.nan, correlations), "RdBu_r", vmin=-1, vmax=1)
        axes.set_xticks(range(len(compared)), self._labels(compared), rotation=90)
        axes.set_yticks(range(len(compared)), self._labels(compared))
        for row, column in product(range(len(compared)), repeat=2) if len(compared) <= 6 else ():
            if row != column:
                value = correlations[row, column]
                axes.text(column, row, f"{value:.2f}", ha="center", va="center", color="w" if abs(value) > 0.6 else "k")
        figure.colorbar(shown, ax=axes, label="correlation", shrink=0.7)
