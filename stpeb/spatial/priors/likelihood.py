"""The objective of the adaptive prior: the marginal likelihood of the local energies, and its maximum.

Band j's energy at v, over the noise's, is x_j(v) ~ τ_j (1 + Σ_k A_jk λ_k(v)) × `Chance`. The objective is the log
of that density with λ integrated out, summed over the bands and their neighbourhoods, plus the log of the hyperprior.
It is a composite likelihood, in which each neighbourhood counts once.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
from dask.delayed import Delayed
from scipy import sparse, special

from stpeb.cluster.runtime import Runtime, task
from stpeb.core.scoring import Estimate, Score, fisher_scoring
from stpeb.spatial.noise.chance import Chance
from stpeb.spatial.priors.hyperprior import Hyperparameters, Hyperprior, Ladder, state_products, state_ratios

# The steps of the sums that stand for integrals: over log ρ, over the log of a band's variance, and over βᵀh.
_RATIO_STEP, _LEVEL_STEP = np.log(2), 0.25
_SHIFTS = np.arange(-8, 8.1, 0.5)
_SHIFT_SD = 0.3  # of the kernel that interpolates between those shifts, and so widens the logistic a little
_POINTS_A_NEIGHBOURHOOD, _LEAST_POINTS = 5, 1000
_TOLERANCE = 1e-3  # of the objective
_TINY = 1e-200


@dataclass(frozen=True, eq=False)
class Energies:
    """The data of some tiles.

    Attributes
    ----------
    ratios : (bands, voxels), x
    chance : its shape is (bands, voxels), and its tail (bands, 1)
    covariates : (covariates, voxels), h
    weights : (bands,), each voxel's weight in the objective. Neighbourhoods overlap, so it is far under 1
    first, total : how many voxels the tiles before these have, and all tiles; by default these are all
    """

    ratios: np.ndarray
    chance: Chance
    covariates: np.ndarray
    weights: np.ndarray
    first: int = 0
    total: int = 0

    def points(self, band: int) -> tuple[slice, float]:
        """Evenly spaced voxels that stand for all, since energies are smooth; and the weight of each."""
        total = self.total or self.ratios.shape[1]
        step = min(int(1 / (_POINTS_A_NEIGHBOURHOOD * self.weights[band])), total // _LEAST_POINTS)
        step |= 1  # odd, so as not to keep to the rows of a tile
        return np.s_[-self.first % step :: step], self.weights[band] * total / len(range(0, total, step))

    def score(self, table: "LevelTable") -> Score:
        """These tiles' part of the objective. The information is the sum of the squared scores."""
        return reduce(add, (self._band_score(table, band) for band in range(len(self.ratios))))

    def noise_score(self, at: Hyperparameters) -> Score:
        """The same with no signal, when only the loudness matters. The information is the observed one."""
        total, gradient, information = 0.0, np.zeros(len(at.flat())), np.zeros(len(at.flat()))
        first = len(gradient) - len(at.log_loudness)
        for band, log_loudness in enumerate(at.log_loudness):
            chosen, weight = self.points(band)
            ratios, chance = self._at(band, chosen)
            total += weight * chance.log_density(ratios, log_loudness).sum()
            gradient[first + band] = weight * chance.slope(ratios, log_loudness).sum()
            information[first + band] = weight * chance.curvature(ratios, log_loudness).sum()
        return Score(total, gradient, np.diag(information))

    def _at(self, band: int, chosen: slice) -> tuple[np.ndarray, Chance]:
        shape = self.chance.shape[band, chosen].astype(float)
        return self.ratios[band, chosen].astype(float), Chance(shape, self.chance.tail[band])

    def _band_score(self, table: "LevelTable", band: int) -> Score:
        chosen, weight = self.points(band)
        ratios, chance = self._at(band, chosen)
        covariates = self.covariates[:, chosen].astype(float)
        log_means = table.levels[:, None] + table.at.log_loudness[band]
        log_likelihood = chance.log_density(ratios, log_means)
        peaks = log_likelihood.max(axis=0)
        likelihood = np.exp(np.maximum(log_likelihood - peaks, -200))

        distances = (_SHIFTS[:, None] - table.at.slopes @ covariates) / _SHIFT_SD
        kernel = special.softmax(-np.minimum(distances**2 - (distances**2).min(axis=0), 400) / 2, axis=0)
        kernel_slope = kernel * (distances - (kernel * distances).sum(axis=0)) / _SHIFT_SD

        joint = likelihood * (table.chances[band] @ kernel)
        marginal = joint.sum(axis=0) + _TINY
        by_shape = np.einsum("pln,ln->pn", table.derivatives[:, band] @ kernel, likelihood) / marginal
        by_shift = np.einsum("ln,ln->n", table.chances[band] @ kernel_slope, likelihood) / marginal
        by_loudness = np.zeros((len(self.ratios), len(marginal)))
        by_loudness[band] = np.einsum("ln,ln->n", joint, chance.slope(ratios, log_means)) / marginal
        scores = np.vstack([by_shape, by_shift * covariates, by_loudness])
        total = float((np.log(marginal) + peaks).sum())
        return Score(weight * total, weight * scores.sum(axis=1), weight * scores @ scores.T)


