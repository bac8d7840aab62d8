"""The posterior that `stpeb.flame.sampler` defines, by summing over a grid of the between-subject variance σ².

A chain rarely visits the large σ² that a far tail comes from. A grid reaches them whatever their probability.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from stpeb.core.decomposition import inverse_quadratic
from stpeb.flame.estimates import Student
from stpeb.flame.mixed import Inputs, Weighted

_NODES_A_WIDTH = 1.0  # of the posterior of log σ²
_NODE_COUNTS = np.array([12, 16, 24, 32, 48, 64, 96, 128, 256])
_LOG_SCALES = np.arange(-7, 3.5, 1.25)  # the nodes of log τ, in its prior's sds
_SCALE_STEPS = 3
_LEAST_FREE = 1e-3  # keeps an input that alone decides its fit finite
_LEAST_CURVATURE = 0.7  # of an input's mean precision: with less, two that contradict each other make the steps diverge
_COMBINATIONS = 4096  # of the nodes of several variance groups; beyond that many, they are sampled
_VALUES = 400_000
_DOF_RANGE = (0.5, 1000.0)


class Part(NamedTuple):
    """A variance group's inputs, their first-level ``dof`` if that is finite, and the ReML estimate of σ²."""

    inputs: Inputs
    dof: np.ndarray | None
    between: np.ndarray

    def subset(self, at: np.ndarray) -> "Part":
        return Part(self.inputs.subset(at), None if self.dof is None else self.dof[at], self.between[at])


class Node(NamedTuple):
    """One value of σ² for each voxel, the log of its share of the posterior up to a constant, and the fit there."""

    between: np.ndarray
    log_mass: np.ndarray
    fit: Weighted


class Span(NamedTuple):
    """The range of log(1 + σ² / v̄) to sum over, and the nodes that it needs. Each is (voxels,)."""

    low: np.ndarray
    high: np.ndarray
    nodes: np.ndarray

    @classmethod
    def of(cls, part: Part, excess: np.ndarray | float = 0.0) -> "Span":
        """It reaches the σ² that would explain a further sum of squares, ``excess``."""
        inputs, dof = part.inputs, np.maximum(part.inputs.dof, 1)
        typical, largest, width = inputs.typical_variance(), inputs.largest_variance(), np.sqrt(2 / dof)
        lowest = np.maximum(part.between * np.exp(-5 * width) - 10 * largest, 0)
        highest = inputs.mean_square + excess / dof + largest
        low, high = np.log1p(lowest / typical), np.log1p(highest / typical) + 3.5 * width + 10 / dof
        needed = _NODES_A_WIDTH * (high - low) / np.minimum(width, 0.6)
        return cls(low, high, _NODE_COUNTS[np.searchsorted(_NODE_COUNTS[:-1], needed)])


def nodes(part: Part, low: np.ndarray, high: np.ndarray, count: int) -> Iterator[Node]:
    """``count`` Gauss-Legendre nodes from ``low`` to ``high`` (voxels,) in log(1 + σ² / v̄), where the prior is flat."""
    inputs, typical = part.inputs, part.inputs.typical_variance()
    scales = None if part.dof is None else _Scales(inputs, part.dof)
    for place, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
        between = typical * np.expm1(low + (high - low) * (place + 1) / 2)
        fit = inputs.fit(between)
        log_likelihood, fit = (fit.log_likelihood(), fit) if scales is None else scales.integrate(between, fit)
        yield Node(between, log_likelihood + np.log(weight), fit)


