"""Finding the terms that have a bar, such as ``(1 + x | g)``, which formulaic's grammar lacks."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bayesfrail.formula.expressions import QUOTED

_TOKEN = re.compile(rf"{QUOTED.pattern}|[()\[\]{{}}]|\|\|?")
_CALLS = re.compile(r"[\w`)\]]\s*$")  # the text before a bracket that holds a function's arguments


class Barred(NamedTuple):
    """One such term: where it stands with its brackets, the text on each side of its bar, and what the bar says."""

    first: int
    last: int
    effects: str
    groups: str
    correlated: bool


def _brackets(right: str) -> Iterator[tuple[int, int, list[re.Match[str]]]]:
    """Where each outermost bracket begins and ends, and the bars that are directly within it."""
    depth = first = 0
    bars: list[re.Match[str]] = []
    for token in _TOKEN.finditer(right):
        if token[0] in ("(", "[", "{"):
            if depth == 0:
                first = token.start()
                bars = []
            depth += 1
        elif token[0] in (")", "]", "}"):
            depth -= 1
            if depth == 0:
                yield first, token.end(), bars
        elif token[0] in ("|", "||") and depth == 1:
            bars.append(token)


def find(right: str) -> Iterator[Barred]:
    """Those of a formula's right side. Within a function, a bar is logic."""
    for first, last, bars in _brackets(right):
        if not bars or right[first] != "(" or _CALLS.search(right[:first]):
            continue
        bar, *more = bars
        effects = right[first + 1 : bar.start()].strip()
        groups = right[bar.end() : last - 1].strip()
        is_added = right[:first].rstrip()[-1:] in ("", "+") and right[last:].lstrip()[:1] in ("", "+", "-")
        if more or not (effects and groups and is_added):
            raise ValueError(
                f"Cannot read {right[first:last]} in the formula. A group term has one bar and is added to the others, "
                "as in x + (1 + x | centre). For a logical or, write I(a | b)."
            )
        yield Barred(first, last, effects, groups, correlated=bar[0] == "|")


def without(right: str) -> str:
    """The right side with a 1, which adds nothing, in the place of each."""
    for term in reversed(list(find(right))):
        right = f"{right[: term.first]}1{right[term.last :]}"
    return right
