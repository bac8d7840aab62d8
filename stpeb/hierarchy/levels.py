"""The levels of a hierarchical model, as users state them and once checked."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from stpeb.core.arrays import covariance_matrix, is_semidefinite, sparse_matrix, symmetric_matrix
from stpeb.errors import InputError


@dataclass(frozen=True, eq=False)
class Level:
    """One line of the hierarchy: what lies below = ``design`` @ θ + ε, with Cov ε = ``known`` + Σ h·``components``.

    Parameters
    ----------
    design : (rows, parameters), dense or sparse
    components : symmetric (rows, rows) matrices, dense or sparse
    known : a covariance, or a vector of variances, that is not estimated
    signed : for each component, whether its h may be negative. By default only those may that are not
        covariances themselves, such as one with a zero diagonal.
    """

    design: Any
    components: Sequence[Any] = ()
    _: KW_ONLY
    known: Any = None
    signed: Sequence[bool] | None = None


@dataclass(frozen=True, eq=False)
class Errors:
    """One level's errors. ``path`` (observations, errors) carries them to the data."""

    path: sparse.csr_array
    components: list[sparse.coo_array]
    known: sparse.coo_array
    signed: np.ndarray

    def covariance(self, values: np.ndarray) -> sparse.csr_array:
        parts, weights = [self.known, *self.components], np.r_[1, values]
        data = np.concatenate([weight * part.data for weight, part in zip(weights, parts, strict=True)])
        at = tuple(np.concatenate([part.coords[axis] for part in parts]) for axis in (0, 1))
        return sparse.csr_array((data, at), self.known.shape)

    def in_data(self, matrix: sparse.coo_array) -> sparse.coo_array:
        return (self.path @ matrix @ self.path.T).tocoo()


def check_levels(levels: Sequence[Level], observations: int) -> tuple[list[sparse.csr_array], list[Errors]]:
    """Each level's design and errors."""
    if not isinstance(levels, Sequence) or not levels or not all(isinstance(level, Level) for level in levels):
        raise InputError("levels must be a list of stpeb.Level(design, [components]), the data's level first.")
    designs, errors, path = [], [], sparse.eye_array(observations, format="csr")
    for number, level in enumerate(levels, 1):
        design, rows = sparse_matrix(level.design, f"Level {number}'s design").tocsr(), path.shape[1]
        if design.shape[0] != rows:
            below = f"y has {rows}" if number == 1 else f"level {number - 1}'s design has {rows} columns"
            raise InputError(f"Level {number}'s design has {design.shape[0]} rows, but {below}. Make them agree.")
        designs.append(design)
        errors.append(_errors(level, f"Level {number}", path))
        path = path @ design
    return designs, errors


def _errors(level: Level, name: str, path: sparse.csr_array) -> Errors:
    rows = path.shape[1]
    if sparse.issparse(level.components) or getattr(level.components, "ndim", 3) != 3:
        raise InputError(f"{name}'s components must be a list of matrices. Write [Q] for one.")
    components = [symmetric_matrix(q, f"{name}, component {k}", rows) for k, q in enumerate(level.components, 1)]
    known = covariance_matrix(0.0 if level.known is None else level.known, f"{name}'s known covariance", rows)
    signed = [not is_semidefinite(q) for q in components] if level.signed is None else level.signed
    if np.shape(signed) != (len(components),):
        raise InputError(f"{name}'s signed must have {len(components)} flags. Give one a component.")
    return Errors(path, components, known, np.array(signed, bool))
