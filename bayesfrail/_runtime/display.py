"""What every plot and printed result shares."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_BAND_OPACITY = 0.18
INCIDENCE_PANEL_SIZE = (5, 3.8)  # inches


def html_summary(head: list[str], table: str, foot: list[str]) -> str:
    """Lines of text round an HTML table. The classes keep MathJax from typesetting a label with dollar signs."""
    above = "<br>".join(map(html.escape, head))
    below = "<br>".join(map(html.escape, foot))
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p>{table}<p>{below}</p></div>'


def get_or_create_axes(ax: Axes | None, figsize: tuple[float, float] | None = None) -> Axes:
    """The Axes given, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    _, ax = plt.subplots(layout="constrained", figsize=figsize)
    return ax


def get_or_create_panels(
    count: int, columns: int, size: tuple[float, float], ax: Axes | Sequence[Axes] | Array | None = None
) -> Array:
    """A flat array of ``count`` Axes: the ones given, or a new grid of panels that are each of this ``size``."""
    if ax is not None:
        given = np.asarray(ax).ravel()
        if given.size != count:
            raise ValueError(f"This plot has {count} panels: pass {count} Axes, or none.")
        return given
    import matplotlib.pyplot as plt

    rows = math.ceil(count / columns)
    columns = min(count, columns)
    width, height = size
    _, grid = plt.subplots(rows, columns, squeeze=False, layout="constrained", figsize=(width * columns, height * rows))
    for spare in grid.flat[count:]:
        spare.remove()
    return grid.ravel()[:count]


def escape_label(label: object) -> str:
    """A label from the data, which matplotlib must neither typeset as mathematics nor hide from a legend."""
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
) -> ColorType:
    """Draw a curve with its interval, and return its colour. With ``steps``, each value holds until the next."""
    drawstyle = "steps-post" if steps else "default"
    legend_entry = None if label is None else escape_label(label)
    (line,) = ax.plot(x, estimate, drawstyle=drawstyle, label=legend_entry)
    colour = line.get_color()
    ax.fill_between(x, lower, upper, step="post" if steps else None, color=colour, alpha=_BAND_OPACITY, linewidth=0)
    return colour


def format_axes(ax: Axes, x: str, y: str) -> Axes:
    """Label the two axes, open the frame, and add a legend if anything has a label."""
    ax.set(xlabel=escape_label(x), ylabel=escape_label(y))
    ax.spines[["top", "right"]].set_visible(False)
    labelled, _ = ax.get_legend_handles_labels()
    if labelled:
        ax.legend(frameon=False)
    return ax


def format_incidence_axes(ax: Axes, event: str, time: str, recurs: bool) -> Axes:
    """Finish a panel of one event's incidence."""
    ax.set_title(escape_label(event))
    return format_axes(ax, time, "mean number" if recurs else "cumulative incidence")
