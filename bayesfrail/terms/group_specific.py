"""A formula's group terms, such as ``(1 + x | centre)``, and the design and checks of all its random terms.

Each effect of a term, an intercept or a slope, is one *effect column*. These are numbered from 0 across all the terms.
"""

import copy
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayesfrail._types import Array, RowSelection
from bayesfrail.errors import DataError
from bayesfrail.formula import pitfalls
from bayesfrail.formula.evaluator import as_column
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.extensions import GroupTermMatch
from bayesfrail.formula.parser import ParsedTerms, calls_any, parse_products, product_factors
from bayesfrail.terms.base import INTERCEPT, RandomTerm, TrainingData
from bayesfrail.terms.common import CommonTerms
from bayesfrail.terms.factors import CovariateEncoder
from bayesfrail.terms.predictor_targets import MAIN_TARGET
from bayesfrail.terms.rank import has_effect_by_group

UNKNOWN_LEVEL = -1  # the code of a row whose level, or cluster, is not known


class GroupTerm(RandomTerm):
    """An intercept and slopes that vary independently from one level of a grouping to another."""

    def __init__(
        self, grouping_factors: Sequence[Expression], slopes: ParsedTerms, has_intercept: bool, is_correlated: bool
    ) -> None:
        super().__init__(grouping_factors, slopes.factors)
        self.effects = (INTERCEPT,) if has_intercept else ()
        self.fit_order = RandomTerm.fit_order + (not has_intercept)  # a reference level gives way to any intercept
        self._parsed_slopes = slopes
        self._is_correlated = is_correlated

    def __str__(self) -> str:
        shown = self.effects if self.has_intercept else ("0", *self.effects)
        return f"({' + '.join(shown)} | {':'.join(map(str, self.grouping_factors))})"

    @classmethod
    def from_match(cls, match: GroupTermMatch, text: str, reserved: Collection[str]) -> list[Self]:
        """Parse a group term of the formula ``text``, as one term for each grouping, of which ``a/b`` has two.

        The ``reserved`` functions make no ordinary covariate.
        """
        effects = parse_products(match.effects, text)
        slopes = ParsedTerms.from_products(effects)
        groupings = [product_factors(product) for product in parse_products(match.groups, text) if product.degree]
        parts = [*slopes.factors, *(part for grouping in groupings for part in grouping)]
        has_dot = pitfalls.has_dot(match.effects) or pitfalls.has_dot(match.groups)
        if not (effects and groupings) or has_dot or calls_any(parts, reserved):
            raise ValueError(
                f"Cannot read a group term of the formula {text!r}. Before its bar come 1 or covariates, and after it "
                "the column that names the groups, as in (1 + x | centre)."
            )
        has_intercept = len(slopes.products) < len(effects)
        return [cls(grouping, slopes, has_intercept, match.is_correlated) for grouping in groupings]

    def fit_transform(self, data: TrainingData) -> list[Array]:
        self._slopes = CommonTerms(self._parsed_slopes)
        slopes = self._slopes.fit_transform(replace(data, earlier={}))
        self.evaluators = self._slopes.evaluators
        self.fit_grouping(data)
        self._reference = self._find_reference(data, slopes)
        self.has_reference = self._reference is not None
        first_effects = (str(self._reference),) if self.has_reference else self.effects
        self.effects = (*first_effects, *self._slopes.column_names)
        return self._effect_covariates(slopes, data.frame)

    def _find_reference(self, data: TrainingData, slopes: list[Array]) -> "ReferenceLevel | None":
        """Return the reference level that needs an effect beside the contrasts among the ``slopes``, if there is one.

        Where the groups already have intercepts, those are the effects of the reference level, and the data could not
        tell a second set from them. Only a term whose effects are independent can be told from another term's normal
        intercepts.
        """
        if self.has_intercept or not data.has_reference_effects:
            return None
        group = self.grouping.codes
        others = [term for term in data.earlier if isinstance(term, RandomTerm)]
        with_intercepts = [term.grouping.codes for term in others if term.has_intercept or term.has_reference]
        if self._is_correlated and any(is_same_grouping(group, other) for other in with_intercepts):
            return None
        reference = ReferenceLevel.find(self._slopes, slopes, data.frame)
        if reference is None:
            return None
        main = [x for term, X in data.earlier.items() for col, x in zip(term.columns, X) if col.target == MAIN_TARGET]
        main_X = np.reshape(main, (len(main), len(group)))
        return None if has_effect_by_group(main_X, data.stratum, group, np.ones((1, len(group)))).item() else reference

    def _effect_covariates(self, slopes: list[Array], frame: pd.DataFrame) -> list[Array]:
        named = {INTERCEPT: np.ones(len(frame)), **dict(zip(self._slopes.column_names, slopes))}
        if self._reference is not None:
            named[str(self._reference)] = self._reference.indicator(frame)
        return [named[effect] for effect in self.effects]

    def encode(self, frame: pd.DataFrame) -> list[Array]:
        return self._effect_covariates(self._slopes.encode(frame), frame)

    def split_uncorrelated(self) -> list[Self]:
        if self._is_correlated:
            return [self]
        terms = [copy.copy(self) for _ in self.effects]
        for k, term in enumerate(terms):
            term.effects = (self.effects[k],)
            term.has_reference = self.has_reference and k == 0
        return terms


