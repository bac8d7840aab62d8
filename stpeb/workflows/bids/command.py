"""`bids`: the BIDS App."""

import inspect
import json
import os
import re
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.spatialimages import SpatialImage

from stpeb._version import __version__
from stpeb.errors import InputError
from stpeb.io.bids import NATIVE_SPACES, Dataset, Participant, choose
from stpeb.io.checkpoints import fingerprint
from stpeb.io.events import read_runs
from stpeb.io.folders import SUMMARY, check_destination, recover, recover_all
from stpeb.io.images import Source
from stpeb.io.masks import read_mask
from stpeb.io.timing import read_json, sidecar_of
from stpeb.workflows import options
from stpeb.workflows.fit.command import fit
from stpeb.workflows.group.command import group
from stpeb.workflows.result import load, name_of
from stpeb.workflows.running import Running

# BIDS has no settled names for a model's outputs, so validators are told to pass over them.
_UNSETTLED = (
    "*_statmap.nii.gz",
    "*_background.nii.gz",
    "*_clusters.tsv",
    "*_design.tsv",
    "*_fit.json",
    "*.html",
    "group",
)
_FOUND_FOR_THE_USER = {
    "images",
    "effects",
    "variances",
    "dof",
    "input_contrast",
    "events",
    "confounds",
    "checkpoint",
    "out",
}


@dataclass(frozen=True)
class BidsResult:
    """By participant, or at the group level by contrast: each result's path for `load`, or why it failed."""

    results: dict[str, Path]
    failures: dict[str, str]


def bids(
    bids_dir: str | os.PathLike,
    out: str | os.PathLike,
    level: str = "participant",
    *,
    participant_label: str | Sequence[str] | None = None,
    task: str | None = None,
    space: str | None = None,
    derivatives: str | os.PathLike | None = None,
    jobs: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    report: bool = True,
    overwrite: bool = False,
    quiet: bool = False,
    **model: Any,
) -> BidsResult:
    """Fit each participant of an fMRIPrep-processed data set, or combine them, into a derivatives folder.

    ``model`` takes the keywords of `fit` at the participant level, and of `group` at the group level. Without
    ``contrasts`` each condition is one. ``jobs`` participants run at once, sharing the threads or the cluster.
    One that fails does not stop the others, and one that is finished and unchanged is not fitted again.
    """
    level, root, folder = options.choice("level", level, ("participant", "group")), Path(bids_dir), Path(out)
    allowed = set(inspect.signature(fit if level == "participant" else group).parameters) - _FOUND_FOR_THE_USER
    if unknown := sorted(set(model) - allowed):
        raise InputError(f"--{unknown[0].replace('_', '-')} does not apply at the {level} level. Leave it out.")
    if not root.is_dir():
        raise InputError(f"The BIDS folder {root} does not exist. Check the path.")
    for name in options.contrasts(model.get("contrasts")):
        if not re.fullmatch("[A-Za-z0-9]+", name):
            raise InputError(f"BIDS allows only letters and digits in the contrast name '{name}'. Rename it.")
    labels = list(dict.fromkeys(label.removeprefix("sub-") for label in options.words(participant_label)))
    task = task and task.removeprefix("task-")
    running = Running(workers, scheduler, client, model.get("memory_limit"), "none", None, report, overwrite, quiet)
    app = _App(folder, model, report, overwrite, running.say)
    if level == "participant":
        data = Dataset(root, Path(derivatives) if derivatives else None, task, space)
        work = {
            f"sub-{label}": app.participant(data, label) for label in _chosen(labels, data.labels, data.derivatives)
        }
    else:
        work = app.groups(labels, task, space)
    app.describe(root)
    outcome, threads = BidsResult({}, {}), options.count("--jobs", jobs, 1024) or 1

    def attempt(name: str) -> None:
        try:
            outcome.results[name] = work[name]({"client": runtime.client, "quiet": quiet or threads > 1})
        except Exception as error:
            outcome.failures[name] = str(error) if isinstance(error, InputError) else repr(error)
        if threads > 1 and name in outcome.results:
            for note in read_json(outcome.results[name], [])["repairs"]:
                running.say(f"{name}: {note}")
        if not quiet:
            print(f"{name}: {'failed' if name in outcome.failures else 'done'}", file=sys.stderr)

    with running.runtime() as runtime:
        pool = ThreadPoolExecutor(threads)
        try:
            list((pool.map if threads > 1 else map)(attempt, work))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    return BidsResult(dict(sorted(outcome.results.items())), dict(sorted(outcome.failures.items())))


