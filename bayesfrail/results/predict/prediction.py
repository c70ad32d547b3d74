"""The results of ``predict`` and ``residual_life``, computed a bounded chunk at a time.

``hazards.base`` defines parameter sets, histories and ``life``.
"""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import check_choice, check_fraction, warn
from bayesfrail.limits import check_curve_table_size
from bayesfrail.results.hazards import recurrences
from bayesfrail.results.hazards.base import Hazard, ResidualLifeSummary, StartTime
from bayesfrail.results.integration import discounted_length
from bayesfrail.results.output import TableOrDraws
from bayesfrail.results.predict.prediction_rows import PredictionRows
from bayesfrail.results.predict.subject_paths import warn_of_fixed_period_covariate
from bayesfrail.results.uncertainty import Summary
from bayesfrail.terms.design import DesignRows

CURVE_KINDS = ["survival", "hazard", "cumhaz", "rmst", "incidence", "cure"]

_NARROW_INTERVAL_RATIO = 0.8  # if the lower bound is above this share of the estimate, the delta method is left alone
_TAIL_TIME_MULTIPLE = 1e12  # the multiple of the follow-up at which the tail index is read
_MAX_HEAVY_TAIL_INDEX = 10.0  # a tail index above this does not shape the interval
_HORIZON_GROWTH = 2**0.5  # from one restricted mean to the next
_NEGLIGIBLE_RISE = 1e-4  # relative to the bound
_MAX_DISCOUNT_EXPONENT = 10.0  # a rate times a span of follow-up: even 10% a year takes a century to reach it


def _best_restricted_bound(
    hazard: Hazard, rows: DesignRows, history: History, life: float, spans: tuple[float, float], level: float
) -> Array:
    """Return each row's highest lower bound of a restricted mean, over spans that grow from ``spans[0]``.

    As the span grows the bound rises to a peak, and then falls. The spans stop short of ``spans[1]``.
    """
    span, longest = spans
    best = np.zeros(len(rows))
    rising = np.arange(len(rows))
    while rising.size and span < longest:
        areas = hazard.restricted_mean_life(rows.take(rising), history.take_clusters(rising), life, span)
        _, bound, _ = hazard.interval_method.summarise(areas, level)
        has_risen = bound > best[rising] * (1 + _NEGLIGIBLE_RISE)
        rising = rising[has_risen]
        best[rising] = bound[has_risen]
        span *= _HORIZON_GROWTH
    return best


@np.errstate(all="ignore")
def mean_residual_life(
    hazard: Hazard, rows: DesignRows, history: History, life: float, level: float
) -> ResidualLifeSummary:
    """Return the mean of the life that remains to rows that have already survived to the time ``life``.

    A survival curve that falls as ``t**-a`` has a mean only if its tail index ``a`` is above 1. Near there the mean is
    far from linear in the parameters, and the delta method fails at both ends. So by maximum likelihood:

    - the lower bound is at least that of every restricted mean, which is smaller than the mean and better known;
    - the upper bound follows the mean's factor ``1 / (a - 1)`` to the lowest plausible ``a``, and is infinite if that
      is 1.
    """
    summary = hazard.summarize_residual_life(hazard.restricted_mean_life(rows, history, life, np.inf), level)
    if hazard.interval_method.is_posterior or hazard.is_step_function:
        return summary
    estimate, lower, upper, infinite_share = summary
    is_infinite = np.isinf(estimate) & np.isinf(lower)
    is_wide = (lower < _NARROW_INTERVAL_RATIO * estimate) & (estimate > 0)
    if not (is_infinite | is_wide).any():
        return summary

    follow_up = hazard.end_of_follow_up(rows)
    far = _TAIL_TIME_MULTIPLE * (life + follow_up)
    tail_index = (
        far * hazard.with_event_and_start(None, life).marginal_hazard(rows, history, np.full((1, 1, 1), far))[:, :, 0]
    )
    index, index_lower, index_upper = hazard.interval_method.summarise(tail_index, level)
    # If the index falls this share of the way to 1, the mean grows by 1 / (1 - fall); the delta method has exp(fall).
    fall = np.where(is_wide & (index > 1) & (index < _MAX_HEAVY_TAIL_INDEX), (index - index_lower) / (index - 1), 0.0)
    upper = np.where(fall >= 1, np.inf, upper * np.exp(-fall) / (1 - fall))

    chosen = np.flatnonzero(is_wide | (is_infinite & (index <= 1) & (index_upper > 1)))
    halvings = np.ceil(np.log2(follow_up / estimate[chosen].min(initial=follow_up))) + 2
    spans = (follow_up / 2**halvings, far)  # every row then meets the same spans, whichever others are asked for
    restricted = _best_restricted_bound(hazard, rows.take(chosen), history.take_clusters(chosen), life, spans, level)
    lower[chosen] = np.where(is_infinite[chosen], restricted, np.maximum(restricted, lower[chosen]))
    return np.vstack([estimate, lower, upper, infinite_share])


