"""The rate and the expected number of events, for a single formula whose event recurs in calendar time.

A subject stays at risk after an event, so those at risk are not selected by their frailty ``w``. The rate is
``E[w] h(t)``, and the expected number in ``(s, t]`` is ``E[w] (H(t) - H(s))``, where ``E[w]`` is given the history.
Arrays have the shape ``(n_values, n_rows, n_times)``.
"""

from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.errors import warn
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard, Start
from bayesfrail.results.hazards.group_averaged import scenarios
from bayesfrail.simulate.population import is_recurrent
from bayesfrail.terms.design import Rows

NO_MEAN_COUNT = (
    "The posstab frailty has no finite mean, so neither has the number of recurrences of a subject of whom nothing is "
    "known."
)


def has_recurrent_formula(model: Model) -> bool:
    """Whether a model is a single formula whose subjects go on after an event.

    It is False for a dict of formulas, which declares such events in ``recurrent=``.
    """
    data = model.data
    if model.prefixes != [""] or model.delayed_entry or data.outcome.start is None:
        return False
    if data.subject is None and not is_recurrent(data.outcome, model.innermost):
        return False
    can_link_rows = data.clustered or data.subject is not None
    return not can_link_rows or bool(model.subjects.follows(data.outcome.event).any())


@np.errstate(invalid="ignore", over="ignore")
def _mean(hazard: Hazard, rows: Rows, history: History, at_frailty_one: Callable[[Rows], Array]) -> Array:
    """Average a quantity that is proportional to the frailty, over it and over the effects of any unknown groups."""
    frailty_mean = hazard.frailty.evidence(history, hazard.parameters.theta).mean[:, :, None]
    if np.isinf(frailty_mean).any() and hazard.frailty.name == "posstab":
        warn(f"{NO_MEAN_COUNT} Ask for kind='survival', or fit another frailty.")
    total = sum(weight * at_frailty_one(own) for own, weight in scenarios(*hazard.leading(rows)))
    return np.where(total == 0, 0.0, frailty_mean * total)


def rate(hazard: Hazard, rows: Rows, history: History, times: Array) -> Array:
    """Return the expected number of events in a unit of time, at a vector of times."""
    return _mean(hazard, rows, history, lambda own: np.exp(hazard.log_hazard(own, times[None, None])))


def expected_count(hazard: Hazard, rows: Rows, history: History, start: Start, times: Array) -> Array:
    """Return the expected number of events after ``start``, up to each of a vector of times."""
    from_start = History(history.events, history.exposure, counted_until=np.broadcast_to(start, len(rows)))
    return _mean(hazard, rows, history, lambda own: hazard.new_exposure(own, from_start, times[None, None]))
