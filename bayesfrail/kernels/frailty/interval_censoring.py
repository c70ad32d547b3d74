"""A block's interval-censored rows: from the cumulative hazards at their ends to ``quadrature.integral``, and back."""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import Family, OutVector, Vector, builder, helper
from bayesfrail.kernels.frailty.cluster_sums import cluster_of
from bayesfrail.kernels.frailty.quadrature.integral import Integrals, integrate
from bayesfrail.kernels.frailty.quadrature.integrand import Clusters, law_of
from bayesfrail.kernels.special.cancellation_free import TINY


class Intervals(NamedTuple):
    """By row: the log of its interval's end, or ``-inf``; and at both ends the cumulative hazard and its pull."""

    log_upper: Vector
    lower_cumhaz: Vector
    upper_cumhaz: Vector
    lower_pull: OutVector
    upper_pull: OutVector


_reviser = Family(Intervals, "i1 f1 i1 f1 f1 f1 F1 F1 F1", allocates=True)
call_reviser = _reviser.call


@builder
def group_intervals(log_upper: Array, member: Array, clusters: int) -> tuple[Array, Array]:
    """The rows that have an interval, grouped by cluster; and the groups' bounds."""
    bounds = np.zeros(clusters + 1, np.int64)
    ends = bounds[1:]
    for j in range(member.size):
        ends[cluster_of(member[j])] += log_upper[j] > -math.inf
    for i in range(clusters):
        bounds[i + 1] += bounds[i]

    rows = np.empty(bounds[clusters], np.int64)
    filled = bounds.copy()
    for j in range(member.size):
        if log_upper[j] > -math.inf:
            rows[filled[cluster_of(member[j])]] = j
            filled[cluster_of(member[j])] += 1
    return rows, bounds


@builder
def _with_gaps(bounds: Array, value: Array) -> Array:
    """The places of the clusters that have intervals, and are possible apart from those."""
    places = np.empty(bounds.size - 1, np.int64)
    count = 0
    for i in range(places.size):
        if bounds[i + 1] > bounds[i] and math.isfinite(value[i]):
            places[count] = i
            count += 1
    return places[:count]


@builder
def gaps_across(intervals: Intervals, rows: Array) -> Array:
    """The cumulative hazard across the intervals of some rows."""
    gaps = np.empty(rows.size)
    for place, j in enumerate(rows):
        gaps[place] = max(intervals.upper_cumhaz[j] - intervals.lower_cumhaz[j], TINY)
    return gaps


@helper
def pull_ends(intervals: Intervals, rows: Array, member: Array, weights: Array, d_gaps: Array) -> None:
    """The way back from ``gaps_across``: fill the pulls, from the clusters' derivatives in the gaps."""
    for j in range(member.size):
        intervals.lower_pull[j] = intervals.upper_pull[j] = 0.0
    for place, j in enumerate(rows):
        slope = weights[cluster_of(member[j])] * d_gaps[place]
        intervals.lower_pull[j] = -slope * intervals.lower_cumhaz[j]
        if slope:  # it is 0 where the cumulative hazard has overflowed
            intervals.upper_pull[j] = slope * intervals.upper_cumhaz[j]


@_reviser
def revise(
    intervals: Intervals,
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
    rows, bounds = group_intervals(intervals.log_upper, member, events.size)
    gaps = gaps_across(intervals, rows)

    count = events.size
    counts = events.astype(np.float64).reshape((1, count))
    clusters = Clusters(counts, exposure.reshape((1, exposure.size)), gaps, bounds[:-1], bounds[1:])
    d_gaps = np.zeros(rows.size)
    found = Integrals(value, d_s.reshape((1, d_s.size)), d_theta, np.empty((1, count)), d_gaps)
    slopes = np.empty(rows.size)
    places = _with_gaps(bounds, value)
    together = 1 if theta.size > 1 else max(places.size, 1)
    for first in range(0, places.size, together):
        law = law_of(theta[places[first] if theta.size > 1 else 0], density, np.ones(1))
        integrate(clusters, law, places[first:], together, slopes, found)
    pull_ends(intervals, rows, member, weights, d_gaps)
