"""Errors and warnings for formulas that do not mean what they seem to, each with what to write instead.

The errors are for R's syntax that is missing here or would be read differently. The warnings are for what the algebra
of formulas silently drops: ``age**2`` is ``age``, and ``- offset(x)`` is nothing.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import TypeAlias

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Term, Token

from bayesfrail.errors import DataError
from bayesfrail.formula.expressions import QUOTED_PATTERN

_NOT_A_METHOD = r"(?<![\w.])"
_FRAILTY_REMEDY = "Write a shared frailty as cluster(id), and choose its distribution with frailty=."
_R_FUNCTIONS = {
    r"frailty(\.\w+)?": _FRAILTY_REMEDY,
    r"as\.factor|as\.character|ordered": "Write C(x) or factor(x).",
    r"as\.numeric|as\.integer": "Write x.astype(float); a condition is already 0 or 1.",
    r"relevel": "Write C(x, Treatment('reference level')).",
    r"rcs|pspline": "Write ns(x, df=3) for a natural (restricted) cubic spline, or bs(x, df=4).",
    r"cut": "Write C(np.digitize(x, [50, 70])), or make the column with pandas.cut.",
    r"c": "Write a list in square brackets, as in [50, 70].",
    r"mean|median|sd": "Write x.mean(), x.median() or x.std().",
    r"interaction": "Write a:b, or strata(a, b).",
    r"is\.na": "Rows with a missing value are dropped: fill them in first.",
    r"tt": "For an effect that changes at some times, write tve(x, knots=[90, 180]).",
}
_R_SYNTAX = {
    r"\w\([^()]*(?P<word>%in%)": "Write x in [1, 2].",
    r"(?P<word>!)(?!=)": "Write ~condition, or not condition.",
    r"(?P<word>&&)": "Write (a > 1) & (b > 1).",
    **{rf"{_NOT_A_METHOD}(?P<word>{names})\s*\(": remedy for names, remedy in _R_FUNCTIONS.items()},
}
# flexsurv writes a parameter's covariates as a call. Here scale(x) standardises x, and Q("a b") quotes a name.
_FLEXSURV_PARAMETERS = {
    r"shape|sigma|sdlog|k|s1|s2|P|Q(?!\s*\(\s*_\s*\))": "Write it after a semicolon, as in '... ~ x; {0} ~ z'.",
    r"rate|mu|meanlog": "Plain covariates act on {0}. Write others after a semicolon, as in '... ~ x; shape ~ z'.",
    r"gamma\d+": "For an effect that changes with time, write tve(x), or '... ~ x; shape ~ x' with a named baseline.",
}


def check_no_r_only_syntax(text: str) -> None:
    """Raise a ``ValueError`` with the remedy, if the formula has a function or operator that only R knows."""
    unquoted = QUOTED_PATTERN.sub("_", text)
    for names, remedy in _FLEXSURV_PARAMETERS.items():
        if match := re.search(rf"{_NOT_A_METHOD}({names})\s*\(", unquoted):
            name = match[1]
            raise ValueError(
                f"The formula uses flexsurv's {name}(), which is not available here. {remedy.format(name)}"
            )
    for pattern, remedy in _R_SYNTAX.items():
        if match := re.search(pattern, unquoted):
            raise ValueError(f"The formula uses R's {match['word']}, which is not available here. {remedy}")


def check_comparison_parentheses(text: str) -> None:
    """Refuse ``a == 1 | b == 2``. R reads that as two comparisons, but Python as ``a == (1 | b) == 2``."""
    seen: list[set[str]] = [set()]  # within each open bracket, since its last comma
    for token in re.findall(r"[(\[{}\]),&|<>]|[=!]=|\b(?:and|or)\b", QUOTED_PATTERN.sub("_", text)):
        if token in "([{":
            seen.append(set())
        elif token in ")]}":
            seen = seen[:-1] or [set()]
        elif token in (",", "and", "or"):
            seen[-1].clear()
        else:
            seen[-1].add("logic" if token in "&|" else "comparison")
        if len(seen[-1]) == 2:
            raise DataError(
                "In the formula, & and | bind tighter than a comparison. "
                "Put parentheses round each comparison, as in (age > 60) & (stage == 2)."
            )


_Node: TypeAlias = ASTNode | Token
_PRODUCTS = (":", "*", "/", "in")


@lru_cache(maxsize=256)
def _syntax_tree(right_side: str) -> _Node:
    return DefaultFormulaParser().get_ast(right_side, context={})


def _operations(right_side: str) -> Iterator[ASTNode]:
    stack = [_syntax_tree(right_side)]
    while stack:
        node = stack.pop()
        if isinstance(node, ASTNode):
            yield node
            stack += node.args


def has_dot(right_side: str) -> bool:
    """Return whether a formula's right side has a ``.``, which stands for all the other columns."""
    return any(node.operator.symbol == "." for node in _operations(right_side))


