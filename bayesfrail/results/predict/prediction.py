"""Predictions and residual life, worked out a bounded chunk at a time.

The mean residual life, with an interval that holds under a heavy tail.

A survival curve that falls as ``t**-a`` has a mean only if its tail index ``a`` is above 1. Near there the mean is far
from linear in the parameters, and the delta method fails at both ends. So by maximum likelihood:

- the lower bound is at least that of every restricted mean, which is smaller than the mean and better known;
- the upper bound follows the mean's factor ``1 / (a - 1)`` to the least plausible ``a``, and is infinite if that is 1.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import check_choice, check_fraction, warn
from bayesfrail.limits import check_curve_table_size
from bayesfrail.results.hazards import recurrences
from bayesfrail.results.hazards.base import Hazard, ResidualLifeSummary, StartTime
from bayesfrail.results.predict.prediction_rows import ESTIMATE_COLUMNS, PredictionRows
from bayesfrail.results.predict.subject_paths import warn_of_fixed_period_covariate
from bayesfrail.terms.design import DesignRows

_NARROW = 0.8  # if the lower bound is above this share of the estimate, the delta method is left alone
_FAR = 1e12  # the multiple of the follow-up at which the tail index is read
_HEAVY = 10.0  # a tail index above this does not shape the interval
_HORIZON_GROWTH = 2**0.5  # from one restricted mean to the next
_NEGLIGIBLE_RISE = 1e-4  # of a bound, relatively


def _best_restricted_bound(
    hazard: Hazard, rows: DesignRows, history: History, life: float, spans: tuple[float, float], level: float
) -> Array:
    """Return each row's highest lower bound of a restricted mean. As the span grows it rises to a peak, and falls."""
    span, longest = spans
    best = np.zeros(len(rows))
    rising = np.arange(len(rows))
    while rising.size and span < longest:
        bound = hazard.summarize_residual_life(
            hazard.restricted_mean_life(rows.take(rising), history.take_clusters(rising), life, span), level
        ).lower
        has_risen = bound > best[rising] * (1 + _NEGLIGIBLE_RISE)
        rising = rising[has_risen]
        best[rising] = bound[has_risen]
        span *= _HORIZON_GROWTH
    return best


@np.errstate(all="ignore")
def mean_residual_life(
    hazard: Hazard, rows: DesignRows, history: History, life: float, level: float
) -> ResidualLifeSummary:
    """Return the mean of the life that remains to rows that have already survived to the time ``life``."""
    found = hazard.summarize_residual_life(hazard.restricted_mean_life(rows, history, life, np.inf), level)
    is_infinite = np.isinf(found.estimate) & np.isinf(found.lower)
    is_wide = (found.lower < _NARROW * found.estimate) & (found.estimate > 0)
    if hazard.interval_method.is_posterior or hazard.is_step_function or not (is_infinite | is_wide).any():
        return found

    follow_up = hazard.end_of_follow_up(rows)
    far = _FAR * (life + follow_up)
    tail_index = (
        far * hazard.with_event_and_start(None, life).marginal_hazard(rows, history, np.full((1, 1, 1), far))[:, :, 0]
    )
    index, least_index, most_index = hazard.interval_method.summarise(tail_index, level)
    # If the index falls this share of the way to 1, the mean grows by 1 / (1 - fall); the delta method has exp(fall).
    fall = np.where(is_wide & (index > 1) & (index < _HEAVY), (index - least_index) / (index - 1), 0.0)
    upper = np.where(fall >= 1, np.inf, found.upper * np.exp(-fall) / (1 - fall))

    chosen = np.flatnonzero(is_wide | (is_infinite & (index <= 1) & (most_index > 1)))
    halvings = np.ceil(np.log2(follow_up / found.estimate[chosen].min(initial=follow_up))) + 2
    spans = (follow_up / 2**halvings, far)  # every row then meets the same spans, whichever others are asked for
    restricted = _best_restricted_bound(hazard, rows.take(chosen), history.take_clusters(chosen), life, spans, level)
    lower = found.lower.copy()
    lower[chosen] = np.where(is_infinite[chosen], restricted, np.maximum(restricted, lower[chosen]))
    return found._replace(lower=lower, upper=upper)


def _survival(cumhaz: Array) -> Array:
    return np.exp(-cumhaz)


def _failed(cumhaz: Array) -> Array:
    return -np.expm1(-cumhaz)


