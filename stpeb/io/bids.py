"""Finding a participant's files in a BIDS data set and its fMRIPrep derivatives."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from stpeb.errors import InputError

_DEFAULT_SPACE = "MNI152NLin2009cAsym"
_BOLD = "func/*_desc-preproc_bold.nii*"
NATIVE_SPACES = ("T1w", "anat", "native")


def entities(path: Path) -> dict[str, str]:
    """The key-value pairs of a file name. Run 01 and run 1 are the same."""
    pairs = (part.split("-", 1) for part in path.name.split(".")[0].split("_") if "-" in part)
    return {key: str(int(value)) if key == "run" and value.isdecimal() else value for key, value in pairs}


def space_of(path: Path) -> str:
    """As fMRIPrep's --output-spaces spells it, such as MNI152NLin6Asym:res-2."""
    own = entities(path)
    return ":".join([own.get("space", "native"), *(f"{key}-{own[key]}" for key in ("cohort", "res") if key in own)])


def _files(subject: Path, pattern: str) -> list[Path]:
    found = (*subject.glob(pattern), *subject.glob(f"ses-*/{pattern}"))
    return sorted((path for path in found if not path.name.startswith(".")), key=_order)


def _order(path: Path) -> list[tuple[str, str]]:
    return [(key, value.zfill(8)) for key, value in entities(path).items()]


def _best_match(candidates: Iterable[Path], target: Path, ignore: tuple[str, ...] = ()) -> Path | None:
    """The most specific file whose entities all agree with the target's: BIDS's inheritance principle."""
    wanted = entities(target).items()
    matching = [p for p in candidates if all(pair in wanted for pair in entities(p).items() if pair[0] not in ignore)]
    return max(matching, key=lambda path: (len(path.parts), len(entities(path))), default=None)


def choose(what: str, given: str | None, found: Iterable[str], preferred: str | None = None) -> str:
    """The one task or space that is meant. A space may be given without its resolution."""
    known, wanted = sorted(set(found)), given or preferred
    matching = [name for name in known if name == wanted] or [name for name in known if name.split(":")[0] == wanted]
    matching = matching or ([] if given else known)
    if len(matching) != 1:
        cause = f"There are data for several {what}s" if matching else f"There are no data for the {what} '{given}'"
        raise InputError(f"{cause}. Give --{what} one of: {', '.join(matching or known)}.")
    return matching[0]


@dataclass(frozen=True)
class Participant:
    """One entry a run in each list. ``confounds`` is empty if no run has any."""

    bold: list[Path]
    masks: list[Path]
    events: list[Path]
    confounds: list[Path]
    grey: Path | None
    notes: list[str]


class Dataset:
    """One task of a data set, in one space."""

    def __init__(self, root: Path, derivatives: Path | None, task: str | None, space: str | None) -> None:
        self.root = root
        options = (
            [derivatives, derivatives / "fmriprep"] if derivatives else [*sorted(root.glob("derivatives/*")), root]
        )
        usable = [folder for folder in options if any(_files(subject, _BOLD) for subject in folder.glob("sub-*"))]
        if not usable:
            raise InputError(
                f"There is no sub-*/{_BOLD} in {derivatives or root / 'derivatives'}. Run fMRIPrep first, and give "
                "its output folder with --derivatives."
            )
        if len(usable) > 1 and not derivatives:
            raise InputError(f"{usable[0]} and {usable[1]} both hold preprocessed data. Choose with --derivatives.")
        self.derivatives = usable[0]
        scans = [path for subject in self.derivatives.glob("sub-*") for path in _files(subject, _BOLD)]
        self.task = choose("task", task, (entities(path).get("task", "") for path in scans))
        scans = [path for path in scans if entities(path).get("task", "") == self.task]
        self.space = choose("space", space, map(space_of, scans), _DEFAULT_SPACE)
        self._scans = sorted((path for path in scans if space_of(path) == self.space), key=_order)
        raw = (s for s in root.glob("sub-*") if _files(s, f"func/*_task-{self.task}_*"))
        self.labels = sorted({entities(path)["sub"] for path in (*scans, *raw)})

    def participant(self, label: str) -> Participant:
        bold = [path for path in self._scans if entities(path)["sub"] == label]
        if not bold:
            raise InputError(f"{self.derivatives} has no {self.task} scans of sub-{label} in {self.space}. Add them.")
        if len({frozenset(p for p in entities(path).items() if p[0] not in ("echo", "part")) for path in bold}) < len(
            bold
        ):
            raise InputError(f"{bold[0].parent} has several echoes or copies of one run. Keep one file a run.")
        masks = [_best_match(path.parent.glob("*_desc-brain_mask.nii*"), path, ("desc",)) for path in bold]
        tables = [_best_match(path.parent.glob("*_desc-confounds_*.tsv"), path, ("desc",)) for path in bold]
        for kind, files in (("brain mask", masks), ("confounds table", tables)):
            if None in files and any(files):
                raise InputError(f"{bold[files.index(None)]} has no {kind}, but other runs have. Add it.")
        wanted = self.space.split(":")[0].replace("T1w", "native").replace("anat", "native")
        greys = _files(self.derivatives / f"sub-{label}", "anat/*_label-GM_probseg.nii*")
        greys = [path for path in greys if space_of(path).split(":")[0] == wanted and self.space != "native"]
        notes = [] if any(tables) else [f"sub-{label} has no confounds table, so no confounds were modelled."]
        raw = _files(self.root / f"sub-{label}", f"func/*_task-{self.task}_*events.tsv")
        notes += [
            f"{path} has no preprocessed scans in {self.space}, so that run was left out."
            for path in raw
            if not any(_best_match([path], scans) for scans in bold)
        ]
        return Participant(
            bold,
            [path for path in masks if path],
            [self._events(path) for path in bold],
            [path for path in tables if path],
            max(greys, key=lambda path: space_of(path) == self.space, default=None),
            notes,
        )

    def _events(self, bold: Path) -> Path:
        parts = bold.parent.relative_to(self.derivatives).parts
        folders = (self.root.joinpath(*parts[:depth]) for depth in range(len(parts) + 1))
        if not (found := _best_match((p for folder in folders for p in folder.glob("[!.]*events.tsv")), bold)):
            raise InputError(f"{self.root} has no events.tsv for {bold.name}. Add it to the raw data.")
        return found
