"""`bids`: the BIDS App."""

import inspect
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stpeb.cluster.files import open_files
from stpeb.errors import InputError, public
from stpeb.io.bids import SCANS, Dataset, read_filters
from stpeb.io.meshes import Hemispheres
from stpeb.io.stats_models import read_model
from stpeb.spelling import in_callers_words, option_of
from stpeb.workflows import options
from stpeb.workflows.bids.derivative import FILE_KEYWORDS, Derivative
from stpeb.workflows.bids.groups import Groups, chosen_labels
from stpeb.workflows.bids.model.graph import Graph
from stpeb.workflows.bids.participants import Participants
from stpeb.workflows.bids.stages import Stage, run_stages
from stpeb.workflows.fit.command import fit
from stpeb.workflows.fit.units import read_unit_duration
from stpeb.workflows.group.command import group
from stpeb.workflows.running import Running

_FOUND_FOR_THE_USER = {
    "images",
    "effects",
    "variances",
    "dof",
    "input_contrast",
    "events",
    "feat",
    "spm",
    "confounds",
    "checkpoint",
    "out",
}


@dataclass(frozen=True)
class BidsResult:
    """What `bids` made. Keys are participants or, at the group level, contrasts.

    Those of a BIDS Stats Model are nodes and entities, such as ``node-run/sub-01_task-tap_run-1``.

    Attributes
    ----------
    results
        Each result's path, for `load`.
    failures
        Why each of the others failed.
    """

    results: dict[str, Path]
    failures: dict[str, str]


@public
def bids(
    bids_dir: str | os.PathLike,
    out: str | os.PathLike,
    level: str = "participant",
    *,
    participant_label: str | Sequence[str] | None = None,
    session_label: str | Sequence[str] | None = None,
    bids_filter: str | Sequence[str] | Mapping[str, Any] | None = None,
    task: str | None = None,
    datatype: str | None = None,
    space: str | None = None,
    derivatives: str | os.PathLike | None = None,
    model: str | os.PathLike | None = None,
    jobs: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    report: bool = True,
    overwrite: bool = False,
    quiet: bool = False,
    **keywords: Any,
) -> BidsResult:
    """Fit each participant of a preprocessed data set, or combine them, into a derivatives folder.

    A participant who fails does not stop the others, and one who is finished and unchanged is not fitted again.

    Parameters
    ----------
    bids_dir
        The raw data set, which has the events.
    out
        The derivatives folder to write.
    level
        ``participant``, or ``group`` to combine the participants that are in ``out``.
    participant_label, session_label
        Which to take, with or without ``sub-`` and ``ses-``; by default all.
    bids_filter
        Which files to take, such as ``{"acq": "mb4"}`` or ``"run=1,2"``.
    task
        Needed if there are several.
    datatype
        ``func`` or ``pet``. The default is ``func``, unless only PET has the task.
    space
        That of the preprocessed scans; by default MNI152NLin2009cAsym, or the only one.
    derivatives
        fMRIPrep's or PETPrep's output; by default it is found in the data set's ``derivatives``.
    model
        A BIDS Stats Model, which needs the extra ``stpeb[models]``. The participant level runs its nodes below the
        data set. The group level runs the rest, after any of those that have no result yet.
    jobs
        How many participants run at once: by default one, or on a cluster whose workers see the files, one for each
        of their threads.
    workers, scheduler, client, report, overwrite, quiet
        As in `fit`.
    **keywords
        Those of `fit` at the participant level, and of `group` at the group level. Without ``contrasts`` each
        condition is one.
    """
    level, root, folder = options.choice("level", level, ("participant", "group")), Path(bids_dir), Path(out)
    functions: list[Any] = [fit] if level == "participant" else [group] if model is None else [fit, group]
    allowed = {name for function in functions for name in inspect.signature(function).parameters}
    if unknown := sorted(set(keywords) - (allowed - _FOUND_FOR_THE_USER)):
        raise InputError(f"{option_of(unknown[0])} does not apply at the {level} level. Leave it out.")
    if not root.is_dir():
        raise InputError(f"The BIDS folder {root} does not exist. Check the path.")
    for name in (*options.contrasts(keywords.get("contrasts")), *options.f_contrasts(keywords.get("f_contrasts"))):
        if not re.fullmatch("[A-Za-z0-9]+", name):
            raise InputError(f"BIDS allows only letters and digits in the contrast name '{name}'. Rename it.")
    read_unit_duration(keywords.get("unit_duration"))  # a bad value is one error, not one for each participant
    labels = list(dict.fromkeys(label.removeprefix("sub-") for label in options.words(participant_label)))
    task, datatype = task and task.removeprefix("task-"), datatype and options.choice("--datatype", datatype, SCANS)
    running = Running(workers, scheduler, client, keywords.get("memory_limit"), "none", None, report, overwrite, quiet)
    if isinstance(bids_filter, Mapping):
        bids_filter = [f"{key}={one}" for key, value in bids_filter.items() for one in options.as_list(value) or [""]]
    filters = read_filters(options.as_list(bids_filter), options.words(session_label))
    jobs, preprocessed = options.count("--jobs", jobs, 1024), Path(derivatives) if derivatives else None
    if running.has_cluster:  # whose workers have working folders of their own
        root, folder, preprocessed = map(_absolute, (root, folder, preprocessed))
        keywords = {name: _absolute(value) if name in FILE_KEYWORDS else value for name, value in keywords.items()}
    derivative = Derivative(folder, keywords, report, overwrite, quiet)
    stages: Iterable[Stage]
    if model is not None:
        document = read_model(Path(model))
        data = Dataset(
            root,
            preprocessed,
            task or document.task,
            space or document.space,
            {**document.filters, **filters},
            datatype,
        )
        stages = Graph(document, data, derivative, level).stages(
            chosen_labels(labels or document.subjects, data.labels, data.derivatives)
        )
        derivative.describe(root, data.space)
    elif level == "participant":
        data = Dataset(root, preprocessed, task, space, filters, datatype)
        participants = Participants(data, derivative)
        works = {f"sub-{own}": participants.work(own) for own in chosen_labels(labels, data.labels, data.derivatives)}
        stages = [Stage(works, [*data.landmarks(), *derivative.named_files()])]
        derivative.describe(root, data.space)
    else:
        stages = [Stage(Groups(derivative, labels, task, space, filters).work())]
        derivative.describe(root)
    with running.runtime() as runtime, open_files(runtime, folder, or_temporary=False) as files:
        results, failures = run_stages(stages, files, jobs, quiet)
    failures = {name: in_callers_words(cause) for name, cause in failures.items()}
    return BidsResult({name: Path(out, path.relative_to(folder)) for name, path in results.items()}, failures)


def _absolute(value: Any) -> Any:
    """Of a keyword that may name files."""
    if isinstance(value, list | tuple) and not isinstance(value, Hemispheres):
        return [_absolute(one) for one in value]
    is_word = isinstance(value, str) and value.lower() in ("mni", "mean", "none")
    return Path(value).absolute() if isinstance(value, str | os.PathLike) and not is_word else value
