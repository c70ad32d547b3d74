"""The loops over rows and clusters that ``kernels.likelihood`` chains together.

A frailty kernel takes a row of clusters for each ``theta``. Here its arrays are laid out as a single row.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.jets import BY_PHI, BY_TIME, LOG_CUMHAZ, LOG_HAZARD, VALUE
from bayesfrail.kernels.jit import helper, kernel
from bayesfrail.kernels.special import TINY


@helper
def _dot(a: Array, b: Array) -> float:
    """With four partial sums, for speed. An unsigned index spares numba the check for a negative one."""
    s0 = s1 = s2 = s3 = 0.0
    for block in range(a.size // 4):
        j = np.uint64(4 * block)
        s0 += a[j] * b[j]
        s1 += a[j + np.uint64(1)] * b[j + np.uint64(1)]
        s2 += a[j + np.uint64(2)] * b[j + np.uint64(2)]
        s3 += a[j + np.uint64(3)] * b[j + np.uint64(3)]
    for k in range(a.size - a.size % 4, a.size):
        s0 += a[k] * b[k]
    return s0 + s1 + s2 + s3


@helper
def _keep_positive(exposure: Array) -> None:
    """The stable law has no derivative at 0."""
    for i in range(exposure.size):
        if exposure[0, i] < TINY:
            exposure[0, i] = TINY


@kernel("f2 f1 f1")
def linear_predictor(covariates: Array, beta: Array, offset: Array) -> Array:
    """By row."""
    predictor = offset.copy()
    for k in range(beta.size):
        coefficient = beta[k]
        for j in range(predictor.size):
            predictor[j] += coefficient * covariates[k, j]
    return predictor


@kernel("f1 f1 f1 i")
def on_clock(log_times: Array, predictor: Array, log_unit: Array, accelerated: int) -> Array:
    """Each row's log time on the baseline's clock."""
    unit = log_unit[0]
    result = np.empty(log_times.size)
    for j in range(log_times.size):
        result[j] = log_times[j] - unit - (predictor[j] if accelerated else 0.0)
    return result


@kernel("f3 f1 i")
def row_cumhaz(jet: Array, predictor: Array, accelerated: int) -> Array:
    """Each row's cumulative hazard at frailty 1."""
    cumhaz = np.empty(jet.shape[2])
    for j in range(cumhaz.size):
        cumhaz[j] = math.exp(jet[LOG_CUMHAZ, VALUE, j] + (0.0 if accelerated else predictor[j]))
    return cumhaz


@kernel("f3 f1 f1 f1 f1 i1 i1 i i")
def cluster_sums(
    jet: Array,
    cumhaz: Array,
    entry_cumhaz: Array,
    predictor: Array,
    log_time: Array,
    exact: Array,
    cluster: Array,
    clusters: int,
    accelerated: int,
) -> tuple[Array, Array, Array]:
    """Each cluster's events at known times, its exposure since entry, and the sum of those events' log hazards."""
    at_events = np.empty(cumhaz.size)
    for j in range(cumhaz.size):  # apart from the sums, so that it vectorises and takes no branch
        log_hazard = jet[LOG_HAZARD, VALUE, j] + (0.0 if accelerated else predictor[j]) - log_time[j]
        at_events[j] = log_hazard if exact[j] else 0.0

    events = np.zeros((1, clusters), np.int64)
    exposure = np.zeros((1, clusters))
    log_hazards = np.zeros(clusters)
    for j in range(cumhaz.size):
        i = np.uint64(cluster[j])
        events[0, i] += exact[j]
        exposure[0, i] += cumhaz[j]
        log_hazards[i] += at_events[j]
    for j in range(entry_cumhaz.size):
        exposure[0, cluster[j]] -= entry_cumhaz[j]
    _keep_positive(exposure)
    return events, exposure, log_hazards


@kernel("f1 i1 i")
def exposure_before_entry(entry_cumhaz: Array, cluster: Array, clusters: int) -> Array:
    """By cluster."""
    exposure = np.zeros((1, clusters))
    for j in range(entry_cumhaz.size):
        exposure[0, cluster[j]] += entry_cumhaz[j]
    _keep_positive(exposure)
    return exposure


@kernel("f1 f1 f1 i1 i")
def group_gaps(
    cumhaz: Array, upper_cumhaz: Array, log_upper: Array, cluster: Array, clusters: int
) -> tuple[Array, Array, Array]:
    """The cumulative hazard across each censoring interval, grouped by cluster; the groups' bounds; and the rows."""
    bounds = np.zeros(clusters + 1, np.int64)
    for j in range(log_upper.size):
        if log_upper[j] > -math.inf:
            bounds[cluster[j] + 1] += 1
    for i in range(clusters):
        bounds[i + 1] += bounds[i]

    gaps = np.empty((1, bounds[clusters]))
    rows = np.empty(bounds[clusters], np.int64)
    filled = bounds.copy()
    for j in range(log_upper.size):
        if log_upper[j] > -math.inf:
            place = filled[cluster[j]]
            gaps[0, place] = max(upper_cumhaz[j] - cumhaz[j], TINY)
            rows[place] = j
            filled[cluster[j]] += 1
    return gaps, bounds, rows


