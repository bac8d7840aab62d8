"""Checks of the arrays that users pass."""

from typing import Any

import numpy as np
from scipy import sparse

from stpeb.errors import InputError, counted


def real_array(value: Any, name: str, dimensions: tuple[int, ...] = (1, 2)) -> np.ndarray:
    """A dense, finite array of floats."""
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else value)
        array = array.astype(float, copy=False, casting="unsafe" if array.dtype == object else "same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of real numbers. Give one.") from None
    if array.ndim not in dimensions or not array.size:
        raise InputError(f"{name} has shape {array.shape}. Give a {' or '.join(f'{n}D' for n in dimensions)} array.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has NaN or infinite values. Remove or replace them.")
    return array


def columns(value: Any, name: str, rows: int | None = None) -> np.ndarray:
    """A matrix; a vector becomes one column."""
    array = real_array(value, name)
    if rows is not None and len(array) != rows:
        raise InputError(f"{name} has {counted(len(array), 'row')}. Give it {rows}.")
    return array.reshape(len(array), -1)


def contrast_rows(value: Any, parameters: int) -> np.ndarray:
    """(contrasts, parameters), from one contrast or several."""
    rows = np.atleast_2d(real_array(value, "The contrast"))
    if rows.shape[1] != parameters or not rows.any(axis=1).all():
        weights = counted(parameters, "weight")
        raise InputError(f"The contrast has shape {np.shape(value)}. Give {weights} a row, not all zero.")
    return rows


def sparse_matrix(value: Any, name: str) -> sparse.coo_array:
    """A finite matrix of floats without stored zeros; a dense vector becomes one column."""
    if not sparse.issparse(value):
        return sparse.coo_array(columns(value, name))
    if value.ndim != 2 or value.dtype.kind == "c" or not (matrix := sparse.coo_array(value, dtype=float)).shape[0]:
        raise InputError(f"{name} has shape {value.shape} and type {value.dtype}. Give a real matrix.")
    if not np.isfinite(matrix.data).all():
        raise InputError(f"{name} has NaN or infinite values. Remove or replace them.")
    used = matrix.data != 0
    return sparse.coo_array((matrix.data[used], (matrix.row[used], matrix.col[used])), matrix.shape)


def compact(matrix: sparse.coo_array) -> sparse.csr_array:
    """A square matrix without its empty rows and columns, so that a check of one block costs only its size."""
    if not matrix.nnz:
        return sparse.csr_array((1, 1))
    first = min(matrix.row.min(), matrix.col.min())
    rows, cols = matrix.row - first, matrix.col - first
    used = np.zeros(max(rows.max(), cols.max()) + 1, bool)
    used[rows] = used[cols] = True
    number = used.cumsum() - 1
    return sparse.csr_array((matrix.data, (number[rows], number[cols])), (number[-1] + 1,) * 2)


def symmetric_matrix(value: Any, name: str, size: int) -> sparse.coo_array:
    matrix = sparse_matrix(value, name)
    if matrix.shape != (size, size):
        raise InputError(f"{name} has shape {np.shape(value)}. Give a {size} × {size} matrix.")
    inner = compact(matrix)
    if np.abs((inner - inner.T).data).max(initial=0) > 1e-6 * np.abs(inner.data).max(initial=0):
        raise InputError(f"{name} is not symmetric. Give (Q + Q.T) / 2 if that is what you mean.")
    return matrix


def is_semidefinite(matrix: sparse.coo_array) -> bool:
    """Whether a symmetric matrix could be a covariance."""
    from scipy.sparse.csgraph import connected_components

    inner = compact(matrix)
    diagonal = inner.diagonal()
    if inner.count_nonzero() == np.count_nonzero(diagonal) or diagonal.min() <= 0:
        return bool(diagonal.min() > 0 or not inner.count_nonzero())
    scale = sparse.diags_array(diagonal**-0.5)
    inner, labels = (scale @ inner @ scale).tocsr(), connected_components(inner, directed=False)[1]
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    inner, ends = inner[order][:, order], sizes.cumsum()
    blocks = (inner[end - size : end, end - size : end].toarray() for size, end in zip(sizes, ends, strict=True))
    return all(np.linalg.eigvalsh(block)[0] > -1e-7 * len(block) for block in blocks)


def covariance_matrix(value: Any, name: str, size: int) -> sparse.coo_array:
    """A covariance from a matrix, or from a vector of variances."""
    if not sparse.issparse(value) and np.ndim(value) < 2:
        variances = real_array(value, name, (0, 1))
        value = sparse.diags_array(np.full(size, variances) if variances.ndim == 0 else variances)
    matrix = symmetric_matrix(value, name, size)
    if not is_semidefinite(matrix):
        raise InputError(f"{name} has a negative eigenvalue, so it is no covariance. Correct it.")
    return matrix
