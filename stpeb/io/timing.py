"""When the scans of a run were taken."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from stpeb.errors import InputError
from stpeb.io.images import Source
from stpeb.io.text import read_text

_LONGEST_TR = 30.0


def read_json(path: Path, notes: list[str]) -> dict[str, Any]:
    text = read_text(path, notes)
    try:
        if isinstance(content := json.loads(text), dict):
            return content
        cause = "it is not an object"
    except (ValueError, RecursionError) as error:
        cause = str(error)
    raise InputError(f"Cannot read {path} as JSON ({cause}). Repair or remove it.")


def sidecar_of(image: Path) -> Path:
    return image.with_name(image.name.removesuffix(".gz")).with_suffix(".json")


def _from_sidecar(source: Source, key: str, notes: list[str]) -> float | None:
    if source.path is None or not (path := sidecar_of(source.path)).is_file():
        return None
    if (value := read_json(path, notes).get(key)) is None:
        return None
    try:
        if np.isfinite(number := float(value)):
            return number
    except (ValueError, TypeError):
        pass
    raise InputError(f"{key} in {path} is {value!r}. Give a number of seconds.")


def start_time(source: Source, given: float | None, notes: list[str]) -> float:
    """When the first scan was taken, on the events' clock. Slice-time correction moves it by about TR / 2."""
    if given is not None or not (start := _from_sidecar(source, "StartTime", notes)):
        return given or 0.0
    if abs(start) > 2 * _LONGEST_TR:
        raise InputError(f"The sidecar of {source.name} has StartTime {start:g}. If that is seconds, set --start-time.")
    notes.append(f"{source.name}: the first scan is at {start:g} s, as the sidecar's StartTime says.")
    return start


def repetition_time(source: Source, given: float | None, notes: list[str]) -> float:
    """TR in seconds: as given, else from the BIDS sidecar, else from the header."""
    zooms = source.image.header.get_zooms()
    per_unit = {"msec": 1e-3, "usec": 1e-6}.get(source.units()[1], 1.0)
    header = round(float(zooms[3]) * per_unit, 6) if len(zooms) > 3 else None
    sidecar = _from_sidecar(source, "RepetitionTime", notes)
    stated = {"--tr": given, "sidecar": sidecar or None, "header": header or None}
    known = {origin: value for origin, value in stated.items() if value is not None}
    if not known:
        raise InputError(f"{source.name} does not state its repetition time. Give it in seconds with --tr.")
    origin, value = next(iter(known.items()))
    if not 0 < value <= _LONGEST_TR:
        raise InputError(f"The TR of {source.name} is {value:g} ({origin}), which cannot be seconds. Set --tr.")
    if origin == "header" and source.units()[1] == "unknown":
        notes.append(f"{source.name}: TR {value:g} s is from a header that gives no unit. If wrong, set --tr.")
    # Images made in memory or by converters carry a placeholder of 1 with no unit.
    placeholder = header == 1 and source.units()[1] == "unknown"
    for other, seconds in known.items():
        if abs(seconds - value) > 1e-3 * value and not (other == "header" and placeholder):
            notes.append(f"{source.name}: used TR {value:g} s ({origin}); the {other} says {seconds:g}.")
    return value
