"""The trapezoid rule on ``kernels.frailty.quadrature.integrand``, outwards from the mode until the terms vanish.

At the offset ``x`` from the mode in ``v = log w``, and without the intervals' part, the log integrand has changed by

    slope x - sum(weight (exp(a x) - 1 - a x)) - square_coef x**2 / (2 theta),

where the sum is over the *exponents* ``a``, the powers of ``w`` in the log integrand. Nothing in that cancels as
``theta`` falls. Only the slope and the weights differ between the lanes (clusters) of one ``GridGroup``, so a term
costs a few products and one ``exp``.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, inlined_fma, inlined_in_numba_ir
from bayesfrail.kernels.frailty.quadrature.grids import (
    MAX_EXP_AX,
    NODE_CHUNK_SIZE,
    NodeChunk,
    QuadratureGrid,
    count_exponents,
    tabulate_node_chunk,
)
from bayesfrail.kernels.frailty.quadrature.integrand import (
    ClusterStatistics,
    LogFrailtyDensity,
    interval_slice,
    log_interval_probability,
)
from bayesfrail.kernels.frailty.quadrature.step_levels import GridGroup, new_group_matrix, new_group_vector
from bayesfrail.kernels.special.elementary import exp, fast_exp

_TERM_TOLERANCE = 1e-12  # relative to the term at the mode
_SMALL_THETA_TOLERANCE = 1e-15  # the derivative in a small theta magnifies what is left out
_SMALL_THETA = 1e-2
_MAX_NODES = 50_000  # on each side of the mode. An integral that needs more is NaN.


class QuadratureMeans(NamedTuple):
    """Posterior means of functions of ``v``, with the lane as the last axis. They hold sums until they are normalised.

    Attributes
    ----------
    sum_of_terms
        Not a mean: the sum of the terms, relative to the integrand at the mode.
    interval_logp_at_mode
        Not a mean: the intervals' part of the log integrand at the mode.
    x
        The mean offset from the mode.
    v_interval_slope
        The mean of ``v`` times the derivative in ``v`` of the intervals' part.
    exp_ax, x_exp_ax, remainder
        The means of ``exp(a x)``, ``x exp(a x)`` and ``NodeChunk.remainder``, with a row for each exponent ``a``.
    """

    sum_of_terms: Array
    interval_logp_at_mode: Array
    x: Array
    v_interval_slope: Array
    exp_ax: Array
    x_exp_ax: Array
    remainder: Array


@inlined_in_numba_ir
def _new_sums(
    group: GridGroup, clusters: ClusterStatistics, frailty: LogFrailtyDensity, interval_slopes: Array
) -> QuadratureMeans:
    """Return sums of 0, with ``interval_logp_at_mode`` filled in."""
    sums = QuadratureMeans(
        sum_of_terms=new_group_vector(),
        interval_logp_at_mode=new_group_vector(),
        x=new_group_vector(),
        v_interval_slope=new_group_vector(),
        exp_ax=new_group_matrix(),
        x_exp_ax=new_group_matrix(),
        remainder=new_group_matrix(),
    )
    for i in range(group.size):
        sums.sum_of_terms[i] = sums.interval_logp_at_mode[i] = sums.x[i] = sums.v_interval_slope[i] = 0.0
    for k in range(count_exponents(frailty)):
        for i in range(group.size):
            sums.exp_ax[k, i] = sums.x_exp_ax[k, i] = sums.remainder[k, i] = 0.0
    for i in range(group.size if clusters.interval_cumhaz.size else 0):
        intervals = interval_slice(clusters, int(group.cluster_index[i]))
        sums.interval_logp_at_mode[i] = log_interval_probability(
            math.exp(group.mode[i]), clusters.interval_cumhaz[intervals], interval_slopes[intervals]
        )
    return sums


@inlined_in_numba_ir
def _new_weights(group: GridGroup, frailty: LogFrailtyDensity) -> Array:
    """Return the weights, exponents by lanes: minus the log integrand's term in each ``w**a``, at the mode."""
    weights = new_group_matrix()
    for k in range(frailty.loadings.size):
        loading = frailty.loadings[k]
        from_density = frailty.exp_coef / frailty.theta if k == 0 else 0.0
        for i in range(group.size):
            weights[k, i] = (group.exposure[k, i] + from_density) * exp(loading * group.mode[i])
    from_density = frailty.neg_exp_coef / frailty.theta
    for i in range(group.size if frailty.neg_exp_coef else 0):
        weights[frailty.loadings.size, i] = from_density * exp(-group.mode[i])
    return weights


