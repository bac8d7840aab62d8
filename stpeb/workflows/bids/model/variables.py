"""A node's variables, and their transformations by pybids.

pybids evaluates a Filter's query, and the names that Split goes by, as code. So those are checked first to hold
nothing but names, constants and comparisons.
"""

import ast
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from stpeb.design.bases import Shape
from stpeb.errors import InputError, listed
from stpeb.io.stats_models import Node, each, label
from stpeb.io.tables import is_missing, is_missing_label, is_number

_LONGEST_QUERY = 1000
_IN_A_QUERY = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.Compare, ast.cmpop, ast.BoolOp),
    *(ast.boolop, ast.BinOp, ast.BitAnd, ast.BitOr, ast.UnaryOp, ast.Not, ast.Invert, ast.USub),
)
# What these make of a response is still a response of the same size.
_KEEP_RESPONSES = ("Copy", "Rename", "Demean", "Orthogonalize", "Lag", "Select", "Delete", "Group")


class Convolved(NamedTuple):
    """What Convolve made a variable of. It is kept on the variable, so that pybids copies it along."""

    condition: str
    durations_s: np.ndarray
    shape: Shape


def require_pybids() -> None:
    try:
        import bids.modeling.transformations  # noqa: F401
    except ImportError:
        raise InputError("--model needs pybids. Install it with: pip install 'stpeb[models]'") from None


def typed(cells: Sequence[str]) -> np.ndarray:
    """Whole numbers, numbers with NaN for gaps, or texts."""
    if not all(is_number(cell) or is_missing(cell) for cell in cells):
        return np.array(["n/a" if is_missing_label(cell) else cell for cell in cells], object)
    values = np.array(
        [np.nan if is_missing(cell) else float(cell.replace(",", ".").replace("−", "-")) for cell in cells]
    )
    return values.astype(int) if (np.abs(values) < 2**53).all() and (values == np.rint(values)).all() else values


def matching(patterns: Iterable[str], names: Sequence[str]) -> list[str]:
    """A pattern without * or ? stands for itself, whether or not it is among the names."""
    found = [
        [name for name in names if fnmatchcase(name, pattern)] if re.search("[*?]", pattern) else [pattern]
        for pattern in patterns
    ]
    return list(dict.fromkeys(name for own in found for name in own))


class Variables:
    """Those of one group of one node. ``make`` builds a variable of pybids from a name and its values.

    The ``columns`` of a table are variables, and so is any COLUMN.LEVEL or COLUMN==LEVEL, which may be all zeros.
    """

    def __init__(
        self, collection: Any, columns: Mapping[str, Sequence[str]], make: Callable[[str, np.ndarray], Any], where: str
    ) -> None:
        self.collection, self._columns, self._make, self.where = collection, columns, make, where

    @property
    def names(self) -> list[str]:
        return list(self.collection.variables)

    def require(self, patterns: Iterable[str]) -> list[str]:
        """The variables that these stand for."""
        names = matching(patterns, self.names)
        for name in (name for name in names if name not in (*self.names, *self.collection.groups)):
            pairs = [
                (c, name[len(c) + len(sep) :]) for c in self._columns for sep in (".", "==") if name.startswith(c + sep)
            ]
            if not pairs:
                raise InputError(
                    f"{self.where} uses '{name}', and the data have only: {listed(self.names, 30)}. Correct it."
                )
            column, level = pairs[0]
            cells = (re.sub(r"^(\d+)\.0$", r"\1", cell) for cell in self._columns[column])
            self.collection[name] = self._make(name, np.array([float(label(cell) == label(level)) for cell in cells]))
        return names

    def transform(self, node: Node, convolve: Callable[[dict[str, Any]], None] | None = None) -> None:
        from bids.modeling.transformations import TransformerManager

        for instruction in node.instructions:
            name, own = instruction["Name"], {key.lower().replace("_", ""): value for key, value in instruction.items()}
            if not (inputs := self.require(each(own["input"]))):
                raise InputError(f"{self.where}: the Input of {name} matches no variable. Correct it.")
            self._vet(name, inputs, own)
            if name == "Convolve" and convolve:
                convolve(own | {"input": inputs})
                continue
            before = dict(self.collection.variables)
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", FutureWarning)
                    TransformerManager(keep_history=False).transform(self.collection, [instruction | {"Input": inputs}])
            except Exception as error:
                cause = " ".join(str(error).split())[:300]
                raise InputError(
                    f"{self.where}: {name} of {listed(inputs)} failed in pybids ({cause}). Correct it."
                ) from None
            if name not in _KEEP_RESPONSES:
                for key, variable in self.collection.variables.items():
                    if variable is not before.get(key):
                        variable.convolved = None

    def convolved(self, name: str) -> Convolved | None:
        return getattr(self.collection[name], "convolved", None)

    def _vet(self, name: str, inputs: list[str], own: dict[str, Any]) -> None:
        by = list(map(str, each(own.get("by"))))
        are_events = [
            hasattr(self.collection.variables.get(one), "onset") for one in (*inputs, *each(own.get("other")))
        ]
        if name == "Convolve" and self.collection.level != "run":
            raise InputError(f"{self.where} has Convolve above the run level, which stpeb does not support. Remove it.")
        if name in ("Orthogonalize", "Lag") and any(are_events):
            raise InputError(f"{self.where} has {name} of events, which stpeb does not support. Convolve them first.")
        if name == "Split" and not all(re.fullmatch(r"[A-Za-z]\w*", one) and one in self.names for one in by):
            raise InputError(
                f"{self.where}: Split must go By variables with plain names, not {listed(by)}. Correct it."
            )
        if name == "Filter" and not all(_is_comparison(query, [*inputs, *by]) for query in each(own.get("query"))):
            raise InputError(
                f"{self.where}: the Query of Filter may only compare its Input and By with constants. Correct it."
            )

    def numbers(self, name: str) -> np.ndarray:
        try:
            return np.asarray(self.collection[name].values, float).ravel().copy()
        except (TypeError, ValueError):
            raise InputError(f"{self.where}: '{name}' holds text. Make its levels variables with Factor.") from None


def _is_comparison(query: Any, variables: Sequence[str]) -> bool:
    spellings = {name: re.sub("[^a-zA-Z0-9_]+", "_", name) for name in variables}  # those that pybids gives them
    if not isinstance(query, str) or len(query) > _LONGEST_QUERY or "`" in query:
        return False
    for name, spelling in spellings.items():
        query = query.replace(name, spelling)
    try:
        parts = list(ast.walk(ast.parse(query.strip(), mode="eval")))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False
    names = {part.id for part in parts if isinstance(part, ast.Name)}
    return all(isinstance(part, _IN_A_QUERY) for part in parts) and names <= set(spellings.values())
