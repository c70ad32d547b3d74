"""When a fitted cure fraction would mislead: follow-up is too short, or it is that of a subject far from the data."""

import numpy as np
from scipy import special

from bayesfrail.formula.extensions import CURE
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.build import average_over_groups
from bayesfrail.results.hazards.cure import CureHazard
from bayesfrail.results.uncertainty import PosteriorIntervals

# Of those who are not cured. If more are still to fail when follow-up ends, the curve has not been seen to level off.
_MOST_UNSEEN = 0.1
_EXTREME_LOGIT = 10  # beyond which a share prints as 0 or 1
# So many rows and posterior draws stand for them all.
_MOST_ROWS = 200
_MOST_VALUES = 100


def _evenly(count: int, most: int) -> slice:
    return slice(None, None, -(-count // most))


def _far_origin(model: Model, parameters: Parameters) -> str:
    predictor = model.event.predictor
    span = predictor.predictor_map.coefficient_slice(CURE)
    constant, *_ = parameters.beta[:, span].T
    each = zip(predictor.columns[span], predictor.is_off_centre[span])
    far = [column.term for column, is_far in each if is_far and column.term]
    if not far or np.abs(constant).max() < _EXTREME_LOGIT:
        return ""
    return (
        f"The row 'cure' is the share at {', '.join(far)} = 0, far from these data, so it says nothing of them. "
        f"Write center({far[0]}), or read predict(times=0, kind='cure')."
    )


def cure_fraction_warning(model: Model, parameters: Parameters) -> str:
    """Why a cure fraction is not to be trusted, under an estimate or some posterior draws; or nothing."""
    if not model.has_cure:
        return ""
    return " ".join(filter(None, [_short_follow_up(model, parameters), _far_origin(model, parameters)]))


def _short_follow_up(model: Model, parameters: Parameters) -> str:
    data = model.data
    chosen = _evenly(len(data.rows), _MOST_ROWS)
    rows = data.rows.take(chosen).with_unknown_groups()
    weights = data.weights.row_weights[chosen]
    hazard = CureHazard(model, parameters.take(_evenly(len(parameters), _MOST_VALUES)), PosteriorIntervals())
    end = data.response.end_of_follow_up
    failed = average_over_groups(hazard).mean_failure_probability(rows, weights, np.array([end]))[:, 0]
    at_risk = special.expit(-hazard.cure_logit(rows)[:, :, 0]) @ weights
    unseen = 1 - float(np.mean(failed / at_risk))
    if not unseen > _MOST_UNSEEN:
        return ""
    return (
        f"Follow-up is too short to tell cure from a long tail: the fit has {unseen:.0%} of those who are not cured "
        f"still free of the event when it ends, at {end:.4g}. The cure fraction then rests on the shape of the "
        "baseline and of any frailty. Compare it under others, or report survival within follow-up."
    )
