"""The group level of `bids`."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from stpeb.errors import InputError, counted, listed, warn
from stpeb.io.bids import NATIVE_SPACES, SCANS, Filters, choose, passes
from stpeb.io.folders import SUMMARY, recover_all
from stpeb.io.sidecars import read_json
from stpeb.workflows.bids.derivative import Derivative, fixed_entities, prefix_of
from stpeb.workflows.bids.stages import Work
from stpeb.workflows.group.command import group
from stpeb.workflows.result import Result, add_notes


def chosen_labels(labels: Sequence[str], known: Sequence[str], where: Path) -> list[str]:
    if missing := [label for label in labels if label not in known]:
        raise InputError(f"{where} has no participant {', '.join(missing)}. Choose from: {', '.join(known)}.")
    return list(labels or known)


class Groups:
    """The participants' results that a group is made of."""

    def __init__(
        self, derivative: Derivative, labels: list[str], task: str | None, space: str | None, filters: Filters
    ) -> None:
        self._derivative, self._entities, out = derivative, fixed_entities(filters), derivative.out
        folders = sorted(
            one for kind in SCANS for above in ("sub-*", "sub-*/ses-*") for one in out.glob(f"{above}/{kind}")
        )
        for folder in folders:
            recover_all(folder)
        found = {path: read_json(path, []) for folder in folders for path in sorted(folder.glob(f"*_{SUMMARY}"))}
        about = {path: summary["bids"] for path, summary in found.items() if "bids" in summary}
        if not (about := {path: own for path, own in about.items() if passes(own.get("entities", {}), filters)}):
            which = " with these filters" * bool(filters)
            raise InputError(f"{out} has no participants' results{which}. Run the participant level first{which}.")
        self._task = choose("task", task, (own["task"] for own in about.values()))
        self._space = choose("space", space, (own["space"] for own in about.values() if own["task"] == self._task))
        if self._space in NATIVE_SPACES:
            raise InputError(f"The space {self._space} differs between participants. Fit them in a standard --space.")
        about = {path: own for path, own in about.items() if (own["task"], own["space"]) == (self._task, self._space)}
        labels = chosen_labels(labels, list(dict.fromkeys(own["participant"] for own in about.values())), out)
        self._labels = {path: label for label in labels for path in about if about[path]["participant"] == label}
        self._contrasts = {path: found[path]["contrasts"] for path in self._labels}
        (label, results), *_ = Counter(self._labels.values()).most_common(1)
        if results > 1 and not derivative.model.get("subject_column"):
            raise InputError(
                f"sub-{label} has {results} results in {out}. Choose with --session-label or --bids-filter, or give "
                "--design and --subject-column."
            )
        derivative.say(f"The group has {counted(len(labels), 'participant')}: {', '.join(labels)}.")

    def work(self) -> dict[str, Work]:
        """One for each contrast that two or more have, or that all have."""
        counts = Counter(name for contrasts in self._contrasts.values() for name in contrasts)
        for name in sorted({name for own in self._contrasts.values() for name in own if "rows" in own[name]}):
            message = f"The F contrast '{name}' has no sign, so no group result. Fit its rows as t contrasts."
            if len(counts) == 1:
                raise InputError(message)
            warn(message, [])
            del counts[name]
        for name in (name for name, count in counts.items() if count == 1 < len(self._labels)):
            warn(f"Only one participant has the contrast '{name}', so it has no group result.", [])
            counts[name] = 0
        return {name: partial(self._make, name) for name, count in counts.items() if count}

    def _make(self, name: str, where: dict[str, Any]) -> Path:
        paths, notes = [path for path, contrasts in self._contrasts.items() if name in contrasts], list[str]()
        asked = {self._contrasts[path][name]["expression"]: path for path in paths}
        if len(asked) > 1:
            each = "; ".join(f"{text} for sub-{self._labels[path]}" for text, path in asked.items())
            raise InputError(f"The contrast is {each}. Fit them alike, or choose with --participant-label.")
        if lacking := [f"sub-{label}" for path, label in self._labels.items() if path not in paths]:
            warn(f"The group of '{name}' leaves out {listed(lacking)}, for lack of that contrast.", notes)

        def analyse(checkpoint: Path) -> Result:
            result = group(paths, input_contrast=name, **self._derivative.model, **where, checkpoint=checkpoint)
            add_notes(result.summary, notes)
            return result

        about = {"task": self._task, "space": self._space, "request": self._derivative.request(paths)}
        prefix = f"{prefix_of(self._task, self._space, self._entities)}desc-{name}_"
        return self._derivative.make(self._derivative.out / "group", prefix, about, analyse)
