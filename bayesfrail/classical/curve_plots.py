"""Drawing step curves, with the numbers at risk beneath them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail._runtime.overlay import BandedCurve, include_in_view
from bayesfrail._types import Array
from bayesfrail.classical.life_table import LifeTable, PointwiseEstimates
from bayesfrail.distributions.residual_life import check_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.text import Annotation
    from matplotlib.typing import ColorType

# The numbers at risk are placed in points from the lower left corner of the Axes.
_LABELS_X = -20
_HEADING_Y = -30
_FIRST_LINE_Y = -43
_LINE_HEIGHT = 12
_ROW_ID = "at-risk-row"  # begins the matplotlib id of each row's label
_RIGHT_MARGIN = 0.05  # of the time axis, so that a curve's last step is clear of the frame
_MAX_TICK_INTERVALS = 9  # as in matplotlib's automatic ticks


class AtRiskRow(NamedTuple):
    """One line of the numbers at risk. ``count_at`` takes times, ``(n_times,)``, and gives the number at each."""

    label: str
    colour: ColorType
    count_at: Callable[[Array], Array]


def step_curve(table: LifeTable, values: PointwiseEstimates, first_time: float, label: str | None) -> BandedCurve:
    """Return the corners of a curve and its band, from ``first_time`` to the group's last time."""
    times = np.concatenate([[first_time], table.time[1:], [table.last_time]])
    index = np.append(np.arange(len(table.time)), -1)  # the final value holds until the last time
    return BandedCurve(times, values.estimate[index], values.lower[index], values.upper[index], label)


def mark_censoring(ax: Axes, table: LifeTable, values: PointwiseEstimates, line: Line2D) -> None:
    """Put a tick on the curve drawn as ``line`` wherever a row is censored."""
    times = np.unique(table.response.time[~table.response.has_event])
    ax.plot(times, values.estimate[table.index_at(times)], "|", color=line.get_color(), alpha=line.get_alpha(), ms=6)


def add_right_margin(ax: Axes, first_time: float, last_time: float) -> None:
    """Grow the time axis to a little beyond ``last_time``."""
    include_in_view(ax, x=(first_time, last_time + _RIGHT_MARGIN * (last_time - first_time)))


def check_at_risk(at_risk: bool | ArrayLike) -> bool | Array:
    """Return the argument ``at_risk`` as sorted distinct times, or as whether to write numbers under the ticks."""
    if np.ndim(at_risk) == 0 and at_risk in (None, False, True):
        return bool(at_risk)
    return np.unique(check_times("at_risk", at_risk))


def _follow_time_axis(ax: Axes, update: Callable[[Axes], None]) -> None:
    """Call ``update`` whenever the limits of the time axis change, and tell all such listeners to update at once."""
    ax.callbacks.connect("xlim_changed", update)
    ax.callbacks.process("xlim_changed", ax)


def _put_ticks_at(ax: Axes, times: Array) -> None:
    """Put the time axis's ticks at ``times``. It keeps its own ticks where it reaches well beyond them."""
    from matplotlib.ticker import FixedLocator

    own_locator = ax.xaxis.get_major_locator()

    def place_ticks(ax: Axes) -> None:
        own = np.asarray(own_locator.tick_values(*sorted(ax.get_xlim())))
        spacing = np.diff(own).min(initial=np.inf)
        is_clear = (own < times[0] - spacing / 2) | (own > times[-1] + spacing / 2)
        ax.xaxis.set_major_locator(FixedLocator(np.union1d(times, own[is_clear]).tolist()))

    include_in_view(ax, x=(times[0], times[-1]))
    _follow_time_axis(ax, place_ticks)


def write_numbers_at_risk(ax: Axes, rows: Sequence[AtRiskRow], at_risk: bool | Array) -> None:
    """Write the numbers at risk beneath the time axis, below any that are there, and keep them in step with it.

    ``at_risk`` comes from ``check_at_risk``: the times, or True for those of the ticks, or False to write nothing.
    """
    from matplotlib.ticker import AutoLocator

    if at_risk is False:
        return
    if isinstance(at_risk, np.ndarray):
        _put_ticks_at(ax, at_risk)
    elif isinstance(locator := ax.xaxis.get_major_locator(), AutoLocator):
        # The ticks would otherwise move when the layout resizes the Axes.
        locator.set_params(nbins=int(np.clip(ax.xaxis.get_tick_space(), 1, _MAX_TICK_INTERVALS)))

    write = partial(ax.annotate, textcoords="offset points", va="top", fontsize="small", annotation_clip=False)
    write_in_margin = partial(write, xy=(0, 0), xycoords="axes fraction", ha="right")
    write_under_time = partial(write, xycoords=("data", "axes fraction"), ha="center")
    n_earlier_rows = sum(str(text.get_gid()).startswith(_ROW_ID) for text in ax.texts)
    if not n_earlier_rows:
        write_in_margin("at risk", xytext=(_LABELS_X, _HEADING_Y))
    heights = []
    for line, row in enumerate(rows, n_earlier_rows):
        heights.append(_FIRST_LINE_Y - _LINE_HEIGHT * line)
        write_in_margin(row.label, xytext=(_LABELS_X, heights[-1]), color=row.colour, gid=f"{_ROW_ID}-{line}")
    numbers: list[Annotation] = []

    def write_numbers(ax: Axes) -> None:
        left, right = sorted(ax.get_xlim())
        times = at_risk if isinstance(at_risk, np.ndarray) else ax.get_xticks()
        times = times[(max(left, 0) <= times) & (times <= right)]
        for number in set(numbers).intersection(ax.texts):
            number.remove()
        numbers[:] = [
            write_under_time(f"{count:.0f}", xy=(time, 0), xytext=(0, y), color=row.colour)
            for row, y in zip(rows, heights)
            for time, count in zip(times, row.count_at(times))
        ]

    _follow_time_axis(ax, write_numbers)
