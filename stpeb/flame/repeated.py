"""Repeated measures: generalised least squares, with standard errors from the spread between subjects.

The visits' covariance is pooled over voxels (Friston 2002 section 1.5). It sets the weights and the degrees of
freedom. Each voxel's variance comes from the sandwich estimator, so the test holds where its covariance differs.
That estimator's small-sample bias is removed as by Bell and McCaffrey (2002), and an F contrast is Hotelling's test
with the degrees of freedom of Tipton and Pustejovsky (2015).

Axes are named v for voxels, u for their distinct patterns of trust, j for subjects, m and n for a subject's
visits, r and s for a contrast's rows, and p and q for the design's columns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stpeb.core.decomposition import studentising
from stpeb.flame.coverage import shared_voxels
from stpeb.flame.estimates import Block, Estimates, Noise, Student
from stpeb.flame.permutation import Flips, t_or_f, times_signs

_RANK_TOLERANCE = 1e-9
_LEAST_DOF = 0.9


def _inverse_root(matrices: np.ndarray, unit: np.ndarray | float = 1.0) -> np.ndarray:
    """Of symmetric matrices (..., n, n). Eigenvalues that are negligible beside ``unit`` count as 0."""
    values, vectors = np.linalg.eigh(matrices)
    roots = np.where(values > _RANK_TOLERANCE * unit, values, np.inf) ** -0.5
    return (vectors * roots[..., None, :]) @ vectors.swapaxes(-1, -2)


class _Whitened:
    """The design, for each pattern (u, j, m) of trust.

    Attributes
    ----------
    whitener : (u, j, m, n), zero for absent visits
    basis : (u, j, m, p), orthonormal over j and m
    to_parameters : (u, p, q), from the coefficients of that basis to the design's
    correction : (u, j, m, n), which gives a subject's residuals the covariance of its errors
    """

    def __init__(self, design: np.ndarray, covariances: np.ndarray, trust: np.ndarray) -> None:
        present, identity = trust > 0, np.eye(trust.shape[2])
        extra = np.einsum("jmm->jm", covariances) * (1 / np.where(present, trust, 1) - 1)
        both = present[..., None] & present[..., None, :]
        own = np.where(both, covariances + extra[..., None] * identity, identity)
        self.whitener = np.linalg.inv(np.linalg.cholesky(own)) * both
        white = self.whitener @ design
        self.gram = np.einsum("ujmp,ujmq->upq", white, white, optimize=True)
        self.to_parameters = _inverse_root(self.gram, np.einsum("upp->u", self.gram)[:, None] * 1e-3)
        self.basis = white @ self.to_parameters[:, None]
        self.correction = _inverse_root(identity - self.basis @ self.basis.swapaxes(2, 3))


class _Contrast:
    """A contrast (r, p) in those patterns, with rows that are turned to have orthonormal estimators.

    Attributes
    ----------
    unturn : (u, r, s), back to the rows as given
    estimators, scorers : (u, j, r, m), which give a subject's part of the effect, and its score from its residuals
    leaks : (u, j, r, p), what the fit takes from each score
    dof, usable : (u,)
    """

    def __init__(self, model: _Whitened, weights: np.ndarray) -> None:
        rows, own = len(weights), weights @ model.to_parameters
        seen = own @ model.to_parameters @ model.gram
        self.usable = np.abs(seen - weights).max(axis=(1, 2)) < 1e-5 * np.abs(weights).max()
        self.unturn = np.linalg.cholesky(np.where(self.usable[:, None, None], own @ own.swapaxes(1, 2), np.eye(rows)))
        self.weights = np.linalg.solve(self.unturn, own)
        self.estimators = self.weights[:, None] @ model.basis.swapaxes(2, 3)
        self.scorers = self.estimators @ model.correction
        self.leaks = self.scorers @ model.basis
        # Subjects j and k have scores of covariance δ·whole − leak·leakᵀ, from which come the estimator's moments.
        whole, lost = self.scorers @ self.scorers.swapaxes(2, 3), self.leaks @ self.leaks.swapaxes(2, 3)
        self.leak_products = products = np.einsum("ujrp,ujsq->urpsq", self.leaks, self.leaks, optimize=True)
        variance = np.einsum("urpsq,usprq->u", products, products) + (products**2).sum(axis=(1, 2, 3, 4))
        variance += _trace_terms(whole - lost) - _trace_terms(lost)
        self.wishart_dof = rows * (rows + 1) / np.maximum(variance, 1e-12)
        self.dof = (self.wishart_dof - rows + 1).round(6)
        # It falls short where one subject alone decides a part of the contrast.
        unbiased = np.abs((whole - lost).sum(axis=1) - np.eye(rows)).max(axis=(1, 2)) < 1e-4
        self.usable &= unbiased & (self.dof > _LEAST_DOF)


def _trace_terms(matrices: np.ndarray) -> np.ndarray:
    return (matrices**2).sum(axis=(1, 2, 3)) + (np.einsum("ujrr->uj", matrices) ** 2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class RepeatedMeasures:
    """The model.

    Attributes
    ----------
    basis : (inputs, p), an orthonormal design
    visits : (j, m), each subject's inputs, filled up with −1
    covariances : (j, m, n), of those inputs, up to a factor in each voxel
    contrasts : each (r, p)
    checked_every : as in `IndependentInputs`
    """

    basis: np.ndarray
    visits: np.ndarray
    covariances: np.ndarray
    contrasts: dict[str, np.ndarray]
    flips: Flips | None = None
    checked_every: int = 1

    @property
    def width(self) -> int:
        """About how many values a fit holds for each voxel."""
        rows, columns = max(map(len, self.contrasts.values())), self.basis.shape[1]
        return max(self.visits.size * max(columns, self.visits.shape[1]), len(self.visits) * rows**2 * columns) // 8

    def _by_subject(self, values: np.ndarray) -> np.ndarray:
        """(voxels, inputs) to (voxels, j, m)."""
        return np.where(self.visits >= 0, values[:, self.visits], 0)

    def _by_input(self, values: np.ndarray) -> np.ndarray:
        return values[:, self.visits >= 0][:, np.argsort(self.visits[self.visits >= 0])]

    def _whiten(self, trust: np.ndarray) -> _Whitened:
        return _Whitened(self.basis[self.visits], self.covariances, self._by_subject(trust))

    @cached_property
    def _complete(self) -> _Whitened:
        return self._whiten(np.ones((1, len(self.basis))))

    def whitened_basis(self) -> np.ndarray:
        """(inputs, p): the design that `Estimates.checked` are the residuals of."""
        return self._by_input(np.moveaxis(self._complete.basis[0], 2, 0)).T

    def dof(self, name: str) -> float:
        """A contrast's degrees of freedom where no input is absent; 0 if it cannot be tested."""
        contrast = _Contrast(self._complete, self.contrasts[name])
        return float(contrast.dof[0] * contrast.usable[0])

    @cached_property
    def _scoring_subjects(self) -> dict[str, np.ndarray]:
        """For each contrast, the subjects who have a score in its first row."""
        found = {}
        for name, weights in self.contrasts.items():
            variances = (_Contrast(self._complete, weights).scorers[0, :, 0] ** 2).sum(axis=1)
            found[name] = np.flatnonzero(variances > _RANK_TOLERANCE * variances.max())
        return found

    def analyse(self, block: Block) -> Estimates:
        patterns, which = np.unique(block.trust, axis=0, return_inverse=True)
        model, which = self._whiten(patterns), which.ravel()
        contrasts = {name: _Contrast(model, weights) for name, weights in self.contrasts.items()}
        white = np.einsum("vjmn,vjn->vjm", model.whitener[which], self._by_subject(np.nan_to_num(block.effects)))
        basis = model.basis[which]
        fitted = np.einsum("vjmp,vjm->vp", basis, white)
        residuals = white - np.einsum("vjmp,vp->vjm", basis, fitted)
        scores = {name: np.einsum("vjrm,vjm->vjr", c.scorers[which], residuals) for name, c in contrasts.items()}
        spreads = {name: own.swapaxes(1, 2) @ own for name, own in scores.items()}
        least_spread = 1e-13 * (white**2).mean(axis=(1, 2))
        testable = {
            name: contrast.usable[which] & (np.linalg.eigvalsh(spreads[name])[:, 0] > least_spread)
            for name, contrast in contrasts.items()
        }
        kept, ruled_out = shared_voxels(testable)
        block, which, basis, fitted, residuals = (
            block.subset(kept),
            *(a[kept] for a in (which, basis, fitted, residuals)),
        )

        maps, flipped, own_noise = {}, {}, {}
        for name, contrast in contrasts.items():
            unturn, dof = contrast.unturn[which], contrast.dof[which]
            effect = np.einsum("vrp,vp->vr", contrast.weights[which], fitted)
            spread = spreads[name][kept] * (contrast.wishart_dof[which] / dof)[:, None, None]
            estimate = Student(np.einsum("vrs,vs->vr", unturn, effect), unturn @ spread @ unturn.swapaxes(1, 2), dof)
            maps[name] = estimate.maps()
            draws = scores[name][kept, :, 0].T[self._scoring_subjects[name]]
            mean_square = np.einsum("vrr->v", estimate.scale if effect.shape[1] == 1 else spread) / effect.shape[1]
            own_noise[name] = _noise(draws, mean_square, dof)
            if self.flips is not None:
                statistic = _FlippedSubjects(contrast, which, basis, residuals, effect)
                flipped[name] = self.flips.tally(name, estimate, statistic, 3 * effect.shape[1] ** 2 * basis.shape[3])

        count, white = (block.trust > 0).sum(axis=1), self._by_input(residuals)
        dof = np.maximum(count - self.basis.shape[1], 1)
        inputs, factors = studentising(self.whitened_basis())
        noise = _noise(white.T[inputs] * factors[:, None], (white**2).sum(axis=1) / dof, dof)
        checked = white[(block.voxels % self.checked_every == 0) & (count == white.shape[1])].T
        images = {"count": count}
        return Estimates(block.voxels, maps, images, noise, np.ones(len(dof)), checked, flipped, own_noise, ruled_out)


