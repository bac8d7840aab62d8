"""Simulated whole-brain inputs, written a volume at a time."""

import shutil
from collections.abc import Iterable
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import studies

from stpeb.design.bases import event_response
from stpeb.io.opening import open_image, with_meshes
from stpeb.operators.gaussian import correlated_draw
from stpeb.workflows.demonstration import activations
from stpeb.workflows.simulate import Anatomy, mni_anatomy, simulate_pet


def write_series(path: Path, head: Anatomy, count: int, volumes: Iterable[np.ndarray], dtype: type) -> Path:
    """``volumes`` are values over the mask."""
    header, volume = head.space.image(head.grey).header, np.zeros(head.space.shape, dtype, "F")
    header.set_data_shape((*head.space.shape, count))
    header.set_data_dtype(dtype)
    inside = np.ravel_multi_index(np.nonzero(head.mask), head.space.shape, order="F")
    with nib.openers.ImageOpener(path, "wb") as file:
        header.write_to(file)
        for values in volumes:
            volume.ravel("F")[inside] = values
            file.write(volume.ravel("F").data)
    return path


def fmri(folder: Path, voxel_mm: float, scans: int, suffix: str) -> tuple[Path, Path, Path]:
    """The series, its events and its mask. The noise is AR(1), and half its variance is two voxels smooth."""
    rng, head, stem = np.random.default_rng(0), mni_anatomy(voxel_mm), folder / f"{voxel_mm}mm-{scans}"
    events = pd.DataFrame({"onset": np.arange(10, 2 * scans - 30, 40), "duration": 20, "trial_type": "go"})
    events.to_csv(f"{stem}.tsv", sep="\t", index=False)
    nib.save(head.space.image(head.mask), f"{stem}-mask.nii")
    effect, grid = (0.2 * activations(head)[head.mask]).astype(np.float32), head.grid
    smooth = np.array([correlated_draw(grid, 2 * voxel_mm, rng)[head.mask] for _ in range(40)], np.float32)

    def volumes() -> Iterable[np.ndarray]:
        noise = np.zeros(grid.size, np.float32)
        for response in event_response(2.0 * np.arange(scans), events[["onset", "duration"]].to_numpy()).tolist():
            mixed = rng.standard_normal(len(smooth), np.float32) @ smooth / len(smooth) ** 0.5
            noise = 0.3 * noise + mixed + rng.standard_normal(grid.size, np.float32)
            yield 1000 + 10 * (response * effect + noise)

    bold = write_series(Path(f"{stem}{suffix}"), head, scans, volumes(), np.int16)
    return bold, Path(f"{stem}.tsv"), Path(f"{stem}-mask.nii")


def grayordinates(folder: Path, scans: int) -> tuple[Path, list[Path]]:
    """A CIFTI series like that of `fmri`, for its events, and the meshes."""
    rng, (maps, meshes) = np.random.default_rng(0), studies.grayordinates()
    source = open_image(maps, "maps", [])
    with_meshes(source, meshes, [])
    root = source.space.geometry(np.ones(source.space.shape, bool)).root(4.0)
    smooth = (root @ rng.standard_normal((root.shape[1], 40))).T.astype(np.float32)
    events = np.array([(onset, 20) for onset in range(10, 2 * scans - 30, 40)])
    effect, noise = 5 * np.maximum(maps.get_fdata().mean(axis=0) - 0.15, 0), np.zeros(smooth.shape[1], np.float32)
    series = np.empty((scans, len(noise)), np.float32)
    for scan, response in zip(series, event_response(2.0 * np.arange(scans), events), strict=True):
        mixed = rng.standard_normal(len(smooth), np.float32) @ smooth / len(smooth) ** 0.5
        noise = 0.3 * noise + mixed + rng.standard_normal(len(noise), np.float32)
        scan[:] = 1000 + 10 * (response * effect + noise)
    image = nib.Cifti2Image(series, (nib.cifti2.SeriesAxis(0, 2, scans), source.space.models))
    image.to_filename(path := folder / "bold.dtseries.nii")
    return path, meshes


def bids(root: Path, bold: Path, events: Path, count: int) -> Path:
    """A preprocessed data set in which every participant has this run, of TR 2 s."""
    root.mkdir()
    (root / "task-go_bold.json").write_text('{"RepetitionTime": 2}')
    for subject in (f"sub-{number:04}" for number in range(count)):
        raw, derived = root / subject / "func", root / "derivatives" / "fmriprep" / subject / "func"
        for folder in (raw, derived):
            folder.mkdir(parents=True)
        shutil.copy(events, raw / f"{subject}_task-go_events.tsv")
        (derived / f"{subject}_task-go_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz").symlink_to(bold.resolve())
    return root


def small_run(folder: Path, seed: int = 0) -> tuple[Path, Path]:
    """80 scans of 12 × 12 × 8 voxels, and their events."""
    events = pd.DataFrame({"onset": np.arange(10, 140, 40), "duration": 20, "trial_type": "go"})
    events.to_csv(folder / "small.tsv", sep="\t", index=False)
    series = np.random.default_rng(seed).normal(1000, 10, (12, 12, 8, 80)).astype(np.float32)
    series[4:8, 4:8, 3:5] += 20 * event_response(2.0 * np.arange(80), events[["onset", "duration"]].to_numpy())
    nib.save(nib.Nifti1Image(series, np.diag([3.0, 3, 3, 1])), folder / "small.nii.gz")
    return folder / "small.nii.gz", folder / "small.tsv"


def pet(folder: Path, head: Anatomy, truth: np.ndarray) -> list:
    """The command that fits 16 scans with an 8 mm PSF. The demo's scans, if ``truth`` is its activations."""
    scans, design = simulate_pet(head, truth, np.random.default_rng(0))
    for name, image in {"pet": scans, "mask": head.space.image(head.mask), "gm": head.space.image(head.grey)}.items():
        nib.save(image, folder / f"{name}.nii")
    design.to_csv(folder / "scans.tsv", sep="\t", index=False)
    fit = ["fit", folder / "pet.nii", "--design", folder / "scans.tsv", "--contrast", "go=task-rest", "--psf-fwhm", 8]
    return [*fit, "--mask", folder / "mask.nii", "--gm", folder / "gm.nii", "--out", folder / "fit", "--no-report"]
