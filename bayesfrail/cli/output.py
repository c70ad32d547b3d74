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


def _inert(cell: object) -> object:
    """A label that no spreadsheet will run as a formula."""
    if not isinstance(cell, str):
        return cell
    risky = cell.lstrip().startswith(_FORMULA_SIGNS) or cell.startswith(_CONTROL_CHARACTERS)
    return f"'{cell}" if risky else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table without its index, whole or not at all."""
    labels = {
        name: column.astype(object).map(_inert) for name, column in table.items() if column.dtype.kind not in "iufb"
    }
    safe = table.assign(**labels).rename(columns=_inert)
    with atomic_output_path(path) as scratch:
        safe.to_csv(scratch, index=False)


def write_plot(drawn: Axes | Figure, path: Path) -> None:
    """Write the figure that a plotting method made, whole or not at all, and close it."""
    import matplotlib.pyplot as plt

    figure = cast("Figure", drawn.figure)  # a Figure's is itself
    with atomic_output_path(path) as scratch:
        figure.savefig(scratch, dpi=_DOTS_PER_INCH)
    plt.close(figure)
