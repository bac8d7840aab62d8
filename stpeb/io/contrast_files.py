"""FSL's .con and .fts files, as named expressions."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stpeb.design.contrasts import named_expressions
from stpeb.errors import InputError
from stpeb.io.tables import read_table


def read_contrasts(file: Any, columns: Sequence[str], notes: list[str]) -> list[str]:
    """``NAME=EXPR`` for each row of weights on ``columns``. Names are made fit for files."""
    table = read_table(file, notes)
    if not table.is_bare or len(table.columns) != len(columns):
        raise InputError(
            f"{table.source} must have one row a contrast, each of {len(columns)} weights, for: "
            f"{', '.join(columns[:30])}. Correct it, or use --contrast NAME=EXPR."
        )
    texts = []
    for number, weights in enumerate(table.matrix().tolist(), 1):
        title = (table.fsl_header or {}).get(f"contrastname{number}", "").replace(">", " gt ").replace("<", " lt ")
        name = re.sub(r"[^\w.+-]+", "_", title).strip("_.+")[:100].replace("_-_", "-")
        name = (f"minus_{name[1:]}" if name.startswith("-") else name) or f"c{number}"
        terms = (f"{weight:+}*`{column}`" for weight, column in zip(weights, columns, strict=True) if weight)
        texts.append(f"{name}={''.join(terms).lstrip('+') or 0}")
    return texts


def all_expressions(
    contrasts: Mapping[str, str], file: Any, columns: Sequence[str], notes: list[str]
) -> dict[str, str]:
    """The contrasts of a .con file, then those given by name."""
    read = [] if file is None else read_contrasts(file, columns, notes)
    if read:
        notes.append(f"The weights of --contrasts were read as: {'; '.join(read)}.")
    return named_expressions(read + [f"{name}={text}" for name, text in contrasts.items()])


def read_f_tests(file: Any, contrasts: int, notes: list[str]) -> list[np.ndarray]:
    """For each F test, the numbers of the t contrasts that it joins."""
    table = read_table(file, notes)
    chosen = table.matrix()
    if chosen.shape[1] != contrasts or not np.isin(chosen, (0, 1)).all() or not chosen.any(axis=1).all():
        raise InputError(f"Each row of {table.source} must pick from the {contrasts} contrasts by 0 and 1. Correct it.")
    return [np.flatnonzero(row) for row in chosen]
