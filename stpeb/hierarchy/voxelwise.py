"""Shrinkage priors pooled over voxels (Friston and Penny 2003)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from stpeb.core.arrays import columns, contrast_rows, real_array
from stpeb.core.decomposition import Decomposition
from stpeb.core.likelihood import dense_score
from stpeb.core.probability import exceedance
from stpeb.core.scoring import Estimate, Score, fisher_scoring, nonzero_variances
from stpeb.errors import ConvergenceWarning, InputError, counted, tell
from stpeb.hierarchy.classical import whitener

_STEPS = 2000


@dataclass(frozen=True, eq=False)
class VoxelwiseFit:
    """The result of `voxelwise_peb`: each voxel's posterior, under one prior for all voxels.

    Attributes
    ----------
    prior_mean, prior_variance
        The prior of each effect, both (effects,). The effects are the columns of the design, without the confounds.
    error_variance
        Each voxel's error variance, (voxels,). If a ``covariance`` was given, this is the factor that scales it.
    mean
        The posterior mean of each effect in each voxel, (effects, voxels).
    converged
        Whether the pooled prior and all voxels' error variances settled. If not, a `ConvergenceWarning` has been
        given.
    """

    prior_mean: np.ndarray
    prior_variance: np.ndarray
    error_variance: np.ndarray
    mean: np.ndarray
    converged: bool
    _spectrum: np.ndarray
    _axes: np.ndarray

    def sd(self, contrast: Any, *, taylor: bool = False) -> np.ndarray:
        """The posterior standard deviation of a contrast.

        Parameters
        ----------
        contrast
            Weights on the effects, (effects,). Confounds get none.
        taylor
            Use the shortcut of Friston and Penny (2003), a first-order expansion about the voxels' mean error
            variance. It is exact only at that mean, and an upper bound elsewhere. By default it is not used.

        Returns
        -------
        array
            (voxels,), in the units of the contrast.
        """
        (row,), d = contrast_rows(np.ravel(contrast), len(self.mean)), self._spectrum[:, None]
        at = self.error_variance.mean() if taylor else self.error_variance
        variances = d * at / (d + at) + (d / (d + at)) ** 2 * (self.error_variance - at)
        return np.sqrt((row @ self._axes) ** 2 @ variances)

    def ppm(self, contrast: Any, gamma: float | None = None, *, taylor: bool = False) -> np.ndarray:
        """The posterior probability map of a contrast: P(contrast @ θ > γ | y) in each voxel.

        Parameters
        ----------
        contrast
            Weights on the effects, (effects,). Confounds get none.
        gamma
            The size γ to exceed, in the units of the contrast. The default is the contrast's prior sd.
        taylor
            Use the paper's upper bound on the posterior sd, as in `sd`. By default the exact sd is used.

        Returns
        -------
        array
            Probabilities, (voxels,).
        """
        sd, row = self.sd(contrast, taylor=taylor), np.ravel(contrast)
        return exceedance(row @ self.mean, sd, np.sqrt(row**2 @ self.prior_variance) if gamma is None else gamma)[0]


def pooled_prior(effects: np.ndarray, unit_cov: np.ndarray, mean_square: np.ndarray, dof: float) -> Estimate:
    """ReML of each effect's variance over voxels and, last, of one error variance for them all.

    ``effects`` (effects, voxels) have error covariance ``unit_cov`` times a variance that ``mean_square`` estimates.
    """
    components = np.array([*map(np.diag, np.eye(len(effects))), unit_cov])
    count, error, last = dof * effects.shape[1], mean_square.mean(), np.eye(len(components))[-1]

    def evaluate(h: np.ndarray) -> Score:
        if h[-1] <= 0:
            raise np.linalg.LinAlgError("the error variance is not positive")
        ratio, half = error / h[-1], count / 2
        residual = Score(
            -half * (ratio - np.log(ratio) - 1), half * (ratio - 1) / h[-1] * last, np.diag(half * last / h[-1] ** 2)
        )
        return dense_score(np.tensordot(h, components, 1), components, effects) + residual

    start = np.r_[(effects**2).mean(axis=1) - error * unit_cov.diagonal(), error]
    return fisher_scoring(evaluate, start, tolerance=1e-8, name="The prior variance")


def shrink(
    effects: np.ndarray,
    unit_cov: np.ndarray,
    mean_square: np.ndarray,
    dof: float,
    prior_mean: np.ndarray,
    prior_variance: np.ndarray,
) -> VoxelwiseFit:
    """Each voxel's error variance by ReML with the prior held, and its posterior.

    The first four arguments are those of `pooled_prior`. The prior's mean and variance are (effects,).
    """
    spectrum, vectors = linalg.eigh(np.diag(prior_variance), unit_cov)
    d, z = spectrum.clip(0)[:, None], vectors.T @ (effects - prior_mean[:, None])
    error, converged = mean_square, False
    for _ in range(_STEPS):
        rest = error / (d + error)
        error, before = (dof * mean_square + ((rest * z) ** 2).sum(axis=0)) / (dof + rest.sum(axis=0)), error
        if converged := bool(np.abs(error / before - 1).max() < 1e-10):
            break
    else:
        tell("Some voxels' error variances did not converge.", ConvergenceWarning, stacklevel=2)
    axes = unit_cov @ vectors
    mean = prior_mean[:, None] + axes @ (z * d / (d + error))
    return VoxelwiseFit(prior_mean, prior_variance, error, mean, converged, d[:, 0], axes)


def voxelwise_peb(
    y: Any,
    design: Any,
    confounds: Any = None,
    *,
    covariance: Any = None,
    prior_variance: Any = None,
    estimate_mean: bool = False,
) -> VoxelwiseFit:
    """Shrink each voxel's effects under a prior that is their spread over voxels (Friston and Penny 2003).

    First ReML, pooled over voxels, finds how much each true effect varies from voxel to voxel. With that as the
    prior, each voxel then gets its own error variance and its posterior. Where the voxels lie plays no part.

    Parameters
    ----------
    y
        The data, (scans, voxels). Leave out constant voxels, and any others that the model fits exactly.
    design
        The regressors of interest, (scans, effects), each of which gets a prior variance. A vector is one effect.
    confounds
        Regressors of no interest, (scans, confounds), which have flat priors and so are not shrunk. Include the
        constant: by default there are none.
    covariance
        The errors' covariance up to scale, the same in all voxels: a (scans, scans) matrix such as
        `stpeb.RemlFit.covariance`, or a vector of variances. By default the errors are white.
    prior_variance
        Each effect's prior variance, (effects,), to use instead of the pooled estimate.
    estimate_mean
        Shrink each effect towards its mean over voxels. By default it is shrunk towards 0.

    Returns
    -------
    VoxelwiseFit
        The prior and the posterior means, with methods for posterior sds and probabilities.

    Examples
    --------
    The true effects of 2,000 voxels have a variance of 4, which the prior recovers:

    >>> import numpy as np
    >>> from stpeb import stats
    >>> rng = np.random.default_rng(0)
    >>> task = np.tile([0.0, 1.0], 10)
    >>> y = 100 + np.outer(task, rng.normal(0, 2, 2000)) + rng.standard_normal((20, 2000))
    >>> fit = stats.voxelwise_peb(y, task, np.ones(20))
    >>> fit.prior_variance.round(), fit.ppm([1], gamma=1.0).shape
    (array([4.]), (2000,))
    """
    data = columns(y, "y")
    x = columns(design, "design", len(data))
    whole = x if confounds is None else np.hstack([x, columns(confounds, "confounds", len(data))])
    s = whitener(1.0 if covariance is None else covariance, len(data))
    model, rows, data = Decomposition(s @ whole), np.eye(whole.shape[1])[: x.shape[1]], s @ data
    if lost := [k + 1 for k, row in enumerate(rows) if not model.estimable(row)]:
        raise InputError(f"Column {lost[0]} of the design is a sum of other columns or confounds. Remove it.")
    dof, estimators = len(data) - model.rank, model.estimators(rows)
    mean_square = (model.residuals(data) ** 2).sum(axis=0) / max(dof, 1)
    if (exact := mean_square <= 1e-24 * (data**2).mean(axis=0)).any():
        raise InputError(
            f"The design fits {counted(int(exact.sum()), 'voxel')} of y exactly. "
            "Mask out constant voxels, or add scans."
        )
    effects, unit_cov = estimators @ data, estimators @ estimators.T
    centre = effects.mean(axis=1) * estimate_mean
    if prior_variance is None:
        estimate = pooled_prior(effects - centre[:, None], unit_cov, mean_square, dof)
        variances = nonzero_variances(estimate.values[:-1], estimate.standard_errors[:-1])
        fit = shrink(effects, unit_cov, mean_square, dof, centre, variances)
        return replace(fit, converged=fit.converged and estimate.converged)
    variances = np.ravel(real_array(prior_variance, "prior_variance", (0, 1)))
    if variances.min() < 0 or len(variances) != len(rows):
        raise InputError(f"prior_variance must have {counted(len(rows), 'variance')}, none negative. Correct it.")
    return shrink(effects, unit_cov, mean_square, dof, centre, variances)
