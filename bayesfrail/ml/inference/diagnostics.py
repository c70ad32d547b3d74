"""Residuals, the test of proportional hazards, and the baseline itself."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from bayesfrail._types import Array
from bayesfrail.classical.life_table import LifeTable
from bayesfrail.data.risk_sets import RiskSets
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weight_below
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import choose, warn
from bayesfrail.likelihood.cox_partial import PartialLikelihood
from bayesfrail.likelihood.split_rows import Pieces
from bayesfrail.limits import check_curves
from bayesfrail.ml.estimators import sandwich
from bayesfrail.model.layout import Role
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.predict.targets import COLUMNS
from bayesfrail.terms.design import Rows

_SINGULAR = 1e-10  # a variance or an eigenvalue below this is rounding error, on a standardised scale


class Fitted(NamedTuple):
    """One event's hazard at the estimate, each row's estimated frailty, and whether ties follow Efron's rule."""

    point: Hazard
    frailties: Array
    efron: bool

    @classmethod
    def of(cls, point: Hazard, event: str | None, efron: bool) -> "Fitted":
        if point.model.data.outcome.upper is not None:
            raise ValueError("Residuals need event times, which interval-censored rows lack.")
        return cls(point.of_event(event), point.mean_frailties(event), efron)


class _Cut(NamedTuple):
    """The rows, in pieces if any effect changes; each one's own row; and their partial likelihood."""

    data: SurvivalData
    row: Array
    partial: PartialLikelihood


def _cut(fitted: Fitted) -> _Cut:
    """At the estimate, with the estimated frailties and group effects in the offset."""
    point, frailties, efron = fitted
    if not point.steps:
        raise ValueError("Schoenfeld residuals and their test belong to the nonparametric baseline.")
    event = point.model.event
    pieces = Pieces.of(event.data.outcome, event.routes.knots)
    data = pieces.cut(event).data if event.routes else event.data
    predictor = event.predictor
    of_groups = np.ravel(point.model.groups.shift(point.parameters.groups, data.rows))
    offset = predictor.offset(data.rows) + of_groups + np.log(frailties[pieces.row])
    sets = RiskSets(data.outcome, data.rows.stratum)
    partial = PartialLikelihood(sets, predictor.covariates(data.rows), offset, data.weights, efron)
    (beta,) = point.parameters.beta
    partial(beta)
    return _Cut(data, pieces.row, partial)


def _expected_events(fitted: Fitted) -> Array:
    point = fitted.point
    data = point.model.data
    (cumhaz,) = point.row_cumhaz(data.rows, data.outcome.time)
    if data.outcome.start is not None:
        (at_entry,) = point.row_cumhaz(data.rows, data.outcome.start)
        cumhaz = cumhaz - at_entry
    return cumhaz * np.where(cumhaz > 0, fitted.frailties, 0.0)  # a stable frailty that nothing has tried has no mean


def martingale(fitted: Fitted) -> pd.Series:
    """Each row's events, less those expected."""
    data = fitted.point.model.data
    if fitted.efron:
        cut = _cut(fitted)
        expected = np.bincount(cut.row, cut.partial.expected)
    else:
        expected = _expected_events(fitted)
    return pd.Series(data.outcome.event - expected, data.frame.index, name="martingale")


def schoenfeld(fitted: Fitted) -> pd.DataFrame:
    """Each event's covariates, less their means in its risk set."""
    data, _, partial = _cut(fitted)
    labels = fitted.point.model.layout.labels_of(Role.COEFFICIENTS)
    table = pd.DataFrame(partial.schoenfeld().T, data.frame.index, labels)
    table["time"] = data.outcome.time
    return table[data.outcome.event].sort_values("time", kind="stable")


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


def _time_scores(data: SurvivalData, partial: PartialLikelihood, clock: Array, robust: bool) -> tuple[Array, Array]:
    """The score of each standardised covariate times ``clock``, and its variance once the coefficients are fitted."""
    at_events = clock[partial.slot]
    information = partial.variance(np.ones(len(at_events)))
    varies = np.diag(information) > _SINGULAR * (partial.X**2 @ (partial.weights * partial.expected))
    sd = np.sqrt(np.where(varies, np.diag(information), np.inf))
    scale = np.outer(sd, sd)
    cross = partial.variance(at_events) / scale
    regression = cross @ np.linalg.pinv(information / scale, hermitian=True)
    score = partial.schoenfeld() @ (partial.weights * clock[partial.sets.high]) / sd
    if not robust:
        return score, partial.variance(at_events**2) / scale - regression @ cross

    # The information is then not the score's variance.
    explained = regression @ (partial.scores() / sd[:, None])
    influence = sandwich.of_rows(data, partial.scores(clock) / sd[:, None] - explained)
    return score, influence @ influence.T


