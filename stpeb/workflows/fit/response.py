"""The response that a contrast of conditions has over time, as it is stored for the report and for `group`."""

from typing import Any

import numpy as np

from stpeb.core.decomposition import Decomposition
from stpeb.temporal.glm import ClassicalFit
from stpeb.workflows.fit.experiment import Experiment


class FittedResponses:
    """``rows`` has, for each contrast whose response has several basis functions, the weights of their coefficients."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment, self.rows = experiment, dict[str, np.ndarray]()
        self._bases: dict[str, dict[str, list]] = {}
        if experiment.conditions is None or experiment.task.shape is None:
            return
        task, design, contrasts = experiment.task, experiment.design, experiment.contrasts
        model = Decomposition(design.matrix)
        for name in contrasts.expressions:
            duration_s = experiment.units.durations_s[name]
            if duration_s is None or (weights := contrasts.of_conditions(name)) is None:
                continue
            times_s, curves, to_curves = task.curves(duration_s)
            if task.delays_s is None:
                weights = weights * experiment.units.factor(name, task.shape)
            rows = np.zeros((len(to_curves), len(design.names)))
            for weight, (condition, members) in zip(weights, task.members.items(), strict=True):
                rows[:, list(map(design.names.index, members))] = weight * to_curves @ task.turns[condition]
            if len(rows) > 1 and all(map(model.estimable, rows)):
                self.rows[name] = rows
            elif len(rows) > 1 or name in contrasts.f_tests:
                continue
            self._bases[name] = {"times_s": times_s.round(4).tolist(), "curves": curves.T.round(5).tolist()}

    def summary(self) -> dict[str, Any]:
        """The shape, and the basis functions that all contrasts share; None if their units make them differ."""
        experiment = self._experiment
        if experiment.conditions is None:
            return {}
        about: dict[str, Any] = {"hrf": experiment.conditions.hrf}
        if learned := experiment.learned:
            about |= {"latency_s": learned.shape.latency_s, "width": learned.shape.width, "voxels": learned.voxels}
        if bases := list(self._bases.values()):
            is_shared = all(basis == bases[0] for basis in bases)
            about |= bases[0] if is_shared else dict.fromkeys(bases[0])
        return {"response": about}

    def of(self, name: str, fit: ClassicalFit) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Maps of the coefficients and their variances; their correlation, and their basis functions over time.

        ``fit`` ends with the ``rows``.
        """
        if name not in self._bases:
            return {}, {}
        if name not in self.rows:
            return {}, {"response_correlation": [[1.0]], "response": self._bases[name]}
        index = len(fit.rows) - len(self.rows) + list(self.rows).index(name)
        turn = fit.turns[index]
        assert turn is not None
        variances = (covariance := turn.mixing @ turn.mixing.T).diagonal()
        maps = {
            "response": turn.mixing @ fit.effect[fit.rows[index]],
            "responsevariance": turn.mixing**2 @ fit.variance[fit.row_bands[fit.rows[index]]],
        }
        correlation = covariance / np.sqrt(np.outer(variances, variances))
        return maps, {"response_correlation": correlation.round(5), "response": self._bases[name]}
