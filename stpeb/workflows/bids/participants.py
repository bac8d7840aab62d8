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

from stpeb.design.contrasts import parse_weights
from stpeb.errors import InputError, counted, listed, warn
from stpeb.io.bids import Dataset, Participant, is_surface
from stpeb.io.images import Source
from stpeb.io.masks import read_mask
from stpeb.io.sidecars import sidecar_of, sidecars
from stpeb.io.tables import is_missing_label, read_table
from stpeb.workflows import options
from stpeb.workflows.bids.derivative import Derivative, Work, fixed_entities, prefix_of
from stpeb.workflows.fit.command import fit
from stpeb.workflows.fit.experiment import FaintConditionError
from stpeb.workflows.result import Result, add_notes

_MUCH_LOST = 0.05  # of the voxels in a typical run's mask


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


@dataclass(frozen=True)
class Participants:
    data: Dataset
    derivative: Derivative

    def work(self, label: str) -> Work:
        return partial(self._make, label)

    def _make(self, label: str, where: dict[str, Any]) -> Path:
        data, notes, entities = self.data, list[str](), fixed_entities(self.data.filters)
        own = data.participant(label, notes)
        scans = [Path(run) for run in own.bold]
        files = [*scans, *own.masks, *own.events, *own.confounds, *map(sidecar_of, scans), *filter(None, [own.grey])]
        inherited = [path for run in own.bold for kind in sidecars(run) for path in kind]
        about = {"participant": label, "task": data.task, "space": data.space, "entities": entities}
        about |= {"request": self.derivative.request(files), "sidecars": self.derivative.request(inherited)}
        session = [f"ses-{entities['ses']}"] if "ses" in entities else []
        folder = self.derivative.out.joinpath(f"sub-{label}", *session, "func")
        prefix = f"sub-{label}_{prefix_of(data.task, data.space, entities)}"
        return self.derivative.make(folder, prefix, about, partial(self._fit, label, own, notes, where))

    def _fit(self, label: str, own: Participant, notes: list[str], where: dict[str, Any], checkpoint: Path) -> Result:
        model = self.derivative.model
        found: dict[str, Any] = {"events": own.events, "confounds": own.confounds}
        if own.masks and "mask" not in model:
            found["mask"] = _shared_mask(own, notes)
        if is_surface(Path(own.bold[0])):
            found["mesh"] = model.get("mesh") or self.data.meshes(label)
        elif model.get("prior") != "voxelwise":
            found["gm"] = own.grey
        contrasts = self._contrasts(label, self._conditions(own.events), notes)
        found |= {**model, **where, "contrasts": contrasts}
        while True:
            try:
                result = fit(own.bold, **found, checkpoint=checkpoint)
                break
            except FaintConditionError as error:
                if len(contrasts) == 1:
                    raise
                del contrasts[error.contrast]
                warn(f"sub-{label}: {error.cause}, so that contrast was left out.", notes)
        add_notes(result.summary, notes)
        for note in () if where["quiet"] else set(notes) - set(result.summary["warnings"]):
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

    def _contrasts(self, label: str, conditions: set[str], notes: list[str]) -> dict[str, str]:
        """Those asked for, or one a condition; less any that need a condition which only others have."""
        everyone = self._everyones_conditions | conditions
        if not (asked := options.contrasts(self.derivative.model.get("contrasts"))):
            labels = condition_labels(everyone)
            return {labels[name]: f"`{name}`" for name in sorted(conditions)}
        modulators = options.words(self.derivative.model.get("modulators"))
        bases = ["", *(f"_x_{modulator}" for modulator in modulators)]
        endings = [base + ending for base in bases for ending in ("", "_derivative", "_dispersion")]
        columns, kept = {name + ending: name for name in sorted(everyone) for ending in endings}, {}
        for name, expression in asked.items():
            lacking = set()
            with suppress(InputError):  # the fit will say what is wrong with it
                weights = parse_weights(name, expression, list(columns))
                lacking = {own for own, weight in zip(columns.values(), weights, strict=True) if weight} - conditions
            if lacking:
                warn(f"sub-{label} has no events of {listed(sorted(lacking))}, so '{name}' was left out.", notes)
            else:
                kept[name] = expression
        if not kept:
            raise InputError("None of the contrasts has all its conditions here. Leave out this participant.")
        return kept