@inlined_fma
def _fill_log_terms(
    group: GridGroup, frailty: LogFrailtyDensity, weights: Array, nodes: NodeChunk, n: int, log_terms: Array
) -> None:
    """Fill ``log_terms`` with each lane's change in the log integrand at node ``n``, without the intervals' part."""
    x = nodes.x[n]
    square_term = frailty.square_coef * x * x / (2 * frailty.theta)
    first_expm1_minus_ax = nodes.expm1_minus_ax[0, n]
    for i in range(group.size):
        log_terms[i] = group.slope[i] * x - square_term - weights[0, i] * first_expm1_minus_ax
    for k in range(1, count_exponents(frailty)):
        expm1_minus_ax = nodes.expm1_minus_ax[k, n]
        for i in range(group.size):
            log_terms[i] -= weights[k, i] * expm1_minus_ax


@inlined
def _add_interval_log_terms(
    group: GridGroup,
    clusters: ClusterStatistics,
    x: float,
    previous_terms: Array,
    sums: QuadratureMeans,
    interval_slopes: Array,
    log_terms: Array,
) -> None:
    """Add the intervals' part to ``log_terms``. It is costly, so a lane whose previous term vanished gets ``-inf``."""
    for i in range(group.size):
        intervals = interval_slice(clusters, int(group.cluster_index[i]))
        if previous_terms[i]:
            w = math.exp(group.mode[i] + x)
            log_terms[i] += (
                log_interval_probability(w, clusters.interval_cumhaz[intervals], interval_slopes[intervals])
                - sums.interval_logp_at_mode[i]
            )
        else:
            log_terms[i] = -math.inf


@inlined_fma
def _add_terms(
    group: GridGroup,
    frailty: LogFrailtyDensity,
    nodes: NodeChunk,
    n: int,
    log_terms: Array,
    terms: Array,
    sums: QuadratureMeans,
) -> int:
    """Fill ``terms`` at node ``n`` and add them to the sums. Return how many are neither negligible nor infinite.

    A negligible term is set to 0, so that a lane's sums do not depend on how long the other lanes go on.
    """
    x = nodes.x[n]
    width = nodes.width[n]
    threshold = (_SMALL_THETA_TOLERANCE if frailty.theta < _SMALL_THETA else _TERM_TOLERANCE) / nodes.max_magnification[
        n
    ]
    n_active = 0
    for i in range(group.size):
        term = width * fast_exp(log_terms[i])
        n_active += (threshold < term) & (term < math.inf)
        terms[i] = 0.0 if term <= threshold else term
        sums.sum_of_terms[i] += terms[i]
        sums.x[i] += terms[i] * x
    for k in range(count_exponents(frailty)):
        exp_ax = nodes.exp_ax[k, n]
        x_exp_ax = x * exp_ax
        remainder = nodes.remainder[k, n]
        for i in range(group.size):
            sums.exp_ax[k, i] += terms[i] * exp_ax
            sums.x_exp_ax[k, i] += terms[i] * x_exp_ax
            sums.remainder[k, i] += terms[i] * remainder
    return n_active


@inlined
def _add_interval_gradients(
    group: GridGroup,
    clusters: ClusterStatistics,
    x: float,
    terms: Array,
    interval_slopes: Array,
    sums: QuadratureMeans,
    grad_intervals: Array,
) -> None:
    """Add one node to the sums for the intervals, from the slopes that ``log_interval_probability`` has filled."""
    for i in range(group.size):
        intervals = interval_slice(clusters, int(group.cluster_index[i]))
        v_term = terms[i] * (group.mode[i] + x)
        for j in range(intervals.start, intervals.stop if terms[i] else intervals.start):
            grad_intervals[j] += terms[i] * interval_slopes[j]
            sums.v_interval_slope[i] += v_term * interval_slopes[j] * clusters.interval_cumhaz[j]