@kernel("F2 F2 F2")
def in_one_row(value: Array, by_exposure: Array, by_theta: Array) -> tuple[Array, Array, Array]:
    """What a frailty's kernel has returned, whether it was given one ``theta`` or one for each cluster."""
    shape = (1, value.size)
    return value.reshape(shape), by_exposure.reshape(shape), by_theta.reshape(shape)


@kernel("f1 f1 f2 f2 f2 f2 i")
def cluster_terms(
    weights: Array,
    log_hazards: Array,
    value: Array,
    by_theta: Array,
    entry_value: Array,
    entry_by_theta: Array,
    thetas: int,
) -> tuple[Array, Array, Array]:
    """The clusters' terms, their weighted sum, and its derivative in each ``theta``.

    The arrays about entry may be empty. A term that is undefined, as under an invalid parameter, is ``-inf``.
    """
    terms = np.empty(weights.size)
    slopes = np.empty(weights.size)
    for i in range(weights.size):
        terms[i] = log_hazards[i] + value[0, i]
        slopes[i] = by_theta[0, i]
    for i in range(entry_value.size):
        terms[i] -= entry_value[0, i]
        slopes[i] -= entry_by_theta[0, i]
    for i in range(weights.size):
        terms[i] = -math.inf if math.isnan(terms[i]) else terms[i]

    total = np.empty(1)
    total[0] = _dot(weights, terms)
    total_by_theta = np.empty(thetas)
    if thetas == 1:
        total_by_theta[0] = _dot(weights, slopes)
    else:
        for i in range(thetas):
            total_by_theta[i] = weights[i] * slopes[i]
    return terms, total, total_by_theta


# A *pull* is the derivative of the weighted sum in each row's value of one curve of a jet.


@kernel("f1 f2 f1 i1 i1")
def exit_pulls(weights: Array, by_exposure: Array, cumhaz: Array, exact: Array, cluster: Array) -> tuple[Array, Array]:
    """On the log cumulative hazard and on the log hazard, at each row's own time."""
    on_cumhaz = np.empty(cumhaz.size)
    on_hazard = np.empty(cumhaz.size)
    for j in range(cumhaz.size):
        i = np.uint64(cluster[j])
        on_cumhaz[j] = weights[i] * by_exposure[0, i] * cumhaz[j]
        on_hazard[j] = weights[i] * exact[j]
    return on_cumhaz, on_hazard


@kernel("f1 f2 f1 i1")
def entry_pull(weights: Array, by_exposure: Array, entry_cumhaz: Array, cluster: Array) -> Array:
    """On the log cumulative hazard at entry."""
    pull = np.empty(entry_cumhaz.size)
    for j in range(pull.size):
        i = np.uint64(cluster[j])
        pull[j] = -weights[i] * by_exposure[0, i] * entry_cumhaz[j]
    return pull


@kernel("f1 f2 i1 f1 f1 i1 F1")
def upper_pull(
    weights: Array, by_gap: Array, rows: Array, cumhaz: Array, upper_cumhaz: Array, cluster: Array, on_cumhaz: Array
) -> Array:
    """On the log cumulative hazard at the end of each interval. That at its beginning is added to ``on_cumhaz``."""
    pull = np.zeros(cumhaz.size)
    for place in range(rows.size):
        j = rows[place]
        slope = weights[cluster[j]] * by_gap[0, place]
        on_cumhaz[j] -= slope * cumhaz[j]
        if slope:  # it is 0 where the cumulative hazard has overflowed
            pull[j] = slope * upper_cumhaz[j]
    return pull


@kernel("f3 i f1 i1 i F1 F2")
def pull_back(
    jet: Array, curve: int, pull: Array, stratum: Array, accelerated: int, by_predictor: Array, by_phi: Array
) -> None:
    """Add what a pull on one curve of a jet does to the gradient."""
    for j in range(pull.size):
        by_predictor[j] += -pull[j] * jet[curve, BY_TIME, j] if accelerated else pull[j]
    strata, parameters = by_phi.shape
    for k in range(parameters):
        slopes = jet[curve, BY_PHI + k]
        if strata == 1:
            by_phi[0, k] += _dot(pull, slopes)
        else:
            for j in range(pull.size):
                by_phi[stratum[j], k] += pull[j] * slopes[j]


@kernel("f2 f1")
def coefficient_gradient(covariates: Array, by_predictor: Array) -> Array:
    """The gradient in ``beta``."""
    gradient = np.empty(covariates.shape[0])
    for k in range(gradient.size):
        gradient[k] = _dot(covariates[k], by_predictor)
    return gradient
