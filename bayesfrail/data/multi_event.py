"""The data of several events on the same rows: each event's own, and what they are together."""

import itertools
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesfrail._types import Array, Selection, Table
from bayesfrail.data.response import Outcome
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import Weights
from bayesfrail.errors import choose
from bayesfrail.io import columns
from bayesfrail.terms.design import Design, Rows


@dataclass(frozen=True)
class SeveralRows(Rows):
    """Some subjects, as each event encodes them. Of itself it has no covariates."""

    parts: tuple[Rows, ...] = field(kw_only=True)

    @classmethod
    def of(cls, parts: list[Rows]) -> "SeveralRows":
        first, *_ = parts
        height = len(first)
        return cls(np.zeros((0, height)), np.zeros(height), np.zeros(height, np.int64), first.index, parts=tuple(parts))

    def take(self, chosen: Selection) -> "SeveralRows":
        return self.of([part.take(chosen) for part in self.parts])

    def in_new_groups(self) -> "SeveralRows":
        return self.of([part.in_new_groups() for part in self.parts])

    def kinds(self, *more: Array) -> Array:
        return super().kinds(*(part.kinds() for part in self.parts), *more)


def parts_of(rows: Rows) -> tuple[Rows, ...]:
    """Those of rows that are known to be of several events."""
    assert isinstance(rows, SeveralRows)
    return rows.parts


class SeveralDesigns(Design):
    """Each event's design, side by side."""

    def __init__(self, parts: list[Design]) -> None:
        self._parts = parts
        self.inputs = list(dict.fromkeys(name for part in parts for name in part.inputs))
        self.group_terms = [term for part in parts for term in part.group_terms]
        self.rows = SeveralRows.of([part.rows for part in parts])

    def encode_new(self, data: Table) -> SeveralRows:
        return SeveralRows.of([part.encode_new(data) for part in self._parts])

    def encode_as_if(self, name: str, value: Hashable) -> SeveralRows:
        encoded = [part.encode_as_if(name, value) if name in part.inputs else part.rows for part in self._parts]
        return SeveralRows.of(encoded)


def _refuse_clocks(what: str, fault: str) -> None:
    if fault:
        raise ValueError(
            f"{what} needs the events to run on one clock, but they run on different clocks: {fault}. "
            "Give every formula the same times, as in Surv(start, stop, status)."
        )


def together(outcomes: Mapping[str, Outcome], timed_by: str) -> Outcome:
    """On the clock of one of the events. The status has a bit for each, in the order of their names."""
    status = sum(outcomes[name].status << bit for bit, name in enumerate(sorted(outcomes)))
    return replace(outcomes[timed_by], status=np.asarray(status))


@dataclass(frozen=True)
class SeveralData(SurvivalData):
    """As survival data, the rows with every event's columns, and an event wherever any happens.

    Attributes
    ----------
    parts : dict
        Each event's own data, by its name.
    recurrent : tuple of str
        The events that do not end follow-up.
    """

    parts: dict[str, SurvivalData] = field(kw_only=True)
    recurrent: tuple[str, ...] = field(kw_only=True)

    @classmethod
    def of(cls, parts: dict[str, SurvivalData], recurrent: tuple[str, ...]) -> "SeveralData":
        """The times are those of an event whose rows have starts, if any has."""
        timed_by = min(parts, key=lambda name: (parts[name].outcome.start is None, name in recurrent, name))
        timed = parts[timed_by]
        every_column = {name: column for part in parts.values() for name, column in part.frame.items()}
        own = {
            "frame": columns.table(every_column, timed.frame.index),
            "outcome": together({name: part.outcome for name, part in parts.items()}, timed_by),
            "design": SeveralDesigns([part.design for part in parts.values()]),
        }
        shared = {name: getattr(timed, name) for name in SurvivalData.__dataclass_fields__}
        return cls(**shared | own, parts=parts, recurrent=recurrent)

    @cached_property
    def ends(self) -> Array:
        """For each event, whether it ends follow-up."""
        return np.array([name not in self.recurrent for name in self.parts])

    @property
    def ended(self) -> Array:
        """Which rows close with an event that ends follow-up."""
        ending = [part.outcome.event for part, ends in zip(self.parts.values(), self.ends) if ends]
        return np.logical_or.reduce([np.zeros(len(self.cluster), bool), *ending])

    def place_of(self, event: str | None) -> int:
        """That of the event that a user names. Unless there is only one, there must be a name."""
        names = list(self.parts)
        if event is None and len(names) > 1:
            raise ValueError(f"This model has several events. Pick one with event=, from {columns.few(names, 20)}.")
        return 0 if event is None else names.index(choose("event", event, names))

    def _differing_times(self, names: Collection[str]) -> str:
        for first, second in itertools.pairwise(names):
            one = self.parts[first].outcome
            other = self.parts[second].outcome
            if not (np.array_equal(one.entry, other.entry) and np.array_equal(one.time, other.time)):
                return f"'{first}' and '{second}' have different times"
        return ""

    @cached_property
    def clock_fault(self) -> str:
        """Why the events do not run on one clock, or nothing."""
        for name in self.recurrent:
            if self.parts[name].outcome.start is None:
                return f"'{name}' has no start, so its clock begins again at each recurrence"
        return self._differing_times(self.parts)

    def check_one_clock(self, what: str) -> None:
        """Refuse ``what``, which follows all the events through time, unless they have one clock."""
        _refuse_clocks(what, self.clock_fault)

    def check_ending_on_one_clock(self) -> None:
        """The same, for what follows only the events that end follow-up."""
        if self.clock_fault:
            _refuse_clocks(
                "Survival", self._differing_times([name for name in self.parts if name not in self.recurrent])
            )

    def _each(self, change: Callable[[SurvivalData], SurvivalData]) -> "SeveralData":
        return self.of({name: change(part) for name, part in self.parts.items()}, self.recurrent)

    def by_row(self) -> "SeveralData":
        return self._each(SurvivalData.by_row)

    def written_out(self, repeats: Array) -> "SeveralData":
        return self._each(lambda part: part.written_out(repeats))

    def with_weights(self, weights: Weights) -> "SeveralData":
        return self._each(lambda part: part.with_weights(weights))

    def with_outcome(self, outcome: Outcome) -> "SeveralData":
        """From that of each event's rows in turn."""
        outcomes = iter(outcome.split(len(self.parts)))
        return self._each(lambda part: part.with_outcome(next(outcomes)))

    def row_hashes(self) -> Array:
        """Whatever the order of the events."""
        return np.add.reduce([part.row_hashes() for part in self.parts.values()], dtype=np.uint64)
