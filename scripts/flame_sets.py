"""The four artificial data sets of Woolrich et al. (2004), and two gold standards for their z."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from stpeb.core.decomposition import Decomposition
from stpeb.flame.design import variance_groups
from stpeb.flame.estimates import Block
from stpeb.flame.integrated import Chains
from stpeb.flame.methods import SAMPLING_METHODS, IndependentInputs
from stpeb.flame.mixed import Inputs
from stpeb.flame.sampler import sweeps


def run(
    method: str,
    design: np.ndarray,
    contrast: Any,
    effects: np.ndarray,
    variances: np.ndarray | None = None,
    dof: float | None = None,
    labels: list[str] | None = None,
    samples: int = 3000,
    seed: int = 0,
    trust: np.ndarray | float = 1.0,
) -> dict[str, np.ndarray]:
    """One contrast's maps and the shared ones, for arrays of shape (voxels, inputs)."""
    names = list(map(str, range(design.shape[1])))
    groups = variance_groups(design, names, labels or ["1"] * len(design), {"c": np.atleast_2d(contrast)})
    chains = Chains(samples, seed, 2.3 if method == "flame12" else None) if method in SAMPLING_METHODS else None
    block = Block(
        np.arange(len(effects)), effects, variances, dof and np.full(effects.shape, dof), ~np.isnan(effects) * trust
    )
    found = IndependentInputs(method, groups, chains).analyse(block)
    return {"kept": np.isin(block.voxels, found.voxels), **found.images, **found.contrasts["c"]}


class NullSet(NamedTuple):
    design: np.ndarray
    contrast: np.ndarray
    effects: np.ndarray
    variances: np.ndarray
    dof: float | None

    def run(self, method: str, **options: Any) -> dict[str, np.ndarray]:
        return run(method, *self, **options)


def simulate(number: int, rng: np.random.Generator, voxels: int = 400) -> NullSet:
    """1: exact first levels. 2: both levels alike. 3: five subjects in two conditions. 4: a large group variance."""
    design = np.c_[np.repeat([1, -1], 5), np.tile(np.eye(5), (2, 1))] if number == 3 else np.ones((8, 1))
    variances = rng.uniform(0.1, 1.9, (voxels, len(design))) * (1e-6 if number == 1 else 1)
    between = np.sqrt((1, 1, 0.5, 10)[number - 1]) * rng.standard_normal(variances.shape)
    effects = between + np.sqrt(variances) * rng.standard_t(8, variances.shape)
    return NullSet(design, np.eye(design.shape[1])[0], effects, variances, 8.0)


def ladder(count: int, dof: float | None, rng: np.random.Generator, voxels: int) -> NullSet:
    """A group mean whose z rises from about 0 in the first voxel to about 8 in the last."""
    variances = np.exp(rng.uniform(np.log(0.1), np.log(3), (voxels, count)))
    errors = rng.standard_t(dof, variances.shape) if dof else rng.standard_normal(variances.shape)
    noise = 0.5 * rng.standard_normal(variances.shape) + np.sqrt(variances) * errors
    t = stats.t.isf(stats.norm.sf(np.linspace(0, 8, voxels)), count - 1)
    effects = noise + (t * noise.std(axis=1, ddof=1) / np.sqrt(count) - noise.mean(axis=1))[:, None]
    return NullSet(np.ones((count, 1)), np.ones(1), effects, variances, dof)


def chain_z(study: NullSet, count: int, seed: int = 99) -> np.ndarray:
    """z from a long chain's own tail probability, with no t fitted."""
    model, shape = Decomposition(study.design), study.effects.shape
    inputs = Inputs(model.basis, study.effects, study.variances, np.ones(shape, bool))
    c, streams = model.estimators(study.contrast) @ model.basis, np.random.default_rng(seed).spawn(shape[0])
    chain = sweeps(inputs, study.dof and np.full(shape, study.dof), streams, count)
    return special.ndtri(sum(special.ndtr(mean @ c / np.sqrt(cov @ c @ c)) for mean, cov, _ in chain) / count)


def quadrature_z(study: NullSet) -> np.ndarray:
    """z of a group mean, by summing the posterior over fine grids of β, σ² and each τ."""
    log_tau = np.linspace(-14, 3.5, 36) * np.sqrt(2 / study.dof) if study.dof else np.zeros(1)
    prior = special.softmax((study.dof or 0) / 2 * (log_tau - np.exp(log_tau)))
    nodes, weights = np.polynomial.legendre.leggauss(100)
    z = []
    for y, v in zip(study.effects, study.variances, strict=True):
        # β is cut at 0, and its nodes crowd around the inputs' mean.
        centre, unit = np.average(y, weights=1 / v), np.sqrt(1 / np.sum(1 / v) + y.var() / len(y))
        zero = np.arcsinh(-centre / unit)
        edges = np.array([-abs(zero) - 5, zero, abs(zero) + 5])
        steps = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        beta, highest = centre + unit * np.sinh(steps), np.log1p(np.mean(y**2 + v) / stats.hmean(v)) + 9
        between = stats.hmean(v) * np.expm1(highest * (nodes + 1) / 2)
        density = np.outer(np.cosh(steps) * np.outer(np.diff(edges), weights).ravel(), weights)
        for effect, variance in zip(y, v, strict=True):
            total = between[:, None] + variance / np.exp(log_tau)
            density *= (np.exp(-0.5 * (effect - beta[:, None, None]) ** 2 / total) / np.sqrt(total)) @ prior
            density /= density.max()
        below, above = density[beta < 0].sum(), density[beta > 0].sum()
        z.append(np.sign(below - above) * special.ndtri(min(below, above) / (below + above)))
    return np.array(z)
