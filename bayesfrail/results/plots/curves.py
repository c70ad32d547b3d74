"""Plots of a fit's predicted curves, contrasts and hazard ratios against time.

Each plot draws on the Axes given, or on new ones, and returns them; or the Figure, if it has more than one panel.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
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
)
from bayesfrail._runtime.overlay import (
    BandedCurve,
    CurveStyle,
    draw_curves,
    hazard_limits,
    limits_from_zero,
    survival_limits,
)
from bayesfrail._types import Array, TableLike
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.imputations.tables import common_covariates, end_of_follow_up, tabulate_predictions
from bayesfrail.results.output import ESTIMATE_COLUMNS
from bayesfrail.results.plots import estimates
from bayesfrail.results.predict import prediction, risk_scores
from bayesfrail.results.predict.fitted_subjects import FittedSubjects
from bayesfrail.results.predict.prediction_rows import PredictionRows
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

_MAX_CURVES = 6  # drawn by default, one for each covariate pattern
_MAX_LABELS = 12  # in a legend
_MAX_LABEL_COLUMNS = 12  # with more, a curve's label names only the first few
_TYPICAL_QUANTILES = np.array([0.1, 0.5, 0.9])  # of risk or of follow-up, at which typical subjects are chosen
_N_STEP_POINTS = 401
_N_SMOOTH_POINTS = 101
_N_RESIDUAL_LIFE_POINTS = 21  # fewer, since each may need an integral
_MAX_ROWS_FOR_STEPS = 2000  # with more rows the mean curve's steps are too small to see, and each point is costly
_CONTRAST_PANEL_SIZE = (6.4, 4.8)  # inches


def _typical_rows(hazard: Hazard, label_columns: list[str]) -> Array:
    """Return the position of one fitted row for each distinct pattern of the columns ``label_columns``.

    If the patterns are many, return instead three subjects' first rows, at low, median and high risk. A pooled fit
    takes rows with no imputed value, if it has any.
    """
    data = hazard.model.data
    if not label_columns:
        return np.zeros(1, np.int64)
    first_rows = np.sort(hazard.model.subjects.first_rows)
    is_observed = common_covariates(hazard, label_columns).notna().all(axis=1).to_numpy()
    is_candidate = is_observed | (not hazard.imputations or not is_observed[first_rows].any())
    patterns = data.frame.reset_index(drop=True)[is_candidate].drop_duplicates(label_columns).sort_values(label_columns)
    if len(patterns) <= _MAX_CURVES:
        return patterns.index.to_numpy()
    first_rows = first_rows[is_candidate[first_rows]]
    rows = data.rows.take(first_rows)
    scores = sum(
        risk_scores.compute_risk_scores(*one.primary_hazard_and_rows(rows)) for one in hazard.imputations or [hazard]
    )
    order = first_rows[np.argsort(scores, kind="stable")]
    cumulative_weight = np.cumsum(data.weights.row_weights[order])
    return order[np.searchsorted(cumulative_weight, _TYPICAL_QUANTILES * cumulative_weight[-1], side="right")]


def _format_value(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _legend_label(row: dict[str, object]) -> str | None:
    parts = [f"{name}={_format_value(value)}" for name, value in row.items() if not pd.isna(value)]
    return ", ".join(parts if len(parts) <= _MAX_LABEL_COLUMNS else [*parts[:4], "..."]) or None


def _index_labels(index: pd.Index) -> list[str | None] | None:
    """Return a legend label for each entry of the user's index, or None if it only numbers the rows or has repeats."""
    if not index.is_unique:
        return None
    if isinstance(index, pd.MultiIndex):
        return [", ".join(map(_format_value, entry)) for entry in index]
    if not pd.api.types.is_numeric_dtype(index):
        return list(index.astype(str))
    return None if index.name is None else [f"{index.name}={entry}" for entry in index]


