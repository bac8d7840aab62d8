"""Small model problems that several tests share."""

import nibabel as nib
import numpy as np
import pandas as pd
import studies
from scipy import signal

from stpeb.cluster.runtime import Runtime
from stpeb.design.bases import event_response
from stpeb.geometry.mesh import Cortex, Mesh
from stpeb.geometry.surface import Surface
from stpeb.geometry.volume import Volume
from stpeb.io.images import Space
from stpeb.io.meshes import Shape
from stpeb.operators.gaussian import correlated_draw
from stpeb.spatial.contrast import Contrast
from stpeb.spatial.noise.variance import NoiseImages
from stpeb.spatial.setup import Settings, prepare
from stpeb.workflows.simulate import Anatomy, simulate_pet


def values(result, stat, contrast=None):
    image = result.maps[contrast or next(iter(result.maps))][stat]
    return np.asarray(image.dataobj) if isinstance(image, nib.Nifti1Image) else studies.array(image)


def sheet(rows, columns, side="CortexLeft", gap_mm=None, step_mm=2.0):
    """A flat mesh; or one folded double, so that its halves lie ``gap_mm`` apart like the banks of a sulcus."""
    flat = step_mm * np.indices((rows, columns)).reshape(2, -1).T.astype(float)
    flat[:, 1] += step_mm / 2 * (np.arange(len(flat)) // columns % 2)
    along, points = flat[:, 0] - flat[:, 0].mean(), np.c_[np.zeros(len(flat)), flat]
    if gap_mm:
        points[:, 0], points[:, 1] = gap_mm / 2 * np.sign(along), np.abs(along)
    points[:, 0] += 30 if side == "CortexRight" else -30
    corners = np.arange(len(flat)).reshape(rows, columns)
    a, b, c, d = (own.ravel() for own in (corners[:-1, :-1], corners[:-1, 1:], corners[1:, :-1], corners[1:, 1:]))
    odd = (a // columns % 2 == 1)[:, None]
    triangles = np.where(odd, np.c_[a, d, c], np.c_[a, b, c]), np.where(odd, np.c_[a, b, d], np.c_[b, d, c])
    return Shape("the sheet", side, points, np.vstack(triangles))


def surface(shape, mask=None):
    mesh = Mesh((Cortex(shape.side, np.arange(len(shape.points)), shape.points, shape.triangles),))
    return Surface((np.ones(len(shape.points), bool) if mask is None else mask)[:, None, None], mesh)


def on_surface(grid, fwhm_mm, rng, count):
    return (grid.root(fwhm_mm) @ rng.standard_normal((grid.root(fwhm_mm).shape[1], count))).T


def anatomy(shape, voxel_mm, rng, rounded=True):
    """An ellipsoid with ribbons of grey matter."""
    space = Space(shape, np.diag([*np.broadcast_to(voxel_mm, 3), 1.0]))
    radius = sum(((axis - (n - 1) / 2) / (n / 2)) ** 2 for axis, n in zip(np.indices(shape), shape, strict=True))
    grid = Volume((radius < 1.3) | (not rounded), space.voxel_mm)
    return Anatomy(space, grid.mask, 1 / (1 + np.exp(-3 * correlated_draw(grid, 12, rng) - 1)))


def noise(grid, rng, count, parts):
    """Images of unit variance from {FWHM: share}."""
    draws = [sum(np.sqrt(v) * correlated_draw(grid, w, rng) for w, v in parts.items()) for _ in range(count)]
    return np.array(draws)[:, grid.mask]


def spatial_fit(grid, effect, residuals, grey=None, **settings):
    """The set-up and the fit for an effect whose noise is like ``residuals``."""
    residuals = np.array(residuals)
    variance = (residuals**2).mean(axis=0)
    noise = NoiseImages(variance, len(residuals), residuals, np.ones(grid.size))
    setup = prepare(Runtime(), grid, Settings(**settings), noise, grey)
    return setup, Contrast(setup, effect, variance).fit()


def write_pet(folder):
    rng = np.random.default_rng(0)
    head = anatomy((14, 12, 8), (3, 3, 4), rng)
    scans, design = simulate_pet(head, head.blob((21, 18, 16), 12, 8), rng, scans=12, psf_fwhm_mm=5)
    nib.save(scans, folder / "pet.nii.gz")
    nib.save(head.space.image(head.mask), folder / "brain.nii.gz")
    nib.save(head.space.image(head.grey), folder / "gm.nii.gz")
    design.to_csv(folder / "scans.tsv", sep="\t", index=False)
    return {"images": "pet.nii.gz", "design": "scans.tsv", "contrasts": "go=task-rest", "quiet": True}


def fmri(effect, rng, *, scans=120, rho=0.3, tr=2.0):
    """Blocks whose response peaks at ``effect`` (x, y, z) percent, in AR(1) noise of 1 percent."""
    events = pd.DataFrame(
        {"onset": np.arange(11.0, max(scans * tr - 20, 12), 40), "duration": 20.0, "trial_type": "go"}
    )
    response = event_response(np.arange(scans) * tr, events[["onset", "duration"]].to_numpy())
    white = rng.standard_normal((*effect.shape, scans + 50))
    coloured = np.empty_like(white)
    rho = np.broadcast_to(rho, effect.shape)
    for value in np.unique(rho):
        coloured[rho == value] = signal.lfilter([np.sqrt(1 - value**2)], [1, -value], white[rho == value])
    series = 100 + effect[..., None] * (response - response.mean()) / response.max() + coloured[..., 50:]
    image = nib.Nifti1Image(7 * series.astype(np.float32), np.diag([3.0, 3, 3, 1]))
    image.header.set_zooms((3, 3, 3, tr))
    image.header.set_xyzt_units("mm", "sec")
    return image, events


def write_bids(root, subjects=3):
    """Two runs a participant of the task ``tap``, with fMRIPrep's derivatives."""
    rng, space, effect = np.random.default_rng(0), "space-MNI152NLin2009cAsym", np.zeros((9, 9, 6))
    effect[3:6, 3:6, 2:4] = 2
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"] + ["framewise_displacement", "dvars"]
    for subject in (f"sub-{number:02}" for number in range(1, subjects + 1)):
        raw, derived = root / subject / "func", root / "derivatives" / "fmriprep" / subject
        for folder in (raw, derived / "func", derived / "anat"):
            folder.mkdir(parents=True)
        for stem in (f"{subject}_task-tap_run-{run}" for run in (1, 2)):
            bold, events = fmri(effect, rng, scans=80)
            events.to_csv(raw / f"{stem}_events.tsv", sep="\t", index=False)
            nib.save(bold, derived / "func" / f"{stem}_{space}_desc-preproc_bold.nii.gz")
            (derived / "func" / f"{stem}_{space}_desc-preproc_bold.json").write_text('{"RepetitionTime": 2}')
            mask = nib.Nifti1Image(1.0 * (np.indices(effect.shape)[0] > 0), bold.affine)
            nib.save(mask, derived / "func" / f"{stem}_{space}_desc-brain_mask.nii.gz")
            confounds = pd.DataFrame(0.1 * rng.random((80, 8)), columns=names)
            confounds.iloc[0, -2:] = np.nan
            table = derived / "func" / f"{stem}_desc-confounds_timeseries.tsv"
            confounds.to_csv(table, sep="\t", index=False, na_rep="n/a")
        grey = nib.Nifti1Image(rng.uniform(0.3, 1, (27, 27, 18)), np.eye(4))
        nib.save(grey, derived / "anat" / f"{subject}_{space}_label-GM_probseg.nii.gz")
    return root
