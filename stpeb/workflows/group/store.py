"""A group's inputs in scratch files: read once, in pieces, and served by blocks of voxels."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stpeb.core.probability import KNOWN_DOF
from stpeb.errors import InputError
from stpeb.flame.estimates import Block
from stpeb.io.scratch import Scratch, read_all
from stpeb.io.stack import Stack

LEAST_DOF = 0.5


class Piece(NamedTuple):
    """Some inputs: a file for each kind of image, the voxels that any covers, and each one's scale and digests.

    ``samples`` stand for the effects as they were given, and ``digests`` for all that was stored. ``extents`` count
    the voxels in which each has an effect, inside the mask or not.
    """

    scratch: list[Scratch]
    covered: np.ndarray
    scales: list[float]
    samples: list[bytes]
    digests: list[str]
    extents: list[int]


@dataclass(frozen=True, eq=False)
class InputReader:
    """Reads effects, and any variances and images of dof, at the Fortran-order ``voxels``."""

    names: Sequence[str]
    voxels: np.ndarray
    divisors: Sequence[float]
    rescale: bool
    folder: Path | None

    def read(self, rows: range, stacks: Sequence[Stack], tick: Callable[[], object]) -> Piece:
        needed_bytes = 4.0 * len(stacks) * len(self.names) * len(self.voxels)
        piece = Piece(
            [Scratch(needed_bytes, self.folder) for _ in stacks], np.zeros(len(self.voxels), bool), [], [], [], []
        )
        for row, *volumes in zip(rows, *stacks, strict=True):
            effect, *rest = (v.ravel("F")[self.voxels] if v.ndim else np.full(len(self.voxels), v) for v in volumes)
            if self.divisors:
                effect, rest[0] = effect / self.divisors[row], rest[0] / self.divisors[row] ** 2
            present = np.isfinite(effect) & ((rest[0] > 0) & np.isfinite(rest[0]) if rest else effect != 0)
            present &= rest[1] >= LEAST_DOF if len(rest) > 1 else True
            if not present.any():
                cause = "variances are" if rest else "values are"
                raise InputError(
                    f"{self.names[row]} has no data in the mask: its {cause} zero, negative or NaN. Leave it out."
                )
            piece.samples.append(hashlib.sha256(effect[present][::7].tobytes()).digest())
            spread = (rest[0] if rest else effect)[present]
            spread = spread[:: 1 + len(spread) // 20_000]
            piece.scales.append(float(np.sqrt(np.median(spread)) if rest else np.median(np.abs(spread))))
            unit = piece.scales[-1] if self.rescale else 1.0
            images = np.where(present, effect / unit, np.nan), *(values / unit**2 for values in rest[:1]), *rest[1:]
            for scratch, values in zip(piece.scratch, images, strict=True):
                scratch.append(values)
                piece.digests.append(hashlib.sha256(values.data).hexdigest())
            piece.covered[present] = True
            piece.extents.append(int(np.count_nonzero(np.abs(volumes[0]) > 0)))  # NaN is not over 0
            tick()
        return piece


@dataclass(frozen=True, eq=False)
class StoredBlocks:
    """``kinds`` has the files of the effects, and of any variances and dof. Otherwise ``dof`` may be (inputs,).

    ``identity`` stands for their content in the keys of checkpoints.
    """

    kinds: Sequence[Sequence[Scratch]]
    voxels: np.ndarray
    dof: np.ndarray | None
    identity: str

    def block(self, voxels: np.ndarray) -> Block:
        """The inputs in some of the voxels, in increasing order."""
        effects, *rest = (read_all(parts, np.searchsorted(self.voxels, voxels)).T for parts in self.kinds)
        if self.dof is not None:
            rest.append(np.broadcast_to(self.dof, effects.shape))
        dof = np.minimum(rest[1], KNOWN_DOF) if len(rest) > 1 else None
        return Block(voxels, effects, rest[0] if rest else None, dof, ~np.isnan(effects))

    def close(self) -> None:
        for parts in self.kinds:
            for part in parts:
                part.close()
