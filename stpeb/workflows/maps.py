"""The images and the summary of one contrast."""

from typing import Any, NamedTuple

import numpy as np

from stpeb.core.magnitude import Magnitude
from stpeb.core.probability import (
    exceedance,
    expected_false_share,
    f_to_z,
    log_wrong_sign,
    sign_log_p,
    t_exceedance,
    t_to_z,
)
from stpeb.geometry.interface import Geometry
from stpeb.io.images import Space
from stpeb.report.signs import Signs
from stpeb.spatial.results import SpatialFit

CONFIDENT = 0.95
_INTENTS = {
    **dict.fromkeys(("z", "zlower", "zupper"), "z score"),
    **dict.fromkeys(("fdrlogp", "clusterlogp", "fwelogp", "signlogp"), "log10 p value"),
    **dict.fromkeys(("effect", "variance", "postmean", "postsd", "ppm", "logodds"), "estimate"),
}
MAGNITUDE_STATS = ("rmscentre", "rmsspread", "rmsdof")  # the fields of a `Magnitude`
CLUSTER_COLUMNS = ("cluster", "voxels", "volume_mm3", "x_mm", "y_mm", "z_mm", "postmean", "postsd", "probability")


def cluster_columns(on_surface: bool, labelled: bool, has_signs: bool) -> tuple[str, ...]:
    """Programs read these by position, so a new column goes last."""
    columns = list(CLUSTER_COLUMNS)
    if on_surface:
        columns[2:2] = ["structure", "area_mm2"]
    if labelled:
        columns.append("label")
    if has_signs:
        columns.append("signlogp")
    return tuple(columns)


def classical_maps(effect: np.ndarray, variance: np.ndarray, dof: float | np.ndarray) -> dict[str, np.ndarray]:
    t = effect / np.sqrt(variance)
    return {"effect": effect, "variance": variance, "t": t, "z": t_to_z(t, dof)}


def f_maps(turned: np.ndarray, variance: np.ndarray, dof: float) -> dict[str, np.ndarray]:
    """From rows (rows, voxels) with independent noise of that variance."""
    f = (turned**2).mean(axis=0) / variance
    return {"F": f, "z": f_to_z(f, len(turned), dof)}


class Posterior(NamedTuple):
    """Maps over the mask's voxels, and what ``fit.json`` says of them."""

    maps: dict[str, np.ndarray]
    summary: dict[str, Any]


