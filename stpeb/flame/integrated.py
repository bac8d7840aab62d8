"""The methods that integrate the variances out: quadrature in every voxel, and chains in some or all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from stpeb.flame.bidet import fit_mixture, fit_student, with_z
from stpeb.flame.estimates import Maps, Student
from stpeb.flame.mixed import Inputs, Weighted
from stpeb.flame.quadrature import Mixture, Part, Span, integrate, nodes
from stpeb.flame.sampler import sweeps

_MARGIN_Z = 0.1  # twice the most by which quadrature is seen to err
_LEAST_MARGIN_Z = 0.03  # likewise, if the first-level variances are known
_CHAIN_VALUES = 40_000  # voxels × inputs sampled in step: with fewer, threads wait on each other for the GIL
_FITTED_VOXELS = 100
_KEPT_VALUES = 6_000_000
_BATCHES = 20  # of sweeps, whose means give the Monte Carlo error
_TAIL_SWEEPS = 100  # effective sweeps behind a tail's mass, under which the chain has seen too little of it
_MIXING_SWEEPS = 300  # about how long a chain can take to pass between two explanations of an outlier
_LARGEST_Z = 40.0
_EVIDENCE = 3.0  # Monte Carlo errors by which a chain must differ from quadrature to move z


@dataclass(frozen=True)
class Chains:
    """Their length and seed. They run where z is near ``threshold_z``, or everywhere if that is None."""

    samples: int
    seed: int
    threshold_z: float | None


class Integrated(NamedTuple):
    """A contrast's posterior by ``quadrature`` alone, and as the chains have ``checked`` it where they ran."""

    quadrature: Student
    checked: Student

    def maps(self) -> Maps:
        """The test is the chains'. What a PPM is made from is quadrature's, so that no seed can move it."""
        estimated = self.quadrature.maps()
        tested = {stat: values for stat, values in self.checked.maps().items() if stat in ("t", "F", "z", "dof")}
        return estimated | tested | {"posterior_dof": estimated["dof"]}


