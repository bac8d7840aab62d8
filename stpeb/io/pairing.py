"""Pairing two lists of files, such as runs and their events, by what their names say."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NoReturn

from stpeb.errors import InputError, warn
from stpeb.io import names

# A number after such a word is that of a stimulus list, which any run may use.
_LIST_WORDS = {"order", "list", "version", "set", "seq", "sequence", "design", "paradigm"}


@dataclass(frozen=True)
class Companion:
    """A kind of file. One that is ``shareable`` may serve several runs or subjects, so its name proves less."""

    option: str
    shareable: bool = False


EVENTS, CONFOUNDS = Companion("--events", shareable=True), Companion("--confounds")
VARIANCES, DOF = Companion("--variances"), Companion("--dof")


def _matched(wanted: Sequence[Hashable], offered: Sequence[Hashable], files: Sequence[str]) -> list[int] | None:
    """For each wanted key, the place of the one file that has it."""
    places: dict[Hashable, list[int]] = {}
    for place, key in enumerate(offered):
        places.setdefault(key, []).append(place)
    if set(wanted) != set(places) or any(len({files[k] for k in own}) > 1 for own in places.values()):
        return None
    return [places[key][0] for key in wanted]


class _Pairs:
    def __init__(self, images: Sequence[str], files: Sequence[str], kind: Companion) -> None:
        self.images, self.files, self.kind, count = images, files, kind, len(images)
        short = names.without_common_folder([*images, *files])
        self.short = short[:count], short[count:]
        found = [names.labels(path) for path in short]
        self.keys = [key for key in names.KEYS if all(key in own for own in found)]
        self.labels = found[:count], found[count:]

    def refuse(self, place: int, cause: str) -> NoReturn:
        raise InputError(
            f"{self.kind.option} pairs {self.files[place]} with {self.images[place]}, but {cause}. Give each image its "
            "own file, in the same order. If this pairing is meant, rename the files."
        )

    def by_labels(self) -> list[list[Hashable]]:
        telling = [key for key in self.keys if len({own[key] for own in self.labels[1]}) > 1]
        return [[tuple(own[key] for key in telling) for own in side] for side in self.labels]

    def by_words(self) -> list[list[Hashable]]:
        """The words that vary among the images and among the files too."""
        sides = [names.middles(side) for side in self.short]
        shared = set.intersection(*({word for own in side for word in own} for side in sides))
        if self.kind.shareable and all(_LIST_WORDS.intersection(names.words(path)) for path in self.short[1]):
            shared = set()
        return [[tuple(word for word, _ in groupby(own) if word in shared) for own in side] for side in sides]

    def order(self) -> list[int]:
        in_order = list(range(len(self.images)))
        (wanted, offered), (image_words, file_words) = self.by_labels(), self.by_words()
        if any(offered) and (order := _matched(wanted, offered, self.files)) is not None:
            return in_order if wanted == offered else order
        both = [list(zip(*side, strict=True)) for side in ((wanted, image_words), (offered, file_words))]
        order = _matched(both[0], both[1], self.files)
        if order is not None and all(file_words) and (not self.kind.shareable or wanted != offered):
            return order
        for place in in_order:
            misplaced = file_words[place] != image_words[place] and file_words[place] in image_words
            if wanted[place] != offered[place] or (misplaced and file_words[place] and len(set(self.files)) > 1):
                self.refuse(place, "their names disagree")
        ranks = [names.natural_order(side) for side in self.short]
        if (
            ranks[0] != ranks[1]
            and len(set(self.files)) == len(ranks[1])
            and any(map(names.is_sorted_as_text, self.short))
        ):
            place = next(min(pair) for pair in zip(*ranks, strict=True) if pair[0] != pair[1])
            self.refuse(place, "their numbers run in different orders; a shell puts 10 before 2")
        return in_order


def pair(images: Sequence[str | None], files: Sequence[str | None], kind: Companion, notes: list[str]) -> list[int]:
    """For each image, the place of its file. Those without names, given as None, keep their order."""
    if len(images) != len(files) or None in (*images, *files):
        return list(range(len(files)))
    pairs = _Pairs(list(map(str, images)), list(map(str, files)), kind)
    order = pairs.order()
    for place, own in enumerate(order):
        for key in pairs.keys:
            if pairs.labels[0][place][key] == pairs.labels[1][own][key]:
                continue
            if not kind.shareable:
                pairs.refuse(place, f"their '{key}' labels differ")
            warn(f"{files[own]} is used for scans with another '{key}' label. Check that it is meant for them.", notes)
    if [files[own] for own in order] != list(files):
        warn(f"{kind.option} is not in the images' order, so its files were paired with them by their names.", notes)
    return order
