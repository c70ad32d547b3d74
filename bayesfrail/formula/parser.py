"""Splitting a formula into its response, its special terms and the covariates of each predictor.

As in formulaic, a *term* is a product of *factors*, each of them any expression, categorical or not: ``a:log(b)`` has
the factors ``a`` and ``log(b)``. The special terms are ``cluster()``, ``strata()`` and ``offset()``.
"""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import lru_cache

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from bayesfrail.formula import extensions, pitfalls
from bayesfrail.formula.expressions import QUOTED_PATTERN, SPECIAL_FUNCTIONS, Expression, parse_expression
from bayesfrail.formula.extensions import TVE, AncillaryClause, TveKnots
from bayesfrail.formula.operators import ARITHMETICS, Arithmetic

_RESPONSE_ROLES = {
    ("Surv", 1): ("time",),
    ("Surv", 2): ("time", "status"),
    ("Surv", 3): ("start", "time", "status"),
    ("Interval", 2): ("lower", "upper"),
}
_EXAMPLE = "'Surv(time, status) ~ age + cluster(id)'"


@dataclass(frozen=True)
class ParsedTerms:
    """Terms that are encoded by a design of their own. The fields are as in ``Formula``."""

    terms: tuple[Term, ...]
    factors: tuple[Expression, ...]


def main_effect(covariate: Expression) -> ParsedTerms:
    """Return the term that has one covariate and nothing else."""
    return ParsedTerms((Term([Factor(str(covariate), eval_method="lookup")]),), (covariate,))


@dataclass(frozen=True)
class ParsedGroupTerm(ParsedTerms):
    """A group term, as in ``(1 + x | a:b)``. Its terms are the slopes."""

    grouping_factors: tuple[Expression, ...]
    has_intercept: bool
    is_correlated: bool


@dataclass(frozen=True)
class ParsedTimeVaryingTerm(ParsedTerms):
    """A time-varying effect, as in ``tve(x, knots=[90])``."""

    knots: TveKnots


@dataclass(frozen=True)
class ParsedAncillaryTerms(ParsedTerms):
    """The covariates of an ancillary parameter, as in ``; shape ~ x``."""

    parameter: str


@dataclass(frozen=True)
class Formula:
    """A parsed formula. ``terms`` and ``factors`` are those of the main, time-constant predictor."""

    text: str
    dot_columns: tuple[str, ...] | None  # the columns that a `.` stands for; None if there is no `.`
    arithmetic: Arithmetic
    response: dict[str, Expression]  # by role: "time", "status", "start", "lower" or "upper"
    terms: tuple[Term, ...]  # formulaic's, without the intercept; each factor is looked up by its text
    factors: tuple[Expression, ...]  # of the terms, but for those in `interacting_strata`
    interacting_strata: tuple[Expression, ...]  # each whole strata(...) that is a factor of some term
    cluster: tuple[Expression, ...]
    strata: tuple[Expression, ...]
    offset: tuple[Expression, ...]
    group_terms: tuple[ParsedGroupTerm, ...]
    time_varying_terms: tuple[ParsedTimeVaryingTerm, ...]
    ancillary_terms: tuple[ParsedAncillaryTerms, ...]
    # Whether (0 + factor | g) gives the reference level an effect. It does not in older saved fits.
    has_reference_effects: bool = True

    def no_effect_warnings(self, columns: Collection[Hashable]) -> tuple[str, ...]:
        """Return a warning for each part of the formula that has no effect on a table with these columns."""
        # To take a column from `.` is a usual way to leave it out, even where it was never in.
        removable = () if self.dot_columns is None else tuple(map(str, columns))
        main, clauses = extensions.split_ancillary_clauses(_carets_to_powers(self.text))
        _, right = _split_at_tilde(main)
        parts = [
            extensions.strip_group_terms(right),
            *(term.effects for term in extensions.find_group_terms(right)),
            *(clause.right_side for clause in clauses),
        ]
        return tuple(
            message
            for part in parts
            for message in pitfalls.no_effect_warnings(part, self.dot_columns or (), removable)
        )

    def time_expressions(self) -> dict[str, Expression]:
        """Return the parts of the response that are times, by their role."""
        return {role: part for role, part in self.response.items() if role != "status"}

    def special_expressions(self) -> list[Expression]:
        """Return the arguments of the special terms, and the grouping factors of the group terms."""
        return [
            *self.cluster,
            *self.strata,
            *self.offset,
            *(part for term in self.group_terms for part in term.grouping_factors),
        ]

    def covariate_expressions(self) -> list[Expression]:
        """Return the factors of every predictor's terms, and of the group terms' slopes."""
        other_terms = [*self.group_terms, *self.time_varying_terms, *self.ancillary_terms]
        return [*self.factors, *(part for parsed in other_terms for part in parsed.factors)]

    def without_covariates(self) -> "Formula":
        """Return the formula with only its response, cluster, strata and offset."""
        return replace(
            self, terms=(), factors=(), interacting_strata=(), group_terms=(), time_varying_terms=(), ancillary_terms=()
        )

    def with_only_terms(self, parsed: ParsedTerms) -> "Formula":
        """Return the formula with the ``parsed`` terms, and nothing else, on its right side."""
        nothing_else = replace(self.without_covariates(), cluster=(), strata=(), offset=())
        return replace(nothing_else, terms=parsed.terms, factors=parsed.factors)

    def terms_using(self, name: str, parameter: str = "") -> set[str]:
        """Return the terms that use the column ``name``: of ``parameter``, or else the main and ``tve()`` terms."""
        ancillary = [clause for clause in self.ancillary_terms if clause.parameter == parameter]
        searched = ancillary if parameter else [ParsedTerms(self.terms, self.factors), *self.time_varying_terms]
        using = {str(part) for parsed in searched for part in parsed.factors if name in part.variables([name])}
        return {str(term) for parsed in searched for term in parsed.terms if using & {f.expr for f in term.factors}}

    def expressions(self) -> list[Expression]:
        return [*self.response.values(), *self.covariate_expressions(), *self.special_expressions()]


