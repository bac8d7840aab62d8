"""Each method's estimates for a block of voxels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stpeb.core.probability import KNOWN_DOF, f_to_z, t_to_z
from stpeb.flame.bidet import Student, fit_mixture, fit_student
from stpeb.flame.design import VarianceGroup
from stpeb.flame.mixed import Inputs, Weighted, between_variance
from stpeb.flame.sampler import sweeps

METHODS = ("ols", "fixed", "flame1", "flame12", "mcmc", "peb")
_UPPER_DOF = 1000.0
_MARGIN_Z = 0.2  # by which the paper saw the sampled z stray beyond its bounds
_LEAST_SHARE = 0.72  # of the lower bound, which takes first-level variances as known, that the sampled z keeps
_CHAIN_VALUES = 40_000  # voxels × inputs sampled in step: with fewer, threads wait on each other for the GIL
_FITTED_VOXELS = 100
_KEPT_VALUES = 6_000_000
Maps = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Analysis:
    """``sampler`` (images, inputs) has orthonormal rows that the design cannot fit."""

    method: str
    groups: Sequence[VarianceGroup]
    sampler: np.ndarray
    samples: int = 3000
    seed: int = 0
    threshold_z: float = 2.3
    checked_every: int = 1


def analyse(
    analysis: Analysis, voxels: np.ndarray, effects: np.ndarray, variances: np.ndarray | None, dof: np.ndarray | None
) -> dict[str, Maps]:
    """Maps by contrast, and under "" those that they share; voxels are the last axis.

    The arrays are (voxels, inputs), with NaN effects where an input is absent. ``voxels`` are numbers that seed
    each voxel's chain. The shared map ``kept`` tells which voxels the others cover.
    """
    method, groups, present = analysis.method, analysis.groups, ~np.isnan(effects)
    stated = np.zeros_like(effects) if variances is None or method == "ols" else variances

    def inputs(group: VarianceGroup, at: np.ndarray | slice) -> Inputs:
        return Inputs(group.basis, *(values[at][:, group.members] for values in (effects, stated, present)))

    parts, kept = [inputs(group, slice(None)) for group in groups], np.ones(len(effects), bool)
    for group, part in zip(groups, parts, strict=True):
        for weights in group.contrasts.values():
            if weights.any():
                kept &= np.abs(weights @ part.unknown).max(axis=(1, 2)) <= 1e-6 * np.abs(weights).max()
                kept &= (part.dof > 0) | (method == "fixed")
                kept &= (part.mean_square > 1e-13 * (part.effects**2).mean(axis=1)) | (method != "ols")
    if not kept.all():
        voxels, effects, stated, present = voxels[kept], effects[kept], stated[kept], present[kept]
        dof, parts = None if dof is None else dof[kept], [inputs(group, slice(None)) for group in groups]
    between = [_between(method, part) for part in parts]
    fits = [part.fit(value) for part, value in zip(parts, between, strict=True)]
    out = {"": {"kept": kept, "count": present.sum(axis=1), "between_variance": np.array(between)}}
    out[""] |= _residuals(analysis, parts, fits, voxels)
    for name in groups[0].contrasts:
        rows = [group.contrasts[name] for group in groups]
        mean = sum(fit.mean @ c.T for fit, c in zip(fits, rows, strict=True))
        cov = sum(c @ fit.cov @ c.T for fit, c in zip(fits, rows, strict=True))
        own = [_dof(method, g, part, dof) for g, part, c in zip(groups, parts, rows, strict=True) if c.any()]
        estimate = Student(np.asarray(mean), np.asarray(cov), (np.sum if method == "fixed" else np.min)(own, axis=0))
        out[name] = _statistics(estimate)
        if method in ("flame1", "flame12"):
            upper = _statistics(estimate._replace(dof=np.maximum(estimate.dof, _UPPER_DOF)))["z"]
            out[name] |= {"zlower": out[name]["z"].copy(), "zupper": upper}
    if method == "peb":
        out[""] |= _subjects(groups, parts, fits, between)
    if method in ("flame12", "mcmc"):
        chosen = out[""]["sampled"] = _near_threshold(out, analysis.threshold_z) | (method == "mcmc")
        width = max(sum(len(c) ** 2 for c in groups[0].contrasts.values()), 1) * analysis.samples
        size = max(1, min(_CHAIN_VALUES // effects.shape[1], _KEPT_VALUES // width))
        for at in np.array_split(np.flatnonzero(chosen), -(-chosen.sum() // size)) if chosen.any() else ():
            sampled = _sample(analysis, [inputs(g, at) for g in groups], None if dof is None else dof[at], voxels[at])
            for name, estimate in sampled.items():
                for stat, values in _statistics(estimate).items():
                    out[name][stat][at] = values
    return out


def _between(method: str, part: Inputs) -> np.ndarray:
    if method == "ols":
        return np.where(part.mean_square > 0, part.mean_square, 1.0)  # 0 only in groups that no contrast uses
    return np.zeros(len(part.dof)) if method == "fixed" else between_variance(part)


def _dof(method: str, group: VarianceGroup, part: Inputs, dof: np.ndarray | None) -> np.ndarray:
    if method != "fixed":
        return part.dof.astype(float)
    if dof is None:
        return np.full(len(part.dof), KNOWN_DOF)
    rank = part.present.sum(axis=1) - part.dof
    return np.maximum(np.where(part.present, dof[:, group.members], 0).sum(axis=1) - rank, 1.0)


def _statistics(estimate: Student) -> Maps:
    mean, scale, dof = estimate
    if mean.shape[1] == 1:
        t = mean[:, 0] / np.sqrt(scale[:, 0, 0])
        return {"effect": mean[:, 0], "variance": scale[:, 0, 0], "t": t, "z": t_to_z(t, dof), "dof": dof}
    f = np.einsum("vi,vi->v", mean, np.linalg.solve(scale, mean[:, :, None])[:, :, 0]) / mean.shape[1]
    return {"F": f, "z": f_to_z(f, mean.shape[1], dof), "dof": dof}


def _near_threshold(maps: dict[str, Maps], threshold: float) -> np.ndarray:
    near = np.zeros(len(maps[""]["count"]), bool)
    for own in maps.values():
        if "zlower" in own:
            lower, upper = (np.abs(own[stat]) if "t" in own else own[stat] for stat in ("zlower", "zupper"))
            near |= (_LEAST_SHARE * lower < threshold) & (threshold < upper + _MARGIN_Z)
    return near


def _sample(analysis: Analysis, parts: list[Inputs], dof: np.ndarray | None, voxels: np.ndarray) -> dict[str, Student]:
    """Each contrast's fitted posterior. Variance groups are independent, so their parts of a contrast add."""
    count, contrasts = analysis.samples, analysis.groups[0].contrasts
    values = {name: np.zeros((count, len(voxels), max(len(rows), 2))) for name, rows in contrasts.items()}
    for number, (group, part) in enumerate(zip(analysis.groups, parts, strict=True)):
        if not (used := {name: c for name, c in group.contrasts.items() if c.any()}):
            continue
        streams = [np.random.default_rng([analysis.seed, number, voxel]) for voxel in voxels.tolist()]
        own = None if dof is None else np.where(part.present, dof[:, group.members], 1.0)
        for sweep, (mean, cov, beta) in enumerate(sweeps(part, own, streams, count)):
            for name, c in used.items():
                if len(c) > 1:
                    values[name][sweep] += beta @ c.T
                else:
                    values[name][sweep, :, 0] += mean @ c[0]
                    values[name][sweep, :, 1] += cov.reshape(len(cov), -1) @ np.outer(c, c).ravel()
    return {name: _fitted(own, len(contrasts[name]) > 1) for name, own in values.items()}