def _noise(draws: np.ndarray, mean_square: np.ndarray, dof: np.ndarray) -> Noise:
    """The ``draws`` (draws, voxels), scaled to have this mean square."""
    gain = np.sqrt(mean_square / np.maximum((draws**2).mean(axis=0), 1e-200))
    return Noise((draws * gain).astype(np.float32), mean_square, dof)


class _FlippedSubjects:
    """The statistic, with whole subjects' residuals under the null flipped. Every step is linear in the signs."""

    def __init__(
        self, contrast: _Contrast, which: np.ndarray, basis: np.ndarray, residuals: np.ndarray, effect: np.ndarray
    ) -> None:
        def single(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values, np.float32)

        null = residuals + np.einsum("vjrm,vr->vjm", contrast.estimators[which], effect)
        null /= np.sqrt((null**2).sum(axis=(1, 2), keepdims=True))
        scores = np.einsum("vjrm,vjm->rvj", contrast.scorers[which], null)
        crossed = np.einsum("rvj,vjsp->rsvpj", scores, contrast.leaks[which])
        self._fits = single(np.einsum("vjmp,vjm->vpj", basis, null))
        self._crossed = single(crossed + crossed.swapaxes(0, 1))
        self._whole = single(np.einsum("rvj,svj->rsv", scores, scores)[..., None])
        self._leaks = single(contrast.leak_products[which].transpose(1, 3, 0, 2, 4))
        shrinkage = np.sqrt(contrast.dof[which] / contrast.wishart_dof[which])
        self._effects = single(np.einsum("vjrm,vjm,v->rvj", contrast.estimators[which], null, shrinkage))

    def __call__(self, signs: np.ndarray) -> np.ndarray:
        fitted = times_signs(self._fits, signs)
        change = self._leaks @ fitted - times_signs(self._crossed, signs)
        return t_or_f(times_signs(self._effects, signs), self._whole + np.einsum("rsvpf,vpf->rsvf", change, fitted))
