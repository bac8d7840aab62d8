"""`reml` and `peb`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from stpeb.core.arrays import columns, contrast_rows, covariance_matrix, real_array
from stpeb.core.decomposition import Decomposition
from stpeb.core.probability import exceedance
from stpeb.core.scoring import Estimate
from stpeb.errors import InputError, counted
from stpeb.hierarchy.classical import TTest, t_test
from stpeb.hierarchy.doubt import hyperparameter_draws
from stpeb.hierarchy.estimation import maximise
from stpeb.hierarchy.levels import Errors, Level, check_levels
from stpeb.hierarchy.model import Collapsed
from stpeb.hierarchy.posterior import Conditional


@dataclass(frozen=True, eq=False, repr=False)
class RemlFit:
    """The result of `reml`.

    Attributes
    ----------
    hyperparameters, standard_errors
        The weight h of each covariance component, and its standard error, both (components,). If the components
        have no units, these are in the units of y, squared.
    information
        Fisher's information about the hyperparameters, (components, components). Its inverse is their covariance.
    covariance
        The errors' covariance Σ hQ, (observations, observations). It is sparse if any component was. Pass it to
        `stpeb.stats.LeastSquares` for t and F tests.
    log_evidence
        The restricted log likelihood at the estimate, summed over voxels. It can compare sets of components on the
        same data and design.
    converged
        Whether the maximum was reached. If not, a `ConvergenceWarning` has been given.
    iterations
        The number of Fisher-scoring steps taken.
    """

    hyperparameters: np.ndarray
    standard_errors: np.ndarray
    information: np.ndarray
    covariance: Any
    log_evidence: float
    converged: bool
    iterations: int

    def __repr__(self) -> str:
        return f"<stpeb.RemlFit: h = {np.array2string(self.hyperparameters, precision=4)}; {_state(self)}>"


def _state(fit: "RemlFit | PebFit") -> str:
    outcome = "converged" if fit.converged else "NOT converged"
    return f"log evidence {fit.log_evidence:.6g}, {outcome} in {counted(fit.iterations, 'step')}"


def _flat(design: np.ndarray) -> tuple[Decomposition, float]:
    """An orthonormal basis, and what the log evidence gains by going back to the design's own units."""
    model = Decomposition(design)
    triangle = np.linalg.qr(design.T @ model.basis).R
    return model, -float(np.log(np.abs(triangle.diagonal())).sum())


def _residuals(flat: Decomposition, data: np.ndarray) -> np.ndarray:
    """Exactly 0 if they are only rounding, so that an exact fit is seen as one."""
    residuals = flat.residuals(data)
    return residuals * (np.abs(residuals).max() > 1e-13 * np.abs(data).max())


def reml(
    y: Any, design: Any, components: Sequence[Any], *, signed: Sequence[bool] | None = None, max_iterations: int = 200
) -> RemlFit:
    """Estimate the covariance of a general linear model's errors, by restricted maximum likelihood (ReML).

    The model is y = Xβ + ε, with Cov ε = h₁Q₁ + h₂Q₂ + ... You give the components Q, and ReML finds their weights
    h, the hyperparameters. Unlike the covariance of the residuals, it allows for what fitting β takes out of the
    errors (Friston 2002 section 1).

    Parameters
    ----------
    y
        The data, (observations,) or (observations, voxels). Each voxel has its own β, but all share one set of
        hyperparameters, so scale them first if their variances differ much.
    design
        X, (observations, regressors), of any rank. With None, y is taken to have a mean of 0.
    components
        A list of the Q, each a symmetric (observations, observations) matrix, dense or sparse.
        `stpeb.stats.white_plus_ar1` makes the usual pair for fMRI.
    signed
        For each component, whether its h may be negative. By default it may only if the component is not a
        covariance itself, such as one with a zero diagonal. The others are held at 0 or above.
    max_iterations
        The most Fisher-scoring steps to take, 200 by default. A fit that needs more gives a `ConvergenceWarning`.

    Returns
    -------
    RemlFit
        The hyperparameters, their standard errors, and the covariance that they add up to.

    Examples
    --------
    With a constant and white errors, ReML gives the sample variance, with n − 1 as its divisor:

    >>> import numpy as np, stpeb
    >>> stpeb.reml([1.0, 2.0, 3.0, 6.0], np.ones(4), [np.eye(4)]).hyperparameters.round(3)
    array([4.667])
    """
    data = columns(y, "y")
    level = Level(np.zeros(len(data)) if design is None else design, components, signed=signed)
    (matrix,), (errors,) = check_levels([level], len(data), named=False)
    flat, gain = _flat(matrix.toarray())
    estimate = maximise(Collapsed([errors], flat.basis), _residuals(flat, data), max_iterations)
    covariance = errors.covariance(estimate.values)
    return RemlFit(
        estimate.values,
        estimate.standard_errors,
        estimate.score.information,
        covariance if any(map(sparse.issparse, components)) else covariance.toarray(),
        estimate.score.log_likelihood + data.shape[1] * gain,
        estimate.converged,
        estimate.iterations,
    )


