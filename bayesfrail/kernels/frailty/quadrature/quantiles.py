"""The quantiles of a frailty given its cluster's data, from ``kernels.frailty.quadrature.integrand`` on a fine grid."""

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
_NARROW_GRID = 0.01  # on a narrower one, the plain penalty would lose more than four digits
_LEVEL_CELL = 1e-8  # a cell across which the log density rises by less is taken as uniform


@kernel_helper
def _tabulate(
    batch: ClusterBatch, i: int, law: LogFrailtyDensity, gaps: Array, slopes: Array, log_density: Array
) -> tuple[float, float]:
    """Fill ``log_density``, relative to its peak, on a grid that spans ``v``. Returns the grid's start and step."""
    mode = batch.mode[i]
    peak = log_integrand(mode, batch, i, law, gaps, slopes)
    below = above = min(4 / math.sqrt(batch.curvature[i]), 1.0)  # a first try: four standard deviations
    while log_integrand(mode - below, batch, i, law, gaps, slopes) > peak - GRID_LOG_DENSITY_DROP:
        below *= GRID_EXPANSION_FACTOR
    while log_integrand(mode + above, batch, i, law, gaps, slopes) > peak - GRID_LOG_DENSITY_DROP:
        above *= GRID_EXPANSION_FACTOR
    start = mode - below
    step = (below + above) / N_GRID_CELLS
    if gaps.size or below + above < _NARROW_GRID:
        for j in range(N_GRID_CELLS + 1):
            log_density[j] = log_integrand(start + j * step, batch, i, law, gaps, slopes) - peak
        return start, step
    precision = 1 / law.theta
    power = batch.frailty_power[i]
    exposure = batch.exposure[0, i]
    for j in range(N_GRID_CELLS + 1):  # the same, in loops that vectorise
        v = start + j * step
        w = exp(v)
        log_density[j] = power * v - w * exposure - fast_penalty(v, w, law) * precision - peak
    for k in range(1, law.loadings.size):
        loading = law.loadings[k]
        exposure = batch.exposure[k, i]
        for j in range(N_GRID_CELLS + 1):
            log_density[j] -= exposure * exp(loading * (start + j * step))
    return start, step


@kernel_helper
def invert_grid_cdf(log_density: Array, p: float, mass: Array) -> float:
    """How many cells along the grid the ``p`` quantile lies, if the log density is linear within each."""
    mass[0] = 0.0
    for k in range(N_GRID_CELLS):  # apart from the sums, so that it vectorises
        mass[k + 1] = exp((log_density[k] + log_density[k + 1]) / 2)
    total = 0.0
    for k in range(1, N_GRID_CELLS + 1):
        total += mass[k]
        mass[k] = total
    wanted = p * mass[N_GRID_CELLS]
    k = 1
    while k < N_GRID_CELLS and mass[k] < wanted:
        k += 1
    share = (wanted - mass[k - 1]) / (mass[k] - mass[k - 1])
    rise = log_density[k] - log_density[k - 1]
    if _LEVEL_CELL < abs(rise) < _MAX_EXPONENT:
        share = math.log1p(share * math.expm1(rise)) / rise
    return k - 1 + share


@kernel("f3 f3 f1 f2 f1 f2 i1 i1 f2")
def conditional_quantiles(
    events: Array,
    s: Array,
    theta: Array,
    loadings: Array,
    density: Array,
    gaps: Array,
    first: Array,
    last: Array,
    p: Array,
) -> Array:
    """Values by clusters, as ``p`` is. The other arguments are as for ``quadrature.by_values``, with one ``events``."""
    result = np.ones(p.shape)
    slopes = np.empty(gaps.shape[1])
    log_density = np.empty(N_GRID_CELLS + 1)
    mass = np.empty(N_GRID_CELLS + 1)
    values, count = p.shape
    for m in range(values):
        law = make_log_frailty_density(theta[m], density, loadings[m])
        clusters = ClusterStatistics(events[0], s[m], gaps[m], first, last)
        for earlier in range(0, 0 if law.theta < NEGLIGIBLE_THETA else count, BATCH_SIZE):
            batch = new_batch(clusters, law, first[:0], earlier, count)
            find_modes(batch, clusters, law)  # from 0, since another centre would move saved fits' answers by 1e-4
            for i in range(batch.size):
                own_gaps = clusters.interval_cumhaz[interval_slice(clusters, earlier + i)]
                start, step = _tabulate(batch, i, law, own_gaps, slopes, log_density)
                cells = invert_grid_cdf(log_density, p[m, earlier + i], mass)
                result[m, earlier + i] = math.exp(start + cells * step)
    return result
