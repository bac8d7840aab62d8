"""The real studies of the scoreboard, each cut into independent parts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
import studies
from nilearn.glm.first_level import make_first_level_design_matrix
from nilearn.masking import compute_epi_mask
from scipy import ndimage, sparse
from studies import DATA

import stpeb

Weights = dict[str, float]


@dataclass
class Part:
    """Images (n, voxels) and their design (n, columns)."""

    values: np.ndarray
    design: pd.DataFrame

    def least_squares(self, weights: Weights) -> tuple[np.ndarray, np.ndarray, int]:
        matrix, inverse = self.design.to_numpy(), np.linalg.pinv(self.design.to_numpy())
        estimator = np.array([weights.get(name, 0) for name in self.design]) @ inverse
        dof = len(matrix) - np.linalg.matrix_rank(matrix)
        mean_square = ((self.values - matrix @ (inverse @ self.values)) ** 2).sum(0) / dof
        return estimator @ self.values, mean_square * (estimator @ estimator), dof


@dataclass
class Split:
    """Two independent parts. Scans predict each other both ways; a small group only predicts the large one."""

    name: str
    affine: np.ndarray
    mask: np.ndarray
    parts: tuple[Part, Part]
    contrasts: dict[str, Weights]
    tr: float | None = None
    is_group: bool = False

    def volume(self, values: np.ndarray) -> np.ndarray:
        out = np.zeros(self.mask.shape + values.shape[1:], np.float32)
        out[self.mask] = values
        return out

    def image(self, values: np.ndarray) -> Any:
        return nib.Nifti1Image(self.volume(values), self.affine)

    def smooth(self, values: np.ndarray, fwhm_mm: float) -> np.ndarray:
        sd = fwhm_mm / 2.3548 / nib.affines.voxel_sizes(self.affine)
        total, mass = (ndimage.gaussian_filter(self.volume(v), sd)[self.mask] for v in (values, np.ones(len(values))))
        return total.astype(float) / mass

    def fit(self, part: Part) -> dict[str, dict[str, np.ndarray]]:
        image = self.image(part.values.T)
        texts = {k: "".join(f"{w:+.8f}*{n}" for n, w in ws.items()).lstrip("+") for k, ws in self.contrasts.items()}
        common = {"design": part.design, "contrasts": texts, "report": False, "quiet": True}
        common |= {"mask": self.image(np.ones(self.mask.sum())), "mesh": getattr(self, "mesh", None)}
        if self.is_group:
            result = stpeb.group(effects=image, prior="adaptive", **common)
        else:
            result = stpeb.fit(
                image, scale="none", **common, **({"tr": self.tr, "high_pass": "none"} if self.tr else {})
            )
        wanted = "postmean", "postsd", "variance"
        return {k: {s: studies.array(result.maps[k][s])[self.mask] for s in wanted} for k in texts}


def regressors(events: pd.DataFrame, scans: int, tr: float) -> pd.DataFrame:
    table = events[["onset", "duration", "trial_type"]]
    design = make_first_level_design_matrix(np.arange(scans) * tr, table, hrf_model="spm", drift_model=None)
    return (design / design.drop(columns="constant").max().max()).drop(columns="constant").reset_index(drop=True)


def runs_as_part(runs: list[tuple[np.ndarray, pd.DataFrame]]) -> Part:
    """Each run gets its own mean and two cosines."""
    designs = []
    for number, (values, design) in enumerate(runs):
        phase = np.pi * (np.arange(len(values)) + 0.5) / len(values)
        designs.append(design.assign(**{f"slow{number}_{k}": np.cos(k * phase) for k in range(3)}))
    return Part(np.vstack([values for values, _ in runs]), pd.concat(designs, ignore_index=True).fillna(0))


def halved_run(
    name: str,
    scans: np.ndarray,
    affine: np.ndarray,
    design: pd.DataFrame,
    tr: float,
    contrasts: dict[str, Weights],
    mask: np.ndarray | None = None,
) -> Split:
    if mask is None:
        mask = (compute_epi_mask(nib.Nifti1Image(scans, affine)).get_fdata() > 0) & (scans.min(-1) > 0)
    values, half = (100 * scans[mask] / scans[mask].mean()).T, scans.shape[-1] // 2
    first, second = (runs_as_part([(values[s], design.iloc[s])]) for s in (np.s_[:half], np.s_[half:]))
    return Split(name, affine, mask, (first, second), contrasts, tr)


def small_groups(
    name: str, values: np.ndarray, affine: np.ndarray, mask: np.ndarray, size: int, draws: int = 2
) -> Iterator[Split]:
    order = np.random.default_rng(0).permutation(len(values))
    for draw, few in enumerate(order[: size * draws].reshape(draws, size), 1):
        parts = (Part(v, pd.DataFrame({"all": np.ones(len(v))})) for v in (values[few], np.delete(values, few, 0)))
        yield Split(f"{name} n={size}", affine, mask, tuple(parts), {f"draw{draw}": {"all": 1}}, is_group=True)


def against_the_rest(names: Iterable[str], chosen: Iterable[str]) -> dict[str, Weights]:
    names = list(names)
    return {one: {n: 1 if n == one else -1 / (len(names) - 1) for n in names} for one in chosen}


def load(path: str) -> tuple[np.ndarray, np.ndarray]:
    image = nib.load(DATA / path)
    return image.get_fdata(), image.affine


def table(path: str) -> pd.DataFrame:
    return pd.read_csv(DATA / path, sep="\t")


def localizer() -> Iterator[Split]:
    design = regressors(table("fmri_localizer/events.tsv"), 156, 2.0)
    contrasts = against_the_rest(design, ("body", "face", "scramble")) | {"all": dict.fromkeys(design, 1 / 6)}
    contrasts["places"] = {"house": 0.5, "scene": 0.5, "face": -0.5, "body": -0.5}
    yield halved_run("localizer", *load("fmri_localizer/bold.nii.gz"), design, 2.0, contrasts)


def events() -> Iterator[Split]:
    trials = table("event_localizer/events.tsv").assign(duration=1.0)
    kinds = {"audio": "audio", "video": "video", "damier": "checks"}
    trials["trial_type"] = [next(v for k, v in kinds.items() if k in name) for name in trials.trial_type]
    contrasts = {"heard": {"audio": 1, "video": -1}, "read": {"video": 1, "checks": -1}, "checks": {"checks": 1}}
    mask = load("event_localizer/mask.nii.gz")[0] > 0
    yield halved_run("events", *load("event_localizer/bold.nii.gz"), regressors(trials, 128, 2.4), 2.4, contrasts, mask)


def haxby() -> Iterator[Split]:
    images = [load(f"haxby_slice/run-{k:02d}_bold.nii.gz") for k in range(1, 13)]
    mask = np.all([scans.min(-1) > 0 for scans, _ in images], axis=0)
    designs = [regressors(table(f"haxby_slice/run-{k:02d}_events.tsv"), 121, 2.5) for k in range(1, 13)]
    runs = [(100 * s[mask].T / s[mask].mean(), d) for (s, _), d in zip(images, designs, strict=True)]
    parts = runs_as_part(runs[:6]), runs_as_part(runs[6:])
    yield Split("haxby", images[0][1], mask, parts, against_the_rest(designs[0], ("house", "face")), 2.5)


def pet() -> Iterator[Split]:
    scans, affine = load("pet_motor/pet.nii.gz")
    mask = np.nan_to_num(scans).min(-1) > 0.8 * np.nanmean(scans)
    values = 100 * scans[mask].T / scans[mask].mean(0)[:, None]
    design = pd.get_dummies(table("pet_motor/scans.tsv").condition, dtype=float)
    parts = tuple(Part(values[s], design.iloc[s].reset_index(drop=True)) for s in (np.s_[:6], np.s_[6:]))
    yield Split("pet", affine, mask, parts, {"move": {"motor": 1, "baseline": -1}})


def battery() -> Iterator[Split]:
    (betas, affine), mask = load("task_battery/betas.nii.gz"), load("task_battery/mask.nii.gz")[0] > 0
    index = pd.MultiIndex.from_frame(table("task_battery/betas.tsv"))
    means = pd.DataFrame(betas[mask].T, index).groupby(["condition", "subject"]).mean()
    for a, b in (("FingerSeq", "rest"), ("VerbGen", "WordRead"), ("Object2Back", "Object0Back")):
        yield from small_groups(f"battery {a}", (means.loc[a] - means.loc[b]).to_numpy(), affine, mask, 8)


def pain() -> Iterator[Split]:
    (heat, affine), mask = load("pain59/heat.nii.gz"), load("pain59/mask.nii.gz")[0] > 0
    yield from small_groups("pain heat", heat[mask].T, affine, mask, 12)
    yield from small_groups("pain heat-warmth", (heat - load("pain59/warmth.nii.gz")[0])[mask].T, affine, mask, 16, 3)


@dataclass
class SurfaceSplit(Split):
    """The ``mask`` (vertices,) of the ``mesh`` in this file. The peers smooth along it."""

    mesh: Path | None = None

    def image(self, values: np.ndarray) -> Any:
        maps = self.volume(values).reshape(len(self.mask), -1).T
        return nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(one.copy()) for one in maps])

    def smooth(self, values: np.ndarray, fwhm_mm: float) -> np.ndarray:
        """A Gaussian of the shortest path along the mesh's edges."""
        weights = 0.5 ** ((2 * self._distances / max(fwhm_mm, 1e-6)) ** 2)
        return weights @ values / weights.sum(axis=1)

    @cached_property
    def _distances(self) -> np.ndarray:
        points, triangles = nib.load(self.mesh).agg_data()
        first, second = np.unique([triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()], axis=1)
        edges = sparse.csr_array((np.linalg.norm(points[first] - points[second], axis=1), (first, second)))
        return sparse.csgraph.dijkstra(edges[self.mask][:, self.mask], directed=False)


