"""Markov chains on one variance group's posterior (Woolrich et al. 2004 eq. 14), many voxels in step.

Input k is N(xβ, v/τ + σ²) with τ ~ Gamma(ν/2, ν/2), which makes its first-level posterior Student's t.
β has a flat prior. σ² has the prior 1 / (σ² + v̄), where v̄ is the harmonic mean of the v. The paper's 1/σ²
is the limit for small v; otherwise it leaves the posterior improper, and a long chain sinks to fixed effects.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stpeb.flame.mixed import Inputs

BURN_IN = 50
_CELLS = 64
_SWEEPS_A_DRAW = 510  # random numbers are drawn for this many at once: short draws make threads wait
_SWEEPS_A_RESCALING = 2  # moving the τ costs most, and they add little to the Monte Carlo error
_DEFENSIVE = 0.04  # share of the proposals spread evenly, for where uncertain first levels move the posterior


class _Proposal:
    """A histogram of u = log(σ² + v̄) that is the posterior if every τ is 1. The prior is flat in u."""

    def __init__(self, inputs: Inputs) -> None:
        self.offset = inputs.typical_variance()
        self.width = (np.log1p(inputs.ceiling() / self.offset) + 1 + 28 / inputs.dof) / _CELLS
        middles = (self.offset * np.expm1((cell + 0.5) * self.width) for cell in range(_CELLS))
        log = np.column_stack([inputs.fit(between).log_likelihood() for between in middles])
        mass = np.exp(0.85 * (log - log.max(axis=1, keepdims=True)))
        self.mass = (1 - _DEFENSIVE) * mass / mass.sum(axis=1, keepdims=True) + _DEFENSIVE / _CELLS
        self._edges = np.pad(self.mass.cumsum(axis=1), ((0, 0), (1, 0)))

    def draw(self, voxel: int, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """σ², and the log of the density with which it was proposed."""
        at = np.interp(uniform, self._edges[voxel], np.arange(_CELLS + 1))
        cell = np.minimum(at.astype(int), _CELLS - 1)
        return self.offset[voxel] * np.expm1(at * self.width[voxel]), np.log(self.mass[voxel, cell])


class _Fits(NamedTuple):
    """For some variances: their restricted log likelihood, and β's mean and covariance. Voxels are the last axis."""

    log_likelihood: np.ndarray
    mean: np.ndarray
    cov: np.ndarray


class _Model:
    """`Inputs` as a chain needs them, thousands of times: as (inputs, voxels), and about the plain fit."""

    def __init__(self, inputs: Inputs) -> None:
        self.basis, self.centre, p = inputs.basis, inputs.plain.mean.T, inputs.basis.shape[1]
        self.trust, self.residuals = (
            np.ascontiguousarray(inputs.trust.T),
            np.ascontiguousarray(inputs.plain.residuals.T),
        )
        self._pairs = (self.basis[:, :, None] * self.basis[:, None]).reshape(-1, p * p).T
        unit = inputs.mean_square + inputs.typical_variance()
        self._unknown = inputs.unknown.transpose(1, 2, 0) / unit
        self._unit, self._absent = (
            np.ascontiguousarray(1 / (unit + inputs.variances.T)),
            np.ascontiguousarray(~inputs.present.T, np.float32),
        )

    def fits(self, variances: np.ndarray) -> _Fits:
        """For several sets of total variances, (sets, inputs, voxels). Means are less the ``centre``."""
        weights = self.trust / variances
        gram = (self._pairs @ weights).reshape(len(weights), *self._unknown.shape) + self._unknown
        weighted = np.multiply(weights, self.residuals, out=weights)
        pull = self.basis.T @ weighted
        if len(self._unknown) == 1:
            cov = 1 / gram
            log_det = np.log(cov[:, 0, 0])
        else:
            inverse = np.linalg.inv(np.moveaxis(gram, 3, 1))
            cov, log_det = np.moveaxis(inverse, 1, 3), np.linalg.slogdet(inverse)[1]
        mean = (cov * pull[:, None]).sum(axis=2)
        misfit = np.einsum("knv,nv->kv", weighted, self.residuals) - (mean * pull).sum(axis=1)
        # Logarithms are several times quicker in single precision, which is ample for a ratio of likelihoods.
        logs = np.log((variances * self._unit).astype(np.float32) + self._absent).sum(axis=1, dtype=float)
        return _Fits((log_det - logs - misfit) / 2, mean, cov)