@dataclass(frozen=True, eq=False)
class LevelTable:
    """The prior of each band's log(1 + Σ A λ), ``at`` some hyperparameters.

    ``chances`` (bands, levels, shifts) are those of the ``levels``, for each value of βᵀh. ``derivatives`` has them
    by each centre and by the log spread, along a first axis.
    """

    at: Hyperparameters
    levels: np.ndarray
    chances: np.ndarray
    derivatives: np.ndarray


def level_shares(ratios: np.ndarray, largest: float) -> tuple[np.ndarray, sparse.csr_array]:
    """Levels of log(1 + A λ), and how each state is shared between the nearest two: (bands × levels, states).

    ``ratios`` (states, bands) are A λ. Levels far beyond the ``largest`` x need not be told apart.
    """
    count, bands = ratios.shape
    below, fraction = np.divmod(np.log1p(np.minimum(ratios, 100 * max(largest, 1))).T / _LEVEL_STEP, 1)
    levels = _LEVEL_STEP * np.arange(below.max() + 2)
    rows = (below + len(levels) * np.arange(bands)[:, None]).astype(int).ravel()
    columns = np.tile(np.arange(count), bands)
    shares = np.r_[1 - fraction.ravel(), fraction.ravel()]
    at = np.r_[rows, rows + 1], np.r_[columns, columns]
    return levels, sparse.csr_array((shares, at), (bands * len(levels), count))


class _Levels:
    """Sums over the states of λ, for a `LevelTable`."""

    def __init__(self, response: np.ndarray, largest: float) -> None:
        self._bands, scales = response.shape
        self._ladder = Ladder.spanning(largest, _RATIO_STEP)
        self._levels, self._sharing = level_shares(state_ratios([self._ladder] * scales) @ response.T, largest)

    def _by_level(self, factors: list[np.ndarray]) -> np.ndarray:
        return (self._sharing @ state_products(factors)).reshape(self._bands, len(self._levels), len(_SHIFTS))

    def table(self, at: Hyperparameters, spreads: np.ndarray, spread_slopes: np.ndarray) -> LevelTable:
        """The last two are those of `Hyperprior.spreads`."""
        chances = [self._ladder.chances(centre + _SHIFTS, s) for centre, s in zip(at.centres, spreads, strict=True)]
        by_centres, by_spreads = [], []
        for k, centre in enumerate(at.centres):
            by_centre, by_spread = self._ladder.slopes(centre + _SHIFTS, spreads[k])
            by_centres.append(self._by_level([*chances[:k], by_centre, *chances[k + 1 :]]))
            by_spreads.append(self._by_level([*chances[:k], by_spread * spread_slopes[k], *chances[k + 1 :]]))
        return LevelTable(at, self._levels, self._by_level(chances), np.array([*by_centres, sum(by_spreads)]))


class Objective:
    """The tiles' `Energies` stay on the workers, which send back scores.

    ``response`` (bands, scales) is the ratio of signal to noise that a unit of each scale's ρ gives each band, and
    ``largest`` is the largest x.
    """

    def __init__(
        self, runtime: Runtime, parts: list[Delayed], response: np.ndarray, largest: float, hyperprior: Hyperprior
    ) -> None:
        self._runtime, self._parts, self._hyperprior = runtime, parts, hyperprior
        self._levels = _Levels(response, largest)

    def score(self, values: np.ndarray) -> Score:
        at = self._hyperprior.means.like(values)
        table = self._runtime.put(self._levels.table(at, *self._hyperprior.spreads(at)))
        scores = self._runtime.gather([task(Energies.score, part, table) for part in self._parts])
        return reduce(add, scores, self._hyperprior.score(at))

    def maximise(self, typical: np.ndarray, label: str) -> Estimate:
        """Starting from centres that would give each band its ``typical`` (bands,) x."""
        means = self._hyperprior.means
        centres = np.maximum(np.log(np.maximum(typical[: len(means.centres)] - 1, 1e-9)), means.centres)
        with self._runtime.bar(label, unit="step") as bar:

            def evaluate(values: np.ndarray) -> Score:
                bar.update()
                return self.score(values)

            start = means._replace(centres=centres).flat()
            return fisher_scoring(evaluate, start, lower=-np.inf, tolerance=_TOLERANCE, name=f"The {label}")

    def noise_alone(self, typical: np.ndarray) -> Estimate:
        """The maximum of the same objective with no signal."""
        means = self._hyperprior.means

        def evaluate(values: np.ndarray) -> Score:
            at = means.like(values)
            scores = self._runtime.gather([task(Energies.noise_score, part, at=at) for part in self._parts])
            return reduce(add, scores, self._hyperprior.score(at))

        start = means._replace(log_loudness=np.log(np.maximum(typical, 1))).flat()
        return fisher_scoring(evaluate, start, lower=-np.inf, tolerance=_TOLERANCE, name="The fit of noise alone")


def log_evidence(estimate: Estimate) -> float:
    """The objective integrated over its parameters, by Laplace's method."""
    return estimate.score.log_likelihood - float(np.linalg.slogdet(estimate.score.information)[1]) / 2
