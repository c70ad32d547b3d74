"""A formula's group terms, as they are in the rows fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesfrail._types import Array, Selection
from bayesfrail.data.factors import Grouping
from bayesfrail.data.formula import WrittenGroups
from bayesfrail.errors import DataError

INTERCEPT = "1"
UNKNOWN = -1  # the level, or the cluster, of a row of which nothing is known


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
    """

    grouping: Grouping
    effects: tuple[str, ...]
    slots: range
    prefix: str = ""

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
class GroupRows:
    """What the group terms need to know of some subjects.

    Attributes
    ----------
    covariates : array
        Slots by rows: what each effect is multiplied by.
    level : array
        Slots by rows; ``UNKNOWN`` for a group that the fit has not seen.
    deviate : array
        By row: what the effects of its unknown groups add up to, in standard deviations.
    """

    covariates: Array
    level: Array
    deviate: Array

    @classmethod
    def of(cls, terms: Sequence[GroupTerm], slopes: Mapping[str, Array], height: int) -> "GroupRows":
        """In unknown groups, from the columns of the ``slopes`` by name."""
        named = {INTERCEPT: np.ones(height), **slopes}
        covariates = np.array([named[effect] for term in terms for effect in term.effects])
        return cls(covariates, np.full(covariates.shape, UNKNOWN), np.zeros(height))

    def take(self, chosen: Selection) -> "GroupRows":
        return GroupRows(self.covariates[:, chosen], self.level[:, chosen], self.deviate[chosen])

    def level_of(self, term: GroupTerm) -> Array:
        """By row."""
        return self.level[term.slots.start]

    def placed(self, terms: Sequence[GroupTerm], levels: Sequence[Array]) -> "GroupRows":
        """With the rows' levels in each of the terms."""
        return replace(self, level=np.array([own for term, own in zip(terms, levels) for _ in term.slots]))


def split(written: WrittenGroups, grouping: Grouping, slopes: Sequence[str], first_slot: int) -> list[GroupTerm]:
    """A term as it is written; or if its effects are independent, a term for each."""
    effects = (INTERCEPT, *slopes) if written.intercept else tuple(slopes)
    if written.correlated:
        return [GroupTerm(grouping, effects, range(first_slot, first_slot + len(effects)))]
    return [GroupTerm(grouping, (effect,), range(slot, slot + 1)) for slot, effect in enumerate(effects, first_slot)]


def homes(fine: Array, coarse: Array) -> Array:
    """For each ``fine`` group, the ``coarse`` one of one of its rows."""
    home = np.zeros(fine.max() + 1, np.int64)
    home[fine] = coarse
    return home


def is_within(fine: Array, coarse: Array) -> bool:
    """Whether the rows of each ``fine`` group are all in one ``coarse`` one."""
    return bool((homes(fine, coarse)[fine] == coarse).all())


def is_same_division(one: Array, other: Array) -> bool:
    """Whether two groupings divide the rows alike."""
    return one.max() == other.max() and is_within(one, other)


def check(terms: Sequence[GroupTerm], rows: GroupRows) -> None:
    """Refuse terms whose variances the data could never tell."""
    slots = [(term, effect, slot) for term in terms for effect, slot in zip(term.effects, term.slots)]
    for term, effect, slot in slots:
        if term.n_levels == 1:
            raise DataError(
                f"Column '{term.grouping}' has one level, {term.grouping.labels[0]!r}, so nothing can vary between its "
                f"groups. Drop {term} from the formula."
            )
        if effect != INTERCEPT and np.ptp(rows.covariates[slot]) == 0:
            raise DataError(f"Covariate '{effect}' is constant, so it has no slope to vary. Drop it from {term}.")
        for earlier, its_effect, its_slot in slots[:slot]:
            if its_effect == effect and is_same_division(rows.level[slot], rows.level[its_slot]):
                raise DataError(
                    f"{earlier} and {term} give the same groups of rows the same effect, so their variances cannot be "
                    "told apart. Keep one; for a slope without an intercept, write (0 + x | g)."
                )