@dataclass(frozen=True, eq=False, repr=False)
class PebFit:
    """The result of `peb`.

    Each list has one entry a level, the data's level first. In a study of subjects from one population,
    ``mean[0]`` holds the subjects' effects and ``mean[1]`` the population's; ``hyperparameters[0]`` describes the
    errors within subjects, and ``hyperparameters[1]`` the differences between them.

    Attributes
    ----------
    hyperparameters, standard_errors
        For each level, the weight h of each covariance component and its standard error, both (components,).
    mean
        For each level, the posterior mean E[θ | y] of its parameters, which are the columns of its design. It is
        (parameters,), or (parameters, voxels) if y had voxels.
    cov
        For each level, the posterior covariance Cov[θ | y], (parameters, parameters), the same in all voxels. It
        takes the hyperparameters as known; `kass_steffey` does not.
    log_evidence
        log p(y) at the estimated hyperparameters, summed over voxels. With a flat prior at the top, it is the
        restricted log likelihood.
    converged
        Whether the maximum was reached. If not, a `ConvergenceWarning` has been given.
    iterations
        The number of Fisher-scoring steps taken.
    """

    hyperparameters: list[np.ndarray]
    standard_errors: list[np.ndarray]
    mean: list[np.ndarray]
    cov: list[np.ndarray]
    log_evidence: float
    converged: bool
    iterations: int
    _estimate: Estimate
    _conditional: Conditional
    _data: np.ndarray
    _designs: list[sparse.csr_array]
    _top: np.ndarray

    def __repr__(self) -> str:
        return f"<stpeb.PebFit: {' > '.join(str(len(cov)) for cov in self.cov)} parameters; {_state(self)}>"

    @property
    def hyperparameter_cov(self) -> np.ndarray:
        """The covariance of all levels' hyperparameters, level 1's first: the inverse of their Fisher information."""
        return self._estimate.covariance

    def kass_steffey(self, voxel: int = 0) -> list[np.ndarray]:
        """`cov`, widened for the uncertainty of the hyperparameters (Friston 2002 eq. 20).

        Parameters
        ----------
        voxel
            The column of y, counted from 0; by default the first. The widening depends on the voxel's own data.

        Returns
        -------
        list of arrays
            For each level, a covariance of shape (parameters, parameters).
        """
        if not len(self._estimate.values):
            return self.cov
        slopes, doubt = self._conditional.slopes(self._data[:, voxel]), self.hyperparameter_cov
        return [cov + slope @ doubt @ slope.T for cov, slope in zip(self.cov, slopes, strict=True)]

    @cached_property
    def _draws(self) -> np.ndarray:
        return hyperparameter_draws(self._conditional.model, self._estimate, self._data.shape[1])

    def ppm(self, contrast: Any, gamma: float = 0.0, *, level: int = 1, known_variances: bool = False) -> np.ndarray:
        """The posterior probability that a contrast exceeds a size γ: P(contrast @ θ > γ | y).

        Parameters
        ----------
        contrast
            Weights on the level's parameters, (parameters,). Several contrasts, such as one a subject, are the rows
            of a (contrasts, parameters) matrix, and each gets its own probability.
        gamma
            The size γ to exceed, in the units of the contrast; 0 by default.
        level
            The level whose parameters are meant, counted from 1. The default is 1, the data's level.
        known_variances
            By default the probability is averaged over the hyperparameters' posterior, approximated by a fixed set
            of draws. True takes them to be at their estimates instead, as in Friston 2002 eq. 7. That is quicker,
            but with few subjects too confident.

        Returns
        -------
        array
            Probabilities, (contrasts, voxels). The first axis is absent if ``contrast`` is a vector, and the second
            if y was.
        """
        if level not in range(1, len(self.cov) + 1):
            raise InputError(f"level is {level!r}. Give 1 to {len(self.cov)}.")
        rows, index = contrast_rows(contrast, len(self.cov[level - 1])), level - 1
        estimated = self._conditional.means(self._data)[index]
        centre = self.mean[index].reshape(estimated.shape) - estimated
        draws = [self._estimate.values] if known_variances else self._draws
        chance = np.zeros((len(rows), self._data.shape[1]))
        for values in draws:
            given = Conditional(self._conditional.model, self._designs, self._top, values)
            sd = np.sqrt(given.variances(rows, index).clip(0))
            chance += exceedance(rows @ (centre + given.means(self._data)[index]), sd[:, None], gamma)[0] / len(draws)
        chance = chance.reshape(len(rows), *self.mean[index].shape[1:]).clip(0, 1)
        return chance if np.ndim(contrast) == 2 else chance[0]

    def t(self, contrast: Any, *, effects: str = "random") -> TTest:
        """The classical t test of a top-level contrast, on Satterthwaite's degrees of freedom.

        The top level's prior must be flat, so `peb` must have been given no ``prior_cov``.

        Parameters
        ----------
        contrast
            Weights on the top level's parameters, (parameters,).
        effects
            With ``"random"``, the default, every level's error counts, and the test is about the population
            (Friston 2002 eq. 9). With ``"fixed"`` only the first level's error counts, so the test is about these
            subjects alone (compare eq. 10).

        Returns
        -------
        stpeb.stats.TTest
            Its ``variance`` and ``dof`` are single numbers, because voxels share the hyperparameters.
        """
        model, values = self._conditional.model, self._estimate.values
        if effects not in ("random", "fixed"):
            raise InputError(f"effects is {effects!r}. Choose from: random, fixed.")
        if not model.n_fixed:
            raise InputError("A classical test needs a flat prior at the top. Use ppm, or leave out prior_cov.")
        (row,) = contrast_rows(np.ravel(contrast), len(self._top))
        conditional = self._conditional
        if effects == "fixed":
            alone = Collapsed(model.levels[:1], model.design[:, -model.n_fixed :])
            conditional = Conditional(alone, self._designs[-1:], self._top, values[: model.ends[0]])
        weights, variance, slopes = conditional.top_estimator(row)
        doubt = slopes @ self.hyperparameter_cov[: len(slopes), : len(slopes)] @ slopes if len(slopes) else 0
        effect = weights @ (self._data if self.mean[0].ndim == 2 else self._data[:, 0])
        return t_test(effect, variance, 2 * variance**2 / doubt if doubt > 0 else np.inf)


