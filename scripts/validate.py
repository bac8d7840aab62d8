"""False positives and coverage where the truth is known, with default options. docs/validation.md has the method.

python scripts/validate.py [NAME ...]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import studies
from scipy import stats
from validate_prior import with_sham

import stpeb
from stpeb.design.bases import isolated_peak
from stpeb.design.matrix import Run
from stpeb.design.task import task_regressors
from stpeb.geometry.volume import Volume
from stpeb.io.opening import open_image, with_meshes
from stpeb.workflows.simulate import mni_anatomy, simulate_pet

GAMMA = 0.2


def masked(result: stpeb.Result, contrast: str, mask: np.ndarray) -> dict[str, np.ndarray]:
    return {stat: image.get_fdata()[mask] for stat, image in result.maps[contrast].items()}


def _blobs(grid: Volume, rng: np.random.Generator) -> np.ndarray:
    """Twelve blobs of 6 to 18 mm and 1 to 4%, cut off at a tenth of their peak."""
    at, truth = np.argwhere(grid.mask) * grid.voxel_mm, np.zeros(grid.size)
    for centre, width, peak in zip(rng.choice(at, 12), rng.uniform(6, 18, 12), rng.uniform(1, 4, 12), strict=True):
        shape = 0.5 ** (4 * ((at - centre) ** 2).sum(axis=1) / width**2)
        truth = np.maximum(truth, peak * shape * (shape > 0.1))
    return truth


def _localizer_grid() -> Volume:
    with warnings.catch_warnings(action="ignore"):
        mask = stpeb.fit(**studies.localizer(), prior="voxelwise", quiet=True).mask
    return Volume(mask.get_fdata() > 0, tuple(nib.affines.voxel_sizes(mask.affine)))


def _responding(study: dict, grid: Volume, truth: np.ndarray) -> dict:
    """The study, with a response of ``truth`` (voxels,) percent to the sham condition."""
    image, events = study["images"], study["events"]
    times = {name: rows[["onset", "duration"]].to_numpy() for name, rows in events.groupby("trial_type")}
    response = task_regressors([times], [Run(image.shape[3], 2.0)]).columns["sham"] / isolated_peak(8.0)
    series = image.get_fdata(dtype=np.float32)
    series[grid.mask] += np.outer(truth * series[grid.mask].mean(axis=1) / 100, response - response.mean())
    images, mask = (nib.Nifti1Image(data, image.affine) for data in (series, 1.0 * grid.mask))
    return study | {"images": images, "mask": mask}


def blobs(repeats: int = 5) -> Iterator[str]:
    rows, grid = [], _localizer_grid()
    for seed in range(100, 100 + repeats):
        rng = np.random.default_rng(seed)
        study, truth = with_sham("blocks", rng), _blobs(grid, rng)
        study = _responding(study, grid, truth)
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


def _balls(grid: Volume, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Labels of 36 balls of 6 to 12 mm radius that do not touch, and each voxel's share of its ball's radius."""
    at, labels, depth = grid.indices * grid.voxel_mm, np.zeros(grid.size, int), np.zeros(grid.size)
    while labels.max() < 36:
        distance, radius = np.linalg.norm(at - rng.choice(at), axis=1), rng.uniform(6, 12)
        if not labels[distance < radius + 6].any():
            labels[distance < radius], depth[distance < radius] = labels.max() + 1, distance[distance < radius] / radius
    return labels, depth


