"""Error rates of `stpeb group` where the truth is known. docs/validation.md has the method.

python scripts/validate_group.py [NAME ...]
"""

import argparse
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import flame_sets
import group_studies
import numpy as np
import pandas as pd
from group_studies import POPULATIONS, Population

import stpeb

SIZES = (8, 16, 40)
_FEW_VOXELS = (14, 14, 10)
_FLIPS = 199


def _rngs(count: int, *key: int) -> list[np.random.Generator]:
    return [np.random.default_rng([*key, study]) for study in range(count)]


def _row(label: str, cells: Iterable[str]) -> str:
    return f"| {label} | {' | '.join(cells)} |"


def null_ppm(studies: int = 20) -> Iterator[str]:
    """With default options, the studies that have any voxel with PPM > 0.95."""
    for name, make in POPULATIONS.items():
        population, cells = make(), []
        for size in SIZES:
            results = (population.analyse(population.draw(size, rng), permutations=0) for rng in _rngs(studies, size))
            cells.append(f"{sum(r.summary['contrasts']['mean']['voxels_found'] > 0 for r in results)} of {studies}")
        yield _row(name, cells)


def _errors(result: stpeb.Result, contrast: str = "mean") -> tuple[bool, bool]:
    """Whether any cluster, and any voxel, has a family-wise p of 0.05 or less."""
    found = result.summary["contrasts"][contrast]["family_wise"]
    return bool(found["clusters"]), bool(found.get("voxels"))


def _rates(errors: Iterable[tuple[bool, bool]]) -> str:
    return "{:.1%}, {:.1%}".format(*np.mean(list(errors), axis=0))


def _flat(population: Population, effects: np.ndarray, rng: np.random.Generator, **options: Any) -> stpeb.Result:
    return population.analyse(
        effects, **{"prior": "none", "permutations": _FLIPS, "seed": rng.integers(2**32), **options}
    )


def family_wise(studies: int = 200) -> Iterator[str]:
    """The rates of clusters and of voxels."""
    for name, make in POPULATIONS.items():
        own = make()
        yield _row(
            name, (_rates(_errors(_flat(own, own.draw(n, rng), rng)) for rng in _rngs(studies, n)) for n in SIZES)
        )


