"""Group studies in which the truth is known: real subjects with random signs, and simulated noise."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from studies import DATA

import stpeb
from stpeb.geometry.volume import Volume
from stpeb.operators.gaussian import correlated_draw


@dataclass(frozen=True)
class Population:
    """``draw(subjects, rng)`` gives images (subjects, voxels) of noise, whose sd is about 1."""

    grid: Volume
    draw: Callable[[int, np.random.Generator], np.ndarray]

    def image(self, values: np.ndarray) -> nib.Nifti1Image:
        volumes = self.grid.unmask(values.astype(np.float32))
        return nib.Nifti1Image(np.moveaxis(volumes, 0, 3), np.diag([*self.grid.voxel_mm, 1]))

    def analyse(self, effects: np.ndarray, variances: np.ndarray | None = None, **options: Any) -> stpeb.Result:
        stated = None if variances is None else self.image(variances)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return stpeb.group(self.image(effects), variances=stated, quiet=True, **options)

    def values(self, result: stpeb.Result, stat: str, contrast: str = "mean") -> np.ndarray:
        return np.asarray(result.maps[contrast][stat].dataobj)[self.grid.mask]


def simulated(parts: dict[float, float], shape: tuple[int, int, int] = (24, 24, 18)) -> Population:
    """``parts`` are shares of the variance, by the FWHM of their correlation in mm. Voxels are 3 mm."""
    grid = Volume(np.ones(shape, bool), (3.0, 3.0, 3.0))

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        def one() -> np.ndarray:
            return sum(np.sqrt(share) * correlated_draw(grid, fwhm, rng) for fwhm, share in parts.items()).ravel()

        return np.array([one() for _ in range(count)])

    return Population(grid, draw)


def _with_random_signs(mask: nib.Nifti1Image, subjects: Callable[[np.random.Generator], np.ndarray]) -> Population:
    """Each subject's image less the mean of all, so that only its own part is left."""

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        images = subjects(rng)
        images = images - images.mean(axis=0)
        return (
            images[rng.permutation(len(images))[:count]]
            * rng.choice([-1, 1], (count, 1))
            / np.median(images.std(axis=0))
        )

    return Population(Volume(mask.get_fdata() > 0, tuple(nib.affines.voxel_sizes(mask.affine))), draw)


@cache
def pain59() -> Population:
    """Heat, or heat − warmth."""
    mask, heat, warmth = (nib.load(DATA / "pain59" / f"{name}.nii.gz") for name in ("mask", "heat", "warmth"))
    heat, warmth = (image.get_fdata()[mask.get_fdata() > 0].T for image in (heat, warmth))
    return _with_random_signs(mask, lambda rng: heat - rng.integers(2) * warmth)


@cache
def battery() -> Population:
    """The difference of two conditions, chosen anew for each study. Each half of a subject's data is an input."""
    mask, betas = (nib.load(DATA / "task_battery" / f"{name}.nii.gz") for name in ("mask", "betas"))
    table = pd.read_csv(DATA / "task_battery" / "betas.tsv", sep="\t")
    values = betas.get_fdata(dtype=np.float32)[mask.get_fdata() > 0].T

    def subjects(rng: np.random.Generator) -> np.ndarray:
        first, second = rng.choice(table.condition.unique(), 2, replace=False)
        return values[table.condition == first] - values[table.condition == second]

    return _with_random_signs(mask, subjects)


POPULATIONS: dict[str, Callable[[], Population]] = {
    "white": lambda: simulated({0: 1}),
    "mixed": lambda: simulated({0: 0.5, 8: 0.3, 30: 0.2}),
    "smooth": lambda: simulated({14: 1}),
    "pain59": pain59,
    "task_battery": battery,
}


def blobs(grid: Volume, rng: np.random.Generator, count: int = 4) -> np.ndarray:
    """(voxels,): blobs of 10 to 20 mm and 1 to 2.5 sds of the noise, cut off at a tenth of their peak."""
    at, truth = grid.indices * grid.voxel_mm, np.zeros(grid.size)
    for centre in rng.choice(at, count):
        shape = 0.5 ** (4 * ((at - centre) ** 2).sum(axis=1) / rng.uniform(10, 20) ** 2)
        truth = np.maximum(truth, rng.uniform(1, 2.5) * shape * (shape > 0.1))
    return truth


VISIT_CONTRASTS = {
    "quiet": "a2+b2-a1-b1",
    "within": "a3+b3-a1-b1",
    "between": "a1+a2+a3-b1-b2-b3",
    "mixed": "a3-a1-b3+b1",
}
VISIT_F_CONTRASTS = {"within_F": "a2+b2-a1-b1,a3+b3-a1-b1", "mixed_F": "a2-a1-b2+b1,a3-a1-b3+b1"}


def visits(
    population: Population, sizes: tuple[int, int], missed: float, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    """Null images of groups a and b at three visits, of which the last has 4 times the sd, and `group`'s keywords.

    Visits correlate by 0.5. Later ones are ``missed`` with this chance.
    """
    images, rows = [], []
    for subject, arm in enumerate("a" * sizes[0] + "b" * sizes[1]):
        shared, *own = population.draw(4, rng)
        for visit, sd in enumerate((1, 1, 4)):
            if not visit or rng.random() >= missed:
                images.append(sd * (shared + own[visit]) / np.sqrt(2))
                rows.append({"subject": f"s{subject}", "cell": f"{arm}{visit + 1}"})
    design = {"design": pd.DataFrame(rows), "subject_column": "subject"}
    return np.array(images), {**design, "contrasts": VISIT_CONTRASTS, "f_contrasts": VISIT_F_CONTRASTS}
