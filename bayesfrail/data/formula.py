"""Splitting a formula into its response, its special terms and its covariates."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError

from bayesfrail.data.expressions import Expression, expression

_RESPONSES = {("Surv", 1): ("time",), ("Surv", 2): ("time", "status"), ("Surv", 3): ("start", "time", "status"),
              ("Interval", 2): ("lower", "upper")}  # fmt: skip
_SPECIALS = ("cluster", "strata", "offset")
_EXAMPLE = "'Surv(time, status) ~ age + cluster(id)'"


@dataclass(frozen=True)
class Formula:
    text: str
    response: dict[str, Expression]
    terms: tuple[Any, ...]  # formulaic's, without the intercept
    factors: tuple[Expression, ...]
    cluster: tuple[Expression, ...]
    strata: tuple[Expression, ...]
    offset: tuple[Expression, ...]

    def expressions(self) -> list[Expression]:
        return [*self.response.values(), *self.factors, *self.cluster, *self.strata, *self.offset]

    def __reduce__(self) -> tuple[Any, ...]:
        return parse, (self.text,)


def variables(expressions: Collection[Expression], columns: Collection[Any]) -> list[str]:
    return list(dict.fromkeys(name for part in expressions for name in part.variables(columns)))


def _factor(factor: Any) -> Expression:
    return expression(f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr)


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    depth, split = 0, None
    for token in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|[()~]""", text):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if token[0] == "~" and depth == 0 and split is None:
            split = token.start()
    left, right = (text, "1") if split is None else (text[:split], text[split + 1 :].strip() or "1")
    call = expression(left).call() if left.strip() else None
    if call is None or (call[0], len(call[1])) not in _RESPONSES:
        raise ValueError(
            f"The formula {text!r} must begin with Surv(time), Surv(time, status), Surv(start, stop, status) or "
            f"Interval(lower, upper), as in {_EXAMPLE}."
        )
    try:
        parsed = formulaic.Formula(right)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"Cannot read the right side of the formula {text!r}: {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(f"Cannot read the formula {text!r}: write one '~', and a shared frailty as cluster(id).")

    terms, factors = [], {}
    special: dict[str, list[Expression]] = {name: [] for name in _SPECIALS}
    for term in parsed:
        parts = [_factor(factor) for factor in term.factors if factor.eval_method.value != "literal"]
        calls = [found for part in parts if (found := part.call()) and found[0] in (*_SPECIALS, "frailty")]
        if not calls:
            terms += [term] if parts else []
            factors.update({part.text: part for part in parts})
        elif calls[0][0] == "frailty":
            raise ValueError("Write a shared frailty as cluster(id), and choose its law with frailty=.")
        elif len(parts) > 1 or not calls[0][1]:
            raise ValueError(f"{calls[0][0]}() takes a column and stands alone in the formula, as in {_EXAMPLE}.")
        else:
            special[calls[0][0]] += calls[0][1]
    if len(special["cluster"]) > 1:
        raise ValueError(
            "The formula may have one cluster() of one column: nested and crossed frailties are not fitted."
        )
    response = dict(zip(_RESPONSES[call[0], len(call[1])], call[1]))
    return Formula(text, response, tuple(terms), tuple(factors.values()), *(tuple(special[k]) for k in _SPECIALS))


def parse(text: str) -> Formula:
    if not isinstance(text, str):
        raise TypeError(f"The formula comes first and is text, such as {_EXAMPLE}; got {type(text).__name__}.")
    return _parse(text)


def check_storable(formula: Formula) -> None:
    """Refuse a formula that a saved fit may not hold, since loading evaluates it."""
    for part in formula.expressions():
        if (unsafe := part.unsafe_part()) is not None:
            raise ValueError(
                f"The formula uses {unsafe!r}, which is not on the list of operations allowed in a saved fit. "
                "Compute it as a column of the data instead."
            )