def null_design(kind: str, population: Population, size: int, rng: np.random.Generator) -> stpeb.Result:
    """A study of this kind whose contrast, named "mean", is 0."""
    effects, half, options = population.draw(size, rng), np.arange(size) < size / 2, {}
    if kind in ("flame1", "fixed"):
        variances = np.broadcast_to(np.exp(rng.normal(0, 0.7, (size, 1))), effects.shape)
        effects = effects * np.sqrt(variances + 0.5 * (kind == "flame1"))
        options = {"variances": variances, "method": kind}
    elif kind == "covariates":
        age, score = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], size).T
        effects = effects + 3 + 2 * age[:, None]
        options = {"design": pd.DataFrame({"age": age, "score": score}), "contrasts": "mean=score"}
    elif kind == "variance groups":
        few = np.arange(size) < 0.4 * size
        table = pd.DataFrame({"group": np.where(few, "a", "b")})
        effects = 3 + effects * np.where(few, 3, 1)[:, None]
        options = {"design": table, "groups": table, "contrasts": "mean=a-b"}
    elif kind == "paired":
        effects = effects + np.tile(2 * population.draw(size // 2, rng), (2, 1))
        table = pd.DataFrame({"subject": np.arange(size) % (size // 2), "visit": np.where(half, "a", "b")})
        options = {"design": table, "contrasts": "mean=a-b"}
    elif kind == "visits":
        effects, options = group_studies.visits(population, (size // 2, size // 2), 0.1, rng)
        options |= {"contrasts": None, "f_contrasts": {"mean": group_studies.VISIT_F_CONTRASTS["mixed_F"]}}
    elif kind == "robust":
        effects[0] *= 8
        options = {"robust": True}
    return _flat(population, effects, rng, **options)


DESIGNS = ("flame1", "fixed", "covariates", "variance groups", "paired", "visits", "robust")


def designs(studies: int = 200) -> Iterator[str]:
    """Family-wise rates of other models, at 16 and 40 inputs or subjects."""
    population = group_studies.simulated({0: 0.5, 10: 0.5}, _FEW_VOXELS)
    for kind in DESIGNS:
        rates = (
            _rates(_errors(null_design(kind, population, size, rng)) for rng in _rngs(studies, size))
            for size in SIZES[1:]
        )
        yield _row(kind, rates)


def blobs(studies: int = 15) -> Iterator[str]:
    """True voxels with PPM > 0.95, the false share, and the share that the report expects, at 16 subjects."""
    for name, make in POPULATIONS.items():
        population, totals = make(), np.zeros(4)
        for rng in _rngs(studies, 1):
            truth = group_studies.blobs(population.grid, rng)
            result = population.analyse(truth + population.draw(16, rng), permutations=0)
            about, found = result.summary["contrasts"]["mean"], population.values(result, "ppm") > 0.95
            true = truth > about["gamma"]
            totals += true.sum(), (found & true).sum(), (found & ~true).sum(), about["expected_fdr"] * found.sum()
        there, right, false, claimed = totals
        shares = (f"{count / max(right + false, 1):.1%}" for count in (false, claimed))
        yield _row(name, (f"{right / there:.0%}", *shares))


def visits(studies: int = 4) -> Iterator[str]:
    """The share of voxels with an uncorrected p under 0.05."""
    population = POPULATIONS["white"]()
    for sizes, missed in (((8, 8), 0), ((8, 16), 0), ((10, 14), 0.15), ((20, 20), 0.15)):
        rates = []
        for rng in _rngs(studies, *sizes):
            effects, options = group_studies.visits(population, sizes, missed, rng)
            result = _flat(population, effects, rng, **options, permutations=0)
            rates.append({name: np.mean(population.values(result, "z", name) > 1.645) for name in result.maps})
        yield _row(f"{sizes[0]} + {sizes[1]}, {missed:.0%} missed", (f"{r:.1%}" for r in pd.DataFrame(rates).mean()))


def _z(population: Population, effects: np.ndarray, method: str, robust: bool = False) -> np.ndarray:
    options = {"method": method, "robust": robust, "prior": "none", "permutations": 0}
    return population.values(population.analyse(effects, np.full(effects.shape, 0.3), **options), "z")


def robust() -> Iterator[str]:
    """Mean z, as a share of that of the inputs that are sound."""
    population, rng = POPULATIONS["mixed"](), np.random.default_rng(0)
    noise, size = population.draw(20, rng), population.grid.size
    first = np.arange(20)[:, None] == 0
    cases = {
        "no outlier": first & False,
        "one subject": first,
        "one subject in a third of the brain": first & (np.arange(size) < size / 3),
        "another subject in each voxel": np.arange(20)[:, None] == rng.integers(20, size=size),
    }
    for label, outlying in cases.items():
        kept = ~np.broadcast_to(outlying, noise.shape).all(axis=1)
        effects, shares = 0.6 + noise * np.where(outlying, 8, 1), []
        for method in ("ols", "flame1"):
            sound = _z(population, np.where(outlying, np.nan, effects)[kept], method)
            plain, weighted = _z(population, effects, method), _z(population, effects, method, robust=True)
            at = np.broadcast_to(outlying, noise.shape).any(axis=0) | (not outlying.any())
            shares.append(
                f"{method}: {plain[at].mean() / sound[at].mean():.1%}, {weighted[at].mean() / sound[at].mean():.1%}"
            )
        yield _row(label, shares)


def tails() -> Iterator[str]:
    """The largest error of z against brute-force quadrature, for z from 0 to 8."""
    rng = np.random.default_rng(0)
    for count, dof in ((4, 8.0), (8, None), (8, 4.0), (20, 4.0), (20, 30.0)):
        study = flame_sets.ladder(count, dof, rng, 40)
        exact = flame_sets.quadrature_z(study)
        errors = (np.abs(study.run(method)["z"] - exact).max() for method in ("mcmc", "flame12"))
        yield _row(f"{count} subjects, dof {dof}, z to {exact.max():.1f}", (f"{error:.3f}" for error in errors))


def peb_coverage(count: int, between_sd: float, rng: np.random.Generator) -> tuple[float, float, float]:
    """Of one study's subjects by 90% intervals: with the variances known, with their doubt; and of its mean."""
    truth = between_sd * rng.standard_normal(count)
    scans = np.repeat(truth, 4) + 2 * rng.standard_normal(4 * count)
    first = stpeb.Level(np.repeat(np.eye(count), 4, axis=0), [np.eye(4 * count)])
    fit = stpeb.peb(scans, [first, stpeb.Level(np.ones(count), [np.eye(count)])])
    # An interval holds the truth t if P(θ > t) is from 0.05 to 0.95, and then so is P(θ / t > 1).
    rows = np.diag(1 / truth)
    chances = fit.ppm(rows, 1, known_variances=True), fit.ppm(rows, 1), fit.ppm([1], 0, level=2)
    known, doubted, mean = (float(np.mean(np.abs(chance - 0.5) < 0.45)) for chance in chances)
    return known, doubted, mean


def subjects(studies: int = 60) -> Iterator[str]:
    """90% intervals of subjects' effects: `--method peb`; `PebFit` with known variances, and by default."""
    for count, between_sd in ((8, 0.5), (8, 1.0), (8, 2.0), (20, 1.0)):
        rng = np.random.default_rng(count)
        truth, variances = between_sd * rng.standard_normal((5000, count)), rng.uniform(0.2, 2, (5000, count))
        effects = truth + np.sqrt(variances) * rng.standard_normal(truth.shape)
        maps = flame_sets.run("peb", np.ones((count, 1)), [1], effects, variances)
        covered = np.mean(np.abs(maps["subjects_postmean"] - truth.T) < 1.645 * maps["subjects_postsd"])
        arrays = np.mean([peb_coverage(count, between_sd, rng) for rng in _rngs(studies, count)], axis=0)
        yield _row(f"{count} subjects, between sd {between_sd}", (f"{share:.0%}" for share in (covered, *arrays)))


CHECKS: dict[str, Callable[[], Iterator[str]]] = {
    check.__name__: check for check in (null_ppm, family_wise, designs, blobs, visits, robust, tails, subjects)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CHECKS)} (default: all)")
    for chosen in parser.parse_args().names or CHECKS:
        print(f"{chosen}: {CHECKS[chosen].__doc__}")
        for line in CHECKS[chosen]():
            print(line, flush=True)
