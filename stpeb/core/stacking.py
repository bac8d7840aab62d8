"""Pooling noisy variance estimates, with the amount of pooling chosen by cross-validation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stpeb.core.likelihood import diagonal_score
from stpeb.core.scoring import fisher_scoring

MOST_VALUES = 200_000


def stacking_weights(predictions: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The non-negative weights of ``predictions`` (candidates, ...) under which held-out ``squares`` are likeliest."""
    components = predictions.reshape(len(predictions), -1).astype(float)
    evaluate = partial(diagonal_score, components=components, squares=squares.ravel())
    start = np.full(len(components), 1 / len(components))
    return fisher_scoring(evaluate, start, tolerance=1e-2, name="The pooling of voxel variances").values


def stack_variances(
    candidates: Callable[[np.ndarray], np.ndarray], whole: np.ndarray, rests: np.ndarray, held_out: np.ndarray
) -> np.ndarray:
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
    The mixture for ``whole`` (voxels,).
    """
    options = np.stack([candidates(rest) for rest in rests], axis=1)
    step = -(-held_out.size // MOST_VALUES)
    weights = stacking_weights(options[:, :, ::step], held_out[:, ::step])
    pooled, without = weights @ candidates(whole), np.tensordot(weights, options, 1)
    # The weights make up for the bias and the noise of estimates that lack a fold; the whole has less of both.
    return pooled / np.mean(pooled / without)