def threshold(
    mean: np.ndarray,
    sd: np.ndarray,
    gamma: float,
    grid: Geometry,
    space: Space,
    dof: np.ndarray | None = None,
    signlogp: np.ndarray | None = None,
) -> Posterior:
    """The PPM of a normal posterior or, with ``dof``, of Student's t with the scale ``sd``.

    A sign map does not depend on γ. If there is one, it joins the maps, the tables and the summary.
    """

    def exceeds(centre: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        return exceedance(centre, sd, level) if dof is None else t_exceedance(centre, sd, dof, level)

    ppm, log_odds = exceeds(mean, gamma)
    chance_of_decrease, _ = exceeds(-mean, abs(gamma))
    maps = {"postmean": mean, "postsd": sd, "ppm": ppm, "logodds": log_odds}
    counts: dict[str, Any] = {"decreases_above_0.95": int((chance_of_decrease > CONFIDENT).sum())}
    if signlogp is not None:
        maps["signlogp"] = signlogp
        counts["signs"] = Signs(grid, _as_stored(mean), _as_stored(signlogp)).summary()
    posterior = _summarised(maps, "normal" if dof is None else "t", gamma, grid, space)
    return Posterior(maps, counts | posterior.summary)


def _as_stored(values: np.ndarray) -> np.ndarray:
    """Rounded as in an image, so that counts agree with the files."""
    return values.astype(np.float32).astype(float)


def threshold_magnitude(magnitude: Magnitude, gamma: float, grid: Geometry, space: Space) -> Posterior:
    """The PPM of an F contrast."""
    (mean, sd), (ppm, log_odds) = magnitude.moments(), magnitude.exceedance(gamma)
    maps = {"postmean": mean, "postsd": sd, "ppm": ppm, "logodds": log_odds}
    return _summarised(maps | dict(zip(MAGNITUDE_STATS, magnitude, strict=True)), "rms", gamma, grid, space)


def _summarised(maps: dict[str, np.ndarray], kind: str, gamma: float, grid: Geometry, space: Space) -> Posterior:
    best = int(maps["logodds"].argmax())
    peak = {"position_mm": position_mm(best, grid, space)} | {s: maps[s][best] for s in ("postmean", "postsd", "ppm")}
    summary = {
        "gamma": gamma,
        "posterior": kind,
        "voxels_above_0.95": int((maps["ppm"] > CONFIDENT).sum()),
        "peak": peak,
    }
    return Posterior(maps, summary | tabulate(maps, CONFIDENT, 1, grid, space, flat_prior=kind == "t"))


def position_mm(voxel: int, grid: Geometry, space: Space) -> np.ndarray:
    return space.positions_mm(grid.indices[voxel])


def tabulate(
    maps: dict[str, np.ndarray], probability: float, least: int, grid: Geometry, space: Space, flat_prior: bool
) -> dict[str, Any]:
    """The clusters of at least ``least`` voxels whose PPM exceeds ``probability``, and that set's FDR.

    Under a flat prior the PPM is one minus an uncorrected p, which says nothing of the FDR.
    """
    found, rows = [voxels for voxels in grid.clusters(maps["ppm"] > probability) if len(voxels) >= least], []
    for number, voxels in enumerate(found, 1):
        peak = voxels[maps["logodds"][voxels].argmax()]
        x, y, z = position_mm(peak, grid, space).round(3)
        row = {"cluster": number, "voxels": len(voxels), **space.measure(grid.indices[voxels])}
        row |= {"x_mm": x, "y_mm": y, "z_mm": z, "postmean": maps["postmean"][peak], "postsd": maps["postsd"][peak]}
        row["probability"] = maps["ppm"][peak]
        if "signlogp" in maps:
            row["signlogp"] = maps["signlogp"][peak]
        rows.append(row)
    shown = maps["ppm"][np.concatenate([np.empty(0, int), *found])]
    return {
        "probability": probability,
        "min_voxels": least,
        "voxels_found": len(shown),
        "expected_fdr": None if flat_prior else expected_false_share(shown, probability),
        "clusters": rows,
    }


def posterior_maps(fit: SpatialFit, gamma: float | None, grid: Geometry, space: Space) -> Posterior:
    """The posterior's maps and their summary. γ defaults to the root mean square of the prior sd."""
    prior_sd = float(np.sqrt(fit.prior_variance.mean()))
    sd = np.sqrt(fit.variance)
    signlogp = sign_log_p(log_wrong_sign(fit.mean, sd))
    maps, summary = threshold(fit.mean, sd, prior_sd if gamma is None else gamma, grid, space, signlogp=signlogp)
    return Posterior(maps, {"prior_sd": prior_sd, **fit.summary, **summary})


def as_images(
    maps: dict[str, np.ndarray], grid: Geometry, space: Space, dof: float | None = None, rows: int = 1
) -> dict[str, Any]:
    """A map of shape (volumes, voxels) becomes a 4D image. ``dof`` and ``rows`` go in the headers of t and F."""
    images = {}
    if "dof" in maps and dof is None:
        dof = float(np.median(maps["dof"]))
    intents = {"t": ("t test", (dof,)), "F": ("f test", (rows, dof))}
    for stat, values in maps.items():
        volume = grid.unmask(values.astype(np.float32))
        intent = intents.get(stat, (_INTENTS.get(stat, "none"),))
        images[stat] = space.image(np.moveaxis(volume, 0, 3) if volume.ndim > 3 else volume, intent)
    return images
