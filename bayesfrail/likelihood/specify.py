"""From checked data and a user's options to a model."""

import math
from typing import Any

import numpy as np

from bayesfrail._decimals import widen
from bayesfrail.data import columns, subjects
from bayesfrail.data.rank import check_rank
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_quantiles, weighted_sd
from bayesfrail.errors import DataError, check_count, choose, warn
from bayesfrail.laws.flexible import FLEXIBLE
from bayesfrail.laws.frailties import NO_FRAILTY, Frailty, get_frailty
from bayesfrail.laws.lifetimes import LIFETIMES, proper_name
from bayesfrail.likelihood.model import NONPARAMETRIC, Model, Scale
from bayesfrail.limits import MAX_KNOTS, MAX_PARAMETERS


def _time_scale(data: SurvivalData) -> tuple[float, float]:
    """The log scale and the reciprocal shape of a rough Weibull fit."""
    outcome = data.outcome
    time = outcome.midpoint
    weights = data.weights.row
    if not (time > 0).any():
        raise DataError(
            f"Column '{data.name('time', 'lower')}' is 0 in every row: there is no follow-up to learn from."
        )
    with np.errstate(divide="ignore"):
        log_time = np.log(time)
        failures = weights[outcome.event].sum()
        spread = weighted_sd(log_time[outcome.event], weights[outcome.event]) if failures > 2 else 0.0
        spread = spread if spread > 1e-7 else 1.0
        top = log_time.max()
        exposure = np.exp((log_time - top) / spread)
        if outcome.start is not None:
            exposure -= np.exp((np.log(outcome.start) - top) / spread)
    return float(top + spread * math.log(np.sum(exposure * weights) / max(failures, 0.5))), spread


