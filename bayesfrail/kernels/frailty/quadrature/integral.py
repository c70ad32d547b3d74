"""The log integral of ``quadrature.integrand`` and its derivatives, for interval censoring and for loadings alike.

Expanding the product over the intervals cancels catastrophically, and Gauss-Laguerre quadrature misses the gamma
density's pole at 0. So ``quadrature.trapezoid`` integrates in ``v = log w``, and each derivative is a posterior mean.

The derivative in ``theta`` is the mean of the density's score, which cancels as ``theta`` falls. Integrating by parts
makes it

    E[remainder] / theta**2 + E[v l'] / (2 theta),

where ``l`` is the log integrand without its penalty, and the *remainder* is ``penalty - v penalty' / 2``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, inlined_fma, inlined_in_numba_ir, kernel, kernel_helper
from bayesfrail.kernels.frailty.quadrature.grids import QuadratureGrid, choose_grid
from bayesfrail.kernels.frailty.quadrature.integrand import (
    BATCH_SIZE,
    ClusterBatch,
    ClusterStatistics,
    LogFrailtyDensity,
    accurate_penalty,
    expm1_minus_x,
    find_modes,
    guess_modes,
    interval_slice,
    interval_slope_and_curvature,
    log_interval_probability,
    make_log_frailty_density,
    new_batch,
    new_batch_vector,
)
from bayesfrail.kernels.frailty.quadrature.step_levels import (
    GridGroup,
    count_same_step_level,
    fill_step_levels,
    new_grid_group,
    new_group_vector,
    sort_by_step_level,
    step_size_at_level,
)
from bayesfrail.kernels.frailty.quadrature.trapezoid import QuadratureMeans, trapezoid_means
from bayesfrail.kernels.special.cancellation_free import HALF_LOG_2PI, stirling_error
from bayesfrail.kernels.special.elementary import exp, log

FIRST_ORDER_TOLERANCE = 1e-9  # where the second-order term in theta is below this fraction of the first, it is left out


class QuadratureIntegrals(NamedTuple):
    """The clusters' log integrals, and their derivatives.

    ``value`` and ``grad_theta`` are ``(n_clusters,)``, ``grad_exposure`` and ``grad_loadings`` are
    ``(n_event_types, n_clusters)``, and ``grad_interval_cumhaz`` is ``(n_intervals,)``.
    """

    value: Array
    grad_exposure: Array
    grad_theta: Array
    grad_loadings: Array
    grad_interval_cumhaz: Array


@inlined_fma
def _shift_remainder(mode: float, x: float, x_exp_x: float, remainder: float) -> float:
    """Return the mean of ``r(mode + x)``, given the means of ``x``, ``x exp(x)`` and ``r(x)``.

    ``r(x) = g(x) - x g'(x) / 2`` is the remainder of ``g(x) = exp(x) - 1 - x``. No term is much larger than the result,
    however small ``mode`` and ``x`` are.
    """
    w = exp(mode)
    g_at_mode, remainder_at_mode = expm1_minus_x(mode, w)
    mean_g = remainder + (x_exp_x - x) / 2
    slope_at_mode = (g_at_mode - mode * (mode + g_at_mode)) / 2
    return remainder_at_mode + slope_at_mode * x + w * (remainder - mode * mean_g / 2)


@inlined
def _fill_penalty_remainders(
    group: GridGroup, frailty: LogFrailtyDensity, means: QuadratureMeans, remainder: Array
) -> None:
    """Fill ``remainder`` with each lane's mean remainder of the penalty, to which the term in ``v**2`` adds nothing."""
    for i in range(group.size):
        remainder[i] = 0.0
    for i in range(group.size if frailty.exp_coef else 0):
        exp_part = _shift_remainder(group.mode[i], means.x[i], means.x_exp_ax[0, i], means.remainder[0, i])
        remainder[i] += frailty.exp_coef * exp_part
    neg_exp_row = frailty.loadings.size
    for i in range(group.size if frailty.neg_exp_coef else 0):
        neg_exp_part = _shift_remainder(
            -group.mode[i], -means.x[i], -means.x_exp_ax[neg_exp_row, i], means.remainder[neg_exp_row, i]
        )
        remainder[i] += frailty.neg_exp_coef * neg_exp_part


@inlined
def log_normalizer_correction(frailty: LogFrailtyDensity) -> tuple[float, float]:
    """Return how far the density's log constant is below the normal density's, and the derivative in ``theta``.

    That is the error of Stirling's formula for the gamma, and 0 for the other distributions.
    """
    return stirling_error(frailty.theta) if frailty.exp_coef == 1 else (0.0, 0.0)


