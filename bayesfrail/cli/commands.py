"""The ``fit``, ``simulate`` and ``sbc`` commands. Each returns its exit status."""

from __future__ import annotations

import io
import re
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import bayesfrail as bf
from bayesfrail.cli import estimands, exit_codes
from bayesfrail.cli.output import prepare_output_folder, write_csv, write_plot
from bayesfrail.data.multi_event_preparation import FormulaArgument
from bayesfrail.formula.storable import check_storable
from bayesfrail.terms.formula import parse_formula

# The flags that are passed on as keywords of the same name.
_READING_FLAGS = ("sep", "decimal", "encoding", "sheet", "dayfirst")
_MODEL_FLAGS = (
    "baseline",
    "frailty",
    "effects",
    "delayed_entry",
    "knots",
    "weights",
    "subject",
    "fixed",
    "recurrent",
    "loadings",
)
_SAMPLING_FLAGS = ("draws", "tune", "chains", "cores", "target_accept")
_ML_FLAGS = ("ties", "sampling_weights")
_SIMULATION_FLAGS = ("frailty", "effects", "censor_rate", "censoring", "seed")
_GENFRAIL_FLAGS = ("clusters", "cluster_size", "beta", "theta", "round_to")
_GENDATA_FLAGS = ("knots", "subject", "recurrent", "loadings")
_CALIBRATION_FLAGS = ("simulations", "seed", "n_jobs", "method")

_NAMED_FORMULA = re.compile(r"\s*(?P<name>[^=()~]+?)\s*=(?P<formula>.*)", re.DOTALL)
_DEFAULT_DESIGN = {"clusters": 100, "cluster_size": 2, "theta": 0.5, "beta": []}
_DEFAULT_PARAMETERS = {"weibull": {"shape": 1.5, "scale": 100.0}}


