"""`ppm`: a new threshold for a stored fit."""

import os
from dataclasses import replace

import numpy as np

from stpeb.core.probability import log_wrong_sign, sign_log_p
from stpeb.errors import InputError, public
from stpeb.io.images import ImageLike
from stpeb.io.opening import open_image
from stpeb.report.findings import Findings
from stpeb.spelling import spelled
from stpeb.workflows import options
from stpeb.workflows.default_gamma import drop_stale_advice
from stpeb.workflows.display import Display
from stpeb.workflows.f_posterior import TOO_NOISY, check_low_probabilities
from stpeb.workflows.maps import CONFIDENT, as_images, tabulate, threshold, threshold_magnitude
from stpeb.workflows.result import Result, add_notes, drop_notes, load, opened_mask, pick_contrast, plain
from stpeb.workflows.running import Running
from stpeb.workflows.scenes import Opened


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

    The sign map depends on none of these options, and stays as it is.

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
    notes: list[str] = []
    display = Display.read(background, atlas, opened_mask(stored))
    running.require_room_for(display.file_names)
    result = _thresholded(stored, name, gamma, probability, least, notes)
    if contrast is None and len(stored.maps) > 1:
        notes.append(f"Only '{name}' was thresholded anew. For another, give {spelled('--contrast', 'contrast')}.")
    with running.claim():
        return running.finish(display.applied_to(result), notes + display.notes)


def _sign_map(found: Findings) -> np.ndarray | None:
    """Of a t contrast. Folders of earlier releases have none, but their posterior under any prior is normal."""
    if found.signs is not None:
        return found.signs.signlogp
    if found.dof is not None:  # a flat prior
        return None
    return sign_log_p(log_wrong_sign(found.mean, found.sd))


def _thresholded(
    stored: Result, name: str, gamma: float | None, probability: float, least: int, notes: list[str]
) -> Result:
    """A result with that contrast alone."""
    opened, contrast = Opened(stored), stored.summary["contrasts"][name]
    grid, space, found = opened.grid, opened.space, opened.findings(name)
    is_gamma_given = gamma is not None
    gamma = found.gamma if gamma is None else gamma
    if found.magnitude is None:
        maps, about = threshold(found.mean, found.sd, gamma, grid, space, found.dof, _sign_map(found))
    elif gamma > 0:
        maps, about = threshold_magnitude(found.magnitude, gamma, grid, space)
        check_low_probabilities(maps, name, gamma, notes)
    else:
        raise InputError(f"--gamma is {gamma:g}, which the size of the F contrast '{name}' always exceeds. Raise it.")
    about |= tabulate(maps, probability, least, grid, space, flat_prior=found.dof is not None)

    # The joint probabilities and the demo's scores were for the old γ.
    contrast = {key: value for key, value in contrast.items() if key != "joint"} | about
    summary = {key: value for key, value in stored.summary.items() if key != "simulation"}
    summary = plain(summary | {"options": summary["options"] | {"gamma": gamma}, "contrasts": {name: contrast}})
    drop_notes(summary, [TOO_NOISY])
    drop_stale_advice(summary, stored.maps.keys() - {name}, is_gamma_given)
    add_notes(summary, notes)
    return replace(stored, maps={name: {**stored.maps[name], **as_images(maps, grid, space)}}, summary=summary)
