"""Running a node of the run level, by `fit`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stpeb.errors import listed
from stpeb.io.bids import Dataset, Participant
from stpeb.io.opening import open_images
from stpeb.io.stats_models import Node
from stpeb.io.timing import read_run
from stpeb.workflows import options
from stpeb.workflows.bids.model.known import known_of
from stpeb.workflows.bids.model.run_level import run_design
from stpeb.workflows.bids.model.store import Output, Store, common
from stpeb.workflows.bids.participants import anatomy_of, stamps_of
from stpeb.workflows.fit.command import fit
from stpeb.workflows.fit.units import read_unit_duration
from stpeb.workflows.result import Result, add_notes


def fit_runs(store: Store, node: Node, participant: str, where: dict[str, Any], made: dict[str, Path]) -> list[Output]:
    """The results are added to ``made``. ``where`` has the keywords that say where they run."""
    shared_notes, outputs, keywords = list[str](), list[Output](), store.keywords(fit)
    if keywords.get("prior") == "none":
        del keywords["prior"]
    if node.software:
        shared_notes.append(f"{store.where(node)}: its options for {listed(node.software)} do not apply to stpeb.")
    whole = store.data.participant(participant, shared_notes)
    each = [known_of(Path(run[0]), store.data.root, shared_notes) for run in whole.runs]
    tr = options.number("--tr", keywords.pop("tr", None), 1e-3, np.inf, "the repetition time in seconds")
    start = options.number("--start-time", keywords.pop("start_time", None), -np.inf, np.inf, "a time in seconds")
    unit_s = read_unit_duration(keywords.get("unit_duration"))
    for values, members in store.groups(node, each).items():
        own, notes = whole.only(members), list(shared_notes)
        runs = [read_run(one, one.count, tr, start, notes) for one in open_images(own.bold, "image", [])]
        design, contrasts = run_design(node, runs, own.events, own.confounds, store.where(node), notes, unit_s)
        analyse = partial(_fit, store.data, participant, own, {"design": design, **keywords, **where}, notes)
        path, stored = store.stored(node, dict(values), stamps_of(own, store.derivative), analyse, made)
        known = common([each[member] for member in members])
        t_tests = {key: one.name for key, one in contrasts.items() if one.weights.ndim == 1 and key in stored}
        outputs += [Output(known | {"contrast": name}, path, key) for key, name in t_tests.items()]
    return outputs


def _fit(
    data: Dataset, participant: str, own: Participant, keywords: dict[str, Any], notes: list[str], checkpoint: Path
) -> Result:
    result = fit(own.bold, **anatomy_of(data, participant, own, keywords, notes) | keywords, checkpoint=checkpoint)
    add_notes(result.summary, notes)
    return result
