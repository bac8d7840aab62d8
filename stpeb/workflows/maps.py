"""The images and the summary of one contrast."""

from typing import Any, NamedTuple

import nibabel as nib
import numpy as np

from stpeb.core.probability import exceedance, t_to_z
from stpeb.io.images import Space
from stpeb.operators.grid import Grid
from stpeb.spatial.results import SpatialFit

CONFIDENT = 0.95


def classical_maps(effect: np.ndarray, variance: np.ndarray, dof: float | np.ndarray) -> dict[str, np.ndarray]:
    t = effect / np.sqrt(variance)
    return {"effect": effect, "variance": variance, "t": t, "z": t_to_z(t, dof)}


class Posterior(NamedTuple):
    """Maps over the mask's voxels, and what ``fit.json`` says of them."""

    maps: dict[str, np.ndarray]
    summary: dict[str, Any]


def posterior_maps(fit: SpatialFit, gamma: float | None, grid: Grid, space: Space) -> Posterior:
    """The posterior's maps and their summary. γ defaults to the root mean square of the prior sd."""
    prior_sd = float(np.sqrt(fit.prior_variance.mean()))
    gamma, sd = prior_sd if gamma is None else gamma, np.sqrt(fit.variance)
    ppm, log_odds = exceedance(fit.mean, sd, gamma)
    best = int(log_odds.argmax())
    summary = {
        "gamma": gamma,
        "prior_sd": prior_sd,
        "voxels_above_0.95": int((ppm > CONFIDENT).sum()),
        "peak": {
            "position_mm": nib.affines.apply_affine(space.affine, np.argwhere(grid.mask)[best]),
            "postmean": fit.mean[best],
            "postsd": sd[best],
            "ppm": ppm[best],
        },
    }
    maps = {"postmean": fit.mean, "postsd": sd, "ppm": ppm, "logodds": log_odds}
    return Posterior(maps, {**summary, **fit.summary})


def as_images(maps: dict[str, np.ndarray], grid: Grid, space: Space) -> dict[str, nib.Nifti1Image]:
    """A map of shape (volumes, voxels) becomes a 4D image."""
    volumes = {stat: grid.unmask(values.astype(np.float32)) for stat, values in maps.items()}
    return {stat: space.image(np.moveaxis(v, 0, 3) if v.ndim > 3 else v) for stat, v in volumes.items()}
