"""Survival data with several types of event on the same rows, as for competing risks or a joint frailty model.

Each class here holds one *part* for each type of event, which is what that event's formula alone would give. An event
is *terminal* if it ends follow-up, and otherwise *recurrent*.
"""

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
    """Some rows as each event's formula encodes them. The covariates are all in ``parts``, so ``X`` is empty."""

    parts: tuple[DesignRows, ...] = field(kw_only=True)

    @classmethod
    def from_parts(cls, parts: list[DesignRows]) -> "MultiEventRows":
        first, *_ = parts
        n_rows = len(first)
        return cls(np.zeros((0, n_rows)), np.zeros(n_rows), np.zeros(n_rows, np.int64), first.index, parts=tuple(parts))

    def take(self, chosen: RowSelection) -> "MultiEventRows":
        return self.from_parts([part.take(chosen) for part in self.parts])

    def with_unknown_groups(self) -> "MultiEventRows":
        return self.from_parts([part.with_unknown_groups() for part in self.parts])

    def covariate_pattern_ids(self, *more: Array) -> Array:
        return super().covariate_pattern_ids(*(part.covariate_pattern_ids() for part in self.parts), *more)


def rows_by_event(rows: DesignRows) -> tuple[DesignRows, ...]:
    """Return each event's encoding of ``rows``, for callers that know that the model has several events."""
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


def _check_no_mismatch(what: str, mismatch: str) -> None:
    """Refuse the computation ``what`` if there is a ``mismatch`` of time scales to report."""
    if mismatch:
        raise ValueError(
            f"{what} needs the events to run on one clock, but they run on different clocks: {mismatch}. "
            "Give every formula the same times, as in Surv(start, stop, status)."
        )


def _combine_responses(responses: Mapping[str, Response], timing_event: str) -> Response:
    """Return the times of the event ``timing_event``, with a status bit for each event, in order of name."""
    status = sum(responses[name].status << bit for bit, name in enumerate(sorted(responses)))
    return replace(responses[timing_event], status=np.asarray(status))


@dataclass(frozen=True)
class MultiEventData(SurvivalData):
    """Survival data for several events.

    The inherited ``frame`` has every event's columns, and the ``response`` has an event wherever any happens.

    Attributes
    ----------
    parts : dict
        Each event's ``SurvivalData``, by name.
    recurrent : tuple of str
        The events that do not end follow-up.
    """

    parts: dict[str, SurvivalData] = field(kw_only=True)
    recurrent: tuple[str, ...] = field(kw_only=True)

    @classmethod
    def from_parts(cls, parts: dict[str, SurvivalData], recurrent: tuple[str, ...]) -> "MultiEventData":
        """Combine the events' data, taking the times from an event whose rows have start times, if there is one."""
        timing_event = min(parts, key=lambda name: (parts[name].response.start is None, name in recurrent, name))
        timing_data = parts[timing_event]
        every_column = {name: column for part in parts.values() for name, column in part.frame.items()}
        responses = {name: part.response for name, part in parts.items()}
        combined = {
            "frame": columns.frame_from_columns(every_column, timing_data.frame.index),
            "response": _combine_responses(responses, timing_event),
            "design": MultiEventDesign([part.design for part in parts.values()]),
        }
        shared = {name: getattr(timing_data, name) for name in SurvivalData.__dataclass_fields__}
        return cls(**shared | combined, parts=parts, recurrent=recurrent)

    @cached_property
    def is_terminal(self) -> Array:
        """Whether each event ends follow-up, as ``(n_events,)``."""
        return np.array([name not in self.recurrent for name in self.parts])

    @property
    def has_terminal_event(self) -> Array:
        """Whether each row ends in a terminal event, as ``(n_rows,)``."""
        masks = [part.response.has_event for part, terminal in zip(self.parts.values(), self.is_terminal) if terminal]
        return np.logical_or.reduce([np.zeros(len(self.cluster), bool), *masks])

    def event_index(self, event: str | None) -> int:
        """Return the position of the event that a user names. ``event`` may be None if there is only one."""
        names = list(self.parts)
        if event is None and len(names) > 1:
            raise ValueError(
                f"This model has several events. Pick one with event=, from {columns.format_values(names, 20)}."
            )
        return 0 if event is None else names.index(check_choice("event", event, names))

    def _differing_times(self, names: Collection[str]) -> str:
        """Return a phrase that names two of these events whose times differ, or ``""`` if all agree."""
        for first, second in itertools.pairwise(names):
            one = self.parts[first].response
            other = self.parts[second].response
            if not (np.array_equal(one.entry, other.entry) and np.array_equal(one.time, other.time)):
                return f"'{first}' and '{second}' have different times"
        return ""

    @cached_property
    def time_scale_mismatch(self) -> str:
        """The reason that the events do not share a time scale, or ``""`` if they do."""
        for name in self.recurrent:
            if self.parts[name].response.start is None:
                return f"'{name}' has no start, so its clock begins again at each recurrence"
        return self._differing_times(self.parts)

    def check_common_time_scale(self, what: str) -> None:
        """Refuse ``what``, which follows all the events through time, unless they share a time scale."""
        _check_no_mismatch(what, self.time_scale_mismatch)

    def check_terminal_time_scale(self) -> None:
        """Refuse to compute survival unless the terminal events share a time scale."""
        if self.time_scale_mismatch:
            _check_no_mismatch(
                "Survival", self._differing_times([name for name in self.parts if name not in self.recurrent])
            )

    def _map_parts(self, transform: Callable[[SurvivalData], SurvivalData]) -> "MultiEventData":
        return self.from_parts({name: transform(part) for name, part in self.parts.items()}, self.recurrent)

    def with_rows_as_clusters(self) -> "MultiEventData":
        return self._map_parts(SurvivalData.with_rows_as_clusters)

    def repeat_clusters(self, repeats: Array) -> "MultiEventData":
        return self._map_parts(lambda part: part.repeat_clusters(repeats))

    def with_weights(self, weights: Weights) -> "MultiEventData":
        return self._map_parts(lambda part: part.with_weights(weights))

    def with_response(self, response: Response) -> "MultiEventData":
        """Return the data with a new ``response``, which stacks each event's rows in turn."""
        responses = iter(response.split(len(self.parts)))
        return self._map_parts(lambda part: part.with_response(next(responses)))

    def row_hashes(self) -> Array:
        """Return a hash of each row's responses and weight, whatever the order of the events."""
        return np.add.reduce([part.row_hashes() for part in self.parts.values()], dtype=np.uint64)
