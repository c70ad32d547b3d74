"""The frailty integrals, means and quantiles of clusters with possibly cured rows, under many parameter sets.

A *history* is what a cluster's data say of its frailty ``w``. A *parameter set* is one value of all the parameters,
such as a posterior draw. ``cure.integrand`` defines the integrand in ``v = log w``, its components and its envelope.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import IndexVector, Matrix, Vector, inlined_in_numba_ir, kernel, kernel_helper
from bayesfrail.kernels.frailty.cure.integrals import (
    CureClusterData,
    FrailtyIntegrator,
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

_N_PADDED_NODES = (N_GRID_CELLS // NODE_CHUNK_SIZE + 1) * NODE_CHUNK_SIZE  # the cells' ends, in whole chunks
_ZOOM_FRACTION = 0.5  # the grid is made again if less than this fraction of it matters
_MAX_ZOOMS = 4


class CureHistories(NamedTuple):
    """The fields of ``CureClusterData`` under each parameter set, and the frailty distribution.

    The matrices have a leading axis ``n_sets``, and ``theta`` is ``(n_sets,)``. ``density`` holds the four coefficients
    of ``LogFrailtyDensity``.
    """

    events: IndexVector
    exposure: Matrix
    interval_cumhaz: Matrix
    first_interval: IndexVector
    stop_interval: IndexVector
    cumhaz: Matrix
    logit: Matrix
    first_row: IndexVector
    stop_row: IndexVector
    theta: Vector
    density: Vector


@inlined_in_numba_ir
def _select_parameter_set(histories: CureHistories, m: int) -> CureClusterData:
    return CureClusterData(
        events=histories.events,
        exposure=histories.exposure[m],
        interval_cumhaz=histories.interval_cumhaz[m],
        first_interval=histories.first_interval,
        stop_interval=histories.stop_interval,
        cumhaz=histories.cumhaz[m],
        logit=histories.logit[m],
        first_row=histories.first_row,
        stop_row=histories.stop_row,
    )


@kernel("i i i", CureHistories)
def integrate_parameter_sets(
    integrate: int, tabulate: int, transform: int, histories: CureHistories
) -> tuple[Array, Array, Array]:
    """Return the log integrals, the mean frailties, and each possibly cured row's mean of ``w``, counted as 0 if cured.

    The first two are ``(n_sets, n_clusters)`` and the last ``(n_sets, n_maybe_cured)``. The integrals include each such
    row's probability of not being cured. The first three arguments are the addresses of ``integrate_cure_clusters`` and
    of the distribution's tabulator and integrator.
    """
    log_integral = np.empty(histories.exposure.shape)
    frailty_mean = np.empty(histories.exposure.shape)
    susceptible_mean = np.full(histories.logit.shape, np.nan)
    log_uncured = np.empty(histories.logit.shape[1])
    out = allocate_integrals(_select_parameter_set(histories, 0))
    for m, theta in enumerate(histories.theta):
        data = _select_parameter_set(histories, m)
        table = call_tabulator(tabulate, (data.events, theta))
        call_cure_integrator(integrate, (data, FrailtyIntegrator(transform, table, histories.density), theta, out))
        for j in range(log_uncured.size):
            log_uncured[j] = -softplus(clip_logit(data.logit[j]))
        for i in range(data.events.size):
            log_integral[m, i] = out.value[i]
            frailty_mean[m, i] = -out.grad_exposure[i]
            for j in range(data.first_row[i], data.stop_row[i]):
                log_integral[m, i] += log_uncured[j]
                susceptible_mean[m, j] = -out.cumhaz_adjoint[j] / data.cumhaz[j] if data.cumhaz[j] else 0.0
    return log_integral, frailty_mean, susceptible_mean


@kernel_helper
def _tabulate_log_density(
    start: float,
    step: float,
    integrand: CureIntegrand,
    frailty: LogFrailtyDensity,
    workspace: CureWorkspace,
    log_density: Array,
) -> None:
    """Fill ``log_density``, relative to its peak, on an even grid."""
    v = new_node_vector()
    w = new_node_vector()
    envelope = new_node_vector()
    for first in range(0, _N_PADDED_NODES, NODE_CHUNK_SIZE):
        for n in range(NODE_CHUNK_SIZE):
            v[n] = start + (first + n) * step
        evaluate_node_chunk(v, integrand, frailty, workspace, w, envelope, log_density[first:])
    peak = -math.inf
    for j in range(N_GRID_CELLS + 1):
        peak = max(peak, log_density[j])
    for j in range(N_GRID_CELLS + 1):
        log_density[j] -= peak


@kernel_helper
def _tail_end(
    mode: float,
    direction: int,
    added_exposure: float,
    integrand: CureIntegrand,
    frailty: LogFrailtyDensity,
    workspace: CureWorkspace,
) -> float:
    """Return a ``v``, in ``direction`` from ``mode``, past which the component with ``added_exposure`` vanishes."""
    distance = min(
        4 / math.sqrt(curvature_at_mode(mode, integrand, frailty)), 1.0
    )  # a first try: four standard deviations
    floor = log_envelope_at(mode, added_exposure, integrand, frailty, workspace) - GRID_LOG_DENSITY_DROP
    while log_envelope_at(mode + direction * distance, added_exposure, integrand, frailty, workspace) > floor:
        distance *= GRID_EXPANSION_FACTOR
    return mode + direction * distance


@kernel_helper
def _grid_range(
    integrand: CureIntegrand, clusters: ClusterStatistics, frailty: LogFrailtyDensity, i: int, workspace: CureWorkspace
) -> tuple[float, float]:
    """Return the ends of a range of ``v`` beyond which no component matters."""
    modes = bracket_modes(integrand, clusters, frailty, i, workspace)
    high = _tail_end(modes.high, 1, 0.0, integrand, frailty, workspace)
    low = trim_negligible_tail(modes, integrand, frailty, workspace).low
    if low > modes.low:
        return low, high
    return _tail_end(low, -1, max_added_exposure(integrand), integrand, frailty, workspace), high


@kernel_helper
def _quantile(
    p: float,
    low: float,
    high: float,
    integrand: CureIntegrand,
    frailty: LogFrailtyDensity,
    workspace: CureWorkspace,
    log_density: Array,
    mass: Array,
) -> float:
    """Return the frailty's ``p`` quantile, from a grid that zooms in from ``v`` in ``[low, high]`` to what matters."""
    start = low
    step = (high - low) / N_GRID_CELLS
    _tabulate_log_density(start, step, integrand, frailty, workspace, log_density)
    for _ in range(_MAX_ZOOMS):
        first = 0
        last = N_GRID_CELLS
        while log_density[first + 1] < -GRID_LOG_DENSITY_DROP and first + 1 < N_GRID_CELLS:
            first += 1
        while log_density[last - 1] < -GRID_LOG_DENSITY_DROP and last - 1 > first:
            last -= 1
        if last - first > _ZOOM_FRACTION * N_GRID_CELLS:
            break
        start += first * step
        step *= (last - first) / N_GRID_CELLS
        _tabulate_log_density(start, step, integrand, frailty, workspace, log_density)
    return math.exp(start + invert_grid_cdf(log_density, p, mass) * step)


@kernel(CureHistories, "f2")
def conditional_quantiles(histories: CureHistories, p: Array) -> Array:
    """Return the ``p`` quantile of each cluster's frailty. Both ``p`` and the result are ``(n_sets, n_clusters)``."""
    result = np.ones(p.shape)
    log_density = np.empty(_N_PADDED_NODES)
    mass = np.empty(N_GRID_CELLS + 1)
    workspace = allocate_workspace(_select_parameter_set(histories, 0))
    for m, theta in enumerate(histories.theta):
        data = _select_parameter_set(histories, m)
        clusters = make_cluster_statistics(data)
        maybe_cured = make_maybe_cured_arrays(data)
        frailty = make_log_frailty_density(theta, histories.density, np.ones(1))
        for i in range(0 if theta < NEGLIGIBLE_THETA else data.events.size):
            integrand = make_cure_integrand(clusters, maybe_cured, frailty, i)
            low, high = _grid_range(integrand, clusters, frailty, i, workspace)
            result[m, i] = _quantile(p[m, i], low, high, integrand, frailty, workspace, log_density, mass)
    return result
