"""Pooling noisy variance estimates, with the amount of pooling chosen by cross-validation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stpeb.core.likelihood import diagonal_score
from stpeb.core.scoring import fisher_scoring

_MOST_VALUES = 200_000


def stack_variances(
    candidates: Callable[[np.ndarray], np.ndarray], whole: np.ndarray, rests: np.ndarray, held_out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The non-negative mixture of candidate estimates that best predicts held-out mean squares.

    The mixture maximises their likelihood, so fresh noise divided by it has unit variance: the penalty
    for not knowing the variance is included.

    Parameters
    ----------
    candidates
        Turns raw estimates (voxels,) into positive, more or less pooled ones (candidates, voxels).
    whole : (voxels,)
        The raw estimate from all the data.
    rests, held_out : (folds, voxels)
        The raw estimate without each fold, and that fold's own mean square.

    Returns
    -------
    The mixture for ``whole`` (voxels,) and for each of ``rests`` (folds, voxels).
    """
    options = np.stack([candidates(rest) for rest in rests], axis=1)
    step = -(-held_out.size // _MOST_VALUES)
    components = options[:, :, ::step].reshape(len(options), -1).astype(float)
    evaluate = partial(diagonal_score, components=components, squares=held_out[:, ::step].ravel())
    start = np.full(len(options), 1 / len(options))
    weights = fisher_scoring(evaluate, start, tolerance=1e-2, name="The pooling of voxel variances").values
    pooled, without = weights @ candidates(whole), np.tensordot(weights, options, 1)
    # The weights make up for the bias and the noise of estimates that lack a fold; the whole has less of both.
    return pooled / np.mean(pooled / without), without
