"""Survival data with several types of event on the same rows, as for competing risks or a joint frailty model.

Each class here holds one *part* for each type of event, which is what that event's formula alone would give.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesfrail._types import Array, RowSelection, TableLike
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import Weights
from bayesfrail.io import columns
from bayesfrail.terms.design import Design, DesignRows


@dataclass(frozen=True)
class MultiEventRows(DesignRows):
    """Some rows as each event's formula encodes them. The covariates are all in ``parts``, so ``X`` is empty."""

    _parts: tuple[DesignRows, ...] = field(kw_only=True)

    @classmethod
    def from_parts(cls, parts: Iterable[DesignRows]) -> "MultiEventRows":
        first, *others = parts
        n_rows = len(first)
        return cls(
            np.zeros((0, n_rows)), np.zeros(n_rows), np.zeros(n_rows, np.int64), first.index, _parts=(first, *others)
        )

    @property
    def parts(self) -> tuple[DesignRows, ...]:
        return self._parts

    def with_parts(self, parts: Iterable[DesignRows]) -> "MultiEventRows":
        return self.from_parts(parts)

    def take(self, chosen: RowSelection) -> "MultiEventRows":
        return self.from_parts([part.take(chosen) for part in self.parts])

    def with_unknown_groups(self) -> "MultiEventRows":
        return self.from_parts([part.with_unknown_groups() for part in self.parts])

    def covariate_pattern_ids(self, *more: Array) -> Array:
        return super().covariate_pattern_ids(*(part.covariate_pattern_ids() for part in self.parts), *more)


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


def _combine_responses(responses: Mapping[str, Response], timing_event: str) -> Response:
    """Return the times of the event ``timing_event``, with a status bit for each event, in order of name."""
    status = sum(responses[name].status << bit for bit, name in enumerate(sorted(responses)))
    return replace(responses[timing_event], status=np.asarray(status))


@dataclass(frozen=True)
class MultiEventData(SurvivalData):
    """Survival data for several events.

    The inherited ``frame`` has every event's columns, and the ``response`` has an event wherever any happens.
    """

    _parts: dict[str, SurvivalData] = field(kw_only=True)

    @classmethod
    def from_parts(cls, parts: dict[str, SurvivalData], recurrent: tuple[str, ...]) -> "MultiEventData":
        """Combine the events' data, taking the times from an event whose rows have start times, if there is one."""
        timing_event = min(parts, key=lambda name: (parts[name].response.start is None, name in recurrent, name))
        timing_data = parts[timing_event]
        every_column = {name: column for part in parts.values() for name, column in part.frame.items()}
        responses = {name: part.response for name, part in parts.items()}
        combined: dict[str, Any] = {
            "frame": columns.frame_from_columns(every_column, timing_data.frame.index),
            "response": _combine_responses(responses, timing_event),
            "design": MultiEventDesign([part.design for part in parts.values()]),
            "recurrent": recurrent,
            "is_at_risk": None,
        }
        shared = {name: getattr(timing_data, name) for name in SurvivalData.__dataclass_fields__}
        return cls(**shared | combined, _parts=parts)

    @property
    def parts(self) -> dict[str, SurvivalData]:
        return self._parts

    def with_parts(self, parts: Iterable[SurvivalData]) -> "MultiEventData":
        named = dict(zip(self.parts, parts, strict=True))
        is_unchanged = all(part is self.parts[name] for name, part in named.items())
        return self if is_unchanged else self.from_parts(named, self.recurrent)

    def with_rows_as_clusters(self) -> "MultiEventData":
        return self.with_parts(part.with_rows_as_clusters() for part in self.parts.values())

    def repeat_clusters(self, repeats: Array) -> "MultiEventData":
        return self.with_parts(part.repeat_clusters(repeats) for part in self.parts.values())

    def with_weights(self, weights: Weights) -> "MultiEventData":
        return self.with_parts(part.with_weights(weights) for part in self.parts.values())

    def with_response(self, response: Response) -> "MultiEventData":
        """Return the data with a new ``response``, which stacks each event's rows in turn."""
        return self.with_parts(map(SurvivalData.with_response, self.parts.values(), response.split(len(self.parts))))

    def row_hashes(self) -> Array:
        """Return a hash of each row's responses and weight, whatever the order of the events."""
        return np.add.reduce([part.row_hashes() for part in self.parts.values()], dtype=np.uint64)
