"""`ppm`: a new threshold for a stored fit."""

import os
from dataclasses import replace

import numpy as np

from stpeb.core.magnitude import Magnitude
from stpeb.errors import InputError, public
from stpeb.io.images import ImageLike
from stpeb.io.opening import open_image
from stpeb.spelling import spelled
from stpeb.workflows import options
from stpeb.workflows.display import Display
from stpeb.workflows.maps import CONFIDENT, MAGNITUDE_STATS, as_images, tabulate, threshold, threshold_magnitude
from stpeb.workflows.result import Result, add_notes, load, opened_mask, pick_contrast, plain
from stpeb.workflows.running import Running


@public
def ppm(
    source: str | os.PathLike | Result,
    *,
    contrast: str | None = None,
    gamma: float | None = None,
    probability: float = CONFIDENT,
    min_voxels: int = 1,
    background: ImageLike | None = None,
    atlas: ImageLike | None = None,
    out: str | os.PathLike | None = None,
    report: bool = True,
    overwrite: bool = False,
    quiet: bool = False,
) -> Result:
    """A new PPM and cluster table for one contrast of a result, or of its folder, without refitting.

    Parameters
    ----------
    source
        A result, its folder, or its ``fit.json``.
    contrast
        Its name, which may be left out if there is only one.
    gamma
        The effect size that the PPM must exceed; by default the fit's.
    probability, min_voxels
        Tables and outlines have the clusters of at least ``min_voxels`` whose PPM exceeds ``probability``.
    background, atlas
        As in `fit`. By default the result keeps its own.
    out, report, overwrite
        The folder to write, whether it gets a report and figures, and whether it may replace a result.
    quiet
        Print no notes.

    Examples
    --------
    >>> stpeb.ppm("fmri", gamma=0.5, min_voxels=10).peaks()  # doctest: +SKIP
    """
    gamma, least = options.gamma(gamma), options.count("--min-voxels", min_voxels, 10**9) or 1
    (probability,) = options.numbers("--probability", probability, (1,), 0, 1 - 1e-12, "a number from 0 to under 1")
    stored = source if isinstance(source, Result) else load(source)
    name = pick_contrast(stored, contrast, spelled("--contrast", "contrast"), source, needing="ppm")
    running = Running(None, None, None, None, "none", out, report, overwrite, quiet)
    running.protect([open_image(stored.maps[name]["ppm"], "PPM", []).path])
    mask = opened_mask(stored)
    notes: list[str] = []
    display = Display.read(background, atlas, mask, notes)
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
    add_notes(whole := plain(whole), notes)
    with running.claim():
        return running.finish(display.applied_to(replace(stored, maps=images, summary=whole)), notes)
