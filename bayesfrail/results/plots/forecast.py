"""The plot of a forecast: the cumulative number of events against the horizon."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfrail._runtime.display import format_axes, get_or_create_axes
from bayesfrail._runtime.overlay import BandedCurve, CurveStyle, draw_curves
from bayesfrail.results.forecast.calendar import Calendar
from bayesfrail.results.output import ESTIMATE_COLUMNS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _positions(times: ArrayLike, calendar: Calendar | None) -> ArrayLike:
    """Return where times since the data cut lie on the horizontal axis."""
    return times if calendar is None else calendar.to_dates(times)


def plot_counts(
    table: pd.DataFrame, has_observed: bool, calendar: Calendar | None, ax: Axes | None, style: CurveStyle
) -> Axes:
    """Draw a curve with its band for each group and event in a forecast's table."""
    from matplotlib import dates, ticker

    ax = get_or_create_axes(ax)
    keys = list(table.columns.drop(["horizon", *ESTIMATE_COLUMNS]))
    curves = []
    for values, part in table.groupby(keys, sort=False, observed=True) if keys else [((), table)]:
        label = ", ".join(str(value) if key == "event" else f"{key}={value}" for key, value in zip(keys, values))
        estimate, lower, upper = part[ESTIMATE_COLUMNS].to_numpy(float).T
        curves.append(
            BandedCurve(np.asarray(_positions(part["horizon"], calendar)), estimate, lower, upper, label or None)
        )
    draw_curves(ax, curves, style)
    ax.yaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    if calendar is not None:
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator(), show_offset=False))
    x_label = "time since the end of follow-up" if calendar is None else "date"
    return format_axes(ax, x_label, "total events" if has_observed else "further events")


def _format_time(time: float, calendar: Calendar | None) -> str:
    if np.isinf(time):
        return "never"
    if calendar is None:
        return f"{time:,.0f}" if time >= 100 else f"{time:.3g}"
    (date,) = calendar.to_dates([time])
    return "centuries hence" if pd.isna(date) else f"{date.day} {date:%b %Y}"


def mark_target(
    ax: Axes, target: int, times: pd.Series, level: float, calendar: Calendar | None, style: CurveStyle
) -> None:
    """Mark a target, and the ``estimate``, ``lower`` and ``upper`` bound in ``times`` of when it is reached.

    If the user has labelled or coloured the forecast, which is the last line drawn, the mark takes its colour.
    """
    colour = ax.lines[-1].get_color() if "label" in style or "color" in style else "black"
    extent = ax.dataLim.intervalx.copy()
    limits = ax.get_xlim()
    estimate, lower, upper = (_format_time(times[name], calendar) for name in ESTIMATE_COLUMNS)
    when = "probably never" if np.isinf(times["estimate"]) else f"{'at' if calendar is None else 'on'} {estimate}"
    ax.axhline(target, color="grey", linewidth=0.8, linestyle=":")
    interval = "" if np.isinf(times["lower"]) else f"\n{100 * level:g}% interval: {lower} to {upper}"
    label = f"{target:,} events {when}{interval}"
    ax.plot(_positions([times["estimate"]], calendar), [target], "o", color=colour, label=label)
    edge = limits[1] if calendar is None else (limits[1] - ax.convert_xunits(calendar.date)) / calendar.days_per_unit
    bar = np.minimum([times["lower"], times["upper"]], edge)
    ax.plot(_positions(bar, calendar), [target, target], color=colour, solid_capstyle="butt")
    ax.dataLim.intervalx = extent  # a target that is reached later does not lengthen the axis
    ax.autoscale_view()
    ax.legend(frameon=False, loc="best")