def required_columns(expressions: Collection[Expression], columns: Collection[Hashable]) -> list[str]:
    """Return the columns that the expressions need, in order and without repeats."""
    return list(dict.fromkeys(name for part in expressions for name in part.variables(columns)))


def _carets_to_powers(text: str) -> str:
    """Replace ``^`` by ``**``. Python's ``^`` binds looser than ``+``, so this must come before any parsing."""
    return re.sub(rf"{QUOTED_PATTERN.pattern}|\^", lambda match: "**" if match[0] == "^" else match[0], text)


def _split_at_tilde(text: str) -> tuple[str, str]:
    depth = 0
    for token in re.finditer(rf"{QUOTED_PATTERN.pattern}|[()~]", text):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if token[0] == "~" and depth == 0:
            return text[: token.start()], text[token.end() :].strip() or "1"
    return text, "1"


def _parse_response(left: str, text: str) -> dict[str, Expression]:
    if left.strip():
        call = parse_expression(left)
        arguments, named = call.arguments()
        if call.function_name == "Surv":
            arguments += [named.pop(name) for name in ("time", "time2", "event") if name in named]  # as R has them
        if not named and (roles := _RESPONSE_ROLES.get((call.function_name, len(arguments)))):
            return dict(zip(roles, arguments))
    raise ValueError(
        f"The formula {text!r} must begin with Surv(time), Surv(time, status), Surv(start, stop, status) or "
        f"Interval(lower, upper), as in {_EXAMPLE}."
    )


def _factor_expression(factor: Factor) -> Expression:
    return parse_expression(f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr)


def _is_literal(factor: Factor) -> bool:
    return bool(factor.eval_method.value == "literal")


def _as_lookup(factor: Factor) -> Factor:
    """Return a factor that formulaic looks up by its text, and does not evaluate."""
    return factor if _is_literal(factor) else Factor(str(_factor_expression(factor)), eval_method="lookup")


def _parse_terms(right: str, text: str, dot: tuple[str, ...]) -> list[Term]:
    try:
        parsed = formulaic.Formula(right, _context={"__formulaic_variables_available__": dot})
    except (FormulaicError, SyntaxError, TypeError) as error:
        problem = str(error).splitlines()[0]
        if re.search(r"literals|numerical scaling|`\*\*", problem):
            problem = "Outside a function, *, / and ** combine terms. For arithmetic, write I(age / 10) or I(age**0.5)."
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
        (parsed,) = [candidate for candidate in _parse_terms(_carets_to_powers(term), term, ()) if candidate.degree]
    except ValueError:
        return frozenset()
    return frozenset(_as_lookup(factor).expr for factor in parsed.factors)


def _special_arguments(special: Expression, interacts: bool) -> list[Expression]:
    arguments, named = special.arguments()
    if named or not arguments:
        raise ValueError(f"In a formula, {special.function_name}() takes columns and nothing else, as in {_EXAMPLE}.")
    if special.function_name != "strata" and interacts:
        raise ValueError(f"{special.function_name}() takes a column and stands alone in the formula, as in {_EXAMPLE}.")
    return arguments


def _term_expressions(term: Term) -> list[Expression]:
    return [_factor_expression(factor) for factor in term.factors if not _is_literal(factor)]


def _parse_group_term(match: extensions.GroupTermMatch, text: str) -> list[ParsedGroupTerm]:
    """Return a group term for each grouping after the bar, of which ``a/b`` has two."""
    effects = _parse_terms(match.effects, text, ())
    slopes = [term for term in effects if term.degree]
    factors = {part.text: part for term in slopes for part in _term_expressions(term)}
    groupings = [_term_expressions(term) for term in _parse_terms(match.groups, text, ()) if term.degree]
    parts = [*factors.values(), *(part for grouping in groupings for part in grouping)]
    has_dot = pitfalls.has_dot(match.effects) or pitfalls.has_dot(match.groups)
    if not (effects and groupings) or has_dot or not _are_covariates(parts):
        raise ValueError(
            f"Cannot read a group term of the formula {text!r}. Before its bar come 1 or covariates, and after it "
            "the column that names the groups, as in (1 + x | centre)."
        )
    has_intercept = len(slopes) < len(effects)
    terms = tuple(Term(map(_as_lookup, term.factors)) for term in slopes)
    return [
        ParsedGroupTerm(terms, tuple(factors.values()), tuple(grouping), has_intercept, match.is_correlated)
        for grouping in groupings
    ]


