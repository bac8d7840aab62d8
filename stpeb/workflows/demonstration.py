"""`demo`: a simulated whole-brain PET study, fitted and reported."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from stpeb.progress import progress_bar
from stpeb.workflows import options
from stpeb.workflows.fit.command import fit
from stpeb.workflows.result import Result
from stpeb.workflows.running import Running
from stpeb.workflows.simulate import Anatomy, mni_anatomy, simulate_pet

_PSF_MM = 8.0
_GAMMA = 1.0
# Centre and FWHM in mm, and peak. The first is where the paper put its activation.
_ACTIVATIONS = (
    ((-36, 24, 12), 16, 5.0),
    ((40, -22, 54), 12, 6.0),
    ((-10, -18, 8), 10, 6.0),
    ((-20, -54, -24), 14, 4.0),
)


def activations(anatomy: Anatomy) -> np.ndarray:
    return np.sum([anatomy.blob(*activation) for activation in _ACTIVATIONS], axis=0)


def demo(
    out: str | os.PathLike | None = "stpeb-demo",
    *,
    voxel_mm: float = 2.0,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    memory_limit: int | str | None = None,
    checkpoint: str | os.PathLike | None = None,
    report: bool = True,
    overwrite: bool = False,
    quiet: bool = False,
) -> Result:
    """Simulate 16 PET scans of the MNI brain with four activations and an 8 mm PSF, and fit them.

    The folder also gets ``truth.nii.gz``, and ``summary["simulation"]`` compares the estimates with it.
    Nothing is downloaded. The other keywords are those of `fit`.
    """
    (voxel_mm,) = options.numbers("--voxel-mm", voxel_mm, (1,), 1, 8, "a size from 1 to 8 mm")
    rng = np.random.default_rng(options.seed(seed))
    running = Running(workers, scheduler, client, memory_limit, checkpoint, out, report, overwrite, quiet)
    keywords = {"workers": workers, "scheduler": scheduler, "client": client, "memory_limit": memory_limit}
    with running.claim():
        return running.finish(_simulated_fit(voxel_mm, rng, quiet, checkpoint=running.checkpoint_folder, **keywords))


def _simulated_fit(voxel_mm: float, rng: np.random.Generator, quiet: bool, **running: Any) -> Result:
    with progress_bar("Simulating scans", None, "step", not quiet):
        anatomy = mni_anatomy(voxel_mm)
        truth = activations(anatomy)
        scans, design = simulate_pet(anatomy, truth, rng, psf_fwhm_mm=_PSF_MM)
    result = fit(
        scans,
        design=design,
        contrasts="task=task-rest",
        mask=anatomy.space.image(anatomy.mask),
        gm=anatomy.space.image(anatomy.grey),
        psf_fwhm=_PSF_MM,
        gamma=_GAMMA,
        quiet=quiet,
        **running,
    )
    maps = {stat: np.asarray(image.dataobj)[anatomy.mask] for stat, image in result.maps["task"].items()}
    true, found = truth[anatomy.mask], maps["ppm"] > 0.95
    result.summary["simulation"] = {
        "rmse_least_squares": float(np.sqrt(np.mean((maps["effect"] - true) ** 2))),
        "rmse_posterior": float(np.sqrt(np.mean((maps["postmean"] - true) ** 2))),
        "voxels_above_gamma": int((true > _GAMMA).sum()),
        "voxels_found": int(found.sum()),
        "voxels_found_falsely": int((found & (true <= _GAMMA)).sum()),
    }
    return replace(result, images={**result.images, "truth": anatomy.space.image(truth)})
