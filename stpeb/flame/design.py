"""A group design, cut into variance groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stpeb.core.decomposition import Decomposition
from stpeb.errors import InputError


@dataclass(frozen=True, eq=False)
class VarianceGroup:
    """Inputs that share a between-subject variance, an orthonormal design for them, and each contrast's
    weights (rows, p) on its parameters."""

    label: str
    members: np.ndarray
    basis: np.ndarray
    contrasts: dict[str, np.ndarray]


def variance_groups(
    matrix: np.ndarray, names: Sequence[str], labels: Sequence[str], contrasts: Mapping[str, np.ndarray]
) -> list[VarianceGroup]:
    """``contrasts`` are estimable, and each is (rows, regressors): one row for t, several for F."""
    members = {label: np.flatnonzero(np.array(labels) == label) for label in dict.fromkeys(labels)}
    for name, column in zip(names, matrix.T, strict=True):
        if len(spanned := [label for label, rows in members.items() if column[rows].any()]) > 1:
            raise InputError(
                f"The regressor '{name}' is not zero in the variance groups '{spanned[0]}' and '{spanned[1]}', so "
                "the design is not separable. Give each group its own copy of it, or leave out --groups."
            )
    groups = []
    for label, rows in members.items():
        model = Decomposition(matrix[rows])
        if not model.rank:
            raise InputError(f"The design has no regressor for the variance group '{label}'. Add its mean.")
        used = matrix[rows].any(axis=0)
        turned = {name: model.estimators(weights * used) @ model.basis for name, weights in contrasts.items()}
        groups.append(VarianceGroup(label, rows, model.basis, turned))
    return groups
