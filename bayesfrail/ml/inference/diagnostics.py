"""Residuals, and the test of proportional hazards."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayesfrail._types import Array
from bayesfrail.classical.life_table import LifeTable
from bayesfrail.data.risk_sets import RiskSets
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weight_below
from bayesfrail.errors import check_choice, warn
from bayesfrail.likelihood import sandwich
from bayesfrail.likelihood.cox_partial import PartialLikelihood
from bayesfrail.likelihood.split_rows import Episodes
from bayesfrail.model.layout import Role
from bayesfrail.results.hazards.base import Hazard

_SINGULAR = 1e-10  # a variance or an eigenvalue below this is rounding error, on a standardised scale


class ResidualInputs(NamedTuple):
    """One event's hazard at the estimate, each row's estimated frailty, and whether ties follow Efron's rule."""

    point_hazard: Hazard
    frailties: Array
    is_efron: bool

    @classmethod
    def from_hazard(cls, point_hazard: Hazard, event: str | None, efron: bool) -> "ResidualInputs":
        if point_hazard.model.data.response.upper is not None:
            raise ValueError("Residuals need event times, which interval-censored rows lack.")
        return cls(point_hazard.single_event_hazard(event), point_hazard.mean_frailties(event), efron)


class _CoxFit(NamedTuple):
    """The data, split into episodes if an effect varies with time; each episode's row; and the partial likelihood."""

    data: SurvivalData
    row: Array
    partial: PartialLikelihood


def _as_cox_fit(inputs: ResidualInputs) -> _CoxFit:
    """Return the partial likelihood at the estimate, with the estimated frailties and group effects in the offset."""
    point_hazard, frailties, efron = inputs
    if not point_hazard.is_step_function:
        raise ValueError("Schoenfeld residuals and their test belong to the nonparametric baseline.")
    event = point_hazard.model.event
    episodes = Episodes.from_response(event.data.response, event.predictor_map.knots)
    data = episodes.split_rows(event.data, event.predictor) if event.predictor_map else event.data
    predictor = event.predictor
    group_offset = np.ravel(point_hazard.model.groups.predictor_contribution(point_hazard.parameters.groups, data.rows))
    offset = predictor.centred_offset(data.rows) + group_offset + np.log(frailties[episodes.row])
    risk_sets = RiskSets(data.response, data.rows.stratum)
    partial = PartialLikelihood(risk_sets, predictor.centred_covariates(data.rows), offset, data.weights, efron)
    (beta,) = point_hazard.parameters.beta
    partial(beta)
    return _CoxFit(data, episodes.row, partial)


def _expected_events(inputs: ResidualInputs) -> Array:
    point_hazard = inputs.point_hazard
    data = point_hazard.model.data
    (cumhaz,) = point_hazard.cumhaz_at_row_times(data.rows, data.response.time)
    if data.response.start is not None:
        (at_entry,) = point_hazard.cumhaz_at_row_times(data.rows, data.response.start)
        cumhaz = cumhaz - at_entry
    return cumhaz * np.where(cumhaz > 0, inputs.frailties, 0.0)  # with no exposure, a stable frailty has no mean


def martingale_residuals(inputs: ResidualInputs) -> pd.Series:
    """Return each row's observed events minus its expected events."""
    data = inputs.point_hazard.model.data
    if inputs.is_efron:
        cox = _as_cox_fit(inputs)
        expected = np.bincount(cox.row, cox.partial.expected_events)
    else:
        expected = _expected_events(inputs)
    return pd.Series(data.response.has_event - expected, data.frame.index, name="martingale")


def schoenfeld_residuals(inputs: ResidualInputs) -> pd.DataFrame:
    """Return each event's covariates minus their means in its risk set."""
    data, _, partial = _as_cox_fit(inputs)
    labels = inputs.point_hazard.model.layout.labels_with_role(Role.COEFFICIENTS)
    table = pd.DataFrame(partial.schoenfeld_residuals().T, data.frame.index, labels)
    table["time"] = data.response.time
    return table[data.response.has_event].sort_values("time", kind="stable")


def _transformed_times(data: SurvivalData, partial: PartialLikelihood, transform: str) -> Array:
    """Return the function of time that a coefficient might follow, at each of the risk sets' times."""
    response = data.response
    times = np.maximum(partial.risk_sets.time, 0)
    if transform == "km":
        pooled = LifeTable(response, data.weights.row_weights)
        return 1 - np.append(1, pooled.survival)[pooled.index_at(times)]  # just before each time
    if transform == "rank":
        before = weight_below(response.time, data.weights.row_weights, times)
        through = weight_below(response.time, data.weights.row_weights, times, side="right")
        return (before + through) / 2
    if transform == "log":
        if times[partial.time_index].min() == 0:
            raise ValueError("transform='log' cannot take an event at time 0.")
        return np.log(times + partial.risk_sets.is_stratum_start)
    return times


