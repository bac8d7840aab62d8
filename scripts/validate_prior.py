"""The default prior with nothing to find, and with its inputs in another order. docs/validation.md has the results.

python scripts/validate_prior.py [nulls|bias|order|sham ...] [--studies N] [--prior NAME] [--robust]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import group_studies
import nibabel as nib
import numpy as np
import pandas as pd
import studies
from group_studies import Population, simulated
from scipy import special, stats

import stpeb

SIZES = (8, 16, 40)
NOISES = {"white": {0: 1}, "mixed": {0: 0.5, 8: 0.3, 30: 0.2}, "smooth": {14: 1}}
Distortion = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def lognormal(images: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return np.exp(images) - np.exp(0.5)


def uneven_lognormal(images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The sd also differs threefold across the volume, as that of a ratio does."""
    return lognormal(images, rng) * np.geomspace(1, 3, images.shape[1])


def student(images: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """With 3 degrees of freedom."""
    return stats.t.ppf(special.ndtr(images), 3)


def offsets_and_scales(images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    offsets, log_scales = 0.5 * rng.standard_normal((2, len(images), 1))
    return (images + offsets) * np.exp(log_scales)


DISTORTIONS: dict[str, Distortion] = {
    "normal": lambda images, _: images,
    **{kind.__name__: kind for kind in (lognormal, uneven_lognormal, student, offsets_and_scales)},
}


def distorted(population: Population, distortion: Distortion) -> Population:
    """Its mean is still 0."""
    return replace(population, draw=lambda count, rng: distortion(population.draw(count, rng), rng))


def findings(result: stpeb.Result) -> int:
    """Voxels with a sure sign, and increases and decreases at the default γ, of the first contrast."""
    about = next(iter(result.summary["contrasts"].values()))
    signs = about["signs"]
    return signs["positive"] + signs["negative"] + about["voxels_above_0.95"] + about["decreases_above_0.95"]


def null_studies(population: Population, count: int, rng: np.random.Generator, **options: Any) -> list[stpeb.Result]:
    sizes = np.resize(SIZES, count)
    return [population.analyse(population.draw(size, rng), permutations=0, **options) for size in sizes]


def nulls(count: int, **options: Any) -> Iterator[str]:
    rng = np.random.default_rng(0)
    populations = {
        f"{kind}, {noise}": distorted(simulated(parts, (18, 18, 14)), distortion)
        for kind, distortion in DISTORTIONS.items()
        for noise, parts in NOISES.items()
    }
    populations |= {"task_battery": group_studies.battery(), "pain59": group_studies.pain59()}
    for name, population in populations.items():
        results = null_studies(population, count, rng, **options)
        found = [result for result in results if findings(result)]
        unwarned = sum(not any("prior" in text for text in result.summary["warnings"]) for result in found)
        yield f"{name}: {len(found)} of {count} studies have a finding, {unwarned} with no warning of the prior."


def bias(count: int, **options: Any) -> Iterator[str]:
    """Skewed subjects whose true mean is 0 or 1 everywhere. Their sd is 2.2."""
    rng = np.random.default_rng(0)
    for noise, parts in NOISES.items():
        population = distorted(simulated(parts, (18, 18, 14)), lognormal)
        for truth in (0, 1):
            errors = []
            for size in np.resize(SIZES, count):
                result = population.analyse(truth + population.draw(size, rng), permutations=0, **options)
                errors.append(population.values(result, "postmean").mean() - truth)
            yield f"{noise}, a true mean of {truth}: off by {np.mean(errors):+.3f} ± {stats.sem(errors):.3f}."


def order(count: int, **options: Any) -> Iterator[str]:
    """The first 20 subjects of pain59, and all 59, in other orders and with other seeds."""
    folder, rng = studies.DATA / "pain59", np.random.default_rng(0)
    heat, warmth = (nib.load(folder / f"{name}.nii.gz") for name in ("heat", "warmth"))
    effects = heat.get_fdata() - warmth.get_fdata()
    for size in (20, 59):
        maps = []
        for seed in range(min(count, 6)):
            image = nib.Nifti1Image(effects[..., rng.permutation(size)], heat.affine)
            result = stpeb.group(image, mask=folder / "mask.nii.gz", seed=seed, permutations=0, quiet=True, **options)
            maps.append(result.maps["mean"]["ppm"].get_fdata())
        found = sorted({int((ppm > 0.95).sum()) for ppm in maps})
        yield f"{size} subjects, {len(maps)} orders: the PPM moves by {np.ptp(maps, axis=0).max():.1g}; {found} voxels."


def with_sham(kind: str, rng: np.random.Generator) -> dict[str, Any]:
    """The localizer, with a condition that did not happen: 30 ``brief`` events, or 12 ``blocks`` of 8 s."""
    study = studies.localizer()
    if kind == "brief":
        events = pd.DataFrame({"onset": np.sort(rng.uniform(0, 295, 30)), "duration": 1.0})
    else:
        events = pd.DataFrame({"onset": np.arange(12) * 25 + rng.uniform(0, 16, 12), "duration": 8.0})
    events = pd.concat([study["events"], events.assign(trial_type="sham")], ignore_index=True)
    return {**study, "events": events, "contrasts": "sham"}


def sham(count: int, **options: Any) -> Iterator[str]:
    for kind in ("brief", "blocks"):
        passed, sure = [], []
        for seed in range(min(count, 8)):
            summary = stpeb.fit(
                **with_sham(kind, np.random.default_rng(seed)), gamma=0.2, quiet=True, **options
            ).summary
            about, voxels = summary["contrasts"]["sham"], summary["voxels"]["analysed"]
            passed.append(f"{about['voxels_above_0.95'] / voxels:.3%}")
            sure.append(f"{(about['signs']['positive'] + about['signs']['negative']) / voxels:.2%}")
        yield f"{kind}: PPM > 0.95 at γ = 0.2 in {', '.join(passed)} of voxels; a sure sign in {', '.join(sure)}."


if __name__ == "__main__":
    checks = {check.__name__: check for check in (nulls, bias, order, sham)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(checks)} (default: all)")
    parser.add_argument("--studies", type=int, default=30, help="of each kind")
    parser.add_argument("--prior")
    parser.add_argument("--robust", action="store_true", help="not for sham")
    given = parser.parse_args()
    chosen = {"prior": given.prior} | ({"robust": True} if given.robust else {})
    warnings.simplefilter("ignore")
    for check in given.names or checks:
        for line in checks[check](given.studies, **chosen):
            print(line, flush=True)