class _Draws:
    """The random numbers of some sweeps, each voxel's from its own stream. Sweeps are the first axis, voxels the last.

    A Metropolis step is taken if the log of its ratio exceeds −``slack``. ``scales`` are offers of 1 / τ.
    """

    def __init__(
        self, proposal: _Proposal, dof: np.ndarray | None, streams: Sequence[np.random.Generator], p: int
    ) -> None:
        count, n = _SWEEPS_A_DRAW, 0 if dof is None else dof.shape[1]
        offers, normal = np.empty((len(streams), 3, count)), np.empty((len(streams), count, p))
        scales = np.empty((len(streams), 2, n, count // _SWEEPS_A_RESCALING), np.float32)
        for voxel, rng in enumerate(streams):
            offers[voxel, :2] = proposal.draw(voxel, rng.random(count))
            rng.standard_exponential(out=offers[voxel, 2])
            rng.standard_normal(out=normal[voxel])
            if dof is not None:
                rng.standard_gamma(np.float32(dof[voxel, :, None] / 2), dtype=np.float32, out=scales[voxel, 0])
                rng.standard_exponential(dtype=np.float32, out=scales[voxel, 1])
        if dof is not None:
            scales[:, 0] = np.float32(dof[:, :, None] / 2) / np.maximum(scales[:, 0], 1e-20)
        self.between, self.log_q, self.slack = np.ascontiguousarray(offers.transpose(1, 2, 0))
        self.normal = np.ascontiguousarray(normal.transpose(1, 2, 0))
        self.scales, self.scale_slack = np.ascontiguousarray(scales.transpose(1, 3, 2, 0))


def sweeps(
    inputs: Inputs, dof: np.ndarray | None, streams: Sequence[np.random.Generator], count: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """After the burn-in, ``count`` times: β's mean and covariance given the variances, and a draw of β.

    ``dof`` (voxels, inputs) is ν; None means known variances. Each voxel draws from its own stream alone.
    """
    model, proposal, p = _Model(inputs), _Proposal(inputs), inputs.basis.shape[1]
    stated = np.ascontiguousarray(np.where(inputs.present, inputs.variances, 1.0).T)
    within, between, log_q = stated, np.zeros(len(streams)), np.full(len(streams), np.inf)  # the first offer is taken
    for first in range(-BURN_IN, count, _SWEEPS_A_RESCALING):
        if (row := (first + BURN_IN) % _SWEEPS_A_DRAW) == 0:
            draws = _Draws(proposal, dof, streams, p)
        # σ² by independence steps, with β integrated out; then β from its normal conditional.
        offered = draws.between[row : row + _SWEEPS_A_RESCALING]
        fits = model.fits(within + np.vstack([between, offered])[:, None])
        merit, mean, cov = fits.log_likelihood[0] - log_q, fits.mean[0], fits.cov[0]
        for step in range(min(_SWEEPS_A_RESCALING, count - first)):
            new = fits.log_likelihood[step + 1] - draws.log_q[row + step]
            take = new + draws.slack[row + step] > merit
            merit, between = np.where(take, new, merit), np.where(take, offered[step], between)
            log_q = np.where(take, draws.log_q[row + step], log_q)
            mean, cov = np.where(take, fits.mean[step + 1], mean), np.where(take, fits.cov[step + 1], cov)
            root = np.sqrt(cov) if p == 1 else np.linalg.cholesky(cov.T).transpose(1, 2, 0)
            beta = mean + (root * draws.normal[row + step]).sum(axis=1)
            if first + step >= 0:
                yield (model.centre + mean).T, cov.T, (model.centre + beta).T
        if dof is not None:
            # Each τ is offered a draw from its prior, so the likelihood ratio alone decides.
            scale, slack = draws.scales[row // _SWEEPS_A_RESCALING], draws.scale_slack[row // _SWEEPS_A_RESCALING]
            trial, now = stated * scale, within + between
            squares = model.trust * (model.residuals - np.dot(model.basis, beta)) ** 2 / now
            ratio = now / (trial + between)
            within = np.where(np.log(ratio.astype(np.float32)) + 2 * slack > squares * (ratio - 1), trial, within)