def _supplied_flags(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Return the named flags that have a value, so that the others keep the library's defaults."""
    values = vars(arguments)
    return {name: values[name] for name in names if values[name] is not None}


def _read_file(path: str, arguments: Namespace) -> pd.DataFrame:
    return bf.read_table(path, **_supplied_flags(arguments, *_READING_FLAGS))


def _read_formulas(arguments: Namespace) -> FormulaArgument:
    """Return the single unnamed formula, or a dict of formulas by event name."""
    matches = [_NAMED_FORMULA.fullmatch(text) for text in arguments.formula]
    if matches == [None]:
        return arguments.formula[0]
    formulas = {match["name"]: match["formula"].strip() for match in matches if match}
    if len(formulas) < len(matches):
        raise ValueError(
            "Quote each formula. Each of several needs a name of its own, as in 'death=Surv(time, cause == 2) ~ x'."
        )
    return formulas


def run_fit(arguments: Namespace) -> int:
    """Fit a model to a file. Any fault in the flags or the output folder is found before the long work."""
    if arguments.ml:
        _refuse_flags(arguments, _SAMPLING_FLAGS, "does not go with --ml")
    else:
        _refuse_flags(arguments, _ML_FLAGS, "needs --ml")
        if arguments.method in ("ml", "score"):
            raise ValueError(f"--method {arguments.method} needs --ml.")
    estimands.check_estimand_flags(arguments)
    if arguments.out is not None:
        formulas = _read_formulas(arguments)
        for text in [formulas] if isinstance(formulas, str) else formulas.values():
            check_storable(parse_formula(text).expressions())
    data = _read_file(arguments.file, arguments)
    held_out = None if arguments.validate is None else _read_file(arguments.validate, arguments)
    out = prepare_output_folder(arguments.out)
    fit_model = _fit_ml if arguments.ml else _fit_bayes
    result = fit_model(arguments, data, out)
    if not result.converged:
        return exit_codes.EXIT_DIAGNOSTICS_FAILED
    if arguments.contrast is not None:
        estimands.report_contrast(result, arguments, out)
    if held_out is not None:
        estimands.report_validation(result, held_out, arguments.times, out)
    return exit_codes.EXIT_SUCCESS


def _refuse_flags(arguments: Namespace, names: tuple[str, ...], fault: str) -> None:
    misplaced = list(_supplied_flags(arguments, *names))
    if misplaced:
        flag = misplaced[0].replace("_", "-")
        raise ValueError(f"--{flag} {fault}.")


def _fit_ml(arguments: Namespace, data: pd.DataFrame, out: Path | None) -> bf.MLFit:
    result = bf.fitfrail(
        _read_formulas(arguments), data, **_supplied_flags(arguments, "method", *_MODEL_FLAGS, *_ML_FLAGS)
    )
    _show_and_save(result, out)
    if out is not None and result.converged:
        _write_results(result, out)
    return result


def _fit_bayes(arguments: Namespace, data: pd.DataFrame, out: Path | None) -> bf.BayesFit:
    options = _supplied_flags(arguments, "seed", "method", *_MODEL_FLAGS, *_SAMPLING_FLAGS)
    result = bf.fitbayes(_read_formulas(arguments), data, progress=not arguments.quiet, **options)
    _show_and_save(result, out)
    if out is not None:
        _write_results(result, out)
        if _has_common_time_scale(result):
            write_plot(result.check(), out / "check.png")
    return result


def _has_common_time_scale(result: bf.MLFit | bf.BayesFit) -> bool:
    return not result._model.data.time_scale_mismatch


def _show_and_save(result: bf.MLFit | bf.BayesFit, out: Path | None) -> None:
    """Print a fit and write it to the output folder, even if the console has gone."""
    try:
        print(result)
    finally:
        if out is not None:
            write_csv(result.summary().reset_index(names="parameter"), out / "summary.csv")
            result.save(out / "fit.nc")


def _write_results(result: bf.MLFit | bf.BayesFit, out: Path) -> None:
    """Write the survival or incidence curves, and any coefficients, frailties and group effects."""
    if isinstance(result.formula, str):
        write_plot(result.plot_survival(), out / "survival.png")
    elif _has_common_time_scale(result):
        write_plot(result.plot_incidence(), out / "incidence.png")
    labels = result.summary().index.astype(str).str.replace(r"^[^\[]*::", "", regex=True)
    if any(label.startswith("beta[") for label in labels):
        write_plot(result.plot_coefficients(), out / "coefficients.png")
    if result.frailty != "none":
        write_csv(result.frailties().reset_index(names="cluster"), out / "frailties.csv")
        write_plot(result.plot_frailties(), out / "frailties.png")
    if any(label.startswith("sd[") for label in labels):
        write_csv(result.group_effects(), out / "group_effects.csv")
        write_plot(result.plot_group_effects(), out / "group_effects.png")


def _simulate_without_formula(arguments: Namespace) -> pd.DataFrame:
    _refuse_flags(arguments, ("design", *_GENDATA_FLAGS), "needs a formula")
    if isinstance(arguments.baseline, dict) or isinstance(arguments.effects, dict):
        raise ValueError("EVENT=VALUE needs a formula for each event.")
    name = arguments.baseline or "weibull"
    baseline = bf.lifetime(name, **dict(arguments.parameters or _DEFAULT_PARAMETERS.get(name, {})))
    options: dict[str, Any] = _DEFAULT_DESIGN | _supplied_flags(
        arguments, *_SIMULATION_FLAGS, *_GENFRAIL_FLAGS, "follow_up"
    )
    beta = [value for word in options.pop("beta") for value in word]  # each word may list several, with commas
    return bf.genfrail(options.pop("clusters"), options.pop("cluster_size"), beta=beta, baseline=baseline, **options)


def _simulate_with_formula(arguments: Namespace) -> pd.DataFrame:
    _refuse_flags(arguments, _GENFRAIL_FLAGS, "does not go with a formula")
    if arguments.design is None or arguments.parameters is None:
        raise ValueError("A formula needs --design and --parameters.")
    options = _supplied_flags(arguments, *_SIMULATION_FLAGS, *_GENDATA_FLAGS, "baseline")
    if arguments.follow_up is not None:
        _refuse_flags(arguments, ("censoring",), "does not go with --follow-up")
        options["censoring"] = arguments.follow_up
    return bf.gendata(_read_formulas(arguments), bf.read_table(arguments.design), dict(arguments.parameters), **options)


def run_simulate(arguments: Namespace) -> int:
    """Simulate clustered data, or the response of a formula, as CSV."""
    data = _simulate_with_formula(arguments) if arguments.formula else _simulate_without_formula(arguments)
    if arguments.out is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8")  # as in a file: these are data, whose labels must not be escaped
        data.to_csv(sys.stdout, index=False)
    else:
        write_csv(data, Path(arguments.out))
    return exit_codes.EXIT_SUCCESS


def run_sbc(arguments: Namespace) -> int:
    """Check calibration on a file's design. The outputs are written whatever the verdict."""
    data = _read_file(arguments.file, arguments)
    out = prepare_output_folder(arguments.out)
    options = _supplied_flags(arguments, *_CALIBRATION_FLAGS, *_MODEL_FLAGS)
    result = bf.sbc(_read_formulas(arguments), data, progress=not arguments.quiet, **options)
    try:
        print(result)
    finally:  # even if the console has gone
        if out is not None:
            write_csv(result.summary().reset_index(names="parameter"), out / "summary.csv")
            write_csv(result.ranks.join(result.runs), out / "ranks.csv")
            write_plot(result.plot(), out / "sbc.png")
    reasons = exit_codes.calibration_failure_reasons(result)
    for reason in reasons:
        print(f"bayesfrail: calibration failed: {reason}.", file=sys.stderr)
    return exit_codes.EXIT_DIAGNOSTICS_FAILED if reasons else exit_codes.EXIT_SUCCESS


COMMANDS: dict[str, Callable[[Namespace], int]] = {"fit": run_fit, "simulate": run_simulate, "sbc": run_sbc}
