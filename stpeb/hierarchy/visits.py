"""The covariance of a subject's repeated measures, by ReML pooled over voxels (Friston 2002 section 1.5)."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from stpeb.errors import InputError, overheard
from stpeb.hierarchy.fitting import reml

_MOST_COMPONENTS = 120
_LEAST_EIGENVALUE = 1e-4  # of a subject's correlation matrix


def _grouped(rows: np.ndarray, columns: np.ndarray, keys: np.ndarray, size: int) -> list[sparse.coo_array]:
    """For each distinct key, the matrix with ones at its places."""
    places = (keys == key for key in np.unique(keys))
    return [sparse.coo_array((np.ones(at.sum()), (rows[at], columns[at])), shape=(size, size)) for at in places]


def _models(subjects: np.ndarray, kinds: np.ndarray, stated: np.ndarray | None) -> Iterator[list[sparse.coo_array]]:
    """Sets of covariance components, from the most to the least general."""
    count, inputs = len(kinds), np.arange(len(kinds))
    rows, columns = np.nonzero((subjects[:, None] == subjects) & (inputs[:, None] != inputs))
    pairs = np.minimum(kinds[rows], kinds[columns]) * count + np.maximum(kinds[rows], kinds[columns])
    variances, shared = _grouped(inputs, inputs, kinds, count), _grouped(rows, columns, 0 * pairs, count)
    models = [variances + shared, _grouped(inputs, inputs, 0 * kinds, count) + shared]
    if len(variances) + len(np.unique(pairs)) <= _MOST_COMPONENTS:
        models.insert(0, variances + _grouped(rows, columns, pairs, count))
    for model in models:
        if stated is not None:
            yield [*model, sparse.coo_array(sparse.diags_array(stated))]
        yield model


def visit_covariance(
    effects: np.ndarray, design: np.ndarray, subjects: np.ndarray, kinds: np.ndarray, stated: np.ndarray | None
) -> np.ndarray:
    """(inputs, inputs), up to a factor. Each kind of input has a variance, and each pair of kinds a covariance.

    Parameters
    ----------
    effects : (inputs, voxels), each voxel over its own sd
    subjects, kinds : (inputs,), numbers from 0
    stated : (inputs,), the typical first-level variances, of which ReML adds a multiple

    Where the inputs cannot tell all of that apart, a simpler model is used.
    """
    for components in _models(subjects, kinds, stated) if effects.size else ():
        try:
            with overheard():  # a model that does not converge is passed over, so nobody need be warned of it
                fit = reml(effects, design, components)
        except InputError:
            continue
        if not fit.converged:
            continue
        covariance = fit.covariance.toarray()
        sds = np.sqrt(covariance.diagonal())
        if sds.min() > 0 and np.linalg.eigvalsh(covariance / np.outer(sds, sds))[0] > _LEAST_EIGENVALUE:
            return covariance / np.mean(sds**2)
    return (np.eye(len(subjects)) + (subjects[:, None] == subjects)) / 2