def regions(repeats: int = 3) -> Iterator[str]:
    """A third of the regions hold a plateau, a third a blob, and the rest nothing. Needs CHOLMOD."""
    rows, grid = [], _localizer_grid()
    for seed in range(200, 200 + repeats):
        rng = np.random.default_rng(seed)
        study, (labels, depth) = with_sham("blocks", rng), _balls(grid, rng)
        shape = np.choose(labels % 3, [0, 1, 2 * 0.5 ** (3 * depth**2)])
        truth = shape * np.exp(rng.uniform(np.log(0.2), np.log(2), labels.max() + 1))[labels]
        atlas = nib.Nifti1Image(grid.unmask(1.0 * labels), study["images"].affine)
        result = stpeb.fit(**_responding(study, grid, truth), regions=atlas, draws=1, quiet=True)
        for row in result.summary["contrasts"]["sham"]["joint"]["regions"]:
            kind = ("nothing", "plateaus", "blobs")[row["label"] % 3]
            rows.append({**row, "kind": kind, "truth": truth[labels == row["label"]].mean()})
    table = pd.DataFrame(rows)
    table["z"] = pd.cut(table.truth / table.unshrunk_se, [0, 5, 10, np.inf], right=False)
    for (kind, z), own in table.groupby(["kind", "z"], observed=True):
        posterior = ((own["mean"] - own.truth).abs() < 1.645 * own.sd).mean()
        unshrunk = (
            (own.unshrunk_mean - own.truth).abs() < stats.t.ppf(0.95, own.unshrunk_dof) * own.unshrunk_se
        ).mean()
        yield f"{len(own)} regions of {kind}, z in {z}: 90% intervals cover {posterior:.0%}; unshrunk, {unshrunk:.0%}."


def deconvolution() -> Iterator[str]:
    """A 4 mm field in the MNI grey matter, seen through an 8 mm PSF."""
    head = mni_anatomy()
    grey, images = (
        head.mask & (head.grey > 0.5),
        {"mask": head.space.image(head.mask), "gm": head.space.image(head.grey)},
    )
    for sd in (4, 2, 1, 0.5, 0.1):
        truth = head.prior_draw(4, sd, np.random.default_rng(1))
        scans, design = simulate_pet(head, truth, np.random.default_rng(0))
        fit = masked(
            stpeb.fit(scans, design=design, contrasts="go=task-rest", psf_fwhm=8, **images, quiet=True), "go", grey
        )
        ours, theirs = (np.sqrt(np.mean((fit[stat] - truth[grey]) ** 2)) for stat in ("postmean", "effect"))
        covered = np.mean(np.abs(fit["postmean"] - truth[grey]) < 1.645 * fit["postsd"])
        yield f"A field of sd {sd}: 90% intervals cover {covered:.1%}; RMSE {ours:.3f}, least squares {theirs:.3f}."


def surface() -> Iterator[str]:
    """Fields on both fsLR 32k cortices, as the mean of 16 subjects in noise of sd 1."""
    rng, (maps, meshes) = np.random.default_rng(0), studies.grayordinates()
    models = maps.header.get_axis(1)
    source = open_image(maps, "maps", [])
    with_meshes(source, meshes, [])
    cortex = source.space.geometry(models.surface_mask[:, None, None])

    def draws(fwhm_mm: float, count: int) -> np.ndarray:
        return (cortex.root(fwhm_mm) @ rng.standard_normal((cortex.root(fwhm_mm).shape[1], count))).T

    for prior, sd in (("adaptive", 0.15), ("adaptive", 0.5), ("stationary", 0.15)):
        truth = sd * draws(8, 1)[0]
        effects = truth + (draws(0, 16) + draws(5, 16)) / np.sqrt(2)
        image = nib.Cifti2Image(effects, (nib.cifti2.ScalarAxis([""] * 16), models[models.surface_mask]))
        fit = stpeb.group(image, mesh=meshes, prior=prior, permutations=1, quiet=True).maps["mean"]
        error = studies.array(fit["postmean"]) - truth
        covered, theirs = np.mean(np.abs(error) < 1.645 * studies.array(fit["postsd"])), effects.mean(axis=0) - truth
        yield f"{prior}, sd {sd}: 90% intervals cover {covered:.1%}; RMSE {error.std():.3f}, plain {theirs.std():.3f}."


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


CHECKS: dict[str, Callable[[], Iterator[str]]] = {
    check.__name__: check for check in (blobs, regions, deconvolution, surface, synthetic)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CHECKS)} (default: all)")
    names = parser.parse_args().names or CHECKS
    for chosen in names:
        for line in CHECKS[chosen]():
            print(line, flush=True)
