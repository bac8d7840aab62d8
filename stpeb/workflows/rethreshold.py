"""`ppm`: a new threshold for a stored fit."""

import os
from dataclasses import replace

import numpy as np

from stpeb.io.opening import open_image
from stpeb.workflows import options
from stpeb.workflows.maps import CONFIDENT, as_images, tabulate, threshold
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
    name = pick_contrast(stored, contrast, "--contrast", source)
    running = Running(None, None, None, None, "none", out, report, overwrite, quiet)
    running.protect([open_image(stored.maps[name]["effect"], "effect map", []).path])
    mask = opened_mask(stored)
    grid, before = mask.space.geometry(mask.volume() > 0), stored.summary["contrasts"][name]

    def values(stat: str) -> np.ndarray:
        return open_image(stored.maps[name][stat], f"{stat} map", []).volume()[grid.mask].astype(float)

    gamma, dof = before["gamma"] if gamma is None else gamma, values("dof") if before["posterior"] == "t" else None
    maps, summary = threshold(values("postmean"), values("postsd"), gamma, grid, mask.space, dof)
    summary |= tabulate(maps, probability, least, grid, mask.space, flat_prior=dof is not None)
    kept = {key: value for key, value in before.items() if key != "joint"}  # its probabilities were for the old γ
    whole = {key: value for key, value in stored.summary.items() if key != "simulation"}
    whole |= {"options": {**whole["options"], "gamma": gamma}, "contrasts": {name: kept | summary}}
    images = {name: {**stored.maps[name], **as_images(maps, grid, mask.space)}}
    return running.finish(replace(stored, maps=images, summary=plain(whole)))
