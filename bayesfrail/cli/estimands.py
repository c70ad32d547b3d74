"""The answers that ``fit`` gives on request: a standardised contrast, and validation."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import pandas as pd

import bayesfrail as bf
from bayesfrail.cli.output import write_csv, write_plot

_OF_A_CONTRAST = ("kind", "scale", "values")


def check_estimand_flags(arguments: Namespace) -> None:
    """Refuse flags that lack those that they go with."""
    is_asked = arguments.contrast is not None or arguments.validate is not None
    if is_asked and arguments.times is None:
        raise ValueError("--contrast and --validate need --times.")
    if arguments.times is not None and not is_asked:
        raise ValueError("--times needs --contrast or --validate.")
    for name in _OF_A_CONTRAST:
        if arguments.contrast is None and getattr(arguments, name) is not None:
            raise ValueError(f"--{name} needs --contrast.")


def _show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")


def report_contrast(result: bf.MLFit | bf.BayesFit, arguments: Namespace, out: Path | None) -> None:
    """Print it at the times asked for. The plot covers the follow-up."""
    by = arguments.contrast
    kind = arguments.kind or ("survival" if isinstance(result.formula, str) else "incidence")
    options = {"kind": kind, "scale": arguments.scale or "difference", "values": arguments.values}
    table = result.contrast(by, times=arguments.times, **options)
    _show(f"Standardised {options['scale']} of {kind}, against the first value of {by}", table)
    if out is not None:
        write_csv(table, out / "contrast.csv")
        write_plot(result.plot_contrast(by, **options), out / "contrast.png")


def report_validation(result: bf.MLFit | bf.BayesFit, rows: pd.DataFrame, times: list[float], out: Path | None) -> None:
    """Print the Brier scores. The plot is of the calibration at the latest time."""
    table = result.brier(times, rows)
    _show("Brier score", table)
    if out is not None:
        write_csv(table, out / "brier.csv")
        write_plot(result.plot_calibration(max(times), rows), out / "calibration.png")
