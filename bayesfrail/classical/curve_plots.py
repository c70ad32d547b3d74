"""Drawing step curves, with the numbers at risk beneath them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bayesfrail._runtime.display import escape_label, plot_curve_with_band
from bayesfrail.classical.life_table import LifeTable, PointwiseEstimates
from bayesfrail.data.ties import TieResolver

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

# The numbers at risk are placed in points from the lower left corner of the Axes.
_LABELS_X = -20
_HEADING_Y = -30
_FIRST_LINE_Y = -43
_LINE_HEIGHT = 12


def draw_step_curve(
    ax: Axes, table: LifeTable, values: PointwiseEstimates, first_time: float, label: str | None
) -> ColorType:
    """Draw a curve and its band from ``first_time`` to the group's last time, and return its colour."""
    times = np.concatenate([[first_time], table.time[1:], [table.last_time]])
    index = np.append(np.arange(len(table.time)), -1)  # the final value holds until the last time
    return plot_curve_with_band(
        ax, times, values.estimate[index], values.lower[index], values.upper[index], label, steps=True
    )


def mark_censoring(ax: Axes, table: LifeTable, values: PointwiseEstimates, colour: ColorType) -> None:
    """Put a tick on a curve wherever a row is censored."""
    times = np.unique(table.response.time[~table.response.has_event])
    ax.plot(times, values.estimate[table.index_at(times)], "|", color=colour, markersize=6)


def write_numbers_at_risk(
    ax: Axes, tables: Mapping[Hashable, LifeTable], colours: Sequence[ColorType], tie_resolver: TieResolver
) -> None:
    """Write a line for each group, with its number at risk under each tick of the time axis."""
    left, right = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if left <= tick <= right])
    write = partial(ax.annotate, textcoords="offset points", va="top", fontsize="small", annotation_clip=False)
    write_in_margin = partial(write, xy=(0, 0), xycoords="axes fraction", ha="right")
    write_under_tick = partial(write, xycoords=("data", "axes fraction"), ha="center")

    write_in_margin("at risk", xytext=(_LABELS_X, _HEADING_Y))
    for line, (label, table) in enumerate(tables.items()):
        y = _FIRST_LINE_Y - _LINE_HEIGHT * line
        colour = colours[line]
        write_in_margin(escape_label(label), xytext=(_LABELS_X, y), color=colour)
        for tick, count in zip(ticks, table.count_at_risk(tie_resolver.snap(ticks))):
            write_under_tick(f"{count:.0f}", xy=(tick, 0), xytext=(0, y), color=colour)
