"""What the algebra of formulas drops without a word: ``age**2`` is ``age``, and ``- offset(x)`` is nothing."""

from collections.abc import Iterator
from functools import lru_cache
from typing import TypeAlias

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Term, Token

_Node: TypeAlias = ASTNode | Token
_PRODUCTS = (":", "*", "/", "in")


@lru_cache(maxsize=256)
def _tree(right: str) -> _Node:
    return DefaultFormulaParser().get_ast(right, context={})


def _operations(right: str) -> Iterator[ASTNode]:
    waiting = [_tree(right)]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ASTNode):
            yield node
            waiting += node.args


def has_dot(right: str) -> bool:
    """Whether a formula's right side has a ``.``, for all the other columns."""
    return any(node.operator.symbol == "." for node in _operations(right))


def _terms(node: _Node, dot: tuple[str, ...]) -> list[Term]:
    """The terms of part of a formula, without the intercept and other plain numbers."""
    context = {"__formulaic_variables_available__": dot, "__formulaic_variables_used_lhs__": ()}
    return [term for term in node.to_terms(context=context) if term.degree]


def _power(base: list[Term], exponent: Token) -> Iterator[str]:
    if len(base) == 1 and str(exponent) != "1":
        power = f"{base[0]}**{exponent}"
        yield f"{power} crosses the term with itself, which leaves {base[0]}. For a power, write I({power})."


def _product(left: list[Term], right: list[Term]) -> Iterator[str]:
    if min(len(left), len(right)) != 1:  # (a + b):(a + b) is a usual way to ask for every pair
        return
    on_the_right = {factor for term in right for factor in term.factors}
    for factor in dict.fromkeys(factor for term in left for factor in term.factors if factor in on_the_right):
        yield f"{factor} crossed with itself is {factor}. For its square, write I({factor}**2)."


def _scaling(terms: list[Term]) -> Iterator[str]:
    for term in terms:
        if len(term.factors) > term.degree and "offset(" in str(term):
            yield f"the number in {term} is ignored. Write it inside the offset()."


def _removal(present: list[Term], removed: list[Term]) -> Iterator[str]:
    for term in removed:
        if str(term).startswith("offset("):
            inside = str(term).removeprefix("offset")
            yield f"- {term} takes away a term, not its value. To subtract the value, write + offset(-{inside})."
        elif term not in present:
            yield f"- {term} takes away a term that is not there. For a difference of columns, write I(a - b)."


def _addition(left: list[Term], right: list[Term]) -> Iterator[str]:
    for term in right:
        if str(term).startswith("offset(") and term in left:
            yield f"{term} is written twice but counts once. Write one offset() of the sum."


@lru_cache(maxsize=256)
def notices(right: str, dot: tuple[str, ...], removable: tuple[str, ...]) -> tuple[str, ...]:
    """A sentence for each part of a formula's right side that does not do what it seems to.

    ``dot`` are the columns that ``.`` stands for. Taking away one of the ``removable`` columns is never a mistake.
    """
    return tuple(_notices(right, dot, removable))


def _notices(right: str, dot: tuple[str, ...], removable: tuple[str, ...]) -> Iterator[str]:
    for node in _operations(right):
        symbol = node.operator.symbol
        if symbol == "**":
            yield from _power(_terms(node.args[0], dot), node.args[1])
        elif symbol in _PRODUCTS:
            yield from _product(*(_terms(side, dot) for side in node.args))
            yield from _scaling(_terms(node, dot))
        elif symbol == "-":
            *before, removed = (_terms(side, dot) for side in node.args)
            yield from _removal(before[0] if before else [], [t for t in removed if str(t) not in removable])
        elif symbol == "+" and len(node.args) == 2 and "offset(" in str(node.args[1]):
            yield from _addition(*(_terms(side, dot) for side in node.args))
