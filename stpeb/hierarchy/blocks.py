"""A block-diagonal covariance that is linear in its hyperparameters, in batches of like blocks."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stpeb.core import lapack
from stpeb.hierarchy.levels import Errors

_BATCH_VALUES = 100_000
_LARGE_BLOCK = 24  # from here on, a loop over LAPACK's Cholesky inverse beats NumPy's batched LU


def independent_blocks(levels: Sequence[Errors]) -> np.ndarray:
    """A block number for each observation, such that these levels' errors are independent between blocks."""
    observations, first, edges = levels[0].path.shape[0], 0, []
    for level in levels:
        rows, cols = (np.concatenate([q.coords[axis] for q in (level.known, *level.components)]) for axis in (0, 1))
        edges.append(first + np.stack([rows, cols])[:, rows < cols])
        if first:
            path, varies = level.path.tocoo(), np.bincount(rows, minlength=level.path.shape[1]) > 0
            edges.append(np.stack([path.row, first + path.col])[:, varies[path.col]])
        first += level.path.shape[1]
    pairs = np.hstack(edges)
    graph = sparse.csr_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (first, first))
    return np.unique(connected_components(graph, directed=False)[1][:observations], return_inverse=True)[1]


class Batch(NamedTuple):
    """Blocks of n observations, in each of which m components act."""

    rows: np.ndarray
    """(blocks, n)"""
    slots: np.ndarray
    """(blocks, m), each component's hyperparameter"""
    known: np.ndarray
    """(blocks, n, n)"""
    components: np.ndarray
    """(blocks, m, n, n)"""

    def precision(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """The blocks' inverses and their summed log determinant."""
        covariance = self.known + np.einsum("bm,bmij->bij", values[self.slots], self.components)
        if self.rows.shape[1] < _LARGE_BLOCK:
            roots = np.linalg.cholesky(covariance).diagonal(axis1=1, axis2=2)
            return np.linalg.inv(covariance), 2 * np.log(roots).sum()
        log_det = 2 * sum(np.log(lapack.cholesky(block).diagonal()).sum() for block in covariance)
        return np.array([lapack.invert(block) for block in covariance]), log_det


def batches(labels: np.ndarray, known: sparse.coo_array, components: Sequence[sparse.coo_array]) -> Iterator[Batch]:
    """Cut matrices that are block diagonal by ``labels`` into dense blocks."""
    sizes, touched = np.bincount(labels), [np.flatnonzero(np.bincount(labels[q.row])) for q in components]
    counts = np.bincount(np.concatenate([np.empty(0, int), *touched]), minlength=len(sizes))
    order = np.lexsort((counts, sizes))

    def starts(lengths: np.ndarray) -> np.ndarray:
        return (lengths[order].cumsum() - lengths[order])[np.argsort(order)]

    rows = np.argsort(np.argsort(order)[labels], kind="stable")
    first_row, first_index, first_value = starts(sizes), starts(counts), starts((counts + 1) * sizes**2)
    within = np.argsort(rows) - first_row[labels]
    values, index = np.zeros(((counts + 1) * sizes**2).sum()), np.zeros(counts.sum(), int)
    slot = np.zeros(len(sizes), int)
    for number, q in enumerate([known, *components]):
        if number:
            index[(first_index + slot)[touched[number - 1]]] = number - 1
            slot[touched[number - 1]] += 1
        block = labels[q.row]
        at = first_value[block] + (slot[block] * sizes[block] + within[q.row]) * sizes[block] + within[q.col]
        np.add.at(values, at, q.data)

    changes = np.flatnonzero(np.diff(sizes[order]) | np.diff(counts[order])) + 1
    for alike in np.split(order, changes):
        n, m = sizes[alike[0]], counts[alike[0]]
        step = max(1, _BATCH_VALUES // ((m + 1) * n * n))
        for start in range(0, len(alike), step):
            block, b = alike[start], min(step, len(alike) - start)
            matrices = values[first_value[block] :][: b * (m + 1) * n * n].reshape(b, m + 1, n, n)
            own_rows, own_index = rows[first_row[block] :][: b * n], index[first_index[block] :][: b * m]
            yield Batch(own_rows.reshape(b, n), own_index.reshape(b, m), matrices[:, 0], matrices[:, 1:])
