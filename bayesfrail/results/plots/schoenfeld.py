"""The plot of scaled Schoenfeld residuals against time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayesfrail._runtime.display import format_axes, get_or_create_panels, plot_curve_with_band
from bayesfrail.formula.splines import short_labels
from bayesfrail.results.diagnostics.schoenfeld import CoefficientTrend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_SIZE = (4.2, 3.2)  # inches
_N_TICKS = 6
_MANY_POINTS = 2000  # more than this are drawn smaller and as an image, which keeps a vector file small


def _roundest_between(low: float, high: float) -> float:
    """Return a number from ``low`` to ``high`` that is a multiple of as large a round unit as can be."""
    if low == high:
        return low
    units = 10 ** np.floor(np.log10(high)) * np.outer(0.1 ** np.arange(16), [5, 1]).ravel()
    candidates = np.round((low + high) / 2 / units) * units
    return next((float(value) for value in candidates if low <= value <= high), low)


def _tick_real_times(ax: Axes, trend: CoefficientTrend, transform: str) -> None:
    """Label the axis of transformed time with round times, about evenly spaced along it."""
    x, time = trend.transformed_time, trend.time
    positions = np.linspace(x[0], x[-1], 4 * _N_TICKS + 1)
    times = np.exp(positions) if transform == "log" else np.interp(positions, x, time)
    ticks = np.unique(list(map(_roundest_between, times[1::4], times[3::4])))
    ax.set_xticks(np.log(ticks) if transform == "log" else np.interp(ticks, time, x), [f"{t:.7g}" for t in ticks])


def plot_trends(
    trends: Sequence[CoefficientTrend], time_name: str, transform: str, z: float, ax: Axes | Sequence[Axes] | None
) -> Axes | Figure:
    """Draw a panel for each coefficient, with a band of ``z`` standard errors on each side of its smooth."""
    first, *others = panels = get_or_create_panels(len(trends), 2 if len(trends) <= 4 else 3, _PANEL_SIZE, ax)
    labels = short_labels(trend.label for trend in trends)
    for panel, trend in zip(panels, trends):
        is_dense = len(trend.time) > _MANY_POINTS
        size = 1 if is_dense else 4
        panel.plot(
            trend.transformed_time, trend.residuals, ".", color="0.65", markersize=size, rasterized=is_dense, zorder=0
        )
        plot_curve_with_band(panel, trend.grid, trend.smooth, trend.smooth - z * trend.se, trend.smooth + z * trend.se)
        panel.axhline(trend.coefficient, color="black", linestyle="--", linewidth=0.9)
        if transform != "identity":
            _tick_real_times(panel, trend, transform)
        format_axes(panel, time_name, labels[trend.label])
    return first.figure if others else first