def _time_scores(
    data: SurvivalData, partial: PartialLikelihood, time_function: Array, robust: bool
) -> tuple[Array, Array]:
    """Return the score of each standardised covariate times ``time_function``, and the scores' covariance.

    The covariance, ``(n_coefficients, n_coefficients)``, allows for the coefficients' having been estimated.
    """
    at_events = time_function[partial.time_index]
    information = partial.summed_risk_set_covariance(np.ones(len(at_events)))
    varies = np.diag(information) > _SINGULAR * (partial.X**2 @ (partial.weights * partial.expected_events))
    sd = np.sqrt(np.where(varies, np.diag(information), np.inf))
    scale = np.outer(sd, sd)
    cross = partial.summed_risk_set_covariance(at_events) / scale
    regression = cross @ np.linalg.pinv(information / scale, hermitian=True)
    score = partial.schoenfeld_residuals() @ (partial.weights * time_function[partial.risk_sets.exit_index]) / sd
    if not robust:
        return score, partial.summed_risk_set_covariance(at_events**2) / scale - regression @ cross

    # With sampling weights or dependent events, the information is not the score's variance.
    explained = regression @ (partial.score_residuals() / sd[:, None])
    influence = sandwich.sum_influence_by_cluster(
        data, partial.score_residuals(time_function) / sd[:, None] - explained
    )
    return score, influence @ influence.T


def _score_statistic(score: Array, variance: Array) -> float:
    """Return ``score' inverse(variance) score``, or NaN if the ``(k, k)`` variance is singular."""
    if not (np.isfinite(variance).all() and np.linalg.eigvalsh(variance).min() > _SINGULAR):
        return np.nan
    return float(score @ np.linalg.solve(variance, score))


def _warn_of_few_events(data: SurvivalData, table: pd.DataFrame) -> None:
    """Warn if a row of ``ph_test`` is NaN, or the events are no more than the coefficients and their slopes in time."""
    is_event = data.response.has_event
    events = data.weights.frequencies[is_event].sum()
    untested = table.index[table["statistic"].isna()]
    if len(untested) or events <= 2 * table.loc["global", "df"]:
        verdict = f"{', '.join(untested)} cannot be tested" if len(untested) else "its p-values are unreliable"
        warn(
            f"ph_test has too few events to see an effect change with time ({events:,.10g} in all, and distinct event "
            f"times: {len(np.unique(data.response.time[is_event])):,}), so {verdict}. Each covariate must vary among "
            "those at risk at several event times: drop covariates, or merge levels or periods."
        )


def proportional_hazards_test(inputs: ResidualInputs, transform: str, robust: bool) -> pd.DataFrame:
    """Return Grambsch and Therneau's (1994) score test that each coefficient's slope in a function of time is 0.

    If ``robust``, the score's variance is a sandwich over the clusters.
    """
    check_choice("transform", transform, ["km", "rank", "identity", "log"])
    point_hazard = inputs.point_hazard
    data, _, partial = _as_cox_fit(inputs)
    labels = point_hazard.model.layout.labels_with_role(Role.COEFFICIENTS)
    if not labels:
        raise ValueError("There are no coefficients to test.")
    if any(label in point_hazard.model.fixed for label in labels):
        raise ValueError("ph_test needs every coefficient to be estimated. Put a fixed one in offset() instead.")

    time_function = _transformed_times(data, partial, transform)
    at_events = time_function[partial.time_index]
    standardised = (
        (time_function - at_events.mean()) / at_events.std() if np.ptp(at_events) else np.zeros(len(time_function))
    )
    score, variance = _time_scores(data, partial, standardised, robust)
    single_statistics = [_score_statistic(score[[k]], variance[np.ix_([k], [k])]) for k in range(len(labels))]
    statistic = np.append(single_statistics, _score_statistic(score, variance))
    df = np.append(np.ones(len(labels), int), len(labels))
    table = pd.DataFrame(
        {"statistic": statistic, "df": df, "pvalue": special.chdtrc(df, statistic)}, [*labels, "global"]
    )
    _warn_of_few_events(data, table)
    if robust and (caution := sandwich.few_clusters_warning(data, "Sandwich errors", "So ph_test is unreliable too.")):
        warn(caution)
    return table
