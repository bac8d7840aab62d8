"""From the options of `group` that choose its method, to a model that can fit blocks of voxels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stpeb.errors import InputError
from stpeb.flame.estimates import Block
from stpeb.flame.integrated import Chains
from stpeb.flame.methods import METHODS, SAMPLING_METHODS, IndependentInputs
from stpeb.flame.permutation import Flips
from stpeb.flame.repeated import RepeatedMeasures
from stpeb.flame.robust import Outliers
from stpeb.hierarchy.visits import visit_covariance
from stpeb.workflows import options
from stpeb.workflows.group.design import GroupDesign

SAMPLES, PERMUTATIONS = 3000, 1000
_CHECKED_VALUES = 200_000
Model = IndependentInputs | RepeatedMeasures


@dataclass(frozen=True)
class Method:
    """Checked options."""

    name: str
    samples: int | None
    seed: int
    threshold_z: float
    permutations: int
    robust: bool

    @classmethod
    def read(
        cls,
        name: Any,
        *,
        has_variances: bool,
        samples: Any,
        seed: Any,
        threshold_z: Any,
        permutations: Any,
        robust: Any,
    ) -> "Method":
        name = options.choice("--method", name or ("flame1" if has_variances else "ols"), METHODS)
        options.needs("--variances", **{f"--method {name}": name != "ols" and not has_variances})
        options.needs("--method flame12 or mcmc", **{"--samples": samples and name not in SAMPLING_METHODS})
        (length,) = options.numbers("--samples", samples or SAMPLES, (1,), 100, 10**6, "100 to 1,000,000")
        (threshold,) = options.numbers("--threshold-z", threshold_z, (1,), 1.5, 10, "a z from 1.5 to 10")
        flips = options.count("--permutations", PERMUTATIONS if permutations is None else permutations, 100_000, low=0)
        chain = int(length) if name in SAMPLING_METHODS else None
        return cls(name, chain, options.seed(seed), threshold, flips or 0, bool(robust))

    def require_suited_to(self, design: GroupDesign) -> None:
        if design.is_repeated and self.name not in ("ols", "flame1"):
            raise InputError(f"--method {self.name} cannot fit repeated measures. With --subject-column, leave it out.")


def build(design: GroupDesign, method: Method, sample: Block, outliers: Outliers, voxels: int) -> Model:
    """``sample`` is a block from all over the brain, which has ``voxels`` in all."""
    basis = design.model.basis
    flips = _flips(design, method, design.subjects) if method.permutations else None
    every = 1 + len(basis) * voxels // _CHECKED_VALUES
    if not design.is_repeated:
        near = method.threshold_z if method.name == "flame12" else None
        chains = None if method.samples is None else Chains(method.samples, method.seed, near)
        contrast_flips = {
            name: _flips(design, method, subjects)
            for name, subjects in design.flipped_together.items()
            if flips is not None and not np.array_equal(subjects, design.subjects)
        }
        return IndependentInputs(method.name, design.groups, chains, flips, every, contrast_flips=contrast_flips)

    visits = np.full((design.subjects.max() + 1, np.bincount(design.subjects).max()), -1)
    for subject, row in enumerate(visits):
        own = np.flatnonzero(design.subjects == subject)
        row[: len(own)] = own
    covariance = _pooled_covariance(design, method, sample, outliers)
    contrasts = {name: design.model.estimators(weights) @ basis for name, weights in design.weights.items()}
    model = RepeatedMeasures(basis, visits, covariance[visits[:, :, None], visits[:, None]], contrasts, flips, every)
    for name in contrasts:
        if not model.dof(name):
            raise InputError(
                f"Contrast '{name}' cannot be tested: too few subjects ({len(visits)}) are left to estimate its "
                "variance. Use fewer regressors or rows, and check that --subject-column names the subjects."
            )
    return model


def _flips(design: GroupDesign, method: Method, subjects: np.ndarray) -> Flips:
    signs = Flips.draw_signs(int(subjects.max()) + 1, method.permutations, np.random.default_rng(method.seed))
    return Flips(signs, subjects, method.threshold_z, tuple(sorted(design.f_tests)))


def _pooled_covariance(design: GroupDesign, method: Method, sample: Block, outliers: Outliers) -> np.ndarray:
    """From the voxels that have the most inputs. Outliers are left out of it if they will be de-weighted."""
    present = sample.trust > 0
    sample = sample.subset(present.sum(axis=1) >= np.median(present.sum(axis=1)))
    fitted = outliers.fitted(sample)
    residuals = np.nan_to_num(sample.effects - fitted) * (np.sqrt(outliers.input_trust) if method.robust else 1)
    sds = np.sqrt((residuals**2).mean(axis=1))
    stated = None
    if sample.variances is not None and method.name != "ols":
        relative = np.where(sample.trust, sample.variances, np.nan) / np.maximum(sds[:, None], 1e-30) ** 2
        stated = np.ma.median(np.ma.masked_invalid(relative), axis=0).filled(0)
    scaled = residuals[sds > 0] / sds[sds > 0, None]
    return visit_covariance(scaled.T, design.model.basis, design.subjects, design.kinds, stated)
