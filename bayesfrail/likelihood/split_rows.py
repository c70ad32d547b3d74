"""Changing effects under the nonparametric baseline, whose estimators take each row cut into *pieces* at the knots.

A piece has a changing effect's covariate only in the column of its own period. So all its effects are steady.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.multi_event import SeveralData
from bayesfrail.data.response import Outcome
from bayesfrail.model.event import Event
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel
from bayesfrail.terms.predictor_targets import Column


class Pieces(NamedTuple):
    """Each one's row, and the period that it lies in. The first period opens before time 0, which may have events."""

    row: Array
    opens: Array
    closes: Array

    @classmethod
    def of(cls, outcome: Outcome, knots: list[float]) -> "Pieces":
        opens = np.array([-np.inf, *knots])
        closes = np.array([*knots, np.inf])
        row, period = np.nonzero((outcome.time[:, None] > opens) & (outcome.entry[:, None] < closes))
        return cls(row, opens[period], closes[period])

    def cut(self, event: Event) -> Event:
        """The same event, of the pieces."""
        data = event.data.take(self.row)
        whole = data.outcome
        start = self.opens if whole.start is None else np.maximum(whole.start, self.opens)
        outcome = Outcome(np.minimum(whole.time, self.closes), whole.status * (whole.time <= self.closes), start)

        predictor = event.predictor
        X = data.rows.X.copy()
        for place, aim in zip(predictor.routes.places, predictor.routes.aims):
            X[place, (self.closes <= aim.start) | (self.opens >= aim.stop)] = predictor.centre[place]
        cut = replace(data, outcome=outcome, design=data.design.with_rows(replace(data.rows, X=X)))
        return replace(event, data=cut, predictor=replace(predictor, columns=list(map(Column, predictor.terms))))


def in_pieces(model: Model) -> Model:
    """One with the same likelihood, layout and clusters. The events are on one clock, and are cut alike."""
    knots = sorted({knot for event in model.events for knot in event.routes.knots})
    if not knots:
        return model
    events = tuple(map(Pieces.of(model.data.outcome, knots).cut, model.events))
    if not isinstance(model, JointModel):
        return replace(model, events=events)
    parts = {name: event.data for name, event in zip(model.names, events)}
    return replace(model, events=events, several=SeveralData.of(parts, model.data.recurrent))
