"""Warnings, given once at fitting, of a model that misreads its data's times.

Such a model converges, and nothing in its estimates shows that they are wrong.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data import subjects
from bayesfrail.data.multi_event_preparation import ILLNESS_DEATH_ADVICE, infer_subjects
from bayesfrail.data.response import Response
from bayesfrail.data.risk_sets import RiskSets, divide_or_zero
from bayesfrail.data.survival import SurvivalData
from bayesfrail.errors import warn
from bayesfrail.formula.evaluator import ExpressionEvaluator, as_matrix
from bayesfrail.formula.expressions import Expression
from bayesfrail.formula.parser import required_columns
from bayesfrail.io import columns
from bayesfrail.model.baselines import NonparametricBaseline
from bayesfrail.model.event import EventModel
from bayesfrail.model.model import Model

_MIN_TIED_SHARE = 0.01  # a grid's bias is measured only if one time holds more than this share of the events
_MAX_SAMPLED_EVENTS = 20_000  # the most events among which such a time is looked for
# A relative bias of the cumulative hazard is reported if it passes both members of a pair: a size, and a number of
# standard errors, each about 1 / sqrt(events).
_BIAS_LIMITS = [(0.03, 3.0), (0.12, 1.5)]
_MAX_MISSING_RECURRENCES = 4.0  # if this many are expected, the chance of seeing none is under 2%


def warn_of_misread_times(model: Model) -> None:
    """Warn of an exit time among the covariates, of times on a coarse grid, and of recurrences that never come."""
    for name, event in zip(model.event_names, model.events):
        _warn_of_exit_time(event.data, [other.data for other in model.events])
        _warn_of_coarse_times(event, name)
    for name in model.data.recurrent:
        _warn_of_no_recurrence(model.data, name)


def _pooled_risk_sets(response: Response) -> RiskSets:
    return RiskSets(response, stratum=np.zeros(len(response.time), np.int64))


def _exit_columns(data: SurvivalData) -> list[frozenset[str]]:
    """Return, for each exit time in the response, the columns that together give it away.

    A column that sets the start or is subtracted, as ``entry`` is in ``exit - entry``, is known from the outset.
    """
    times = data.formula.time_expressions()
    known = set(times.pop("start").variables(data.frame.columns)) if "start" in times else set()
    known |= {origin for part in times.values() for _, origin in part.subtracted_column_pairs()}
    column_sets = [frozenset(part.variables(data.frame.columns)) - known for part in times.values()]
    return [names for names in column_sets if names]


def _is_constant_within_rows(data: SurvivalData, factor: Expression, exit_columns: frozenset[str]) -> bool:
    """Return whether a function of the exit time has, in each row, the value it had at the first event time at risk.

    Then it is a function of the current time, and tells nothing of who fails. That is so if the rows are split at every
    event time, or for ``stop > 60`` if they are split at 60.
    """
    risk_sets = (
        _pooled_risk_sets(data.response)
        if factor in data.formula.strata
        else RiskSets(data.response, data.rows.stratum)
    )
    failing_row = np.zeros(len(risk_sets) + 1, np.int64)
    failing_row[risk_sets.exit_index[risk_sets.has_event]] = np.flatnonzero(risk_sets.has_event)
    first_to_fail = np.where(
        risk_sets.entry_index < risk_sets.exit_index,
        failing_row[risk_sets.entry_index + 1],
        np.arange(len(risk_sets.has_event)),
    )
    earlier = data.frame.assign(**{name: data.frame[name].array[first_to_fail] for name in exit_columns})
    evaluator = ExpressionEvaluator(factor, data.formula.arithmetic)
    return np.array_equal(as_matrix(evaluator.fit_transform(data.frame)), as_matrix(evaluator(earlier)))


def _warn_of_exit_time(data: SurvivalData, all_event_data: list[SurvivalData]) -> None:
    """Warn if the covariates use the exit time of any event, which is an outcome."""
    right_side = [*data.formula.covariate_expressions(), *data.formula.special_expressions()]
    used = set(required_columns(right_side, data.frame.columns))
    event_exits = _exit_columns(data)
    for names in dict.fromkeys(names for other in all_event_data for names in _exit_columns(other) if names <= used):
        factors = [part for part in right_side if names & set(part.variables(data.frame.columns))]
        if names in event_exits and all(_is_constant_within_rows(data, factor, names) for factor in factors):
            continue
        warn(
            f"The right side of {data.formula.text!r} uses {columns.format_values(sorted(names))}, which says when "
            "each row ends. That is the outcome and not the current time, so the estimates are wrong. For an effect "
            "that changes with time, write tve(x). Or split the rows into (start, stop] at times that all subjects "
            "share, and use the start."
        )


def _grid_bias(data: SurvivalData, is_constant: bool) -> tuple[float, float]:
    """Return the step of the grid that the event times lie on, and the cumulative hazard's relative bias from it.

    An event recorded at a grid time happened somewhere in the step before, over which the Nelson-Aalen ``H`` rises
    from ``low`` to ``high``. The bias is the mean over the events of ``log(high)`` less the mean of ``log(H)`` across
    that rise. A hazard that ``is_constant`` between knots feels only the extra exposure, ``high`` less the mean of
    ``H``.
    """
    risk_sets = _pooled_risk_sets(data.response)
    at_risk, deaths = (column[1:] for column in risk_sets.life_table(data.weights.row_weights))
    spacings = np.diff(risk_sets.time[1:], prepend=data.response.entry.min())
    sizes, counts = np.unique(
        spacings[spacings > 0].astype(np.float32), return_counts=True
    )  # which hides rounding errors
    step = float(sizes[counts.argmax()])  # the commonest spacing or, if all differ, the least

    jumps = deaths / (at_risk - deaths / 2)
    rise = jumps * step / np.maximum(spacings, step)
    high = jumps.cumsum()
    low = high - rise
    recorded = high - rise / 2 if np.isclose(2 * spacings[0], step) else high  # times of 0.5, 1.5, ... are midpoints
    if is_constant:
        excess = recorded - (low + high) / 2
    else:
        excess = np.log(recorded / high) + 1 - divide_or_zero(np.log1p(divide_or_zero(rise, low)) * low, rise)
    return step, float(np.average(excess, weights=deaths))


def _warn_of_coarse_times(event: EventModel, name: str) -> None:
    """Warn if a parametric baseline takes times on a coarse grid as exact, and the bias matters."""
    data = event.data
    response = data.response
    if isinstance(event.baseline, NonparametricBaseline) or "lower" in data.formula.response:
        return
    failed = np.flatnonzero(response.has_event & (response.time > 0))
    sample = failed[:: len(failed) // _MAX_SAMPLED_EVENTS + 1]
    weight_per_time = np.bincount(
        np.unique(response.time[sample], return_inverse=True)[1], data.weights.row_weights[sample]
    )
    if weight_per_time.max(initial=0) <= _MIN_TIED_SHARE * weight_per_time.sum():
        return
    step, bias = _grid_bias(data, is_constant=event.baseline.name in ("exponential", "piecewise"))
    in_standard_errors = bias * np.sqrt(data.weights.frequencies[response.has_event].sum())
    if not any(bias > size and in_standard_errors > errors for size, errors in _BIAS_LIMITS):
        return
    remedy = (
        "Fit Interval(lower, upper), with the two ends of the step in which each event fell; for a censored row, its "
        "time and a missing upper."
    )
    if name or response.start is not None:
        remedy = (
            "Interval(lower, upper) handles such times, but takes one event and no start. Otherwise use fitfrail's "
            "nonparametric baseline; or record each event at the middle of its step, which removes most of the bias."
        )
    event_text = repr(name) if name else "the events"
    warn(
        f"The times of {event_text} in '{data.response_name('time')}' lie on a grid with steps of "
        f"{step:.4g}, but the {event.baseline.name} baseline takes them as exact. If they were rounded up to it, "
        f"that biases its cumulative hazard by about {bias:.0%}. {remedy}"
    )


def _after_an_event(data: SurvivalData, event_data: SurvivalData) -> Array:
    """Return which rows of a recurrent event may come after its first occurrence in their subject: ``(n_rows,)``."""
    has_event = event_data.response.has_event
    if event_data.response.start is None:  # gap times come in no known order, so any may follow an event in another row
        events_in_cluster = np.bincount(data.cluster, has_event)[data.cluster]
        return events_in_cluster - has_event > 0
    if (inferred := infer_subjects(data)) is not None:
        return inferred.has_earlier_marked_row(has_event)
    cluster = data.cluster if data.is_clustered else np.zeros(len(has_event), np.int64)
    return subjects.count_adjoining_rows(cluster, event_data.response, has_event) > 0


def _never_recurs(data: SurvivalData, event_data: SurvivalData) -> bool:
    """Return whether no subject has the event twice, although at the rate of first events several would have."""
    response = event_data.response
    terminal_responses = [data.parts[name].response for name in data.parts if name not in data.recurrent]
    if data.response.start is None and any(
        (response.has_event & (response.time < end.time)).any() for end in terminal_responses
    ):
        return True  # a subject has one row, which follows it to its end but shows only the first of these events
    is_after_event = _after_an_event(data, event_data)
    if (is_after_event & response.has_event).any():
        return False
    risk_sets = _pooled_risk_sets(response)
    at_risk, events = risk_sets.life_table(data.weights.frequencies * ~is_after_event)
    expected = risk_sets.exposure(divide_or_zero(events, at_risk), data.weights.frequencies * is_after_event).sum()
    return bool(expected >= _MAX_MISSING_RECURRENCES)


def _warn_of_no_recurrence(data: SurvivalData, name: str) -> None:
    if _never_recurs(data, data.parts[name]):
        warn(
            f"recurrent= names '{name}', but no subject has it twice. The model takes those who have had it to be at "
            f"risk of it again, so its predictions are wrong. {ILLNESS_DEATH_ADVICE}"
        )
