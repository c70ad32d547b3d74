"""A formula's group terms, as they are in the rows fitted."""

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
UNKNOWN_LEVEL = -1  # the level, or the cluster, of a row of which nothing is known


@dataclass(frozen=True)
class GroupTerm:
    """Effects that vary together between the levels of a grouping. Each of them is a *slot*.

    Attributes
    ----------
    grouping : Grouping
    effects : tuple of str
        What each slot multiplies: ``INTERCEPT``, or a covariate's column.
    slots : range
        Their places among those of all the terms.
    prefix : str
        Among several events, that of the one whose term it is.
    has_reference : bool
        Whether the first effect is that of a factor's ``ReferenceLevel``.
    """

    grouping: Grouping
    effects: tuple[str, ...]
    effect_columns: range
    event_prefix: str = ""
    has_reference: bool = False

    def __str__(self) -> str:
        written = self.effects if self.has_intercept else ("0", *self.effects)
        return f"({' + '.join(written)} | {self.grouping})"

    @property
    def has_intercept(self) -> bool:
        return INTERCEPT in self.effects

    @property
    def n_levels(self) -> int:
        return len(self.grouping.labels)

    @property
    def labels(self) -> list[str]:
        """One for each slot, such as ``trt|centre``."""
        return [f"{effect}|{self.grouping}" for effect in self.effects]


@dataclass(frozen=True)
class GroupDesignRows:
    """What the group terms need to know of some subjects.

    Attributes
    ----------
    covariates : array
        Slots by rows: what each effect is multiplied by.
    level : array
        Slots by rows; ``UNKNOWN_LEVEL`` for a group that the fit has not seen.
    deviate : array
        By row: what the effects of its unknown groups add up to, in standard deviations.
    """

    covariates: Array
    level: Array
    standardized_effect: Array

    @classmethod
    def from_slopes(cls, terms: Sequence[GroupTerm], slopes: Mapping[str, Array], height: int) -> "GroupDesignRows":
        """In unknown groups, from the columns of the ``slopes`` by name."""
        named = {INTERCEPT: np.ones(height), **slopes}
        covariates = np.array([named[effect] for term in terms for effect in term.effects])
        return cls(covariates, np.full(covariates.shape, UNKNOWN_LEVEL), np.zeros(height))

    def take(self, chosen: RowSelection) -> "GroupDesignRows":
        return GroupDesignRows(self.covariates[:, chosen], self.level[:, chosen], self.standardized_effect[chosen])

    def level_codes(self, term: GroupTerm) -> Array:
        """By row."""
        return self.level[term.effect_columns.start]

    def with_term_levels(self, terms: Sequence[GroupTerm], levels: Sequence[Array]) -> "GroupDesignRows":
        """With the rows' levels in each of the terms."""
        return replace(self, level=np.array([own for term, own in zip(terms, levels) for _ in term.effect_columns]))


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
    written: ParsedGroupTerm,
    grouping: Grouping,
    slopes: Sequence[str],
    reference: ReferenceLevel | None,
    first_slot: int,
) -> list[GroupTerm]:
    """A term as it is written; or if its effects are independent, a term for each."""
    effects = (INTERCEPT, *slopes) if written.has_intercept else tuple(slopes)
    if reference is not None:
        effects = (str(reference), *effects)
    terms: list[GroupTerm] = []
    for own in [effects] if written.is_correlated else [(effect,) for effect in effects]:
        slots = range(first_slot, first_slot + len(own))
        terms.append(GroupTerm(grouping, own, slots, has_reference=reference is not None and not terms))
        first_slot = slots.stop
    return terms


def enclosing_groups(fine: Array, coarse: Array) -> Array:
    """For each ``fine`` group, the ``coarse`` one of one of its rows."""
    home = np.zeros(fine.max() + 1, np.int64)
    home[fine] = coarse
    return home


def is_nested_in(fine: Array, coarse: Array) -> bool:
    """Whether the rows of each ``fine`` group are all in one ``coarse`` one."""
    return bool((enclosing_groups(fine, coarse)[fine] == coarse).all())


def is_same_grouping(one: Array, other: Array) -> bool:
    """Whether two groupings divide the rows alike."""
    return one.max() == other.max() and is_nested_in(one, other)


def check_group_terms(terms: Sequence[GroupTerm], rows: GroupDesignRows) -> None:
    """Refuse terms whose variances the data could never tell."""
    slots = [(term, effect, slot) for term in terms for effect, slot in zip(term.effects, term.effect_columns)]
    for term, effect, slot in slots:
        if term.n_levels == 1:
            raise DataError(
                f"Column '{term.grouping}' has one level, {term.grouping.labels[0]!r}, so nothing can vary between its "
                f"groups. Drop {term} from the formula."
            )
        if effect != INTERCEPT and np.ptp(rows.covariates[slot]) == 0:
            raise DataError(f"Covariate '{effect}' is constant, so it has no slope to vary. Drop it from {term}.")
        for earlier, its_effect, its_slot in slots[:slot]:
            if its_effect == effect and is_same_grouping(rows.level[slot], rows.level[its_slot]):
                raise DataError(
                    f"{earlier} and {term} give the same groups of rows the same effect, so their variances cannot be "
                    "told apart. Keep one; for a slope without an intercept, write (0 + x | g)."
                )
