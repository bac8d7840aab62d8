"""Contrasts as linear expressions in a design's column names. Nothing is evaluated as code."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from stpeb.core.decomposition import Decomposition
from stpeb.errors import InputError, counted, listed

MAX_LENGTH = 10_000
_MAX_DEPTH = 50
_NAME = re.compile(r"\w[\w.+-]{0,99}")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?(?!\w)")
_QUOTED = re.compile(r"`([^`]*)`|'([^']*)'|\"([^\"]*)\"")
_VECTOR = re.compile(r"\s*\[([-+\d.eE, ]*)\]\s*")
_Value = float | np.ndarray
Aliases = Mapping[str, Mapping[str, float]]  # further names, each for some weights on the columns


def named_expressions(contrasts: str | Mapping[str, Any] | Iterable[str]) -> dict[str, str]:
    """{name: expression} from a mapping or from ``NAME=EXPR`` texts; a bare column name names itself.

    A mapping may hold numeric weights, which become texts such as ``[1 -1]``.
    """
    if isinstance(contrasts, Mapping):
        pairs = list(contrasts.items())
    else:
        texts = [contrasts] if isinstance(contrasts, str) else map(str, contrasts)
        pairs = [(text.split("=", 1)[0], text.split("=", 1)[-1]) for text in texts]
    if not pairs:
        raise InputError("No contrast was given. Add one, such as --contrast move=motor-baseline.")
    named: dict[str, str] = {}
    for label, expression in pairs:
        name = unicodedata.normalize("NFC", str(label)).strip()
        if not _NAME.fullmatch(name) or len(name.encode()) > 100:
            raise InputError(
                f"The contrast name '{name[:100]}' cannot be part of a file name. Write NAME=EXPR, where NAME "
                "has up to 100 letters, digits and _ . + -"
            )
        if clash := [other for other in named if other.casefold() == name.casefold()]:
            raise InputError(f"The contrasts '{clash[0]}' and '{name}' would share file names. Rename one.")
        named[name] = expression if isinstance(expression, str) else _as_text(name, expression)
    return named


def _as_text(name: str, rows: Any) -> str:
    if isinstance(rows, list | tuple) and rows and all(isinstance(row, str) for row in rows):
        return ",".join(rows)
    try:
        weights = np.asarray(rows, float)
    except (TypeError, ValueError):
        weights = np.array(np.nan)
    if weights.ndim not in (1, 2) or not weights.size or not np.isfinite(weights).all():
        raise InputError(f"Contrast '{name}' must be a text such as 'a-b', or finite weights such as [1, -1].")
    return ",".join(f"[{' '.join(map(repr, row))}]" for row in np.atleast_2d(weights).tolist())


def expression_of(weights: Iterable[float], columns: Iterable[str]) -> str:
    """The text that stands for these weights, such as 1.0*`a`-1.0*`b`."""
    terms = (f"{float(weight):+}*`{column}`" for weight, column in zip(weights, columns, strict=False) if weight)
    return "".join(terms).lstrip("+") or "0"


def in_names(name: str, expression: str, columns: Sequence[str], least: int, notes: list[str]) -> str:
    """The expression, with any rows of weights put in the columns' names. A row needs ``least`` weights or more."""
    rows = f_rows(expression)
    if not all(vectors := [_VECTOR.fullmatch(row) for row in rows]):
        return expression
    for number, vector in enumerate(vectors):
        try:
            weights = [float(cell) for cell in vector[1].replace(",", " ").split()] if vector else []
        except ValueError:
            weights = []
        if not least <= len(weights) <= len(columns):
            raise InputError(
                f"Contrast '{name}' has {counted(len(weights), 'weight')}. Give one for each of: "
                f"{listed(columns[:least], 40)}."
            )
        rows[number] = expression_of(weights, columns)
    notes.append(f"The weights of '{name}' were read as {', '.join(rows)}.")
    return ",".join(rows)


def f_rows(expression: str) -> list[str]:
    """The expressions that an F contrast joins by commas or semicolons."""
    return re.findall(r"(?:`[^`]*`|\[[^\[\]]*\]|[^,;])+", expression) or [""]


def parse_weights(name: str, expression: str, columns: Sequence[str], aliases: Aliases | None = None) -> np.ndarray:
    """The weights (columns,) that one row of an expression stands for, whether or not they are estimable."""
    further = {alias: own for alias, own in (aliases or {}).items() if alias not in columns}
    on_aliases, weights = np.split(_Parser(name, expression, [*further, *columns]).parse(), [len(further)])
    for own, weight in zip(further.values(), on_aliases, strict=True):
        if weight:
            weights += weight * np.array([own.get(column, 0) for column in columns])
    return weights


def contrast_weights(
    name: str, expression: str, columns: Sequence[str], design: Decomposition, aliases: Aliases | None = None
) -> np.ndarray:
    """The estimable weight vector that an expression stands for."""
    weights = parse_weights(name, expression, columns, aliases)
    if not design.estimable(weights):
        raise InputError(
            f"Contrast '{name}' ({expression}) cannot be estimated: a column in it is empty, or is a sum of "
            "other columns. Compare levels with each other. If a column holds subjects, name it with "
            "--subject-column; otherwise remove the redundant column from the design."
        )
    return weights


