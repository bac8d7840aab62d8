"""Accuracy and calibration on real data, with default options. docs/validation.md has the method.

python scripts/validate.py [NAME ...]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import studies
from scipy import stats

import stpeb
from stpeb.operators.gaussian import LocalMean
from stpeb.operators.grid import Grid
from stpeb.temporal.design import Run, task_regressors

SMOOTHING_MM = (0, 4, 6, 8, 12)
GAMMA = 0.2


def masked(result: stpeb.Result, contrast: str, mask: np.ndarray) -> dict[str, np.ndarray]:
    return {stat: image.get_fdata()[mask] for stat, image in result.maps[contrast].items()}


def r_squared(prediction: np.ndarray, effect: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Plain, and weighted by the inverse noise variance."""
    return np.array(
        [1 - w @ (effect - prediction) ** 2 / (w @ effect**2) for w in (np.ones(len(effect)), 1 / variance)]
    )


def split_half(name: str, **options: object) -> Iterator[str]:
    results = [stpeb.fit(**half, **options, quiet=True) for half in studies.HALVES[name]()]
    mask = np.logical_and(*(result.mask.get_fdata() for result in results))
    grid = Grid(mask, tuple(nib.affines.voxel_sizes(results[0].mask.affine)))
    for contrast in results[0].maps:
        for direction, (fitted, held_out) in (("1 → 2", results), ("2 → 1", results[::-1])):
            fit, new = masked(fitted, contrast, mask), masked(held_out, contrast, mask)
            score = partial(r_squared, effect=new["effect"], variance=new["variance"])
            best = np.max([score(LocalMean(grid, width)(fit["effect"])) for width in SMOOTHING_MM], axis=0)
            total = fit["postsd"] ** 2 + new["variance"]
            dof = (held_out.summary["dof"] * (total / new["variance"]) ** 2).clip(max=1000).round()
            values, index = np.unique(dof, return_inverse=True)
            covered = np.abs(new["effect"] - fit["postmean"]) < stats.t.ppf(0.95, values)[index] * np.sqrt(total)
            strongest = np.abs(fit["z"]) >= np.percentile(np.abs(fit["z"]), 99.5)
            ours, theirs = (" / ".join(f"{value:.3f}" for value in pair) for pair in (score(fit["postmean"]), best))
            coverage = f"{covered.mean():.0%} | {covered[strongest].mean():.0%}"
            yield f"| {name} | {contrast} | {direction} | {ours} | {theirs} | {coverage} |"


def _with_sham(rng: np.random.Generator) -> dict:
    """The localizer, with a condition that did not happen: 12 blocks of 8 s at random times."""
    study = studies.localizer()
    onsets = np.arange(12) * 25 + rng.uniform(0, 16, 12)
    sham = pd.DataFrame({"onset": onsets, "duration": 8.0, "trial_type": "sham"})
    return {**study, "events": pd.concat([study["events"], sham], ignore_index=True), "contrasts": "sham"}


def sham(repeats: int = 3) -> Iterator[str]:
    results = [stpeb.fit(**_with_sham(np.random.default_rng(k)), gamma=GAMMA, quiet=True) for k in range(repeats)]
    shares = [r.summary["contrasts"]["sham"]["voxels_above_0.95"] / r.summary["voxels"]["analysed"] for r in results]
    yield f"Sham events: PPM > 0.95 at γ = {GAMMA} in {', '.join(f'{share:.3%}' for share in shares)} of voxels."


