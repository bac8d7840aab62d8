"""Covariance components for `stpeb.Level` and `stpeb.reml`, as sparse matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from stpeb.errors import InputError

_NEGLIGIBLE = 1e-17


def white_plus_ar1(scans: int, coefficient: float = float(np.exp(-1))) -> list[sparse.coo_array]:
    """The identity, and ``coefficient``^|i − j| with a zero diagonal (Friston 2002 eq. 2).

    Their hyperparameters are the variance, and the lag-one covariance over ``coefficient``, which is signed.
    """
    if scans < 2 or not 0 < abs(coefficient) < 1:
        raise InputError(f"Got {scans} scans and a coefficient of {coefficient}. Give 2 or more, and 0 < |a| < 1.")
    row = np.r_[0, coefficient ** np.arange(1, scans)]
    lags = int((np.abs(row) > _NEGLIGIBLE).sum())
    offsets = [lag for lag in range(-lags, lags + 1) if lag]
    serial = sparse.diags_array(list(row[np.abs(offsets)]), offsets=offsets, shape=(scans, scans), format="coo")
    return [sparse.eye_array(scans, format="coo"), serial]


def per_subject(components: Sequence[Sequence[Any]]) -> list[sparse.coo_array]:
    """Each subject's own components, placed on the diagonal of the whole study.

    The order is every subject's first component, then every subject's second, and so on.
    """
    if not components or len({len(own) for own in components}) != 1 or not len(components[0]):
        raise InputError("per_subject needs one list of components a subject, all of one length.")
    blocks = [[sparse.coo_array(q) for q in own] for own in components]
    starts = np.cumsum([0, *(own[0].shape[0] for own in blocks)])
    for number, own in enumerate(blocks, 1):
        if any(q.shape != (own[0].shape[0],) * 2 for q in own):
            raise InputError(f"Subject {number}'s components have shapes {[q.shape for q in own]}. Make them square.")
    return [
        sparse.coo_array((q.data, (q.row + start, q.col + start)), (starts[-1], starts[-1]))
        for kind in zip(*blocks, strict=True)
        for q, start in zip(kind, starts, strict=False)
    ]


def per_condition(labels: Sequence[Any]) -> list[sparse.coo_array]:
    """One variance for the rows of each label (a condition, subject or group), in order of first appearance."""
    rows: dict[Any, list[int]] = {}
    for row, label in enumerate(labels):
        if label is None or label != label:
            raise InputError(f"Label {row + 1} is missing. Give every row one.")
        rows.setdefault(label, []).append(row)
    return [sparse.coo_array((np.ones(len(own)), (own, own)), (len(labels),) * 2) for own in rows.values()]


def per_parameter(subjects: int, parameters: int, *, covariances: bool = False) -> list[sparse.coo_array]:
    """One between-subject variance for each of a subject's parameters; then, if asked, one covariance a pair."""
    pairs = [(i, i) for i in range(parameters)]
    pairs += [(i, j) for i in range(parameters) for j in range(i + 1, parameters) if covariances]
    units = np.eye(parameters)
    blocks = (np.maximum(np.outer(units[i], units[j]), np.outer(units[j], units[i])) for i, j in pairs)
    return [sparse.kron(sparse.eye_array(subjects), sparse.coo_array(block), format="coo") for block in blocks]
