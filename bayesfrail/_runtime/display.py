"""Helpers shared by plots and by HTML summaries."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_BAND_OPACITY = 0.18
INCIDENCE_PANEL_SIZE = (5, 3.8)  # inches


def html_summary(head: list[str], table: str, foot: list[str]) -> str:
    """Return an HTML table between lines of text. The classes keep MathJax from typesetting a label with dollars."""
    above = "<br>".join(map(html.escape, head))
    below = "<br>".join(map(html.escape, foot))
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p>{table}<p>{below}</p></div>'


def get_or_create_axes(ax: Axes | None, figsize: tuple[float, float] | None = None) -> Axes:
    """Return ``ax``, or the Axes of a new figure if it is None."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(layout="constrained", figsize=figsize)
    return ax


def get_or_create_panels(
    n_panels: int, n_columns: int, panel_size: tuple[float, float], ax: Axes | Sequence[Axes] | Array | None = None
) -> Array:
    """Return a flat array of ``n_panels`` Axes: those in ``ax``, or a new grid. ``panel_size`` is in inches."""
    if ax is not None:
        axes = np.asarray(ax).ravel()
        if axes.size != n_panels:
            raise ValueError(f"This plot has {n_panels} panels: pass {n_panels} Axes, or none.")
        return axes
    import matplotlib.pyplot as plt

    n_rows = math.ceil(n_panels / n_columns)
    n_columns = min(n_panels, n_columns)
    width, height = panel_size
    _, grid = plt.subplots(
        n_rows, n_columns, squeeze=False, layout="constrained", figsize=(width * n_columns, height * n_rows)
    )
    for spare in grid.flat[n_panels:]:
        spare.remove()
    return grid.ravel()[:n_panels]


def escape_label(label: object) -> str:
    """Escape a label from the data, so that matplotlib neither typesets it as mathematics nor hides it in a legend."""
    plain = str(label).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def plot_curve_with_band(
    ax: Axes,
    x: ArrayLike,
    estimate: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    label: object = None,
    steps: bool = False,
    *,
    band: bool = True,
    properties: Mapping[str, Any] | None = None,
) -> ColorType:
    """Draw a curve with its interval, and return its colour. With ``steps``, each value holds until the next.

    ``properties`` are matplotlib's for the line, and take precedence.
    """
    defaults = {
        "drawstyle": "steps-post" if steps else "default",
        "label": None if label is None else escape_label(label),
    }
    (line,) = ax.plot(x, estimate, **{**defaults, **(properties or {})})
    colour = line.get_color()
    if band:
        opacity = _BAND_OPACITY * (properties or {}).get("alpha", 1)
        ax.fill_between(x, lower, upper, step="post" if steps else None, color=colour, alpha=opacity, linewidth=0)
    return colour


def format_axes(ax: Axes, x: str, y: str) -> Axes:
    """Label the two axes, hide the top and right spines, and add a legend if anything has a label."""
    from matplotlib.ticker import ScalarFormatter

    if isinstance(formatter := ax.yaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_useOffset(False)  # 0.9998, and not 0.0008 + 0.999
    ax.set(xlabel=escape_label(x), ylabel=escape_label(y))
    ax.spines[["top", "right"]].set_visible(False)
    labelled, _ = ax.get_legend_handles_labels()
    if labelled:
        ax.legend(frameon=False)
    return ax


def format_incidence_axes(ax: Axes, event: str, time: str, recurs: bool) -> Axes:
    """Title and label a panel of one event's cumulative incidence, or of its mean number if it recurs."""
    ax.set_title(escape_label(event))
    return format_axes(ax, time, "mean number" if recurs else "cumulative incidence")
