"""All that the solver knows of space: tiles, their windows, and the covariance between their modes.

The symbols are those of `stpeb.spatial.model`, and Q is Cov θ. W holds the modes over the noise's sd, so z = Wᵀb are
the data in mode space. C is their covariance, α is C⁻¹z, and the posterior mean of θ is QPᵀWα.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from stpeb.operators.grid import Triple
from stpeb.spatial.model import Components, Weights

if TYPE_CHECKING:
    from stpeb.spatial.tilings.modes import Basis

SMOOTH_TILE_VOXELS = 96  # larger tiles mean smooth data
Counts = tuple[int, int, int, int]
"""Modes that a window takes from its centre tile, and from each neighbour by a face, an edge and a corner."""
Held = dict[int, tuple[Any, int]]
"""For each tile, the blocks that hold it and its row there."""


class Window(NamedTuple):
    """The modes of a tile and its neighbours. ``tiles``, ``modes`` and ``rings`` say whose each row is.

    ``covariance`` (rows, rows) is theirs, in its upper triangle. ``cross`` (rows, tile voxels) is that with θ in the
    centre tile. A ring is a place in `Counts`.
    """

    covariance: np.ndarray
    cross: np.ndarray
    tiles: np.ndarray
    modes: np.ndarray
    rings: np.ndarray


class Pushed(NamedTuple):
    """Each prior component Q applied to the image PᵀWα of some windows. Components are the last axis.

    ``signal`` (tiles, tile voxels, k) is in the centre tile, and ``data`` has WᵀP times it, (rows, k), for each window.
    """

    signal: np.ndarray
    data: Sequence[np.ndarray]


Pusher = Callable[[np.ndarray, Sequence[np.ndarray]], Pushed]  # from centre tiles, and each one's α (rows,)


class WindowLayout(ABC):
    """Windows of one size. ``windows`` (tiles, any) lists each one's tiles, filled up with the tile count."""

    windows: np.ndarray
    batch: int = 8  # windows to assemble at a time

    @abstractmethod
    def values_a_tile(self) -> int:
        """About the size of a tile's blocks."""

    @abstractmethod
    def blocks(self, basis: "Basis", weights: Weights, components: Components, tiles: np.ndarray) -> Any:
        """What these tiles give to every window that they are in. It has them as its ``tiles``."""

    @abstractmethod
    def assemble(self, basis: "Basis", tiles: np.ndarray, held: Held, floor: float) -> list[Window]:
        """These tiles' windows, from the blocks that are ``held``, with the white ``floor`` on the diagonal."""

    @abstractmethod
    def pusher(self, basis: "Basis", weights: Weights, varied: Components, held: Held) -> Pusher:
        """What gives `Pushed` for the ``varied`` components, from which come the mean's slopes on their variances."""

    def means_about(
        self, basis: "Basis", weights: Weights, prior: Components, tiles: np.ndarray, alphas: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Each window's mean QPᵀWα about its tile, as `Tiling.blend` takes it. Only for a tiling that ``blends``."""
        raise NotImplementedError


def held_in(sources: Sequence[Any]) -> Held:
    return {tile: (blocks, row) for blocks in sources for row, tile in enumerate(blocks.tiles.tolist())}


class Field(ABC):
    """The model's operators on the whole brain. θ may reach beyond the mask, which is ``inside`` it.

    ``psf`` takes θ to the mask's voxels.
    """

    inside: np.ndarray
    psf: LinearOperator

    @abstractmethod
    def signal_draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """θ and Pθ over the mask, for θ drawn from the prior."""

    @abstractmethod
    def noise_draw(self, floor: float, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def spread(self, latent: np.ndarray) -> np.ndarray:
        """Q times an image like θ."""


class Tiling(ABC):
    """``count`` tiles with room for ``voxels`` each, about ``side_mm`` across. Tiles of near numbers are near.

    Per-tile arrays have one extra last row of zeros, which stands for every absent neighbour. Methods that take
    weights take them as `prepared`.
    """

    count: int
    voxels: int
    side_mm: Triple
    blends: bool = False
    _tile_of: np.ndarray
    _slot_of: np.ndarray

    def split(self, values: np.ndarray) -> np.ndarray:
        """(mask voxels, ...) to (tiles + 1, tile voxels, ...)."""
        out = np.zeros((self.count + 1, self.voxels, *values.shape[1:]), values.dtype)
        out[self._tile_of, self._slot_of] = values
        return out

    def join(self, tiled: np.ndarray) -> np.ndarray:
        """The inverse of `split`."""
        return tiled[self._tile_of, self._slot_of]

    def blend(self, around: np.ndarray) -> np.ndarray:
        """(mask voxels,): the windows' means, faded into each other. Only if this tiling ``blends``."""
        raise NotImplementedError

    @abstractmethod
    def summary(self) -> dict[str, Any]: ...

    @abstractmethod
    def prepared(self, image: np.ndarray, dtype: type) -> np.ndarray:
        """A whole image of weights, in the form that this tiling's other methods take."""

    @abstractmethod
    def mode_roots(self, tiles: np.ndarray, fwhm_mm: Triple, rank: int) -> np.ndarray:
        """L (tile voxels, rank), for all tiles or for each, with LLᵀ like a tile's correlation at this width."""

    @abstractmethod
    def partition(self, side: int) -> np.ndarray:
        """Tile numbers (windows, any) of windows that do not overlap, ``side`` tiles across; ``count`` fills up."""

    @abstractmethod
    def reduced(
        self, basis: "Basis", weights: Weights, components: Components, windows: np.ndarray, side: int, count: int
    ) -> np.ndarray:
        """The upper triangle of WᵀKW in such windows, for ``count`` modes a tile: (windows, modes, modes)."""

    @abstractmethod
    def layout(self, counts: Counts) -> WindowLayout: ...

    @abstractmethod
    def columns(self, most: float) -> list[tuple[np.ndarray, np.ndarray]]:
        """Few sets of tiles, each with those of its windows, of which there are ``most`` or less if that can be."""

    @abstractmethod
    def joint_bytes(self, components: Components, modes: int) -> float:
        """An upper estimate for the covariance of ``modes`` a tile, and its factor."""

    @abstractmethod
    def joint_columns(
        self, basis: "Basis", weights: Weights, tiles: np.ndarray, components: Components, floor: float
    ) -> sparse.csc_array:
        """These tiles' columns of the lower triangle of C = Wᵀ(PQPᵀ + noise)W."""
