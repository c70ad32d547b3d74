"""The rate and the expected number of events, for a single formula whose event recurs in calendar time.

A subject stays at risk after an event, so those at risk are not selected by their frailty ``w``. The rate is
``E[w] h(t)``, and the expected number in ``(s, t]`` is ``E[w] (H(t) - H(s))``, where ``E[w]`` is given the history.
Arrays have the shape ``(n_sets, n_rows, n_times)``. ``hazards.base`` defines parameter sets and histories.
"""

from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.errors import warn
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard, StartTime
from bayesfrail.results.hazards.group_averaged import rows_at_group_effect_nodes
from bayesfrail.simulate.single_event import has_recurrent_events
from bayesfrail.terms.design import DesignRows

INFINITE_COUNT_MESSAGE = (
    "The posstab frailty has no finite mean, so neither has the number of recurrences of a subject of whom nothing is "
    "known."
)


def has_recurrent_formula(model: Model) -> bool:
    """Return whether a model is a single formula whose subjects stay at risk after an event.

    A dict of formulas gives False, since it declares such events in ``recurrent=``.
    """
    data = model.data
    if model.event_prefixes != [""] or model.delayed_entry or data.response.start is None:
        return False
    if data.subject_column is None and not has_recurrent_events(data.response, model.innermost_group):
        return False
    can_link_rows = data.is_clustered or data.subject_column is not None
    return not can_link_rows or bool(model.subjects.has_earlier_marked_row(data.response.has_event).any())


@np.errstate(invalid="ignore", over="ignore")
def _average_over_frailty(
    hazard: Hazard, rows: DesignRows, history: History, at_frailty_one: Callable[[DesignRows], Array]
) -> Array:
    """Average a quantity that is proportional to the frailty, over the frailty and any unknown group effects."""
    frailty_mean = hazard.frailty.integrate(history, hazard.parameters.theta).frailty_mean[:, :, None]
    if np.isinf(frailty_mean).any() and hazard.frailty.name == "posstab":
        warn(f"{INFINITE_COUNT_MESSAGE} Ask for kind='survival', or fit another frailty.")
    total = sum(
        weight * at_frailty_one(node_rows)
        for node_rows, weight in rows_at_group_effect_nodes(*hazard.primary_hazard_and_rows(rows))
    )
    return np.where(total == 0, 0.0, frailty_mean * total)


def recurrence_rate(hazard: Hazard, rows: DesignRows, history: History, times: Array) -> Array:
    """Return the expected number of events in a unit of time, at a vector of times."""
    return _average_over_frailty(
        hazard, rows, history, lambda node_rows: np.exp(hazard.log_hazard(node_rows, times[None, None]))
    )


def expected_count(hazard: Hazard, rows: DesignRows, history: History, start: StartTime, times: Array) -> Array:
    """Return the expected number of events after ``start``, up to each of a vector of times."""
    from_start = History(history.events, history.exposure, counted_until=np.broadcast_to(start, len(rows)))
    return _average_over_frailty(
        hazard, rows, history, lambda node_rows: hazard.additional_exposure(node_rows, from_start, times[None, None])
    )
