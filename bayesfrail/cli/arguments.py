"""The commands' arguments. Nothing heavy is imported here, so that ``--help`` is instant."""

from argparse import Action, ArgumentError, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable

from bayesfrail import __version__
from bayesfrail.cli.exit_codes import EXIT_DIAGNOSTICS_FAILED, FAMILYWISE_ERROR_RATE, MAX_FAILED_REFIT_FRACTION

# These are examples for the help, since the registries are slow to import. No flag has argparse's ``choices``: a name
# goes to the registry, which accepts every distribution in it and lists them all in its error.
_FRAILTY_HELP = "a distribution such as gamma, invgauss, lognormal, pvf or posstab, or none"
_BASELINE_HELP = (
    "a distribution such as exponential, weibull, gompertz, gamma, lognormal, loglogistic, gengamma, gengamma.orig, "
    "genf or genf.orig"
)

_MULTI_EVENT_HELP = "for several events, one for each with its name first, as in 'death=Surv(time, cause == 2) ~ age'"
_EXIT_STATUSES = (
    "Exit status: 0 done, 1 error, 2 bad usage, 3 the fit did not converge or the calibration failed, 130 interrupted."
)
_CALIBRATION_RULE = (
    f"The calibration fails, with exit status {EXIT_DIAGNOSTICS_FAILED}, if the p-value of any quantity's ranks is "
    f"below {FAMILYWISE_ERROR_RATE:g} divided by the number of quantities, "
    f"or if over {MAX_FAILED_REFIT_FRACTION:.0%} of the refits fail. "
    f"The ranks of a calibrated model fail at most about {FAMILYWISE_ERROR_RATE:.0%} of the time. "
    "The tables and the plot are written either way."
)


def build_parser() -> ArgumentParser:
    """Return the parser of the whole command line."""
    root = ArgumentParser(
        prog="bayesfrail", description="Frailty models for clustered survival data.", epilog=_EXIT_STATUSES
    )
    root.add_argument("--version", action="version", version=f"bayesfrail {__version__}")
    commands = root.add_subparsers(dest="command", required=True)

    fit = commands.add_parser(
        "fit", help="fit a model to a file", description="Fit a model, by NUTS unless --ml is given."
    )
    _add_analysis_arguments(fit)
    _add_fitting_arguments(fit)
    _add_estimand_arguments(fit)

    simulate = commands.add_parser(
        "simulate", help="simulate clustered data", description="Simulate clustered data as CSV."
    )
    _add_simulation_arguments(simulate)

    sbc = commands.add_parser(
        "sbc",
        help="check calibration on a file's design",
        description="Simulation-based calibration.",
        epilog=_CALIBRATION_RULE,
    )
    _add_analysis_arguments(sbc)
    sbc.add_argument("--simulations", type=int, default=200, help="default: 200")
    sbc.add_argument("--n-jobs", "--jobs", type=int, help="processes; -1 for every core")
    return root


def _add_analysis_arguments(command: ArgumentParser) -> None:
    """Add the arguments that ``fit`` and ``sbc`` share: a file, a model, and where the results go."""
    command.add_argument(
        "file", metavar="FILE", help="delimited text, xlsx, Parquet, Stata or SAS; it may be compressed"
    )
    command.add_argument(
        "formula",
        metavar="FORMULA",
        nargs="+",
        help=f"such as 'Surv(time, status) ~ trt + (1 | centre) + cluster(id)'; {_MULTI_EVENT_HELP}",
    )
    command.add_argument("--out", metavar="DIR", help="write tables and plots there")
    command.add_argument("--method", help="nuts or importance (default: nuts); with fit --ml, ml or score")
    command.add_argument("--seed", type=int)
    command.add_argument("--quiet", "--no-progress", action="store_true", help="show no progress bar")

    model = command.add_argument_group("model")
    model.add_argument(
        "--baseline",
        type=_by_event(str),
        action=_CollectAssignments,
        help=f"{_BASELINE_HELP}, or piecewise, spline or nonparametric (default: weibull; with --ml, nonparametric)",
    )
    model.add_argument("--frailty", help=f"{_FRAILTY_HELP} (default: gamma if the formula has cluster())")
    model.add_argument(
        "--effects", type=_by_event(str), action=_CollectAssignments, help="ph or aft (default: the baseline's own)"
    )
    model.add_argument("--delayed-entry", action="store_true", help="condition the frailty on surviving to entry")
    model.add_argument(
        "--knots", type=_by_event(_parse_knots), action=_CollectAssignments, help="a count, or times such as 1.0,2.5"
    )
    model.add_argument("--weights", metavar="COLUMN", help="how many times each cluster occurs")
    model.add_argument("--subject", metavar="COLUMN", help="links one subject's (start, stop] rows")
    model.add_argument(
        "--fixed",
        type=_parse_assignment,
        action=_CollectAssignments,
        metavar="LABEL=VALUE",
        help="hold a parameter at a value, such as shape=1; may be repeated",
    )

    _add_event_arguments(command)

    file = command.add_argument_group("for an ambiguous file")
    file.add_argument("--sep", help="the field separator")
    file.add_argument("--decimal", help="the decimal mark")
    file.add_argument("--encoding")
    file.add_argument("--sheet", help="the workbook's sheet")
    file.add_argument("--dayfirst", action=BooleanOptionalAction, help="whether 01/02/2019 is in February")


