"""From a user's files to the classical fit. Everything that can be checked is checked before scans are read."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stpeb.errors import InputError
from stpeb.io.images import ImageLike, Source
from stpeb.io.masks import GreyMatter, automatic_mask, read_mask
from stpeb.io.regressors import read_confounds, read_design, read_events
from stpeb.io.series import Series, repetition_time
from stpeb.io.tables import Table, read_table
from stpeb.operators.grid import Grid
from stpeb.progress import progress_bar
from stpeb.temporal.contrasts import contrast_weights
from stpeb.core.decomposition import Decomposition
from stpeb.temporal.design import Run, build_design, task_regressors
from stpeb.temporal.glm import ClassicalFit, fit_classical

UNITS = {
    "none": "image units",
    "grand-mean": "percent of the run's global mean",
    "voxel": "percent signal change",
    "proportional": "percent of the scan's global mean",
}
_LEAST_VOXELS = 2
_NOISELESS = 1e-6  # residual sd over the voxel's largest value, at which only rounding is left


def as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


@dataclass(frozen=True, eq=False)
class Reading:
    """The classical fit, the voxels it covers, and the count of those left out by cause."""

    grid: Grid
    classical: ClassicalFit
    excluded: dict[str, int]
    background: np.ndarray


class Study:
    """Images, design, contrasts, mask and grey matter that have been checked against each other."""

    def __init__(
        self,
        images: ImageLike | Sequence[ImageLike],
        expressions: Mapping[str, str],
        *,
        events: Any = None,
        design: Any = None,
        confounds: Any = None,
        tr: float | None = None,
        high_pass: float | None = 128.0,
        scale: str | None = None,
        mask: ImageLike | None = None,
        gm: ImageLike | None = None,
    ) -> None:
        self.notes: list[str] = []
        self.sources = [Source(image, "image", self.notes) for image in as_list(images)]
        if not self.sources:
            raise InputError("No image was given. Give 4D runs, or 3D scans in order.")
        for source in self.sources[1:]:
            source.require_grid(self.sources[0])
        self.space = self.sources[0].space
        if bool(as_list(events)) == (design is not None):
            raise InputError("Give either --events, one file a run, or --design, a table with one row a scan.")
        self.runs = self._runs(is_series=design is None or tr is not None, tr=tr)
        self.regressor_divisor = 1.0
        if design is None:
            task, self.regressor_divisor = task_regressors(self._events(as_list(events)), self.runs)
        else:
            table = self._table(design, sum(run.scans for run in self.runs))
            task = read_design(table, list(expressions.values()), self.notes)
        self.design = build_design(task, self._confounds(as_list(confounds)), self.runs, high_pass)
        model = Decomposition(self.design.matrix)
        self.contrasts = {n: contrast_weights(n, text, self.design.names, model) for n, text in expressions.items()}
        self.scale = scale or ("voxel" if self.design.is_series else "none")
        self.mask = None if mask is None else read_mask(mask, self.sources[0], self.notes)
        no_gm = gm is None or (isinstance(gm, str) and gm.lower() == "none")
        self.grey = None if gm is None or no_gm else GreyMatter(gm, self.space, self.notes)

    def _runs(self, is_series: bool, tr: float | None) -> list[Run]:
        counts = [source.count for source in self.sources]
        if not is_series:
            return [Run(sum(counts), None)]
        if max(counts) == 1:
            return [Run(len(counts), repetition_time(self.sources[0], tr, self.notes))]
        if min(counts) == 1:
            raise InputError(f"{self.sources[counts.index(1)].name} is one scan among 4D runs. Give only runs.")
        return [Run(source.count, repetition_time(source, tr, self.notes)) for source in self.sources]

    def _one_a_run(self, tables: list[Any], option: str) -> None:
        if len(tables) != len(self.runs):
            raise InputError(f"{option} has {len(tables)} file(s) for {len(self.runs)} run(s). Give one a run.")

    def _table(self, source: Any, scans: int) -> Table:
        table = read_table(source, self.notes)
        if len(table) != scans:
            raise InputError(f"{table.source} has {len(table)} rows for {scans} scans. Give it one row a scan.")
        return table

    def _events(self, tables: list[Any]) -> list[dict[str, np.ndarray]]:
        self._one_a_run(tables, "--events")
        events = []
        for source, run in zip(tables, self.runs, strict=True):
            table = read_table(source, self.notes)
            events.append(read_events(table, self.notes))
            onsets, end = np.vstack(list(events[-1].values()))[:, 0], run.scans * (run.tr_s or 0)
            late = int((onsets >= end).sum())
            message = f"{table.source}: {late} of {len(onsets)} events start after the run's end at {end:g} s."
            if late > 0.9 * len(onsets):
                raise InputError(f"{message} Give onsets in seconds, and check --tr.")
            if late:
                self.notes.append(f"{message} They were left out; check --tr.")
        return events

    def _confounds(self, tables: list[Any]) -> list[dict[str, np.ndarray]]:
        if not tables:
            return [{} for _ in self.runs]
        self._one_a_run(tables, "--confounds")
        pairs = zip(tables, self.runs, strict=True)
        return [read_confounds(self._table(table, run.scans), self.notes) for table, run in pairs]

    def read(self, progress: bool = False) -> Reading:
        """Stream the scans through the temporal model."""
        with progress_bar("Reading scans", len(self.design.matrix), "scan", progress) as bar:
            series = Series(self.sources, [run.scans for run in self.runs], bar.update)
        with closing(series):
            mask = automatic_mask(series) if self.mask is None else self.mask
            divisors = self._scan_divisors(series)
            faults = {"not finite": ~series.finite, "constant": ~series.varying}
            if self.scale == "voxel":
                faults["mean not above zero"] = series.run_means.min(axis=0) <= 0
            excluded: dict[str, int] = {}
            for cause, bad in faults.items():
                mask = self._exclude(mask, bad, cause, excluded)
            if self.grey is not None:
                self.grey.require_overlap(mask)
            means = [mean.ravel("F") for mean in series.run_means]

            def read(voxels: np.ndarray) -> np.ndarray:
                block = series.read(voxels) / divisors[:, None]
                if self.scale == "voxel":
                    for run, mean in zip(self.design.run_slices, means, strict=True):
                        block[run] *= 100 / mean[voxels]
                return block

            grid = Grid(mask, self.space.voxel_mm)
            fit = fit_classical(read, grid, self.design, np.array(list(self.contrasts.values())))
        background = series.run_means.mean(axis=0)
        size = (np.abs(background) + series.spread)[mask] / divisors.mean()
        noisy = np.sqrt(fit.mean_square) > _NOISELESS * (100 if self.scale == "voxel" else size) / 8
        mask = self._exclude(mask, grid.unmask(~noisy), "fitted without error", excluded)
        if not noisy.all():
            images = ("effect", "variance", "mean_square", "residuals", "residual_level")
            fit = replace(fit, **{name: getattr(fit, name)[..., noisy] for name in images})
        return Reading(Grid(mask, grid.voxel_mm), fit, excluded, background)

    def _scan_divisors(self, series: Series) -> np.ndarray:
        signal = series.global_signal
        if self.scale != "none" and (series.negative_share > 0.5 or signal.min() <= 0):
            raise InputError(
                f"--scale {self.scale} needs a positive baseline, but {self.sources[0].name} has blank scans or "
                "as many negative values as positive. For centred data or contrast images use --scale none."
            )
        if self.scale == "grand-mean":
            return np.concatenate([np.full(len(signal[s]), signal[s].mean() / 100) for s in self.design.run_slices])
        return signal / 100 if self.scale == "proportional" else np.ones(len(signal))

    def _exclude(self, mask: np.ndarray, bad: np.ndarray, cause: str, excluded: dict[str, int]) -> np.ndarray:
        excluded[cause] = int((mask & bad).sum())
        if excluded[cause]:
            self.notes.append(f"{excluded[cause]} voxels were masked out: {cause}.")
        if (left := int((mask & ~bad).sum())) < _LEAST_VOXELS:
            causes = "".join(f"; {count} {name}" for name, count in excluded.items() if count)
            raise InputError(
                f"The mask leaves {left} usable voxel(s) of {self.sources[0].name}{causes}. Check that the "
                "scans differ from each other, and that --mask covers the brain."
            )
        return np.ascontiguousarray(mask & ~bad)