def _score_statistic(score: Array, variance: Array) -> float:
    """Return ``score' inverse(variance) score``, or NaN if the ``(k, k)`` variance is singular."""
    if not (np.isfinite(variance).all() and np.linalg.eigvalsh(variance).min() > _SINGULAR):
        return np.nan
    return float(score @ np.linalg.solve(variance, score))


def _warn_of_few_events(data: SurvivalData, table: pd.DataFrame) -> None:
    """Warn if a row of ``ph_test`` is NaN, or the events are no more than the coefficients and their slopes in time."""
    is_event = data.outcome.event
    events = data.weights.copies[is_event].sum()
    untested = table.index[table["statistic"].isna()]
    if len(untested) or events <= 2 * table.loc["global", "df"]:
        outcome = f"{', '.join(untested)} cannot be tested" if len(untested) else "its p-values are unreliable"
        warn(
            f"ph_test has too few events to see an effect change with time ({events:,.10g} in all, and distinct event "
            f"times: {len(np.unique(data.outcome.time[is_event])):,}), so {outcome}. Each covariate must vary among "
            "those at risk at several event times: drop covariates, or merge levels or periods."
        )


def proportionality(fitted: Fitted, transform: str, robust: bool) -> pd.DataFrame:
    """Grambsch and Therneau's (1994) score test that each coefficient's slope in a function of time is 0.

    If ``robust``, the score's variance is a sandwich over the clusters.
    """
    choose("transform", transform, ["km", "rank", "identity", "log"])
    point = fitted.point
    data, _, partial = _cut(fitted)
    labels = point.model.layout.labels_of(Role.COEFFICIENTS)
    if not labels:
        raise ValueError("There are no coefficients to test.")
    if any(label in point.model.fixed for label in labels):
        raise ValueError("ph_test needs every coefficient to be estimated. Put a fixed one in offset() instead.")

    clock = _transformed_times(data, partial, transform)
    at_events = clock[partial.slot]
    standardised = (clock - at_events.mean()) / at_events.std() if np.ptp(at_events) else np.zeros(len(clock))
    score, variance = _time_scores(data, partial, standardised, robust)
    each = [_score_statistic(score[[k]], variance[np.ix_([k], [k])]) for k in range(len(labels))]
    statistic = np.append(each, _score_statistic(score, variance))
    df = np.append(np.ones(len(labels), int), len(labels))
    table = pd.DataFrame(
        {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}, [*labels, "global"]
    )
    _warn_of_few_events(data, table)
    if robust and (caution := sandwich.caution(data, "Sandwich errors", "So ph_test is unreliable too.")):
        warn(caution)
    return table


def _stratum_cumhaz(hazard: Hazard, stratum: int, times: Array | None, level: float) -> pd.DataFrame:
    data = hazard.model.data
    if times is None:
        times = np.unique(data.outcome.midpoint[data.outcome.event & (data.rows.stratum == stratum)])
    snapped = data.clock.snap(times)
    at_zero = Rows(np.zeros((len(data.rows.X), 1)), np.zeros(1), np.array([stratum]), pd.RangeIndex(1))
    hazard.warn_unknown(at_zero, snapped)
    cumhaz = hazard.cumhaz(at_zero, snapped[None, None])[:, 0]
    return pd.DataFrame({"time": times, **dict(zip(COLUMNS, hazard.spread.summarise(cumhaz, level)))})


def baseline_cumhaz(hazard: Hazard, times: ArrayLike | None, level: float) -> pd.DataFrame:
    """In each stratum, at the times given or at its own event times."""
    data = hazard.model.data
    asked = None if times is None else check_times("times", times)
    if asked is not None:
        check_curves(len(data.design.strata), len(asked))
        hazard.check_times_at_once(len(asked))
    parts = []
    for stratum, label in enumerate(data.design.strata):
        part = _stratum_cumhaz(hazard, stratum, asked, level)
        if data.formula.strata:
            part.insert(0, "stratum", label)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)
