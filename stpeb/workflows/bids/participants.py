"""The participant level of `bids`."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from anyascii import anyascii

from stpeb.design.contrasts import f_rows, parse_weights
from stpeb.design.task import DERIVATIVE_SUFFIXES
from stpeb.errors import Alert, InputError, counted, listed, warn
from stpeb.io.bids import Dataset, Participant, is_surface
from stpeb.io.images import Source
from stpeb.io.masks import read_mask
from stpeb.io.sidecars import sidecar_of, sidecars
from stpeb.io.tables import is_missing_label, read_table
from stpeb.workflows import options
from stpeb.workflows.bids.derivative import Derivative, fixed_entities, prefix_of
from stpeb.workflows.bids.stages import Work
from stpeb.workflows.fit.command import fit
from stpeb.workflows.fit.experiment import FaintConditionError
from stpeb.workflows.result import Result, add_notes

_MUCH_LOST = 0.05  # of the voxels in the largest of the runs' masks


def condition_labels(conditions: Collection[str]) -> dict[str, str]:
    """A distinct BIDS label for each: its letters and digits, or where those do not do, a spelling of all of it."""
    plain = {name: re.sub("[^A-Za-z0-9]", "", name) for name in sorted(conditions)}
    uses, labels = Counter(label.casefold() for label in plain.values()), dict[str, str]()
    for name, label in plain.items():
        if uses[label.casefold()] > 1 or not ((name.isascii() and label) or re.search("[A-Za-z]", label)):
            spelled = anyascii(name).replace("+", "plus").replace("-", "minus").replace(".", "p")
            label = re.sub("[^A-Za-z0-9]", "", spelled) or "condition"
        taken = {own.casefold() for own in labels.values()}
        endings = ("", *map(str, range(2, len(plain) + 2)))
        labels[name] = next(label + ending for ending in endings if (label + ending).casefold() not in taken)
    return labels


def _shared_mask(own: Participant, notes: list[str]) -> Any:
    """The voxels that every run's mask has."""
    scans = Source(own.bold[0], "image", notes)
    masks = [read_mask(path, scans, notes) for path in own.masks]
    shared, sizes = np.all(masks, axis=0), [int(mask.sum()) for mask in masks]
    if lost := max(sizes) - int(shared.sum()):
        worst = int(np.argmax([np.delete(masks, k, axis=0).all(axis=0).sum() for k in range(len(masks))]))
        message = (
            f"The runs' masks share {counted(shared.sum(), 'voxel')}, which is {lost:,} fewer than the largest has. "
            f"{own.masks[worst]} removes most. If it is poor, give --mask, or leave out its run with --bids-filter."
        )
        if lost > _MUCH_LOST * max(sizes):
            warn(message, notes)
        else:
            notes.append(message)
    return scans.space.image(shared)


