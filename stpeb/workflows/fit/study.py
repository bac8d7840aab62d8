"""From a user's files to the classical fit. Everything that can be checked is checked before scans are read."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stpeb.cluster.files import Files
from stpeb.cluster.runtime import Runtime
from stpeb.core.decomposition import Decomposition
from stpeb.design.matrix import Design
from stpeb.errors import InputError, counted, warn
from stpeb.geometry.interface import Geometry
from stpeb.io.brain_mask import automatic_mask, rough_brain_size
from stpeb.io.images import ImageLike
from stpeb.io.imported.model import ImportedModel
from stpeb.io.masks import read_grey_matter, read_mask, require_mni_name
from stpeb.io.opening import open_image, open_images, with_meshes
from stpeb.io.scratch import Scratch, read_all
from stpeb.io.series import Series, SeriesReader
from stpeb.io.stack import Stack
from stpeb.io.surfaces import SurfaceSpace
from stpeb.temporal.frames import frame_noise
from stpeb.temporal.glm import RESIDUAL_IMAGES, ClassicalFit, fit_classical
from stpeb.workflows import options
from stpeb.workflows.fit import checks
from stpeb.workflows.fit.design_options import DesignOptions
from stpeb.workflows.fit.experiment import Experiment
from stpeb.workflows.fit.response import FittedResponses
from stpeb.workflows.reading import read_pieces

UNITS = {
    "none": "image units",
    "grand-mean": "percent of the run's global mean",
    "voxel": "percent signal change",
    "proportional": "percent of the scan's global mean",
}
_LEAST_VOXELS = 2
_SCANS_A_PIECE = 64  # at least: each piece hands back several whole images
_NOISELESS = 1e-6  # residual sd over the voxel's largest value, at which only rounding is left


@dataclass(frozen=True, eq=False)
class Reading:
    """The classical fit, the voxels it covers, and the count of those left out by cause.

    ``voxels_in_data`` is about how many there would be without a user's mask.
    """

    grid: Geometry
    classical: ClassicalFit
    excluded: dict[str, int]
    background: np.ndarray
    abnormal_scans: list[dict]
    responses: FittedResponses
    voxels_in_data: int


@dataclass(frozen=True, eq=False)
class _ScaledScans:
    """The temporal model's `Reader`, for some of ``voxels``. ``means`` has the runs to scale by those voxels' means."""

    scratch: list[Scratch]
    stored: np.ndarray | None
    divisors: np.ndarray
    voxels: np.ndarray
    means: list[tuple[slice, np.ndarray]]

    def __call__(self, voxels: np.ndarray) -> np.ndarray:
        places = voxels if self.stored is None else np.searchsorted(self.stored, voxels)
        block = read_all(self.scratch, places) / self.divisors[:, None]
        for run, mean in self.means:
            block[run] *= 100 / mean[np.searchsorted(self.voxels, voxels)]
        return block


class Study:
    """Images, design, contrasts, mask and grey matter that have been checked against each other."""

    def __init__(
        self,
        images: ImageLike | Sequence[ImageLike] | None,
        design: DesignOptions,
        *,
        scale: str | None = None,
        mask: ImageLike | None = None,
        gm: ImageLike | None = None,
        mesh: Any = None,
    ) -> None:
        self.notes: list[str] = []
        imported, scans = design.imported(self.notes), options.as_list(images)
        if not scans and imported and imported.find_scans:
            scans = imported.find_scans(self.notes)
        self.sources = open_images(scans, "image", self.notes)
        if not self.sources:
            raise InputError("No image was given. Give 4D runs, or 3D scans in order.")
        for source in self.sources[1:]:
            source.require_grid(self.sources[0])
        options.warn_of_repeats((source.path for source in self.sources), self.notes)
        with_meshes(self.sources[0], options.as_list(mesh), self.notes)
        self.space = self.sources[0].space
        self.experiment = Experiment(self.sources, design, imported, self.notes)
        self.sources, scale = self.experiment.sources, scale or (imported.scale if imported else None)
        self.scale = options.choice("--scale", scale or ("voxel" if self.design.is_series else "none"), UNITS)
        if self.scale == "proportional" and "global" in self.experiment.covariates:
            raise InputError("--scale proportional and --covariates global both remove the global signal. Give one.")
        if self.scale in ("voxel", "grand-mean") and len(self.design.runs) > 1:
            self._refuse_contrasts_between_runs()
        if mask is None and imported and imported.mask is not None:
            mask = self._mask_of(imported)
        self.mask = None if mask is None else read_mask(mask, self.sources[0], self.notes)
        require_mni_name(self.sources[0], gm)
        self.grey = read_grey_matter(gm, self.space, self.notes)

    @property
    def design(self) -> Design:
        return self.experiment.design

    @property
    def contrasts(self) -> dict[str, np.ndarray]:
        return self.experiment.weights

    def _mask_of(self, imported: ImportedModel) -> ImageLike | None:
        if open_image(imported.mask, "mask", []).space.matches(self.space):
            return imported.mask
        warn(
            f"The mask of {imported.source} is on another grid than {self.sources[0].name}, and was not used.",
            self.notes,
        )
        return None

    def _refuse_contrasts_between_runs(self) -> None:
        """Scaling makes the runs' means equal, so their difference would be confidently zero."""
        model = Decomposition(self.design.matrix)
        rows = [(name, row) for name, own in self.contrasts.items() for row in model.estimators(np.atleast_2d(own))]
        for name, row in rows:
            sums = np.array([row[run].sum() for run in self.design.run_slices]) / np.abs(row).sum()
            if sums.min() < -1e-6 and sums.max() > 1e-6:
                raise InputError(
                    f"The contrast '{name}' compares the means of runs, which --scale {self.scale} makes equal. "
                    "Use --scale none or proportional."
                )

    def bytes_needed(self) -> float:
        """An upper estimate of the memory that `read` takes, before the mask is known."""
        volume = float(np.prod(self.space.shape))
        voxels = volume / 2 if self.mask is None else self.mask.sum()
        rows = (*self.contrasts.values(), *FittedResponses(self.experiment).rows.values())
        images = 100 + sum(11 + 3 * len(np.atleast_2d(own)) for own in rows)
        if not self.design.is_series:
            images += 2 * max(len(self.design.matrix) - RESIDUAL_IMAGES, 0)  # each scan's own residual is kept
        return 1.5e8 + volume * (100 + 8 * len(self.design.runs)) + 8 * images * voxels + 48 * self.design.matrix.size

    def read(self, files: Files | None = None) -> Reading:
        """Stream the scans through the temporal model; by default on threads."""
        files = files or Files(Runtime())
        stored = None if self.mask is None else np.flatnonzero(self.mask.ravel("F"))
        lengths = [run.scans for run in self.design.runs]
        reader = SeriesReader(self.space.shape, lengths, self.experiment.dropped, stored, files.folder)
        pieces = read_pieces(files, reader, [Stack.of(self.sources)], _SCANS_A_PIECE, "Reading scans", "scan")
        with closing(Series(reader, pieces)) as series:
            mask = self._automatic_mask(series) if self.mask is None else self.mask
            divisors = self._scan_divisors(series)
            if "global" in self.experiment.covariates:
                self.experiment.set_global_signal(series.global_signal / divisors)
            faults = {"not finite": ~series.finite, "constant": ~series.varying}
            if self.scale == "voxel":
                faults["mean not above zero"] = series.run_means.min(axis=0) <= 0
            excluded: dict[str, int] = {}
            for cause, bad in faults.items():
                mask = self._exclude(mask, bad, cause, excluded)
            if self.grey is not None:
                self.grey.require_overlap(mask)
            voxels = np.flatnonzero(mask.ravel("F"))
            means = [mean.ravel("F")[voxels] for mean in series.run_means] if self.scale == "voxel" else []
            read = _ScaledScans(
                series.scratch, stored, divisors, voxels, list(zip(self.design.run_slices, means, strict=False))
            )
            grid = self.space.geometry(mask)
            if self.experiment.conditions and self.experiment.conditions.hrf == "auto":
                self.experiment.learn_response(read, voxels, files.each)
            responses = FittedResponses(self.experiment)
            design = replace(self.design, frame_noise=frame_noise(self.design.runs, series.global_signal, divisors))
            fit = fit_classical(read, grid, design, [*self.contrasts.values(), *responses.rows.values()], files.each)
        background = series.run_means.mean(axis=0)
        size = (np.abs(background) + series.spread)[mask] / divisors.mean()
        noisy = np.sqrt(fit.mean_square) > _NOISELESS * (100 if self.scale == "voxel" else size) / 8
        mask = self._exclude(mask, grid.unmask(~noisy), "fitted without error", excluded)
        if not noisy.all():
            grid = self.space.geometry(mask)
            images = ("effect", "variance", "misfit", "mean_square", "residuals", "residual_level")
            fit = replace(fit, responses=replace(fit.responses, images=fit.responses.images[:, noisy]))
            fit = replace(fit, **{name: getattr(fit, name)[..., noisy] for name in images})
        abnormal = checks.abnormal_scans(
            fit.whitener.abnormal, series.global_signal, self.design, self._names(), self.notes
        )
        checks.check_independence(fit, self.design, self.sources, self.notes)
        if self.scale != "proportional" and "global" not in self.experiment.covariates:
            checks.check_uptake(series.global_signal, self.design, self.notes)
        return Reading(grid, fit, excluded, background, abnormal, responses, self._voxels_in_data(series, grid.size))

    def _automatic_mask(self, series: Series) -> np.ndarray:
        if not isinstance(self.space, SurfaceSpace):
            return automatic_mask(series, self.space.voxel_mm, self.notes)
        has_data = series.run_means.any(axis=0) | series.varying
        if empty := int((~has_data).sum()):
            self.notes.append(f"Vertices with only zeros or NaN, as on a medial wall, were left out: {empty:,}.")
        return has_data

    def _voxels_in_data(self, series: Series, analysed: int) -> int:
        if self.mask is None:
            return analysed
        found = int(series.varying.sum()) if isinstance(self.space, SurfaceSpace) else rough_brain_size(series)
        return max(found, analysed)

    def _names(self) -> list[tuple[str, int | None]]:
        return checks.scan_names(self.sources, self.design, self.experiment.dropped)

    def _scan_divisors(self, series: Series) -> np.ndarray:
        signal = series.global_signal
        if self.scale != "none" and (series.negative_share > 0.5 or np.median(signal) <= 0):
            raise InputError(
                f"--scale {self.scale} needs a positive baseline, but {self.sources[0].name} has blank scans or "
                "as many negative values as positive. For centred data or contrast images use --scale none."
            )
        if self.scale == "proportional" and signal.min() <= 0:
            blank = checks.described([name for name, own in zip(self._names(), signal, strict=True) if own <= 0])
            raise InputError(f"--scale proportional cannot scale what is blank: {blank}. Leave that out.")
        if self.scale == "grand-mean":
            return np.concatenate([np.full(len(signal[s]), signal[s].mean() / 100) for s in self.design.run_slices])
        return signal / 100 if self.scale == "proportional" else np.ones(len(signal))

    def _exclude(self, mask: np.ndarray, bad: np.ndarray, cause: str, excluded: dict[str, int]) -> np.ndarray:
        excluded[cause] = int((mask & bad).sum())
        if excluded[cause]:
            warn(f"Masked out, as {cause}: {counted(excluded[cause], 'voxel')}.", self.notes)
        if (left := int((mask & ~bad).sum())) < _LEAST_VOXELS:
            causes = "".join(f"; {count} {name}" for name, count in excluded.items() if count)
            raise InputError(
                f"The mask leaves {counted(left, 'usable voxel')} of {self.sources[0].name}{causes}. Check that the "
                "scans differ from each other, and that --mask covers the brain."
            )
        return np.ascontiguousarray(mask & ~bad)
