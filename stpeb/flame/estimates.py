"""What a group model takes and gives, for a block of voxels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from stpeb.core.probability import f_to_z, t_to_z

Maps = dict[str, np.ndarray]  # by name; voxels are the last axis


class Block(NamedTuple):
    """Arrays of shape (voxels, inputs). Effects are NaN where an input is absent.

    ``voxels`` (voxels,) are their numbers in the image, which seed their chains. ``trust`` is that of `Inputs`.
    """

    voxels: np.ndarray
    effects: np.ndarray
    variances: np.ndarray | None
    dof: np.ndarray | None
    trust: np.ndarray

    def subset(self, at: np.ndarray | slice) -> "Block":
        variances, dof = (None if values is None else values[at] for values in (self.variances, self.dof))
        return Block(self.voxels[at], self.effects[at], variances, dof, self.trust[at])


class Student(NamedTuple):
    """A contrast of r rows: ``mean`` (voxels, r), ``scale`` (voxels, r, r) and ``dof`` (voxels,)."""

    mean: np.ndarray
    scale: np.ndarray
    dof: np.ndarray

    def f(self) -> np.ndarray:
        solved = np.linalg.solve(self.scale, self.mean[:, :, None])[:, :, 0]
        return np.einsum("vi,vi->v", self.mean, solved) / self.mean.shape[1]

    def maps(self) -> Maps:
        """Those of a t contrast if there is one row, else of an F contrast, with its rows' ``mean`` and ``scale``."""
        mean, scale, dof = self
        if mean.shape[1] == 1:
            t = mean[:, 0] / np.sqrt(scale[:, 0, 0])
            return {"effect": mean[:, 0], "variance": scale[:, 0, 0], "t": t, "z": t_to_z(t, dof), "dof": dof}
        f = self.f()
        rows = {"mean": mean.T, "scale": scale.transpose(1, 2, 0).astype(np.float32)}
        return {"F": f, "z": f_to_z(f, mean.shape[1], dof), "dof": dof, **rows}


@dataclass(frozen=True, eq=False)
class Flipped:
    """A contrast under sign flips.

    Attributes
    ----------
    z : (voxels,), the statistic of the data as they are
    largest_z : (flips,), its maximum over the voxels
    above : (flips / 8, voxels), a bit for each flip that says whether it exceeds the cluster threshold
    """

    z: np.ndarray
    largest_z: np.ndarray
    above: np.ndarray


@dataclass(frozen=True, eq=False)
class Noise:
    """``images`` (images, voxels) are each input's or subject's residual, scaled to the variance ``mean_square``."""

    images: np.ndarray
    mean_square: np.ndarray
    dof: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimates:
    """A group model's results.

    Attributes
    ----------
    voxels : the numbers of those where every contrast could be estimated; all else covers these alone
    images : maps that belong to no contrast
    variance_ratio : the size of the residuals over the size that the model expects of them
    checked : (inputs, some voxels), whitened residuals
    own_noise : for contrasts whose noise is not the model's ``noise``
    ruled_out : for each contrast, how many voxels were left out where it could not be tested but another could
    """

    voxels: np.ndarray
    contrasts: dict[str, Maps]
    images: Maps
    noise: Noise
    variance_ratio: np.ndarray
    checked: np.ndarray
    flipped: dict[str, Flipped] = field(default_factory=dict)
    own_noise: dict[str, Noise] = field(default_factory=dict)
    ruled_out: dict[str, int] = field(default_factory=dict)


def joined(parts: Sequence[Estimates], order: np.ndarray) -> Estimates:
    """The blocks as one, with their voxels in this ``order``. Their maps are let go on the way, to save memory."""

    def join(arrays: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate(arrays, axis=-1).take(order, axis=-1)

    def join_maps(maps: Sequence[Maps]) -> Maps:
        return {name: join([own.pop(name) for own in maps]) for name in list(maps[0])}

    def join_noise(noises: Sequence[Noise]) -> Noise:
        images = join([noise.images for noise in noises])
        return Noise(images, join([noise.mean_square for noise in noises]), join([noise.dof for noise in noises]))

    def join_flipped(own: Sequence[Flipped]) -> Flipped:
        largest = np.max([one.largest_z for one in own], axis=0)
        return Flipped(join([one.z for one in own]), largest, join([one.above for one in own]))

    first = parts[0]
    return Estimates(
        voxels=join([part.voxels for part in parts]),
        contrasts={name: join_maps([part.contrasts[name] for part in parts]) for name in first.contrasts},
        images=join_maps([part.images for part in parts]),
        noise=join_noise([part.noise for part in parts]),
        variance_ratio=join([part.variance_ratio for part in parts]),
        checked=np.hstack([part.checked for part in parts]),
        flipped={name: join_flipped([part.flipped.pop(name) for part in parts]) for name in list(first.flipped)},
        own_noise={name: join_noise([part.own_noise[name] for part in parts]) for name in first.own_noise},
        ruled_out={name: sum(part.ruled_out.get(name, 0) for part in parts) for name in first.contrasts},
    )