def peb(
    y: Any, levels: Sequence[Level], *, prior_mean: Any = None, prior_cov: Any = None, max_iterations: int = 200
) -> PebFit:
    """Fit a hierarchical linear model by parametric empirical Bayes (PEB; Friston 2002 section 2).

    The model is y = X₁θ₁ + ε₁, θ₁ = X₂θ₂ + ε₂, and so on: each level is a general linear model of the parameters of
    the level below, and so acts as their prior. The covariances of all the ε are estimated together by ReML, and
    give the posterior of each θ.

    Parameters
    ----------
    y
        The data, (observations,) or (observations, voxels), with all subjects' scans end to end. Each voxel has its
        own parameters, but all share one set of hyperparameters.
    levels
        A list of `Level`, the data's level first. The first design has a row for each observation, and each later
        one has a row for each column of the design before it.
    prior_mean
        The mean of a known prior on the top level's parameters: (parameters,), or one number for all. It needs
        ``prior_cov``, and is 0 by default.
    prior_cov
        That prior's covariance: a (parameters, parameters) matrix, a vector of variances, or one variance for all.
        By default the prior is flat, and the data must then be able to tell the top level's parameters apart.
    max_iterations
        The most Fisher-scoring steps in a search for the maximum, 200 by default. A fit that needs more gives a
        `ConvergenceWarning`.

    Returns
    -------
    PebFit
        Each level's hyperparameters and posterior, with methods for posterior probabilities and t tests.

    Examples
    --------
    Three subjects have two scans each. Their own means are 2, 5 and 8, which PEB shrinks towards the group's:

    >>> import numpy as np, stpeb
    >>> subjects = stpeb.Level(np.kron(np.eye(3), np.ones((2, 1))), [np.eye(6)])
    >>> population = stpeb.Level(np.ones(3), [np.eye(3)])
    >>> fit = stpeb.peb([1.0, 3.0, 4.0, 6.0, 7.0, 9.0], [subjects, population])
    >>> fit.mean[0].round(2)
    array([2.33, 5.  , 7.67])
    >>> print(f"{fit.t([1]).t:.2f} on {fit.t([1]).dof:.0f} degrees of freedom")
    2.89 on 2 degrees of freedom
    """
    data = columns(y, "y")
    designs, errors = check_levels(levels, len(data))
    path = errors[-1].path @ designs[-1]
    centre = np.zeros((path.shape[1], 1))
    if prior_cov is None:
        if prior_mean is not None:
            raise InputError("prior_mean needs prior_cov. Give both, or neither for a flat prior.")
        flat, gain = _flat(path.toarray())
        if flat.rank < path.shape[1]:
            parameters = "one parameter has" if path.shape[1] == 1 else f"{path.shape[1]} parameters have"
            raise InputError(
                f"Level {len(levels)}'s {parameters} only {counted(flat.rank, 'distinct effect')} on y. "
                "Remove the redundant columns, or give prior_cov."
            )
        top = flat.estimators(np.eye(flat.rank)) @ flat.basis
    else:
        known = covariance_matrix(prior_cov, "prior_cov", len(centre))
        errors.append(Errors(path, [], known, np.empty(0, bool)))
        if prior_mean is not None:
            given = real_array(prior_mean, "prior_mean", (0, 1))
            centre += columns(given, "prior_mean", len(centre)) if given.ndim else given
        flat, gain, top = Decomposition(np.zeros((len(data), 1))), 0.0, np.empty((len(centre), 0))
    data = data - path @ centre
    model = Collapsed(errors, flat.basis)
    estimate = maximise(model, _residuals(flat, data), max_iterations)
    conditional = Conditional(model, designs, top, estimate.values)
    means = conditional.means(data)
    for mean, design in zip(means[::-1], designs[::-1], strict=True):
        mean += centre
        centre = design @ centre
    return PebFit(
        model.split(estimate.values)[: len(levels)],
        model.split(estimate.standard_errors)[: len(levels)],
        [mean[:, 0] for mean in means] if np.ndim(y) == 1 else means,
        conditional.covariances(),
        estimate.score.log_likelihood + data.shape[1] * gain,
        estimate.converged,
        estimate.iterations,
        estimate,
        conditional,
        data,
        designs,
        top,
    )