def _are_covariates(parts: Collection[Expression]) -> bool:
    """Return whether none of the expressions is a special term or a ``tve()``."""
    return not any(part.function_name in (*SPECIAL_FUNCTIONS, TVE) for part in parts)


def _parse_tve_term(parts: list[Expression]) -> ParsedTimeVaryingTerm:
    """Return the time-varying term, given the factors of a term of which one is a ``tve()``."""
    call, *others = parts
    if others:
        raise ValueError("tve() stands alone in the formula. For an interaction that changes, write tve(I(a * b)).")
    covariate, knots = extensions.parse_tve(call)
    if not _are_covariates([covariate]):
        raise ValueError(f"tve() takes a covariate, and not {covariate.function_name}().")
    return ParsedTimeVaryingTerm(main_effect(covariate).terms, (covariate,), knots)


def _parse_ancillary_clause(clause: AncillaryClause, text: str) -> ParsedAncillaryTerms:
    right = extensions.strip_group_terms(clause.right_side)
    with_intercept = _parse_terms(right, text, ())
    terms = [term for term in with_intercept if term.degree]
    factors = {part.text: part for term in terms for part in _term_expressions(term)}
    has_forbidden = right != clause.right_side or pitfalls.has_dot(right) or not _are_covariates(factors.values())
    if len(terms) == len(with_intercept) or has_forbidden:
        raise ValueError(
            f"'{clause.parameter} ~' takes 1 or covariates by name, and keeps its intercept. Write any cluster(), "
            "strata(), offset(), tve() or group term before the first ';'."
        )
    looked_up = tuple(Term(map(_as_lookup, term.factors)) for term in terms)
    return ParsedAncillaryTerms(looked_up, tuple(factors.values()), clause.parameter)


@lru_cache(maxsize=256)
def _parse(text: str, dot: tuple[str, ...], arithmetic: str) -> Formula:
    main, clauses = extensions.split_ancillary_clauses(_carets_to_powers(text))
    left, right = _split_at_tilde(main)
    response = _parse_response(left, text)
    groups = [term for match in extensions.find_group_terms(right) for term in _parse_group_term(match, text)]
    right = extensions.strip_group_terms(right)
    terms = []
    time_varying = []
    factors: dict[str, Expression] = {}
    specials: dict[str, list[Expression]] = {name: [] for name in SPECIAL_FUNCTIONS}
    for term in _parse_terms(right, text, dot):
        parts = _term_expressions(term)
        if any(part.function_name == TVE for part in parts):
            time_varying.append(_parse_tve_term(parts))
            continue
        for part in parts:
            if part.function_name in SPECIAL_FUNCTIONS:
                # An interaction may name a stratum again, which does not divide the rows further.
                known = {other.text for other in specials[part.function_name]} if len(parts) > 1 else set()
                specials[part.function_name] += [
                    argument for argument in _special_arguments(part, len(parts) > 1) if argument.text not in known
                ]
        if any(part.function_name not in SPECIAL_FUNCTIONS for part in parts):
            terms.append(Term(map(_as_lookup, term.factors)))
            factors |= {part.text: part for part in parts}
    if len(specials["cluster"]) > 1:
        raise ValueError(
            "The formula may have one cluster() of one column. Write any other level as a group term: (1 | centre)."
        )
    covariates = [part for part in factors.values() if part.function_name != "strata"]
    interacting_strata = [part for part in factors.values() if part.function_name == "strata"]
    return Formula(
        text=text,
        dot_columns=dot if pitfalls.has_dot(right) else None,
        arithmetic=ARITHMETICS[arithmetic],
        response=response,
        terms=tuple(terms),
        factors=tuple(covariates),
        interacting_strata=tuple(interacting_strata),
        cluster=tuple(specials["cluster"]),
        strata=tuple(specials["strata"]),
        offset=tuple(specials["offset"]),
        group_terms=tuple(groups),
        time_varying_terms=tuple(time_varying),
        ancillary_terms=tuple(_parse_ancillary_clause(clause, text) for clause in clauses),
    )


def parse_formula(text: str, dot: Collection[str] = (), arithmetic: str = "real") -> Formula:
    """Read a formula, in which ``.`` stands for the columns ``dot``."""
    if not isinstance(text, str):
        raise TypeError(f"The formula comes first and is text, such as {_EXAMPLE}; got {type(text).__name__}.")
    pitfalls.check_no_r_only_syntax(text)
    return _parse(text, tuple(dot), arithmetic)
