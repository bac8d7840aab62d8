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
from stpeb.errors import InputError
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
    hyperparameters, standard_errors : (components,)
    information : (components, components), Fisher's
    covariance : (observations, observations), of the errors; sparse if any component was
    log_evidence : the restricted log likelihood, summed over voxels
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
    return f"log evidence {fit.log_evidence:.6g}, {outcome} in {fit.iterations} steps"


def _flat(design: np.ndarray) -> tuple[Decomposition, float]:
    """An orthonormal basis, and what the log evidence gains by going back to the design's own units."""
    model = Decomposition(design)
    triangle = np.linalg.qr(design.T @ model.basis).R
    return model, -float(np.log(np.abs(triangle.diagonal())).sum())


def _residuals(flat: Decomposition, data: np.ndarray) -> np.ndarray:
    residuals = flat.residuals(data)
    return residuals * (np.abs(residuals).max() > 1e-13 * np.abs(data).max())


def reml(
    y: Any, design: Any, components: Sequence[Any], *, signed: Sequence[bool] | None = None, max_iterations: int = 200
) -> RemlFit:
    """Estimate h in y = ``design`` @ β + ε, Cov ε = Σ h·``components``, by restricted maximum likelihood.

    Parameters
    ----------
    y : (observations,) or (observations, voxels). Voxels share one set of hyperparameters.
    design : (observations, regressors), of any rank, or None
    components, signed : as for `Level`

    Examples
    --------
    >>> import numpy as np, stpeb
    >>> stpeb.reml([1.0, 2.0, 3.0, 6.0], np.ones(4), [np.eye(4)]).hyperparameters.round(3)
    array([4.667])
    """
    data = columns(y, "y")
    level = Level(np.zeros(len(data)) if design is None else design, components, signed=signed)
    (matrix,), (errors,) = check_levels([level], len(data))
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
    """The result of `peb`. Lists have one entry a level, the data's level first.

    Attributes
    ----------
    hyperparameters, standard_errors : (components,)
    mean : E[θ | y], (parameters,) or (parameters, voxels)
    cov : Cov[θ | y] with the hyperparameters taken as known, (parameters, parameters)
    log_evidence : summed over voxels; with a flat prior, the restricted log likelihood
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
        """The inverse information of all levels' hyperparameters, in order."""
        return self._estimate.covariance

    def kass_steffey(self, voxel: int = 0) -> list[np.ndarray]:
        """`cov`, widened for the uncertainty of the hyperparameters (Friston 2002 eq. 20)."""
        if not len(self._estimate.values):
            return self.cov
        slopes, doubt = self._conditional.slopes(self._data[:, voxel]), self.hyperparameter_cov
        return [cov + slope @ doubt @ slope.T for cov, slope in zip(self.cov, slopes, strict=True)]

    @cached_property
    def _draws(self) -> np.ndarray:
        return hyperparameter_draws(self._conditional.model, self._estimate, self._data.shape[1])

    def ppm(self, contrast: Any, gamma: float = 0.0, *, level: int = 1, known_variances: bool = False) -> np.ndarray:
        """P(contrast @ θ > γ | y) for each row of ``contrast``, such as one a subject. Levels count from 1.

        It is averaged over the hyperparameters' posterior. With ``known_variances`` they are taken to be at their
        estimates instead, as in eq. 7 of the paper; with few subjects that is too confident.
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
        """The classical test of a top-level contrast, on Satterthwaite's degrees of freedom.

        With ``effects="fixed"`` only the first level's error counts, so the test is about these subjects alone.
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
    """Parametric empirical Bayes for y = X₁θ₁ + ε₁, θ₁ = X₂θ₂ + ε₂, ... (Friston 2002 section 2).

    Parameters
    ----------
    y : (observations,) or (observations, voxels). Voxels share one set of hyperparameters.
    levels : the data's level first
    prior_mean, prior_cov : a known prior for the top level's parameters. By default it is flat.

    Examples
    --------
    >>> import numpy as np, stpeb
    >>> subjects = stpeb.Level(np.kron(np.eye(3), np.ones((2, 1))), [np.eye(6)])
    >>> fit = stpeb.peb([1.0, 3.0, 4.0, 6.0, 7.0, 9.0], [subjects, stpeb.Level(np.ones(3), [np.eye(3)])])
    >>> fit.mean[0].round(2)
    array([2.33, 5.  , 7.67])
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
            raise InputError(
                f"Level {len(levels)}'s {path.shape[1]} parameters have only {flat.rank} distinct effects on y. "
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
