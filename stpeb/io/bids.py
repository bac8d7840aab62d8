"""Finding a participant's files in a BIDS data set and its fMRIPrep or PETPrep derivatives."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stpeb.errors import InputError, listed, warn
from stpeb.io.meshes import template_meshes
from stpeb.io.sidecars import Preprocessed, entities

_DEFAULT_SPACE = "MNI152NLin2009cAsym"
SCANS = {  # by data type; a run's left GIFTI file stands for both
    "func": ("func/*_desc-preproc_bold.nii*", "func/*_bold.dtseries.nii", "func/*_hemi-L_*bold.func.gii"),
    "pet": ("pet/*_desc-preproc_pet.nii*", "pet/*_pet.dtseries.nii", "pet/*_hemi-L_*pet.func.gii"),
}
NATIVE_SPACES = ("T1w", "anat", "native", "fsnative")
_VERTEX_DENSITY = {"den-91k": "den-32k", "den-170k": "den-59k"}  # of a hemisphere, by that of the grayordinates
_VERSIONS = ("rec", "echo", "part", "proc")  # entities that tell apart versions of one acquisition
LONG_KEYS = {
    "session": "ses",
    "tracer": "trc",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
}
FILTER_KEYS = ("ses", "trc", "acq", "ce", "rec", "dir", "run", "echo", "part", "proc")
Filters = Mapping[str, tuple[str, ...]]  # the values allowed for some entities; "" stands for none


def read_filters(texts: Iterable[str], sessions: Iterable[str]) -> Filters:
    """From ``KEY=VALUE`` texts. Values of one key are alternatives."""
    found: dict[str, tuple[str, ...]] = {}
    for text in (*texts, *(f"ses={label}" for label in sessions)):
        key, is_pair, values = text.partition("=")
        if not is_pair or (key := LONG_KEYS.get(key, key)) not in FILTER_KEYS:
            raise InputError(f"--bids-filter is '{text}'. Give KEY=VALUE, with a key among: {listed(FILTER_KEYS)}.")
        for value in (own.strip().removeprefix(f"{key}-") for own in values.split(",")):
            value = str(int(value)) if key == "run" and value.isdecimal() else value
            found[key] = (*found.get(key, ()), "" if value.lower() in ("none", "null") else value)
    return found


def passes(own: Mapping[str, str], filters: Filters) -> bool:
    return all(own.get(key, "") in values for key, values in filters.items())


def space_of(path: Path) -> str:
    """As fMRIPrep's --output-spaces spells it, such as MNI152NLin6Asym:res-2."""
    own = entities(path)
    return ":".join(
        [own.get("space", "native"), *(f"{key}-{own[key]}" for key in ("cohort", "res", "den") if key in own)]
    )


def _files(subject: Path, pattern: str) -> list[Path]:
    found = (*subject.glob(pattern), *subject.glob(f"ses-*/{pattern}"))
    return sorted((path for path in found if not path.name.startswith(".")), key=_order)


def _scans(folder: Path, datatype: str) -> list[Path]:
    return [
        path for subject in folder.glob("sub-*") for pattern in SCANS[datatype] for path in _files(subject, pattern)
    ]


def is_surface(path: Path) -> bool:
    return path.name.endswith((".dtseries.nii", ".gii"))


def _order(path: Path) -> list[tuple[str, str]]:
    return [(key, value.zfill(8)) for key, value in entities(path).items()]


def _matches(candidates: Iterable[Path], target: Path, ignore: tuple[str, ...] = ()) -> list[Path]:
    """The most specific files whose entities all agree with the target's: BIDS's inheritance principle."""
    wanted = entities(target).items()
    matching = [p for p in candidates if all(pair in wanted for pair in entities(p).items() if pair[0] not in ignore)]
    ranks = {path: (len(path.parts), len(entities(path))) for path in sorted(matching)}
    return [path for path, rank in ranks.items() if rank == max(ranks.values())]


def _parts(name: str) -> set[str]:
    return {re.sub(r"^res-0+(?=\d)", "res-", part) for part in re.split(":|_", name.removeprefix("space-"))}


def choose(what: str, given: str | None, found: Iterable[str], preferred: str | None = None) -> str:
    """The one task or space that is meant. A space's parts may come in any order, and some may be left out."""
    known, wanted = sorted(set(found)), _parts(given or preferred or "")
    matching = [name for name in known if _parts(name) == wanted] or [name for name in known if _parts(name) > wanted]
    matching = matching or ([] if given else known)
    if len(matching) != 1:
        cause = f"There are data for several {what}s" if matching else f"There are no data for the {what} '{given}'"
        raise InputError(f"{cause}. Give --{what} one of: {', '.join(matching or known)}.")
    return matching[0]