class _Scales:
    """The doubt about the first-level variances: each is v / τ, with τ ~ Gamma(ν/2, ν/2). Nodes are the first axis."""

    def __init__(self, inputs: Inputs, dof: np.ndarray) -> None:
        dof = np.where(inputs.present, dof, 1.0)
        log_scales = _LOG_SCALES[:, None, None] * np.sqrt(2 / dof)
        self._inputs, self._unit = inputs, inputs.typical_variance()[:, None]
        self._prior = special.softmax(dof / 2 * (log_scales - np.expm1(log_scales)), axis=0).astype(np.float32)
        stated = np.where(inputs.present, inputs.variances / self._unit, 1.0)
        self._variances = (stated * np.exp(-log_scales)).astype(np.float32)

    def integrate(self, between: np.ndarray, fit: Weighted) -> tuple[np.ndarray, Weighted]:
        """The log likelihood of σ² and the fit there, by expectation propagation (Minka 2001).

        Each input is replaced by the normal one that would move the fit to the others just as it does.
        """
        inputs, unit = self._inputs, self._unit
        trust = np.where(inputs.present, inputs.trust, 1).astype(np.float32)
        totals = (self._variances + (between[:, None] / unit).astype(np.float32)) / trust
        precisions, chances = np.empty((2, *totals.shape), np.float32)
        for _ in range(_SCALE_STEPS):
            spread = inputs.prediction_variances(fit.cov)
            free = np.maximum(1 - fit.weights * spread, _LEAST_FREE)
            others = inputs.predictions(fit.mean) - fit.weights * spread * fit.residuals / free
            others_variance = (spread / free / unit).astype(np.float32)
            gaps = inputs.present * (inputs.effects - others)
            squares = (gaps**2 / unit).astype(np.float32)
            np.reciprocal(np.add(totals, others_variance, out=precisions), out=precisions)
            np.subtract(precisions[0], precisions, out=chances)
            chances *= squares / 2
            np.exp(chances, out=chances)
            chances *= self._prior
            chances *= np.sqrt(precisions)
            density, before = chances.sum(axis=0), fit
            chances *= precisions
            first, second = chances.sum(axis=0) / density, np.einsum("kvn,kvn->vn", chances, precisions) / density
            curvature = np.maximum(first - np.maximum(second - first**2, 0) * squares, _LEAST_CURVATURE * first)
            variances = np.maximum(1 / curvature - others_variance, totals[-1]) * unit
            fit = inputs.weighted(inputs.present / variances, effects=others + gaps * first / curvature)
        # What the inputs' densities hold beyond those of the replacements that they were judged among.
        weights = np.where(inputs.present, before.weights, 1)
        replaced = np.log(weights * free) - weights * before.residuals**2 / free
        beyond = np.log(density) - (squares * precisions[0] + replaced) / 2
        return before.log_likelihood() + (inputs.present * beyond).sum(axis=1), fit


class Mixture(NamedTuple):
    """Normals for a contrast: ``shares`` (voxels, k), ``means`` (r, voxels, k), ``covariances`` (r, r, voxels, k)."""

    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def tails(self) -> tuple[np.ndarray, np.ndarray]:
        """The sign (voxels,) of the effect, and each normal's mass beyond zero: for several rows, its χ² tail."""
        if len(self.means) > 1:
            tails = special.chdtrc(len(self.means), inverse_quadratic(self.means, self.covariances))
            return np.ones(len(tails)), tails
        scores = self.means[0] / np.sqrt(self.covariances[0, 0])
        sign = np.where((self.shares * scores).sum(axis=1) < 0, -1.0, 1.0)
        return sign, special.ndtr(-sign[:, None] * scores)

    def z(self) -> np.ndarray:
        """Infinite beyond about 37."""
        sign, tails = self.tails()
        return -sign * special.ndtri(np.minimum((self.shares * tails).sum(axis=1), 1 - 1e-15))

    def student(self) -> Student:
        """The t whose precision has the mixture's mean and variance."""
        sizes = np.einsum("iivk->vk", self.covariances)
        precisions = sizes.min(axis=1, keepdims=True) / sizes
        first, second = ((self.shares * precisions**power).sum(axis=1) for power in (1, 2))
        weights = self.shares * precisions / first[:, None]
        mean = np.einsum("vk,rvk->vr", weights, self.means)
        gaps = self.means - mean.T[:, :, None]
        scale = np.einsum("vk,rsvk->vrs", weights, self.covariances + gaps[:, None] * gaps)
        return Student(mean, scale, (2 / np.maximum(second / first**2 - 1, 1e-9)).clip(*_DOF_RANGE))


