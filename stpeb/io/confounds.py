"""Nuisance columns, chosen by named strategies for fMRIPrep's tables."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from stpeb.errors import InputError, counted, warn
from stpeb.io.sidecars import read_json
from stpeb.io.tables import Table

_MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
_SCRUB_MM, _COMPONENTS = 0.5, 6
_HEAD_RADIUS_MM = 50.0  # turns rotations into framewise displacement (Power et al. 2012)
# Files of six bare columns. SPM's rp_*.txt has the order of _MOTION; AFNI's rotations are in degrees.
_MCFLIRT = [*_MOTION[3:], *_MOTION[:3]]
_AFNI = ["rot_z", "rot_x", "rot_y", "trans_z", "trans_x", "trans_y"]
STRATEGIES = ("all", "none", "motion", "motion24", "wm-csf", "global", "acompcor", "scrub")
_PLAIN = {"none": [], "motion": _MOTION, "wm-csf": ["white_matter", "csf"], "global": ["global_signal"]}
_EARLY_NAMES = {"trans_x": "X", "trans_y": "Y", "trans_z": "Z"}  # before fMRIPrep 1.2; the rest differ only in case


class _Columns:
    def __init__(self, table: Table, notes: list[str]) -> None:
        self.table, self.notes = table, notes
        self.filled: list[str] = []
        self._motion: dict[str, str] = {}
        self._is_afni = table.source.lower().endswith(".1d")
        if table.is_bare and len(table.columns) == len(_MOTION):
            order = _AFNI if self._is_afni else _MCFLIRT if table.source.lower().endswith(".par") else _MOTION
            self._motion = dict(zip(order, table.columns, strict=True))

    def get(self, name: str) -> np.ndarray:
        """A column. A first row of n/a, as derivatives have, takes the column's mean."""
        table = self.table
        column = table.find(name) or table.find(_EARLY_NAMES.get(name, name)) or self._motion.get(name)
        if column is None:
            raise InputError(
                f"{table.source} has no column '{name}'. Give --confound-strategy the names of its columns, or any "
                f"of: {', '.join(STRATEGIES)}."
            )
        values = table.numbers(column, allow_missing=True)
        if (gaps := np.isnan(values[1:])).any() or len(values) < 2:
            row = 1 + int(gaps.argmax()) if len(gaps) else 0
            raise InputError(f"{table.where(column, row)} has no value. Fill it in, or leave out the column.")
        if np.isnan(values[0]):
            values[0] = values[1:].mean()
            self.filled.append(column)
        return values

    def like(self, pattern: str) -> list[str]:
        return [column for column in self.table.columns if re.fullmatch(pattern, column.replace("_", "").lower())]

    def chosen(self, strategy: str) -> dict[str, np.ndarray]:
        if strategy == "motion24":
            columns = self.chosen("motion")
            for name, values in list(columns.items()):
                columns[f"{name}_derivative1"] = np.r_[np.diff(values).mean(), np.diff(values)]
            return columns | {f"{name}_power2": values**2 for name, values in columns.items()}
        if strategy == "scrub":
            moved = 1 + np.flatnonzero(self._displacement() > _SCRUB_MM)
            self.notes.append(
                f"{self.table.source}: scrubbed {counted(len(moved), 'scan')} that moved over {_SCRUB_MM} mm."
            )
            return {f"scrub_{scan + 1}": 1.0 * (np.arange(len(self.table)) == scan) for scan in moved}
        if strategy == "acompcor":
            # The components were taken from high-passed data, so they need fMRIPrep's own cosines beside them.
            names = self._components() + self.like(r"cosine\d+")
        elif strategy in _PLAIN:
            names = _PLAIN[strategy]
        else:
            names = self._matching("*" if strategy == "all" else strategy)
        return {name: self.get(name) for name in names}

    def _matching(self, pattern: str) -> list[str]:
        for known in (self.table.columns, self._motion):
            if found := [name for name in known if fnmatchcase(name, pattern)]:
                return found
        if not re.search(r"[*?\[]", pattern):
            return [pattern]
        warn(f"{self.table.source} has no column like '{pattern}', so that run has no such confound.", self.notes)
        return []

    def _displacement(self) -> np.ndarray:
        """In mm, for each scan but the first."""
        if not self._motion:
            return self.get("framewise_displacement")[1:]
        steps = np.abs(np.diff([self.get(name) for name in _MOTION], axis=1))
        return steps[:3].sum(axis=0) + _HEAD_RADIUS_MM * (np.radians(steps) if self._is_afni else steps)[3:].sum(axis=0)

    def _components(self) -> list[str]:
        names, sidecar = self.like(r"acompcor\d+"), Path(self.table.source).with_suffix(".json")
        if sidecar.is_file():
            about = read_json(sidecar, self.notes)
            names = [n for n in names if isinstance(about.get(n), dict) and about[n].get("Mask") == "combined"] or names
        return names[:_COMPONENTS] or ["a_comp_cor_00"]


def is_cosine(name: str) -> bool:
    """Whether a column is of fMRIPrep's own high-pass filter."""
    return re.fullmatch(r"cosine_?\d+", name, re.IGNORECASE) is not None


def read_confounds(table: Table, notes: list[str], strategies: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """The columns that the strategies, names or patterns choose. By default all; of fMRIPrep's, the motion."""
    source = _Columns(table, notes)
    if not strategies and table.find("framewise_displacement") and source.like("(std)?dvars"):
        strategies = ["motion"]
        notes.append(f"{table.source} is fMRIPrep's, so only its motion was used. Choose with --confound-strategy.")
    columns = {name: values for strategy in strategies or ["all"] for name, values in source.chosen(strategy).items()}
    if "none" not in strategies:
        columns |= {name: source.get(name) for name in source.like(r"nonsteadystateoutlier\d+")}
    if filled := [name for name in dict.fromkeys(source.filled) if name in columns]:
        notes.append(f"{table.source}: the missing first row of {', '.join(filled)} took the column's mean.")
    return columns
