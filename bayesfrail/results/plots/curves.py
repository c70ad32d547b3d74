"""Plots of a fit's curves for some subjects. Each takes an Axes, or makes one, and returns it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime.display import (
    INCIDENCE_PANEL_SIZE,
    escape_label,
    format_axes,
    format_incidence_axes,
    get_or_create_axes,
    get_or_create_panels,
    plot_curve_with_band,
)
from bayesfrail._types import Array, TableLike
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.plots import estimates
from bayesfrail.results.predict import prediction, risk_scores
from bayesfrail.results.predict.fitted_subjects import FittedSubjects
from bayesfrail.results.predict.prediction_rows import ESTIMATE_COLUMNS, PredictionRows
from bayesfrail.results.predict.requests import (
    ConditionalOption,
    build_request,
    is_column_name,
    is_fitted_option,
    read_start,
    rows_for_fitted_subjects,
    take_fitted_rows,
)
from bayesfrail.results.standardize.contrasts import StandardizedContrast

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 6
_MOST_LABELS = 12
_TYPICAL_RISKS = np.array([0.1, 0.5, 0.9])  # quantiles
_HEADROOM = 1.05
_STEP_POINTS = 401
_SMOOTH_POINTS = 101
_RESIDUAL_POINTS = 21  # fewer, since each may need an integral
_MOST_ROWS_IN_STEPS = 2000  # the mean curve of more has steps too small to see, and each point is dear
_CONTRAST_PANEL = (6.4, 4.8)  # inches


def _typical_rows(hazard: Hazard, shown: list[str]) -> Array:
    """The positions of every kind of row in the data or, if those are many, of three spread over the risk."""
    data = hazard.model.data
    if not shown:
        return np.zeros(1, np.int64)
    kinds = data.frame.reset_index(drop=True).drop_duplicates(shown).sort_values(shown)
    if len(kinds) <= _MOST_CURVES:
        return kinds.index.to_numpy()
    first = np.sort(hazard.model.subjects.first_rows)
    scores = risk_scores.compute_risk_scores(*hazard.primary_hazard_and_rows(data.rows.take(first)))
    order = first[np.argsort(scores, kind="stable")]
    reached = np.cumsum(data.weights.row_weights[order])
    return order[np.searchsorted(reached, _TYPICAL_RISKS * reached[-1], side="right")]


def _spelt(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _label(row: dict[str, object]) -> str | None:
    return ", ".join(f"{name}={_spelt(value)}" for name, value in row.items()) or None


def _typical_subjects(model: Model) -> FittedSubjects:
    """Return a few of the subjects still at risk, spread over the lengths of their follow-up."""
    subjects = FittedSubjects.from_frame(model, None)
    running = np.flatnonzero(~subjects.has_failed)
    if not running.size:
        raise ValueError("No fitted subject is still at risk. Pass newdata and a start, or conditional=True.")
    order = running[np.argsort(subjects.end_of_follow_up[running], kind="stable")]
    return subjects.take(np.unique(order[(_TYPICAL_RISKS * len(order)).astype(int)]))


def _targets(
    hazard: Hazard, newdata: TableLike | None, conditional: ConditionalOption, start: float | str | None = None
) -> tuple[Hazard, PredictionRows, list[str | None]]:
    """The rows to draw, numbered from 0, with the hazard that knows them and their labels."""
    model = hazard.model
    data = model.data
    shown = list(data.design.input_columns)
    if conditional:
        shown += [name for grouping in data.groupings for name in data.grouping_columns(grouping)]
    if newdata is not None:
        hazard, targets, frame = build_request(hazard, newdata, conditional, start=start)
    else:
        subjects = _typical_subjects(model) if is_fitted_option(conditional) else None
        chosen = _typical_rows(hazard, shown) if subjects is None else subjects.last_rows
        frame = data.frame.iloc[chosen]
        begins = None if start is None else read_start(data, "start", start, data.source_frame.iloc[chosen])
        if subjects is None:
            targets = PredictionRows.from_rows(
                *take_fitted_rows(model, chosen, bool(conditional)), 0.0 if begins is None else begins
            )
        else:
            targets = rows_for_fitted_subjects(model, subjects, None, begins)
    named = [name for name in dict.fromkeys(shown) if name in frame]
    labels: list[str | None] = [None for _ in range(len(frame))]
    if named and len(frame) <= _MOST_LABELS:
        labels = [_label(row) for row in frame[named].to_dict("records")]
    return hazard, replace(targets, index=pd.RangeIndex(len(frame))), labels


def _follow_up_grid(hazard: Hazard, targets: PredictionRows, steps: bool) -> Array:
    """Return times from the rows' first start to the end of follow-up, which include the starts of a few rows."""
    first = targets.start_per_row.min()
    last = hazard.end_of_follow_up(targets.rows)
    if first > 0 and first >= last:
        raise ValueError(f"The follow-up ends at {last:g}, which is not after start={first:g}. Give times= to draw.")
    grid = np.linspace(first, last, _STEP_POINTS if steps else _SMOOTH_POINTS)
    return np.union1d(grid, np.minimum(targets.start_per_row[:_MOST_LABELS], last))


def _curves_from_start(
    hazard: Hazard, targets: PredictionRows, times: ArrayLike, kind: str, level: float, event: str | None
) -> pd.DataFrame:
    """Return the table of predictions, with NaN before each row's start so that nothing is drawn there."""
    table = prediction.predict(hazard, targets, times, kind, level, event)
    is_early = (
        hazard.model.data.tie_resolver.snap(table["time"].to_numpy())
        < targets.start_per_row[targets.inverse_index][table["row"]]
    )
    table.loc[is_early, ESTIMATE_COLUMNS] = np.nan
    return table


def _draw(table: pd.DataFrame, x: str, labels: list[str | None], steps: bool, ax: Axes | None) -> Axes:
    """A band without an upper bound runs off the top."""
    ax = get_or_create_axes(ax)
    finite = table.replace(np.inf, np.nan)
    is_open = np.isinf(table["upper"]) & finite["estimate"].notna()
    top = finite[["estimate", "upper"]].max(axis=None) * _HEADROOM
    by_row = finite.assign(upper=finite["upper"].mask(is_open, top)).sort_values(x).groupby("row")
    for label, (_, curve) in zip(labels, by_row):
        plot_curve_with_band(ax, curve[x], curve["estimate"], curve["lower"], curve["upper"], label, steps)
    ax.set_ylim(0, top if is_open.any() else None)
    ax.margins(x=0)
    return ax


def time_axis_label(hazard: Hazard) -> str:
    return str(hazard.model.data.formula.response.get("time", "time"))


def plot_survival_or_hazard(
    hazard: Hazard,
    kind: str,
    newdata: TableLike | None,
    times: ArrayLike | None,
    conditional: ConditionalOption,
    level: float,
    ax: Axes | None,
    event: str | None = None,
) -> Axes:
    """Survival curves or hazards, with their bands."""
    hazard = hazard.with_event_and_start(event, 0.0)
    hazard, targets, labels = _targets(hazard, newdata, conditional)
    steps = hazard.is_step_function and kind == "survival"
    if times is None:
        grid = _follow_up_grid(hazard, targets, steps)
        times = grid[grid > 0] if kind == "hazard" else grid  # a hazard may be infinite at 0
    table = _curves_from_start(hazard, targets, times, kind, level, event)
    ax = _draw(table, "time", labels, steps, ax)
    return format_axes(ax, time_axis_label(hazard), kind if event is None else f"{kind} of {event}")


def plot_incidence(
    hazard: Hazard,
    newdata: TableLike | None,
    times: ArrayLike | None,
    event: str | None,
    start: float | str | None,
    conditional: ConditionalOption,
    level: float,
    ax: Axes | Sequence[Axes] | None,
) -> Axes | Figure:
    """A panel for each event, or for the one named."""
    hazard, targets, labels = _targets(hazard, newdata, conditional, start)
    if times is None:
        times = _follow_up_grid(hazard, targets, hazard.is_step_function)
    by_event = _curves_from_start(hazard, targets, times, "incidence", level, event).groupby("event", sort=False)
    recurs = prediction.recurrence_flags(hazard)
    grid = get_or_create_panels(by_event.ngroups, 2, INCIDENCE_PANEL_SIZE, ax)
    for own, (name, table) in zip(grid, by_event):
        _draw(table, "time", labels, hazard.is_step_function, own)
        format_incidence_axes(own, str(name), time_axis_label(hazard), recurs[str(name)])
    first, *others = grid
    return first.figure if others else first


