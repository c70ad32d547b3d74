"""Scores that order subjects by their risk of one event: higher for earlier failure, and equal for equal rows."""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.model.tabulated import TabulatedModel
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.predict.prediction_rows import PredictionRows
from bayesfrail.terms.design import DesignRows


@np.errstate(divide="ignore")
def _by_time(hazard: Hazard, rows: DesignRows, time: float | None) -> Array:
    """The log cumulative hazard; for a model with a cure, that of all who are alive."""
    data = hazard.model.data
    asked = np.median(data.response.midpoint) if time is None else time
    at = np.full((1, 1, 1), min(asked, hazard.end_of_follow_up(rows)) if hazard.is_step_function else asked)
    distinct = PredictionRows.from_rows(rows.with_unknown_groups())
    found = np.empty(len(distinct.rows))
    for part in hazard.chunks(len(found)):
        some = distinct.rows.take(part)
        if hazard.model.event.predictor_map.has_cure:
            logs = np.log(hazard.marginal_cumhaz(some, hazard.history(distinct.cluster[part]), at))
        else:
            logs = hazard.log_cumhaz(some, at)
        found[part] = logs.mean(axis=0).ravel()
    return found[distinct.inverse_index]


def compute_risk_scores(hazard: Hazard, rows: DesignRows, time: float | None = None) -> Array:
    """The predictor without group effects, summed term by term so that rounding cannot part equal rows.

    Where curves can cross, as they can along paths of covariates, no predictor orders them. The score is then the risk
    by a ``time``: by default, the median of those fitted.
    """
    if hazard.model.event.predictor_map or isinstance(hazard.model, TabulatedModel) or len(rows.path_segments) > 1:
        return _by_time(hazard, rows, time)
    score = rows.offset
    for coefficient, covariate in zip(hazard.parameters.beta.mean(axis=0), rows.X):
        score = score + coefficient * covariate
    return hazard.model.event.effects.risk_sign * score
