"""The fit of independent inputs, done again for every sign flip.

Weights that were fitted to the data as they are favour those data, and would make p too small. So each flip gets
its own between-subject variance. Fits at a few fixed values of it are linear in the signs, and ReML's root is
interpolated between them.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stpeb.flame.estimates import Flipped, Student
from stpeb.flame.mixed import Inputs, Weighted
from stpeb.flame.permutation import Flips, t_or_f, times_signs

_NODES = 6
_EQUAL_WEIGHTS = 2.0  # times the largest first-level variance: beyond this σ², the weights hardly change
_LEAST_MISFIT = 1e-6  # of the total, where single precision ends


class GroupFit(NamedTuple):
    """A variance group's ``members``, their inputs and fit, and its weights (r, p) in a contrast."""

    members: np.ndarray
    inputs: Inputs
    fit: Weighted
    contrast: np.ndarray


class _Node:
    """The fit at one σ² (voxels,) to flips of ``null`` (voxels, inputs). The contrast is (voxels, r, p).

    The contrast's covariance is exp(``log_size``) × ``shape``: (voxels, 1) and (r, r, voxels, 1).
    """

    def __init__(self, inputs: Inputs, between: np.ndarray, null: np.ndarray, contrast: np.ndarray) -> None:
        precision, fit = 1 / (inputs.variances + between[:, None]), inputs.fit(between)
        squared = fit.weights * precision
        gram = inputs.gram(squared)
        trace = precision.sum(axis=1) - np.einsum("vij,vij->v", fit.cov, gram)
        total = np.maximum((squared * null**2).sum(axis=1), 1e-300)
        betas = fit.cov @ (inputs.basis.T * (fit.weights * null)[:, None])
        pulls = 2 * inputs.basis.T * (squared * null)[:, None] - gram @ betas
        unit = np.sqrt(np.mean(betas**2, axis=(1, 2), keepdims=True)) + 1e-150
        # With one regressor the effect is a multiple of β, which saves a third of the matrix product.
        self._multiple = (contrast * unit).swapaxes(0, 1).astype(np.float32) if contrast.shape[2] == 1 else None
        effects = contrast @ betas if self._multiple is None else betas[:, :0]
        rows = np.hstack([effects, betas / unit, pulls * unit / total[:, None, None]])
        self._rows = np.ascontiguousarray(rows.swapaxes(0, 1), np.float32)
        self._ends = effects.shape[1], effects.shape[1] + contrast.shape[2]
        self._ratio = (total / np.maximum(trace, 1e-300)).clip(1e-20, 1e20).astype(np.float32)[:, None]
        covariance = np.einsum("vrp,vpq,vsq->rsv", contrast, fit.cov, contrast, optimize=True)[..., None]
        size = np.einsum("rrvf->vf", covariance)
        self.log_size, self.shape = np.log(size).astype(np.float32), (covariance / size).astype(np.float32)

    def __call__(self, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Effects (r, voxels, flips), and yᵀPPy / tr P (voxels, flips), which is over 1 where σ² should rise."""
        effects, betas, pulls = np.split(times_signs(self._rows, signs), self._ends)
        left = 1 - (betas[0] * pulls[0] if len(betas) == 1 else np.einsum("pvf,pvf->vf", betas, pulls))
        np.maximum(left, _LEAST_MISFIT, out=left)
        left *= self._ratio
        return effects if self._multiple is None else self._multiple * betas, left


def _ladder(inputs: Inputs, null: np.ndarray) -> list[np.ndarray]:
    """Values of σ² from 0 to one that no flip can exceed."""
    typical, largest = inputs.typical_variance(), inputs.largest_variance()
    mean_square = (inputs.trust * null**2).sum(axis=1) / np.maximum(inputs.dof, 1)
    top = np.log1p((mean_square + np.sqrt(mean_square * largest)) / typical)
    step = np.minimum(top / (_NODES - 1), np.log1p(_EQUAL_WEIGHTS * largest / typical) / (_NODES - 2))
    return [typical * np.expm1(place) for place in (*(k * step for k in range(_NODES - 1)), top)]


class _FlippedGroup:
    def __init__(self, method: str, group: GroupFit, null: np.ndarray, contrast: np.ndarray) -> None:
        ones = np.ones(len(null))
        if method in ("ols", "fixed"):
            ladder = [group.inputs.mean_square if method == "ols" else 0 * ones]
        else:
            ladder = _ladder(group.inputs, null)
        self._nodes = [_Node(group.inputs, between, null, contrast) for between in ladder]
        self._method = method

    def __call__(self, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The group's part of the effects (r, voxels, flips) and of their covariances (r, r, voxels, flips)."""
        first = self._nodes[0]
        effects, ratio = first(signs)
        if len(self._nodes) == 1:
            covariance = first.shape * np.exp(first.log_size)
            return effects, covariance * ratio if self._method == "ols" else covariance
        lower, slope = effects.copy(), np.log(ratio, out=ratio)
        log_size, shape = np.repeat(first.log_size, signs.shape[1], axis=1), first.shape
        for below, above in pairwise(self._nodes):
            upper, ratio = above(signs)
            rise, slope = np.maximum(slope, 0), np.log(ratio, out=ratio)
            share = rise / (rise - np.minimum(slope, -1e-12))  # of this step that lies under the root
            effects += share * (upper - lower)
            log_size += share * (above.log_size - below.log_size)
            if len(effects) > 1:
                shape = shape + share * (above.shape - below.shape)
            lower = upper
        return effects, shape * np.exp(log_size)


def flip_inputs(flips: Flips, name: str, method: str, observed: Student, groups: Sequence[GroupFit]) -> Flipped:
    """``observed`` is the contrast that these ``groups`` give. Methods that sample are flipped as FLAME 1."""
    whitener = np.linalg.inv(np.linalg.cholesky(observed.scale))
    pull = np.linalg.solve(observed.scale, observed.mean[:, :, None])
    parts = []
    for group in groups:
        null = group.fit.residuals + group.inputs.predictions((group.fit.cov @ group.contrast.T @ pull)[:, :, 0])
        parts.append((_FlippedGroup(method, group, null, whitener @ group.contrast), flips.subjects[group.members]))

    def statistic(signs: np.ndarray) -> np.ndarray:
        (effects, covariances), *others = (part(signs[subjects]) for part, subjects in parts)
        for more_effects, more_covariances in others:
            effects, covariances = effects + more_effects, covariances + more_covariances
        return t_or_f(effects, covariances)

    width = 2 * max(group.contrast.shape[1] for group in groups) + observed.mean.shape[1] ** 2
    return flips.tally(name, observed, statistic, width)
