"""The data of several events on the same rows: each event's own, and what they are together."""

import itertools
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesfrail._types import Array, RowSelection, TableLike
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import Weights
from bayesfrail.errors import check_choice
from bayesfrail.io import columns
from bayesfrail.terms.design import Design, DesignRows


@dataclass(frozen=True)
class MultiEventRows(DesignRows):
    """Some subjects, as each event encodes them. Of itself it has no covariates."""

    parts: tuple[DesignRows, ...] = field(kw_only=True)

    @classmethod
    def from_parts(cls, parts: list[DesignRows]) -> "MultiEventRows":
        first, *_ = parts
        height = len(first)
        return cls(np.zeros((0, height)), np.zeros(height), np.zeros(height, np.int64), first.index, parts=tuple(parts))

    def take(self, chosen: RowSelection) -> "MultiEventRows":
        return self.from_parts([part.take(chosen) for part in self.parts])

    def with_unknown_groups(self) -> "MultiEventRows":
        return self.from_parts([part.with_unknown_groups() for part in self.parts])

    def covariate_pattern_ids(self, *more: Array) -> Array:
        return super().covariate_pattern_ids(*(part.covariate_pattern_ids() for part in self.parts), *more)


def rows_by_event(rows: DesignRows) -> tuple[DesignRows, ...]:
    """Those of rows that are known to be of several events."""
    assert isinstance(rows, MultiEventRows)
    return rows.parts


class MultiEventDesign(Design):
    """Each event's design, side by side."""

    def __init__(self, parts: list[Design]) -> None:
        self._parts = parts
        self.input_columns = list(dict.fromkeys(name for part in parts for name in part.input_columns))
        self.group_terms = [term for part in parts for term in part.group_terms]
        self.rows = MultiEventRows.from_parts([part.rows for part in parts])

    def encode_new(self, data: TableLike) -> MultiEventRows:
        return MultiEventRows.from_parts([part.encode_new(data) for part in self._parts])

    def encode_counterfactual(self, name: str, value: Hashable) -> MultiEventRows:
        encoded = [
            part.encode_counterfactual(name, value) if name in part.input_columns else part.rows for part in self._parts
        ]
        return MultiEventRows.from_parts(encoded)


def _refuse_clocks(what: str, fault: str) -> None:
    if fault:
        raise ValueError(
            f"{what} needs the events to run on one clock, but they run on different clocks: {fault}. "
            "Give every formula the same times, as in Surv(start, stop, status)."
        )


def together(outcomes: Mapping[str, Response], timed_by: str) -> Response:
    """On the clock of one of the events. The status has a bit for each, in the order of their names."""
    status = sum(outcomes[name].status << bit for bit, name in enumerate(sorted(outcomes)))
    return replace(outcomes[timed_by], status=np.asarray(status))


@dataclass(frozen=True)
class MultiEventData(SurvivalData):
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
    def from_parts(cls, parts: dict[str, SurvivalData], recurrent: tuple[str, ...]) -> "MultiEventData":
        """The times are those of an event whose rows have starts, if any has."""
        timed_by = min(parts, key=lambda name: (parts[name].response.start is None, name in recurrent, name))
        timed = parts[timed_by]
        every_column = {name: column for part in parts.values() for name, column in part.frame.items()}
        own = {
            "frame": columns.frame_from_columns(every_column, timed.frame.index),
            "response": together({name: part.response for name, part in parts.items()}, timed_by),
            "design": MultiEventDesign([part.design for part in parts.values()]),
        }
        shared = {name: getattr(timed, name) for name in SurvivalData.__dataclass_fields__}
        return cls(**shared | own, parts=parts, recurrent=recurrent)

    @cached_property
    def is_terminal(self) -> Array:
        """For each event, whether it ends follow-up."""
        return np.array([name not in self.recurrent for name in self.parts])

    @property
    def has_terminal_event(self) -> Array:
        """Which rows close with an event that ends follow-up."""
        ending = [part.response.has_event for part, ends in zip(self.parts.values(), self.is_terminal) if ends]
        return np.logical_or.reduce([np.zeros(len(self.cluster), bool), *ending])

    def event_index(self, event: str | None) -> int:
        """That of the event that a user names. Unless there is only one, there must be a name."""
        names = list(self.parts)
        if event is None and len(names) > 1:
            raise ValueError(
                f"This model has several events. Pick one with event=, from {columns.format_values(names, 20)}."
            )
        return 0 if event is None else names.index(check_choice("event", event, names))

    def _differing_times(self, names: Collection[str]) -> str:
        for first, second in itertools.pairwise(names):
            one = self.parts[first].response
            other = self.parts[second].response
            if not (np.array_equal(one.entry, other.entry) and np.array_equal(one.time, other.time)):
                return f"'{first}' and '{second}' have different times"
        return ""

    @cached_property
    def time_scale_mismatch(self) -> str:
        """Why the events do not run on one clock, or nothing."""
        for name in self.recurrent:
            if self.parts[name].response.start is None:
                return f"'{name}' has no start, so its clock begins again at each recurrence"
        return self._differing_times(self.parts)

    def check_common_time_scale(self, what: str) -> None:
        """Refuse ``what``, which follows all the events through time, unless they have one clock."""
        _refuse_clocks(what, self.time_scale_mismatch)

    def check_terminal_time_scale(self) -> None:
        """The same, for what follows only the events that end follow-up."""
        if self.time_scale_mismatch:
            _refuse_clocks(
                "Survival", self._differing_times([name for name in self.parts if name not in self.recurrent])
            )

    def _each(self, change: Callable[[SurvivalData], SurvivalData]) -> "MultiEventData":
        return self.from_parts({name: change(part) for name, part in self.parts.items()}, self.recurrent)

    def with_rows_as_clusters(self) -> "MultiEventData":
        return self._each(SurvivalData.with_rows_as_clusters)

    def repeat_clusters(self, repeats: Array) -> "MultiEventData":
        return self._each(lambda part: part.repeat_clusters(repeats))

    def with_weights(self, weights: Weights) -> "MultiEventData":
        return self._each(lambda part: part.with_weights(weights))

    def with_response(self, outcome: Response) -> "MultiEventData":
        """From that of each event's rows in turn."""
        outcomes = iter(outcome.split(len(self.parts)))
        return self._each(lambda part: part.with_response(next(outcomes)))

    def row_hashes(self) -> Array:
        """Whatever the order of the events."""
        return np.add.reduce([part.row_hashes() for part in self.parts.values()], dtype=np.uint64)
