"""Hazard ratios and time ratios: one for each coefficient, or as curves against time."""

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.errors import warn
from bayesfrail.model.event import EventModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.output import TableOrDraws, concat_labelled, index_summary, label_summary
from bayesfrail.results.predict.ratio_pairs import HazardRatioPairs
from bayesfrail.results.uncertainty import IntervalMethod
from bayesfrail.terms.base import Term
from bayesfrail.terms.design import DesignRows

_N_POINTS = 200
_START_QUANTILE = 0.02  # of the event times, at which a smooth ratio's curve starts
_JUST_AFTER = 1 + 1e-9  # times a knot, for a time in the next period


def _terms_by_predictor(event: EventModel, name: str) -> list[list[Term]]:
    """Return the terms that use the column ``name``: in the main predictor, then in each baseline parameter's."""
    return [
        event.data.formula.terms_using(name, parameter) for parameter in ("", *event.predictor_map.baseline_parameters)
    ]


def _warn_of_shape_covariates(event: EventModel, effects: CovariateEffects) -> None:
    """Warn of covariates that are in both the main predictor and a shape's, and so have no constant ratio."""
    terms_by_column = {name: _terms_by_predictor(event, name) for name in event.data.design.input_columns}
    in_both = [name for name, (main_terms, *shape_terms) in terms_by_column.items() if main_terms and any(shape_terms)]
    if in_both:
        warn(
            f"{', '.join(in_both)} also changes the baseline's shape, so it has no constant {effects.ratio_name}: "
            "this is only exp(beta). See hazard_ratio_curves() or contrast()."
        )


def log_constant_ratios(event: EventModel, parameters: Parameters, effects: CovariateEffects) -> dict[str, Array]:
    """Return the log ratio, ``(n_sets,)``, of each coefficient of the main predictor, by its term.

    ``effects`` chooses hazard ratios or time ratios. A Weibull's or an exponential's coefficients are converted if the
    model was fitted on the other scale.
    """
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
    _warn_of_shape_covariates(event, effects)
    return dict(zip(terms, beta.T))


@np.errstate(over="ignore")
def summarise_ratios(
    method: IntervalMethod, effects: CovariateEffects, terms: list[str], log_ratios: Array, level: float
) -> TableOrDraws:
    """Return the hazard ratios or time ratios of some terms, from their logs, ``(n_sets, n_terms)``."""
    summary = method.summarise(np.exp(log_ratios), level)
    return index_summary(method, effects.ratio_name.replace(" ", "_"), summary, "term", pd.Index(terms))


def _has_step_ratios(event: EventModel) -> bool:
    """Return whether the event's hazard ratios within a stratum are constant between knots."""
    return not (event.effects.is_aft or event.predictor_map.baseline_parameters)


def _log_hazard_ratio(hazard: Hazard, rows: DesignRows, times: Array) -> Array:
    """Return the log hazard of the second of two rows less that of the first, with shape ``(n_sets, n_times)``.

    ``n_sets`` counts the parameter sets: the posterior draws, or the estimate and the delta method's steps from it.
    Under proportional hazards the baseline of a stratum cancels, even where it is 0 or unknown.
    """
    event = hazard.model.event
    if not _has_step_ratios(event) or np.ptp(rows.stratum):
        hazard.warn_if_past_follow_up(rows, times)
        return np.diff(hazard.log_hazard(rows, times[None, None]), axis=1)[:, 0]
    beta = hazard.parameters.beta
    by_period = np.hstack(event.predictor_map.period_log_hazard_ratios(beta, np.diff(rows.X)))
    return np.diff(event.predictor(beta, rows)) + by_period[:, np.searchsorted(event.predictor_map.knots, times)]


def default_times(event: EventModel) -> Array:
    """Return times across the follow-up, and on each side of every knot.

    A ratio that is not piecewise constant starts after the first few events, before which it may be anything.
    """
    knots = np.array(event.predictor_map.knots)
    response = event.data.response
    first = 0.0 if _has_step_ratios(event) else np.quantile(response.midpoint[response.has_event], _START_QUANTILE)
    return np.union1d(np.linspace(first, response.end_of_follow_up, _N_POINTS), np.append(knots, knots * _JUST_AFTER))


@np.errstate(all="ignore")
def hazard_ratio_curves(hazard: Hazard, term: str | None, times: Array, level: float) -> TableOrDraws:
    """Return one event's hazard ratios by term and time, at equal frailty."""
    hazard.check_n_times(len(times))
    pairs = HazardRatioPairs(hazard).default_pairs() if term is None else HazardRatioPairs(hazard).pairs_for_term(term)
    if not pairs:
        raise ValueError("No formula gives the hazard any covariates. Compare two rows with predict(kind='hazard').")
    method = hazard.interval_method
    method.check_size(len(pairs) * len(times))
    summaries = (method.summarise(np.exp(_log_hazard_ratio(*pair, times)), level) for pair in pairs.values())
    curves = [label_summary(method, "hazard_ratio", summary, {"time": times}) for summary in summaries]
    return concat_labelled("term", zip(pairs, curves))