def _add_event_arguments(command: ArgumentParser) -> None:
    events = command.add_argument_group(
        "several events", "--baseline, --effects and --knots may be repeated as EVENT=VALUE."
    )
    events.add_argument(
        "--recurrent", action="append", metavar="EVENT", help="one that does not end follow-up; may be repeated"
    )
    events.add_argument(
        "--loadings",
        type=_parse_assignment,
        action=_CollectAssignments,
        metavar="EVENT=VALUE",
        help="fix an event's power of the frailty, such as death=1; may be repeated",
    )


def _add_fitting_arguments(command: ArgumentParser) -> None:
    sampling = command.add_argument_group("sampling")
    for flag in ("--draws", "--tune", "--chains", "--cores"):
        sampling.add_argument(flag, type=int)
    sampling.add_argument("--target-accept", type=float)

    ml = command.add_argument_group("maximum likelihood")
    ml.add_argument("--ml", action="store_true", help="maximise the likelihood instead of sampling")
    ml.add_argument("--ties", help="breslow or efron")
    ml.add_argument("--sampling-weights", metavar="COLUMN", help="survey or propensity weights")


def _add_estimand_arguments(command: ArgumentParser) -> None:
    estimands = command.add_argument_group("contrasts and validation")
    estimands.add_argument("--times", type=_parse_numbers, help="such as 12,48; needed by --contrast and --validate")
    estimands.add_argument("--contrast", metavar="COLUMN", help="compare its values, standardised over the data")
    estimands.add_argument(
        "--kind", help="survival, rmst or incidence (default: survival; of several events, incidence)"
    )
    estimands.add_argument(
        "--discount", type=float, metavar="RATE", help="with --kind rmst, a continuous rate per unit of the data's time"
    )
    estimands.add_argument("--scale", help="difference or ratio (default: difference)")
    estimands.add_argument("--values", nargs="+", metavar="VALUE", help="those to compare, with the reference first")
    estimands.add_argument(
        "--validate", metavar="FILE", help="score the predictions on its rows; it may be that fitted"
    )


def _add_simulation_arguments(command: ArgumentParser) -> None:
    command.add_argument(
        "formula", metavar="FORMULA", nargs="*", help=f"to fill the response of --design; {_MULTI_EVENT_HELP}"
    )
    command.add_argument("--frailty", help=f"{_FRAILTY_HELP} (default: gamma, unless a formula has no cluster())")
    command.add_argument(
        "--baseline", type=_by_event(str), action=_CollectAssignments, help=f"{_BASELINE_HELP} (default: weibull)"
    )
    command.add_argument(
        "--parameters",
        type=_parse_assignment,
        nargs="+",
        metavar="NAME=NUMBER",
        help="the baseline's (default: shape=1.5 scale=100); with a formula, every row of its summary",
    )
    command.add_argument("--effects", type=_by_event(str), action=_CollectAssignments, help="ph or aft")
    command.add_argument("--censor-rate", type=float)
    command.add_argument(
        "--censoring", help="normal, lognormal or uniform, with --censor-rate; or the design's column of last times"
    )
    command.add_argument(
        "--follow-up", type=float, help="with a formula, censor after so long; without, simulate recurrent gap times"
    )
    command.add_argument("--seed", type=int)
    command.add_argument("--out", metavar="FILE", help="default: standard output")

    without_formula = command.add_argument_group("without a formula")
    without_formula.add_argument("--clusters", "--n-clusters", type=int, help="default: 100")
    without_formula.add_argument("--cluster-size", type=int, help="default: 2")
    without_formula.add_argument(
        "--beta", type=_parse_numbers, nargs="+", help="coefficients of standard normal covariates"
    )
    without_formula.add_argument("--theta", type=float, help="default: 0.5")
    without_formula.add_argument("--round-to", type=float)

    with_formula = command.add_argument_group("with a formula")
    with_formula.add_argument("--design", metavar="FILE", help="the columns of the right side")
    with_formula.add_argument(
        "--knots", type=_by_event(_parse_knots), action=_CollectAssignments, help="times such as 1.0,2.5"
    )
    with_formula.add_argument("--subject", metavar="COLUMN", help="links one subject's (start, stop] rows")
    _add_event_arguments(command)


def _parse_numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise ArgumentTypeError(f"expected numbers separated by commas, not {text!r}") from None


def _parse_knots(text: str) -> int | list[float]:
    """Parse a bare whole number as a count of knots, and anything else as their times."""
    return int(text) if text.isdigit() else _parse_numbers(text)


class _CollectAssignments(Action):
    """An action that gathers a repeated option's ``NAME=VALUE`` pairs in a dict. An unnamed value is stored bare."""

    def __call__(self, parser: object, namespace: Namespace, values: object, option: object = None) -> None:
        earlier = getattr(namespace, self.dest)
        if earlier is not None and isinstance(earlier, dict) != isinstance(values, tuple):
            raise ArgumentError(self, "give one value for every event, or EVENT=VALUE for each, but not both")
        setattr(namespace, self.dest, (earlier or {}) | dict([values]) if isinstance(values, tuple) else values)


def _by_event(parse_value: Callable[[str], object]) -> Callable[[str], object]:
    """Return a parser of ``VALUE`` or ``EVENT=VALUE``, which gives a pair for the latter."""

    def parse(text: str) -> object:
        event, is_named, value = text.rpartition("=")
        return (event, parse_value(value)) if is_named else parse_value(value)

    return parse


def _parse_assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name, float(value)
    except ValueError:
        raise ArgumentTypeError(f"expected NAME=NUMBER, not {text!r}") from None