@dataclass(frozen=True)
class GroupDesignRows:
    """The group terms' covariates and levels for some rows.

    Attributes
    ----------
    covariates : array, ``(n_effect_columns, n_rows)``
        What each effect is multiplied by.
    level : array, ``(n_effect_columns, n_rows)``
        The code of the row's group; ``UNKNOWN_LEVEL`` for a group that the fit has not seen.
    standardized_effect : array, ``(n_rows,)``
        The sum of the effects of the row's unknown groups, in standard deviations.
    """

    covariates: Array
    level: Array
    standardized_effect: Array

    @classmethod
    def in_unknown_groups(cls, covariates: Array) -> "GroupDesignRows":
        """Return rows with these ``covariates``, none of whose levels is known."""
        return cls(covariates, np.full(covariates.shape, UNKNOWN_LEVEL), np.zeros(covariates.shape[1]))

    def take(self, chosen: RowSelection) -> "GroupDesignRows":
        return GroupDesignRows(self.covariates[:, chosen], self.level[:, chosen], self.standardized_effect[chosen])

    def level_codes(self, term: RandomTerm) -> Array:
        """Return each row's level in one term, with shape ``(n_rows,)``."""
        return self.level[term.effect_columns.start]

    def with_term_levels(self, terms: Sequence[RandomTerm], levels: Sequence[Array]) -> "GroupDesignRows":
        """Return the rows in other groups. ``levels`` has an ``(n_rows,)`` array of codes for each term."""
        return replace(self, level=np.array([codes for term, codes in zip(terms, levels) for _ in term.effect_columns]))