def _fitted(values: np.ndarray, are_draws: bool) -> Student:
    """BIDET for (sweeps, voxels, values), a few voxels at a time, since it makes several copies of the chains."""
    pieces = np.array_split(values, -(-values.shape[1] // _FITTED_VOXELS), axis=1)
    fits = (fit_student(own.swapaxes(0, 1)) if are_draws else fit_mixture(*own.T) for own in pieces)
    return Student(*map(np.concatenate, zip(*fits, strict=True)))


def _subjects(
    groups: Sequence[VarianceGroup], parts: list[Inputs], fits: list[Weighted], between: list[np.ndarray]
) -> Maps:
    """Each input's own effect, shrunk towards the group's prediction for it, whose uncertainty is included."""
    mean, variance = np.zeros((2, sum(len(group.members) for group in groups), len(between[0])))
    for group, part, fit, tau2 in zip(groups, parts, fits, between, strict=True):
        trust, x = tau2[:, None] * fit.weights, group.basis
        predicted, lost = (np.einsum("vnp,np->vn", x @ matrix, x) for matrix in (fit.cov, part.unknown))
        mean[group.members] = np.where(lost < 1e-9, part.effects - (1 - trust) * fit.residuals, 0).T
        variance[group.members] = np.where(lost < 1e-9, (1 - trust) * (tau2[:, None] + (1 - trust) * predicted), 0).T
    return {"subjects_postmean": mean.astype(np.float32), "subjects_postsd": np.sqrt(variance).astype(np.float32)}


def _residuals(analysis: Analysis, parts: list[Inputs], fits: list[Weighted], voxels: np.ndarray) -> Maps:
    """Images that are like independent draws of the noise, with their mean square and the one expected of it.

    ``checked`` has the whitened residuals of a sample of the voxels that have every input.
    """
    white = np.zeros((len(parts[0].dof), analysis.sampler.shape[1]))
    misfit, precision, count, dof = np.zeros((4, len(white)))
    for group, part, fit in zip(analysis.groups, parts, fits, strict=True):
        own = np.sqrt(fit.weights) * fit.residuals
        white[:, group.members] = own - own @ group.basis @ group.basis.T
        misfit += (own**2).sum(axis=1)
        precision, count, dof = precision + fit.weights.sum(axis=1), count + part.present.sum(axis=1), dof + part.dof
    expected = count / precision
    mean_square = expected * np.where(dof > 0, misfit / np.maximum(dof, 1), 1).clip(1e-6)
    full_dof = white.shape[1] - sum(group.basis.shape[1] for group in analysis.groups)
    gain = np.sqrt(mean_square * full_dof / np.maximum((white**2).sum(axis=1), 1e-200))
    images = (analysis.sampler @ white.T * gain).astype(np.float32)
    checked = white[(voxels % analysis.checked_every == 0) & (count == white.shape[1])].T
    return {"checked": checked, "residuals": images, "mean_square": mean_square, "expected_square": expected}