def motor_surface() -> Iterator[Split]:
    folder, parts = DATA / "motor_surface", []
    mask = nib.load(folder / "L.mask.shape.gii").agg_data() > 0
    for run in ("run-1", "run-2"):
        scans = np.array([array.data[mask] for array in nib.load(folder / f"{run}_L.func.gii").darrays], float)
        design = regressors(table(f"motor_surface/{run}_events.tsv"), len(scans), 2.2)
        parts.append(runs_as_part([(100 * scans / scans.mean(), design)]))
    contrasts = against_the_rest(design, ("Tongue", "RHand", "RFoot"))
    yield SurfaceSplit(
        "surface", np.eye(4), mask, tuple(parts), contrasts, 2.2, mesh=folder / "L.midthickness.surf.gii"
    )


def pain21() -> Iterator[Split]:
    """Whole studies as inputs, each over its median standard error, where all of them have data."""
    brain, affine = load("pain21/mask.nii.gz")
    effects, variances = (
        np.array([nib.load(path).get_fdata().squeeze() for path in sorted((DATA / "pain21").glob(f"{kind}_*"))])
        for kind in ("contrast", "var")
    )
    mask = (brain > 0) & (variances > 0).all(axis=0)
    values = effects[:, mask] / np.median(np.sqrt(variances[:, mask]), axis=1, keepdims=True)
    yield from small_groups("pain21", values, affine, mask, 7, 3)


STUDIES = {study.__name__: study for study in (localizer, events, haxby, pet, battery, pain)}
FURTHER = {"pain21": pain21, "motor_surface": motor_surface}
