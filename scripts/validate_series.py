"""F contrasts, shapes of response, PET frames and imported models. docs/validation.md has the method.

python scripts/validate_series.py [NAME ...]
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import group_studies
import nibabel as nib
import numpy as np
import pandas as pd
import series_studies as simulated
import studies
from scipy import special
from series_studies import values

import stpeb
from stpeb.core.decomposition import Decomposition
from stpeb.design.bases import Shape, cosines, event_response, isolated_peak
from stpeb.geometry.volume import Volume

CATEGORIES = ("body", "face", "house", "object", "scene", "scramble")
ANY = {"any": ",".join(CATEGORIES), "differ": ",".join(f"{name}-scramble" for name in CATEGORIES[:-1])}
SCANS = 160


def _rates(z: np.ndarray) -> str:
    return ", ".join(f"p < {level} in {np.mean(special.ndtr(-z) < level):.2%}" for level in (0.05, 0.001))


def localizer() -> Iterator[str]:
    from nilearn.glm.first_level import FirstLevelModel

    study = studies.localizer() | {"contrasts": None, "quiet": True}
    result = stpeb.fit(**study, f_contrasts=ANY)
    peer = FirstLevelModel(t_r=2, hrf_model="spm", high_pass=1 / 128, mask_img=result.mask)
    peer.fit(study["images"], study["events"][["onset", "duration", "trial_type"]])
    for name, about in result.summary["contrasts"].items():
        rows = np.array([[own.get(column, 0) for column in peer.design_matrices_[0]] for own in about["weights"]])
        theirs = peer.compute_contrast(rows, stat_type="F").get_fdata()[result.mask.get_fdata() > 0]
        ours, found = values(result, name, "z"), values(result, name, "ppm") > 0.95
        held = "; ".join(f"{found[theirs > z].mean():.0%} of the {(theirs > z).sum()} with z > {z}" for z in (5, 6, 8))
        yield (
            f"Localizer, {name}: z correlates {np.corrcoef(ours, theirs)[0, 1]:.3f} with nilearn's. At γ = "
            f"{about['gamma']:.2f} the PPM has {found.sum()} voxels: {held}."
        )


def row_cost() -> Iterator[str]:
    def seconds(rows: int) -> float:
        study, start = studies.localizer() | {"contrasts": "face", "quiet": True}, time.process_time()
        stpeb.fit(**study, f_contrasts={"f": ",".join(CATEGORIES[:rows])} if rows else None)
        return time.process_time() - start

    none, one, six = np.min([[seconds(rows) for rows in (0, 1, 6)] for _ in range(3)], axis=0)
    yield f"An F contrast of six rows costs {(six - none) / (one - none):.2f} times the CPU time of one row."


def null(repeats: int = 6) -> Iterator[str]:
    grid = simulated.box()
    uneven = np.where(grid.indices[:, 0] < 10, 0.0, 0.6)
    for label, fwhm_mm, rho in (("white", 0, 0.3), ("smooth", 9, 0.3), ("uneven serial correlation", 4, uneven)):
        for options in ({"f_contrasts": "f=a,b,c"}, {"f_contrasts": "f=a", "hrf": "fir"}):
            z, shares = [], []
            for seed in range(repeats):
                rng = np.random.default_rng(seed)
                result = simulated.fit(
                    grid, simulated.noise(grid, rng, SCANS, fwhm_mm, rho), simulated.events(rng, SCANS), **options
                )
                z.append(values(result, "f", "z"))
                shares.append(np.mean(values(result, "f", "ppm") > 0.95))
            yield f"Null, {label}, {options}: {_rates(np.array(z))}; PPM in at most {max(shares):.3%}."


def sham(repeats: int = 3) -> Iterator[str]:
    for seed in range(repeats):
        study, rng = studies.localizer() | {"contrasts": None}, np.random.default_rng(seed)
        events = pd.concat([study["events"], simulated.events(rng, 156, "xyz", 3.0)], ignore_index=True)
        result = stpeb.fit(**study | {"events": events}, f_contrasts="f=x,y,z", quiet=True)
        share = np.mean(values(result, "f", "ppm") > 0.95)
        yield f"Three sham conditions in the localizer: {_rates(values(result, 'f', 'z'))}; PPM in {share:.3%}."


def _scored(results: list[tuple[stpeb.Result, np.ndarray]]) -> str:
    """``truth`` is the root mean square of the rows of the contrast f."""
    found = [values(result, "f", "ppm") > 0.95 for result, _ in results]
    above = [truth > result.summary["contrasts"]["f"]["gamma"] for result, truth in results]
    return f"{np.sum(found)} found of {np.sum(above)} above γ; {np.sum(np.array(found) & ~np.array(above))} false"


def recovery(repeats: int = 4) -> Iterator[str]:
    grid = simulated.box()
    for fwhm_mm in (0, 9):
        for label, sizes in (
            ("three rows", (1.5, 1.5, 1.5)),
            ("one row of three", (2, 0, 0)),
            ("weak", (0.6, 0.6, 0.6)),
        ):
            results = []
            for seed in range(repeats):
                rng = np.random.default_rng(seed)
                table, truth = (
                    simulated.events(rng, SCANS),
                    np.array([size * simulated.blobs(grid, rng) for size in sizes]),
                )
                series = np.transpose([simulated.response(table, name, SCANS) for name in "abc"]) @ truth
                result = simulated.fit(
                    grid, series + simulated.noise(grid, rng, SCANS, fwhm_mm), table, f_contrasts="f=a,b,c"
                )
                results.append((result, np.sqrt((truth**2).mean(axis=0))))
            yield f"Blobs in noise of {fwhm_mm} mm, {label}: {_scored(results)}."


def blobs(repeats: int = 3) -> Iterator[str]:
    """In the localizer's own noise, which is far larger in some voxels than in their neighbours."""
    study, results = studies.localizer(), []
    mask = stpeb.fit(**study, prior="voxelwise", quiet=True).mask
    grid = Volume(mask.get_fdata() > 0, tuple(nib.affines.voxel_sizes(mask.affine)))
    for seed in range(100, 100 + repeats):
        rng, series = np.random.default_rng(seed), study["images"].get_fdata(dtype=np.float32).copy()
        table, truth = (
            simulated.events(rng, 156, "xyz", 3.0),
            np.array([3 * simulated.blobs(grid, rng, 6) for _ in "xyz"]),
        )
        added = np.transpose([simulated.response(table, name, 156) for name in "xyz"]) @ truth
        series[grid.mask] += added.T * series[grid.mask].mean(axis=1, keepdims=True) / 100
        own = {
            "images": nib.Nifti1Image(series, mask.affine),
            "events": pd.concat([study["events"], table]),
            "contrasts": None,
        }
        results.append(
            (stpeb.fit(**study | own, mask=mask, f_contrasts="f=x,y,z", quiet=True), np.sqrt((truth**2).mean(axis=0)))
        )
    yield f"Blobs in the localizer: {_scored(results)}."


