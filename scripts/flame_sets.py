"""The four artificial data sets of Woolrich et al. (2004), and two gold standards for their z."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from stpeb.core.decomposition import Decomposition
from stpeb.flame.design import variance_groups
from stpeb.flame.methods import Analysis, analyse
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
    **options: Any,
) -> dict[str, np.ndarray]:
    """One contrast's maps and the shared ones, for arrays of shape (voxels, inputs)."""
    names = list(map(str, range(design.shape[1])))
    groups = variance_groups(design, names, labels or ["1"] * len(design), {"c": np.atleast_2d(contrast)})
    analysis = Analysis(method, groups, np.empty((0, len(design))), **options)
    maps = analyse(analysis, np.arange(len(effects)), effects, variances, dof and np.full(effects.shape, dof))
    return maps[""] | maps["c"]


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


def chain_z(study: NullSet, count: int, seed: int = 99) -> np.ndarray:
    """z from a long chain's own tail probability, with no t fitted."""
    model, shape = Decomposition(study.design), study.effects.shape
    inputs = Inputs(model.basis, study.effects, study.variances, np.ones(shape, bool))
    c, streams = model.estimators(study.contrast) @ model.basis, np.random.default_rng(seed).spawn(shape[0])
    chain = sweeps(inputs, study.dof and np.full(shape, study.dof), streams, count)
    return special.ndtri(sum(special.ndtr(mean @ c / np.sqrt(cov @ c @ c)) for mean, cov, _ in chain) / count)


def quadrature_z(study: NullSet) -> np.ndarray:
    """z of a group mean, by summing the posterior over grids of β, σ² and each τ."""
    tau = stats.gamma(study.dof / 2, scale=2 / study.dof).ppf((np.arange(60) + 0.5) / 60) if study.dof else np.ones(1)
    steps, z = np.linspace(-5.98, 5.98, 300), []
    for y, v in zip(study.effects, study.variances, strict=True):
        beta, between = 0.3 * np.sinh(steps), stats.hmean(v) * np.expm1((np.arange(80) + 0.5) / 8)
        density = np.cosh(steps)[:, None] * np.ones(len(between))
        for effect, variance in zip(y, v, strict=True):
            total = between[:, None] + variance / tau
            density *= (np.exp(-0.5 * (effect - beta[:, None, None]) ** 2 / total) / np.sqrt(total)).mean(axis=2)
        z.append(special.ndtri(density[beta > 0].sum() / density.sum()))
    return np.array(z)
