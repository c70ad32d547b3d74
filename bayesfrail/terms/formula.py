"""A formula as its response, its terms, and its *special terms*: ``cluster()``, ``strata()`` and ``offset()``."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from functools import lru_cache

from bayesfrail.formula import extensions, parser, pitfalls
from bayesfrail.formula.expressions import SPECIAL_FUNCTIONS, Expression
from bayesfrail.formula.operators import ARITHMETICS, Arithmetic
from bayesfrail.formula.parser import EXAMPLE, ParsedTerms
from bayesfrail.terms.ancillary import AncillaryTerms
from bayesfrail.terms.base import RandomTerm, Term
from bayesfrail.terms.common import CommonTerms
from bayesfrail.terms.group_specific import GroupTerm
from bayesfrail.terms.time_varying import TimeVaryingTerm

# The kinds of term that are written as a call, by the function's name.
TERM_FUNCTIONS: dict[str, type[Term]] = {kind.function_name: kind for kind in [TimeVaryingTerm]}


@dataclass(frozen=True)
class Formula:
    """A parsed formula, not yet fitted to any data."""

    text: str
    dot_columns: tuple[str, ...] | None  # the columns that a `.` stands for; None if there is no `.`
    arithmetic: Arithmetic  # what the operators in an expression mean, which differs in older saved fits
    response: dict[str, Expression]  # by role: "time", "status", "start", "lower" or "upper"
    common: CommonTerms  # the fixed effects on the hazard or the time scale
    other_terms: tuple[Term, ...]  # any group terms, then those such as tve(), then the clauses after a ';'
    cluster: tuple[Expression, ...]
    strata: tuple[Expression, ...]
    offset: tuple[Expression, ...]
    # Whether (0 + factor | g) gives the reference level an effect. It does not in older saved fits.
    has_reference_effects: bool = True

    @property
    def terms(self) -> list[Term]:
        return [self.common, *self.other_terms]

    @property
    def factors(self) -> tuple[Expression, ...]:
        """The ordinary covariates of the main predictor."""
        return self.common.factors

    @property
    def group_terms(self) -> list[RandomTerm]:
        return [term for term in self.terms if isinstance(term, RandomTerm)]

    @property
    def time_varying_terms(self) -> list[TimeVaryingTerm]:
        return [term for term in self.terms if isinstance(term, TimeVaryingTerm)]

    @property
    def ancillary_terms(self) -> list[Term]:
        return [term for term in self.terms if term.parameter]

    @property
    def function_terms(self) -> list[Term]:
        """The terms that are in ``TERM_FUNCTIONS``, such as ``tve()``."""
        return [term for term in self.terms if term.function_name]

    def no_effect_warnings(self, columns: Collection[Hashable]) -> tuple[str, ...]:
        """Return a warning for each part of the formula that has no effect on a table with these columns."""
        # `. - x` is a common idiom, so it gets no warning even if `.` does not include x.
        removable = () if self.dot_columns is None else tuple(map(str, columns))
        _, right, clauses = parser.split_formula(self.text)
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
        grouping_factors = [part for term in self.terms for part in term.grouping_factors]
        return [*self.cluster, *self.strata, *self.offset, *grouping_factors]

    def covariate_expressions(self) -> list[Expression]:
        """Return the factors of every predictor's terms, and of the group terms' slopes."""
        return [part for term in self.terms for part in term.factors]

    def expressions(self) -> list[Expression]:
        return [*self.response.values(), *self.covariate_expressions(), *self.special_expressions()]

    def without_covariates(self) -> "Formula":
        """Return the formula with only its response, cluster, strata and offset."""
        return replace(self, common=CommonTerms(ParsedTerms((), ())), other_terms=())

    def terms_using(self, name: str, parameter: str = "") -> list[Term]:
        """Return the terms whose coefficients use the column ``name``: of ``parameter``, or else of the hazard."""
        searched = [term for term in self.terms if term.parameter == parameter and not isinstance(term, RandomTerm)]
        return [term for term in searched if name in parser.required_columns(term.factors, [name])]


def _parse_call(parts: list[Expression], reserved: Collection[str]) -> Term:
    """Parse a product of the factors ``parts``, of which one is a call of a function in ``TERM_FUNCTIONS``."""
    call = next(part for part in parts if part.function_name in TERM_FUNCTIONS)
    kind = TERM_FUNCTIONS[call.function_name]
    if len(parts) > 1:
        raise ValueError(f"{call.function_name}() stands alone in the formula. {kind.interaction_remedy}".strip())
    term = kind.from_call(call)
    for part in (*term.factors, *term.grouping_factors):
        if part.function_name in reserved:
            raise ValueError(f"{call.function_name}() takes a covariate, and not {part.function_name}().")
    return term


@lru_cache(maxsize=256)
def _parse(text: str, dot: tuple[str, ...], arithmetic: str) -> Formula:
    reserved = {*SPECIAL_FUNCTIONS, *TERM_FUNCTIONS}
    left, right, clauses = parser.split_formula(text)
    response = parser.parse_response(left, text)
    groups = [
        term for match in extensions.find_group_terms(right) for term in GroupTerm.from_match(match, text, reserved)
    ]
    right = extensions.strip_group_terms(right)
    common = []
    calls = []
    specials: dict[str, list[Expression]] = {name: [] for name in SPECIAL_FUNCTIONS}
    for product in parser.parse_products(right, text, dot):
        parts = parser.product_factors(product)
        if parser.calls_any(parts, TERM_FUNCTIONS):
            calls.append(_parse_call(parts, reserved))
            continue
        for part in parts:
            if part.function_name in SPECIAL_FUNCTIONS:
                # In strata(g) + x:strata(g), g counts once.
                known = {other.text for other in specials[part.function_name]} if len(parts) > 1 else set()
                arguments = parser.special_arguments(part, len(parts) > 1)
                specials[part.function_name] += [argument for argument in arguments if argument.text not in known]
        if any(part.function_name not in SPECIAL_FUNCTIONS for part in parts):
            common.append(product)
    if len(specials["cluster"]) > 1:
        raise ValueError(
            "The formula may have one cluster() of one column. Write any other level as a group term: (1 | centre)."
        )
    ancillary = [AncillaryTerms.from_clause(clause, text, reserved) for clause in clauses]
    return Formula(
        text=text,
        dot_columns=dot if pitfalls.has_dot(right) else None,
        arithmetic=ARITHMETICS[arithmetic],
        response=response,
        common=CommonTerms(ParsedTerms.from_products(common)),
        other_terms=(*groups, *calls, *ancillary),
        cluster=tuple(specials["cluster"]),
        strata=tuple(specials["strata"]),
        offset=tuple(specials["offset"]),
    )


def parse_formula(text: str, dot: Collection[str] = (), arithmetic: str = "real") -> Formula:
    """Read a formula, in which ``.`` stands for the columns ``dot``."""
    if not isinstance(text, str):
        raise TypeError(f"The formula comes first and is text, such as {EXAMPLE}; got {type(text).__name__}.")
    pitfalls.check_no_r_only_syntax(parser.respell_as_python(text))
    return _parse(text, tuple(dot), arithmetic)
