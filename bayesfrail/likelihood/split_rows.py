"""Changing effects under the nonparametric baseline, whose estimators take each row cut into *pieces* at the knots.

A piece has a changing effect's covariate only in the column of its own period. So all its effects are steady.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.data.response import Response
from bayesfrail.model.event import EventModel
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.terms.predictor_targets import DesignColumn


class Episodes(NamedTuple):
    """Each one's row, and the period that it lies in. The first period opens before time 0, which may have events."""

    row: Array
    period_start: Array
    period_stop: Array

    @classmethod
    def from_response(cls, outcome: Response, knots: list[float]) -> "Episodes":
        opens = np.array([-np.inf, *knots])
        closes = np.array([*knots, np.inf])
        row, period = np.nonzero((outcome.time[:, None] > opens) & (outcome.entry[:, None] < closes))
        return cls(row, opens[period], closes[period])

    def split_rows(self, event: EventModel) -> EventModel:
        """The same event, of the pieces."""
        data = event.data.take(self.row)
        whole = data.response
        start = self.period_start if whole.start is None else np.maximum(whole.start, self.period_start)
        outcome = Response(
            np.minimum(whole.time, self.period_stop), whole.status * (whole.time <= self.period_stop), start
        )

        predictor = event.predictor
        X = data.rows.X.copy()
        for place, aim in zip(predictor.predictor_map.indices, predictor.predictor_map.targets):
            X[place, (self.period_stop <= aim.start) | (self.period_start >= aim.stop)] = predictor.centre[place]
        cut = replace(data, response=outcome, design=data.design.with_rows(replace(data.rows, X=X)))
        return replace(
            event, data=cut, predictor=replace(predictor, columns=list(map(DesignColumn, predictor.column_names)))
        )


def split_into_episodes(model: Model) -> Model:
    """One with the same likelihood, layout and clusters. The events are on one clock, and are cut alike."""
    knots = sorted({knot for event in model.events for knot in event.predictor_map.knots})
    if not knots:
        return model
    events = tuple(map(Episodes.from_response(model.data.response, knots).split_rows, model.events))
    if not isinstance(model, MultiEventModel):
        return replace(model, events=events)
    parts = {name: event.data for name, event in zip(model.event_names, events)}
    return replace(model, events=events, multi_event_data=MultiEventData.from_parts(parts, model.data.recurrent))
