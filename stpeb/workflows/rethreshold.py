"""`ppm`: a new threshold for a stored fit."""

import os
from dataclasses import replace

import numpy as np

from stpeb.core.magnitude import Magnitude
from stpeb.errors import InputError
from stpeb.io.opening import open_image
from stpeb.workflows import options
from stpeb.workflows.maps import CONFIDENT, MAGNITUDE_STATS, as_images, tabulate, threshold, threshold_magnitude
from stpeb.workflows.result import Result, load, opened_mask, pick_contrast, plain
from stpeb.workflows.running import Running


def ppm(
    source: str | os.PathLike | Result,
    *,
    contrast: str | None = None,
    gamma: float | None = None,
    probability: float = CONFIDENT,
    min_voxels: int = 1,
    out: str | os.PathLike | None = None,
    report: bool = True,
    overwrite: bool = False,
    quiet: bool = False,
) -> Result:
    """A new PPM and cluster table for one contrast of a result, or of its folder, without refitting.

    ``gamma`` defaults to the fit's. The table lists the clusters of ``min_voxels`` or more whose PPM exceeds
    ``probability``; see `Result.clusters`.
    """
    gamma, least = options.gamma(gamma), options.count("--min-voxels", min_voxels, 10**9) or 1
    (probability,) = options.numbers("--probability", probability, (1,), 0, 1 - 1e-12, "a number from 0 to under 1")
    stored = source if isinstance(source, Result) else load(source)
    name = pick_contrast(stored, contrast, "--contrast", source, needing="ppm")
    running = Running(None, None, None, None, "none", out, report, overwrite, quiet)
    running.protect([open_image(stored.maps[name]["ppm"], "PPM", []).path])
    mask = opened_mask(stored)
    grid, before = mask.space.geometry(mask.volume() > 0), stored.summary["contrasts"][name]

    def values(stat: str) -> np.ndarray:
        return open_image(stored.maps[name][stat], f"{stat} map", []).volume()[grid.mask].astype(float)

    gamma, dof = before["gamma"] if gamma is None else gamma, values("dof") if before["posterior"] == "t" else None
    if before["posterior"] != "rms":
        maps, summary = threshold(values("postmean"), values("postsd"), gamma, grid, mask.space, dof)
    elif gamma > 0:
        maps, summary = threshold_magnitude(Magnitude(*map(values, MAGNITUDE_STATS)), gamma, grid, mask.space)
    else:
        raise InputError(f"--gamma is {gamma:g}, which the size of the F contrast '{name}' always exceeds. Raise it.")
    summary |= tabulate(maps, probability, least, grid, mask.space, flat_prior=dof is not None)
    kept = {key: value for key, value in before.items() if key != "joint"}  # its probabilities were for the old γ
    whole = {key: value for key, value in stored.summary.items() if key != "simulation"}
    whole |= {"options": {**whole["options"], "gamma": gamma}, "contrasts": {name: kept | summary}}
    images = {name: {**stored.maps[name], **as_images(maps, grid, mask.space)}}
    with running.claim():
        return running.finish(replace(stored, maps=images, summary=plain(whole)))
