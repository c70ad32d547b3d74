"""The frailty integrals of clusters with interval-censored rows, and their gradients.

Such a row multiplies the integrand by ``1 - exp(-w (H(upper) - H(lower)))``, so ``quadrature.integral`` replaces the
Laplace transform. Arrays cover one block of whole clusters, and ``cluster_and_event`` is as in ``cluster_sums``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import KernelSignature, OutVector, Vector, allocating_helper, kernel_helper
from bayesfrail.kernels.frailty.cluster_sums import unpack_cluster
from bayesfrail.kernels.frailty.quadrature.integral import QuadratureIntegrals, integrate_by_quadrature
from bayesfrail.kernels.frailty.quadrature.integrand import ClusterStatistics, make_log_frailty_density
from bayesfrail.kernels.special.cancellation_free import TINY


class IntervalEndpoints(NamedTuple):
    """The ends of a block's censoring intervals. Each field has an element for every row.

    ``log_upper`` is the log of the upper time, or ``-inf`` in a row without an interval. The adjoints are outputs: the
    derivatives of the weighted log-likelihood in the logs of the two cumulative hazards.
    """

    log_upper: Vector
    lower_cumhaz: Vector
    upper_cumhaz: Vector
    lower_adjoint: OutVector
    upper_adjoint: OutVector


_interval_integrator = KernelSignature(IntervalEndpoints, "i1 f1 i1 f1 f1 f1 F1 F1 F1", allocates=True)
call_interval_integrator = _interval_integrator.call_by_address


@allocating_helper
def group_intervals_by_cluster(log_upper: Array, cluster_and_event: Array, n_clusters: int) -> tuple[Array, Array]:
    """Return the interval-censored ``rows``, and ``bounds``: cluster ``i`` has ``rows[bounds[i]:bounds[i + 1]]``."""
    bounds = np.zeros(n_clusters + 1, np.int64)
    ends = bounds[1:]
    for j in range(cluster_and_event.size):
        ends[unpack_cluster(cluster_and_event[j])] += log_upper[j] > -math.inf
    for i in range(n_clusters):
        bounds[i + 1] += bounds[i]

    rows = np.empty(bounds[n_clusters], np.int64)
    next_free = bounds.copy()
    for j in range(cluster_and_event.size):
        if log_upper[j] > -math.inf:
            rows[next_free[unpack_cluster(cluster_and_event[j])]] = j
            next_free[unpack_cluster(cluster_and_event[j])] += 1
    return rows, bounds


@allocating_helper
def _clusters_with_intervals(bounds: Array, value: Array) -> Array:
    """Return the indices of the clusters that have intervals, and whose log integral without them is finite."""
    indices = np.empty(bounds.size - 1, np.int64)
    count = 0
    for i in range(indices.size):
        if bounds[i + 1] > bounds[i] and math.isfinite(value[i]):
            indices[count] = i
            count += 1
    return indices[:count]


@allocating_helper
def cumhaz_increments(intervals: IntervalEndpoints, rows: Array) -> Array:
    """Return ``H(upper) - H(lower)`` for each of ``rows``, kept above 0."""
    interval_cumhaz = np.empty(rows.size)
    for k, j in enumerate(rows):
        interval_cumhaz[k] = max(intervals.upper_cumhaz[j] - intervals.lower_cumhaz[j], TINY)
    return interval_cumhaz


@kernel_helper
def cumhaz_increments_backward(
    intervals: IntervalEndpoints, rows: Array, cluster_and_event: Array, weights: Array, grad_intervals: Array
) -> None:
    """Fill the adjoints of ``intervals``, from the log integrals' derivatives in the ``cumhaz_increments``."""
    for j in range(cluster_and_event.size):
        intervals.lower_adjoint[j] = intervals.upper_adjoint[j] = 0.0
    for k, j in enumerate(rows):
        slope = weights[unpack_cluster(cluster_and_event[j])] * grad_intervals[k]
        intervals.lower_adjoint[j] = -slope * intervals.lower_cumhaz[j]
        if slope:  # it is 0 where the cumulative hazard has overflowed
            intervals.upper_adjoint[j] = slope * intervals.upper_cumhaz[j]


@_interval_integrator
def integrate_interval_censored(
    intervals: IntervalEndpoints,
    cluster_and_event: Array,
    weights: Array,
    events: Array,
    exposure: Array,
    theta: Array,
    density: Array,
    value: Array,
    grad_s: Array,
    grad_theta: Array,
) -> None:
    """Overwrite the log integral and derivatives of each cluster that has intervals, and fill the intervals' adjoints.

    ``theta`` is ``(1,)`` or ``(n_clusters,)``, and ``density`` an entry of ``registry.DENSITY_COEFFICIENTS``. The
    arrays from ``weights`` on are otherwise by cluster; ``exposure`` is the summed cumulative hazard.
    """
    rows, bounds = group_intervals_by_cluster(intervals.log_upper, cluster_and_event, events.size)
    interval_cumhaz = cumhaz_increments(intervals, rows)

    n_clusters = events.size
    event_counts = events.astype(np.float64).reshape((1, n_clusters))
    clusters = ClusterStatistics(
        event_counts, exposure.reshape((1, exposure.size)), interval_cumhaz, bounds[:-1], bounds[1:]
    )
    grad_intervals = np.zeros(rows.size)
    out = QuadratureIntegrals(
        value, grad_s.reshape((1, grad_s.size)), grad_theta, np.empty((1, n_clusters)), grad_intervals
    )
    scratch = np.empty(rows.size)
    indices = _clusters_with_intervals(bounds, value)
    n_per_call = 1 if theta.size > 1 else max(indices.size, 1)
    for first in range(0, indices.size, n_per_call):
        frailty = make_log_frailty_density(theta[indices[first] if theta.size > 1 else 0], density, np.ones(1))
        integrate_by_quadrature(clusters, frailty, indices[first:], n_per_call, scratch, out)
    cumhaz_increments_backward(intervals, rows, cluster_and_event, weights, grad_intervals)
