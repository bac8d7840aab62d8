"""Probabilities about sets of voxels, from the joint solution; and whether that solution fits in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from stpeb.cluster.runtime import task
from stpeb.core.probability import cauchy_shrinkage
from stpeb.core.sparse_factor import SparseFactor, cholmod
from stpeb.errors import InputError
from stpeb.operators.grid import triple
from stpeb.spatial.model import NOISE, WHITE_FLOOR, Component
from stpeb.spatial.results import SpatialFit
from stpeb.spatial.setup import Setup
from stpeb.spatial.solver.graph import ModeSpace, Reduction
from stpeb.spatial.solver.joint import JointPosterior
from stpeb.spatial.tilings.choice import field_of
from stpeb.spatial.tilings.interface import Field
from stpeb.spatial.tilings.modes import Basis

_TARGET_MODES, _FEWEST_A_TILE = 16_000, 10
_MOST_MODES_FOR_SCIPY = 5_000


@dataclass(frozen=True, eq=False)
class JointFit:
    """``regions`` has a row for each set of voxels; ``draws`` is (draws, voxels), if they were kept."""

    mean: np.ndarray
    log_evidence: float
    modes: int
    library: str
    regions: list[dict[str, float]]
    draws: np.ndarray | None


class JointSolver:
    """Its modes depend on the mask and the noise alone, so that the evidence of two priors can be compared."""

    def __init__(self, setup: Setup, memory_bytes: float) -> None:
        self.setup, tiling = setup, setup.reducer.tiling
        count = setup.settings.modes or max(_TARGET_MODES // tiling.count, _FEWEST_A_TILE)
        count = min(count, setup.reducer.plan.modes)
        modes = int(np.minimum(tiling.split(np.ones(setup.grid.size, int)).sum(axis=1), count).sum())
        if modes > _MOST_MODES_FOR_SCIPY and cholmod() is None:
            raise InputError(
                f"--joint has {modes:,} modes here, and needs CHOLMOD beyond {_MOST_MODES_FOR_SCIPY:,}. Install "
                "SuiteSparse (libsuitesparse-dev on Debian) and stpeb's 'cholmod' extra, or use a smaller --mask."
            )
        widest = (Component("flat", triple(max(setup.widths))), *setup.noise)
        if (needed := tiling.joint_bytes(widest, count)) > memory_bytes:
            raise InputError(
                f"--joint needs about {needed / 1e9:.3g} GB for {modes:,} modes, and {memory_bytes / 1e9:.3g} GB "
                f"are available. Use a smaller --mask, or fewer than {count} --modes."
            )
        self.space = ModeSpace(setup.reducer.runtime, tiling, np.ones(setup.grid.size), tiling.side_mm, count)

    def solve(
        self,
        fit: SpatialFit,
        effect: np.ndarray,
        regions: Sequence[np.ndarray],
        gamma: float,
        draws: int,
        keep: bool,
        named: int = 0,
    ) -> JointFit:
        """``regions`` are arrays of voxel numbers. Each of the first ``named`` may respond as a whole."""
        grid, runtime = self.setup.grid, self.space.runtime
        reduction = Reduction(self.space, effect[None], fit.weights[NOISE][grid.mask], np.float64)
        field = field_of(grid, self.setup.psf_fwhm_mm, fit.components, fit.weights)
        # The factor cannot travel, so one task makes it and does all that needs it.
        lower = reduction.whole_matrix(fit.weights, fit.components, WHITE_FLOOR)
        offset = np.array([np.broadcast_to(image, grid.size) for image in (fit.offset, fit.offset_sd)])
        inputs = map(runtime.put, (field, effect - fit.set_aside, offset, tuple(regions)))
        asked = {"named": named, "gamma": gamma, "draws": draws, "keep": keep}
        whole = task(_solve, reduction.basis, lower, *inputs, chance=fit.chance, **asked)
        return runtime.gather([whole], "Joint solution")[0]


class _Region:
    """A set of voxels' posterior, beyond the joint one: ``shift`` ± ``doubt`` (voxels,), which is one draw for all.

    A prior made of smooth bumps flattens a region that responds as a whole. So a region that the user ``named``
    gets an even rise of its own, under a Cauchy prior as wide as the prior of its mean. A cluster gets none,
    because it was drawn around what the data showed. ``chance`` is that of `SpatialFit`.
    """

    def __init__(self, joint: JointPosterior, voxels: np.ndarray, named: bool, chance: float) -> None:
        self.voxels, self.shift, self.doubt = voxels, np.zeros(len(voxels)), np.zeros(len(voxels))
        prior_variance, variance = joint.average_variances(voxels)
        self.variance = chance * (variance + (1 - chance) * joint.mean[voxels].mean() ** 2)
        if named and prior_variance > 0:
            plateau = joint.plateau(voxels)
            height, variance = cauchy_shrinkage(plateau.height, plateau.error, np.sqrt(prior_variance))
            missed = 1 - chance * (1 - plateau.missed)
            self.shift, self.doubt = height * missed, np.sqrt(variance) * missed

    def least(self, draw: np.ndarray, rng: np.random.Generator) -> float:
        return float((draw[self.voxels] + self.shift + rng.standard_normal() * self.doubt).min())

    def row(self, mean: np.ndarray, offset_sd: np.ndarray, gamma: float) -> dict[str, float]:
        average = float((mean[self.voxels] + self.shift).mean())
        sd = float(np.sqrt(self.variance + self.doubt.mean() ** 2 + offset_sd[self.voxels].mean() ** 2))
        chance = float(special.ndtr((average - gamma) / sd) if sd else average > gamma)
        return {"voxels": len(self.voxels), "mean": average, "sd": sd, "p_mean": chance}


def _solve(
    basis: Basis,
    lower: sparse.csc_array,
    field: Field,
    effect: np.ndarray,
    offset: np.ndarray,
    sets: Sequence[np.ndarray],
    *,
    chance: float,
    named: int,
    gamma: float,
    draws: int,
    keep: bool,
) -> JointFit:
    """``offset`` (2, voxels) is the mean and sd of what the effect has lost, and θ gets back."""
    factor, (offset_mean, offset_sd) = SparseFactor(lower), offset
    joint = JointPosterior(basis, field, factor, WHITE_FLOOR, effect)
    regions = [_Region(joint, voxels, number < named, chance) for number, voxels in enumerate(sets)]
    above, kept, rng = np.zeros(len(regions)), [], np.random.default_rng(1)
    for draw in joint.draws(draws if keep or regions else 0, np.random.default_rng(0)):
        if chance < 1 and rng.random() > chance:
            draw[:] = 0
        draw += offset_mean + rng.standard_normal() * offset_sd
        above += [region.least(draw, rng) > gamma for region in regions]
        kept += [draw.astype(np.float32)] * keep
    mean = chance * joint.mean + offset_mean
    rows = [
        {**region.row(mean, offset_sd, gamma), "p_every": count / draws}
        for region, count in zip(regions, above, strict=True)
    ]
    images = np.array(kept) if keep else None
    return JointFit(mean, joint.log_evidence, lower.shape[0], factor.library, rows, images)
