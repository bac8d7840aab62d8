"""The group model of independent inputs: each method's estimates for a block of voxels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from stpeb.core.decomposition import studentising
from stpeb.core.probability import KNOWN_DOF
from stpeb.flame.coverage import shared_voxels
from stpeb.flame.design import VarianceGroup
from stpeb.flame.estimates import Block, Estimates, Maps, Noise, Student
from stpeb.flame.integrated import Chains, posteriors, subject_posteriors
from stpeb.flame.mixed import Inputs, Weighted, between_variance
from stpeb.flame.permutation import Flips
from stpeb.flame.quadrature import Part
from stpeb.flame.refitting import GroupFit, flip_inputs

METHODS = ("ols", "fixed", "flame1", "flame12", "mcmc", "peb")
SAMPLING_METHODS = ("flame12", "mcmc")
_UPPER_DOF = 1000.0


@dataclass(frozen=True, eq=False)
class IndependentInputs:
    """The model, fitted by one of the `METHODS`.

    The residuals of the voxels whose numbers are multiples of ``checked_every`` are kept for checks. Those of all
    voxels are kept as images of the noise, if it ``keeps_noise``. A contrast in ``contrast_flips`` has those in
    place of ``flips``.
    """

    method: str
    groups: Sequence[VarianceGroup]
    chains: Chains | None = None
    flips: Flips | None = None
    checked_every: int = 1
    keeps_noise: bool = True
    contrast_flips: Mapping[str, Flips] = field(default_factory=dict)

    @property
    def count(self) -> int:
        """How many inputs there are."""
        return sum(len(group.basis) for group in self.groups)

    @property
    def width(self) -> int:
        """About how many values a fit holds for each voxel."""
        return max(self.count, sum(group.basis.shape[1] ** 2 for group in self.groups))

    def analyse(self, block: Block) -> Estimates:
        inputs = self._inputs(block)
        kept, ruled_out = shared_voxels({name: self._estimable(inputs, name) for name in self.groups[0].contrasts})
        if not kept.all():
            block = block.subset(kept)
            inputs = self._inputs(block)
        parts = [
            Part(own, None if block.dof is None else block.dof[:, group.members], self._between(own))
            for group, own in zip(self.groups, inputs, strict=True)
        ]
        fits = [part.inputs.fit(part.between) for part in parts]
        weights = {name: [group.contrasts[name] for group in self.groups] for name in self.groups[0].contrasts}
        estimates = {name: self._estimate(parts, fits, rows) for name, rows in weights.items()}
        contrasts = {name: self._maps(estimate) for name, estimate in estimates.items()}
        images = {"count": (block.trust > 0).sum(axis=1), "between_variance": np.array([p.between for p in parts])}
        if self.method == "peb":
            images |= self._subjects(parts)
        if self.chains is not None:
            # Quadrature over many groups depends a little on their order, which must not be that of the inputs.
            order = np.argsort([group.label for group in self.groups])
            ordered = {name: [rows[k] for k in order] for name, rows in weights.items()}
            integrated, images["sampled"] = posteriors([parts[k] for k in order], ordered, self.chains, block.voxels)
            for name, posterior in integrated.items():
                contrasts[name] |= posterior.maps()
        flipped = {}
        if self.flips is not None:
            for name, estimate in estimates.items():
                used = [
                    GroupFit(group.members, own, fit, c)
                    for group, own, fit, c in zip(self.groups, inputs, fits, weights[name], strict=True)
                    if c.any()
                ]
                flips = self.contrast_flips.get(name, self.flips)
                flipped[name] = flip_inputs(flips, name, self.method, estimate, used)
        noise, ratio, checked = self._residuals(parts, fits, block)
        return Estimates(block.voxels, contrasts, images, noise, ratio, checked, flipped, ruled_out=ruled_out)

    def _inputs(self, block: Block) -> list[Inputs]:
        stated = np.zeros_like(block.effects) if block.variances is None or self.method == "ols" else block.variances
        arrays = block.effects, stated, block.trust
        return [Inputs(group.basis, *(values[:, group.members] for values in arrays)) for group in self.groups]

    def _estimable(self, inputs: Sequence[Inputs], name: str) -> np.ndarray:
        kept = np.ones(len(inputs[0].dof), bool)
        for group, own in zip(self.groups, inputs, strict=True):
            weights = group.contrasts[name]
            if weights.any():
                kept &= np.abs(weights @ own.unknown).max(axis=(1, 2)) <= 1e-6 * np.abs(weights).max()
                kept &= (own.dof > 0) | (self.method == "fixed")
                kept &= (own.mean_square > 1e-13 * (own.effects**2).mean(axis=1)) | (self.method != "ols")
        return kept

    def _between(self, inputs: Inputs) -> np.ndarray:
        if self.method == "ols":
            return np.where(inputs.mean_square > 0, inputs.mean_square, 1.0)  # 0 only in groups that no contrast uses
        return np.zeros(len(inputs.dof)) if self.method == "fixed" else between_variance(inputs)

    def _estimate(self, parts: Sequence[Part], fits: Sequence[Weighted], rows: Sequence[np.ndarray]) -> Student:
        mean = np.sum([fit.mean @ c.T for fit, c in zip(fits, rows, strict=True)], axis=0)
        cov = np.sum([c @ fit.cov @ c.T for fit, c in zip(fits, rows, strict=True)], axis=0)
        used = [part for part, c in zip(parts, rows, strict=True) if c.any()]
        if self.method == "fixed":
            return Student(mean, cov, np.sum([_first_level_dof(part) for part in used], axis=0))
        return Student(mean, cov, np.min([part.inputs.dof for part in used], axis=0).astype(float))

    def _maps(self, estimate: Student) -> Maps:
        maps = estimate.maps()
        if self.method in ("flame1", "flame12"):
            maps["zlower"] = maps["z"]
            maps["zupper"] = estimate._replace(dof=np.maximum(estimate.dof, _UPPER_DOF)).maps()["z"]
        return maps

    def _subjects(self, parts: Sequence[Part]) -> Maps:
        mean, sd = np.zeros((2, self.count, len(parts[0].between)), np.float32)
        for group, part in zip(self.groups, parts, strict=True):
            mean[group.members], sd[group.members] = (values.T for values in subject_posteriors(part))
        return {"subjects_postmean": mean, "subjects_postsd": sd}

    def _residuals(
        self, parts: Sequence[Part], fits: Sequence[Weighted], block: Block
    ) -> tuple[Noise, np.ndarray, np.ndarray]:
        """The ``noise``, ``variance_ratio`` and ``checked`` of `Estimates`."""
        white, count = np.zeros_like(block.effects, float), (block.trust > 0).sum(axis=1)
        misfit, precision, dof = np.zeros((3, len(count)))
        for group, part, fit in zip(self.groups, parts, fits, strict=True):
            own = np.sqrt(fit.weights) * fit.residuals
            white[:, group.members] = own - own @ group.basis @ group.basis.T
            misfit += (own**2).sum(axis=1)
            precision += fit.weights.sum(axis=1)
            dof += part.inputs.dof
        ratio = np.where(dof > 0, misfit / np.maximum(dof, 1), 1).clip(1e-6)
        mean_square = ratio * count / precision
        images = np.empty((0, len(count)), np.float32)
        if self.keeps_noise:
            full_dof = white.shape[1] - sum(group.basis.shape[1] for group in self.groups)
            gain = np.sqrt(mean_square * full_dof / np.maximum((white**2).sum(axis=1), 1e-200))
            images = (self._studentised(white) * gain).astype(np.float32)
        checked = white[(block.voxels % self.checked_every == 0) & (count == white.shape[1])].T
        return Noise(images, mean_square, dof), ratio, checked

    def _studentised(self, white: np.ndarray) -> np.ndarray:
        """(images, voxels) of unit variance, from whitened residuals (voxels, inputs)."""
        images = []
        for group in self.groups:
            inputs, factors = studentising(group.basis)
            images.append(white[:, group.members][:, inputs].T * factors[:, None])
        return np.vstack(images)


def _first_level_dof(part: Part) -> np.ndarray:
    inputs = part.inputs
    if part.dof is None:
        return np.full(len(inputs.dof), KNOWN_DOF)
    rank = inputs.present.sum(axis=1) - inputs.dof
    return np.maximum(np.where(inputs.present, part.dof, 0).sum(axis=1) - rank, 1.0)
