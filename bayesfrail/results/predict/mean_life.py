"""The mean residual life, with an interval that holds under a heavy tail.

A survival curve that falls as ``t**-a`` has a mean only if its tail index ``a`` is above 1. Near there the mean is far
from linear in the parameters, and the delta method fails at both ends. So by maximum likelihood:

- the lower bound is at least that of every restricted mean, which is smaller than the mean and better known;
- the upper bound follows the mean's factor ``1 / (a - 1)`` to the least plausible ``a``, and is infinite if that is 1.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.results.hazards.base import Hazard, Remaining
from bayesfrail.terms.design import Rows

_NARROW = 0.8  # if the lower bound is above this share of the estimate, the delta method is left alone
_FAR = 1e12  # the multiple of the follow-up at which the tail index is read
_HEAVY = 10.0  # a tail index above this does not shape the interval
_HORIZON_GROWTH = 2**0.5  # from one restricted mean to the next
_NEGLIGIBLE_RISE = 1e-4  # of a bound, relatively


def _best_restricted_bound(
    hazard: Hazard, rows: Rows, history: History, life: float, spans: tuple[float, float], level: float
) -> Array:
    """Return each row's highest lower bound of a restricted mean. As the span grows it rises to a peak, and falls."""
    span, longest = spans
    best = np.zeros(len(rows))
    rising = np.arange(len(rows))
    while rising.size and span < longest:
        bound = hazard.remaining(hazard.area(rows.take(rising), history.take(rising), life, span), level).lower
        has_risen = bound > best[rising] * (1 + _NEGLIGIBLE_RISE)
        rising = rising[has_risen]
        best[rising] = bound[has_risen]
        span *= _HORIZON_GROWTH
    return best


@np.errstate(all="ignore")
def mean_life(hazard: Hazard, rows: Rows, history: History, life: float, level: float) -> Remaining:
    """Return the mean of the life that remains to rows that have already survived to the time ``life``."""
    found = hazard.remaining(hazard.area(rows, history, life, np.inf), level)
    is_infinite = np.isinf(found.estimate) & np.isinf(found.lower)
    is_wide = (found.lower < _NARROW * found.estimate) & (found.estimate > 0)
    if hazard.spread.sampled or hazard.steps or not (is_infinite | is_wide).any():
        return found

    follow_up = hazard.last_time(rows)
    far = _FAR * (life + follow_up)
    tail_index = far * hazard.about(None, life).marginal_hazard(rows, history, np.full((1, 1, 1), far))[:, :, 0]
    index, least_index, most_index = hazard.spread.summarise(tail_index, level)
    # If the index falls this share of the way to 1, the mean grows by 1 / (1 - fall); the delta method has exp(fall).
    fall = np.where(is_wide & (index > 1) & (index < _HEAVY), (index - least_index) / (index - 1), 0.0)
    upper = np.where(fall >= 1, np.inf, found.upper * np.exp(-fall) / (1 - fall))

    chosen = np.flatnonzero(is_wide | (is_infinite & (index <= 1) & (most_index > 1)))
    halvings = np.ceil(np.log2(follow_up / found.estimate[chosen].min(initial=follow_up))) + 2
    spans = (follow_up / 2**halvings, far)  # every row then meets the same spans, whichever others are asked for
    restricted = _best_restricted_bound(hazard, rows.take(chosen), history.take(chosen), life, spans, level)
    lower = found.lower.copy()
    lower[chosen] = np.where(is_infinite[chosen], restricted, np.maximum(restricted, lower[chosen]))
    return found._replace(lower=lower, upper=upper)