def _combined(groups: Sequence[Mixture]) -> Mixture:
    """The sum of independent groups' parts of a contrast."""
    if len(groups) == 1:
        return groups[0]
    voxels, counts = len(groups[0].shares), [group.shares.shape[1] for group in groups]
    if np.prod(counts, dtype=float) <= _COMBINATIONS:
        chosen = [np.broadcast_to(index.ravel(), (voxels, index.size)) for index in np.indices(counts)]
        weights = [group.shares for group in groups]
    else:
        from scipy.stats import qmc  # slow to import

        # Some of each group's nodes are drawn evenly, or the tail's would never be.
        chances = [(len(groups) * group.shares + 1 / group.shares.shape[1]) / (len(groups) + 1) for group in groups]
        uniform = qmc.Sobol(len(groups), seed=0).random(_COMBINATIONS).T
        chosen = [
            np.array([np.searchsorted(edges[:-1], points) for edges in own.cumsum(axis=1)])
            for own, points in zip(chances, uniform, strict=True)
        ]
        weights = [group.shares / own for group, own in zip(groups, chances, strict=True)]
    rows = np.arange(voxels)[:, None]
    shares = np.prod([own[rows, at] for own, at in zip(weights, chosen, strict=True)], axis=0)
    return Mixture(
        shares / shares.sum(axis=1, keepdims=True),
        np.sum([group.means[:, rows, at] for group, at in zip(groups, chosen, strict=True)], axis=0),
        np.sum([group.covariances[:, :, rows, at] for group, at in zip(groups, chosen, strict=True)], axis=0),
    )


def integrate(parts: Sequence[Part], contrasts: Sequence[np.ndarray]) -> tuple[Student, np.ndarray]:
    """A contrast's posterior as a t, and its own z. Each variance group has its weights (r, p) in ``contrasts``."""
    effect = sum(part.inputs.plain.mean @ c.T for part, c in zip(parts, contrasts, strict=True))
    spans = []
    for part, c in zip(parts, contrasts, strict=True):
        precision = np.linalg.pinv(c @ part.inputs.plain.cov @ c.T, hermitian=True)
        spans.append(Span.of(part, np.einsum("vr,vrs,vs->v", effect, precision, effect)))
    counts, (voxels, rows) = np.max([span.nodes for span in spans], axis=0), np.shape(effect)
    out, z = Student(np.empty((voxels, rows)), np.empty((voxels, rows, rows)), np.empty(voxels)), np.empty(voxels)
    for count in np.unique(counts).tolist():
        width = max(rows**2 * min(count ** len(parts), _COMBINATIONS), *(9 * len(p.inputs.basis) for p in parts))
        alike = np.flatnonzero(counts == count)
        for at in np.array_split(alike, min(len(alike), -(-len(alike) * width // _VALUES))):
            groups = [
                _mixture(list(nodes(part.subset(at), span.low[at], span.high[at], count)), c)
                for part, span, c in zip(parts, spans, contrasts, strict=True)
            ]
            mixture = _combined(groups)
            (out.mean[at], out.scale[at], out.dof[at]), z[at] = mixture.student(), mixture.z()
    return out, z


def _mixture(found: Sequence[Node], contrast: np.ndarray) -> Mixture:
    shares = special.softmax(np.column_stack([node.log_mass for node in found]), axis=1)
    means = np.array([node.fit.mean @ contrast.T for node in found]).T
    covariances = np.array([node.fit.cov for node in found])
    return Mixture(shares, means, np.einsum("rp,kvpq,sq->rsvk", contrast, covariances, contrast, optimize=True))