def _survival(cumhaz: Array) -> Array:
    return np.exp(-cumhaz)


def recurrence_flags(hazard: Hazard) -> dict[str, bool]:
    """Return, for each event by its name, whether it can happen again."""
    return {"event": True} if recurrences.has_recurrent_formula(hazard.model) else hazard.is_recurrent_by_event


def check_event(hazard: Hazard, kind: str, event: str | None) -> None:
    """Raise an error if the model lacks ``event``, or if this kind of curve does not take it."""
    terminal = [name for name, recurs in hazard.is_recurrent_by_event.items() if not recurs]
    hazard.with_event_and_start(event, 0.0)
    if event is not None and kind in ("survival", "rmst") and terminal != [event]:
        raise ValueError(
            f"kind={kind!r} is of freedom from every event that ends follow-up, so it takes no event=. "
            f"For '{event}' itself, ask for kind='incidence', 'hazard' or 'cumhaz'."
        )


def check_discount(kind: str, discount: object) -> float:
    """Return ``discount`` as a float, if it is a rate that this kind of curve takes."""
    if isinstance(discount, bool) or not isinstance(discount, numbers.Real) or not 0 <= float(discount) < np.inf:
        raise ValueError(f"discount must be one finite rate, 0 or more, per unit of the data's time; got {discount!r}.")
    if discount and kind != "rmst":
        raise ValueError(f"discount= weights the time lived, so it goes with kind='rmst', and not with kind={kind!r}.")
    return float(discount)


def warn_of_steep_discount(hazard: Hazard, discount: float, span: float) -> None:
    """Warn if a discount leaves nothing of times within both the ``span`` asked for and the length of follow-up."""
    if not discount:
        return
    response = hazard.model.data.response
    span = min(span, response.time.max() - response.entry.min())
    if discount * span > _MAX_DISCOUNT_EXPONENT:
        warn(
            f"discount={discount:g} halves the value of time every {np.log(2) / discount:.3g} units of the data's "
            f"time, so hardly any is left after {span:g}. If the rate is yearly and the times are in days, pass "
            f"discount={discount:g} / 365.25."
        )


def warn_of_early_times(hazard: Hazard, prediction_rows: PredictionRows, times: ArrayLike) -> None:
    """Warn if some rows start after some of the times, which suggests that the times were counted from the start."""
    first = hazard.model.data.tie_resolver.snap(check_times("times", times)).min()
    is_late = (prediction_rows.start_per_row > first) & ~prediction_rows.has_failed_by_start
    if is_late.any():
        warn(
            f"Rows {prediction_rows.format_labels(is_late)} start after time {first:g}, and times count from 0, "
            "as start does. Before its start a subject is known to be alive, "
            "so its survival is 1 and nothing is counted."
        )


