"""Plots of a fit's curves for some subjects. Each takes an Axes, or makes one, and returns it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime.display import INCIDENCE_PANEL, axes, band, finish, label_incidence, panels, text
from bayesfrail._types import Array, Table
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.model.model import Model
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.plots import estimates
from bayesfrail.results.predict import prediction, risk_scores
from bayesfrail.results.predict.fitted_subjects import FittedSubjects
from bayesfrail.results.predict.requests import (
    Conditional,
    ask,
    fitted_rows,
    fitted_targets,
    is_column_name,
    is_fitted,
    read_start,
)
from bayesfrail.results.predict.targets import COLUMNS, Targets
from bayesfrail.results.standardize.contrasts import Contrast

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
    scores = risk_scores.scores(*hazard.leading(data.rows.take(first)))
    order = first[np.argsort(scores, kind="stable")]
    reached = np.cumsum(data.weights.row[order])
    return order[np.searchsorted(reached, _TYPICAL_RISKS * reached[-1], side="right")]


def _spelt(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _label(row: dict[str, object]) -> str | None:
    return ", ".join(f"{name}={_spelt(value)}" for name, value in row.items()) or None


def _typical_subjects(model: Model) -> FittedSubjects:
    """Return a few of the subjects still at risk, spread over the lengths of their follow-up."""
    subjects = FittedSubjects.find(model, None)
    running = np.flatnonzero(~subjects.has_failed)
    if not running.size:
        raise ValueError("No fitted subject is still at risk. Pass newdata and a start, or conditional=True.")
    order = running[np.argsort(subjects.end[running], kind="stable")]
    return subjects.take(np.unique(order[(_TYPICAL_RISKS * len(order)).astype(int)]))


def _targets(
    hazard: Hazard, newdata: Table | None, conditional: Conditional, start: float | str | None = None
) -> tuple[Hazard, Targets, list[str | None]]:
    """The rows to draw, numbered from 0, with the hazard that knows them and their labels."""
    model = hazard.model
    data = model.data
    shown = list(data.design.inputs)
    if conditional:
        shown += [name for grouping in data.groupings for name in data.columns_for(grouping)]
    if newdata is not None:
        hazard, targets, frame = ask(hazard, newdata, conditional, start=start)
    else:
        subjects = _typical_subjects(model) if is_fitted(conditional) else None
        chosen = _typical_rows(hazard, shown) if subjects is None else subjects.last_rows
        frame = data.frame.iloc[chosen]
        begins = None if start is None else read_start(data, "start", start, data.source.iloc[chosen])
        if subjects is None:
            targets = Targets.among(*fitted_rows(model, chosen, bool(conditional)), 0.0 if begins is None else begins)
        else:
            targets = fitted_targets(model, subjects, None, begins)
    named = [name for name in dict.fromkeys(shown) if name in frame]
    labels: list[str | None] = [None for _ in range(len(frame))]
    if named and len(frame) <= _MOST_LABELS:
        labels = [_label(row) for row in frame[named].to_dict("records")]
    return hazard, replace(targets, index=pd.RangeIndex(len(frame))), labels


def _follow_up_grid(hazard: Hazard, targets: Targets, steps: bool) -> Array:
    """Return times from the rows' first start to the end of follow-up, which include the starts of a few rows."""
    first = targets.starts.min()
    last = hazard.last_time(targets.rows)
    if first > 0 and first >= last:
        raise ValueError(f"The follow-up ends at {last:g}, which is not after start={first:g}. Give times= to draw.")
    grid = np.linspace(first, last, _STEP_POINTS if steps else _SMOOTH_POINTS)
    return np.union1d(grid, np.minimum(targets.starts[:_MOST_LABELS], last))


def _curves_from_start(
    hazard: Hazard, targets: Targets, times: ArrayLike, kind: str, level: float, event: str | None
) -> pd.DataFrame:
    """Return the table of predictions, with NaN before each row's start so that nothing is drawn there."""
    table = prediction.predict(hazard, targets, times, kind, level, event)
    is_early = hazard.model.data.clock.snap(table["time"].to_numpy()) < targets.starts[targets.back][table["row"]]
    table.loc[is_early, COLUMNS] = np.nan
    return table


def _draw(table: pd.DataFrame, x: str, labels: list[str | None], steps: bool, ax: Axes | None) -> Axes:
    """A band without an upper bound runs off the top."""
    ax = axes(ax)
    finite = table.replace(np.inf, np.nan)
    is_open = np.isinf(table["upper"]) & finite["estimate"].notna()
    top = finite[["estimate", "upper"]].max(axis=None) * _HEADROOM
    by_row = finite.assign(upper=finite["upper"].mask(is_open, top)).sort_values(x).groupby("row")
    for label, (_, curve) in zip(labels, by_row):
        band(ax, curve[x], curve["estimate"], curve["lower"], curve["upper"], label, steps)
    ax.set_ylim(0, top if is_open.any() else None)
    ax.margins(x=0)
    return ax


def time_name(hazard: Hazard) -> str:
    return str(hazard.model.data.formula.response.get("time", "time"))


