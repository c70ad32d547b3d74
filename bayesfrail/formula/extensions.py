"""Parsing the parts of a formula that formulaic's grammar lacks.

These are the ancillary clauses after a ``;``, which put covariates on another parameter, and group terms such as
``(1 + x | g)``.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bayesfrail.formula.expressions import QUOTED_PATTERN

CURE = "cure"
TVE = "tve"

_CLAUSE = re.compile(r"\s*(?P<parameter>\w+)\s*~(?P<right>.*\S.*)", re.DOTALL)


class AncillaryClause(NamedTuple):
    """A clause that follows a ``;``, such as ``shape ~ x``."""

    parameter: str
    right_side: str


def _split_at_semicolons(text: str) -> Iterator[str]:
    start = 0
    for token in re.finditer(rf"{QUOTED_PATTERN.pattern}|;", text):
        if token[0] == ";":
            yield text[start : token.start()]
            start = token.end()
    yield text[start:]


def split_ancillary_clauses(text: str) -> tuple[str, list[AncillaryClause]]:
    """Split a formula into the main part, which has the response, and the ancillary clauses."""
    main, *pieces = _split_at_semicolons(text)
    clauses: list[AncillaryClause] = []
    for piece in filter(str.strip, pieces):
        match = _CLAUSE.fullmatch(piece)
        if match is None:
            raise ValueError(
                f"Cannot read {piece.strip()!r} in the formula. After a ';' come a parameter and its covariates, as in "
                "'Surv(time, status) ~ age; shape ~ sex'."
            )
        clause = AncillaryClause(match["parameter"], match["right"].strip())
        if any(clause.parameter == known.parameter for known in clauses):
            raise ValueError(f"The formula has '{clause.parameter} ~' twice. Join their covariates with +.")
        clauses.append(clause)
    return main, clauses


_TOKEN = re.compile(rf"{QUOTED_PATTERN.pattern}|[()\[\]{{}}]|\|\|?")
_BEFORE_CALL = re.compile(r"[\w`)\]]\s*$")  # the text before a bracket that holds a function's arguments


class GroupTermMatch(NamedTuple):
    """A group term ``(effects | groups)``, found at ``[start:stop]`` of the text. With ``||`` it is uncorrelated."""

    start: int
    stop: int
    effects: str
    groups: str
    is_correlated: bool


def _outermost_brackets(right_side: str) -> Iterator[tuple[int, int, list[re.Match[str]]]]:
    """Yield the start and stop of each outermost pair of brackets, and the ``|`` and ``||`` directly within it."""
    depth = start = 0
    bars: list[re.Match[str]] = []
    for token in _TOKEN.finditer(right_side):
        if token[0] in ("(", "[", "{"):
            if depth == 0:
                start = token.start()
                bars = []
            depth += 1
        elif token[0] in (")", "]", "}"):
            depth -= 1
            if depth == 0:
                yield start, token.end(), bars
        elif token[0] in ("|", "||") and depth == 1:
            bars.append(token)


def find_group_terms(right_side: str) -> Iterator[GroupTermMatch]:
    """Yield the group terms of a formula's right side. Within a function call, ``|`` is a logical or."""
    for first, last, bars in _outermost_brackets(right_side):
        if not bars or right_side[first] != "(" or _BEFORE_CALL.search(right_side[:first]):
            continue
        bar, *extra_bars = bars
        effects = right_side[first + 1 : bar.start()].strip()
        groups = right_side[bar.end() : last - 1].strip()
        is_added = right_side[:first].rstrip()[-1:] in ("", "+") and right_side[last:].lstrip()[:1] in ("", "+", "-")
        if extra_bars or not (effects and groups and is_added):
            raise ValueError(
                f"Cannot read {right_side[first:last]} in the formula. A group term has one bar and is added to the "
                "others, as in x + (1 + x | centre). For a logical or, write I(a | b)."
            )
        yield GroupTermMatch(first, last, effects, groups, is_correlated=bar[0] == "|")


def strip_group_terms(right_side: str) -> str:
    """Return a formula's right side with each group term replaced by ``1``, which adds nothing."""
    for term in reversed(list(find_group_terms(right_side))):
        right_side = f"{right_side[: term.start]}1{right_side[term.stop :]}"
    return right_side