def _typical_subjects(model: Model) -> FittedSubjects:
    """Return a few of the subjects still at risk, spread over the lengths of their follow-up."""
    subjects = FittedSubjects.from_frame(model, None)
    at_risk = np.flatnonzero(~subjects.has_failed)
    if not at_risk.size:
        raise ValueError("No fitted subject is still at risk. Pass newdata and a start, or conditional=True.")
    order = at_risk[np.argsort(subjects.end_of_follow_up[at_risk], kind="stable")]
    return subjects.take(np.unique(order[(_TYPICAL_QUANTILES * len(order)).astype(int)]))


def _rows_to_draw(
    hazard: Hazard, newdata: TableLike | None, conditional: ConditionalOption, start: float | str | None = None
) -> tuple[Hazard, PredictionRows, list[str | None]]:
    """Return a hazard that can evaluate the rows to draw, those rows numbered from 0, and their legend labels."""
    model = hazard.model
    data = model.data
    label_columns = list(data.design.input_columns)
    if conditional:
        label_columns += [name for grouping in data.groupings for name in data.grouping_columns(grouping)]
    if newdata is not None:
        hazard, rows, frame = build_request(hazard, newdata, conditional, start=start)
    else:
        subjects = _typical_subjects(model) if is_fitted_option(conditional) else None
        chosen = _typical_rows(hazard, label_columns) if subjects is None else subjects.last_rows
        frame = (data.frame if subjects is None else common_covariates(hazard, label_columns)).iloc[chosen]
        start_times = None if start is None else read_start(data, "start", start, data.source_frame.iloc[chosen])
        if subjects is None:
            rows = PredictionRows.from_rows(
                *take_fitted_rows(model, chosen, bool(conditional)), 0.0 if start_times is None else start_times
            )
        else:
            rows = rows_for_fitted_subjects(model, subjects, None, start_times)
    available = [name for name in dict.fromkeys(label_columns) if name in frame]
    labels: list[str | None] = [None for _ in range(len(frame))]
    if available and len(frame) <= _MAX_LABELS:
        labels = [_legend_label(row) for row in frame[available].to_dict("records")]
    if newdata is not None and len(frame) <= _MAX_LABELS:
        labels = _index_labels(frame.index) or labels
    return hazard, replace(rows, index=pd.RangeIndex(len(frame))), labels


def _follow_up_grid(hazard: Hazard, prediction_rows: PredictionRows, is_step_function: bool) -> Array:
    """Return times from the rows' first start to the end of follow-up, which include the starts of a few rows."""
    first = prediction_rows.start_per_row.min()
    last = end_of_follow_up(hazard, prediction_rows.rows)
    if first > 0 and first >= last:
        raise ValueError(f"The follow-up ends at {last:g}, which is not after start={first:g}. Give times= to draw.")
    grid = np.linspace(first, last, _N_STEP_POINTS if is_step_function else _N_SMOOTH_POINTS)
    return np.union1d(grid, np.minimum(prediction_rows.start_per_row[:_MAX_LABELS], last))


def mean_curve_grid(hazard: Hazard, end: float, is_step_function: bool) -> Array:
    """Return times from 0 to ``end`` at which to draw a curve that is averaged over the subjects."""
    are_steps_visible = is_step_function and len(hazard.model.data.rows) <= _MAX_ROWS_FOR_STEPS
    return np.linspace(0, end, _N_STEP_POINTS if are_steps_visible else _N_SMOOTH_POINTS)


def _predict(
    hazard: Hazard, rows: PredictionRows, times: ArrayLike, kind: str, level: float, event: str | None = None
) -> pd.DataFrame:
    estimand = partial(prediction.predict, times=times, kind=kind, level=level, event=event)
    return tabulate_predictions(estimand, hazard, rows, kind, level)


def _curves_from_start(
    hazard: Hazard, rows: PredictionRows, times: ArrayLike, kind: str, level: float, event: str | None
) -> pd.DataFrame:
    """Return the table of predictions, with NaN before each row's start so that nothing is drawn there."""
    table = _predict(hazard, rows, times, kind, level, event)
    is_early = (
        hazard.model.data.tie_resolver.snap(table["time"].to_numpy())
        < rows.start_per_row[rows.inverse_index][table["row"]]
    )
    table.loc[is_early, ESTIMATE_COLUMNS] = np.nan
    return table


