"""The estimands that the ``fit`` command reports on request: a standardised contrast, and validation scores."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

import pandas as pd

import bayesfrail as bf
from bayesfrail.cli.output import write_csv, write_plot

_CONTRAST_FLAGS = ("kind", "scale", "values", "discount")


def check_estimand_flags(arguments: Namespace) -> None:
    """Raise if a contrast or validation flag is given without a flag that it needs."""
    is_requested = arguments.contrast is not None or arguments.validate is not None
    if is_requested and arguments.times is None:
        raise ValueError("--contrast and --validate need --times.")
    if arguments.times is not None and not is_requested:
        raise ValueError("--times needs --contrast or --validate.")
    for name in _CONTRAST_FLAGS:
        if arguments.contrast is None and getattr(arguments, name) is not None:
            raise ValueError(f"--{name} needs --contrast.")


def _print_table(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")


def report_contrast(result: bf.MLFit | bf.BayesFit, arguments: Namespace, out: Path | None) -> None:
    """Print the contrast at the requested times. With ``out``, save it and a plot of it over the whole follow-up."""
    by = arguments.contrast
    kind = arguments.kind or ("survival" if isinstance(result.formula, str) else "incidence")
    options = {"kind": kind, "scale": arguments.scale or "difference", "values": arguments.values}
    options["discount"] = arguments.discount or 0.0
    measure = f"{kind} discounted at {arguments.discount:g}" if arguments.discount else kind
    table = result.contrast(by, times=arguments.times, **options)
    _print_table(f"Standardised {options['scale']} of {measure}, against the first value of {by}", table)
    if out is not None:
        write_csv(table, out / "contrast.csv")
        write_plot(result.plot_contrast(by, **options), out / "contrast.png")


def report_validation(result: bf.MLFit | bf.BayesFit, rows: pd.DataFrame, times: list[float], out: Path | None) -> None:
    """Print the Brier scores. With ``out``, save them and a calibration plot at the latest time."""
    table = result.brier(times, rows)
    _print_table("Brier score", table)
    if out is not None:
        write_csv(table, out / "brier.csv")
        write_plot(result.plot_calibration(max(times), rows), out / "calibration.png")
