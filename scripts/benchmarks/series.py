"""`stpeb fit` as a whole process."""

from functools import partial
from pathlib import Path

import numpy as np
import studies

from benchmarks import inputs, measure
from stpeb.workflows.demonstration import activations
from stpeb.workflows.simulate import mni_anatomy

PEER = Path(__file__).with_name("nilearn_glm.py")


def _fit(bold: Path, events: Path, folder: Path, *options: object) -> partial:
    return partial(measure.stpeb, "fit", bold, "--events", events, "--tr", 2, "--out", folder / "fit", *options)


def localizer(folder: Path, repeats: int) -> None:
    bold, events = (studies.DATA / "fmri_localizer" / name for name in ("bold.nii.gz", "events.tsv"))
    places = studies.LOCALIZER["places"]
    fit = partial(_fit, bold, events, folder, "--contrast", f"places={places}")
    more = ["faces=face-house", "bodies=body-object", "objects=object-scramble"]
    runs = {
        "nilearn": partial(measure.python, PEER, bold, events, 2, places, folder),
        "nilearn with its report": partial(measure.python, PEER, bold, events, 2, places, folder, "--report"),
        "stpeb fit": fit(),
        "--no-report --prior voxelwise": fit("--no-report", "--prior", "voxelwise"),
        "--no-report": fit("--no-report"),
        "--no-report, four contrasts": fit(*more, "--no-report"),
    }
    _, reported, whole, _, one, four = measure.side_by_side(runs, repeats)
    print(f"  with both reports: {whole.wall_s / reported.wall_s:.2f} x nilearn's time")
    print(f"  each further contrast costs {(four.wall_s / one.wall_s - 1) / len(more):.2f} of the first")


def large(folder: Path, repeats: int) -> None:
    bold, events, mask = inputs.fmri(folder, 2, 300, ".nii.gz")
    fit = partial(_fit, bold, events, folder, "--contrast", "go", "--mask", mask, "--no-report")
    runs = {"nilearn": partial(measure.python, PEER, bold, events, 2, "go", folder, mask), "stpeb": fit()}
    measure.side_by_side(runs | {"--memory-limit 1GB": fit("--memory-limit", "1GB")}, repeats)


def surface(folder: Path, repeats: int) -> None:
    bold, events, mask = inputs.fmri(folder, 2, 300, ".nii")
    (series, meshes), options = inputs.grayordinates(folder, 300), ("--contrast", "go", "--no-report")
    runs = {
        "2 mm volume, 300 scans": _fit(bold, events, folder, *options, "--mask", mask),
        "91,282 grayordinates, 300 scans": _fit(series, events, folder, *options, "--mesh", *meshes),
    }
    measure.side_by_side(runs, repeats)


def scaling(folder: Path, repeats: int) -> None:
    """Needs 20 GB of scratch space."""
    runs = {}
    for voxel_mm, scans, limit in ((2, 300, "1GB"), (2, 3000, "1GB"), (1, 300, "6GB")):
        bold, events, mask = inputs.fmri(folder, voxel_mm, scans, ".nii")
        options = "--contrast", "go", "--mask", mask, "--no-report", "--memory-limit", limit
        runs[f"{voxel_mm} mm, {scans} scans, limit {limit}"] = _fit(bold, events, folder, *options)
    measure.side_by_side(runs, repeats)


def pet(folder: Path, repeats: int) -> None:
    head = mni_anatomy()
    fit = partial(measure.stpeb, *inputs.pet(folder, head, activations(head)))
    before = partial(fit, "--out", folder / "before", source=measure.first_release(folder))
    runs = {f"the demo's fit at {measure.FIRST_RELEASE}": before, "now": fit}
    measure.side_by_side(runs | {"stpeb demo": partial(measure.stpeb, "demo", "--out", folder / "demo")}, repeats)


def pet_from_prior(folder: Path, repeats: int) -> None:
    head = mni_anatomy()
    fit = partial(measure.stpeb, *inputs.pet(folder, head, head.prior_draw(4, 4, np.random.default_rng(1))))
    measure.side_by_side({f"{head.mask.sum():,} voxels, a strong signal in all grey matter": fit}, repeats)
