"""Episode splitting, by which the nonparametric baseline's estimators fit time-varying effects.

Each row is cut into *episodes* at the effects' knots. An episode has a time-varying effect's covariate only in the
column of its own period, so all its effects are constant in time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.data.survival import SurvivalData
from bayesfrail.model.event import EventModel
from bayesfrail.model.model import Model
from bayesfrail.model.predictor import LinearPredictor
from bayesfrail.terms.predictor_targets import DesignColumn


class Episodes(NamedTuple):
    """Each episode's row and period, ``(n_episodes,)``. The first period includes any events at time 0."""

    row: Array
    period_start: Array
    period_stop: Array

    @classmethod
    def from_response(cls, response: Response, knots: list[float]) -> "Episodes":
        starts = np.array([-np.inf, *knots])
        stops = np.array([*knots, np.inf])
        row, period = np.nonzero((response.time[:, None] > starts) & (response.entry[:, None] < stops))
        return cls(row, starts[period], stops[period])

    def split_rows(self, unsplit_data: SurvivalData, predictor: LinearPredictor) -> SurvivalData:
        """Return one event's data with the episodes as its rows."""
        data = unsplit_data.take(self.row)
        unsplit = data.response
        start = self.period_start if unsplit.start is None else np.maximum(unsplit.start, self.period_start)
        response = Response(
            np.minimum(unsplit.time, self.period_stop), unsplit.status * (unsplit.time <= self.period_stop), start
        )

        X = data.rows.X.copy()
        for column, target in zip(predictor.predictor_map.indices, predictor.predictor_map.targets):
            X[column, (self.period_stop <= target.start) | (self.period_start >= target.stop)] = predictor.centre[
                column
            ]
        return replace(data, response=response, design=data.design.with_rows(replace(data.rows, X=X)))


def _with_constant_effects(event: EventModel) -> EventModel:
    columns = list(map(DesignColumn, event.predictor.column_names))
    return replace(event, predictor=replace(event.predictor, columns=columns))


def split_into_episodes(model: Model) -> Model:
    """Return a model of episodes, with the same likelihood, layout and clusters as ``model``.

    Several kinds of event share one time axis, and are all cut at the same knots.
    """
    knots = sorted({knot for event in model.events for knot in event.predictor_map.knots})
    if not knots:
        return model
    episodes = Episodes.from_response(model.data.response, knots)
    parts = [episodes.split_rows(part, event.predictor) for part, event in zip(model.data.parts.values(), model.events)]
    constant = replace(model, events=tuple(map(_with_constant_effects, model.events)))
    return constant.with_data(model.data.with_parts(parts))