def groups(repeats: int = 4) -> Iterator[str]:
    populations = {"white": group_studies.simulated({0: 1}), "smooth": group_studies.simulated({9: 1})}
    design = pd.DataFrame({"arm": list("abc") * 8})
    for label, population in (populations | {"pain59": group_studies.pain59()}).items():
        for size in (0, 3):
            results = []
            for seed in range(repeats):
                rng = np.random.default_rng(seed)
                truth = np.array([size * simulated.blobs(population.grid, rng, fwhm_mm=16) for _ in "abc"])
                effects = np.tile(truth, (8, 1)) + population.draw(24, rng)
                result = population.analyse(effects, design=design, f_contrasts="f=a-b,b-c,a-c", permutations=0)
                results.append((result, np.sqrt(((truth - np.roll(truth, 1, axis=0)) ** 2).mean(axis=0))))
            yield f"Three groups of 8, {label}, blobs of {size}: {_scored(results)}."


def latency(repeats: int = 10) -> Iterator[str]:
    grid = simulated.box((14, 14, 10))
    active = (np.abs(grid.indices - 5) < 3).all(axis=1)
    for duration_s, in_shape, late_s in [
        (d, s, t) for d in (1, 10) for s in (False, True) for t in (-2, 0, 2) if t or not s
    ]:
        sizes, z = {"spm": [], "auto": []}, []
        for seed in range(repeats):
            rng = np.random.default_rng(seed)
            table = simulated.events(rng, SCANS, "ab", duration_s)
            true = pd.DataFrame({name: simulated.response(table, name, SCANS, late_s, in_shape) for name in "ab"})
            series = np.outer(true["a"], 1.5 * active) + simulated.noise(grid, rng, SCANS, 4)
            best = values(
                simulated.fit(grid, series, None, design=true, contrasts="a", prior="voxelwise"), "a", "effect"
            )
            for hrf, own in sizes.items():
                result = simulated.fit(grid, series, table, contrasts="a", hrf=hrf, prior="voxelwise")
                own.append(values(result, "a", "effect")[active].mean() / np.array([1.5, best[active].mean()]))
            z.append(values(result, "a", "z")[~active])
        (auto, beside_best), usual = np.transpose(sizes["auto"]), np.mean(sizes["spm"], axis=0)[0]
        yield (
            f"Events of {duration_s} s, {'peak' if in_shape else 'whole response'} {late_s:+} s: "
            f"spm recovers {usual:.0%}, "
            f"auto {auto.mean():.1%} ({auto.min():.0%} to {auto.max():.0%}; {beside_best.min():.0%} to "
            f"{beside_best.max():.0%} of what the true shape does). Elsewhere {_rates(np.array(z))}."
        )