def _knots(knots: Any, default: int, data: SurvivalData) -> list[float]:
    outcome = data.outcome
    end = float(max(outcome.time.max(), 0 if outcome.upper is None else outcome.upper.max()))
    if knots is None or np.ndim(knots) == 0:
        informative = outcome.event if outcome.event.any() else outcome.time > 0
        times = outcome.midpoint[informative]
        weights = data.weights.row[informative]
        events = max(weights.sum(), len(times))
        count = min(default, int(events // 4)) if knots is None else check_count("knots", knots, least=0)
        placed = weighted_quantiles(times, weights, np.arange(1, min(count, MAX_KNOTS + 1) + 1) / (count + 1))
        placed = placed if count > MAX_KNOTS else np.unique(placed[placed < times.max()])
    else:
        placed = data.clock.snap(np.sort(widen(np.asarray(knots))))
        if placed.ndim != 1 or not np.all(np.diff([0, *placed, end]) > 0):
            raise ValueError(
                f"knots must be a count, or distinct times above 0 and below the last time, {end:g}; got {knots!r}."
            )
    if len(placed) > MAX_KNOTS:
        raise ValueError(f"The limit is {MAX_KNOTS} knots. For a freer baseline use baseline='nonparametric'.")
    return [*placed.tolist(), end]


def check_response(data: SurvivalData, parametric: bool, frailty: Frailty, delayed_entry: bool) -> None:
    outcome, index = data.outcome, data.frame.index
    if outcome.upper is not None and not parametric:
        raise ValueError("Interval-censored data need a parametric baseline, such as baseline='weibull' or 'spline'.")
    if outcome.upper is not None and frailty.density is None:
        raise ValueError(
            f"The {frailty.name} frailty has no density in closed form, which interval and left censoring need. "
            "Use frailty='gamma', 'invgauss' or 'lognormal'."
        )
    if parametric and (instant := (outcome.time == 0) & outcome.exact).any():
        remedy = "A parametric model gives that no probability: use a small positive time, or Interval(0, t)."
        columns.refuse(data.name("time", "lower"), "has an event at time 0", index, instant, remedy)
    if (
        frailty.most_events < len(index)
        and (events := np.bincount(data.cluster, outcome.event)).max() > frailty.most_events
    ):
        raise DataError(
            f"Cluster {columns.few(data.clusters[events > frailty.most_events])} of '{data.cluster_name}' has "
            "up to "
            f"{events.max():,.0f} events; the limit for the {frailty.name} frailty is {frailty.most_events:,}. "
            "Use frailty='gamma', 'invgauss' or 'lognormal'."
        )
    if delayed_entry and outcome.start is None:
        raise ValueError("delayed_entry=True needs entry times: write the response as Surv(entry, exit, status).")
    if delayed_entry and frailty is not NO_FRAILTY:
        if not parametric:
            raise ValueError(
                "delayed_entry=True with a frailty needs a parametric baseline, such as 'spline': it depends on the "
                "hazard before entry, which a nonparametric baseline cannot estimate."
            )
        _check_one_row_each(data)


def _check_one_row_each(data: SurvivalData) -> None:
    """Delayed entry conditions a frailty on surviving to the start of every row, as if each were a subject."""
    remedy = (
        "delayed_entry=True treats every row as a separate subject; for recurrent events or split rows leave it False."
    )
    if data.named_subjects is not None:
        if (later := data.named_subjects.follows(np.ones(len(data.cluster), bool))).any():
            columns.refuse(data.subject, "names a subject again", data.frame.index, later, remedy)
        return
    follows = subjects.joins(data.cluster, data.outcome) > 0
    if follows.mean() > subjects.CHANCE_JOINS or subjects.joins(data.cluster, data.outcome, ~data.outcome.event).any():
        warn(
            f"{follows.sum():,} rows start where another row of their cluster stops. {remedy} "
            "If they are separate subjects, say so with subject=."
        )


def specify(
    data: SurvivalData, *, baseline: str, frailty: str | None, effects: str | None, delayed_entry: bool, knots: Any
) -> Model:
    """Check the options against the data, and choose the scale."""
    name = proper_name(baseline, "baseline", [*FLEXIBLE, NONPARAMETRIC])
    family = LIFETIMES.get(name) or FLEXIBLE.get(name)
    law = get_frailty(("gamma" if data.clustered else "none") if frailty is None else frailty)
    effects = choose(
        "effects", (family.effects.name if family else "ph") if effects is None else effects, ["ph", "aft"]
    )
    if not isinstance(delayed_entry, bool | np.bool_):
        raise ValueError(f"delayed_entry must be True or False, not {delayed_entry!r}.")
    if family is None and effects != "ph":
        raise ValueError(
            "The nonparametric baseline takes effects='ph' only. For 'aft', name a baseline such as 'weibull'."
        )
    if knots is not None and name not in FLEXIBLE:
        raise ValueError(f"knots belong to the baselines {' and '.join(map(repr, FLEXIBLE))}, not to {name!r}.")
    check_response(data, family is not None, law, bool(delayed_entry))
    if data.weights.sampled and law is not NO_FRAILTY:
        data.check_weights_by_cluster("With a frailty, give each cluster one weight; or pass frailty='none'.")
    rows = data.rows
    check_rank(rows, data.design.names)

    # Centring must not change the model, as it would under ph for a family that is not closed under it.
    movable = family is None or effects == "aft" or family.proportional
    centre = [float(np.average(x, weights=data.weights.row)) * movable for x in (*rows.X, rows.offset)]
    placed = _knots(knots, FLEXIBLE[name].default_knots, data) if name in FLEXIBLE else None
    scale = Scale(centre) if family is None else Scale(centre, *_time_scale(data), placed)
    model = Model(data, name, law, effects, bool(delayed_entry), scale)
    if family is not None and model.strata * model.baseline.size > MAX_PARAMETERS:
        raise DataError(
            f"strata({', '.join(map(str, data.formula.strata))}) makes {model.strata:,} baselines; the limit is "
            f"{MAX_PARAMETERS:,} baseline parameters in all. Use cluster(), or the nonparametric baseline."
        )
    return model