@dataclass(frozen=True)
class ReferenceLevel:
    """The level of a factor that has no contrast, and so needs an effect of its own in ``(0 + factor | g)``.

    In an interaction of factors it is a combination of ``levels``, one for each factor.
    """

    levels: dict[CovariateEncoder, Hashable]

    @classmethod
    def find(cls, terms: CommonTerms, encoded: list[Array], frame: pd.DataFrame) -> "ReferenceLevel | None":
        """Find the level at which the contrasts are all 0, in the first product that has only categorical factors.

        ``encoded`` is the terms' columns in ``frame``. Contrasts that sum to 0 have no such level, and a single
        factor's first level then serves.
        """
        factor_names = ([factor.expr for factor in product.factors] for product in terms.products)
        names = next((names for names in factor_names if terms.levels.keys() >= set(names)), None)
        if names is None:
            return None
        factors = [terms.encoders[name] for name in names]
        contrasts = np.array([encoded[k] for k in terms.product_columns[frozenset(names)]])
        at_reference = np.flatnonzero(~contrasts.any(axis=0))
        if at_reference.size:
            return cls({factor: _levels_by_row(factor, frame).iloc[at_reference[0]] for factor in factors})
        if len(factors) > 1:
            return None
        return cls({factor: _levels_by_row(factor, frame).cat.categories[0] for factor in factors})

    def __str__(self) -> str:
        return ":".join(f"{factor.evaluator}[T.{level}]" for factor, level in self.levels.items())

    def indicator(self, frame: pd.DataFrame) -> Array:
        """Return 1 for the rows at this level and 0 for the others, with shape ``(n_rows,)``."""
        return np.prod([_levels_by_row(factor, frame) == level for factor, level in self.levels.items()], axis=0) * 1.0


def _levels_by_row(factor: CovariateEncoder, frame: pd.DataFrame) -> pd.Series:
    return as_column(factor(frame), frame.index, str(factor.evaluator))


def enclosing_groups(fine: Array, coarse: Array, n_fine: int | None = None) -> Array:
    """Return, for each ``fine`` group, the ``coarse`` group of one of its rows. Both are ``(n_rows,)`` codes.

    ``n_fine`` counts the fine groups, if some may have no rows. Those get the code 0.
    """
    enclosing = np.zeros(n_fine or fine.max() + 1, np.int64)
    enclosing[fine] = coarse
    return enclosing


def is_nested_in(fine: Array, coarse: Array) -> bool:
    """Return whether the rows of each ``fine`` group all lie in one ``coarse`` group."""
    return bool((enclosing_groups(fine, coarse)[fine] == coarse).all())


def is_same_grouping(one: Array, other: Array) -> bool:
    """Return whether two arrays of group codes divide the rows in the same way."""
    return is_nested_in(one, other) and is_nested_in(other, one)


def check_group_terms(terms: Sequence[RandomTerm], rows: GroupDesignRows) -> None:
    """Refuse group terms whose variances are not identifiable."""
    effect_columns = [
        (term, effect, column) for term in terms for effect, column in zip(term.effects, term.effect_columns)
    ]
    for term, effect, column in effect_columns:
        if term.n_levels == 1:
            raise DataError(
                f"Column '{term.grouping}' has one level, {term.grouping.labels[0]!r}, so nothing can vary between its "
                f"groups. Drop {term} from the formula."
            )
        if effect != INTERCEPT and np.ptp(rows.covariates[column]) == 0:
            raise DataError(f"Covariate '{effect}' is constant, so it has no slope to vary. Drop it from {term}.")
        for earlier, earlier_effect, earlier_column in effect_columns[:column]:
            if earlier_effect == effect and is_same_grouping(rows.level[column], rows.level[earlier_column]):
                raise DataError(
                    f"{earlier} and {term} give the same groups of rows the same effect, so their variances cannot be "
                    "told apart. Keep one; for a slope without an intercept, write (0 + x | g)."
                )


def check_group_rank(terms: Sequence[RandomTerm], rows: GroupDesignRows, X: Array, stratum: Array) -> None:
    """Refuse an effect that the strata and ``X``, ``(n_columns, n_rows)``, already give to each level.

    Its ``sd`` would seem to be 0.
    """
    for term in terms:
        repeated = has_effect_by_group(X, stratum, rows.level_codes(term), rows.covariates[term.effect_columns])
        for effect, is_repeated in zip(term.effects, repeated):
            if not is_repeated:
                continue
            description = "an intercept" if effect == INTERCEPT else f"a slope of '{effect}'"
            raise DataError(
                f"The covariates or strata already give each level of '{term.grouping}' {description} of its own, so "
                f"the data cannot tell the sd of {term}. Keep one of the two; for slopes alone, write (0 + x | g)."
            )