def held_out() -> Iterator[str]:
    """Each half's fit predicts the other half's scans, with the shape and the effects that it found."""
    folder = studies.DATA / "event_localizer"
    rapid = {
        "images": nib.load(folder / "bold.nii.gz"),
        "events": pd.read_csv(folder / "events.tsv", sep="\t"),
        "tr": 2.4,
    }
    for label, study in {
        "event_localizer": rapid | {"mask": folder / "mask.nii.gz"},
        "localizer": studies.localizer(),
    }.items():
        image, tr, events = study["images"], study["tr"], study["events"]
        scans, names, half = image.get_fdata(dtype=np.float32), sorted(set(events["trial_type"])), image.shape[3] // 2
        for first in (0, half):
            part = nib.Nifti1Image(scans[..., first : first + half], image.affine)
            near = events[
                (events["onset"] < (first + half) * tr) & (events["onset"] + events["duration"] > first * tr - 20)
            ]
            own = {"images": part, "events": near.assign(onset=near["onset"] - first * tr), "contrasts": names}
            other, explained = np.arange(half) + half - first, {}
            for hrf in ("spm", "auto"):
                result = stpeb.fit(**study | own, hrf=hrf, quiet=True)
                about = result.summary["response"]
                shape = Shape(latency_s=about.get("latency_s", 0), width=about.get("width", 1))
                rows = [events[events["trial_type"] == name][["onset", "duration"]].to_numpy() for name in names]
                design = np.transpose([event_response(other * tr, one, shape) for one in rows])
                design /= [isolated_peak(result.summary["contrasts"][name]["unit_duration_s"], shape) for name in names]
                data = scans[result.mask.get_fdata() > 0][:, other].T
                slow = Decomposition(cosines(half, 1 + int(2 * half * tr / 128)))
                data = slow.residuals(100 * data / np.maximum(data.mean(axis=0), 1))
                predicted = slow.residuals(design @ [values(result, name, "postmean") for name in names])
                explained[hrf] = 1 - np.mean(
                    ((data - predicted) ** 2).sum(axis=0) / np.maximum((data**2).sum(axis=0), 1e-9)
                )
            yield (
                f"{label}, from half {1 + bool(first)}: R² {explained['spm']:.4f} with spm, "
                f"{explained['auto']:.4f} with auto "
                f"({shape.latency_s:+.1f} s, width {shape.width:.2f}, {about['voxels']} voxels)."
            )


def frames(repeats: int = 4) -> Iterator[str]:
    grid = simulated.box()
    for steady in (0.0, 0.5):
        rows = []
        for seed in range(repeats):
            rng = np.random.default_rng(seed)
            truth = 2 * simulated.blobs(grid, rng, 8, 14)
            with tempfile.TemporaryDirectory() as folder:
                events, share = simulated.write_frames(path := Path(folder, "pet.nii"), grid, truth, rng, steady)
                weighted = stpeb.fit(path, events=events, contrasts="task", quiet=True)
                bare = nib.Nifti1Image(nib.load(path).get_fdata(), nib.load(path).affine)
                equal = stpeb.fit(bare, design=pd.DataFrame({"task": share}), contrasts="task", quiet=True)
            for label, result in (("weighted", weighted), ("equal weights", equal)):
                effect, variance, mean, sd = (
                    values(result, "task", s) for s in ("effect", "variance", "postmean", "postsd")
                )
                margin = special.stdtrit(result.summary["dof"], 0.95) * np.sqrt(variance)
                inside = np.abs(mean - truth) < 1.645 * sd
                covers = np.mean(np.abs(effect - truth) < margin), inside.mean(), inside[truth > 0.5].mean()
                rows.append((label, *(np.sqrt(np.mean((one - truth) ** 2)) for one in (effect, mean)), *covers))
        for label, own in pd.DataFrame(rows).groupby(0).mean().iterrows():
            yield (
                f"Frames, steady variance {steady}, {label}: RMSE {own[1]:.3f} classical, {own[2]:.3f} posterior. 90% "
                f"intervals cover {own[3]:.1%} classical, {own[4]:.1%} posterior, {own[5]:.1%} within blobs."
            )


def feat() -> Iterator[str]:
    folder = studies.DATA / "other_packages" / "feat" / "1stlevel_realdata.feat"
    result = stpeb.fit(feat=folder, quiet=True)
    for number, name in enumerate(result.maps, 1):
        cope = nib.load(folder / "stats" / f"cope{number}.nii.gz").get_fdata()[result.mask.get_fdata() > 0]
        correlation = np.corrcoef(cope, values(result, name, "effect"))[0, 1]
        yield f"FEAT's cope{number} correlates {correlation:.3f} with the effect."


CHECKS: dict[str, Callable[[], Iterator[str]]] = {
    check.__name__: check
    for check in (localizer, row_cost, null, sham, recovery, blobs, groups, latency, held_out, frames, feat)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CHECKS)} (default: all)")
    warnings.simplefilter("ignore")
    for chosen in parser.parse_args().names or CHECKS:
        for line in CHECKS[chosen]():
            print(line, flush=True)
