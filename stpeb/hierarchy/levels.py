"""The levels of a hierarchical model, as users state them and once checked."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from stpeb.core.arrays import covariance_matrix, is_semidefinite, sparse_matrix, symmetric_matrix
from stpeb.errors import InputError, counted


@dataclass(frozen=True, eq=False)
class Level:
    """One level of a hierarchical model, for `peb`.

    It says that what lies below it equals Xθ + ε, with Cov ε = ``known`` + h₁Q₁ + h₂Q₂ + ... Below the first level
    lie the data, and below any other the parameters of the level before. The weights h are the hyperparameters that
    `peb` estimates (Friston 2002 eq. 6).

    Parameters
    ----------
    design
        X, (rows, parameters), dense or sparse, with a row for each value that lies below. A vector is one column.
    components
        A list of the Q, each a symmetric (rows, rows) matrix, dense or sparse. `stpeb.stats` has functions that
        make the usual ones. By default there are none, and no variance is estimated at this level.
    known
        A part of the covariance that is not estimated, such as the variances of first-level effects: a (rows, rows)
        matrix, a vector of variances, or one variance for all rows. By default it is 0.
    signed
        For each component, whether its h may be negative. By default it may only if the component is not a
        covariance itself, such as one with a zero diagonal. The others are held at 0 or above.

    Examples
    --------
    Five subjects' effects scatter about one population mean, with one variance:

    >>> import numpy as np, stpeb
    >>> population = stpeb.Level(np.ones(5), [np.eye(5)])
    """

    design: Any
    components: Sequence[Any] = ()
    _: KW_ONLY
    known: Any = None
    signed: Sequence[bool] | None = None


@dataclass(frozen=True, eq=False)
class Errors:
    """One level's errors. ``path`` (observations, errors) carries them to the data.

    ``name``, such as "level 2", is for messages. It is empty if the caller stated no levels, as with `reml`.
    """

    path: sparse.csr_array
    components: list[sparse.coo_array]
    known: sparse.coo_array
    signed: np.ndarray
    name: str = ""

    def covariance(self, values: np.ndarray) -> sparse.csr_array:
        parts, weights = [self.known, *self.components], np.r_[1, values]
        data = np.concatenate([weight * part.data for weight, part in zip(weights, parts, strict=True)])
        at = tuple(np.concatenate([part.coords[axis] for part in parts]) for axis in (0, 1))
        return sparse.csr_array((data, at), self.known.shape)

    def in_data(self, matrix: sparse.coo_array) -> sparse.coo_array:
        return (self.path @ matrix @ self.path.T).tocoo()


def keyword_name(level: str, keyword: str) -> str:
    """For a message: "Level 2's design", or just "design" if the level has no name."""
    return f"{level.capitalize()}'s {keyword}" if level else keyword


def component_name(level: str, number: int) -> str:
    """For a message: "level 2, component 1", or just "component 1" if the level has no name."""
    return f"{level}, component {number}" if level else f"component {number}"


def check_levels(
    levels: Sequence[Level], observations: int, *, named: bool = True
) -> tuple[list[sparse.csr_array], list[Errors]]:
    """Each level's design and errors. Messages say which level they mean only if the levels are ``named``."""
    if not isinstance(levels, Sequence) or not levels or not all(isinstance(level, Level) for level in levels):
        raise InputError("levels must be a list of stpeb.Level(design, [components]), the data's level first.")
    designs, errors, path = [], [], sparse.eye_array(observations, format="csr")
    for number, level in enumerate(levels, 1):
        name = f"level {number}" if named else ""
        design, rows = sparse_matrix(level.design, keyword_name(name, "design")).tocsr(), path.shape[1]
        if design.shape[0] != rows:
            below = f"y has {rows:,}" if number == 1 else f"level {number - 1}'s design has {counted(rows, 'column')}"
            raise InputError(
                f"{keyword_name(name, 'design')} has {counted(design.shape[0], 'row')}, but {below}. Make them agree."
            )
        designs.append(design)
        errors.append(_errors(level, name, path))
        path = path @ design
    return designs, errors


def _errors(level: Level, name: str, path: sparse.csr_array) -> Errors:
    rows = path.shape[1]
    if sparse.issparse(level.components) or getattr(level.components, "ndim", 3) != 3:
        raise InputError(f"{keyword_name(name, 'components')} must be a list of matrices. Write [Q] for one.")
    components = [
        symmetric_matrix(q, component_name(name, k).capitalize(), rows) for k, q in enumerate(level.components, 1)
    ]
    known = covariance_matrix(0.0 if level.known is None else level.known, keyword_name(name, "known"), rows)
    signed = [not is_semidefinite(q) for q in components] if level.signed is None else level.signed
    if np.shape(signed) != (len(components),):
        raise InputError(
            f"{keyword_name(name, 'signed')} must have {counted(len(components), 'flag')}. Give one a component."
        )
    return Errors(path, components, known, np.array(signed, bool), name)
