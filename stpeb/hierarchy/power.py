"""How often an effect will be found (Friston 2002 section 2.6)."""

from typing import Any

import numpy as np
from scipy import special

from stpeb.core.arrays import columns, contrast_rows, covariance_matrix, real_array
from stpeb.core.decomposition import Decomposition
from stpeb.errors import InputError
from stpeb.hierarchy.classical import whitener


def _probability(name: str, value: float) -> float:
    if not 0 < value < 1:
        raise InputError(f"{name} is {value!r}. Give a probability between 0 and 1.")
    return value


def bayesian_rates(
    design: Any, covariance: Any, prior_cov: Any, contrast: Any, effect: Any, gamma: Any, confidence: float = 0.95
) -> tuple[Any, Any]:
    """The sensitivity and the specificity of declaring contrast @ θ > γ with this confidence (eq. 11).

    Parameters
    ----------
    design : (scans, parameters)
    covariance, prior_cov : of the errors, and of θ about a prior mean of 0; matrices or variances
    effect : the true θ when active, (parameters,) or (cases, parameters); when inactive it is 0
    gamma : a number or an array
    """
    x = columns(design, "design")
    x, (row,) = whitener(covariance, len(x)) @ x, contrast_rows(np.ravel(contrast), x.shape[1])
    prior, truth = covariance_matrix(prior_cov, "prior_cov", len(row)).toarray(), real_array(effect, "effect")
    posterior = prior @ np.linalg.inv(x.T @ x @ prior + np.eye(len(row)))
    weights = x @ posterior @ row
    if truth.shape[-1] != len(row) or not weights.any():
        raise InputError(f"Give effect {len(row)} values a case, and the contrast some prior variance.")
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
    """The chance that a one-sided random-effects test finds a population ``effect`` of the contrast.

    ``design`` (scans, parameters) and ``covariance`` are one subject's, so fewer rows mean fewer scans.
    ``between_cov`` is that of the parameters over subjects. ``effect`` and ``subjects`` may be arrays.

    The test is t on subjects − 1 degrees of freedom, so this is eq. 12 with the non-central t. With
    ``known_variance`` it is z, which is kinder to small groups.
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
