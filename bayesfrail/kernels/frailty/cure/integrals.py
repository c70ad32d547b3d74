"""The frailty integrals of clusters whose rows may be cured, each by the cheaper of two ways."""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import IndexVector, KernelSignature, Vector, allocating_helper
from bayesfrail.kernels.frailty.cure.integrand import (
    NODE_CHUNK_SIZE,
    CureIntegrals,
    CureWorkspace,
    MaybeCuredArrays,
    clip_logit,
)
from bayesfrail.kernels.frailty.cure.interface import FrailtyIntegrator
from bayesfrail.kernels.frailty.cure.subsets import (
    MAX_SUBSET_ROWS,
    N_LANES,
    LaplaceTransformAtTheta,
    integrate_by_subsets,
)
from bayesfrail.kernels.frailty.cure.trapezoid import integrate_by_trapezoid
from bayesfrail.kernels.frailty.quadrature.integrand import ClusterStatistics, make_log_frailty_density
from bayesfrail.kernels.special.elementary import fast_exp

_MOST_COSTLY_ROWS = 3  # as ``cure_subsets.MOST_ROWS``, for the laws whose transforms cost ten times the gamma's
_BY_QUADRATURE = -1  # in place of a number of rows


class CureClusterData(NamedTuple):
    """What some clusters have shown, under one value of the parameters.

    Attributes
    ----------
    events
        By cluster, the number at known times.
    exposure
        By cluster, that of the rows that are known not to be cured.
    gaps, first_gap, last_gap
        As in ``integrand.Clusters``.
    cumhaz, logit, first, last
        As in ``cure_integrand.Curable``, but the logits may be of any size.
    """

    events: IndexVector
    exposure: Vector
    interval_cumhaz: Vector
    first_interval: IndexVector
    last_interval: IndexVector
    cumhaz: Vector
    logit: Vector
    first_row: IndexVector
    last_row: IndexVector


_integrators = KernelSignature(CureClusterData, FrailtyIntegrator, "f", CureIntegrals, allocates=True)
call_cure_integrator = _integrators.call_by_address


@allocating_helper
def make_cluster_statistics(shown: CureClusterData) -> ClusterStatistics:
    count = shown.events.size
    events = np.empty((1, count))
    exposure = np.empty((1, count))
    for i in range(count):
        events[0, i] = shown.events[i]
        exposure[0, i] = shown.exposure[i]
    return ClusterStatistics(events, exposure, shown.interval_cumhaz, shown.first_interval, shown.last_interval)


@allocating_helper
def make_maybe_cured_arrays(shown: CureClusterData) -> MaybeCuredArrays:
    logit = np.empty(shown.logit.size)
    odds = np.empty(shown.logit.size)
    for j in range(logit.size):
        logit[j] = clip_logit(shown.logit[j])
        odds[j] = fast_exp(logit[j])
    return MaybeCuredArrays(shown.cumhaz, logit, odds, shown.first_row, shown.last_row)


@allocating_helper
def allocate_workspace(shown: CureClusterData) -> CureWorkspace:
    """Enough for any one of the clusters."""
    most_rows = most_gaps = 0
    for i in range(shown.first_row.size):
        most_rows = max(most_rows, shown.last_row[i] - shown.first_row[i])
    for i in range(shown.first_interval.size):
        most_gaps = max(most_gaps, shown.last_interval[i] - shown.first_interval[i])
    return CureWorkspace(
        np.empty((most_rows, NODE_CHUNK_SIZE)), np.empty((NODE_CHUNK_SIZE, most_gaps)), np.empty(2, np.int64)
    )


@allocating_helper
def _ways(shown: CureClusterData, most_rows: int) -> Array:
    """By cluster: its number of curable rows, if it is to be summed over their subsets."""
    ways = np.empty(shown.events.size, np.int64)
    for i in range(ways.size):
        rows = shown.last_row[i] - shown.first_row[i]
        ways[i] = rows if rows <= most_rows else _BY_QUADRATURE
    for i in range(shown.first_interval.size):
        if shown.last_interval[i] > shown.first_interval[i]:
            ways[i] = _BY_QUADRATURE
    return ways


@allocating_helper
def _places_of(ways: Array, way: int, places: Array) -> Array:
    """The clusters that go one way, in the room that ``places`` gives."""
    count = 0
    for i in range(ways.size):
        places[count] = i
        count += ways[i] == way
    return places[:count]


@allocating_helper
def allocate_integrals(shown: CureClusterData) -> CureIntegrals:
    """For what ``integrate`` finds."""
    count = shown.events.size
    return CureIntegrals(
        value=np.empty(count),
        grad_exposure=np.empty(count),
        grad_theta=np.empty(count),
        grad_interval_cumhaz=np.empty(shown.interval_cumhaz.size),
        cumhaz_adjoint=np.empty(shown.cumhaz.size),
        cure_probability=np.empty(shown.cumhaz.size),
    )


@_integrators
def integrate_cure_clusters(
    shown: CureClusterData, integrator: FrailtyIntegrator, theta: float, found: CureIntegrals
) -> None:
    """Fill in all that is ``found``."""
    curable = make_maybe_cured_arrays(shown)
    law = make_log_frailty_density(theta, integrator.density, np.ones(1))
    most_rows = MAX_SUBSET_ROWS if law.exp_coef == 1 else _MOST_COSTLY_ROWS
    ways = _ways(shown, most_rows)
    room = np.empty(ways.size, np.int64)

    laplace = LaplaceTransformAtTheta(integrator.integrate, theta, integrator.table)
    lane_events = np.empty(N_LANES, np.int64)
    for rows in range(most_rows + 1):
        places = _places_of(ways, rows, room)
        for first in range(0, places.size, N_LANES):
            some = places[first : first + N_LANES]
            integrate_by_subsets(some, rows, shown.events, shown.exposure, curable, laplace, lane_events, found)

    places = _places_of(ways, _BY_QUADRATURE, room)
    if places.size:
        clusters = make_cluster_statistics(shown)
        work = allocate_workspace(shown)
        for i in places:
            integrate_by_trapezoid(clusters, curable, law, i, work, found)