def curves(
    hazard: Hazard,
    kind: str,
    newdata: Table | None,
    times: ArrayLike | None,
    conditional: Conditional,
    level: float,
    ax: Axes | None,
    event: str | None = None,
) -> Axes:
    """Survival curves or hazards, with their bands."""
    hazard = hazard.about(event, 0.0)
    hazard, targets, labels = _targets(hazard, newdata, conditional)
    steps = hazard.steps and kind == "survival"
    if times is None:
        grid = _follow_up_grid(hazard, targets, steps)
        times = grid[grid > 0] if kind == "hazard" else grid  # a hazard may be infinite at 0
    table = _curves_from_start(hazard, targets, times, kind, level, event)
    ax = _draw(table, "time", labels, steps, ax)
    return finish(ax, time_name(hazard), kind if event is None else f"{kind} of {event}")


def incidence(
    hazard: Hazard,
    newdata: Table | None,
    times: ArrayLike | None,
    event: str | None,
    start: float | str | None,
    conditional: Conditional,
    level: float,
    ax: Axes | Sequence[Axes] | None,
) -> Axes | Figure:
    """A panel for each event, or for the one named."""
    hazard, targets, labels = _targets(hazard, newdata, conditional, start)
    if times is None:
        times = _follow_up_grid(hazard, targets, hazard.steps)
    by_event = _curves_from_start(hazard, targets, times, "incidence", level, event).groupby("event", sort=False)
    recurs = prediction.recurring_events(hazard)
    grid = panels(by_event.ngroups, 2, INCIDENCE_PANEL, ax)
    for own, (name, table) in zip(grid, by_event):
        _draw(table, "time", labels, hazard.steps, own)
        label_incidence(own, str(name), time_name(hazard), recurs[str(name)])
    first, *others = grid
    return first.figure if others else first


def _while_reached(hazard: Hazard, targets: Targets, end: float, p: float) -> float:
    """Up to when a share ``p`` of some row's survivors is not cured, so that their percentile is finite."""
    cured = prediction.predict(hazard, targets, np.linspace(0, end, _STEP_POINTS), "cure", 0.5)
    last = cured.loc[cured["estimate"] < 1 - p, "time"].max()
    if not last > 0:
        raise ValueError(
            f"Over {1 - p:.0%} of these subjects are cured, so that residual life is infinite. Ask for "
            "kind='percentile' with a smaller p."
        )
    return float(last)


def residual_life(
    hazard: Hazard,
    life: ArrayLike | None,
    newdata: Table | None,
    kind: str,
    p: float,
    conditional: Conditional,
    level: float,
    ax: Axes | None,
) -> Axes:
    """A mean or a percentile of the life that remains, against the time survived."""
    if is_column_name(life):
        raise ValueError(f"life must be the times to draw at, not {life!r}. For a column of them, use residual_life().")
    latest = hazard.model.data.outcome.end if life is None else check_times("life", life).max()
    hazard, targets, labels = _targets(hazard, newdata, conditional, latest)
    targets = targets.starting_at(0.0)
    if life is None:
        end = hazard.last_time(targets.rows)
        if hazard.model.has_cure and kind != "mean":
            end = _while_reached(hazard, targets, end, 0.5 if kind == "median" else p)
        life = np.linspace(0, end, _RESIDUAL_POINTS)
    table = prediction.residual_life(hazard, targets, life, kind, p, level)
    ax = _draw(table, "life", labels, False, ax)
    measure = f"{100 * p:g}th percentile of" if kind == "percentile" else kind
    return finish(ax, "time survived", f"{measure} residual life")


def _draw_contrast(ax: Axes, asked: Contrast, tables: list[pd.DataFrame], measure: str) -> None:
    """``tables`` has one for each value but the reference."""
    reference, *others = asked.values
    for value, table in zip(others, tables):
        curve = table.replace(np.inf, np.nan).sort_values("time")
        label = f"{_label({asked.by: value})} against {_spelt(reference)}"
        band(ax, curve["time"], curve["estimate"], curve["lower"], curve["upper"], label, asked.steps)
    ax.axhline(1.0 if asked.scale == "ratio" else 0.0, color="0.4", linestyle="--", linewidth=1)
    ax.margins(x=0)
    if asked.scale == "ratio":
        ax.set_yscale("log", nonpositive="mask")
        estimates.plain_log_axis(ax.yaxis)
    finish(ax, time_name(asked.hazard), f"{asked.scale} of {measure}")


def contrast(asked: Contrast, times: ArrayLike | None, level: float, ax: Axes | Sequence[Axes] | None) -> Axes | Figure:
    """One panel or, for incidence, one for each event."""
    hazard = asked.hazard
    if times is None:
        steps_show = asked.steps and len(hazard.model.data.rows) <= _MOST_ROWS_IN_STEPS
        times = np.linspace(0, asked.last_time(), _STEP_POINTS if steps_show else _SMOOTH_POINTS)
    tables = asked.tables(times, level)
    if asked.kind != "incidence":
        (only,) = panels(1, 1, _CONTRAST_PANEL, ax)
        _draw_contrast(only, asked, tables, "survival" if asked.kind == "survival" else "restricted mean survival")
        return only
    grid = panels(len(asked.events), 2, INCIDENCE_PANEL, ax)
    for own, name in zip(grid, asked.events):
        measure = "mean number" if hazard.recurs[name] else "cumulative incidence"
        _draw_contrast(own, asked, [table[table["event"] == name] for table in tables], measure)
        own.set_title(text(name))
    first, *others = grid
    return first.figure if others else first
