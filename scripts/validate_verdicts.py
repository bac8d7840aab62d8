"""The three-way map's other two verdicts: decreases under the null, and effects that are called smaller than γ.

python scripts/validate_verdicts.py takes about 20 minutes.
"""

import warnings
from itertools import chain, product

import nibabel as nib
import numpy as np
import pandas as pd
import splits
from scipy import ndimage, stats

import stpeb
from stpeb.report.findings import Findings
from stpeb.workflows.scenes import Opened

SHAPE, AFFINE = (28, 28, 20), np.diag([3.0, 3, 3, 1])
NOISES = {"rough": 0.0, "smooth": 1.3}  # the smoothing kernel's sd, in voxels
NULL_STUDIES, DRAWS = 100, 4


def field(rng: np.random.Generator, sigma: float, count: int = 1) -> np.ndarray:
    draws = ndimage.gaussian_filter(rng.standard_normal((*SHAPE, count)), (sigma, sigma, sigma, 0), mode="wrap")
    return draws / draws.std()


def blobs(rng: np.random.Generator, peak: float) -> np.ndarray:
    centres, voxels = rng.uniform(4, np.subtract(SHAPE, 4), (4, 3)), np.moveaxis(np.indices(SHAPE), 0, -1)
    return peak * np.max([np.exp(-((voxels - centre) ** 2).sum(axis=-1) / 8) for centre in centres], axis=0)


TRUTHS = {
    "blobs of 2γ": lambda rng: blobs(rng, 2),
    "blobs of 4γ": lambda rng: blobs(rng, 4),
    "a smooth field of sd γ": lambda rng: field(rng, 2)[..., 0],
    "a rough field of sd γ": lambda rng: field(rng, 0)[..., 0],
    "1.2γ everywhere": lambda _: np.full(SHAPE, 1.2),
}


def findings(result: stpeb.Result) -> Findings:
    return Opened(result).findings(next(iter(result.maps)))


def simulated(rng: np.random.Generator, truth: np.ndarray, sigma: float, error: float, gamma: float | None) -> Findings:
    """16 scans, whose effect has this standard ``error``."""
    noise = field(rng, sigma, 16)[*map(slice, truth.shape)]
    scans = nib.Nifti1Image(100 + 2 * error * noise + truth[..., None] * ([1, 0] * 8), AFFINE)
    design, mask = pd.DataFrame({"condition": ["a", "b"] * 8}), nib.Nifti1Image(np.ones(truth.shape), AFFINE)
    return findings(stpeb.fit(scans, design=design, contrasts="x=a-b", mask=mask, gamma=gamma, quiet=True))


def held_out(split: splits.Split) -> str:
    """A small group's verdicts at the default γ, judged by the study's other subjects."""
    mask = split.image(np.ones(split.mask.sum()))
    result = stpeb.group(split.image(split.parts[0].values.T), mask=mask, permutations=1, quiet=True)
    opened, (effect, variance, dof) = Opened(result), split.parts[1].least_squares({"all": 1})
    found = opened.findings("mean")
    size, error = (opened.values(split.image(own))[found.is_small] for own in (abs(effect), np.sqrt(variance)))
    if not len(size):
        return "0% |  | "
    refuted = size - stats.t.ppf(0.95, dof) * error > found.gamma
    return f"{found.is_small.mean():.0%} | {np.mean(size > found.gamma):.1%} | {refuted.mean():.1%}"


def nulls(shape: tuple[int, ...], noise: str) -> str:
    rng = np.random.default_rng(0)
    found = [simulated(rng, np.zeros(shape), NOISES[noise], 1, None) for _ in range(NULL_STUDIES)]
    ups, downs = sum(bool(one.increases) for one in found), sum(bool(one.decreases) for one in found)
    return f"Of {NULL_STUDIES} null studies of {shape} in {noise} noise, {ups} show an increase and {downs} a decrease."


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    print("| group | called small | of those, over γ in the others | significantly so")
    for split in chain(splits.battery(), splits.pain(), splits.pain21()):
        print(f"| {split.name} {next(iter(split.contrasts))} | {held_out(split)}", flush=True)
    print("| truth | noise | error / γ | called small | of those, over γ | of those over γ, called small")
    for (name, draw), (noise, sigma), error in product(TRUTHS.items(), NOISES.items(), (0.5, 1.5, 4)):
        truths = [draw(rng) for _ in range(DRAWS)]
        small = np.concatenate([simulated(rng, truth, sigma, error, 1).is_small for truth in truths])
        large = np.abs(truths).ravel() > 1
        wrong = (small & large).sum()
        shares = small.mean(), wrong / max(small.sum(), 1), wrong / large.sum()
        print(f"| {name} | {noise} | {error} |", " | ".join(f"{share:.1%}" for share in shares), flush=True)
    for shape, noise in product((SHAPE, (18, 18, 12)), NOISES):
        print(nulls(shape, noise), flush=True)
