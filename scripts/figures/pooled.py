"""Friston and Penny (2003): PPMs under one prior that is pooled over voxels, beside corrected SPMs."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from figures.measures import Measures
from figures.random_field import corrected_threshold
from stpeb import stats
from stpeb.core.probability import t_to_z
from stpeb.geometry.volume import Volume
from stpeb.operators.gaussian import correlated_draw

FIGURE_1_PRIOR = 0.5
# The effects' sd over voxels, in standard errors of one voxel's estimate. The paper does not give it for its data.
STRENGTH = 2
OTHER_STRENGTHS = (1, 4)


class Scanner(NamedTuple):
    """A box of voxels about as large as a brain, and a task that is on and off for ``block`` scans at a time."""

    shape: tuple[int, int, int]
    voxel_mm: float
    fwhm_mm: float
    scans: int
    block: int

    @property
    def task(self) -> np.ndarray:
        """The regressor whose parameter is task − rest."""
        return np.resize(np.repeat([-0.5, 0.5], self.block), self.scans)

    def field(self, rng: np.random.Generator) -> np.ndarray:
        """White noise blurred by ``fwhm_mm``, with a variance of 1."""
        grid = Volume(np.ones(self.shape, bool), (self.voxel_mm,) * 3)
        return correlated_draw(grid, np.sqrt(2) * self.fwhm_mm, rng)

    def prior_sd(self, strength: float) -> float:
        return strength / np.linalg.norm(self.task)


PET = Scanner((32, 36, 20), voxel_mm=4, fwhm_mm=16, scans=60, block=1)
FMRI = Scanner((42, 48, 27), voxel_mm=3, fwhm_mm=6, scans=360, block=10)


class Study(NamedTuple):
    """Effects (x, y, z) and noise (scans, x, y, z)."""

    scanner: Scanner
    effects: np.ndarray
    noise: np.ndarray

    def corner(self, share: float) -> "Study":
        """The part that has this share of each side."""
        x, y, z = (round(share * side) for side in self.effects.shape)
        return Study(self.scanner, self.effects[:x, :y, :z], self.noise[:, :x, :y, :z])


class Inference(NamedTuple):
    """The two thresholds, and the voxels (x, y, z) that each map shows."""

    gamma: float
    t_threshold: float
    ppm: np.ndarray
    spm: np.ndarray


def simulate(scanner: Scanner, rng: np.random.Generator) -> Study:
    """Effects are drawn from the prior. The error variance is log-normal over voxels, with a mean of 1."""
    effects = scanner.prior_sd(STRENGTH) * scanner.field(rng)
    variance = np.exp(0.4 * scanner.field(rng))
    noise = np.array([scanner.field(rng) for _ in range(scanner.scans)])
    return Study(scanner, effects, noise * np.sqrt(variance / variance.mean()))


def infer(study: Study) -> Inference:
    """The PPM at one prior sd and 95%, and the SPM at a family-wise 5%."""
    scanner, shape = study.scanner, study.effects.shape
    y = np.outer(scanner.task, study.effects) + study.noise.reshape(scanner.scans, -1)
    constant = np.ones(scanner.scans)
    fit = stats.voxelwise_peb(y, scanner.task, constant)
    test = stats.LeastSquares(y, np.column_stack([scanner.task, constant])).t([1, 0])
    threshold = corrected_threshold(shape, scanner.fwhm_mm / scanner.voxel_mm, test.dof)
    ppm = fit.ppm([1], taylor=True) > 0.95
    return Inference(np.sqrt(fit.prior_variance[0]), threshold, ppm.reshape(shape), test.t.reshape(shape) > threshold)


def fit_noise_ladder(rng: np.random.Generator) -> stats.VoxelwiseFit:
    """For figure 1: voxels of ever more noise, and a regressor of unit length, so that error and ML variance agree."""
    x = PET.task / np.linalg.norm(PET.task)
    variances = np.geomspace(0.005, 10, 2000)
    effects = rng.normal(0, np.sqrt(FIGURE_1_PRIOR), len(variances))
    y = np.outer(x, effects) + np.sqrt(variances) * rng.standard_normal((len(x), len(variances)))
    return stats.voxelwise_peb(y, x, prior_variance=FIGURE_1_PRIOR)


def _taylor(variance_axes: Axes, probability_axes: Axes, rng: np.random.Generator) -> Measures:
    fit = fit_noise_ladder(rng)
    order = np.argsort(fit.error_variance)
    error = fit.error_variance[order]
    exact, expanded = fit.sd([1])[order] ** 2, fit.sd([1], taylor=True)[order] ** 2
    variance_axes.plot(error, exact, label="conditional")
    variance_axes.plot(error, expanded, ":", label="Taylor expansion")
    variance_axes.plot(error, error, "--", label="no prior")
    variance_axes.axhline(FIGURE_1_PRIOR, color="grey", linewidth=0.6, label="prior")
    variance_axes.set(title="Fig. 1", xlabel="error variance", ylabel="variance of the effect", ylim=(0, 1))

    p_exact, p_expanded = fit.ppm([1]), fit.ppm([1], taylor=True)
    probability_axes.plot(p_exact, p_expanded, ".", markersize=2)
    probability_axes.axline((0, 0), slope=1, color="grey", linewidth=0.6)
    probability_axes.set(title="P(effect > γ)", xlabel="exact", ylabel="by the Taylor expansion")

    slopes = np.diff(exact[::20]) / np.diff(error[::20])
    likely = p_exact > 0.5
    return {
        "the conditional variance is concave": np.all(np.diff(slopes) < 0),
        "it is below the prior's and the likelihood's": np.all(exact < np.minimum(error, FIGURE_1_PRIOR)),
        "it is, at an error variance of 10": np.interp(10, error, exact),
        "the expansion is never below it": np.all(expanded >= exact),
        "the expansion lowers every P above 0.5": np.all(p_expanded[likely] <= p_exact[likely]),
        "the expansion raises every P below 0.5": np.all(p_expanded[~likely] >= p_exact[~likely]),
    }


def _false_percent(study: Study, found: Inference) -> float:
    false = found.ppm & (study.effects <= found.gamma)
    return 100 * false.sum() / max(found.ppm.sum(), 1)


def _compare(study: Study, found: Inference) -> Measures:
    measures: Measures = {
        "estimated / true prior variance": (found.gamma / study.scanner.prior_sd(STRENGTH)) ** 2,
        "SPM's t threshold": found.t_threshold,
        "SPM's threshold as a z": t_to_z(found.t_threshold, study.scanner.scans - 2),
        "voxels in the PPM": found.ppm.sum(),
        "voxels in the SPM": found.spm.sum(),
        "PPM / SPM": found.ppm.sum() / found.spm.sum(),
        "Dice overlap": 2 * np.sum(found.ppm & found.spm) / (found.ppm.sum() + found.spm.sum()),
        "% of the PPM that is false": _false_percent(study, found),
        "at most 5% of the PPM is false": _false_percent(study, found) <= 5,
    }
    for strength in OTHER_STRENGTHS:
        other = infer(study._replace(effects=study.effects * strength / STRENGTH))
        measures[f"strength {strength}, voxels in the PPM"] = other.ppm.sum()
        measures[f"strength {strength}, voxels in the SPM"] = other.spm.sum()
    return measures


def _search_volumes(axes: Axes, study: Study) -> Measures:
    """Analyse ever larger parts, and count what is shown in the smallest."""
    parts = [study.corner(share) for share in (1 / 3, 1 / 2, 2 / 3, 5 / 6, 1)]
    x, y, z = parts[0].effects.shape
    results = [infer(part) for part in parts]
    volumes_ml = [part.effects.size * study.scanner.voxel_mm**3 / 1000 for part in parts]
    counts = {
        "PPM": [found.ppm[:x, :y, :z].sum() for found in results],
        "SPM": [found.spm[:x, :y, :z].sum() for found in results],
    }
    for name, own in counts.items():
        axes.plot(volumes_ml, own, "o-", label=name)
    axes.set(title="One region of the fMRI-like data", xlabel="search volume (ml)", ylabel="voxels shown", ylim=0)
    return {
        "smallest search volume, ml": volumes_ml[0],
        "largest search volume, ml": volumes_ml[-1],
        "t threshold of the smallest": results[0].t_threshold,
        "γ, largest / smallest": results[-1].gamma / results[0].gamma,
        "region's PPM, largest / smallest": counts["PPM"][-1] / counts["PPM"][0],
        "region's SPM, largest / smallest": counts["SPM"][-1] / counts["SPM"][0],
    }


def _draw_maps(row: np.ndarray, name: str, study: Study, found: Inference) -> None:
    """The slice with the most voxels whose true effect exceeds γ, then projections through the whole box."""
    z = np.sum(study.effects > found.gamma, axis=(0, 1)).argmax()
    limit = 3 * found.gamma
    shown = row[0].imshow(study.effects[:, :, z].T, "RdBu_r", clim=(-limit, limit), origin="lower")
    row[0].figure.colorbar(shown, ax=row[0], shrink=0.8)
    row[0].set(title="true effect, one slice", ylabel=name)
    colours = {"neither": "white", "PPM only": "C0", "SPM only": "C1", "both": "black"}
    kinds = found.ppm + 2 * found.spm
    row[1].imshow(kinds[:, :, z].T, ListedColormap(list(colours.values())), clim=(-0.5, 3.5), origin="lower")
    row[1].set(title="shown in that slice")
    handles = [Patch(color=colour, label=kind) for kind, colour in colours.items() if kind != "neither"]
    row[1].legend(handles=handles, fontsize=8, ncols=3, loc="upper center", bbox_to_anchor=(0.5, 0))
    for axes, title, voxels in ((row[2], "PPM", found.ppm), (row[3], "corrected SPM", found.spm)):
        axes.imshow(voxels.any(axis=2).T, "gray_r", clim=(0, 1), origin="lower")
        axes.set(title=f"{title}, projected", xlabel=f"{voxels.sum()} voxels")
    for axes in row:
        axes.set(xticks=[], yticks=[])


def draw(figure: Figure, rng: np.random.Generator) -> Measures:
    top, bottom = figure.subfigures(2, 1, height_ratios=(1, 2))
    variance_axes, probability_axes, volume_axes = top.subplots(1, 3)
    measures = _taylor(variance_axes, probability_axes, rng)
    pet, fmri = simulate(PET, rng), simulate(FMRI, rng)
    studies = {"Fig. 2: PET-like": pet, "Fig. 3: fMRI-like": fmri}
    for row, (case, study) in zip(bottom.subplots(2, 4), studies.items(), strict=True):
        found = infer(study)
        _draw_maps(row, case, study, found)
        for name, value in _compare(study, found).items():
            measures[f"{case}, {name}"] = value
    return measures | _search_volumes(volume_axes, fmri)
