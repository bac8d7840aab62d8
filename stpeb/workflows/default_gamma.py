"""What a user is told when the default γ, one prior sd, may mislead."""

from collections.abc import Iterable, Mapping
from typing import Any

from stpeb.errors import listed, warn
from stpeb.workflows.maps import CONFIDENT
from stpeb.workflows.result import add_notes, drop_notes

# A PPM keeps to the cores of activations, so to hide most of the sure signs is ordinary, and worth only a note. It
# misleads where it hides nearly all; or where most of the mask responds, since the response itself then sets γ.
_MOST = 0.5
_NEARLY_ALL = 0.9
_HANDFUL = 50  # hidden voxels: so few are no more than the rim of one small cluster
# Of the voxels with data. A brain fills about a fifth of its image or more, so the mask of a whole one is not small
# even where the images have values outside the head.
_SMALL_MASK = 0.15
_SET_BY_MASK = "A small mask has set the default γ"


def _hides(name: str) -> str:
    return f"The default γ of '{name}' hides"


def advise_on_default_gamma(summary: dict[str, Any], notes: list[str]) -> None:
    """Add any advice both to a new result's ``summary`` and to the command's ``notes``."""
    if summary["options"]["gamma"] is not None:
        return
    advice: list[str] = []
    _check_mask(summary, advice)
    for name, contrast in summary["contrasts"].items():
        if "signs" in contrast:
            _check_against_signs(name, contrast, summary["voxels"]["analysed"], advice)
    add_notes(summary, advice)
    notes.extend(advice)


def _check_mask(summary: Mapping[str, Any], advice: list[str]) -> None:
    voxels = summary["voxels"]
    gammas = [f"{about['gamma']:.3g} for '{name}'" for name, about in summary["contrasts"].items() if "gamma" in about]
    if gammas and summary["options"]["mask"] is not None and voxels["analysed"] < _SMALL_MASK * voxels["in_data"]:
        warn(
            f"{_SET_BY_MASK}: {listed(gammas)}. It is the size of a typical effect in the mask, which has "
            f"{voxels['analysed']:,} of the {voxels['in_data']:,} voxels with data, so a mask about an activation "
            "raises it until little passes. Fit the whole brain, or give --gamma a size that matters.",
            advice,
        )


def _check_against_signs(name: str, contrast: Mapping[str, Any], analysed: int, advice: list[str]) -> None:
    sure = contrast["signs"]["positive"] + contrast["signs"]["negative"]
    shown = contrast["voxels_above_0.95"] + contrast["decreases_above_0.95"]
    hidden = sure - shown
    if hidden <= max(_HANDFUL, _MOST * sure):
        return
    message = (
        f"{_hides(name)} most of what the sign map finds: {sure:,} voxels have a sure sign, and in {shown:,} of them "
        f"the effect is beyond ±{contrast['gamma']:.3g} with a probability above {CONFIDENT}. That γ is the size of a "
        "typical effect, so it is high where much of the mask responds. Look at the map signlogp, or choose a size "
        f"that matters: stpeb ppm DIR --contrast {name} --gamma SIZE."
    )
    if hidden > _NEARLY_ALL * sure or sure > _MOST * analysed:
        warn(message, advice)
    else:
        advice.append(message)


def drop_stale_advice(summary: dict[str, Any], contrasts_left_out: Iterable[str], is_gamma_given: bool) -> None:
    """For a result that keeps only some of a fit's contrasts, perhaps with a new γ."""
    stale = [_hides(name) for name in contrasts_left_out]
    if is_gamma_given:
        stale += [_SET_BY_MASK, *map(_hides, summary["contrasts"])]
    drop_notes(summary, stale)