def anatomy_of(data: Dataset, label: str, own: Participant, model: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """The participant's mask, meshes and grey matter, as keywords of `fit`."""
    found = {"mask": _shared_mask(own, notes)} if own.masks and "mask" not in model else {}
    if is_surface(Path(own.bold[0])):
        found["mesh"] = model.get("mesh") or data.meshes(label)
    elif model.get("prior") != "voxelwise":
        found["gm"] = own.grey
    return found


def stamps_of(own: Participant, derivative: Derivative) -> dict[str, str]:
    """What changes when the options or the participant's files do."""
    scans = [Path(run) for run in own.bold]
    files = [*scans, *own.masks, *own.events, *own.confounds, *map(sidecar_of, scans), *filter(None, [own.grey])]
    inherited = [path for run in own.bold for kind in sidecars(run) for path in kind]
    return {"request": derivative.request(files), "sidecars": derivative.request(inherited)}


@dataclass(frozen=True)
class Participants:
    data: Dataset
    derivative: Derivative

    def work(self, label: str) -> Work:
        return partial(self._make, label)

    def _make(self, label: str, where: dict[str, Any]) -> Path:
        data, notes, entities = self.data, list[str](), fixed_entities(self.data.filters)
        own = data.participant(label, notes, with_events=self.derivative.model.get("design") is None)
        about = {"participant": label, "task": data.task, "space": data.space, "entities": entities}
        about |= stamps_of(own, self.derivative)
        session = [f"ses-{entities['ses']}"] if "ses" in entities else []
        folder = self.derivative.out.joinpath(f"sub-{label}", *session, data.datatype)
        prefix = f"sub-{label}_{prefix_of(data.task, data.space, entities)}"
        return self.derivative.make(folder, prefix, about, partial(self._fit, label, own, notes, where))

    def _fit(self, label: str, own: Participant, notes: list[str], where: dict[str, Any], checkpoint: Path) -> Result:
        model = self.derivative.model
        found = {"events": own.events, "confounds": own.confounds, **anatomy_of(self.data, label, own, model, notes)}
        contrasts, f_contrasts = (
            options.contrasts(model.get("contrasts")),
            options.f_contrasts(model.get("f_contrasts")),
        )
        if own.events:
            contrasts, f_contrasts = self._usable(label, self._conditions(own.events), contrasts, f_contrasts, notes)
        found |= {**model, **where, "contrasts": contrasts, "f_contrasts": f_contrasts}
        while True:
            try:
                result = fit(own.bold, **found, checkpoint=checkpoint)
                break
            except FaintConditionError as error:
                if len(contrasts) + len(f_contrasts) == 1:
                    raise
                del (contrasts if error.contrast in contrasts else f_contrasts)[error.contrast]
                warn(f"sub-{label}: {error.cause}, so that contrast was left out.", notes)
        add_notes(result.summary, notes)
        for note in () if where["quiet"] else dict.fromkeys(note for note in notes if not isinstance(note, Alert)):
            self.derivative.say(note)
        return result

    def _conditions(self, files: Sequence[Path]) -> set[str]:
        found = set()
        for path in files:
            table = read_table(path, [], may_be_empty=True)
            column = table.find(self.derivative.model.get("condition_column") or "trial_type")
            found |= set(table.columns[column]) if column else {"event"} if len(table) else set()
        return {re.sub(r"^(\d+)\.0$", r"\1", name) for name in found if not is_missing_label(name)}

    @cached_property
    def _everyones_conditions(self) -> set[str]:
        found = set()
        for path in self.data.all_events():
            with suppress(InputError):  # that participant's own fit will say so
                found |= self._conditions([path])
        return found

    def _usable(
        self, label: str, conditions: set[str], t_tests: dict[str, str], f_tests: dict[str, str], notes: list[str]
    ) -> tuple[dict[str, str], dict[str, str]]:
        """The contrasts asked for, or one a condition; less any that need a condition which only others have."""
        everyone = self._everyones_conditions | conditions
        if not t_tests and not f_tests:
            labels = condition_labels(everyone)
            return {labels[name]: f"`{name}`" for name in sorted(conditions)}, {}
        if everyone != conditions and any(text.startswith("[") for text in (*t_tests.values(), *f_tests.values())):
            raise InputError("Participants differ in their conditions, so weights would too. Name the conditions.")
        modulators = options.words(self.derivative.model.get("modulators"))
        bases = ["", *(f"_x_{modulator}" for modulator in modulators)]
        endings = [base + ending for base in bases for ending in DERIVATIVE_SUFFIXES]
        columns = {name + ending: name for name in sorted(everyone) for ending in endings}

        def is_usable(name: str, expression: str) -> bool:
            lacking = set()
            with suppress(InputError):  # the fit will say what is wrong with it
                used = np.any([parse_weights(name, row, list(columns)) for row in f_rows(expression)], axis=0)
                lacking = {own for own, is_used in zip(columns.values(), used, strict=True) if is_used} - conditions
            if lacking:
                warn(f"sub-{label} has no events of {listed(sorted(lacking))}, so '{name}' was left out.", notes)
            return not lacking

        t_tests, f_tests = ({n: text for n, text in own.items() if is_usable(n, text)} for own in (t_tests, f_tests))
        if not t_tests and not f_tests:
            raise InputError("None of the contrasts has all its conditions here. Leave out this participant.")
        return t_tests, f_tests