@progress_bar.with_progress("Predicting")
def predict(
    hazard: Hazard,
    prediction_rows: PredictionRows,
    times: ArrayLike,
    kind: str,
    level: float,
    event: str | None = None,
    discount: float = 0.0,
) -> TableOrDraws:
    """Return the long table or the draws of one kind of curve, for rows that are alive at their start."""
    check_choice("kind", kind, CURVE_KINDS)
    check_event(hazard, kind, event)
    discount = check_discount(kind, discount)
    asked_times = check_times("times", times)
    check_curve_table_size(len(prediction_rows.inverse_index), len(asked_times))
    snapped = hazard.model.data.tie_resolver.snap(asked_times)
    if not np.ndim(prediction_rows.start) and (snapped < prediction_rows.start).any():
        raise ValueError(
            f"times count from 0, as start does, so none may be before {prediction_rows.start:g}; "
            f"got {snapped.min():g}."
        )
    selected_event = event if kind in ("hazard", "cumhaz") else None
    hazard.with_event_and_start(selected_event, 0.0).warn_if_past_follow_up(prediction_rows.rows, snapped)
    prediction_rows.warn_if_failed_by_start()
    warn_of_steep_discount(hazard, discount, snapped.max() - np.min(prediction_rows.start))
    if kind != "hazard":
        warn_of_fixed_period_covariate(
            hazard.model, prediction_rows.rows, prediction_rows.start_per_row.min(), snapped.max()
        )
    method = hazard.interval_method
    summarise = method.summarise
    summarise_probability = method.summarise_probability
    recurs = recurrence_flags(hazard) if kind in ("hazard", "cumhaz", "incidence") else hazard.is_recurrent_by_event
    counts_recurrences = recurs != hazard.is_recurrent_by_event
    method.check_size(len(prediction_rows.index) * len(snapped) * (len(recurs) if kind == "incidence" else 1))

    @np.errstate(divide="ignore", invalid="ignore")
    def incidence(hazard: Hazard, rows: DesignRows, history: History, start: StartTime, at: Array) -> Summary:
        """Summarise a probability by way of its cumulative hazard, as survival is, and a count on the log scale."""
        if counts_recurrences:
            return summarise(recurrences.expected_count(hazard, rows, history, start, at), level)
        by_event = zip(recurs.values(), hazard.incidence(rows, history, start, at))
        return np.concatenate(
            [
                summarise(values, level) if is_count else summarise_probability(values, level)
                for is_count, values in by_event
            ]
        )

    def curve(hazard: Hazard, rows: DesignRows, history: History, start: StartTime, at: Array) -> Summary:
        hazard = hazard.with_event_and_start(selected_event, float(np.min(start)))
        if kind == "cure":
            at_rows = np.maximum(at, np.reshape(start, (1, -1, 1)))
            return summarise_probability(hazard.cure_probability(rows, history, at_rows), level)
        if counts_recurrences and kind == "hazard":
            return summarise(recurrences.recurrence_rate(hazard, rows, history, at), level)
        if counts_recurrences:
            return incidence(hazard, rows, history, start, at)
        if kind == "hazard":
            return summarise(hazard.marginal_hazard(rows, history, at[None, None]), level)
        return summarise(
            hazard.marginal_cumhaz_since(rows, history, start, at), level, _survival if kind == "survival" else None
        )

    def restricted_mean(hazard: Hazard, rows: DesignRows, history: History, start: StartTime, at: Array) -> Summary:
        hazard = hazard.with_event_and_start(None, float(start))
        (span,) = at - start
        areas = hazard.restricted_mean_life(rows, history, float(start), span, discount)
        # An area is conditional on survival past its start, but a step curve can fall at time 0.
        if hazard.is_step_function and start == 0:
            areas = areas * _survival(hazard.marginal_cumhaz_since(rows, history, start, np.zeros(1)))[:, :, 0]
        return np.minimum(summarise(areas, level), discounted_length(span, discount))

    if kind == "incidence":
        estimates = prediction_rows.evaluate(
            hazard, incidence, len(recurs) * method.n_columns, snapped, batch_size=hazard.incidence_batch_size
        )
        by_event = dict(zip(recurs, np.split(estimates, len(recurs))))
        names = list(recurs) if event is None else [event]
        keys = {"event": np.array(names, object), "time": asked_times}
        return prediction_rows.label(method, kind, np.stack([by_event[name] for name in names], axis=2), keys)
    estimates = prediction_rows.evaluate(
        hazard, restricted_mean if kind == "rmst" else curve, method.n_columns, snapped, kind == "rmst"
    )
    if kind == "hazard":
        is_before_start = snapped < prediction_rows.start_per_row[:, None]
        estimates[:, is_before_start & ~prediction_rows.has_failed_by_start[:, None]] = 0.0
    return prediction_rows.label(method, kind, estimates, {"time": asked_times})


