"""Residuals, the test of proportional hazards, and the baseline itself."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail._types import Array
from bayesfrail.classical.curves import LifeTable
from bayesfrail.data.design import Rows
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weight_below
from bayesfrail.errors import choose
from bayesfrail.laws.residual import check_times
from bayesfrail.likelihood.partial import PartialLikelihood
from bayesfrail.likelihood.risksets import RiskSets
from bayesfrail.limits import check_curves
from bayesfrail.ml import sandwich
from bayesfrail.results.hazards import Hazard


def _frailties(point: Hazard) -> Array:
    """Each row's estimated frailty."""
    data = point.model.data
    if data.outcome.upper is not None:
        raise ValueError("Residuals need event times, which interval-censored rows lack.")
    history = point.history(np.arange(len(data.clusters)))
    return point.model.frailty.evidence(history, point.parameters.theta)[1][0, data.cluster]


def _partial(point: Hazard, ties: str) -> PartialLikelihood:
    model, data = point.model, point.model.data
    if model.parametric:
        raise ValueError("Schoenfeld residuals and their test belong to the nonparametric baseline.")
    X, offset = model.centred_rows(data.rows)
    sets = RiskSets(data.outcome, data.rows.stratum)
    partial = PartialLikelihood(sets, X, offset + np.log(_frailties(point)), data.weights, ties == "efron")
    partial(point.parameters.beta[0])
    return partial


def martingale(point: Hazard, ties: str) -> pd.Series:
    data = point.model.data
    if ties == "efron":
        expected = _partial(point, ties).expected
    else:
        expected = point.row_cumhaz(data.rows, data.outcome.time)[0] * (frailty := _frailties(point))
        if data.outcome.start is not None:
            expected -= point.row_cumhaz(data.rows, data.outcome.start)[0] * frailty
    return pd.Series(data.outcome.event - expected, data.frame.index, name="martingale")


def schoenfeld(point: Hazard, ties: str) -> pd.DataFrame:
    data = point.model.data
    table = pd.DataFrame(
        _partial(point, ties).schoenfeld().T, data.frame.index, point.model.labels[: len(point.model.terms)]
    )
    return table.assign(time=data.outcome.time)[data.outcome.event].sort_values("time", kind="stable")


def _transformed_times(data: SurvivalData, partial: PartialLikelihood, transform: str) -> Array:
    """The function of time that a coefficient might follow, at each slot."""
    outcome = data.outcome
    times = np.maximum(partial.sets.time, 0)
    if transform == "km":
        pooled = LifeTable(outcome, data.weights.row)
        return 1 - np.append(1, pooled.survival)[pooled.find(times)]  # just before each time
    if transform == "rank":
        before = weight_below(outcome.time, data.weights.row, times)
        through = weight_below(outcome.time, data.weights.row, times, side="right")
        return (before + through) / 2
    if transform == "log":
        if times[partial.slot].min() == 0:
            raise ValueError("transform='log' cannot take an event at time 0.")
        return np.log(times + partial.sets.opens)
    return times


def proportionality(point: Hazard, ties: str, transform: str) -> pd.DataFrame:
    """Grambsch and Therneau's (1994) score test that each coefficient's slope in a function of time is 0."""
    choose("transform", transform, ["km", "rank", "identity", "log"])
    data = point.model.data
    partial = _partial(point, ties)
    size = len(point.model.terms)
    if not size:
        raise ValueError("There are no coefficients to test.")
    clock = _transformed_times(data, partial, transform)
    clock = (clock - clock[partial.slot].mean()) / (clock[partial.slot].std() or 1.0)
    own, cross, changing = (partial.variance(clock[partial.slot] ** power) for power in range(3))
    sd = np.sqrt(np.diag(own))
    own, cross, changing = (matrix / np.outer(sd, sd) for matrix in (own, cross, changing))
    score = partial.schoenfeld() @ (partial.weights * clock[partial.sets.high]) / sd
    if data.weights.sampled:  # the information is then not the score's variance
        explained = cross @ np.linalg.solve(own, partial.scores() / sd[:, None])
        influence = sandwich.of_rows(data, partial.scores(clock) / sd[:, None] - explained)
        variance = influence @ influence.T
    else:
        variance = changing - cross @ np.linalg.solve(own, cross)
    statistic = np.append(score**2 / np.diag(variance), score @ np.linalg.solve(variance, score))
    df = np.append(np.ones(size, int), size)
    table = {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}
    return pd.DataFrame(table, index=[*point.model.labels[:size], "global"])


def baseline_cumhaz(hazard: Hazard, times: Any, level: float) -> pd.DataFrame:
    data = hazard.model.data
    if times is not None:
        times = check_times("times", times)
        check_curves(hazard.model.strata, len(times))
        hazard.check_times_at_once(len(times))
    parts = []
    for k, label in enumerate(data.design.strata):
        own = data.outcome.midpoint[data.outcome.event & (data.rows.stratum == k)]
        asked = np.unique(own) if times is None else times
        at = data.clock.snap(asked)
        zero = Rows(np.zeros((len(data.rows.X), 1)), np.zeros(1), np.array([k]), pd.RangeIndex(1))
        hazard.warn_unknown(zero, at)
        with np.errstate(over="ignore"):
            found = hazard.spread.summarise(np.exp(hazard.log_cumhaz(zero, at[None, None])[:, 0]), level)
        part = pd.DataFrame({"time": asked, **dict(zip(("estimate", "lower", "upper"), found))})
        parts.append(part.assign(stratum=label)[["stratum", *part]] if data.formula.strata else part)
    return pd.concat(parts, ignore_index=True)