def _terms(node: _Node, dot: tuple[str, ...]) -> list[Term]:
    """Return the terms of part of a formula, without the intercept and other plain numbers."""
    context = {"__formulaic_variables_available__": dot, "__formulaic_variables_used_lhs__": ()}
    return [term for term in node.to_terms(context=context) if term.degree]


def _power_warnings(base: list[Term], exponent: Token) -> Iterator[str]:
    if len(base) == 1 and str(exponent) != "1":
        power = f"{base[0]}**{exponent}"
        yield f"{power} crosses the term with itself, which leaves {base[0]}. For a power, write I({power})."


def _product_warnings(left: list[Term], right: list[Term]) -> Iterator[str]:
    if min(len(left), len(right)) != 1:  # (a + b):(a + b) is a usual way to ask for every pair
        return
    on_the_right = {factor for term in right for factor in term.factors}
    for factor in dict.fromkeys(factor for term in left for factor in term.factors if factor in on_the_right):
        yield f"{factor} crossed with itself is {factor}. For its square, write I({factor}**2)."


def _scaling_warnings(terms: list[Term]) -> Iterator[str]:
    for term in terms:
        if len(term.factors) > term.degree and "offset(" in str(term):
            yield f"the number in {term} is ignored. Write it inside the offset()."


def _removal_warnings(present: list[Term], removed: list[Term]) -> Iterator[str]:
    for term in removed:
        if str(term).startswith("offset("):
            inside = str(term).removeprefix("offset")
            yield f"- {term} takes away a term, not its value. To subtract the value, write + offset(-{inside})."
        elif term not in present:
            yield f"- {term} takes away a term that is not there. For a difference of columns, write I(a - b)."


def _addition_warnings(left: list[Term], right: list[Term]) -> Iterator[str]:
    for term in right:
        if str(term).startswith("offset(") and term in left:
            yield f"{term} is written twice but counts once. Write one offset() of the sum."


@lru_cache(maxsize=256)
def no_effect_warnings(right_side: str, dot: tuple[str, ...], removable: tuple[str, ...]) -> tuple[str, ...]:
    """Return a warning for each part of a formula's right side that does not do what it seems to.

    ``dot`` holds the columns that ``.`` stands for. Taking away one of the ``removable`` columns is never a mistake.
    """
    return tuple(_operation_warnings(right_side, dot, removable))


def _operation_warnings(right_side: str, dot: tuple[str, ...], removable: tuple[str, ...]) -> Iterator[str]:
    for node in _operations(right_side):
        symbol = node.operator.symbol
        if symbol == "**":
            yield from _power_warnings(_terms(node.args[0], dot), node.args[1])
        elif symbol in _PRODUCTS:
            yield from _product_warnings(*(_terms(operand, dot) for operand in node.args))
            yield from _scaling_warnings(_terms(node, dot))
        elif symbol == "-":
            *before, removed = (_terms(operand, dot) for operand in node.args)
            yield from _removal_warnings(before[0] if before else [], [t for t in removed if str(t) not in removable])
        elif symbol == "+" and len(node.args) == 2 and "offset(" in str(node.args[1]):
            yield from _addition_warnings(*(_terms(operand, dot) for operand in node.args))
