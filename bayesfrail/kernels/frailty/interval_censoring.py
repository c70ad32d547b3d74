"""A block's interval-censored rows: from the cumulative hazards at their ends to ``quadrature.integral``, and back."""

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
    """By row: the log of its interval's end, or ``-inf``; and at both ends the cumulative hazard and its pull."""

    log_upper: Vector
    lower_cumhaz: Vector
    upper_cumhaz: Vector
    lower_adjoint: OutVector
    upper_adjoint: OutVector


_reviser = KernelSignature(IntervalEndpoints, "i1 f1 i1 f1 f1 f1 F1 F1 F1", allocates=True)
call_interval_integrator = _reviser.call_by_address


@allocating_helper
def group_intervals_by_cluster(log_upper: Array, member: Array, clusters: int) -> tuple[Array, Array]:
    """The rows that have an interval, grouped by cluster; and the groups' bounds."""
    bounds = np.zeros(clusters + 1, np.int64)
    ends = bounds[1:]
    for j in range(member.size):
        ends[unpack_cluster(member[j])] += log_upper[j] > -math.inf
    for i in range(clusters):
        bounds[i + 1] += bounds[i]

    rows = np.empty(bounds[clusters], np.int64)
    filled = bounds.copy()
    for j in range(member.size):
        if log_upper[j] > -math.inf:
            rows[filled[unpack_cluster(member[j])]] = j
            filled[unpack_cluster(member[j])] += 1
    return rows, bounds


@allocating_helper
def _with_gaps(bounds: Array, value: Array) -> Array:
    """The places of the clusters that have intervals, and are possible apart from those."""
    places = np.empty(bounds.size - 1, np.int64)
    count = 0
    for i in range(places.size):
        if bounds[i + 1] > bounds[i] and math.isfinite(value[i]):
            places[count] = i
            count += 1
    return places[:count]


@allocating_helper
def cumhaz_increments(intervals: IntervalEndpoints, rows: Array) -> Array:
    """The cumulative hazard across the intervals of some rows."""
    gaps = np.empty(rows.size)
    for place, j in enumerate(rows):
        gaps[place] = max(intervals.upper_cumhaz[j] - intervals.lower_cumhaz[j], TINY)
    return gaps


@kernel_helper
def cumhaz_increments_backward(
    intervals: IntervalEndpoints, rows: Array, member: Array, weights: Array, d_gaps: Array
) -> None:
    """The way back from ``gaps_across``: fill the pulls, from the clusters' derivatives in the gaps."""
    for j in range(member.size):
        intervals.lower_adjoint[j] = intervals.upper_adjoint[j] = 0.0
    for place, j in enumerate(rows):
        slope = weights[unpack_cluster(member[j])] * d_gaps[place]
        intervals.lower_adjoint[j] = -slope * intervals.lower_cumhaz[j]
        if slope:  # it is 0 where the cumulative hazard has overflowed
            intervals.upper_adjoint[j] = slope * intervals.upper_cumhaz[j]


@_reviser
def integrate_interval_censored(
    intervals: IntervalEndpoints,
    member: Array,
    weights: Array,
    events: Array,
    exposure: Array,
    theta: Array,
    density: Array,
    value: Array,
    d_s: Array,
    d_theta: Array,
) -> None:
    """Overwrite the integral of each cluster that has intervals, and fill the pulls. ``theta`` may be by cluster."""
    rows, bounds = group_intervals_by_cluster(intervals.log_upper, member, events.size)
    gaps = cumhaz_increments(intervals, rows)

    count = events.size
    counts = events.astype(np.float64).reshape((1, count))
    clusters = ClusterStatistics(counts, exposure.reshape((1, exposure.size)), gaps, bounds[:-1], bounds[1:])
    d_gaps = np.zeros(rows.size)
    found = QuadratureIntegrals(value, d_s.reshape((1, d_s.size)), d_theta, np.empty((1, count)), d_gaps)
    slopes = np.empty(rows.size)
    places = _with_gaps(bounds, value)
    together = 1 if theta.size > 1 else max(places.size, 1)
    for first in range(0, places.size, together):
        law = make_log_frailty_density(theta[places[first] if theta.size > 1 else 0], density, np.ones(1))
        integrate_by_quadrature(clusters, law, places[first:], together, slopes, found)
    cumhaz_increments_backward(intervals, rows, member, weights, d_gaps)
