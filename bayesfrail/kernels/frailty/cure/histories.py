"""What clusters with curable rows say of their frailties, under each of several values of the parameters."""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import Indices, Matrix, Vector, helper, kernel, spliced
from bayesfrail.kernels.frailty.cure.integrals import Shown, call_integrate, clusters_of, curable_of, room_for, work_for
from bayesfrail.kernels.frailty.cure.integrand import (
    RUN,
    Mixture,
    Work,
    clip_logit,
    curvature_at,
    fill_run,
    log_envelope_at,
    mixture_of,
    most_exposure,
    new_run,
    outer_bracket,
    without_negligible,
)
from bayesfrail.kernels.frailty.cure.interface import Integrator
from bayesfrail.kernels.frailty.laplace_transform import call_tabulator
from bayesfrail.kernels.frailty.quadrature.integrand import Clusters, Law, law_of
from bayesfrail.kernels.frailty.quadrature.quantiles import CELLS, GRID_DEPTH, GRID_GROWTH, NEGLIGIBLE_THETA, invert
from bayesfrail.kernels.special.cancellation_free import softplus

_ROOM = (CELLS // RUN + 1) * RUN  # for the ends of the cells, in whole runs
_ZOOM = 0.5  # the grid is made again if less than this share of it matters
_MOST_ZOOMS = 4


class Histories(NamedTuple):
    """The members of ``cure_integrals.Shown``, of which the matrices have a row for each value; and the law."""

    events: Indices
    exposure: Matrix
    gaps: Matrix
    first_gap: Indices
    last_gap: Indices
    cumhaz: Matrix
    logit: Matrix
    first: Indices
    last: Indices
    theta: Vector
    density: Vector


@spliced
def _under(histories: Histories, m: int) -> Shown:
    return Shown(
        events=histories.events,
        exposure=histories.exposure[m],
        gaps=histories.gaps[m],
        first_gap=histories.first_gap,
        last_gap=histories.last_gap,
        cumhaz=histories.cumhaz[m],
        logit=histories.logit[m],
        first=histories.first,
        last=histories.last,
    )


@kernel("i i i", Histories)
def by_values(integrate: int, tabulate: int, transform: int, histories: Histories) -> tuple[Array, Array, Array]:
    """The fields of ``curable.CureEvidence``, in which the curable rows have chances in place of odds.

    The first arguments are the addresses of ``cure_integrals.integrate`` and of the law's two kernels.
    """
    log = np.empty(histories.exposure.shape)
    mean = np.empty(histories.exposure.shape)
    mean_at_risk = np.full(histories.logit.shape, np.nan)
    log_uncured = np.empty(histories.logit.shape[1])
    found = room_for(_under(histories, 0))
    for m, theta in enumerate(histories.theta):
        shown = _under(histories, m)
        table = call_tabulator(tabulate, (shown.events, theta))
        call_integrate(integrate, (shown, Integrator(transform, table, histories.density), theta, found))
        for j in range(log_uncured.size):
            log_uncured[j] = -softplus(clip_logit(shown.logit[j]))
        for i in range(shown.events.size):
            log[m, i] = found.value[i]
            mean[m, i] = -found.d_s[i]
            for j in range(shown.first[i], shown.last[i]):
                log[m, i] += log_uncured[j]
                mean_at_risk[m, j] = -found.pull[j] / shown.cumhaz[j] if shown.cumhaz[j] else 0.0
    return log, mean, mean_at_risk


@helper
def _tabulate(start: float, step: float, mixture: Mixture, law: Law, work: Work, log_density: Array) -> None:
    """Fill ``log_density``, relative to its peak, on an even grid."""
    v = new_run()
    w = new_run()
    envelope = new_run()
    for first in range(0, _ROOM, RUN):
        for n in range(RUN):
            v[n] = start + (first + n) * step
        fill_run(v, mixture, law, work, w, envelope, log_density[first:])
    peak = -math.inf
    for j in range(CELLS + 1):
        peak = max(peak, log_density[j])
    for j in range(CELLS + 1):
        log_density[j] -= peak


@helper
def _tail_end(mode: float, side: int, more_exposure: float, mixture: Mixture, law: Law, work: Work) -> float:
    """Where, to one side of its mode, the component with so much more exposure than the envelope no longer matters."""
    reach = min(4 / math.sqrt(curvature_at(mode, mixture, law)), 1.0)  # a first try: four standard deviations
    floor = log_envelope_at(mode, more_exposure, mixture, law, work) - GRID_DEPTH
    while log_envelope_at(mode + side * reach, more_exposure, mixture, law, work) > floor:
        reach *= GRID_GROWTH
    return mode + side * reach


@helper
def _span(mixture: Mixture, clusters: Clusters, law: Law, i: int, work: Work) -> tuple[float, float]:
    """The ends of a range of ``v`` beyond which no component matters."""
    modes = outer_bracket(mixture, clusters, law, i, work)
    high = _tail_end(modes.high, 1, 0.0, mixture, law, work)
    low = without_negligible(modes, mixture, law, work).low
    if low > modes.low:
        return low, high
    return _tail_end(low, -1, most_exposure(mixture), mixture, law, work), high


@helper
def _quantile(
    p: float, low: float, high: float, mixture: Mixture, law: Law, work: Work, log_density: Array, mass: Array
) -> float:
    """On a grid that is narrowed from ``low`` and ``high`` to the part that matters."""
    start = low
    step = (high - low) / CELLS
    _tabulate(start, step, mixture, law, work, log_density)
    for _ in range(_MOST_ZOOMS):
        first = 0
        last = CELLS
        while log_density[first + 1] < -GRID_DEPTH and first + 1 < CELLS:
            first += 1
        while log_density[last - 1] < -GRID_DEPTH and last - 1 > first:
            last -= 1
        if last - first > _ZOOM * CELLS:
            break
        start += first * step
        step *= (last - first) / CELLS
        _tabulate(start, step, mixture, law, work, log_density)
    return math.exp(start + invert(log_density, p, mass) * step)


@kernel(Histories, "f2")
def quantile(histories: Histories, p: Array) -> Array:
    """Of the frailties: values by clusters, as ``p`` is."""
    result = np.ones(p.shape)
    log_density = np.empty(_ROOM)
    mass = np.empty(CELLS + 1)
    work = work_for(_under(histories, 0))
    for m, theta in enumerate(histories.theta):
        shown = _under(histories, m)
        clusters = clusters_of(shown)
        curable = curable_of(shown)
        law = law_of(theta, histories.density, np.ones(1))
        for i in range(0 if theta < NEGLIGIBLE_THETA else shown.events.size):
            mixture = mixture_of(clusters, curable, law, i)
            low, high = _span(mixture, clusters, law, i, work)
            result[m, i] = _quantile(p[m, i], low, high, mixture, law, work, log_density, mass)
    return result
