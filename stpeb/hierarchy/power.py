"""How often an effect will be found (Friston 2002 section 2.6)."""

from typing import Any

import numpy as np
from scipy import special

from stpeb.core.arrays import columns, contrast_rows, covariance_matrix, real_array
from stpeb.core.decomposition import Decomposition
from stpeb.errors import InputError, counted
from stpeb.hierarchy.classical import whitener


def _probability(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise InputError(f"{name} is {value!r}. Give a probability between 0 and 1.")
    return value


def bayesian_rates(
    design: Any, covariance: Any, prior_cov: Any, contrast: Any, effect: Any, gamma: Any, confidence: float = 0.95
) -> tuple[Any, Any]:
    """The sensitivity and specificity of a thresholded posterior probability (Friston 2002 eq. 11).

    The model is y = Xθ + ε, with known variances. A voxel is declared active if P(contrast @ θ > γ | y) exceeds
    ``confidence``.

    Parameters
    ----------
    design
        X, (scans, parameters).
    covariance
        The errors' covariance, in the units of the data, squared: a (scans, scans) matrix, a vector of variances,
        or one variance for all.
    prior_cov
        The prior covariance of θ about a mean of 0: a (parameters, parameters) matrix, a vector of variances, or
        one variance for all.
    contrast
        Weights on the parameters, (parameters,).
    effect
        The true θ of an active voxel, (parameters,), or (cases, parameters) to try several. That of an inactive
        voxel is exactly 0. If inactive effects scatter about 0, as subjects do, the specificity is lower.
    gamma
        The size γ to exceed, in the units of the contrast: a number, or an array that broadcasts against (cases,).
    confidence
        The posterior probability that declares a voxel active; 0.95 by default.

    Returns
    -------
    sensitivity
        The chance that an active voxel is declared active, for each case and γ.
    specificity
        The chance that an inactive voxel is not, for each γ.

    Examples
    --------
    An effect of 1 in 20 scans, where the errors and the prior both have a variance of 1:

    >>> import numpy as np
    >>> from stpeb import stats
    >>> sensitivity, specificity = stats.bayesian_rates(np.ones(20), 1.0, 1.0, [1], effect=[1.0], gamma=0.3)
    >>> print(f"{sensitivity:.2f} {specificity:.3f}")
    0.92 0.999
    """
    x = columns(design, "design")
    x, (row,) = whitener(covariance, len(x)) @ x, contrast_rows(np.ravel(contrast), x.shape[1])
    prior, truth = covariance_matrix(prior_cov, "prior_cov", len(row)).toarray(), real_array(effect, "effect")
    posterior = prior @ np.linalg.inv(x.T @ x @ prior + np.eye(len(row)))
    weights = x @ posterior @ row
    if truth.shape[-1] != len(row) or not weights.any():
        raise InputError(f"Give effect {counted(len(row), 'value')} a case, and contrast some variance in prior_cov.")
    needed = np.asarray(gamma) + special.ndtri(_probability("confidence", confidence)) * np.sqrt(row @ posterior @ row)
    spread = np.linalg.norm(weights)
    return special.ndtr((truth @ x.T @ weights - needed) / spread), special.ndtr(needed / spread)


def group_power(
    design: Any,
    covariance: Any,
    between_cov: Any,
    contrast: Any,
    effect: Any,
    subjects: Any,
    *,
    alpha: float = 0.001,
    known_variance: bool = False,
) -> Any:
    """The chance that a one-sided random-effects test finds a population effect.

    All subjects have the same design and error covariance. The test is t on subjects − 1 degrees of freedom, so this
    is Friston 2002 eq. 12 with the non-central t.

    Parameters
    ----------
    design
        One subject's design, (scans, parameters). Fewer rows mean fewer scans.
    covariance
        The covariance of one subject's errors, in the units of the data, squared: a (scans, scans) matrix, a vector
        of variances, or one variance for all.
    between_cov
        The covariance of the true parameters over subjects: a (parameters, parameters) matrix, a vector of
        variances, or one variance for all.
    contrast
        Weights on the parameters, (parameters,). One subject's design must be able to estimate it.
    effect
        The contrast's true value in the population: a number or an array.
    subjects
        The number of subjects, 2 or more: a number, or an array that broadcasts against ``effect``.
    alpha
        The test's one-sided false positive rate; 0.001 by default.
    known_variance
        Use a z test instead of the default t, as if the variances were known. That is kinder to small groups.

    Returns
    -------
    number or array
        The power, from 0 to 1, in the shape of ``effect`` and ``subjects`` broadcast together.

    Examples
    --------
    >>> import numpy as np
    >>> from stpeb import stats
    >>> design = np.c_[np.tile([0, 1], 50), np.ones(100)]
    >>> stats.group_power(design, 1.0, 0.21, [1, 0], effect=0.5, subjects=[10, 20, 30]).round(2)
    array([0.24, 0.79, 0.97])
    """
    x, count = columns(design, "design"), real_array(subjects, "subjects", (0, 1, 2))
    model, (row,) = Decomposition(whitener(covariance, len(x)) @ x), contrast_rows(np.ravel(contrast), x.shape[1])
    if count.min() < 2 or not model.estimable(row):
        raise InputError("Power needs 2 or more subjects, and a contrast that each one's scans can estimate.")
    between = row @ covariance_matrix(between_cov, "between_cov", len(row)).toarray() @ row
    shift = np.asarray(effect) * np.sqrt(count / (between + (model.estimators(row) ** 2).sum()))
    if known_variance:
        return special.ndtr(shift + special.ndtri(_probability("alpha", alpha)))
    from scipy import stats

    return stats.nct.sf(stats.t.isf(_probability("alpha", alpha), count - 1), count - 1, shift)