@inlined
def _mark_unconverged(group: GridGroup, terms: Array, negligible: float, sums: QuadratureMeans) -> None:
    """Set a lane's total to NaN if it has overflowed, or if its latest term is still above ``negligible``."""
    for i in range(group.size):
        has_converged = (terms[i] <= negligible) & (sums.sum_of_terms[i] < math.inf)
        sums.sum_of_terms[i] = sums.sum_of_terms[i] if has_converged else math.nan


@inlined
def _sum_outwards(
    group: GridGroup,
    grid: QuadratureGrid,
    direction: int,
    clusters: ClusterStatistics,
    frailty: LogFrailtyDensity,
    weights: Array,
    interval_slopes: Array,
    sums: QuadratureMeans,
    grad_intervals: Array,
) -> None:
    """Add the nodes in one direction to the sums: 1 is rightwards, and includes the mode; -1 is leftwards."""
    log_terms = new_group_vector()
    terms = new_group_vector()
    for i in range(group.size):
        terms[i] = 1.0
    n_active = group.size
    n_nodes = 0
    while n_active and n_nodes < _MAX_NODES:
        nodes = tabulate_node_chunk(grid, frailty, n_nodes if direction > 0 else -1 - n_nodes, direction)
        for n in range(NODE_CHUNK_SIZE):
            _fill_log_terms(group, frailty, weights, nodes, n, log_terms)
            if clusters.interval_cumhaz.size:
                _add_interval_log_terms(group, clusters, nodes.x[n], terms, sums, interval_slopes, log_terms)
            n_active = _add_terms(group, frailty, nodes, n, log_terms, terms, sums)
            if not n_active:
                break
            if nodes.max_magnification[n] >= MAX_EXP_AX:
                _mark_unconverged(group, terms, _TERM_TOLERANCE, sums)
            if clusters.interval_cumhaz.size:
                _add_interval_gradients(group, clusters, nodes.x[n], terms, interval_slopes, sums, grad_intervals)
        n_nodes += NODE_CHUNK_SIZE
    _mark_unconverged(group, terms, 0.0, sums)


@inlined
def _divide_by_totals(
    group: GridGroup,
    clusters: ClusterStatistics,
    frailty: LogFrailtyDensity,
    sums: QuadratureMeans,
    grad_intervals: Array,
) -> None:
    """Turn the sums into means."""
    inverse_total = new_group_vector()
    for i in range(group.size):
        inverse_total[i] = 1 / sums.sum_of_terms[i]
        sums.x[i] *= inverse_total[i]
        sums.v_interval_slope[i] *= inverse_total[i]
    for k in range(count_exponents(frailty)):
        for i in range(group.size):
            sums.exp_ax[k, i] *= inverse_total[i]
            sums.x_exp_ax[k, i] *= inverse_total[i]
            sums.remainder[k, i] *= inverse_total[i]
    for i in range(group.size if clusters.interval_cumhaz.size else 0):
        intervals = interval_slice(clusters, int(group.cluster_index[i]))
        for j in range(intervals.start, intervals.stop):
            grad_intervals[j] *= inverse_total[i]


@inlined_in_numba_ir
def trapezoid_means(
    group: GridGroup,
    grid: QuadratureGrid,
    clusters: ClusterStatistics,
    frailty: LogFrailtyDensity,
    interval_slopes: Array,
    grad_intervals: Array,
) -> QuadratureMeans:
    """Return the posterior means of a grid group's clusters.

    Their elements of ``grad_intervals`` must begin as 0, and become the log integrals' derivatives in
    ``interval_cumhaz``. ``interval_slopes`` is scratch space of the same length.
    """
    sums = _new_sums(group, clusters, frailty, interval_slopes)
    weights = _new_weights(group, frailty)
    for direction in (1, -1):
        _sum_outwards(group, grid, direction, clusters, frailty, weights, interval_slopes, sums, grad_intervals)
    _divide_by_totals(group, clusters, frailty, sums, grad_intervals)
    return sums