class _Parser:
    """Recursive descent over sums, products and brackets. A value is a number, or weights (columns,)."""

    def __init__(self, name: str, text: str, columns: Sequence[str]) -> None:
        self.name, self.columns = name, list(columns)
        self.text, self.at, self.depth = " ".join(unicodedata.normalize("NFC", text).split()), 0, 0
        self.text = self.text.replace("−", "-")

    def fail(self, cause: str) -> NoReturn:
        raise InputError(f"Contrast '{self.name}' ({self.text[:200]}): {cause}")

    def parse(self) -> np.ndarray:
        if len(self.text) > MAX_LENGTH:
            self.fail(f"it is over {MAX_LENGTH:,} characters. Shorten it.")
        with np.errstate(all="ignore"):
            value = self.sum()
        if self.peek():
            self.fail(f"expected + or - before '{self.text[self.at :][:30]}'. Write it like 0.5*a+0.5*b-c.")
        if not isinstance(value, np.ndarray) or not value.any() or not np.isfinite(value).all():
            self.fail("it gives no column a finite, non-zero weight. Write it like a-b.")
        return value

    def peek(self) -> str:
        self.at += self.text.startswith(" ", self.at)
        return self.text[self.at : self.at + 1]

    def take(self, symbols: str) -> str:
        symbol = self.peek()
        if not symbol or symbol not in symbols:
            return ""
        self.at += 1
        return symbol

    def sum(self) -> _Value:
        value = self.product()
        while symbol := self.take("+-"):
            term = self.product()
            if isinstance(term, np.ndarray) != isinstance(value, np.ndarray):
                self.fail("it adds a number to a column. Set the threshold with --gamma instead.")
            value = value + term if symbol == "+" else value - term
        return value

    def product(self) -> _Value:
        value = self.factor(weight_expected=False)
        while symbol := self.take("*/"):
            other = self.factor(weight_expected=symbol == "/" or isinstance(value, np.ndarray))
            if isinstance(other, np.ndarray) and (symbol == "/" or isinstance(value, np.ndarray)):
                self.fail("it is not linear in the columns. For an interaction, add a column to the design.")
            value = value * other if symbol == "*" else np.divide(value, other)
        return value

    def factor(self, weight_expected: bool) -> _Value:
        sign = 1.0
        while symbol := self.take("+-"):
            sign *= -1 if symbol == "-" else 1
        if not self.take("("):
            return sign * self.atom(weight_expected)
        self.depth += 1
        if self.depth > _MAX_DEPTH:
            self.fail(f"its brackets nest over {_MAX_DEPTH} deep. Simplify it.")
        value = self.sum()
        if not self.take(")"):
            self.fail("a bracket is not closed. Add ')'.")
        self.depth -= 1
        return sign * value

    def atom(self, weight_expected: bool) -> _Value:
        if quoted := _QUOTED.match(self.text, self.at):
            self.at = quoted.end()
            return self.column(quoted.group()[1:-1])
        names, number = self.names_at(self.at), _NUMBER.match(self.text, self.at)
        if number and (not names or len(names[0]) <= len(number.group())):
            # A condition may be called "1": it is a weight only where it multiplies or divides.
            multiplies = self.text[number.end() :].lstrip().startswith("*")
            if not names or names[0] != number.group() or weight_expected or multiplies:
                self.at = number.end()
                return float(number.group())
        if not names:
            word = re.match(r"[^-+*/() ]*", self.text[self.at :])
            return self.column(word.group() if word else "")
        for shorter in names[1:]:
            rest = re.compile(r" ?[-+] ?").match(self.text, self.at + len(shorter))
            if rest and rest.end() < self.at + len(names[0]) and self.names_at(rest.end()):
                self.fail(f"'{names[0]}' could be one column or several. Put each name in `backticks`.")
        self.at += len(names[0])
        return self.column(names[0])

    def names_at(self, start: int) -> list[str]:
        """The stretches of text from here that spell a column's name, longest first."""
        found = {self.text[start : start + len(column)] for column in self.columns if self.spells(column, start)}
        return sorted(found, key=len, reverse=True)

    def spells(self, column: str, start: int) -> bool:
        end = start + len(column)
        return self.text[start:end].lower() == column.lower() and not re.match(r"[\w.]", self.text[end : end + 1])

    def column(self, word: str) -> np.ndarray:
        matches = [word] if word in self.columns else [c for c in self.columns if c.lower() == word.lower()]
        if len(matches) != 1:
            listed = ", ".join(self.columns[:30]) + (", ..." if len(self.columns) > 30 else "")
            cause = f"'{word}' is not a column of the design" if word else "a column name is missing"
            self.fail(f"{cause}. Use these: {listed}.")
        return (np.array(self.columns) == matches[0]).astype(float)
