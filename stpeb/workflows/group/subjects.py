"""Which of a group's inputs come from the same subject."""

from collections.abc import Iterable, Sequence

import numpy as np

from stpeb.errors import warn
from stpeb.io import names
from stpeb.io.identities import is_id_column
from stpeb.io.regressors import read_labels
from stpeb.io.tables import Table

_LEAST_LEVELS = 3  # a column with up to this many values, or as many as a subject has visits, is a factor


def numbered(labels: Iterable[object]) -> np.ndarray:
    """A number from 0 for each distinct label, in the order in which they first appear."""
    numbers: dict[object, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels])


def visit_kinds(matrix: np.ndarray, subjects: np.ndarray, variance_groups: Sequence[str]) -> np.ndarray:
    """(inputs,): a number for each combination of the design's factors, such as patients' second visit."""
    most = max(_LEAST_LEVELS, np.bincount(subjects).max())
    factors = [column for column in matrix.T if len(np.unique(column)) <= most]
    return numbered(zip(variance_groups, *factors, strict=True))


def modelled_subjects(matrix: np.ndarray, contrasts: Iterable[np.ndarray]) -> np.ndarray:
    """(inputs,): the subjects of a design that has a column for each, as paired designs in FSL do.

    In any other design each input is a subject. A column that one of the ``contrasts`` weighs is no subject's.
    """
    untested = ~np.vstack([np.zeros(matrix.shape[1]), *contrasts]).any(axis=0)
    indicators = [column > 0 for column in matrix.T[untested] if np.isin(column, (0, 1)).all() and column.any()]
    # Subjects are many and small, where sites or sexes are few and large.
    sizes = np.array([rows.sum() for rows in indicators])
    for size in np.unique(sizes)[::-1]:
        chosen = np.array([rows for rows, own in zip(indicators, sizes, strict=True) if own <= size])
        if len(chosen) >= max(size, 3) and chosen.sum(axis=0).max() == 1:
            return numbered(np.where(chosen.any(axis=0), chosen.argmax(axis=0), -1 - np.arange(len(matrix))))
    return np.arange(len(matrix))


def warn_of_repeats(table: Table | None, inputs: Sequence[str], modelled: np.ndarray, notes: list[str]) -> None:
    """For a design without ``--subject-column``. The runs of a single subject are no repeated measures."""
    remedy = "Name the design's column of subjects with --subject-column."
    for column in filter(is_id_column, table.columns if table else ()):
        if table and 1 < len(set(read_labels(table, column))) < len(inputs):
            warn(
                f"{table.source}: column '{column}' repeats subjects, which are fitted as fixed effects. That holds "
                f"only for contrasts within subjects, and only if all visits vary and correlate alike. {remedy}",
                notes,
            )
            return
    short = names.without_common_folder(inputs)
    subjects = numbered(names.labels(name).get("sub", name) for name in short)
    if 0 < subjects.max() < len(inputs) - 1 and not np.array_equal(subjects, modelled):
        repeated = inputs[int(np.argmax(np.bincount(subjects)[subjects]))]
        warn(
            f"The inputs repeat subjects, such as that of {repeated}, but are fitted as independent, which can "
            f"multiply the false positives. {remedy} Or first combine each subject's inputs with --method fixed.",
            notes,
        )
