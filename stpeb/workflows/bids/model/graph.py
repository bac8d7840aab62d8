"""Running a model's nodes in order."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from stpeb.errors import InputError, listed, warn
from stpeb.io.bids import NATIVE_SPACES, Dataset
from stpeb.io.stats_models import Node, StatsModel
from stpeb.spelling import option_of
from stpeb.workflows.bids.derivative import Derivative
from stpeb.workflows.bids.model.combining import combine
from stpeb.workflows.bids.model.fitting import fit_runs
from stpeb.workflows.bids.model.store import Output, Store, plain
from stpeb.workflows.bids.model.variables import require_pybids
from stpeb.workflows.bids.stages import Made, Stage

_OF_THE_MODEL = (
    "contrasts", "contrast_file", "f_contrasts", "f_contrast_file", "design", "columns", "subject_column", "groups",
    "confound_strategy", "condition_column", "modulators", "duration", "event_units", "hrf", "hrf_derivatives",
    "fir_length",
)  # fmt: skip


class Graph:
    """A model, on one task of a data set. ``level`` is the command's."""

    def __init__(self, model: StatsModel, data: Dataset, derivative: Derivative, level: str) -> None:
        require_pybids()
        if given := [name for name in _OF_THE_MODEL if name in derivative.model]:
            raise InputError(f"--model sets the design, so {option_of(given[0])} does not apply. Leave it out.")
        self._model, self._level, self._store = model, level, Store(model, data, derivative, level)
        self._above = [node for node in model.nodes if node.level == "dataset"]
        if level == "group" and not self._above:
            raise InputError(f"{model.path} has no Dataset node. Run it at the participant level.")
        if level == "group" and data.space in NATIVE_SPACES:
            raise InputError(f"The space {data.space} differs between participants. Choose a standard --space.")
        self._outputs: dict[str, dict[str, list[Output]]] = {}  # by participant, or "" for the data set; then by node

    def stages(self, labels: Sequence[str]) -> Iterator[Stage]:
        """The participants, and then each of the data set's nodes. A stage must end before the next is asked for."""
        reads = [*self._store.data.landmarks(), *self._store.derivative.named_files()]
        yield Stage({f"sub-{own}": partial(self._participant, own) for own in labels}, reads, self._keep)
        for node in self._above if self._level == "group" else ():
            yield Stage({f"node-{plain(node.name)}": partial(self._dataset, node, labels)})

    def _keep(self, name: str, outputs: dict[str, list[Output]]) -> None:
        self._outputs[name.removeprefix("sub-")] = outputs

    def _participant(self, participant: str, where: dict[str, Any]) -> Made:
        outputs, made = dict[str, list[Output]](), dict[str, Path]()
        for node in (node for node in self._model.nodes if node.level != "dataset"):
            if node.level == "run":
                outputs[node.name] = fit_runs(self._store, node, participant, where, made)
            else:
                outputs[node.name] = combine(self._store, node, [outputs], where, made, [])
        return Made(made, outputs)

    def _dataset(self, node: Node, labels: Sequence[str], where: dict[str, Any]) -> Made:
        made, notes = dict[str, Path](), list[str]()
        if failed := [f"sub-{own}" for own in labels if own not in self._outputs]:
            warn(f"The group leaves out {listed(failed)}, whose own analyses failed.", notes)
        above = self._outputs.setdefault("", {})
        sources = [self._outputs[own] for own in (*labels, "") if own in self._outputs]
        above[node.name] = combine(self._store, node, sources, where, made, notes)
        return Made(made)