def _blobs(grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """Twelve blobs of 6 to 18 mm and 1 to 4%, cut off at a tenth of their peak."""
    at, truth = np.argwhere(grid.mask) * grid.voxel_mm, np.zeros(grid.size)
    for centre, width, peak in zip(rng.choice(at, 12), rng.uniform(6, 18, 12), rng.uniform(1, 4, 12), strict=True):
        shape = 0.5 ** (4 * ((at - centre) ** 2).sum(axis=1) / width**2)
        truth = np.maximum(truth, peak * shape * (shape > 0.1))
    return truth


def blobs(repeats: int = 5) -> Iterator[str]:
    rows = []
    for seed in range(100, 100 + repeats):
        rng = np.random.default_rng(seed)
        study = _with_sham(rng)
        image, events = study["images"], study["events"]
        mask = stpeb.fit(**study, prior="voxelwise", quiet=True).mask.get_fdata() > 0
        grid = Grid(mask, tuple(nib.affines.voxel_sizes(image.affine)))
        times = {name: rows[["onset", "duration"]].to_numpy() for name, rows in events.groupby("trial_type")}
        response = task_regressors([times], [Run(image.shape[3], 2.0)])[0]["sham"]
        truth, series = _blobs(grid, rng), image.get_fdata(dtype=np.float32)
        series[grid.mask] += np.outer(truth * series[grid.mask].mean(axis=1) / 100, response - response.mean())
        study |= {
            "images": nib.Nifti1Image(series, image.affine),
            "mask": nib.Nifti1Image(1.0 * grid.mask, image.affine),
        }
        fit, glm = masked(stpeb.fit(**study, quiet=True), "sham", grid.mask), _smoothed_glm(study, grid.mask)
        for gamma in (0, GAMMA / 2, GAMMA):
            ours = stats.norm.sf(gamma, fit["postmean"], fit["postsd"]) > 0.95
            for method, found in (("PPM > 0.95", ours), ("nilearn, 6 mm, FDR 5%", glm)):
                true = (found & (truth > gamma)).sum()
                rows.append((gamma, method, true, 1 - true / found.sum() if found.any() else 0))
    for (gamma, method), runs in pd.DataFrame(rows, columns=["gamma", "method", "true", "false"]).groupby(
        ["gamma", "method"]
    ):
        each = ", ".join(f"{share:.1%}" for share in runs.false)
        yield f"Blobs above {gamma}, {method}: {runs.true.mean():.0f} true; {runs.false.mean():.1%} false ({each})."


def _smoothed_glm(study: dict, mask: np.ndarray) -> np.ndarray:
    from nilearn.glm.first_level import FirstLevelModel

    model = FirstLevelModel(t_r=2, hrf_model="spm", smoothing_fwhm=6, high_pass=1 / 128, mask_img=study["mask"])
    with warnings.catch_warnings(action="ignore"):
        model.fit(study["images"], study["events"][["onset", "duration", "trial_type"]])
    return stats.false_discovery_control(stats.norm.sf(model.compute_contrast("sham").get_fdata()[mask])) < 0.05


def synthetic() -> Iterator[str]:
    spm = np.load(Path(__file__).parents[1] / "data" / "reference" / "spm_ppm_synthetic.npz")
    image = nib.Nifti1Image(spm["Y"] * spm["scale"], np.diag([3.0, 3, 3, 1]))
    design, mask = pd.DataFrame({"task": spm["X"][:, 0]}), spm["mask"].astype(bool)
    fit = masked(stpeb.fit(image, design=design, contrasts="task", tr=7, scale="none", quiet=True), "task", mask)
    error, theirs = (mean - spm["true_beta"][mask] for mean in (fit["postmean"], spm["vb_mean"]))
    yield (
        f"SPM's synthetic set: RMSE {np.sqrt(np.mean(error**2)):.3f}; SPM's variational Bayes "
        f"{np.sqrt(np.mean(theirs**2)):.3f}. 90% intervals cover {np.mean(np.abs(error) < 1.645 * fit['postsd']):.0%}."
    )


CHECKS: dict[str, Callable[[], Iterator[str]]] = {name: partial(split_half, name) for name in studies.HALVES}
CHECKS |= {check.__name__: check for check in (sham, blobs, synthetic)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CHECKS)} (default: all)")
    names = parser.parse_args().names or CHECKS
    print(
        "| Data | Contrast | Halves | R², stpeb | R², best smoothing | Coverage | Strongest 0.5% |\n" + "|---" * 7 + "|"
    )
    for chosen in names:
        for line in CHECKS[chosen]():
            print(line, flush=True)
