"""The commands' arguments. Nothing heavy is imported here, so that ``--help`` is instant."""

import argparse

from bayesfrail import __version__

_FRAILTIES = "gamma, invgauss, lognormal, pvf, posstab or none"
_LIFETIMES = "exponential, weibull, gompertz, gamma, lognormal, loglogistic, gengamma, gengamma.orig, genf, genf.orig"


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers separated by commas, not {text!r}") from None


def _knots(text: str) -> int | list[float]:
    return int(text) if text.isdigit() else _numbers(text)


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, not {text!r}") from None


def _model_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file", metavar="FILE", help="delimited text, xlsx, Parquet, Stata or SAS; it may be compressed"
    )
    command.add_argument("formula", metavar="FORMULA", help="such as 'Surv(time, status) ~ trt + cluster(id)'")
    command.add_argument("--out", metavar="DIR", help="write tables and plots there")
    command.add_argument("--seed", type=int)
    command.add_argument("--quiet", "--no-progress", action="store_true", help="show no progress bar")
    model = command.add_argument_group("model")
    model.add_argument(
        "--baseline",
        help=f"{_LIFETIMES}, piecewise, spline or nonparametric (default: weibull; with --ml, nonparametric)",
    )
    model.add_argument("--frailty", help=f"{_FRAILTIES} (default: gamma if the formula has cluster())")
    model.add_argument("--effects", help="ph or aft (default: the baseline's own)")
    model.add_argument("--delayed-entry", action="store_true", help="condition the frailty on surviving to entry")
    model.add_argument("--knots", type=_knots, help="a count, or times such as 1.0,2.5")
    model.add_argument("--weights", metavar="COLUMN", help="how many times each cluster occurs")
    model.add_argument("--subject", metavar="COLUMN", help="links one subject's (start, stop] rows")
    file = command.add_argument_group("for an ambiguous file")
    file.add_argument("--sep", help="the field separator")
    file.add_argument("--decimal", help="the decimal mark")
    file.add_argument("--encoding")
    file.add_argument("--sheet", help="the workbook's sheet")
    file.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 01/02/2019 is in February")


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="bayesfrail",
        description="Frailty models for clustered survival data.",
        epilog="Exit status: 0 done, 1 error, 2 bad usage, 3 the fit did not converge, 130 interrupted.",
    )
    top.add_argument("--version", action="version", version=f"bayesfrail {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    fit = commands.add_parser(
        "fit", help="fit a model to a file", description="Fit a model, by NUTS unless --ml is given."
    )
    _model_arguments(fit)
    sampling = fit.add_argument_group("sampling")
    for name in ("draws", "tune", "chains", "cores"):
        sampling.add_argument(f"--{name}", type=int)
    sampling.add_argument("--target-accept", type=float)
    ml = fit.add_argument_group("maximum likelihood")
    ml.add_argument("--ml", action="store_true", help="maximise the likelihood instead of sampling")
    ml.add_argument("--method", help="ml or score")
    ml.add_argument("--ties", help="breslow or efron")
    ml.add_argument("--sampling-weights", metavar="COLUMN", help="survey or propensity weights")

    simulate = commands.add_parser(
        "simulate", help="simulate clustered data", description="Simulate clustered data as CSV."
    )
    simulate.add_argument("--clusters", "--n-clusters", type=int, default=100, help="default: 100")
    simulate.add_argument("--cluster-size", type=int, default=2, help="default: 2")
    simulate.add_argument(
        "--beta", type=_numbers, nargs="+", default=[], help="coefficients of standard normal covariates"
    )
    simulate.add_argument("--frailty", default="gamma", help=f"{_FRAILTIES} (default: gamma)")
    simulate.add_argument("--theta", type=float, default=0.5, help="default: 0.5")
    simulate.add_argument("--baseline", default="weibull", help=f"{_LIFETIMES} (default: weibull)")
    simulate.add_argument(
        "--parameters",
        type=_assignment,
        nargs="+",
        metavar="NAME=NUMBER",
        help="the baseline's (default: shape=1.5 scale=100)",
    )
    simulate.add_argument("--effects", help="ph or aft")
    simulate.add_argument("--censor-rate", type=float)
    simulate.add_argument("--censoring", help="normal, lognormal or uniform, with --censor-rate")
    simulate.add_argument("--round-to", type=float)
    simulate.add_argument("--follow-up", type=float, help="simulate recurrent gap times within this window")
    simulate.add_argument("--seed", type=int)
    simulate.add_argument("--out", metavar="FILE", help="default: standard output")

    sbc = commands.add_parser(
        "sbc", help="check calibration on a file's design", description="Simulation-based calibration."
    )
    _model_arguments(sbc)
    sbc.add_argument("--simulations", type=int, default=200, help="default: 200")
    sbc.add_argument("--n-jobs", "--jobs", type=int, help="processes; -1 for every core")
    return top
