"""What clusters with curable rows say of their frailties, under each of several values of the parameters."""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import IndexVector, Matrix, Vector, inlined_in_numba_ir, kernel, kernel_helper
from bayesfrail.kernels.frailty.cure.integrals import (
    CureClusterData,
    allocate_integrals,
    allocate_workspace,
    call_cure_integrator,
    make_cluster_statistics,
    make_maybe_cured_arrays,
)
from bayesfrail.kernels.frailty.cure.integrand import (
    NODE_CHUNK_SIZE,
    CureIntegrand,
    CureWorkspace,
    bracket_modes,
    clip_logit,
    curvature_at_mode,
    evaluate_node_chunk,
    log_envelope_at,
    make_cure_integrand,
    max_added_exposure,
    new_node_vector,
    trim_negligible_tail,
)
from bayesfrail.kernels.frailty.cure.interface import FrailtyIntegrator
from bayesfrail.kernels.frailty.laplace_transform import call_tabulator
from bayesfrail.kernels.frailty.quadrature.integrand import (
    ClusterStatistics,
    LogFrailtyDensity,
    make_log_frailty_density,
)
from bayesfrail.kernels.frailty.quadrature.quantiles import (
    GRID_EXPANSION_FACTOR,
    GRID_LOG_DENSITY_DROP,
    N_GRID_CELLS,
    NEGLIGIBLE_THETA,
    invert_grid_cdf,
)
from bayesfrail.kernels.special.cancellation_free import softplus

