"""Results of `fit` or `group` as the inputs of a group."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stpeb.errors import InputError, listed, warn
from stpeb.workflows.result import Result, load, meshes_of, pick_contrast


def is_result(item: Any) -> bool:
    is_path = isinstance(item, str | os.PathLike)
    return isinstance(item, Result) or (is_path and (Path(item).is_dir() or Path(item).suffix == ".json"))


class StoredResponses(NamedTuple):
    """Each input's images of coefficients and of their variances, and the ``basis`` that they share."""

    images: list[tuple[Any, Any]]
    basis: dict[str, Any]


def _basis(result: Result, name: str) -> dict[str, Any]:
    """Of a contrast's response. Older results have only one for the whole fit."""
    return result.summary.get("response", {}) | result.summary["contrasts"][name].get("response", {})


def _responses(chosen: Sequence[tuple[Result, str]], notes: list[str]) -> StoredResponses | None:
    bases = [_basis(result, name) for result, name in chosen if "response" in result.maps[name]]
    if not any(bases):
        return None
    times, curves = ([own[key] for own in bases if own] for key in ("times_s", "curves"))
    if (
        len(curves) < len(chosen)
        or len(set(map(np.shape, curves))) > 1
        or np.ptp(np.diff(times)) > 0.1 * np.diff(times).max()
    ):
        warn("The inputs' responses have different basis functions, so they were not combined over time.", notes)
        return None
    images = [(result.maps[name]["response"], result.maps[name]["responsevariance"]) for result, name in chosen]
    basis = {
        "hrf": chosen[0][0].summary["response"]["hrf"],
        "times_s": np.mean(times, axis=0),
        "curves": np.mean(curves, axis=0),
    }
    return StoredResponses(images, basis)


class StoredInputs:
    """One contrast of each result that has it. Dividing by ``divisors`` brings them all to one ``response_peak``."""

    def __init__(self, items: Sequence[Any], contrast: str | None, notes: list[str]) -> None:
        results = [(item, item if isinstance(item, Result) else load(item)) for item in items]
        lacking = [item for item, result in results if contrast is not None and contrast not in result.maps]
        if lacking and len(results) - len(lacking) >= 2:
            warn(f"These have no contrast '{contrast}', and were left out: {listed(lacking)}.", notes)
            results = [(item, result) for item, result in results if contrast in result.maps]
        self.meshes = meshes_of(results[0][1])
        self.effects, self.variances, self.dof, self.backgrounds = [], [], [], []
        units, asked, peaks, durations = {}, {}, [], {}
        chosen = [(result, pick_contrast(result, contrast, "--input-contrast", item)) for item, result in results]
        self.responses = _responses(chosen, notes)
        for (item, result), (_, name) in zip(results, chosen, strict=True):
            maps, about = result.maps[name], result.summary["contrasts"][name]
            self.effects.append(maps["effect"])
            self.variances.append(maps["variance"])
            self.dof.append(maps.get("dof", result.summary["dof"]))
            self.backgrounds.append(result.images["background"])
            units[result.summary["units"]] = asked[about["expression"].replace(" ", "")] = item
            peaks.append(about.get("response_peak"))
            durations[peaks[-1]] = about.get("unit_duration_s", result.summary.get("unit_duration_s"))
        if len(asked) > 1:
            each = "; ".join(f"{text} in {item}" for text, item in asked.items())
            warn(f"The inputs hold different contrasts: {each}. Check that this is meant.", notes)
        if len(units) > 1:
            (one, first), (other, second) = list(units.items())[:2]
            raise InputError(f"{first} is in {one}, but {second} is in {other}. Fit them with the same --scale.")
        self.units: str = next(iter(units))
        self.response_peak = float(np.median(peaks)) if all(peaks) else None
        self.divisors = [peak / self.response_peak for peak in peaks] if self.response_peak else []
        self.unit_duration_s: float | None = durations.get(self.response_peak)
        if self.response_peak and max(peaks) > 1.01 * min(peaks):
            notes.append("The inputs' modelled responses peak differently; effects are for the median peak.")
        elif any(peaks) and not all(peaks):
            warn("Some inputs were fitted from events and some from design tables, so their units may differ.", notes)
