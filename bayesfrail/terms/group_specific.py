"""A formula's group terms, such as ``(1 + x | centre)``, as encoded for the fitted rows.

Each effect of a term, an intercept or a slope, is one *effect column*. These are numbered from 0 across all the terms.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesfrail._types import Array, RowSelection
from bayesfrail.errors import DataError
from bayesfrail.formula.evaluator import as_column
from bayesfrail.formula.parser import ParsedGroupTerm
from bayesfrail.terms.factors import CovariateEncoder, Grouping

INTERCEPT = "1"
UNKNOWN_LEVEL = -1  # the code of a row whose level, or cluster, is not known


@dataclass(frozen=True)
class GroupTerm:
    """Random effects that vary together between the levels of a grouping.

    Attributes
    ----------
    effects : tuple of str
        What each effect multiplies: ``INTERCEPT``, or a covariate's column.
    effect_columns : range
        The effects' positions among those of all the terms.
    event_prefix : str
        In a model of several events, the prefix of the event that the term belongs to.
    has_reference : bool
        Whether the first effect is that of a factor's ``ReferenceLevel``.
    """

    grouping: Grouping
    effects: tuple[str, ...]
    effect_columns: range
    event_prefix: str = ""
    has_reference: bool = False

    def __str__(self) -> str:
        shown = self.effects if self.has_intercept else ("0", *self.effects)
        return f"({' + '.join(shown)} | {self.grouping})"

    @property
    def has_intercept(self) -> bool:
        return INTERCEPT in self.effects

    @property
    def n_levels(self) -> int:
        return len(self.grouping.labels)

    @property
    def labels(self) -> list[str]:
        """A label for each effect, such as ``trt|centre``."""
        return [f"{effect}|{self.grouping}" for effect in self.effects]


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
    def from_slopes(cls, terms: Sequence[GroupTerm], slopes: Mapping[str, Array], n_rows: int) -> "GroupDesignRows":
        """Return rows whose groups are all unknown, given the columns of the ``slopes`` by name."""
        named = {INTERCEPT: np.ones(n_rows), **slopes}
        covariates = np.array([named[effect] for term in terms for effect in term.effects])
        return cls(covariates, np.full(covariates.shape, UNKNOWN_LEVEL), np.zeros(n_rows))

    def take(self, chosen: RowSelection) -> "GroupDesignRows":
        return GroupDesignRows(self.covariates[:, chosen], self.level[:, chosen], self.standardized_effect[chosen])

    def level_codes(self, term: GroupTerm) -> Array:
        """Return each row's level in one term, with shape ``(n_rows,)``."""
        return self.level[term.effect_columns.start]

    def with_term_levels(self, terms: Sequence[GroupTerm], levels: Sequence[Array]) -> "GroupDesignRows":
        """Return the rows in other groups. ``levels`` has an ``(n_rows,)`` array of codes for each term."""
        return replace(self, level=np.array([codes for term, codes in zip(terms, levels) for _ in term.effect_columns]))


@dataclass(frozen=True)
class ReferenceLevel:
    """The level of a factor that has no contrast, and so needs an effect of its own in ``(0 + factor | g)``.

    In an interaction of factors it is a combination of ``levels``, one for each factor.
    """

    levels: dict[CovariateEncoder, Hashable]

    @classmethod
    def from_contrasts(
        cls, factors: Sequence[CovariateEncoder], contrasts: Array, frame: pd.DataFrame
    ) -> "ReferenceLevel | None":
        """Find the level at which the ``contrasts``, of shape ``(n_columns, n_rows)``, are all 0.

        Contrasts that sum to 0 have no such level, and a single factor's first level then serves.
        """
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


def build_group_terms(
    parsed: ParsedGroupTerm,
    grouping: Grouping,
    slopes: Sequence[str],
    reference: ReferenceLevel | None,
    first_column: int,
) -> list[GroupTerm]:
    """Return one term if the effects are correlated, and otherwise a term for each effect."""
    effects = (INTERCEPT, *slopes) if parsed.has_intercept else tuple(slopes)
    if reference is not None:
        effects = (str(reference), *effects)
    terms: list[GroupTerm] = []
    for term_effects in [effects] if parsed.is_correlated else [(effect,) for effect in effects]:
        effect_columns = range(first_column, first_column + len(term_effects))
        terms.append(
            GroupTerm(grouping, term_effects, effect_columns, has_reference=reference is not None and not terms)
        )
        first_column = effect_columns.stop
    return terms


def enclosing_groups(fine: Array, coarse: Array) -> Array:
    """Return, for each ``fine`` group, the ``coarse`` group of one of its rows. Both are ``(n_rows,)`` codes."""
    enclosing = np.zeros(fine.max() + 1, np.int64)
    enclosing[fine] = coarse
    return enclosing


def is_nested_in(fine: Array, coarse: Array) -> bool:
    """Return whether the rows of each ``fine`` group all lie in one ``coarse`` group."""
    return bool((enclosing_groups(fine, coarse)[fine] == coarse).all())


def is_same_grouping(one: Array, other: Array) -> bool:
    """Return whether two arrays of group codes divide the rows in the same way."""
    return one.max() == other.max() and is_nested_in(one, other)


def check_group_terms(terms: Sequence[GroupTerm], rows: GroupDesignRows) -> None:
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
