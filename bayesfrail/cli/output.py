"""Writing the commands' tables and plots."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, cast

import pandas as pd

from bayesfrail.io.atomic_write import atomic_output_path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMULA_SIGNS = ("=", "+", "-", "@")
_CONTROL_CHARACTERS = ("\t", "\r")
_DOTS_PER_INCH = 150


def prepare_output_folder(name: str | None) -> Path | None:
    """Make the folder that ``--out`` names, if it names one, and get ready to plot without a screen."""
    if name is None:
        return None
    import matplotlib

    matplotlib.use("agg")
    folder = Path(os.path.expanduser(name))
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, but {folder} is a file.")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _escape_formula(cell: object) -> object:
    """Prefix a quote to any text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    risky = cell.lstrip().startswith(_FORMULA_SIGNS) or cell.startswith(_CONTROL_CHARACTERS)
    return f"'{cell}" if risky else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table atomically, without its index."""
    labels = {
        name: column.astype(object).map(_escape_formula)
        for name, column in table.items()
        if column.dtype.kind not in "iufb"
    }
    safe = table.assign(**labels).rename(columns=_escape_formula)
    with atomic_output_path(path) as temporary_path:
        safe.to_csv(temporary_path, index=False)


def write_plot(drawn: Axes | Figure, path: Path) -> None:
    """Write the figure that a plotting method made, atomically, and close it."""
    import matplotlib.pyplot as plt

    figure = cast("Figure", drawn.figure)  # a Figure's ``figure`` is itself
    with atomic_output_path(path) as temporary_path:
        figure.savefig(temporary_path, dpi=_DOTS_PER_INCH)
    plt.close(figure)