def _curve(table: pd.DataFrame, label: str | None, x: str = "time") -> BandedCurve:
    """Return the curve in a table of estimates, in the order of the column ``x``. An infinite estimate is a gap."""
    positions, estimate, lower, upper = table.sort_values(x, kind="stable")[[x, *ESTIMATE_COLUMNS]].to_numpy(float).T
    return BandedCurve(positions, np.where(np.isinf(estimate), np.nan, estimate), lower, upper, label)


def _curves_by_row(table: pd.DataFrame, labels: list[str | None], x: str = "time") -> list[BandedCurve]:
    """Return a curve for each row predicted."""
    return [_curve(part, label, x) for label, (_, part) in zip(labels, table.groupby("row"))]


def time_axis_label(model: Model) -> str:
    return str(model.data.formula.response.get("time", "time"))


def plot_survival_or_hazard(
    hazard: Hazard,
    kind: str,
    newdata: TableLike | None,
    times: ArrayLike | None,
    conditional: ConditionalOption,
    level: float,
    ax: Axes | None,
    style: CurveStyle,
    event: str | None = None,
) -> Axes:
    """Draw survival curves or hazards, as ``kind`` says, with their bands."""
    hazard = hazard.with_event_and_start(event, 0.0)
    hazard, rows, labels = _rows_to_draw(hazard, newdata, conditional)
    is_step_function = hazard.is_step_function and kind == "survival"
    if times is None:
        grid = _follow_up_grid(hazard, rows, is_step_function)
        times = grid[grid > 0] if kind == "hazard" else grid  # a hazard may be infinite at 0
    table = _curves_from_start(hazard, rows, times, kind, level, event)
    ax = get_or_create_axes(ax)
    y_limits = hazard_limits if kind == "hazard" else survival_limits
    draw_curves(ax, _curves_by_row(table, labels), style, steps=is_step_function, y_limits=y_limits)
    return format_axes(ax, time_axis_label(hazard.model), kind if event is None else f"{kind} of {event}")


def plot_adjusted_survival(
    hazard: Hazard, table: pd.DataFrame, by: str | None, ax: Axes | None, style: CurveStyle
) -> Axes:
    """Draw the result of ``adjusted_survival``, with a curve for each value of any column ``by``."""
    if by is None:
        curves = [_curve(table, None)]
    else:
        groups = table.groupby(table.columns[0], sort=False, observed=True)
        is_labelled = groups.ngroups <= _MAX_LABELS
        curves = [_curve(part, _legend_label({by: value}) if is_labelled else None) for value, part in groups]
    ax = get_or_create_axes(ax)
    draw_curves(ax, curves, style, steps=hazard.is_step_function, y_limits=survival_limits)
    return format_axes(ax, time_axis_label(hazard.model), "adjusted survival")


def plot_incidence(
    hazard: Hazard,
    newdata: TableLike | None,
    times: ArrayLike | None,
    event: str | None,
    start: float | str | None,
    conditional: ConditionalOption,
    level: float,
    ax: Axes | Sequence[Axes] | None,
    style: CurveStyle,
) -> Axes | Figure:
    """Draw cumulative incidence in a panel for each event, or for the one named."""
    hazard, rows, labels = _rows_to_draw(hazard, newdata, conditional, start)
    if times is None:
        times = _follow_up_grid(hazard, rows, hazard.is_step_function)
    by_event = _curves_from_start(hazard, rows, times, "incidence", level, event).groupby("event", sort=False)
    is_recurrent = prediction.recurrence_flags(hazard)
    panels = get_or_create_panels(by_event.ngroups, 2, INCIDENCE_PANEL_SIZE, ax)
    for panel, (name, table) in zip(panels, by_event):
        draw_curves(
            panel, _curves_by_row(table, labels), style, steps=hazard.is_step_function, y_limits=limits_from_zero
        )
        format_incidence_axes(panel, str(name), time_axis_label(hazard.model), is_recurrent[str(name)])
    first, *others = panels
    return first.figure if others else first


