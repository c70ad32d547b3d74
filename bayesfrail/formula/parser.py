"""The syntax of a formula: its response, and the products of factors on its right side.

A *product*, which formulaic calls a term, multiplies some *factors*, each of them any expression, categorical or not:
``a:log(b)`` has the factors ``a`` and ``log(b)``. ``text`` is the whole formula, for errors to quote.
"""

import re
from collections.abc import Collection, Hashable, Iterable
from typing import NamedTuple, TypeAlias

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from bayesfrail.formula.expressions import QUOTED_PATTERN, Expression, parse_expression
from bayesfrail.formula.extensions import TVE, AncillaryClause, split_ancillary_clauses

Product: TypeAlias = Term

_RESPONSE_ROLES = {
    ("Surv", 1): ("time",),
    ("Surv", 2): ("time", "status"),
    ("Surv", 3): ("start", "time", "status"),
    ("Interval", 2): ("lower", "upper"),
}
EXAMPLE = "'Surv(time, status) ~ age + cluster(id)'"
# R's spellings that Python would refuse or misread, each with its replacement. Python's ^ binds looser than +.
_R_SPELLINGS = {
    r"\^": "**",
    r"\bsplines::(?=[nb]s\()": "",
    r"\bBoundary\.knots(?=\s*=[^=])": "boundary_knots",
    r"(?<=knots)\s*=\s*c\((?P<values>(?:[^()]|\([^()]*\))*)\)": r"=[\g<values>]",
    r"\bintercept\s*=\s*(?:TRUE|T)\b": "intercept=True",
    r"\bintercept\s*=\s*(?:FALSE|F)\b": "intercept=False",
}


class ParsedTerms(NamedTuple):
    """A sum of products without its intercept, and their factors. formulaic looks each factor up by its text."""

    products: tuple[Product, ...]
    factors: tuple[Expression, ...]

    @classmethod
    def from_products(cls, products: Iterable[Product]) -> "ParsedTerms":
        kept = [product for product in products if product.degree]
        factors = {part.text: part for product in kept for part in product_factors(product)}
        return cls(tuple(Product(map(_as_lookup, product.factors)) for product in kept), tuple(factors.values()))


def main_effect(covariate: Expression) -> ParsedTerms:
    """Return the sum that has one covariate and nothing else."""
    return ParsedTerms((Product([Factor(str(covariate), eval_method="lookup")]),), (covariate,))


def calls_any(parts: Iterable[Expression], functions: Collection[str]) -> bool:
    """Return whether any of the expressions is a call of one of the ``functions``."""
    return any(part.function_name in functions for part in parts)


def required_columns(expressions: Collection[Expression], columns: Collection[Hashable]) -> list[str]:
    """Return the columns that the expressions need, in order and without repeats."""
    return list(dict.fromkeys(name for part in expressions for name in part.variables(columns)))


def _replace_unquoted(pattern: str, replacement: str, text: str) -> str:
    quoted_or_pattern = rf"(?P<quoted>{QUOTED_PATTERN.pattern})|{pattern}"
    return re.sub(quoted_or_pattern, lambda match: match["quoted"] or match.expand(replacement), text)


def respell_as_python(text: str) -> str:
    """Replace R's ``^``, and its spellings of a spline's arguments, by Python's. This must come before any parsing."""
    for pattern, replacement in _R_SPELLINGS.items():
        text = _replace_unquoted(pattern, replacement, text)
    return text


def split_formula(text: str) -> tuple[str, str, list[AncillaryClause]]:
    """Return a formula's left side, its right side as far as any ``;``, and the clauses after that."""
    main, clauses = split_ancillary_clauses(respell_as_python(text))
    depth = 0
    for token in re.finditer(rf"{QUOTED_PATTERN.pattern}|[()~]", main):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if token[0] == "~" and depth == 0:
            return main[: token.start()], main[token.end() :].strip() or "1", clauses
    return main, "1", clauses


def parse_response(left: str, text: str) -> dict[str, Expression]:
    """Return the expressions of a formula's left side, by their role."""
    if left.strip():
        call = parse_expression(left)
        arguments, named = call.arguments()
        if call.function_name == "Surv":
            arguments += [named.pop(name) for name in ("time", "time2", "event") if name in named]  # as R has them
        if not named and (roles := _RESPONSE_ROLES.get((call.function_name, len(arguments)))):
            return dict(zip(roles, arguments))
    raise ValueError(
        f"The formula {text!r} must begin with Surv(time), Surv(time, status), Surv(start, stop, status) or "
        f"Interval(lower, upper), as in {EXAMPLE}."
    )


def _factor_expression(factor: Factor) -> Expression:
    return parse_expression(f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr)


def _is_literal(factor: Factor) -> bool:
    return bool(factor.eval_method.value == "literal")


def _as_lookup(factor: Factor) -> Factor:
    """Return a factor that formulaic looks up by its text, and does not evaluate."""
    return factor if _is_literal(factor) else Factor(str(_factor_expression(factor)), eval_method="lookup")


def parse_products(right: str, text: str, dot: tuple[str, ...] = ()) -> list[Product]:
    """Return the products of a right side, with any intercept. A ``.`` stands for the columns ``dot``."""
    try:
        parsed = formulaic.Formula(right, _context={"__formulaic_variables_available__": dot})
    except (FormulaicError, SyntaxError, TypeError) as error:
        problem = str(error).splitlines()[0]
        if re.search(r"literals|numerical scaling|`\*\*", problem):
            problem = "Outside a function, *, / and ** combine terms. For arithmetic, write I(age / 10) or I(age**0.5)."
        if problem.startswith("Missing operator"):
            problem += " Join terms with +, and put backticks round a name that has a space, as in `load kN`."
        if f"{TVE}(" in right and isinstance(error, SyntaxError):
            problem = "tve() takes one covariate. For an interaction that changes, write tve(I(a * b))."
        raise ValueError(f"Cannot read the right side of the formula {text!r}: {problem}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"Cannot read the formula {text!r}: write one '~', and a group term in brackets, as (1 | centre)."
        )
    return list(parsed)


def parse_term_factors(term: str) -> frozenset[str]:
    """Return the factors of one term, however it is spaced and ordered; none if the text is not one term."""
    try:
        (parsed,) = [candidate for candidate in parse_products(respell_as_python(term), term) if candidate.degree]
    except ValueError:
        return frozenset()
    return frozenset(_as_lookup(factor).expr for factor in parsed.factors)


def special_arguments(special: Expression, interacts: bool) -> list[Expression]:
    """Return the arguments of a ``cluster()``, ``strata()`` or ``offset()``. Only strata may be in an interaction."""
    arguments, named = special.arguments()
    if named or not arguments:
        raise ValueError(f"In a formula, {special.function_name}() takes columns and nothing else, as in {EXAMPLE}.")
    if special.function_name != "strata" and interacts:
        raise ValueError(f"{special.function_name}() takes a column and stands alone in the formula, as in {EXAMPLE}.")
    return arguments


def product_factors(product: Product) -> list[Expression]:
    """Return the factors of a product, but for plain numbers."""
    return [_factor_expression(factor) for factor in product.factors if not _is_literal(factor)]
