"""The result of ``predict(kind="lp")``: one event's linear predictor, measured from covariates 0.

Given a row's cluster, it includes the log of the factor by which the frailty ``w`` multiplies that event's hazard,
which is ``loading * log(w)``. ``hazards.base`` defines parameter sets and histories.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail._runtime import progress_bar
from bayesfrail._types import Array, Seed
from bayesfrail.distributions.residual_life import check_times
from bayesfrail.errors import check_fraction, warn
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.limits import check_curve_table_size
from bayesfrail.model.event import EventModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.results.hazards.base import Hazard
from bayesfrail.results.output import TableOrDraws
from bayesfrail.results.predict.prediction_rows import PredictionRows
from bayesfrail.results.uncertainty import IntervalMethod, Summary
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL


def _predictor_at(event: EventModel, parameters: Parameters, rows: DesignRows, time: float) -> Array:
    """Return the predictor, ``(n_sets, n_rows)``, of the covariates and the effects that are in force at ``time``."""
    period = np.searchsorted(event.predictor_map.knots, time)
    values = np.zeros((len(parameters), len(rows)))
    for start, segment in rows.path_segments:
        covariates = event.predictor.centred_covariates(segment)
        time_varying = event.predictor_map.period_log_hazard_ratios(parameters.beta, covariates)[period]
        has_begun = (start < time) | (start == 0)
        values = np.where(has_begun, event.linear_predictor(parameters, segment) + time_varying, values)
    return values


def _log_frailties(hazard: Hazard, clusters: Array, level: float, entropy: int) -> tuple[Array, Array]:
    """Return the log frailty of each of some distinct clusters, ``(n_sets, n_clusters)``, and its quantiles.

    Under draws it is drawn, from a stream of the cluster's own, so that it does not depend on which others are asked
    for. For the delta method it is what ``frailties`` or ``group_effects`` estimates. The quantiles,
    ``(3, n_clusters)``, are then its median and bounds given the parameters, less that estimate.
    """
    frailty = hazard.frailty
    theta = hazard.parameters.theta
    history = hazard.history(clusters)
    if np.isnan(history.exposure).any():
        raise ValueError(
            "A history goes on past the last observed time, where the baseline is unknown. Censor it there, or fit a "
            "parametric baseline."
        )
    if hazard.interval_method.is_posterior:
        drawn = [
            frailty.draw_conditional(history.take_clusters(np.array([k])), theta, np.random.default_rng([entropy, c]))
            for k, c in enumerate(clusters + 1)
        ]
        return np.log(np.maximum(np.hstack(drawn), TINY)), np.zeros((3, len(clusters)))

    values = np.log(frailty.integrate(history, theta).frailty_mean)
    at_estimate = history.take_parameter_sets(slice(1))
    (median, _), bounds = (frailty.conditional_interval(at_estimate, theta[:1], p) for p in (0.5, (1 - level) / 2))
    quantiles = np.log(np.maximum([median, *bounds], TINY))
    if hazard.model.groups.integrated_term is not None:
        values += quantiles[0] - values[0]
    return values, quantiles - values[0]


def _summarise(method: IntervalMethod, values: Array, frailty_quantiles: Array, level: float) -> Summary:
    """Summarise predictors, ``(n_sets, n_rows)``.

    The delta method's error is added in quadrature to each side of the log frailty's own interval, which is skewed.
    """
    if method.is_posterior:
        return method.summarise_signed(values, level)
    estimate, _, upper = method.summarise_signed(values, level)
    low, median, high = np.sort(frailty_quantiles, axis=0)  # a negative loading reverses them
    below, above = np.hypot(upper - estimate, [median - low, high - median])
    return estimate, estimate + median - below, estimate + median + above


def _clusters_in_predictor(event: EventModel, clusters: Array) -> Array:
    """Return the rows' clusters, as unknown if the predictor acts on time and so has no place for a frailty."""
    if not event.effects.is_aft or (clusters == UNKNOWN_LEVEL).all():
        return clusters
    warn(
        "Under effects='aft' the linear predictor acts on time and the frailty on the hazard, so kind='lp' leaves the "
        "frailty out. Read it in frailties()."
    )
    return np.full(len(clusters), UNKNOWN_LEVEL)


@progress_bar.with_progress("Predicting")
def predict_linear_predictor(
    hazard: Hazard,
    prediction_rows: PredictionRows,
    times: ArrayLike | None,
    level: float,
    event: str | None,
    seed: Seed,
) -> TableOrDraws:
    """Return the table or the draws of the linear predictor, by row and by any ``times``."""
    model = hazard.model
    method = hazard.interval_method
    check_fraction("level", level)
    k = model.data.event_index(event)
    predictor = model.events[k].predictor
    uncentred = replace(predictor, centre=0 * predictor.centre, offset_centre=0.0)
    event_model = replace(model.events[k], predictor=uncentred)
    parameters = model.split_by_event(hazard.parameters)[k]
    loading = model.loadings(hazard.parameters)[:, k, None]

    if times is None:
        keys = {}
        rows_by_time = [(0.0, prediction_rows.rows.parts[k])]
        if predictor.predictor_map.knots or len(prediction_rows.rows.parts[k].path_segments) > 1:
            raise ValueError("With tve() or a path of covariates, the linear predictor changes with time. Pass times=.")
    else:
        keys = {"time": check_times("times", times)}
        check_curve_table_size(len(prediction_rows.index), len(keys["time"]))
        rows_by_time = [  # a fitted subject's row holds on (start, stop]
            (time, prediction_rows.with_start(np.nextafter(time, -1)).rows.parts[k])
            for time in model.data.tie_resolver.snap(keys["time"])
        ]
    method.check_size(len(prediction_rows.index) * len(rows_by_time))

    clusters = _clusters_in_predictor(event_model, prediction_rows.cluster)
    entropy = int(np.random.default_rng(seed).integers(2**63))
    by_cluster = np.argsort(clusters, kind="stable")
    estimates = np.empty((method.n_columns, len(clusters), len(rows_by_time)))
    batches = hazard.batches_by_theta(prediction_rows.rows.stratum[by_cluster], hazard.chunk_size())
    for batch, batch_hazard in progress_bar.track(batches):
        positions = by_cluster[batch]
        log_frailty = np.zeros((len(parameters), len(positions)))
        quantiles = np.zeros((3, len(positions)))
        if (is_known := clusters[positions] != UNKNOWN_LEVEL).any():
            distinct, index = np.unique(clusters[positions[is_known]], return_inverse=True)
            by_distinct = _log_frailties(batch_hazard, distinct, level, entropy)
            log_frailty[:, is_known], quantiles[:, is_known] = (values[:, index] for values in by_distinct)
        for j, (time, rows) in enumerate(rows_by_time):
            values = _predictor_at(event_model, parameters, rows.take(positions), time) + loading * log_frailty
            estimates[:, positions, j] = _summarise(method, values, loading[0] * quantiles, level)
    return prediction_rows.label(method, "lp", estimates, keys)