def _chosen(labels: list[str], known: list[str], where: Path) -> list[str]:
    if missing := [label for label in labels if label not in known]:
        raise InputError(f"{where} has no participant {', '.join(missing)}. Choose from: {', '.join(known)}.")
    return labels or known


def _stamp(value: Any) -> Any:
    """What changes when an option's value does, or the content of the file, image or frame that it gives."""
    if isinstance(value, list | tuple):
        return [_stamp(item) for item in value]
    if isinstance(value, str | os.PathLike) and os.path.isfile(value):  # noqa: PTH113 (Path raises on long texts)
        return Path(value).name, Path(value).stat().st_size, Path(value).stat().st_mtime_ns
    if isinstance(value, SpatialImage):
        return np.asarray(value.dataobj), value.affine
    if hasattr(value, "to_csv"):
        return value.to_csv()
    return value if isinstance(value, dict | np.ndarray) else name_of(value)


def _label(text: str) -> str:
    return re.sub("[^A-Za-z0-9]", "", text)


def _entities(task: str, space: str) -> str:
    return f"task-{task}_space-{space.replace(':', '_')}_"


@dataclass(frozen=True)
class _App:
    """Makes the work of each participant or contrast, as a function of the keywords that say where it runs."""

    out: Path
    model: dict[str, Any]
    report: bool
    overwrite: bool
    say: Callable[[str], None]

    def describe(self, root: Path) -> None:
        """Make the folder a BIDS derivative, unless it is another program's."""
        check_destination(self.out, overwrite=True)
        path = self.out / "dataset_description.json"
        if self.out.resolve() == root.resolve() or (path.exists() and read_json(path, []).get("Name") != "stpeb"):
            raise InputError(f"{self.out} holds another data set. Give a new folder, such as derivatives/stpeb.")
        description = {"Name": "stpeb", "BIDSVersion": "1.9.0", "DatasetType": "derivative"}
        made = {
            "GeneratedBy": [{"Name": "stpeb", "Version": __version__}],
            "SourceDatasets": [{"URL": root.resolve().as_uri()}],
        }
        texts = {path.name: json.dumps(description | made, indent=2), ".bidsignore": "\n".join(_UNSETTLED)}
        try:
            self.out.mkdir(parents=True, exist_ok=True)
            for name, text in texts.items():
                if not (self.out / name).exists():
                    (partial := self.out / f".{os.getpid()}.partial").write_text(text + "\n", encoding="utf-8")
                    partial.replace(self.out / name)
        except OSError as error:
            raise InputError(f"Cannot write in {self.out}: {error.strerror}. Choose another folder.") from None

    def _run(
        self, folder: Path, prefix: str, files: Sequence[Path], analyse: Callable[[Path], Any], **about: Any
    ) -> Path:
        """``analyse`` takes the checkpoint folder. It is skipped if its result is there, from the same request."""
        path = folder / (prefix + SUMMARY)
        model = [(key, _stamp(self.model[key])) for key in sorted(self.model) if key != "memory_limit"]
        request = fingerprint([model, _stamp([file for file in files if file.exists()])])
        recover(folder, prefix)
        if not self.overwrite and path.is_file() and read_json(path, []).get("bids", {}).get("request") == request:
            self.say(f"{path} is up to date.")
            if self.report and not (folder / f"{prefix}report.html").exists():
                load(path).save(folder, overwrite=True, prefix=prefix)
            return path
        check_destination(folder, self.overwrite, prefix)
        result = analyse(self.out / f".{prefix}checkpoint")
        result.summary["bids"] = {**about, "request": request}
        result.save(folder, report=self.report, overwrite=self.overwrite, prefix=prefix)
        return path

    def participant(self, data: Dataset, label: str) -> Callable[[dict[str, Any]], Path]:
        def work(where: dict[str, Any]) -> Path:
            own = data.participant(label)
            *lists, grey, notes = astuple(own)
            files = [*(file for files in lists for file in files), *map(sidecar_of, own.bold), *[grey] * bool(grey)]

            def analyse(checkpoint: Path) -> Any:
                result = fit(own.bold, **self._keywords(own) | self.model, **where, checkpoint=checkpoint)
                result.summary["repairs"] += notes
                for note in () if where["quiet"] else notes:
                    self.say(note)
                return result

            folder, prefix = self.out / f"sub-{label}" / "func", f"sub-{label}_{_entities(data.task, data.space)}"
            return self._run(folder, prefix, files, analyse, participant=label, task=data.task, space=data.space)

        return work

    def _keywords(self, own: Participant) -> dict[str, Any]:
        keywords: dict[str, Any] = {"events": own.events, "confounds": own.confounds}
        if own.masks and "mask" not in self.model:
            scans = Source(own.bold[0], "image", [])
            keywords["mask"] = scans.space.image(np.all([read_mask(mask, scans, []) for mask in own.masks], axis=0))
        if self.model.get("prior") != "voxelwise":
            keywords["gm"] = own.grey
        if not self.model.get("contrasts"):
            runs = read_runs(own.events, len(own.events), self.model.get("condition_column"), (), [])
            names = sorted({name for run in runs for name in run.conditions})
            keywords["contrasts"] = [f"{_label(name)}=`{name}`" for name in names]
        return keywords

    def groups(self, labels: list[str], task: str | None, space: str | None) -> dict[str, Callable]:
        for folder in self.out.glob("sub-*/func"):
            recover_all(folder)
        found = {path: read_json(path, []) for path in sorted(self.out.glob(f"sub-*/func/*_{SUMMARY}"))}
        if not (about := {path: summary["bids"] for path, summary in found.items() if "bids" in summary}):
            raise InputError(f"{self.out} has no participants' results. Run the participant level first.")
        task = choose("task", task, (own["task"] for own in about.values()))
        space = choose("space", space, (own["space"] for own in about.values() if own["task"] == task))
        if space in NATIVE_SPACES:
            raise InputError(f"The space {space} differs between participants. Fit them in a standard --space.")
        paths = {own["participant"]: p for p, own in about.items() if (own["task"], own["space"]) == (task, space)}
        chosen = [paths[label] for label in _chosen(labels, list(paths), self.out)]
        self.say(
            f"The group has {len(chosen)} participants: {', '.join(about[path]['participant'] for path in chosen)}."
        )

        def work(name: str) -> Callable[[dict[str, Any]], Path]:
            def run(where: dict[str, Any]) -> Path:
                asked = {found[p]["contrasts"].get(name, {}).get("expression", "nothing"): p for p in chosen}
                if len(asked) > 1:
                    each = "; ".join(f"{text} for sub-{about[path]['participant']}" for text, path in asked.items())
                    raise InputError(f"The contrast is {each}. Fit them alike, or choose with --participant-label.")

                def analyse(checkpoint: Path) -> Any:
                    return group(chosen, input_contrast=name, **self.model, **where, checkpoint=checkpoint)

                prefix = f"{_entities(task, space)}desc-{name}_"
                return self._run(self.out / "group", prefix, chosen, analyse, task=task, space=space)

            return run

        return {name: work(name) for name in dict.fromkeys(n for path in chosen for n in found[path]["contrasts"])}