@inlined
def mean_log_frailty_slope(frailty: LogFrailtyDensity) -> float:
    """Return the limit of ``E[v] / theta`` as ``theta`` falls to 0."""
    return frailty.linear_coef + (frailty.neg_exp_coef - frailty.exp_coef) / 2


@inlined
def _store_integrals(
    group: GridGroup,
    grid: QuadratureGrid,
    clusters: ClusterStatistics,
    frailty: LogFrailtyDensity,
    means: QuadratureMeans,
    out: QuadratureIntegrals,
) -> None:
    """Write a grid group's log integrals and derivatives to ``out``, from its posterior means."""
    correction, grad_correction = log_normalizer_correction(frailty)
    precision = 1 / frailty.theta
    width = grid.step / math.sqrt(frailty.theta)
    value = new_group_vector()
    v = new_group_vector()
    v_slope = new_group_vector()  # the mean of v l'
    for i in range(group.size):
        mode = group.mode[i]
        at_mode = (
            group.frailty_power[i] * mode
            - accurate_penalty(mode, exp(mode), frailty) * precision
            + means.interval_logp_at_mode[i]
        )
        value[i] = at_mode + log(means.sum_of_terms[i] * width) - HALF_LOG_2PI - correction
        v[i] = mode + means.x[i]
        v_slope[i] = group.frailty_power[i] * v[i] + means.v_interval_slope[i]

    multiplier = new_group_vector()
    v_cumhaz = new_group_vector()
    for k in range(frailty.loadings.size):
        loading = frailty.loadings[k]
        for i in range(group.size):
            multiplier[i] = exp(loading * group.mode[i])
            cumhaz = group.exposure[k, i] * multiplier[i]
            v_cumhaz[i] = cumhaz * (group.mode[i] * means.exp_ax[k, i] + means.x_exp_ax[k, i])
            value[i] -= cumhaz
            v_slope[i] -= loading * v_cumhaz[i]
        for i in range(group.size):
            cluster = int(group.cluster_index[i])
            out.grad_exposure[k, cluster] = -multiplier[i] * means.exp_ax[k, i]
            out.grad_loadings[k, cluster] = clusters.events[k, cluster] * v[i] - v_cumhaz[i]

    remainder = new_group_vector()
    _fill_penalty_remainders(group, frailty, means, remainder)
    for i in range(group.size):
        cluster = int(group.cluster_index[i])
        out.value[cluster] = value[i]
        out.grad_theta[cluster] = (remainder[i] * precision + v_slope[i] / 2) * precision - grad_correction


@inlined_in_numba_ir
def _integrate_batch(
    batch: ClusterBatch,
    clusters: ClusterStatistics,
    frailty: LogFrailtyDensity,
    interval_slopes: Array,
    out: QuadratureIntegrals,
) -> None:
    """Find a batch's modes and steps, and integrate it one grid group at a time."""
    levels = new_batch_vector()
    order = new_batch_vector()
    guess_modes(batch, frailty)
    find_modes(batch, clusters, frailty)
    fill_step_levels(batch, clusters, frailty, levels)
    sort_by_step_level(batch.size, levels, order)
    first = 0
    while first < batch.size:
        last = first + count_same_step_level(levels, order[first : batch.size])
        group = new_grid_group(batch, clusters, frailty, order[first:last])
        grid = choose_grid(step_size_at_level(levels[int(order[first])]), clusters, frailty)
        means = trapezoid_means(group, grid, clusters, frailty, interval_slopes, out.grad_interval_cumhaz)
        _store_integrals(group, grid, clusters, frailty, means, out)
        first = last


@kernel_helper
def _expand_if_small_theta(
    clusters: ClusterStatistics, i: int, frailty: LogFrailtyDensity, out: QuadratureIntegrals
) -> None:
    """Overwrite cluster ``i``'s results with their first-order expansion in ``theta``, if that is more accurate."""
    intervals = interval_slice(clusters, i)
    magnitude = 1.0 + intervals.stop - intervals.start
    for k in range(frailty.loadings.size):
        magnitude += abs(frailty.loadings[k]) * (1 + clusters.events[k, i] + clusters.exposure[k, i])
    if frailty.theta * magnitude * magnitude >= FIRST_ORDER_TOLERANCE:
        return
    value = log_interval_probability(1.0, clusters.interval_cumhaz[intervals], out.grad_interval_cumhaz[intervals])
    slope, curvature = interval_slope_and_curvature(1.0, clusters.interval_cumhaz[intervals])
    for k in range(frailty.loadings.size):
        value -= clusters.exposure[k, i]
        slope += frailty.loadings[k] * (clusters.events[k, i] - clusters.exposure[k, i])
        curvature += frailty.loadings[k] ** 2 * clusters.exposure[k, i]
    drift = mean_log_frailty_slope(frailty)
    out.grad_theta[i] = (slope * slope - curvature) / 2 + slope * drift
    out.value[i] = value + frailty.theta * out.grad_theta[i] if frailty.theta else value
    for k in range(frailty.loadings.size):
        residual = clusters.events[k, i] - clusters.exposure[k, i]
        out.grad_exposure[k, i] = -1.0
        out.grad_loadings[k, i] = frailty.theta * (
            residual * (slope + drift) - frailty.loadings[k] * clusters.exposure[k, i]
        )


