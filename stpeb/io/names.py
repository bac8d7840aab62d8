"""What file names say: their words, numbers and labels."""

import re
from collections.abc import Sequence
from itertools import takewhile

Words = tuple[str, ...]
KEYS = ("sub", "ses", "task", "acq", "dir", "run", "contrast")
_EXTENSION = re.compile(r"(\.(nii|img|hdr|mg[zh]|gii|func|shape|dscalar|dtseries|[tc]sv|txt|1d|par|json|g?feat|gz))+$")
_ENTITY = re.compile(rf"(?<![a-z0-9])({'|'.join(KEYS)})-([a-z0-9]+)")
_SPELLINGS = {"sub": "participant|subject|subj|sub", "ses": "session|sess|ses|visit", "run": "run"}
_NUMBERED = {key: re.compile(rf"(?<![a-z])(?:{spellings})[-_ ]?(\d+)") for key, spellings in _SPELLINGS.items()}


def has_extension(text: str) -> bool:
    return _EXTENSION.search(text.casefold()) is not None


def words(text: str) -> Words:
    """Runs of letters and of digits, without case, leading zeros or a file's extension."""
    found = re.findall(r"[^\W\d_]+|\d+", _EXTENSION.sub("", text.casefold()))
    return tuple(word.lstrip("0") or "0" if word.isdecimal() else word for word in found)


def components(path: str) -> list[Words]:
    return [own for part in re.split(r"[/\\]", path) if (own := words(part))]


def labels(path: str) -> dict[str, Words]:
    """BIDS entities such as sub-01, and their looser spellings such as Subject1. Later ones win."""
    found: dict[str, Words] = {}
    for part in re.split(r"[/\\]", path.casefold()):
        found |= {key: words(match[1]) for key, pattern in _NUMBERED.items() if (match := pattern.search(part))}
        found |= {key: words(value) for key, value in _ENTITY.findall(part)}
    return found


def bare_label(key: str, cell: str) -> Words:
    """A table's cell as `labels` would give it: sub-01, Subject 1 and 01 are alike."""
    own = words(cell)
    return own[1:] if len(own) > 1 and re.fullmatch(_SPELLINGS[key], own[0]) else own


def _shared_start(sequences: Sequence[Sequence[str]]) -> int:
    return len(list(takewhile(lambda items: len(set(items)) == 1, zip(*sequences, strict=False))))


def without_common_folder(paths: Sequence[str]) -> list[str]:
    parts = [re.split(r"[/\\]", path) for path in paths]
    shared = _shared_start([own[:-1] for own in parts])
    return ["/".join(own[shared:]) for own in parts]


def middles(texts: Sequence[str]) -> list[Words]:
    """Each one's words, without those that all begin or end with."""
    found = [list(words(text)) for text in texts]
    start = _shared_start(found)
    end = _shared_start([own[start:][::-1] for own in found])
    return [tuple(own[start : len(own) - end]) for own in found]


def natural_key(path: object) -> list[tuple[str, int]]:
    """For sorting scan2 before scan10."""
    return [("", int(word)) if word.isdecimal() else (word, 0) for word in words(str(path))]


def natural_order(paths: Sequence[str]) -> list[int]:
    return sorted(range(len(paths)), key=lambda index: natural_key(paths[index]))


def is_sorted_as_text(paths: Sequence[str]) -> bool:
    """Whether they are in a shell's order, in which scan10 comes before scan2, and that is not their numbers'."""
    if natural_order(paths) == list(range(len(paths))):
        return False
    kinds = [tuple(word for word in words(path) if not word.isdecimal()) for path in paths]
    for kind in set(kinds):
        own = [path for path, letters in zip(paths, kinds, strict=True) if letters == kind]
        # Some locales pass over punctuation.
        in_text_order = own in (sorted(own), sorted(own, key=lambda path: re.sub(r"[\W_]", "", path.casefold())))
        if in_text_order and natural_order(own) != list(range(len(own))):
            return True
    return False