def _warn_infinite(hazard: Hazard, kind: str, share: float) -> None:
    """Warn that a residual life is infinite in a share of the draws."""
    percent = f"up to {100 * share:.3g}%"
    if hazard.is_step_function:
        warn(
            f"The {kind} residual life ends past the last observed time, where the curve is unknown, in {percent} of "
            "the draws. Those draws are inf. To extrapolate, fit a parametric baseline."
        )
        return
    advice = " Consider kind='median'." if kind == "mean" else ""
    if hazard.has_cure:
        advice = " Those who are cured never fail. Consider a lower percentile, or predict(kind='rmst')."
    where = "draws."
    if not hazard.interval_method.keeps_draws:
        where = (
            "posterior draws (see the column infinite_share). Where it is, the estimate is the posterior median "
            "rather than an average."
        )
    warn(f"The {kind} residual life is infinite in {percent} of the {where}{advice}")


@progress_bar.with_progress("Residual life")
def residual_life(
    hazard: Hazard, prediction_rows: PredictionRows, life: ArrayLike | None, kind: str, p: float, level: float
) -> TableOrDraws:
    """Return a mean or a percentile of the life left after each ``life``, or else after each row's start."""
    check_choice("kind", kind, ["mean", "median", "percentile"])
    share = 0.5 if kind == "median" else check_fraction("p", p)
    if life is None:
        asked = prediction_rows.start_per_row
        rows_by_life = [prediction_rows]
    else:
        asked = check_times("life", life)
        check_curve_table_size(len(prediction_rows.inverse_index), len(asked))
        rows_by_life = [
            prediction_rows.with_start(float(lived)) for lived in hazard.model.data.tie_resolver.snap(asked)
        ]
    method = hazard.interval_method
    method.check_size(len(prediction_rows.index) * len(rows_by_life))
    latest = max(rows_by_life, key=lambda at_life: np.max(at_life.start))
    hazard.warn_if_past_follow_up(prediction_rows.rows, latest.start_per_row[~latest.has_failed_by_start])
    latest.warn_if_failed_by_start()
    warn_of_fixed_period_covariate(hazard.model, prediction_rows.rows, np.min(asked), np.inf)

    def estimand(hazard: Hazard, rows: DesignRows, history: History, lived: StartTime, _: Array) -> ResidualLifeSummary:
        if kind == "mean":
            return mean_residual_life(hazard, rows, history, float(lived), level)
        return hazard.residual_quantile(rows, history, float(lived), share, level)

    by_life = [
        at_life.evaluate(hazard, estimand, method.n_columns + 1, np.zeros(1), costly=True)
        for at_life in progress_bar.track(rows_by_life)
    ]
    estimates, (infinite_share,) = np.split(np.concatenate(by_life, axis=2), [-1])
    if life is None:
        result = prediction_rows.label(method, "residual_life", estimates, {}, life=asked)
    else:
        result = prediction_rows.label(method, "residual_life", estimates, {"life": asked})
    if method.is_posterior and (infinite_share > 0).any():
        _warn_infinite(hazard, kind, np.nanmax(infinite_share))
        if not method.keeps_draws:
            result["infinite_share"] = infinite_share[prediction_rows.inverse_index].ravel()
    elif kind == "mean":
        hazard.warn_if_mean_restricted()
    return result
