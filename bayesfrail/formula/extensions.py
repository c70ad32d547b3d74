"""The parts of a formula that formulaic's grammar lacks: the clauses after a ``;``, and the arguments of ``tve()``.

Finding the terms that have a bar, such as ``(1 + x | g)``, which formulaic's grammar lacks.
"""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from bayesfrail.formula.expressions import QUOTED_PATTERN, Expression

CURE = "cure"
TVE = "tve"

TveKnots: TypeAlias = int | tuple[float, ...] | None  # a count, times, or the default

_CLAUSE = re.compile(r"\s*(?P<parameter>\w+)\s*~(?P<right>.*\S.*)", re.DOTALL)
_TVE_EXAMPLE = "tve(x), tve(x, knots=3) or tve(x, knots=[90, 180])"


class AncillaryClause(NamedTuple):
    """One that follows a ``;``, such as ``shape ~ x``."""

    parameter: str
    right_side: str


def _pieces(text: str) -> Iterator[str]:
    first = 0
    for token in re.finditer(rf"{QUOTED_PATTERN.pattern}|;", text):
        if token[0] == ";":
            yield text[first : token.start()]
            first = token.end()
    yield text[first:]


def split_ancillary_clauses(text: str) -> tuple[str, list[AncillaryClause]]:
    """The part of a formula that has its response, and the clauses after that."""
    main, *others = _pieces(text)
    clauses: list[AncillaryClause] = []
    for piece in filter(str.strip, others):
        found = _CLAUSE.fullmatch(piece)
        if found is None:
            raise ValueError(
                f"Cannot read {piece.strip()!r} in the formula. After a ';' come a parameter and its covariates, as in "
                "'Surv(time, status) ~ age; shape ~ sex'."
            )
        clause = AncillaryClause(found["parameter"], found["right"].strip())
        if any(clause.parameter == known.parameter for known in clauses):
            raise ValueError(f"The formula has '{clause.parameter} ~' twice. Join their covariates with +.")
        clauses.append(clause)
    return main, clauses


def _knots(given: Expression) -> TveKnots:
    try:
        value = ast.literal_eval(given.tree)
    except ValueError:
        value = None
    if type(value) is int and value > 0:
        return value
    if isinstance(value, list | tuple) and value and all(type(knot) in (int, float) for knot in value):
        return tuple(map(float, value))
    raise ValueError(
        f"The knots of tve() are a count of 1 or more, or a list of times written out, as in {_TVE_EXAMPLE}; "
        f"got {given.text}."
    )


def parse_tve(call: Expression) -> tuple[Expression, TveKnots]:
    """The covariate and the knots of a call such as ``tve(x, knots=[90, 180])``."""
    arguments, named = call.arguments()
    if len(arguments) != 1 or named.keys() - {"knots"}:
        raise ValueError(f"tve() takes one covariate and perhaps knots=, as in {_TVE_EXAMPLE}; got {call.text}.")
    (covariate,) = arguments
    if isinstance(covariate.tree.body, ast.BinOp):
        raise ValueError(
            f"{call.text} could mean several terms, or arithmetic. Write a tve() for each term, or "
            f"tve(I({covariate.text}))."
        )
    return covariate, _knots(named["knots"]) if named else None


_TOKEN = re.compile(rf"{QUOTED_PATTERN.pattern}|[()\[\]{{}}]|\|\|?")
_CALLS = re.compile(r"[\w`)\]]\s*$")  # the text before a bracket that holds a function's arguments


class GroupTermMatch(NamedTuple):
    """One such term: where it stands with its brackets, the text on each side of its bar, and what the bar says."""

    first: int
    last: int
    effects: str
    groups: str
    is_correlated: bool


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


def find_group_terms(right: str) -> Iterator[GroupTermMatch]:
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
        yield GroupTermMatch(first, last, effects, groups, is_correlated=bar[0] == "|")


def strip_group_terms(right: str) -> str:
    """The right side with a 1, which adds nothing, in the place of each."""
    for term in reversed(list(find_group_terms(right))):
        right = f"{right[: term.first]}1{right[term.last :]}"
    return right
