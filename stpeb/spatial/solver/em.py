"""ReML in mode space: reduce windows that do not overlap, then score them at any hyperparameters."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from stpeb.core.likelihood import dense_score
from stpeb.core.scoring import Score
from stpeb.spatial.model import Components, Weights
from stpeb.spatial.tilings.modes import Basis

_PROBES = 6


def reduce_windows(
    basis: Basis, weights: Weights, components: Components, windows: np.ndarray, side: int, count: int
) -> list[np.ndarray]:
    """WᵀKW of the summed components in each window, for ``count`` modes a tile (Friston 2002 eq. 16)."""
    matrices, uppers = [], basis.tiling.reduced(basis, weights, components, windows, side, count)
    for window, matrix in zip(windows, uppers, strict=True):
        used = basis.present[window, :count].ravel()
        jitter = np.repeat(basis.jitter(matrix.diagonal().reshape(-1, count).max(axis=1)), count)[used]
        upper = np.triu(matrix[used][:, used])
        whole = upper + upper.T
        np.fill_diagonal(whole, upper.diagonal() + jitter)
        matrices.append(whole)
    return matrices


class ReducedWindows:
    """Some windows' data and covariance components in mode space: all that an EM step reads.

    The covariance is ``known`` + floor·I + Σ h·``free``, where each of ``free`` is a sum of components.
    """

    def __init__(
        self,
        basis: Basis,
        weights: Weights,
        coefficients: np.ndarray,
        known: Components,
        free: tuple[Components, ...],
        windows: np.ndarray,
        side: int,
        count: int,
    ) -> None:
        parts = [reduce_windows(basis, weights, part, windows, side, count) for part in (known, *free)]
        self.matrices = [np.stack(window) for window in zip(*parts, strict=True)]
        self.modes = [(np.repeat(w, count), np.tile(np.arange(count), len(w))) for w in windows]
        self.modes = [(tile[basis.present[tile, mode]], mode[basis.present[tile, mode]]) for tile, mode in self.modes]
        self.samples = [coefficients[modes].astype(float) for modes in self.modes]
        self.seeds = windows.min(axis=1)

    def _windows(self, values: np.ndarray, floor: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each window's covariance and its free components."""
        for stored in self.matrices:
            matrices = stored.astype(float, copy=False)
            covariance = np.tensordot(np.r_[1, values], matrices, 1)
            covariance.flat[:: len(covariance) + 1] += floor
            yield covariance, matrices[1:]

    def score(self, values: np.ndarray, floor: float, exact: bool) -> Score:
        """The windows' summed score. Unless ``exact``, the information comes from a few random probes.

        The floor is scored as noise really added to the data. Otherwise its absence from them would
        count as evidence against the narrow components.
        """
        scores = []
        for window, samples, seed in zip(self._windows(values, floor), self.samples, self.seeds, strict=True):
            probes = None if exact else np.random.default_rng(seed).choice([-1.0, 1.0], (len(samples), _PROBES))
            scores.append(dense_score(*window, samples, added_noise=floor, probes=probes))
        return reduce(add, scores)

    def moments(self) -> Score:
        """The least-squares fit of the components to the sample covariance, as a quadratic score."""
        scores = []
        for matrices, samples in zip(self.matrices, self.samples, strict=True):
            flat = matrices.reshape(len(matrices), -1).astype(float)
            excess = (samples @ samples.T).ravel() / samples.shape[1] - flat[0]
            scores.append(Score(0.0, flat[1:] @ excess, flat[1:] @ flat[1:].T))
        return reduce(add, scores)


def separately(components: Components) -> tuple[Components, ...]:
    """Each component with a hyperparameter of its own."""
    return tuple((replace(component, variance=1.0),) for component in components)
