"""`stpeb group`."""

from functools import partial
from pathlib import Path

import flame_sets
import nibabel as nib
import numpy as np
import studies

import stpeb
from benchmarks import inputs, measure
from stpeb.workflows.simulate import mni_anatomy

_CLASSICAL = ("--prior", "none", "--permutations", 0)


def flame(_: Path, repeats: int) -> None:
    """Needs the 'benchmark' extra."""
    from pymare.estimators import VarianceBasedLikelihoodEstimator

    rng, design = np.random.default_rng(0), np.ones((30, 1))
    variances = rng.uniform(0.1, 1.9, (20_000, 30))
    effects = np.sqrt(variances + 1) * rng.standard_normal(variances.shape)

    def ours() -> None:
        for block in np.split(np.arange(len(effects)), 4):
            flame_sets.run("flame1", design, [1.0], effects[block], variances[block])

    def theirs() -> None:
        VarianceBasedLikelihoodEstimator("REML").fit(effects[:5000].T, variances[:5000].T, design)

    rate, peer = len(effects) / measure.cpu_seconds(ours, repeats), 5000 / measure.cpu_seconds(theirs, repeats)
    print(f"  voxels a CPU second at 30 subjects: FLAME 1 {rate:,.0f}, PyMARE's REML {peer:,.0f}; {rate / peer:.1f} x")


def hybrid(folder: Path, repeats: int) -> None:
    data = studies.DATA / "pain21"
    group = ["group", "--effects", *sorted(data.glob("contrast_*")), "--variances", *sorted(data.glob("var_*"))]
    group += ["--mask", data / "mask.nii.gz", "--rescale", "--no-report"]
    flame12 = partial(measure.stpeb, *group, "--method", "flame12", "--dof", *(studies.pain_sizes() - 1))
    # That release had neither a spatial prior nor sign flips by default.
    before = partial(flame12, "--out", folder / "before", source=measure.first_release(folder))
    runs = {
        f"flame12 at {measure.FIRST_RELEASE}": before,
        "now, with --prior none --permutations 0": partial(flame12, "--out", folder / "same", *_CLASSICAL),
        "now, by default": partial(flame12, "--out", folder / "flame12"),
        "flame1, by default": partial(measure.stpeb, *group, "--out", folder / "flame1"),
    }
    measure.side_by_side(runs, repeats)
    print(
        "  {sampled:,} of {analysed:,} voxels were sampled".format(**stpeb.load(folder / "flame12").summary["voxels"])
    )


def permutations(folder: Path, repeats: int) -> None:
    """5,000 sign flips of pain59, with cluster inference. Both use two cores."""
    data, peer = studies.DATA / "pain59", Path(__file__).with_name("nilearn_permutations.py")
    files = data / "heat.nii.gz", data / "mask.nii.gz"
    group = "group", "--effects", files[0], "--mask", files[1], "--permutations", 5000, "--out", folder / "out"
    runs = {
        "nilearn": partial(measure.python, peer, *files, 5000, folder),
        "stpeb group --no-report": partial(measure.stpeb, *group, "--no-report"),
        "with --prior none": partial(measure.stpeb, *group, "--no-report", "--prior", "none"),
    }
    measure.side_by_side(runs, repeats)


def thousand(folder: Path, repeats: int) -> None:
    """Needs 12 GB of scratch space."""
    rng, head = np.random.default_rng(0), mni_anatomy()
    nib.save(head.space.image(head.mask), folder / "mask.nii")
    size, runs = head.grid.size, {}
    for count in (100, 1000):
        levels = rng.uniform(0.1, 1.9, count).tolist()
        effects = ((1 + level) ** 0.5 * rng.standard_normal(size, np.float32) for level in levels)
        files = ["--effects", inputs.write_series(folder / f"effects{count}.nii", head, count, effects, np.float32)]
        files += ["--variances", inputs.write_series(folder / f"variances{count}.nii", head, count, levels, np.float32)]
        options = "--mask", folder / "mask.nii", "--out", folder / "out", "--no-report"
        runs[f"{count} subjects"] = partial(measure.stpeb, "group", *files, *options)
    measure.side_by_side(runs, repeats)