@dataclass(frozen=True)
class Participant:
    """One entry a run in each list, but two in ``bold`` for GIFTI.

    ``masks`` and ``confounds`` are empty if no run has any.
    """

    bold: list[Preprocessed]
    masks: list[Path]
    events: list[Path]
    confounds: list[Path]
    grey: Path | None

    @property
    def runs(self) -> list[list[Preprocessed]]:
        sides = 2 if Path(self.bold[0]).suffix == ".gii" else 1
        return [self.bold[start : start + sides] for start in range(0, len(self.bold), sides)]

    def only(self, runs: Sequence[int]) -> "Participant":
        masks, events, confounds = ([own[k] for k in runs if own] for own in (self.masks, self.events, self.confounds))
        return Participant([path for k in runs for path in self.runs[k]], masks, events, confounds, self.grey)


class Dataset:
    """One task of a data set, in one space."""

    def __init__(
        self,
        root: Path,
        derivatives: Path | None,
        task: str | None,
        space: str | None,
        filters: Filters,
        datatype: str | None = None,
    ) -> None:
        self.root, self.filters = root, filters
        options = (
            [derivatives, derivatives / "fmriprep"] if derivatives else [*sorted(root.glob("derivatives/*")), root]
        )
        found = {kind: {one: _scans(one, kind) for one in options} for kind in ([datatype] if datatype else SCANS)}
        tasks = {kind: {entities(p).get("task") for own in each.values() for p in own} for kind, each in found.items()}
        self.datatype = max(found, key=lambda kind: (task is not None and task in tasks[kind], bool(tasks[kind])))
        if not (usable := [folder for folder, own in found[self.datatype].items() if own]):
            raise InputError(
                f"There is no {' or '.join(f'sub-*/{SCANS[kind][0]}' for kind in found)} in "
                f"{derivatives or root / 'derivatives'}. Run fMRIPrep or PETPrep first, and give its output folder "
                "with --derivatives."
            )
        if len(usable) > 1 and not derivatives:
            raise InputError(f"{usable[0]} and {usable[1]} both hold preprocessed data. Choose with --derivatives.")
        self.derivatives = usable[0]
        scans = self._filtered(found[self.datatype][self.derivatives])
        self.task = choose("task", task, (entities(path).get("task", "") for path in scans))
        scans = [path for path in scans if entities(path).get("task", "") == self.task]
        volumes = [path for path in scans if not is_surface(path)]
        self.space = choose("space", space, map(space_of, scans if space else volumes or scans), _DEFAULT_SPACE)
        self._scans = sorted((path for path in scans if space_of(path) == self.space), key=_order)
        raw = [subject for subject in root.glob("sub-*") if self._raw(subject, "*")]
        self.labels = sorted({entities(path)["sub"] for path in (*scans, *raw)})

    def _filtered(self, scans: list[Path]) -> list[Path]:
        for key, values in self.filters.items():
            known = sorted({entities(path).get(key, "") for path in scans})
            if absent := [value for value in values if value not in known]:
                choices = listed(value or "none" for value in known)
                raise InputError(
                    f"{self.derivatives} has no scans with {key}={absent[0] or 'none'}. Choose from: {choices}."
                )
            scans = [path for path in scans if passes(entities(path), {key: values})]
        return scans

    def _raw(self, subject: Path, ending: str) -> list[Path]:
        filters = {key: values for key, values in self.filters.items() if key not in _VERSIONS}
        found = _files(subject, f"{self.datatype}/*_{ending}")
        return [path for path in found if passes(entities(path), {**filters, "task": (self.task,)})]

    def landmarks(self) -> list[Path]:
        """A few paths. A process that sees the same there is taken to see the data set."""
        raw = self._raw(self.root / f"sub-{entities(self._scans[0])['sub']}", "*events.tsv")
        return [path for path in (self.root, self._scans[0], self._scans[-1], *raw[:1]) if path.exists()]

    def all_events(self) -> list[Path]:
        return [path for subject in self.root.glob("sub-*") for path in self._raw(subject, "*events.tsv")]

    def participant(self, label: str, notes: list[str], with_events: bool = True) -> Participant:
        bold = [path for path in self._scans if f"sub-{label}" in path.name and entities(path)["sub"] == label]
        if not bold:
            raise InputError(f"{self.derivatives} has no {self.task} scans of sub-{label} in {self.space}. Add them.")
        bold = [path for path in bold if path.suffix != ".gii"] or bold
        _require_one_version(bold)
        if len(tracers := {entities(path).get("trc", "none") for path in bold}) > 1:
            raise InputError(
                f"sub-{label} has scans of {listed(sorted(tracers))}. Choose with --bids-filter trc=LABEL."
            )
        volumes = [path for path in bold if not is_surface(path)]
        masks = [_matches(path.parent.glob("*_desc-brain_mask.nii*"), path, ("desc",))[:1] for path in volumes]
        tables = [_matches(path.parent.glob("*_desc-confounds_*.tsv"), path, ("desc",))[:1] for path in bold]
        for kind, files in (("brain mask", masks), ("confounds table", tables)):
            if any(files) and not all(files):
                raise InputError(f"{bold[files.index([])]} has no {kind}, but other runs have. Add it.")
        wanted = self.space.split(":")[0].replace("T1w", "native").replace("anat", "native")
        greys = _files(self.derivatives / f"sub-{label}", "anat/*_label-GM_probseg.nii*")
        greys = [path for path in greys if space_of(path).split(":")[0] == wanted and self.space != "native"]
        if not any(tables):
            warn(f"sub-{label} has no confounds table, so no confounds were modelled.", notes)
        for path in self._raw(self.root / f"sub-{label}", "*events.tsv"):
            if not any(_matches([path], scans, _VERSIONS) for scans in bold):
                warn(f"{path} has no preprocessed scans in {self.space}, so that run was left out.", notes)
        return Participant(
            [Preprocessed(one, self.root) for path in bold for one in _both_sides(path)],
            [path for own in masks for path in own],
            [self._events(path) for path in bold if with_events],
            [path for own in tables for path in own],
            max(greys, key=lambda path: space_of(path) == self.space, default=None),
        )

    def meshes(self, label: str) -> list[Any]:
        """The participant's midthickness surfaces in this space, left then right; else the template's."""
        space, *density = self.space.split(":")
        found = []
        for side in "LR":
            own = _files(self.derivatives / f"sub-{label}", f"anat/*_hemi-{side}_*midthickness.surf.gii")
            own = [path for path in own if entities(path).get("space", "fsnative") == space]
            same = [path for path in own if {_VERTEX_DENSITY.get(d, d) for d in density} <= _parts(space_of(path))]
            found += (same or own)[:1]
        if len(found) == 2:
            return found
        if template := template_meshes(space, [self.derivatives / "sourcedata", self.derivatives.parent]):
            return template
        raise InputError(
            f"{self.derivatives}/sub-{label}/anat has no midthickness surfaces in {space}. Give --mesh, left then "
            "right."
        )

    def _events(self, bold: Path) -> Path:
        parts = bold.parent.relative_to(self.derivatives).parts
        folders = (self.root.joinpath(*parts[:depth]) for depth in range(len(parts) + 1))
        candidates = [path for folder in folders for path in folder.glob("[!.]*events.tsv")]
        if not (found := _matches(candidates, bold) or _matches(candidates, bold, _VERSIONS)):
            raise InputError(
                f"{self.root} has no events.tsv for {bold.name}. Add it to the raw data, or give --design."
            )
        if len({path.read_bytes() for path in found}) > 1:
            raise InputError(f"{listed(found)} all apply to {bold.name}, and they differ. Keep one.")
        return found[0]


def _both_sides(path: Path) -> list[Path]:
    return [path, path.with_name(path.name.replace("_hemi-L_", "_hemi-R_"))] if path.suffix == ".gii" else [path]


def _require_one_version(bold: Iterable[Path]) -> None:
    seen: dict[frozenset, Path] = {}
    for path in bold:
        own = entities(path)
        first = seen.setdefault(frozenset(pair for pair in own.items() if pair[0] not in _VERSIONS), path)
        if first != path:
            keys = [key for key in _VERSIONS if own.get(key) != entities(first).get(key)]
            remedy = "Keep one file a run."
            if keys:
                choices = " or ".join(f"{keys[0]}={entities(one).get(keys[0], 'none')}" for one in (first, path))
                remedy = f"Choose with --bids-filter {choices}."
            raise InputError(f"{first} and {path.name} are versions of one run, and would count twice. {remedy}")
