"""The quantiles of a frailty given its cluster's data, from ``quadrature.integrand`` on a fine grid of ``log w``."""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import kernel, kernel_helper
from bayesfrail.kernels.frailty.quadrature.integrand import (
    BATCH_SIZE,
    ClusterBatch,
    ClusterStatistics,
    LogFrailtyDensity,
    fast_penalty,
    find_modes,
    interval_slice,
    log_integrand,
    make_log_frailty_density,
    new_batch,
)
from bayesfrail.kernels.special.elementary import exp

NEGLIGIBLE_THETA = 1e-8  # below this, every quantile is taken to be 1
_MAX_EXPONENT = 700.0  # exp overflows a little past this
N_GRID_CELLS = 400
GRID_LOG_DENSITY_DROP = 14  # the grid ends where the log density has fallen by this, to about 1e-6 of its peak
GRID_EXPANSION_FACTOR = 1.3
_NARROW_GRID = 0.01  # on a narrower one, fast_penalty would lose more than four digits
_FLAT_CELL = 1e-8  # a cell across which the log density rises by less is taken as uniform


@kernel_helper
def _tabulate_log_density(
    batch: ClusterBatch, i: int, frailty: LogFrailtyDensity, interval_cumhaz: Array, scratch: Array, log_density: Array
) -> tuple[float, float]:
    """Fill ``log_density`` for lane ``i``, relative to its peak, on a grid of ``v``. Return its start and step."""
    mode = batch.mode[i]
    peak = log_integrand(mode, batch, i, frailty, interval_cumhaz, scratch)
    below = above = min(4 / math.sqrt(batch.curvature[i]), 1.0)  # a first try: four standard deviations
    while log_integrand(mode - below, batch, i, frailty, interval_cumhaz, scratch) > peak - GRID_LOG_DENSITY_DROP:
        below *= GRID_EXPANSION_FACTOR
    while log_integrand(mode + above, batch, i, frailty, interval_cumhaz, scratch) > peak - GRID_LOG_DENSITY_DROP:
        above *= GRID_EXPANSION_FACTOR
    start = mode - below
    step = (below + above) / N_GRID_CELLS
    if interval_cumhaz.size or below + above < _NARROW_GRID:
        for j in range(N_GRID_CELLS + 1):
            log_density[j] = log_integrand(start + j * step, batch, i, frailty, interval_cumhaz, scratch) - peak
        return start, step
    precision = 1 / frailty.theta
    power = batch.frailty_power[i]
    exposure = batch.exposure[0, i]
    for j in range(N_GRID_CELLS + 1):  # the same, in loops that vectorise
        v = start + j * step
        w = exp(v)
        log_density[j] = power * v - w * exposure - fast_penalty(v, w, frailty) * precision - peak
    for k in range(1, frailty.loadings.size):
        loading = frailty.loadings[k]
        exposure = batch.exposure[k, i]
        for j in range(N_GRID_CELLS + 1):
            log_density[j] -= exposure * exp(loading * (start + j * step))
    return start, step


@kernel_helper
def invert_grid_cdf(log_density: Array, p: float, mass: Array) -> float:
    """Return the ``p`` quantile's position on the grid, in cells, taking the log density as linear within each.

    ``mass``, ``(N_GRID_CELLS + 1,)``, is scratch space for the cumulative mass.
    """
    mass[0] = 0.0
    for k in range(N_GRID_CELLS):  # separate from the sums, so that it vectorises
        mass[k + 1] = exp((log_density[k] + log_density[k + 1]) / 2)
    total = 0.0
    for k in range(1, N_GRID_CELLS + 1):
        total += mass[k]
        mass[k] = total
    target_mass = p * mass[N_GRID_CELLS]
    k = 1
    while k < N_GRID_CELLS and mass[k] < target_mass:
        k += 1
    fraction = (target_mass - mass[k - 1]) / (mass[k] - mass[k - 1])
    rise = log_density[k] - log_density[k - 1]
    if _FLAT_CELL < abs(rise) < _MAX_EXPONENT:
        fraction = math.log1p(fraction * math.expm1(rise)) / rise
    return k - 1 + fraction


@kernel("f3 f3 f1 f2 f1 f2 i1 i1 f2")
def conditional_quantiles(
    events: Array,
    s: Array,
    theta: Array,
    loadings: Array,
    density: Array,
    interval_cumhaz: Array,
    first_interval: Array,
    stop_interval: Array,
    p: Array,
) -> Array:
    """Return the ``p`` quantile of each cluster's frailty. Both ``p`` and the result are ``(n_sets, n_clusters)``.

    The other arguments are as for ``integral.integrate_parameter_sets``, but only ``events[0]`` is read.
    """
    result = np.ones(p.shape)
    scratch = np.empty(interval_cumhaz.shape[1])
    log_density = np.empty(N_GRID_CELLS + 1)
    mass = np.empty(N_GRID_CELLS + 1)
    n_sets, n_clusters = p.shape
    for m in range(n_sets):
        frailty = make_log_frailty_density(theta[m], density, loadings[m])
        clusters = ClusterStatistics(events[0], s[m], interval_cumhaz[m], first_interval, stop_interval)
        for batch_start in range(0, 0 if frailty.theta < NEGLIGIBLE_THETA else n_clusters, BATCH_SIZE):
            batch = new_batch(clusters, frailty, first_interval[:0], batch_start, n_clusters)
            find_modes(batch, clusters, frailty)  # from 0, since another centre would move saved fits' results by 1e-4
            for i in range(batch.size):
                cluster_cumhaz = clusters.interval_cumhaz[interval_slice(clusters, batch_start + i)]
                start, step = _tabulate_log_density(batch, i, frailty, cluster_cumhaz, scratch, log_density)
                cells = invert_grid_cdf(log_density, p[m, batch_start + i], mass)
                result[m, batch_start + i] = math.exp(start + cells * step)
    return result
