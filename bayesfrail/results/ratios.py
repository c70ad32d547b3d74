"""Hazard ratios and time ratios: one for each coefficient, or as curves against time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesfrail._runtime.display import format_axes, get_or_create_axes, plot_curve_with_band
from bayesfrail._types import Array
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.errors import warn
from bayesfrail.model.event import EventModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.plots.estimates import format_log_axis
from bayesfrail.results.predict.prediction_rows import ESTIMATE_COLUMNS
from bayesfrail.results.predict.ratio_pairs import HazardRatioPairs
from bayesfrail.results.uncertainty import IntervalMethod
from bayesfrail.terms.design import DesignRows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200
_FIRST_FEW = 0.02  # the share of the events
_JUST_AFTER = 1 + 1e-9


def _spellings(event: EventModel, name: str) -> list[set[str]]:
    """The terms that use a column of the data: in the hazard or the clock, and then in each shape."""
    return [
        event.data.formula.terms_using(name, parameter) for parameter in ("", *event.predictor_map.baseline_parameters)
    ]


def _warn_of_shapes(event: EventModel, effects: CovariateEffects) -> None:
    spellings = {name: _spellings(event, name) for name in event.data.design.input_columns}
    both = [name for name, (of_hazard, *of_shapes) in spellings.items() if of_hazard and any(of_shapes)]
    if both:
        warn(
            f"{', '.join(both)} also changes the baseline's shape, so it has no constant {effects.ratio_name}: "
            "this is only "
            "exp(beta). See hazard_ratio_curves() or contrast()."
        )


def constant_ratio_table(
    event: EventModel, parameters: Parameters, effects: CovariateEffects, spread: IntervalMethod, level: float
) -> pd.DataFrame:
    """For each coefficient of the hazard or the clock."""
    terms = [column.term for column in event.predictor.columns if not column.target.parameter]
    beta = parameters.beta[:, : len(terms)]
    if effects is not event.effects:
        power = event.baseline.time_ratio_power(parameters.phi[:, 0])
        if (
            power is None
            or event.baseline.n_strata > 1
            or event.predictor_map.baseline_parameters
            or event.predictor_map.knots
        ):
            raise ValueError(f"This model has no constant {effects.ratio_name}s. Fit it with effects={effects.name!r}.")
        beta = np.asarray(effects.convert_weibull_coefficients(beta, power[:, None]))
    _warn_of_shapes(event, effects)
    with np.errstate(over="ignore"):
        found = spread.summarise(np.exp(beta), level)
    return pd.DataFrame(dict(zip(ESTIMATE_COLUMNS, found)), index=terms)


def _is_stepped(event: EventModel) -> bool:
    """Whether its hazard ratios within a stratum are constant between knots."""
    return not (event.effects.is_aft or event.predictor_map.baseline_parameters)


def _log_ratio(hazard: Hazard, rows: DesignRows, times: Array) -> Array:
    """Return the log hazard of the second of two rows less that of the first, with shape ``(n_values, n_times)``.

    Under proportional hazards the baseline of a stratum cancels, even where it is 0 or unknown.
    """
    event = hazard.model.event
    if not _is_stepped(event) or np.ptp(rows.stratum):
        hazard.warn_if_past_follow_up(rows, times)
        return np.diff(hazard.log_hazard(rows, times[None, None]), axis=1)[:, 0]
    beta = hazard.parameters.beta
    by_period = np.hstack(event.predictor_map.period_log_hazard_ratios(beta, np.diff(rows.X)))
    return np.diff(event.predictor(beta, rows)) + by_period[:, np.searchsorted(event.predictor_map.knots, times)]


def default_times(event: EventModel) -> Array:
    """Across the follow-up, and on each side of every knot. Before the first few events a curve may be anything."""
    knots = np.array(event.predictor_map.knots)
    outcome = event.data.response
    first = 0.0 if _is_stepped(event) else np.quantile(outcome.midpoint[outcome.has_event], _FIRST_FEW)
    return np.union1d(np.linspace(first, outcome.end_of_follow_up, _POINTS), np.append(knots, knots * _JUST_AFTER))


@np.errstate(all="ignore")
def hazard_ratio_curve_table(hazard: Hazard, term: str | None, times: Array, level: float) -> pd.DataFrame:
    """The long table of one event's hazard ratios, at equal frailty."""
    hazard.check_n_times(len(times))
    pairs = HazardRatioPairs(hazard).default_pairs() if term is None else HazardRatioPairs(hazard).pairs_for_term(term)
    if not pairs:
        raise ValueError("No formula gives the hazard any covariates. Compare two rows with predict(kind='hazard').")
    tables = []
    for label, pair in pairs.items():
        found = hazard.interval_method.summarise(np.exp(_log_ratio(*pair, times)), level)
        tables.append(pd.DataFrame({"term": label, "time": times, **dict(zip(ESTIMATE_COLUMNS, found))}))
    return pd.concat(tables, ignore_index=True)


def plot_hazard_ratio_curves(table: pd.DataFrame, time_name: str, ax: Axes | None) -> Axes:
    """Those curves, on a log scale."""
    ax = get_or_create_axes(ax)
    for term, curve in table.sort_values("time", kind="stable").groupby("term", sort=False):
        plot_curve_with_band(ax, curve["time"], curve["estimate"], curve["lower"], curve["upper"], str(term), False)
    ax.axhline(1.0, color="0.4", linestyle="--", linewidth=1)
    ax.set_yscale("log")
    format_log_axis(ax.yaxis)
    ax.margins(x=0)
    return format_axes(ax, time_name, "hazard ratio")