_ROOM = (N_GRID_CELLS // NODE_CHUNK_SIZE + 1) * NODE_CHUNK_SIZE  # for the ends of the cells, in whole runs
_ZOOM = 0.5  # the grid is made again if less than this share of it matters
_MOST_ZOOMS = 4


class CureHistories(NamedTuple):
    """The members of ``cure_integrals.Shown``, of which the matrices have a row for each value; and the law."""

    events: IndexVector
    exposure: Matrix
    interval_cumhaz: Matrix
    first_interval: IndexVector
    last_interval: IndexVector
    cumhaz: Matrix
    logit: Matrix
    first_row: IndexVector
    last_row: IndexVector
    theta: Vector
    density: Vector


@inlined_in_numba_ir
def _under(histories: CureHistories, m: int) -> CureClusterData:
    return CureClusterData(
        events=histories.events,
        exposure=histories.exposure[m],
        interval_cumhaz=histories.interval_cumhaz[m],
        first_interval=histories.first_interval,
        last_interval=histories.last_interval,
        cumhaz=histories.cumhaz[m],
        logit=histories.logit[m],
        first_row=histories.first_row,
        last_row=histories.last_row,
    )


@kernel("i i i", CureHistories)
def integrate_parameter_sets(
    integrate: int, tabulate: int, transform: int, histories: CureHistories
) -> tuple[Array, Array, Array]:
    """The fields of ``curable.CureEvidence``, in which the curable rows have chances in place of odds.

    The first arguments are the addresses of ``cure_integrals.integrate`` and of the law's two kernels.
    """
    log = np.empty(histories.exposure.shape)
    mean = np.empty(histories.exposure.shape)
    mean_at_risk = np.full(histories.logit.shape, np.nan)
    log_uncured = np.empty(histories.logit.shape[1])
    found = allocate_integrals(_under(histories, 0))
    for m, theta in enumerate(histories.theta):
        shown = _under(histories, m)
        table = call_tabulator(tabulate, (shown.events, theta))
        call_cure_integrator(integrate, (shown, FrailtyIntegrator(transform, table, histories.density), theta, found))
        for j in range(log_uncured.size):
            log_uncured[j] = -softplus(clip_logit(shown.logit[j]))
        for i in range(shown.events.size):
            log[m, i] = found.value[i]
            mean[m, i] = -found.grad_exposure[i]
            for j in range(shown.first_row[i], shown.last_row[i]):
                log[m, i] += log_uncured[j]
                mean_at_risk[m, j] = -found.cumhaz_adjoint[j] / shown.cumhaz[j] if shown.cumhaz[j] else 0.0
    return log, mean, mean_at_risk


@kernel_helper
def _tabulate(
    start: float, step: float, mixture: CureIntegrand, law: LogFrailtyDensity, work: CureWorkspace, log_density: Array
) -> None:
    """Fill ``log_density``, relative to its peak, on an even grid."""
    v = new_node_vector()
    w = new_node_vector()
    envelope = new_node_vector()
    for first in range(0, _ROOM, NODE_CHUNK_SIZE):
        for n in range(NODE_CHUNK_SIZE):
            v[n] = start + (first + n) * step
        evaluate_node_chunk(v, mixture, law, work, w, envelope, log_density[first:])
    peak = -math.inf
    for j in range(N_GRID_CELLS + 1):
        peak = max(peak, log_density[j])
    for j in range(N_GRID_CELLS + 1):
        log_density[j] -= peak


@kernel_helper
def _tail_end(
    mode: float, side: int, more_exposure: float, mixture: CureIntegrand, law: LogFrailtyDensity, work: CureWorkspace
) -> float:
    """Where, to one side of its mode, the component with so much more exposure than the envelope no longer matters."""
    reach = min(4 / math.sqrt(curvature_at_mode(mode, mixture, law)), 1.0)  # a first try: four standard deviations
    floor = log_envelope_at(mode, more_exposure, mixture, law, work) - GRID_LOG_DENSITY_DROP
    while log_envelope_at(mode + side * reach, more_exposure, mixture, law, work) > floor:
        reach *= GRID_EXPANSION_FACTOR
    return mode + side * reach


@kernel_helper
def _span(
    mixture: CureIntegrand, clusters: ClusterStatistics, law: LogFrailtyDensity, i: int, work: CureWorkspace
) -> tuple[float, float]:
    """The ends of a range of ``v`` beyond which no component matters."""
    modes = bracket_modes(mixture, clusters, law, i, work)
    high = _tail_end(modes.high, 1, 0.0, mixture, law, work)
    low = trim_negligible_tail(modes, mixture, law, work).low
    if low > modes.low:
        return low, high
    return _tail_end(low, -1, max_added_exposure(mixture), mixture, law, work), high


@kernel_helper
def _quantile(
    p: float,
    low: float,
    high: float,
    mixture: CureIntegrand,
    law: LogFrailtyDensity,
    work: CureWorkspace,
    log_density: Array,
    mass: Array,
) -> float:
    """On a grid that is narrowed from ``low`` and ``high`` to the part that matters."""
    start = low
    step = (high - low) / N_GRID_CELLS
    _tabulate(start, step, mixture, law, work, log_density)
    for _ in range(_MOST_ZOOMS):
        first = 0
        last = N_GRID_CELLS
        while log_density[first + 1] < -GRID_LOG_DENSITY_DROP and first + 1 < N_GRID_CELLS:
            first += 1
        while log_density[last - 1] < -GRID_LOG_DENSITY_DROP and last - 1 > first:
            last -= 1
        if last - first > _ZOOM * N_GRID_CELLS:
            break
        start += first * step
        step *= (last - first) / N_GRID_CELLS
        _tabulate(start, step, mixture, law, work, log_density)
    return math.exp(start + invert_grid_cdf(log_density, p, mass) * step)


@kernel(CureHistories, "f2")
def conditional_quantiles(histories: CureHistories, p: Array) -> Array:
    """Of the frailties: values by clusters, as ``p`` is."""
    result = np.ones(p.shape)
    log_density = np.empty(_ROOM)
    mass = np.empty(N_GRID_CELLS + 1)
    work = allocate_workspace(_under(histories, 0))
    for m, theta in enumerate(histories.theta):
        shown = _under(histories, m)
        clusters = make_cluster_statistics(shown)
        curable = make_maybe_cured_arrays(shown)
        law = make_log_frailty_density(theta, histories.density, np.ones(1))
        for i in range(0 if theta < NEGLIGIBLE_THETA else shown.events.size):
            mixture = make_cure_integrand(clusters, curable, law, i)
            low, high = _span(mixture, clusters, law, i, work)
            result[m, i] = _quantile(p[m, i], low, high, mixture, law, work, log_density, mass)
    return result
