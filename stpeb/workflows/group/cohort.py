"""The inputs of a group analysis: effects, variances and degrees of freedom, read once and served by blocks."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stpeb.core.probability import KNOWN_DOF
from stpeb.errors import InputError, warn
from stpeb.flame.estimates import Block
from stpeb.io.images import ImageLike, Source
from stpeb.io.masks import read_mask
from stpeb.io.scratch import Scratch
from stpeb.io.tables import is_number, read_table
from stpeb.operators.grid import Grid
from stpeb.workflows import options
from stpeb.workflows.result import Result, load, pick_contrast

_ODD_SCALE = 5.0
_LEAST_DOF = 0.5


def _is_result(item: Any) -> bool:
    is_path = isinstance(item, str | os.PathLike)
    return isinstance(item, Result) or (is_path and (Path(item).is_dir() or Path(item).suffix == ".json"))


class Cohort:
    """Inputs that have been checked against each other. ``names`` has one entry an input."""

    def __init__(self, effects: Any, variances: Any, dof: Any, contrast: str | None, mask: ImageLike | None) -> None:
        self.notes: list[str] = []
        self.units, self._backgrounds = "the inputs' units", list[Any]()
        self.response_peak: float | None = None
        self._divisors: list[float] = []
        effects, variances = options.as_list(effects), options.as_list(variances)
        dof = options.as_list(dof.tolist() if isinstance(dof, np.ndarray | np.generic) else dof)
        if any(map(_is_result, effects)):
            if variances or dof or not all(map(_is_result, effects)):
                raise InputError("Result folders bring their own variances and dof. Give only folders, or only images.")
            effects, variances, dof = self._unpack(effects, contrast)
        else:
            options.needs("result folders as --effects", **{"--input-contrast": contrast})
        options.needs("--variances", **{"--dof": dof and not variances})
        self._effects = [Source(image, f"effect image {k}", self.notes) for k, image in enumerate(effects, 1)]
        self._variances = [Source(image, f"variance image {k}", self.notes) for k, image in enumerate(variances, 1)]
        self.names = [s.name + f" (volume {k + 1})" * (s.count > 1) for s in self._effects for k in range(s.count)]
        self.paths = [source.path for source in self._effects]
        options.warn_of_repeats(self.paths, self.notes)
        if len(self.names) < 2:
            raise InputError(f"--effects has {len(self.names)} image(s). Give 2 or more: 3D each, or one 4D.")
        self._dof = self._read_dof(dof)
        self._dof_images = [item for item in self._dof if isinstance(item, Source)]
        for option, items in (("--variances", self._variances), ("--dof", self._dof)):
            if items and (count := sum(getattr(item, "count", 1) for item in items)) != len(self.names):
                raise InputError(f"{option} has {count} entries for {len(self.names)} effects. Give one an effect.")
        for source in (*self._effects, *self._variances, *self._dof_images):
            source.require_grid(self._effects[0])
        self.space, self.has_variances = self._effects[0].space, bool(variances)
        self.mask = np.ones(self.space.shape, bool) if mask is None else read_mask(mask, self._effects[0], self.notes)
        self._stores: list[Scratch] = []

    def _unpack(self, items: Sequence[Any], contrast: str | None) -> tuple[list[Any], ...]:
        rows, units, asked, peaks = [], {}, {}, []
        for item in items:
            result = item if isinstance(item, Result) else load(item)
            name = pick_contrast(result, contrast, "--input-contrast", item)
            maps, about = result.maps[name], result.summary["contrasts"][name]
            rows.append((maps["effect"], maps["variance"], maps.get("dof", result.summary["dof"])))
            units[result.summary["units"]] = asked[about["expression"].replace(" ", "")] = item
            peaks.append(about.get("response_peak"))
            self._backgrounds.append(result.images["background"])
        if len(asked) > 1:
            each = "; ".join(f"{text} in {item}" for text, item in asked.items())
            warn(f"The inputs hold different contrasts: {each}. Check that this is meant.", self.notes)
        if all(peaks):  # otherwise a subject's timing would set its units
            self.response_peak = float(np.median(peaks))
            self._divisors = [peak / self.response_peak for peak in peaks]
            if max(peaks) > 1.01 * min(peaks):
                self.notes.append("The inputs' modelled responses peak differently; effects are for the median peak.")
        if len(units) > 1:
            (one, first), (other, second) = list(units.items())[:2]
            raise InputError(f"{first} is in {one}, but {second} is in {other}. Fit them with the same --scale.")
        self.units = next(iter(units))
        return tuple(map(list, zip(*rows, strict=True)))

    def _read_dof(self, items: Sequence[Any]) -> list[float | Source]:
        found: list[float | Source] = []
        for item in items:
            if isinstance(item, int | float | np.number | str) and all(map(is_number, parts := str(item).split(","))):
                found += map(float, parts)
            elif isinstance(item, str | os.PathLike) and Path(item).suffix.lower() in ("", ".txt", ".tsv", ".csv"):
                table = read_table(item, self.notes)
                column = table.find("dof")
                found += (table.numbers(column) if column else table.matrix().ravel()).tolist()
            else:
                found.append(Source(item, "dof image", self.notes))
        if any(isinstance(value, float) and not value >= _LEAST_DOF for value in found):
            raise InputError(f"--dof has a value under {_LEAST_DOF}. Give each input's residual degrees of freedom.")
        return found * len(self.names) if len(found) == 1 and isinstance(found[0], float) else found

    def _values(self, items: Sequence[float | Source]) -> Iterator[np.ndarray]:
        inside = self.mask.ravel("F")
        for item in items:
            if isinstance(item, float):
                yield np.full(inside.sum(), item, np.float32)
            else:
                yield from (volume.ravel("F")[inside] for volume in item.volumes())

    def read(self, rescale: bool, tick: Callable[[], object]) -> np.ndarray:
        """Fill the scratch files. Returns the Fortran-order numbers of the voxels that any input covers."""
        kinds: list[Sequence[Any]] = [self._effects, self._variances, self._dof if self._dof_images else []]
        self._stores = [Scratch(len(self.names)) for kind in kinds if kind]
        self._voxels, scales = np.flatnonzero(self.mask.ravel("F")), list[float]()
        covered = np.zeros(len(self._voxels), bool)
        for name, effect, *rest in zip(self.names, *(self._values(kind) for kind in kinds if kind), strict=True):
            if self._divisors:
                effect, rest[0] = effect / self._divisors[len(scales)], rest[0] / self._divisors[len(scales)] ** 2
            present = np.isfinite(effect) & ((rest[0] > 0) & np.isfinite(rest[0]) if rest else effect != 0)
            present &= rest[1] >= _LEAST_DOF if len(rest) > 1 else True
            if not present.any():
                cause = "variances are" if rest else "values are"
                raise InputError(f"{name} has no data in the mask: its {cause} zero, negative or NaN. Leave it out.")
            spread = (rest[0] if rest else effect)[present]
            spread = spread[:: 1 + len(spread) // 20_000]
            scales.append(float(np.sqrt(np.median(spread)) if rest else np.median(np.abs(spread))))
            unit = scales[-1] if rescale else 1.0
            images = np.where(present, effect / unit, np.nan), *(values / unit**2 for values in rest[:1]), *rest[1:]
            for store, values in zip(self._stores, images, strict=True):
                store.append(values)
            covered |= present
            tick()
        self.scales = np.array(scales)
        if rescale:
            self.units = f"each input's median {'standard error' if self.has_variances else 'absolute effect'}"
        else:
            self._warn_of_odd_scales()
        return self._voxels[covered]

    def _warn_of_odd_scales(self) -> None:
        ratios = self.scales / np.sort(self.scales)[len(self.scales) // 2]
        if odd := [
            f"{n} ({r:.2g} times)" for n, r in zip(self.names, ratios, strict=True) if max(r, 1 / r) > _ODD_SCALE
        ]:
            warn(
                f"The inputs may be in different units: against the typical one, the scale is off in {', '.join(odd)}. "
                "Convert them to one unit, or add --rescale.",
                self.notes,
            )

    def block(self, voxels: np.ndarray) -> Block:
        """The inputs in some of the voxels that `read` gave, in increasing order."""
        effects, *rest = (store.read(np.searchsorted(self._voxels, voxels)).T for store in self._stores)
        if len(rest) == 1 and self._dof:
            rest.append(np.broadcast_to(np.array(self._dof, np.float32), effects.shape))
        dof = np.minimum(rest[1], KNOWN_DOF) if len(rest) > 1 else None
        return Block(voxels, effects, rest[0] if rest else None, dof, ~np.isnan(effects))

    def grid_of(self, voxels: np.ndarray) -> tuple[Grid, np.ndarray]:
        """The grid of such voxels, and the order that puts them in its own."""
        shape = self.space.shape
        at, mask = np.unravel_index(voxels, shape, "F"), np.zeros(shape, bool)
        mask[at] = True
        return Grid(mask, self.space.voxel_mm), np.argsort(np.ravel_multi_index(at, shape))

    def background(self) -> np.ndarray | None:
        """The mean anatomy of some of the results that were given."""
        volumes = [Source(image, "background", []).volume() for image in itertools.islice(self._backgrounds, 8)]
        return np.mean(volumes, axis=0) if volumes else None

    def close(self) -> None:
        for store in self._stores:
            store.close()