def _while_reached(hazard: Hazard, targets: PredictionRows, end: float, p: float) -> float:
    """Up to when a share ``p`` of some row's survivors is not cured, so that their percentile is finite."""
    cured = prediction.predict(hazard, targets, np.linspace(0, end, _STEP_POINTS), "cure", 0.5)
    last = cured.loc[cured["estimate"] < 1 - p, "time"].max()
    if not last > 0:
        raise ValueError(
            f"Over {1 - p:.0%} of these subjects are cured, so that residual life is infinite. Ask for "
            "kind='percentile' with a smaller p."
        )
    return float(last)


def plot_residual_life(
    hazard: Hazard,
    life: ArrayLike | None,
    newdata: TableLike | None,
    kind: str,
    p: float,
    conditional: ConditionalOption,
    level: float,
    ax: Axes | None,
) -> Axes:
    """A mean or a percentile of the life that remains, against the time survived."""
    if is_column_name(life):
        raise ValueError(f"life must be the times to draw at, not {life!r}. For a column of them, use residual_life().")
    latest = hazard.model.data.response.end_of_follow_up if life is None else check_times("life", life).max()
    hazard, targets, labels = _targets(hazard, newdata, conditional, latest)
    targets = targets.with_start(0.0)
    if life is None:
        end = hazard.end_of_follow_up(targets.rows)
        if hazard.model.has_cure and kind != "mean":
            end = _while_reached(hazard, targets, end, 0.5 if kind == "median" else p)
        life = np.linspace(0, end, _RESIDUAL_POINTS)
    table = prediction.residual_life(hazard, targets, life, kind, p, level)
    ax = _draw(table, "life", labels, False, ax)
    measure = f"{100 * p:g}th percentile of" if kind == "percentile" else kind
    return format_axes(ax, "time survived", f"{measure} residual life")


def _draw_contrast(ax: Axes, asked: StandardizedContrast, tables: list[pd.DataFrame], measure: str) -> None:
    """``tables`` has one for each value but the reference."""
    reference, *others = asked.values
    for value, table in zip(others, tables):
        curve = table.replace(np.inf, np.nan).sort_values("time")
        label = f"{_label({asked.by: value})} against {_spelt(reference)}"
        plot_curve_with_band(
            ax, curve["time"], curve["estimate"], curve["lower"], curve["upper"], label, asked.is_step_function
        )
    ax.axhline(1.0 if asked.scale == "ratio" else 0.0, color="0.4", linestyle="--", linewidth=1)
    ax.margins(x=0)
    if asked.scale == "ratio":
        ax.set_yscale("log", nonpositive="mask")
        estimates.format_log_axis(ax.yaxis)
    format_axes(ax, time_axis_label(asked.hazard), f"{asked.scale} of {measure}")


def plot_contrast(
    asked: StandardizedContrast, times: ArrayLike | None, level: float, ax: Axes | Sequence[Axes] | None
) -> Axes | Figure:
    """One panel or, for incidence, one for each event."""
    hazard = asked.hazard
    if times is None:
        steps_show = asked.is_step_function and len(hazard.model.data.rows) <= _MOST_ROWS_IN_STEPS
        times = np.linspace(0, asked.end_of_follow_up(), _STEP_POINTS if steps_show else _SMOOTH_POINTS)
    tables = asked.tables_by_value(times, level)
    if asked.kind != "incidence":
        (only,) = get_or_create_panels(1, 1, _CONTRAST_PANEL, ax)
        _draw_contrast(only, asked, tables, "survival" if asked.kind == "survival" else "restricted mean survival")
        return only
    grid = get_or_create_panels(len(asked.events), 2, INCIDENCE_PANEL_SIZE, ax)
    for own, name in zip(grid, asked.events):
        measure = "mean number" if hazard.is_recurrent_by_event[name] else "cumulative incidence"
        _draw_contrast(own, asked, [table[table["event"] == name] for table in tables], measure)
        own.set_title(escape_label(name))
    first, *others = grid
    return first.figure if others else first
