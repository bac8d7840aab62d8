"""Whole processes side by side. `python scripts/benchmark.py [NAME ...]`; docs/benchmarks.md has the method."""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import measure
import nibabel as nib
import numpy as np
import studies

from stpeb.workflows.simulate import mni_anatomy, simulate_pet

PEER = Path(__file__).with_name("nilearn_glm.py")


def localizer(folder: Path, repeats: int) -> None:
    bold, events = (studies.DATA / "fmri_localizer" / name for name in ("bold.nii.gz", "events.tsv"))
    places = studies.LOCALIZER["places"]
    fit = ["fit", bold, "--events", events, "--tr", 2, "--out", folder / "fit", "--contrast", f"places={places}"]
    runs = {
        "nilearn": lambda: measure.python(PEER, bold, events, 2, places, folder),
        "stpeb fit": lambda: measure.stpeb(*fit),
        "stpeb fit --no-report": lambda: measure.stpeb(*fit, "--no-report"),
    }
    side_by_side(runs, repeats)


def side_by_side(runs: dict[str, Callable[[], measure.Cost]], repeats: int) -> dict[str, measure.Cost]:
    """Take turns, keep each one's fastest run, and compare it with the first's."""
    rounds = [[run() for run in runs.values()] for _ in range(repeats)]
    best = dict(zip(runs, map(measure.fastest, zip(*rounds, strict=True)), strict=True))
    first = next(iter(best.values()))
    for name, cost in best.items():
        time, memory = cost.wall_s / first.wall_s, cost.peak_gb / first.peak_gb
        print(f"  {name}: {cost}; {time:.2f} x the time, {memory:.2f} x the memory", flush=True)
    return best


def mni_pet(folder: Path, repeats: int) -> None:
    """16 scans at 2 mm with an 8 mm PSF, and a truth drawn from the paper's prior."""
    rng, head = np.random.default_rng(0), mni_anatomy()
    truth = head.prior_draw(4, 4, rng)
    scans, design = simulate_pet(head, truth, rng)
    images = {"pet": scans, "mask": head.space.image(head.mask), "gm": head.space.image(head.grey)}
    for name, image in images.items():
        nib.save(image, folder / f"{name}.nii")
    design.to_csv(folder / "scans.tsv", sep="\t", index=False)
    fit = ["fit", folder / "pet.nii", "--design", folder / "scans.tsv", "--contrast", "go=task-rest", "--psf-fwhm", 8]
    fit += ["--mask", folder / "mask.nii", "--gm", folder / "gm.nii", "--out", folder / "fit", "--no-report"]
    print(f"  {head.mask.sum():,} voxels: {measure.fastest([measure.stpeb(*fit) for _ in range(repeats)])}")
    grey = head.mask & (head.grey > 0.5)
    mean, sd, effect = (
        nib.load(folder / "fit" / f"contrast-go_stat-{stat}_statmap.nii.gz").get_fdata()[grey]
        for stat in ("postmean", "postsd", "effect")
    )
    ours, theirs = (np.sqrt(np.mean((estimate - truth[grey]) ** 2)) for estimate in (mean, effect))
    covered = np.mean(np.abs(mean - truth[grey]) < 1.645 * sd)
    print(f"  in grey matter, 90% intervals cover {covered:.1%}; RMSE {ours:.3f}, least squares {theirs:.3f}")


BENCHMARKS = {benchmark.__name__: benchmark for benchmark in (localizer, mni_pet)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    print(measure.machine())
    for chosen in arguments.names or BENCHMARKS:
        print(chosen, flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            BENCHMARKS[chosen](Path(scratch), arguments.repeats)