def posteriors(
    parts: Sequence[Part], contrasts: Mapping[str, Sequence[np.ndarray]], chains: Chains, voxels: np.ndarray
) -> tuple[dict[str, Integrated], np.ndarray]:
    """Each contrast's posterior, and the voxels that were sampled for any. It has weights for each variance group.

    One chain serves all the contrasts, but each takes from it only in the voxels that it would sample alone.
    """
    fits, zs, wanted, quadrature = {}, {}, {}, {}
    for name, weights in contrasts.items():
        fits[name], zs[name] = integrate(*_used(parts, weights))
        quadrature[name] = with_z(Student(*map(np.copy, fits[name])), zs[name])
        wanted[name] = np.full(len(voxels), chains.threshold_z is None)
        if chains.threshold_z is not None:
            wanted[name][_in_doubt(*_used(parts, weights), zs[name], chains.threshold_z)] = True
    chosen = np.any(list(wanted.values()), axis=0)
    width = sum((len(weights[0]) + 1) ** 2 // 2 + 1 for weights in contrasts.values()) * chains.samples
    size = max(1, min(_CHAIN_VALUES // sum(len(part.inputs.basis) for part in parts), _KEPT_VALUES // width))
    for at in np.array_split(np.flatnonzero(chosen), -(-chosen.sum() // size)) if chosen.any() else ():
        some = [part.subset(at) for part in parts]
        for name, trace in _traces(some, contrasts, chains, voxels[at]).items():
            taken = wanted[name][at]
            z = zs[name][at]
            for values, sampled in zip(fits[name], trace.student(), strict=True):
                values[at[taken]] = sampled[taken]
            zs[name][at[taken]] = trace.corrected(z, _shift(*_used(some, contrasts[name]), z))[taken]
    return {name: Integrated(quadrature[name], with_z(fit, zs[name])) for name, fit in fits.items()}, chosen


def _used(parts: Sequence[Part], weights: Sequence[np.ndarray]) -> tuple[list[Part], list[np.ndarray]]:
    """The variance groups that a contrast uses, and its weights in them."""
    used = [k for k, c in enumerate(weights) if c.any()]
    return [parts[k] for k in used], [weights[k] for k in used]


def _shift(parts: Sequence[Part], weights: Sequence[np.ndarray], z: np.ndarray) -> np.ndarray:
    """How far the doubt about the first-level variances has moved quadrature's ``z``."""
    _, if_known = integrate([part._replace(dof=None) for part in parts], weights)
    return np.abs(z.clip(-_LARGEST_Z, _LARGEST_Z) - if_known.clip(-_LARGEST_Z, _LARGEST_Z))


def _in_doubt(parts: Sequence[Part], weights: Sequence[np.ndarray], z: np.ndarray, threshold_z: float) -> np.ndarray:
    """The voxels where quadrature's z could be on the wrong side of the threshold.

    What it approximates is the doubt about the first-level variances, so all of the change that this makes to z
    counts as a possible error.
    """
    gaps = np.abs((np.abs(z) if len(weights[0]) == 1 else z) - threshold_z)
    if not len(near := np.flatnonzero(gaps < _MARGIN_Z)):
        return near
    return near[gaps[near] < _LEAST_MARGIN_Z + _shift([part.subset(near) for part in parts], weights, z[near])]


class Trace:
    """A contrast along a chain: its mean and covariance given the variances, and for several rows a draw."""

    def __init__(self, samples: int, voxels: int, rows: int) -> None:
        self._means, self._covariances = np.zeros((samples, voxels, rows)), np.zeros((samples, voxels, rows**2))
        self._draws = np.zeros((samples, voxels, rows * (rows > 1)))

    def add(self, sweep: int, c: np.ndarray, mean: np.ndarray, cov: np.ndarray, beta: np.ndarray) -> None:
        """Variance groups are independent, so their parts add."""
        self._means[sweep] += np.dot(mean, c.T)
        self._covariances[sweep] += (c @ cov @ c.T if cov.shape[1] > 1 else cov * (c @ c.T)).reshape(len(cov), -1)
        if len(c) > 1:
            self._draws[sweep] += beta @ c.T

    def student(self) -> Student:
        """BIDET, a few voxels at a time, since it makes several copies of the chains."""
        fits = []
        for start in range(0, self._means.shape[1], _FITTED_VOXELS):
            some = np.s_[:, start : start + _FITTED_VOXELS]
            if self._draws.size:
                fits.append(fit_student(self._draws[some].swapaxes(0, 1)))
            else:
                fits.append(fit_mixture(self._means[some].T[0], self._covariances[some].T[0]))
        return Student(*map(np.concatenate, zip(*fits, strict=True)))

    def corrected(self, z: np.ndarray, shift: np.ndarray | float = 0.0) -> np.ndarray:
        """Quadrature's z, moved towards the chain's where Monte Carlo error cannot explain their difference.

        Outliers may be due to σ² or to their own variances. A chain passes slowly between the two, and one that has
        stayed with either shows no error. So it may also be off by the ``shift`` that those variances make.
        """
        samples, voxels, rows = self._means.shape
        covariances = self._covariances.T.reshape(rows, rows, voxels, samples)
        sign, tails = Mixture(np.full((1, samples), 1 / samples), self._means.T, covariances).tails()
        effective = tails.sum(axis=1) ** 2 / np.maximum((tails**2).sum(axis=1), 1e-200)
        batches = np.array([batch.mean(axis=1) for batch in np.array_split(tails, _BATCHES, axis=1)])
        margin = _EVIDENCE * batches.std(axis=0, ddof=1) / np.sqrt(_BATCHES)
        low, high = (-special.ndtri((tails.mean(axis=1) + step).clip(0, 1)) for step in (margin, -margin))
        unseen = _EVIDENCE * shift * np.sqrt(_MIXING_SWEEPS / samples)
        return np.where(effective > _TAIL_SWEEPS, sign * np.clip(sign * z, low - unseen, high + unseen), z)


def _traces(
    parts: Sequence[Part], contrasts: Mapping[str, Sequence[np.ndarray]], chains: Chains, voxels: np.ndarray
) -> dict[str, Trace]:
    traces = {name: Trace(chains.samples, len(voxels), len(weights[0])) for name, weights in contrasts.items()}
    for number, (inputs, dof, _) in enumerate(parts):
        if not (used := {name: weights[number] for name, weights in contrasts.items() if weights[number].any()}):
            continue
        streams = [np.random.default_rng([chains.seed, number, voxel]) for voxel in voxels.tolist()]
        own = None if dof is None else np.where(inputs.present, dof, 1.0)
        for sweep, state in enumerate(sweeps(inputs, own, streams, chains.samples)):
            for name, c in used.items():
                traces[name].add(sweep, c, *state)
    return traces


def own_effects(inputs: Inputs, between: np.ndarray, fit: Weighted) -> tuple[np.ndarray, np.ndarray]:
    """Given σ², the mean and variance (voxels, inputs) of each input's true effect, shrunk towards the group's."""
    variances = np.where(inputs.present, inputs.variances, 0)
    shrinkage = np.where(inputs.present, variances * fit.weights, 1)
    own = np.where(inputs.present, variances * (1 - shrinkage), between[:, None])
    return inputs.effects - shrinkage * fit.residuals, own + shrinkage**2 * inputs.prediction_variances(fit.cov)


def subject_posteriors(part: Part) -> tuple[np.ndarray, np.ndarray]:
    """`own_effects` at the estimate of σ², and their root mean square error over its posterior."""
    inputs, part = part.inputs, part._replace(dof=None)
    mean, variance = own_effects(inputs, part.between, inputs.fit(part.between))
    usable = np.flatnonzero(inputs.dof > 0)
    span = Span.of(part.subset(usable))
    for count in np.unique(span.nodes).tolist():
        at, alike = usable[span.nodes == count], span.nodes == count
        some, log_total, average = part.subset(at), np.full((len(at), 1), -np.inf), np.zeros_like(mean[at])
        for node in nodes(some, span.low[alike], span.high[alike], count):
            given, spread = own_effects(some.inputs, node.between, node.fit)
            log_total = np.logaddexp(log_total, node.log_mass[:, None])
            average += np.exp(node.log_mass[:, None] - log_total) * (spread + (given - mean[at]) ** 2 - average)
        variance[at] = average
    known = inputs.prediction_variances(inputs.unknown) < 1e-9
    return np.where(known, mean, 0), np.where(known, np.sqrt(variance), 0)
