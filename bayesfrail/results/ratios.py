"""Hazard ratios and time ratios: one for each coefficient, or as curves against time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesfrail._display import axes, band, finish
from bayesfrail._types import Array
from bayesfrail.data.aims import Column, without_period
from bayesfrail.data.design import Rows
from bayesfrail.errors import choose, warn
from bayesfrail.laws.effects import Effects
from bayesfrail.likelihood.event import Event
from bayesfrail.likelihood.parameters import Parameters
from bayesfrail.results.hazards import Hazard
from bayesfrail.results.plots import plain_log_axis
from bayesfrail.results.targets import COLUMNS
from bayesfrail.results.uncertainty import Spread

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 200
_FIRST_FEW = 0.02  # the share of the events
_JUST_AFTER = 1 + 1e-9


def _covariate(column: Column) -> str:
    return without_period(column.term) if column.aim.is_period else column.term


def _spellings(event: Event, name: str) -> list[set[str]]:
    """The terms that use a column of the data: in the hazard or the clock, and then in each shape."""
    return [event.data.formula.terms_using(name, parameter) for parameter in ("", *event.routes.moved)]


def _warn_of_shapes(event: Event, effects: Effects) -> None:
    spellings = {name: _spellings(event, name) for name in event.data.design.inputs}
    both = [name for name, (of_hazard, *of_shapes) in spellings.items() if of_hazard and any(of_shapes)]
    if both:
        warn(
            f"{', '.join(both)} also changes the baseline's shape, so it has no constant {effects.ratio}: this is only "
            "exp(beta). See hazard_ratio_curves() or contrast()."
        )


def constant(event: Event, parameters: Parameters, effects: Effects, spread: Spread, level: float) -> pd.DataFrame:
    """For each coefficient of the hazard or the clock."""
    terms = [column.term for column in event.predictor.columns if not column.aim.parameter]
    beta = parameters.beta[:, : len(terms)]
    if effects is not event.effects:
        power = event.baseline.time_ratio_power(parameters.phi[:, 0])
        if power is None or event.baseline.n_strata > 1 or event.routes.moved or event.routes.knots:
            raise ValueError(f"This model has no constant {effects.ratio}s. Fit it with effects={effects.name!r}.")
        beta = np.asarray(effects.from_other(beta, power[:, None]))
    _warn_of_shapes(event, effects)
    with np.errstate(over="ignore"):
        found = spread.summarise(np.exp(beta), level)
    return pd.DataFrame(dict(zip(COLUMNS, found)), index=terms)


def _check_spelt_alike(event: Event) -> None:
    """A curve raises the columns of one name, which must be all that a covariate moves."""
    for name in event.data.design.inputs:
        spellings = {frozenset(terms) for terms in _spellings(event, name) if terms}
        if len(spellings) > 1:
            raise ValueError(
                f"The predictors have different terms of '{name}', so no one column is its effect. Write the same "
                "terms in each, or compare two rows with predict(kind='hazard')."
            )


def _chosen_terms(event: Event, term: str | None) -> list[str]:
    """By default those whose ratios are meant to change or, if none is, all."""
    acting = [column for column in event.predictor.columns if column.aim.parameter in ("", *event.routes.moved)]
    every = list(dict.fromkeys(map(_covariate, acting)))
    if not every:
        raise ValueError("No formula gives the hazard any covariates. Compare two rows with predict(kind='hazard').")
    _check_spelt_alike(event)
    if term in every:
        return [term]
    if term is not None:
        named = {_covariate(event.predictor.columns[place]) for place in event.data.design.columns_of(term)}
        return [own for own in every if own in named] or [choose("term", term, every)]
    changing = [column for column in acting if column.aim.is_period or column.aim.parameter]
    return list(dict.fromkeys(map(_covariate, changing))) or every


def _pair(event: Event, term: str) -> Rows:
    """A subject with average covariates, but 0 for one that is 0 or 1; and the same with one unit more of ``term``."""
    predictor = event.predictor
    is_raised = np.array([_covariate(column) == term for column in predictor.columns])
    is_indicator = np.array([np.isin(x, (0, 1)).all() for x in event.data.rows.X])
    lower = np.where(is_indicator, 0.0, predictor.mean)
    rows = event.data.rows.take(np.zeros(2, np.int64)).in_new_groups()
    X = np.column_stack([lower, lower + is_raised])
    return Rows(X, np.full(2, predictor.offset_centre), np.zeros(2, np.int64), rows.index, rows.groups)


def _is_stepped(event: Event) -> bool:
    """Whether its hazard ratios are constant between knots."""
    return not (event.effects.moves_clock or event.routes.moved)


def _log_ratio(hazard: Hazard, rows: Rows, times: Array) -> Array:
    """Values by times. Under proportional hazards the baseline cancels, even where it is 0 or unknown."""
    event = hazard.model.event
    if not _is_stepped(event):
        return np.diff(hazard.log_hazard(rows, times[None, None]), axis=1)[:, 0]
    change = np.diff(rows.X)
    steady = event.routes.steady(hazard.parameters.beta, change)
    by_period = np.hstack(event.routes.by_period(hazard.parameters.beta, change))
    return steady + by_period[:, np.searchsorted(event.routes.knots, times)]


def default_times(event: Event) -> Array:
    """Across the follow-up, and on each side of every knot. Before the first few events a curve may be anything."""
    knots = np.array(event.routes.knots)
    outcome = event.data.outcome
    first = 0.0 if _is_stepped(event) else np.quantile(outcome.midpoint[outcome.event], _FIRST_FEW)
    return np.union1d(np.linspace(first, outcome.end, _POINTS), np.append(knots, knots * _JUST_AFTER))


@np.errstate(all="ignore")
def curves(hazard: Hazard, term: str | None, times: Array, level: float) -> pd.DataFrame:
    """The long table of one event's hazard ratios, at equal frailty."""
    event = hazard.model.event
    hazard.check_times_at_once(len(times))
    tables = []
    for own in _chosen_terms(event, term):
        found = hazard.spread.summarise(np.exp(_log_ratio(hazard, _pair(event, own), times)), level)
        tables.append(pd.DataFrame({"term": own, "time": times, **dict(zip(COLUMNS, found))}))
    return pd.concat(tables, ignore_index=True)


def plot(table: pd.DataFrame, time_name: str, ax: Axes | None) -> Axes:
    """Those curves, on a log scale."""
    ax = axes(ax)
    for term, curve in table.sort_values("time").groupby("term", sort=False):
        band(ax, curve["time"], curve["estimate"], curve["lower"], curve["upper"], str(term), False)
    ax.axhline(1.0, color="0.4", linestyle="--", linewidth=1)
    ax.set_yscale("log")
    plain_log_axis(ax.yaxis)
    ax.margins(x=0)
    return finish(ax, time_name, "hazard ratio")