@inlined
def _store_edge_case(
    clusters: ClusterStatistics, i: int, n_event_types: int, in_range: bool, out: QuadratureIntegrals
) -> None:
    """Set cluster ``i``'s results to NaN if anything is out of range, and otherwise (infinite exposure) to ``-inf``."""
    for k in range(n_event_types):
        in_range &= (clusters.events[k, i] >= 0) & (clusters.exposure[k, i] >= 0)
    edge_value = -math.inf if in_range else math.nan
    out.value[i] = out.grad_theta[i] = edge_value
    for k in range(n_event_types):
        out.grad_exposure[k, i] = out.grad_loadings[k, i] = edge_value


@kernel_helper
def integrate_by_quadrature(
    clusters: ClusterStatistics,
    frailty: LogFrailtyDensity,
    indices: Array,
    n_clusters: int,
    interval_slopes: Array,
    out: QuadratureIntegrals,
) -> None:
    """Fill ``out`` for the clusters ``indices[:n_clusters]``, or for the first ``n_clusters`` if ``indices`` is empty.

    Their elements of ``out.grad_interval_cumhaz`` must begin as 0. ``interval_slopes`` is scratch of the same length.
    """
    n_event_types = frailty.loadings.size
    in_range = 0 <= frailty.theta < math.inf
    for loading in frailty.loadings:
        in_range &= math.isfinite(loading)
    if not in_range:
        for j in range(n_clusters):
            _store_edge_case(clusters, indices[j] if indices.size else j, n_event_types, False, out)
        return
    for start in range(0, n_clusters, BATCH_SIZE):
        batch = new_batch(clusters, frailty, indices, start, n_clusters)
        if frailty.theta > 0:
            _integrate_batch(batch, clusters, frailty, interval_slopes, out)
        for i in range(batch.size):
            if not batch.is_valid[i]:
                _store_edge_case(clusters, int(batch.cluster_index[i]), n_event_types, True, out)
            elif frailty.theta < FIRST_ORDER_TOLERANCE:
                _expand_if_small_theta(clusters, int(batch.cluster_index[i]), frailty, out)


@kernel("f3 f3 f1 f2 f1 f2 i1 i1")
def integrate_parameter_sets(
    events: Array,
    s: Array,
    theta: Array,
    loadings: Array,
    density: Array,
    interval_cumhaz: Array,
    first_interval: Array,
    stop_interval: Array,
) -> tuple[Array, Array, Array, Array]:
    """Return the first four fields of ``QuadratureIntegrals``, with a leading axis of parameter sets (such as draws).

    The exposure ``s`` is ``(n_sets, n_event_types, n_clusters)``, as is ``events`` unless its first axis is 1.
    ``theta`` is ``(n_sets,)``, ``loadings`` ``(n_sets, n_event_types)`` and ``interval_cumhaz``
    ``(n_sets, n_intervals)``. ``density`` holds the four coefficients of ``LogFrailtyDensity``.
    """
    n_sets, _, n_clusters = s.shape
    value = np.empty((n_sets, n_clusters))
    grad_s = np.empty(s.shape)
    grad_theta = np.empty((n_sets, n_clusters))
    grad_loadings = np.empty(s.shape)
    grad_intervals = np.zeros(interval_cumhaz.shape[1])
    interval_slopes = np.empty(interval_cumhaz.shape[1])
    for m in range(n_sets):
        clusters = ClusterStatistics(
            events[m if events.shape[0] > 1 else 0], s[m], interval_cumhaz[m], first_interval, stop_interval
        )
        out = QuadratureIntegrals(value[m], grad_s[m], grad_theta[m], grad_loadings[m], grad_intervals)
        integrate_by_quadrature(
            clusters,
            make_log_frailty_density(theta[m], density, loadings[m]),
            first_interval[:0],
            n_clusters,
            interval_slopes,
            out,
        )
    return value, grad_s, grad_theta, grad_loadings
