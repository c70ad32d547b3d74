"""Warnings of a misleading cure fraction: follow-up is too short, or the cure intercept is far from the data."""

import numpy as np
from scipy import special

from bayesfrail.formula.extensions import CURE
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.build import average_over_groups
from bayesfrail.results.hazards.cure import CureHazard
from bayesfrail.results.uncertainty import PosteriorIntervals

# If a larger fraction of the uncured is still to fail when follow-up ends, the curve has not been seen to level off.
_MAX_YET_TO_FAIL = 0.1
_EXTREME_LOGIT = 10  # beyond which a probability prints as 0 or 1
# The rows and the posterior draws are thinned to these numbers.
_MAX_ROWS = 200
_MAX_DRAWS = 100


def _thinning_slice(count: int, max_count: int) -> slice:
    """Return a slice that takes at most ``max_count`` of ``count`` items, evenly spaced."""
    return slice(None, None, -(-count // max_count))


def _extrapolation_warning(model: Model, parameters: Parameters) -> str:
    """Return a warning if the cure intercept is extreme and 0 is far from some covariate's values, or else ``""``."""
    predictor = model.event.predictor
    cure_slice = predictor.predictor_map.coefficient_slice(CURE)
    intercept, *_ = parameters.beta[:, cure_slice].T
    columns = zip(predictor.columns[cure_slice], predictor.is_off_centre[cure_slice])
    far_terms = [column.term for column, is_far in columns if is_far and column.term]
    if not far_terms or np.abs(intercept).max() < _EXTREME_LOGIT:
        return ""
    return (
        f"The row 'cure' is the share at {', '.join(far_terms)} = 0, far from these data, so it says nothing of them. "
        f"Write center({far_terms[0]}), or read predict(times=0, kind='cure')."
    )


def cure_fraction_warning(model: Model, parameters: Parameters) -> str:
    """Return why the cure fraction is not to be trusted, or ``""``. ``parameters`` is an estimate or draws."""
    if not model.has_cure:
        return ""
    return " ".join(filter(None, [_follow_up_warning(model, parameters), _extrapolation_warning(model, parameters)]))


def _follow_up_warning(model: Model, parameters: Parameters) -> str:
    """Return a warning if too many of the uncured are still free of the event when follow-up ends, or else ``""``."""
    data = model.data
    chosen = _thinning_slice(len(data.rows), _MAX_ROWS)
    rows = data.rows.take(chosen).with_unknown_groups()
    weights = data.weights.row_weights[chosen]
    hazard = CureHazard(model, parameters.take(_thinning_slice(len(parameters), _MAX_DRAWS)), PosteriorIntervals())
    end = data.response.end_of_follow_up
    failed = average_over_groups(hazard).mean_failure_probability(rows, weights, np.array([end]))[:, 0]
    uncured = special.expit(-hazard.cure_logit(rows)[:, :, 0]) @ weights
    yet_to_fail = 1 - float(np.mean(failed / uncured))
    if not yet_to_fail > _MAX_YET_TO_FAIL:
        return ""
    return (
        f"Follow-up is too short to tell cure from a long tail: the fit has {yet_to_fail:.0%} of those who are not "
        f"cured still free of the event when it ends, at {end:.4g}. The cure fraction then rests on the shape of the "
        "baseline and of any frailty. Compare it under others, or report survival within follow-up."
    )
