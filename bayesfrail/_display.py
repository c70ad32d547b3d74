"""What every plot and printed result shares."""

import html
from typing import Any


def as_html(head: list[str], table: str, foot: list[str]) -> str:
    """Lines of text round an HTML table. The classes keep MathJax from typesetting a label with dollar signs."""
    above, below = ("<br>".join(map(html.escape, lines)) for lines in (head, foot))
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{above}</p>{table}<p>{below}</p></div>'


def axes(ax: Any, **figure: Any) -> Any:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained", **figure)[1]


def panels(count: int, columns: int, size: tuple[float, float], ax: Any = None) -> Any:
    """``count`` Axes: the ones given, or a new grid."""
    import numpy as np

    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"This plot has {count} panels: pass {count} Axes, or none.")
        return np.ravel(ax)
    rows, columns = -(-count // columns), min(count, columns)
    grid = axes(None, nrows=rows, ncols=columns, squeeze=False, figsize=(size[0] * columns, size[1] * rows)).ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def text(label: Any) -> str:
    """A label from the data, which matplotlib must neither typeset as mathematics nor hide from a legend."""
    plain = str(label).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def band(ax: Any, x: Any, estimate: Any, lower: Any, upper: Any, label: Any = None, steps: bool = False) -> Any:
    """Draw a curve with its interval, and return its colour."""
    style = "steps-post" if steps else "default"
    (line,) = ax.plot(x, estimate, drawstyle=style, label=None if label is None else text(label))
    ax.fill_between(x, lower, upper, step="post" if steps else None, color=line.get_color(), alpha=0.18, linewidth=0)
    return line.get_color()


def finish(ax: Any, x: str, y: str) -> Any:
    ax.set(xlabel=text(x), ylabel=text(y))
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax
