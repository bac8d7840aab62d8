"""Covariance components for `stpeb.Level` and `stpeb.reml`, as sparse matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from stpeb.errors import InputError

_NEGLIGIBLE = 1e-17


def white_plus_ar1(scans: int, coefficient: float = float(np.exp(-1))) -> list[sparse.coo_array]:
    """The two covariance components of fMRI noise: white, and serially correlated (after Friston 2002 eq. 2).

    The first is the identity. The second is a^|i − j| between scans i and j, with a zero diagonal. So the first
    hyperparameter is the variance of a scan. The second is the covariance of successive scans divided by a, and may
    be negative.

    Parameters
    ----------
    scans
        The number of scans, 2 or more.
    coefficient
        The AR(1) coefficient a, with 0 < |a| < 1: the factor by which the covariance falls with each further scan.
        It is not estimated. The default is the paper's 1/e, about 0.37.

    Returns
    -------
    list of sparse arrays
        The two components, each (scans, scans).

    Examples
    --------
    >>> from stpeb import stats
    >>> white, serial = stats.white_plus_ar1(3, 0.5)
    >>> serial.toarray()
    array([[0.  , 0.5 , 0.25],
           [0.5 , 0.  , 0.5 ],
           [0.25, 0.5 , 0.  ]])
    """
    if scans < 2 or not 0 < abs(coefficient) < 1:
        raise InputError(f"Got scans={scans} and coefficient={coefficient}. Give scans ≥ 2 and 0 < |coefficient| < 1.")
    row = np.r_[0, coefficient ** np.arange(1, scans)]
    lags = int((np.abs(row) > _NEGLIGIBLE).sum())
    offsets = [lag for lag in range(-lags, lags + 1) if lag]
    serial = sparse.diags_array(list(row[np.abs(offsets)]), offsets=offsets, shape=(scans, scans), format="coo")
    return [sparse.eye_array(scans, format="coo"), serial]


def per_subject(components: Sequence[Sequence[Any]]) -> list[sparse.coo_array]:
    """Give each subject their own hyperparameters, by placing their components on the diagonal of the whole study.

    These are the first-level components of Friston 2002 eq. 6.

    Parameters
    ----------
    components
        For each subject, in the order of the data, a list of (scans, scans) matrices, dense or sparse. Subjects may
        have different numbers of scans, but must have the same number of components.

    Returns
    -------
    list of sparse arrays
        Each is (all scans, all scans), and zero outside one subject's block. The order is every subject's first
        component, then every subject's second, and so on.

    Examples
    --------
    >>> from stpeb import stats
    >>> components = stats.per_subject([stats.white_plus_ar1(100), stats.white_plus_ar1(80)])
    >>> len(components), components[0].shape
    (4, (180, 180))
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
    """Give each condition, subject or group its own variance.

    Parameters
    ----------
    labels
        A name or number for each row of the design. Rows with the same label share a variance. None may be missing.

    Returns
    -------
    list of sparse arrays
        A diagonal (rows, rows) matrix for each distinct label, in order of first appearance, with ones at its rows.

    Examples
    --------
    >>> from stpeb import stats
    >>> patients, controls = stats.per_condition(["patient", "control", "patient"])
    >>> patients.diagonal()
    array([1., 0., 1.])
    """
    rows: dict[Any, list[int]] = {}
    for row, label in enumerate(labels):
        if label is None or label != label:
            raise InputError(f"labels has no value for row {row + 1}. Give every row a label.")
        rows.setdefault(label, []).append(row)
    return [sparse.coo_array((np.ones(len(own)), (own, own)), (len(labels),) * 2) for own in rows.values()]


def per_parameter(subjects: int, parameters: int, *, covariances: bool = False) -> list[sparse.coo_array]:
    """Give each of a subject's parameters its own between-subject variance.

    These are the second-level components of Friston 2002 eq. 6. Their rows run through the first subject's
    parameters, then the second's, and so on.

    Parameters
    ----------
    subjects
        The number of subjects.
    parameters
        The number of parameters that each has: the columns of one subject's design.
    covariances
        Also give each pair of parameters a covariance over subjects. By default they are independent.

    Returns
    -------
    list of sparse arrays
        Square matrices of side subjects × parameters. The variances come first; then, if asked for, the pairs in
        the order (1, 2), (1, 3), ..., (2, 3), ...

    Examples
    --------
    >>> from stpeb import stats
    >>> first, second = stats.per_parameter(3, 2)
    >>> first.diagonal()
    array([1., 0., 1., 0., 1., 0.])
    """
    pairs = [(i, i) for i in range(parameters)]
    pairs += [(i, j) for i in range(parameters) for j in range(i + 1, parameters) if covariances]
    units = np.eye(parameters)
    blocks = (np.maximum(np.outer(units[i], units[j]), np.outer(units[j], units[i])) for i, j in pairs)
    return [sparse.kron(sparse.eye_array(subjects), sparse.coo_array(block), format="coo") for block in blocks]