@np.errstate(divide="ignore")
def _depth(chance: Array) -> Array:
    """The inverse of ``_failed``."""
    return -np.log1p(-np.minimum(chance, 1))


def recurrence_flags(hazard: Hazard) -> dict[str, bool]:
    """Return, for each event by its name, whether it can happen again."""
    return {"event": True} if recurrences.has_recurrent_formula(hazard.model) else hazard.is_recurrent_by_event


def _by_event(targets: PredictionRows, names: list[str], times: Array, found: Array) -> pd.DataFrame:
    """Return the long table of incidence. ``found`` has each event's ``ESTIMATE_COLUMNS`` in turn along its first axis."""
    side_by_side = np.concatenate(np.split(found, len(names)), axis=2)
    table = targets.to_long_table("time", np.tile(times, len(names)), side_by_side, ESTIMATE_COLUMNS)
    table.insert(1, "event", np.tile(np.array(names, object).repeat(len(times)), len(targets.inverse_index)))
    return table


def check_event(hazard: Hazard, kind: str, event: str | None) -> None:
    """Refuse an event that the model lacks, or that this kind of curve does not take."""
    ending = [name for name, recurs in hazard.is_recurrent_by_event.items() if not recurs]
    hazard.with_event_and_start(event, 0.0)
    if event is not None and kind in ("survival", "rmst") and ending != [event]:
        raise ValueError(
            f"kind={kind!r} is of freedom from every event that ends follow-up, so it takes no event=. "
            f"For '{event}' itself, ask for kind='incidence', 'hazard' or 'cumhaz'."
        )


def warn_of_early_times(hazard: Hazard, targets: PredictionRows, times: ArrayLike) -> None:
    """Warn if some rows start after some of the times, as they do when the times are mistaken for waits."""
    first = hazard.model.data.tie_resolver.snap(check_times("times", times)).min()
    is_late = (targets.start_per_row > first) & ~targets.has_failed_by_start
    if is_late.any():
        warn(
            f"Rows {targets.format_labels(is_late)} start after time {first:g}, and times count from 0, as start does. "
            "Before "
            "its start a subject is known to be alive, so its survival is 1 and nothing is counted."
        )


@progress_bar.with_progress("Predicting")
def predict(
    hazard: Hazard, targets: PredictionRows, times: ArrayLike, kind: str, level: float, event: str | None = None
) -> pd.DataFrame:
    """The long table of one kind of curve, for rows that are alive at the targets' start."""
    check_choice("kind", kind, ["survival", "hazard", "cumhaz", "rmst", "incidence", "cure"])
    check_event(hazard, kind, event)
    asked = check_times("times", times)
    check_curve_table_size(len(targets.inverse_index), len(asked))
    points = hazard.model.data.tie_resolver.snap(asked)
    if not np.ndim(targets.start) and (points < targets.start).any():
        raise ValueError(
            f"times count from 0, as start does, so none may be before {targets.start:g}; got {points.min():g}."
        )
    picked = event if kind in ("hazard", "cumhaz") else None
    hazard.with_event_and_start(picked, 0.0).warn_if_past_follow_up(targets.rows, points)
    targets.warn_if_failed_by_start()
    if kind != "hazard":
        warn_of_fixed_period_covariate(hazard.model, targets.rows, targets.start_per_row.min(), points.max())
    summarise = hazard.interval_method.summarise
    recurs = recurrence_flags(hazard) if kind in ("hazard", "cumhaz", "incidence") else hazard.is_recurrent_by_event
    counts_recurrences = recurs != hazard.is_recurrent_by_event

    @np.errstate(divide="ignore", invalid="ignore")
    def incidence(own: Hazard, rows: DesignRows, history: History, start: StartTime, at: Array) -> Sequence[Array]:
        """The interval of a chance is symmetric where that of survival is, and that of a count on the log scale."""
        if counts_recurrences:
            return summarise(recurrences.expected_count(own, rows, history, start, at), level)
        summaries: list[Array] = []
        for is_count, values in zip(recurs.values(), own.incidence(rows, history, start, at)):
            summaries += summarise(values, level) if is_count else summarise(_depth(values), level, _failed)
        return summaries

    def curve(own: Hazard, rows: DesignRows, history: History, start: StartTime, at: Array) -> Sequence[Array]:
        own = own.with_event_and_start(picked, float(np.min(start)))
        if kind == "cure":
            at_rows = np.maximum(at, np.reshape(start, (1, -1, 1)))
            return summarise(_depth(own.cure_probability(rows, history, at_rows)), level, _failed)
        if counts_recurrences and kind == "hazard":
            return summarise(recurrences.recurrence_rate(own, rows, history, at), level)
        if counts_recurrences:
            return incidence(own, rows, history, start, at)
        if kind == "hazard":
            return summarise(own.marginal_hazard(rows, history, at[None, None]), level)
        return summarise(
            own.marginal_cumhaz_since(rows, history, start, at), level, _survival if kind == "survival" else None
        )

    def restricted_mean(
        own: Hazard, rows: DesignRows, history: History, start: StartTime, at: Array
    ) -> Sequence[Array]:
        own = own.with_event_and_start(None, float(start))
        (span,) = at - start
        areas = own.restricted_mean_life(rows, history, float(start), span)
        if (
            own.is_step_function and start == 0
        ):  # an area is of those who outlive its start, but a step curve can fall at 0
            areas = areas * _survival(own.marginal_cumhaz_since(rows, history, start, np.zeros(1)))[:, :, 0]
        return [np.minimum(values, span) for values in summarise(areas, level)]

    if kind == "incidence":
        found = targets.evaluate(hazard, incidence, len(recurs) * len(ESTIMATE_COLUMNS), points)
        table = _by_event(targets, list(recurs), asked, found)
        return table if event is None else table[table["event"] == event].reset_index(drop=True)
    found = targets.evaluate(
        hazard, restricted_mean if kind == "rmst" else curve, len(ESTIMATE_COLUMNS), points, kind == "rmst"
    )
    if kind == "hazard":
        found[:, (points < targets.start_per_row[:, None]) & ~targets.has_failed_by_start[:, None]] = 0.0
    return targets.to_long_table("time", asked, found, ESTIMATE_COLUMNS)


