"""`bids`: the BIDS App."""

import inspect
import os
import re
import sys
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stpeb.errors import InputError
from stpeb.io.bids import Dataset, read_filters
from stpeb.io.sidecars import read_json
from stpeb.workflows import options
from stpeb.workflows.bids.derivative import Derivative
from stpeb.workflows.bids.groups import Groups, chosen_labels
from stpeb.workflows.bids.participants import Participants
from stpeb.workflows.fit.command import fit
from stpeb.workflows.group.command import group
from stpeb.workflows.running import Running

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
    session_label: str | Sequence[str] | None = None,
    bids_filter: str | Sequence[str] | Mapping[str, Any] | None = None,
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
    if isinstance(bids_filter, Mapping):
        bids_filter = [f"{key}={one}" for key, value in bids_filter.items() for one in options.as_list(value) or [""]]
    filters = read_filters(options.as_list(bids_filter), options.words(session_label))
    derivative = Derivative(folder, model, report, overwrite, running.say)
    if level == "participant":
        data = Dataset(root, Path(derivatives) if derivatives else None, task, space, filters)
        participants = Participants(data, derivative)
        work = {f"sub-{own}": participants.work(own) for own in chosen_labels(labels, data.labels, data.derivatives)}
        derivative.describe(root, data.space)
    else:
        work = Groups(derivative, labels, task, space, filters).work()
        derivative.describe(root)
    outcome, threads = BidsResult({}, {}), options.count("--jobs", jobs, 1024) or 1

    def attempt(name: str) -> None:
        try:
            outcome.results[name] = work[name]({"client": runtime.client, "quiet": quiet or threads > 1})
        except Exception as error:
            outcome.failures[name] = str(error) if isinstance(error, InputError) else repr(error)
        if threads > 1 and name in outcome.results:
            summary = read_json(outcome.results[name], [])
            for note in (note for note in summary["repairs"] if note not in summary.get("warnings", ())):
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
