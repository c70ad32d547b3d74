"""Predictions and residual life, worked out a bounded chunk at a time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail import _progress
from bayesfrail._types import Array
from bayesfrail.data.design import Rows
from bayesfrail.errors import check_fraction, choose, warn
from bayesfrail.laws.history import History
from bayesfrail.laws.residual import check_times
from bayesfrail.results.hazards import Hazard, Remaining
from bayesfrail.results.targets import COLUMNS, Targets


def _survival(cumhaz: Array) -> Array:
    return np.exp(-cumhaz)


def _failed(cumhaz: Array) -> Array:
    return -np.expm1(-cumhaz)


@np.errstate(divide="ignore")
def _depth(chance: Array) -> Array:
    """The inverse of ``_failed``."""
    return -np.log1p(-np.minimum(chance, 1))


def _check_start(start: float, points: Array) -> float:
    if np.ndim(start):
        raise ValueError(f"start must be one time, not {start!r}.")
    (checked,) = check_times("start", start)
    if (points < checked).any():
        raise ValueError(f"times count from 0, as start does, so none may be before {checked:g}; got {points.min():g}.")
    return float(checked)


def _incidence(hazard: Hazard, targets: Targets, points: Array, start: float, level: float) -> pd.DataFrame:
    """The interval of a chance is symmetric where that of survival is, and that of a count on the log scale."""

    @np.errstate(divide="ignore", invalid="ignore")
    def curves(own: Hazard, rows: Rows, history: History, at: Array) -> Sequence[Array]:
        summaries: list[Array] = []
        for recurs, values in zip(hazard.recurs.values(), own.incidence(rows, history, start, at)):
            given = (values, level) if recurs else (_depth(values), level, _failed)
            summaries += hazard.spread.summarise(*given)
        return summaries

    names = list(hazard.recurs)
    wide = targets.table(hazard, "time", points, curves, [f"{name}::{column}" for name in names for column in COLUMNS])
    by_row = np.arange(len(wide)).reshape(len(targets.back), 1, len(points)).repeat(len(names), axis=1).ravel()
    event = np.tile(np.arange(len(names)).repeat(len(points)), len(targets.back))
    table = wide[["row", "time"]].iloc[by_row].reset_index(drop=True)
    table.insert(1, "event", np.array(names, object)[event])
    for column in COLUMNS:
        table[column] = wide[[f"{name}::{column}" for name in names]].to_numpy()[by_row, event]
    return table


def check_event(hazard: Hazard, kind: str, event: str | None) -> None:
    """Refuse an event that the model lacks, or that this kind of curve does not take."""
    ending = [name for name, recurs in hazard.recurs.items() if not recurs]
    hazard.about(event, 0.0)
    if event is not None and kind in ("survival", "rmst") and ending != [event]:
        raise ValueError(
            f"kind={kind!r} is of freedom from every event that ends follow-up, so it takes no event=. "
            f"For '{event}' itself, ask for kind='incidence', 'hazard' or 'cumhaz'."
        )


@_progress.titled("Predicting")
def predict(
    hazard: Hazard,
    targets: Targets,
    times: ArrayLike,
    kind: str,
    level: float,
    event: str | None = None,
    start: float = 0.0,
) -> pd.DataFrame:
    """The long table of one kind of curve."""
    choose("kind", kind, ["survival", "hazard", "cumhaz", "rmst", "incidence", "cure"])
    check_event(hazard, kind, event)
    points = check_times("times", times)
    (start,) = hazard.model.data.clock.snap(np.array([_check_start(start, points)]))
    summarise = hazard.spread.summarise
    if kind == "incidence":
        table = _incidence(hazard, targets, points, start, level)
        return table if event is None else table[table["event"] == event].reset_index(drop=True)
    hazard = hazard.about(event if kind in ("hazard", "cumhaz") else None, start)

    def curve(own: Hazard, rows: Rows, history: History, at: Array) -> Sequence[Array]:
        if kind == "hazard":
            return summarise(own.marginal_hazard(rows, history, at[None, None]), level)
        if kind == "cure":
            return summarise(_depth(own.cured(rows, history, at[None, None])), level, _failed)
        return summarise(own.since(rows, history, start, at), level, _survival if kind == "survival" else None)

    def restricted_mean(own: Hazard, rows: Rows, history: History, at: Array) -> Sequence[Array]:
        (span,) = np.maximum(at - start, 0)
        areas = own.area(rows, history, start, span)
        if own.steps and start == 0:  # an area is of those who outlive its start, but a step curve can fall at 0
            areas = areas * _survival(own.since(rows, history, start, np.zeros(1)))[:, :, 0]
        return [np.minimum(values, span) for values in summarise(areas, level)]

    if kind == "rmst":
        return targets.table(hazard, "time", points, restricted_mean, COLUMNS, one_by_one=True)
    return targets.table(hazard, "time", points, curve, COLUMNS)


def _warn_infinite(kind: str, share: float, has_cure: bool) -> None:
    advice = " Consider kind='median'." if kind == "mean" else ""
    if has_cure:
        advice = " Those who are cured never fail. Consider a lower percentile, or predict(kind='rmst')."
    warn(
        f"The {kind} residual life is infinite in up to {100 * share:.3g}% of the posterior draws (see the column "
        f"infinite_share). Where it is, the estimate is the posterior median rather than an average.{advice}"
    )


@_progress.titled("Residual life")
def residual_life(hazard: Hazard, targets: Targets, life: ArrayLike, kind: str, p: float, level: float) -> pd.DataFrame:
    """The long table of a mean or a percentile of the life that remains."""
    choose("kind", kind, ["mean", "median", "percentile"])
    share = 0.5 if kind == "median" else check_fraction("p", p)
    points = check_times("life", life)

    def answer(own: Hazard, rows: Rows, history: History, at: Array) -> Remaining:
        (lived,) = at
        if kind == "mean":
            return own.remaining(own.area(rows, history, lived, np.inf), level)
        return own.quantile(rows, history, lived, share, level)

    table = targets.table(hazard, "life", points, answer, Remaining._fields, one_by_one=True)
    most_infinite = table["infinite_share"].max()
    if hazard.spread.sampled and most_infinite > 0:
        _warn_infinite(kind, most_infinite, hazard.model.has_cure)
        return table
    if kind == "mean":
        hazard.warn_restricted_mean()
    return table.drop(columns="infinite_share")