def _warn_infinite(kind: str, share: float, has_cure: bool) -> None:
    advice = " Consider kind='median'." if kind == "mean" else ""
    if has_cure:
        advice = " Those who are cured never fail. Consider a lower percentile, or predict(kind='rmst')."
    warn(
        f"The {kind} residual life is infinite in up to {100 * share:.3g}% of the posterior draws (see the column "
        f"infinite_share). Where it is, the estimate is the posterior median rather than an average.{advice}"
    )


@progress_bar.with_progress("Residual life")
def residual_life(
    hazard: Hazard, targets: PredictionRows, life: ArrayLike | None, kind: str, p: float, level: float
) -> pd.DataFrame:
    """The long table of a mean or a percentile of the life that remains after each ``life``, or else the start."""
    check_choice("kind", kind, ["mean", "median", "percentile"])
    share = 0.5 if kind == "median" else check_fraction("p", p)
    if life is None:
        asked = targets.start_per_row[:, None]
        each = [targets]
    else:
        asked = check_times("life", life)
        check_curve_table_size(len(targets.inverse_index), len(asked))
        each = [targets.with_start(float(lived)) for lived in hazard.model.data.tie_resolver.snap(asked)]
    latest = max(each, key=lambda own: np.max(own.start))
    hazard.warn_if_past_follow_up(targets.rows, latest.start_per_row[~latest.has_failed_by_start])
    latest.warn_if_failed_by_start()
    warn_of_fixed_period_covariate(hazard.model, targets.rows, np.min(asked), np.inf)

    def answer(own: Hazard, rows: DesignRows, history: History, lived: StartTime, _: Array) -> ResidualLifeSummary:
        if kind == "mean":
            return mean_residual_life(own, rows, history, float(lived), level)
        return own.residual_quantile(rows, history, float(lived), share, level)

    width = len(ResidualLifeSummary._fields)
    found = [own.evaluate(hazard, answer, width, np.zeros(1), costly=True) for own in progress_bar.track(each)]
    table = targets.to_long_table("life", asked, np.concatenate(found, axis=2), ResidualLifeSummary._fields)
    most_infinite = table["infinite_share"].max()
    if hazard.interval_method.is_posterior and most_infinite > 0:
        _warn_infinite(kind, most_infinite, hazard.model.has_cure)
        return table
    if kind == "mean":
        hazard.warn_if_mean_restricted()
    return table.drop(columns="infinite_share")
