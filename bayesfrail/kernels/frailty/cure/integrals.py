"""The frailty integrals of clusters whose rows may be cured, each by the cheaper of two ways."""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import Family, Indices, Vector, builder
from bayesfrail.kernels.frailty.cure.integrand import RUN, Curable, CureIntegrals, Work, clip_logit
from bayesfrail.kernels.frailty.cure.interface import Integrator
from bayesfrail.kernels.frailty.cure.subsets import LANES, MOST_ROWS, Laplace, sum_subsets
from bayesfrail.kernels.frailty.cure.trapezoid import sum_cluster
from bayesfrail.kernels.frailty.quadrature.integrand import Clusters, law_of
from bayesfrail.kernels.special.elementary import normal_exp

_MOST_COSTLY_ROWS = 3  # as ``cure_subsets.MOST_ROWS``, for the laws whose transforms cost ten times the gamma's
_BY_QUADRATURE = -1  # in place of a number of rows


class Shown(NamedTuple):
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

    events: Indices
    exposure: Vector
    gaps: Vector
    first_gap: Indices
    last_gap: Indices
    cumhaz: Vector
    logit: Vector
    first: Indices
    last: Indices


_integrators = Family(Shown, Integrator, "f", CureIntegrals, allocates=True)
call_integrate = _integrators.call


@builder
def clusters_of(shown: Shown) -> Clusters:
    count = shown.events.size
    events = np.empty((1, count))
    exposure = np.empty((1, count))
    for i in range(count):
        events[0, i] = shown.events[i]
        exposure[0, i] = shown.exposure[i]
    return Clusters(events, exposure, shown.gaps, shown.first_gap, shown.last_gap)


@builder
def curable_of(shown: Shown) -> Curable:
    logit = np.empty(shown.logit.size)
    odds = np.empty(shown.logit.size)
    for j in range(logit.size):
        logit[j] = clip_logit(shown.logit[j])
        odds[j] = normal_exp(logit[j])
    return Curable(shown.cumhaz, logit, odds, shown.first, shown.last)


@builder
def work_for(shown: Shown) -> Work:
    """Enough for any one of the clusters."""
    most_rows = most_gaps = 0
    for i in range(shown.first.size):
        most_rows = max(most_rows, shown.last[i] - shown.first[i])
    for i in range(shown.first_gap.size):
        most_gaps = max(most_gaps, shown.last_gap[i] - shown.first_gap[i])
    return Work(np.empty((most_rows, RUN)), np.empty((RUN, most_gaps)), np.empty(2, np.int64))


@builder
def _ways(shown: Shown, most_rows: int) -> Array:
    """By cluster: its number of curable rows, if it is to be summed over their subsets."""
    ways = np.empty(shown.events.size, np.int64)
    for i in range(ways.size):
        rows = shown.last[i] - shown.first[i]
        ways[i] = rows if rows <= most_rows else _BY_QUADRATURE
    for i in range(shown.first_gap.size):
        if shown.last_gap[i] > shown.first_gap[i]:
            ways[i] = _BY_QUADRATURE
    return ways


@builder
def _places_of(ways: Array, way: int, places: Array) -> Array:
    """The clusters that go one way, in the room that ``places`` gives."""
    count = 0
    for i in range(ways.size):
        places[count] = i
        count += ways[i] == way
    return places[:count]


@builder
def room_for(shown: Shown) -> CureIntegrals:
    """For what ``integrate`` finds."""
    count = shown.events.size
    return CureIntegrals(
        value=np.empty(count),
        d_s=np.empty(count),
        d_theta=np.empty(count),
        d_gaps=np.empty(shown.gaps.size),
        pull=np.empty(shown.cumhaz.size),
        cured=np.empty(shown.cumhaz.size),
    )


@_integrators
def integrate(shown: Shown, integrator: Integrator, theta: float, found: CureIntegrals) -> None:
    """Fill in all that is ``found``."""
    curable = curable_of(shown)
    law = law_of(theta, integrator.density, np.ones(1))
    most_rows = MOST_ROWS if law.up == 1 else _MOST_COSTLY_ROWS
    ways = _ways(shown, most_rows)
    room = np.empty(ways.size, np.int64)

    laplace = Laplace(integrator.integrate, theta, integrator.table)
    lane_events = np.empty(LANES, np.int64)
    for rows in range(most_rows + 1):
        places = _places_of(ways, rows, room)
        for first in range(0, places.size, LANES):
            some = places[first : first + LANES]
            sum_subsets(some, rows, shown.events, shown.exposure, curable, laplace, lane_events, found)

    places = _places_of(ways, _BY_QUADRATURE, room)
    if places.size:
        clusters = clusters_of(shown)
        work = work_for(shown)
        for i in places:
            sum_cluster(clusters, curable, law, i, work, found)
