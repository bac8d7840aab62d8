"""Friston et al. (2002) figures 15 and 16: one simulated PET slice, with and without an activation."""

import warnings
from functools import cache

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import stpeb
from figures.measures import Measures, rmse
from stpeb.io.images import Space
from stpeb.operators.gaussian import point_spread
from stpeb.workflows.simulate import Anatomy, mni_anatomy, simulate_pet

CENTRE_MM = (-36, 24, 12)
SIDE, SCANS = 32, 16
BLOB_FWHM_MM, PSF_FWHM_MM = 16, 8
PEAK, GAMMA = 0.5, 0.1


@cache
def frontal_slice() -> Anatomy:
    brain = mni_anatomy()
    centre = np.rint(np.linalg.solve(brain.space.affine, [*CENTRE_MM, 1])[:3]).astype(int)
    x, y, z = centre - (SIDE // 2, SIDE // 2, 0)
    space = Space((SIDE, SIDE, 1), brain.space.affine @ nib.affines.from_matvec(np.eye(3), [x, y, z]))
    return Anatomy(space, np.ones(space.shape, bool), brain.grey[x : x + SIDE, y : y + SIDE, z : z + 1])


def simulate(head: Anatomy, theta: np.ndarray, rng: np.random.Generator) -> tuple[nib.Nifti1Image, pd.DataFrame]:
    """``theta`` multiplies a regressor of ±1 (section 5.1). The noise has a variance of 1 before the blur."""
    psf = point_spread(head.grid, (PSF_FWHM_MM, PSF_FWHM_MM, 0))
    impulse = np.zeros(head.space.shape)
    impulse[SIDE // 2, SIDE // 2] = 1
    blurred_sd = np.linalg.norm(psf @ impulse.ravel())
    scans, design = simulate_pet(head, 2 * theta, rng, scans=SCANS, psf_fwhm_mm=PSF_FWHM_MM, noise_sd=blurred_sd)
    return scans, pd.DataFrame({"task": np.where(design.condition == "task", 1.0, -1.0), "constant": 1.0})


def analyse(
    head: Anatomy, scans: nib.Nifti1Image, design: pd.DataFrame, basis: str, gamma: float
) -> dict[str, np.ndarray]:
    images = {"mask": head.space.image(head.mask), "gm": head.space.image(head.grey)}
    options = {"psf_fwhm": PSF_FWHM_MM, "gamma": gamma, "basis": basis, "quiet": True}
    with warnings.catch_warnings():
        # The paper's 64 modes are too few for this slice, as every fit would say.
        warnings.filterwarnings("ignore", "The global modes keep only")
        fit = stpeb.fit(scans, design=design, contrasts="theta=task", **images, **options)
    return {name: image.get_fdata() for name, image in fit.maps["theta"].items()}


def _draw_maps(row: np.ndarray, truth: np.ndarray, maps: dict[str, np.ndarray]) -> None:
    panels = [
        ("truth", truth, "RdBu_r", (-PEAK, PEAK)),
        ("least squares", maps["effect"], "RdBu_r", (-PEAK, PEAK)),
        ("posterior mean", maps["postmean"], "RdBu_r", (-PEAK, PEAK)),
        (f"P(effect > {GAMMA})", maps["ppm"], "plasma", (0, 1)),
        ("t", maps["t"], "RdBu_r", (-8, 8)),
    ]
    for axes, (title, volume, colours, limits) in zip(row, panels, strict=True):
        shown = axes.imshow(volume[:, :, 0].T, colours, clim=limits, origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
        axes.figure.colorbar(shown, ax=axes, shrink=0.6)


def _score(truth: np.ndarray, maps: dict[str, np.ndarray]) -> Measures:
    found = maps["ppm"] > 0.95
    return {
        "voxels above γ": np.sum(truth > GAMMA),
        "voxels with P > 0.95": found.sum(),
        "false ones": np.sum(found & (truth <= GAMMA)),
        "the PPM shows something": found.any(),
        "voxels with t at p < 0.05 uncorrected": np.sum(maps["t"] > stats.t.isf(0.05, SCANS - 2)),
        "peak of the posterior mean": maps["postmean"].max(),
        "RMSE of least squares": rmse(maps["effect"], truth),
        "RMSE of the posterior mean": rmse(maps["postmean"], truth),
    }


def draw(figure: Figure, rng: np.random.Generator) -> Measures:
    """By the paper's 64 modes and by the default method. As in the paper, every row has the same noise."""
    head = frontal_slice()
    noise_seed = rng.integers(2**32)
    cases = {
        "Fig. 15, 64 modes": (PEAK, "global"),
        "Fig. 15, default method": (PEAK, "local"),
        "Fig. 16, 64 modes": (0, "global"),
        "Fig. 16, default method": (0, "local"),
    }
    measures: Measures = {}
    for row, (case, (peak, basis)) in zip(figure.subplots(4, 5), cases.items(), strict=True):
        truth = head.blob(CENTRE_MM, BLOB_FWHM_MM, peak)
        scans, design = simulate(head, truth, np.random.default_rng(noise_seed))
        maps = analyse(head, scans, design, basis, GAMMA)
        _draw_maps(row, truth, maps)
        row[0].set_ylabel(case)
        # The paper may mean γ as a size of task − rest, which is twice the parameter.
        lenient = analyse(head, scans, design, basis, GAMMA / 2)["ppm"] > 0.95
        scores = _score(truth, maps) | {
            "γ on task − rest, voxels with P > 0.95": lenient.sum(),
            "γ on task − rest, false ones": np.sum(lenient & (truth <= GAMMA / 2)),
            "γ on task − rest, the PPM shows something": lenient.any(),
        }
        for name, value in scores.items():
            measures[f"{case}, {name}"] = value
    return measures
