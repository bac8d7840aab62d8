"""Windows of patches. Every covariance is ΦΦᵀ for a sparse Φ, so that of some modes is FFᵀ with F = WᵀΦ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stpeb.geometry.surface import Surface
from stpeb.spatial.model import Components, Weights, prior_and_noise
from stpeb.spatial.tilings.interface import Counts, Held, Pushed, Pusher, Window, WindowLayout
from stpeb.spatial.tilings.modes import Basis

_A_RING = 6  # neighbours, of which there are about so many by a face on a cortex, and three times as many in a nucleus
_CENTRES_A_VOXEL = 12  # about how many a tile's modes reach, for each of its voxels


def root_rows(surface: Surface, weights: Weights, components: Components, sites: np.ndarray) -> sparse.csr_array:
    """These sites' rows of Φ, which has √λ G R for each component side by side."""
    scales = (sparse.diags_array(np.sqrt(c.variance) * weights[c.weight][sites]) for c in components)
    roots = [scale @ surface.root(c.fwhm_mm[0])[sites] for c, scale in zip(components, scales, strict=True)]
    return sparse.csr_array(sparse.hstack(roots, format="csr")) if roots else sparse.csr_array((len(sites), 0))


class Features(NamedTuple):
    """A tile's ``centres``, as columns of Φ, and what they give its ``modes`` (centres, modes).

    ``signal`` (centres of the prior, tile voxels) is what the first few give its θ.
    """

    centres: np.ndarray
    modes: np.ndarray
    signal: np.ndarray


class PatchBlocks:
    """The `Features` of some tiles, for their first ``count`` modes.

    Prior component k has the columns of Φ from ``ends[k]`` up to ``ends[k + 1]``.
    """

    def __init__(
        self,
        surface: Surface,
        members: Sequence[np.ndarray],
        basis: Basis,
        weights: Weights,
        components: Components,
        tiles: np.ndarray,
        count: int,
    ) -> None:
        self.tiles, self.features = tiles, list[Features]()
        prior, noise = prior_and_noise(components)
        self.ends = np.cumsum([0, *(surface.root(c.fwhm_mm[0]).shape[1] for c in prior)])
        rows, first = root_rows(surface, weights, prior + noise, np.concatenate([members[t] for t in tiles])), 0
        for tile in tiles.tolist():
            starts = rows.indptr[first : first + len(members[tile]) + 1]
            centres, columns = np.unique(rows.indices[starts[0] : starts[-1]], return_inverse=True)
            dense = np.zeros((len(centres), basis.tiling.voxels), basis.dtype)
            dense[columns, np.repeat(np.arange(len(starts) - 1), np.diff(starts))] = rows.data[starts[0] : starts[-1]]
            signal = dense[: np.searchsorted(centres, self.ends[-1])].copy()
            self.features.append(Features(centres, dense @ basis.vectors[tile, :count].T, signal))
            first += len(members[tile])


def side_by_side(features: Sequence[Features], counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The centres of some tiles, and Fᵀ (centres, modes) for each one's first ``counts`` modes."""
    centres = np.unique(np.concatenate([own.centres for own in features]))
    joined, first = np.zeros((len(centres), sum(counts)), features[0].modes.dtype), 0
    for own, count in zip(features, counts, strict=True):
        joined[np.searchsorted(centres, own.centres), first : first + count] = own.modes[:, :count]
        first += count
    return centres, joined


def mode_covariance(
    features: Sequence[Features], counts: Sequence[int], centres: np.ndarray, joined: np.ndarray
) -> np.ndarray:
    """FFᵀ for what `side_by_side` gave. A tile reaches few of the centres, so its rows are summed over those alone."""
    covariance, first = np.empty(2 * [joined.shape[1]], joined.dtype), 0
    for own, count in zip(features, counts, strict=True):
        end = first + count
        covariance[first:end, :end] = own.modes[:, :count].T @ joined[np.searchsorted(centres, own.centres), :end]
        covariance[:first, first:end] = covariance[first:end, :first].T
        first = end
    return covariance


class PatchWindows(WindowLayout):
    """``neighbours`` (tiles, any) has each tile's, from the one that it touches most."""

    def __init__(self, surface: Surface, members: Sequence[np.ndarray], neighbours: np.ndarray, counts: Counts) -> None:
        self._surface, self._members, self._counts = surface, members, counts
        self.windows = np.c_[np.arange(len(members)), neighbours[:, : 3 * _A_RING]]
        self._rings = -(-np.arange(self.windows.shape[1]) // _A_RING)

    def values_a_tile(self) -> int:
        voxels = max(map(len, self._members))
        return _CENTRES_A_VOXEL * voxels * (self._counts[0] + voxels // 3)

    def blocks(self, basis: Basis, weights: Weights, components: Components, tiles: np.ndarray) -> PatchBlocks:
        return PatchBlocks(self._surface, self._members, basis, weights, components, tiles, self._counts[0])

    def _gathered(self, tile: int, held: Held) -> tuple[np.ndarray, list[int], list[Features]]:
        tiles = self.windows[tile][self.windows[tile] < len(self._members)]
        counts = [self._counts[ring] for ring in self._rings[: len(tiles)]]
        return tiles, counts, [held[own][0].features[held[own][1]] for own in tiles.tolist()]

    def assemble(self, basis: Basis, tiles: np.ndarray, held: Held, floor: float) -> list[Window]:
        return [self._window(basis, tile, held, floor) for tile in tiles.tolist()]

    def _window(self, basis: Basis, tile: int, held: Held, floor: float) -> Window:
        tiles, counts, features = self._gathered(tile, held)
        (centres, joined), own = side_by_side(features, counts), features[0]
        covariance = mode_covariance(features, counts, centres, joined)
        cross = joined[np.searchsorted(centres, own.centres[: len(own.signal)])].T @ own.signal
        position, starts = np.repeat(np.arange(len(tiles)), counts), np.cumsum([0, *counts[:-1]])
        modes, diagonal = np.arange(len(position)) - starts[position], covariance.reshape(-1)[:: len(position) + 1]
        jitter = basis.jitter(np.maximum.reduceat(diagonal, starts))[position]
        diagonal += np.where(basis.present[tiles[position], modes], floor + jitter, 1)
        return Window(covariance, cross, tiles[position], modes, self._rings[position])

    def pusher(self, basis: Basis, weights: Weights, varied: Components, held: Held) -> Pusher:
        def push(tiles: np.ndarray, alphas: Sequence[np.ndarray]) -> Pushed:
            signal, data = [], []
            for tile, alpha in zip(tiles.tolist(), alphas, strict=True):
                _, counts, features = self._gathered(tile, held)
                (centres, joined), own = side_by_side(features, counts), features[0]
                component = np.searchsorted(held[tile][0].ends, centres, "right") - 1
                at_centres = (joined @ alpha)[:, None] * (component[:, None] == np.arange(len(varied)))
                signal.append(own.signal.T @ at_centres[np.searchsorted(centres, own.centres[: len(own.signal)])])
                data.append(joined.T @ at_centres)
            return Pushed(np.array(signal), data)

        return push
