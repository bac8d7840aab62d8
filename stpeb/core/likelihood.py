"""Gaussian log likelihoods that are linear in their covariance components, with derivatives."""

import numpy as np

from stpeb.core import lapack
from stpeb.core.scoring import Score

LOG_2PI = float(np.log(2 * np.pi))


def dense_score(
    covariance: np.ndarray,
    components: np.ndarray,
    samples: np.ndarray,
    *,
    added_noise: float = 0.0,
    probes: np.ndarray | None = None,
) -> Score:
    """Score of independent draws from N(0, ``covariance``), with respect to the components' weights.

    Parameters
    ----------
    covariance : (n, n)
    components : (k, n, n)
        Derivatives of the covariance.
    samples : (n, draws)
    added_noise
        Average the score over white noise of this variance added to each draw.
    probes : (n, j), optional
        Random signs with which to estimate the information in O(n²j) rather than O(n³). The
        likelihood and gradient stay exact.
    """
    n, draws = samples.shape
    factor = lapack.cholesky(np.array(covariance, float, order="C"))
    log_det = 2 * np.log(factor.diagonal()).sum()
    signs = np.eye(n) if probes is None else probes / np.sqrt(probes.shape[1])
    pushed = components @ lapack.back_substitute(factor, np.ascontiguousarray(signs))
    white = lapack.whiten(factor, np.ascontiguousarray(pushed.transpose(1, 0, 2)).reshape(n, -1))
    white = white.reshape(n, len(components), -1).transpose(1, 0, 2).reshape(len(components), -1)
    precision = lapack.invert(factor)
    weighted = precision @ samples
    misfit = np.vdot(weighted, samples)
    slope = weighted @ weighted.T - draws * precision
    if added_noise:
        misfit += draws * added_noise * precision.trace()
        slope += draws * added_noise * (precision.T @ precision)
    return Score(
        -0.5 * float(draws * (log_det + n * LOG_2PI) + misfit),
        0.5 * components.reshape(len(components), -1) @ slope.ravel(),
        0.5 * draws * white @ white.T,
    )


def diagonal_score(weights: np.ndarray, components: np.ndarray, squares: np.ndarray) -> Score:
    """Score of independent values with variances ``weights @ components`` (k, n), given their squares."""
    variance = weights @ components
    if not variance.min() > 0:
        raise np.linalg.LinAlgError("a variance is not positive")
    relative, ratio = components / variance, squares / variance
    return Score(
        -0.5 * float(np.log(variance).sum() + ratio.sum() + len(ratio) * LOG_2PI),
        0.5 * relative @ (ratio - 1),
        0.5 * relative @ relative.T,
    )