def _last_time_with_finite_quantile(hazard: Hazard, rows: PredictionRows, end: float, p: float) -> float:
    """Return the last time up to ``end`` at which some row's residual life has a finite ``p`` quantile.

    The quantile is finite while more than a fraction ``p`` of the row's survivors is not cured.
    """
    cured = _predict(hazard, rows, np.linspace(0, end, _N_STEP_POINTS), "cure", 0.5)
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
    style: CurveStyle,
) -> Axes:
    """Draw the mean or a percentile of the residual life against the time already survived."""
    if is_column_name(life):
        raise ValueError(f"life must be the times to draw at, not {life!r}. For a column of them, use residual_life().")
    latest = hazard.model.data.response.end_of_follow_up if life is None else check_times("life", life).max()
    hazard, rows, labels = _rows_to_draw(hazard, newdata, conditional, latest)
    rows = rows.with_start(0.0)
    if life is None:
        end = end_of_follow_up(hazard, rows.rows)
        if hazard.has_cure and kind != "mean":
            end = _last_time_with_finite_quantile(hazard, rows, end, 0.5 if kind == "median" else p)
        life = np.linspace(0, end, _N_RESIDUAL_LIFE_POINTS)
    estimand = partial(prediction.residual_life, life=life, kind=kind, p=p, level=level)
    table = tabulate_predictions(estimand, hazard, rows, "residual_life", level)
    ax = get_or_create_axes(ax)
    draw_curves(ax, _curves_by_row(table, labels, "life"), style, y_limits=limits_from_zero)
    measure = f"{100 * p:g}th percentile of" if kind == "percentile" else kind
    return format_axes(ax, "time survived", f"{measure} residual life")


def _draw_contrast(
    ax: Axes, contrast: StandardizedContrast, tables: list[pd.DataFrame], measure: str, style: CurveStyle
) -> None:
    """Draw one panel of a contrast. ``tables`` has a table for each value but the reference."""
    reference, *others = contrast.values
    curves = [
        _curve(table, f"{_legend_label({contrast.by: value})} against {_format_value(reference)}")
        for value, table in zip(others, tables)
    ]
    draw_curves(ax, curves, style, steps=contrast.is_step_function)
    estimates.mark_no_effect(ax, is_ratio=contrast.scale == "ratio", nonpositive="mask")
    format_axes(ax, time_axis_label(contrast.hazard.model), f"{contrast.scale} of {measure}")


def plot_contrast(
    contrast: StandardizedContrast,
    times: ArrayLike | None,
    level: float,
    ax: Axes | Sequence[Axes] | None,
    style: CurveStyle,
) -> Axes | Figure:
    """Draw a standardised contrast in one panel or, for incidence, in a panel for each event."""
    hazard = contrast.hazard
    if times is None:
        times = mean_curve_grid(hazard, contrast.end_of_follow_up(), contrast.is_step_function)
    tables = contrast.results_by_value(times, level)
    if contrast.kind != "incidence":
        (only_panel,) = get_or_create_panels(1, 1, _CONTRAST_PANEL_SIZE, ax)
        area = "discounted RMST" if contrast.discount else "restricted mean survival"
        _draw_contrast(only_panel, contrast, tables, "survival" if contrast.kind == "survival" else area, style)
        return only_panel
    panels = get_or_create_panels(len(contrast.events), 2, INCIDENCE_PANEL_SIZE, ax)
    for panel, name in zip(panels, contrast.events):
        measure = "mean number" if hazard.is_recurrent_by_event[name] else "cumulative incidence"
        _draw_contrast(panel, contrast, [table[table["event"] == name] for table in tables], measure, style)
        panel.set_title(escape_label(name))
    first, *others = panels
    return first.figure if others else first


def plot_hazard_ratio_curves(table: pd.DataFrame, time_name: str, ax: Axes | None, style: CurveStyle) -> Axes:
    """Draw the result of ``ratios.hazard_ratio_curves`` on a log scale."""
    ax = get_or_create_axes(ax)
    draw_curves(ax, [_curve(part, str(term)) for term, part in table.groupby("term", sort=False)], style)
    estimates.mark_no_effect(ax, is_ratio=True)
    return format_axes(ax, time_name, "hazard ratio")
