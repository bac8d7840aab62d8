"""Markov chains on one variance group's posterior (Woolrich et al. 2004 eq. 14), many voxels in step.

Input k is N(xβ, v/τ + σ²) with τ ~ Gamma(ν/2, ν/2), which makes its first-level posterior Student's t.
β has a flat prior. σ² has the prior 1 / (σ² + v̄), where v̄ is the harmonic mean of the v. The paper's 1/σ²
is the limit for small v; otherwise it leaves the posterior improper, and a long chain sinks to fixed effects.
"""

from collections.abc import Iterator, Sequence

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


def sweeps(
    inputs: Inputs, dof: np.ndarray | None, streams: Sequence[np.random.Generator], count: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """After the burn-in, ``count`` times: β's mean and covariance given the variances, and a draw of β.

    ``dof`` (voxels, inputs) is ν; None means known variances. Each voxel draws from its own stream alone.
    """
    (voxels, n), p, proposal = inputs.effects.shape, inputs.basis.shape[1], _Proposal(inputs)
    stated = np.where(inputs.present, inputs.variances, 1.0)
    within, between, log_q = stated.copy(), np.zeros(voxels), np.zeros(voxels)
    offers, normal = np.empty((3, _SWEEPS_A_DRAW, voxels)), np.empty((_SWEEPS_A_DRAW, voxels, p))
    scales = np.empty((voxels, 2, _SWEEPS_A_DRAW // _SWEEPS_A_RESCALING, n * (dof is not None)), np.float32)
    state: list[np.ndarray] = []
    for sweep in range(-BURN_IN, count):
        row = (sweep + BURN_IN) % _SWEEPS_A_DRAW
        if row == 0:
            for voxel, rng in enumerate(streams):
                offers[:2, :, voxel] = proposal.draw(voxel, rng.random(_SWEEPS_A_DRAW))
                offers[2, :, voxel] = rng.standard_exponential(_SWEEPS_A_DRAW)
                normal[:, voxel] = rng.standard_normal((_SWEEPS_A_DRAW, p))
                if dof is not None:
                    half = dof[voxel] / 2
                    gamma = rng.standard_gamma(half, scales.shape[2:])
                    np.divide(half, np.maximum(gamma, 1e-20), out=scales[voxel, 0])
                    rng.standard_exponential(dtype=np.float32, out=scales[voxel, 1])

        # σ² by an independence step, with β integrated out; then β from its normal conditional.
        offered, offered_log_q, slack = offers[:, row]
        state = state or _given(inputs, within, between)
        new = _given(inputs, within, offered)
        take = (new[0] - offered_log_q - state[0] + log_q > -slack) | (sweep == -BURN_IN)
        between, log_q = np.where(take, offered, between), np.where(take, offered_log_q, log_q)
        _, mean, cov = state = [np.where(take, a.T, b.T).T for a, b in zip(new, state, strict=True)]
        root = np.sqrt(cov) if p == 1 else np.linalg.cholesky(cov)
        beta = mean + np.einsum("vij,vj->vi", root, normal[row])
        if sweep >= 0:
            yield mean, cov, beta
        if dof is not None and row % _SWEEPS_A_RESCALING == 0:
            # Each τ is offered a draw from its prior, so the likelihood ratio alone decides.
            scale, slack = scales[:, :, row // _SWEEPS_A_RESCALING].swapaxes(0, 1)
            trial, squares = stated * scale, inputs.trust * (inputs.effects - inputs.predictions(beta)) ** 2
            now, then = within + between[:, None], trial + between[:, None]
            ratio = now / then
            within = np.where(np.log(ratio) + squares / now * (1 - ratio) > -2 * slack, trial, within)
            state = []


def _given(inputs: Inputs, within: np.ndarray, between: np.ndarray) -> list[np.ndarray]:
    """The log likelihood of these variances, and β's mean and covariance under them."""
    fit = inputs.weighted(inputs.trust / (within + between[:, None]))
    return [fit.log_likelihood(), fit.mean, fit.cov]
