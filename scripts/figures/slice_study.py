"""Friston et al. (2002) section 4: one simulated PET slice, with and without an activation."""

from collections.abc import Iterator

import nibabel as nib
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import stpeb
from stpeb.geometry.volume import Volume
from stpeb.io.images import Space
from stpeb.operators.gaussian import point_spread
from stpeb.workflows.simulate import Anatomy, mni_anatomy, simulate_pet

CENTRE_MM = (-36, 24, 12)


def spatial(figure: Figure, _: np.random.Generator) -> Iterator[str]:
    """Figures 15 and 16 by the paper's 64 modes, and a stronger activation by those and by the default method."""
    brain = mni_anatomy()
    x, y, z = np.rint(np.linalg.solve(brain.space.affine, [*CENTRE_MM, 1])[:3]).astype(int) - (16, 16, 0)
    space = Space((32, 32, 1), brain.space.affine @ nib.affines.from_matvec(np.eye(3), [x, y, z]))
    head = Anatomy(space, np.ones(space.shape, bool), brain.grey[x : x + 32, y : y + 32, z : z + 1])
    psf = point_spread(Volume(head.mask, space.voxel_mm), (8, 8, 0))
    noise_sd = np.linalg.norm(psf @ (np.arange(1024) == 16 * 32 + 16).astype(float))  # unit variance before the blur
    cases = {
        "Fig. 15": (0.5, "global"),
        "Fig. 16": (0, "global"),
        "peak × 3": (1.5, "global"),
        "peak × 3, default method": (1.5, "local"),
    }
    for row, (name, (peak, basis)) in zip(figure.subplots(4, 5), cases.items(), strict=True):
        truth = head.blob(CENTRE_MM, 16, peak)
        scans, design = simulate_pet(head, truth, np.random.default_rng(0), noise_sd=noise_sd)
        images = {"mask": space.image(head.mask), "gm": space.image(head.grey)}
        options = {"contrasts": "go=task-rest", "psf_fwhm": 8, "gamma": 0.1, "basis": basis, "quiet": True}
        maps = {s: i.get_fdata() for s, i in stpeb.fit(scans, design=design, **images, **options).maps["go"].items()}
        panels = {"truth": truth, "least squares": maps["effect"], "posterior mean": maps["postmean"]}
        limits = [(-max(peak, 0.5), max(peak, 0.5))] * 3 + [(0, 1), (-8, 8)]
        for axes, (title, volume), clim in zip(
            row, (panels | {"PPM": maps["ppm"], "t": maps["t"]}).items(), limits, strict=True
        ):
            shown = axes.imshow(volume[:, :, 0].T, "plasma" if title == "PPM" else "RdBu_r", clim=clim, origin="lower")
            axes.set(title=title, xticks=[], yticks=[])
            figure.colorbar(shown, ax=axes, shrink=0.6)
        row[0].set_ylabel(name)
        found, errors = maps["ppm"] > 0.95, [np.sqrt(np.mean((maps[s] - truth) ** 2)) for s in ("effect", "postmean")]
        yield (
            f"{name}: PPM > 0.95 in {found.sum()} voxels, {(found & (truth <= 0.1)).sum()} false, of "
            f"{(truth > 0.1).sum()}; t passes 0.05 uncorrected in {(maps['t'] > stats.t.isf(0.05, 14)).sum()}; "
            f"RMSE {errors[0]:.3f} by least squares, {errors[1]:.3f} by the posterior"
        )
