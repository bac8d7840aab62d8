"""`demo`: a simulated whole-brain PET study, fitted and reported."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from stpeb.errors import overheard, public, tell
from stpeb.progress import progress_bar
from stpeb.workflows import options
from stpeb.workflows.comparison import SmoothedGlm, score, smoothed_glm
from stpeb.workflows.fit.command import fit
from stpeb.workflows.maps import CONFIDENT
from stpeb.workflows.result import Result, plain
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


@public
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

    The report compares the result with the truth and with a smoothed GLM, whose maps are among the result's ``images``.
    The numbers are in ``summary["simulation"]``. Nothing is downloaded.

    Parameters
    ----------
    out
        The folder to write, or None to write nothing.
    voxel_mm
        The voxels' size, from 1 to 8 mm. Larger ones are quicker.
    seed
        Of the simulated noise.
    workers, scheduler, client, memory_limit, checkpoint, report, overwrite, quiet
        As in `fit`.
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
    with overheard() as heard:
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
    # Notes on how the simulated input was read are of no use to someone who gave none.
    on_input = set(result.summary["repairs"]) - set(result.summary["warnings"])
    for text, category in heard:
        if text not in on_input:
            tell(text, category)
    result.summary["repairs"] = list(result.summary["warnings"])
    glm = smoothed_glm(
        scans.get_fdata(dtype=np.float32), (design.condition == "task").to_numpy(), anatomy.grid, _PSF_MM
    )
    result.summary["simulation"] = plain(_scores(result, glm, anatomy, truth[anatomy.mask]))
    images = {
        "truth": truth,
        "smoothed_effect": anatomy.grid.unmask(glm.effect),
        "smoothed_z": anatomy.grid.unmask(glm.z),
    }
    return replace(result, images={**result.images, **{name: anatomy.space.image(own) for name, own in images.items()}})


def _scores(result: Result, glm: SmoothedGlm, anatomy: Anatomy, truth: np.ndarray) -> dict[str, Any]:
    maps = {stat: np.asarray(image.dataobj)[anatomy.mask] for stat, image in result.maps["task"].items()}
    peaks = [int(anatomy.blob(*activation)[anatomy.mask].argmax()) for activation in _ACTIVATIONS]
    ours = score(maps["postmean"], maps["ppm"] > CONFIDENT, truth, peaks, _GAMMA)
    return {
        "rmse_least_squares": np.sqrt(np.mean((maps["effect"] - truth) ** 2)),
        "rmse_posterior": ours.pop("rmse"),
        "voxels_above_gamma": (truth > _GAMMA).sum(),
        **ours,
        "peaks_mm": anatomy.space.positions_mm(anatomy.grid.indices[peaks]),
        "smoothed": {"fwhm_mm": _PSF_MM, "z": glm.least_z, **score(glm.effect, glm.found, truth, peaks, _GAMMA)},
    }
