"""The Gorfine-Zucker-Hsu recursion for the baseline, and its adjoint, in near-linear time.

A jump is ``deaths / sum(weight * r * mean(N, c + r * cumhaz))`` over the clusters. ``mean`` is the conditional mean
frailty, ``N`` a cluster's events so far, ``r`` its summed relative risk, ``c + r * cumhaz`` its summed cumulative
hazard, and ``cumhaz`` the baseline before the jump. Over an interval of ``cumhaz`` the sum is interpolated from
Chebyshev nodes, and one cluster's term is swapped when its state changes. A term that the nodes do not resolve is kept
out of the sum and evaluated directly at every jump, so accuracy never rests on the choice of intervals.

Time indices are those of ``semiparametric.risk_sets``, so one without deaths starts a stratum. A *change* is a row
entering or leaving the risk set. Change ``e`` is column ``e`` of ``changes``, whose rows
``semiparametric.cluster_states`` names, and adds ``risk[e]`` to its cluster's ``r``. Changes are sorted by time index.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import allocating_helper, inlined, kernel, kernel_helper
from bayesfrail.kernels.frailty.laplace_transform import call_conditional_mean
from bayesfrail.kernels.semiparametric.cluster_states import (
    AT_RISK_LIST,
    CHANGE_CLUSTER,
    CHANGE_N_EVENTS,
    CHANGE_TIME_INDEX,
    DIRECT_LIST,
    EXPOSURE_OFFSET,
    INTERPOLATED,
    LIST_LENGTH,
    N_NODES,
    SUMMED_RISK,
    TERM_STATUS,
    UNASSIGNED,
    ClusterStates,
    ConditionalMeanKernel,
    CumhazInterval,
    add_scaled_row,
    apply_change,
    barycentric_interpolate,
    chebyshev_node,
    denominator_term,
    denominator_term_slope,
    new_cluster_states,
    prune_cluster_list,
    try_interpolate_term,
)
from bayesfrail.kernels.special.cancellation_free import TINY

# These choose the intervals, and so decide only the speed.
_MIN_DISPERSION = 1e-6  # keeps an interval finite when there is no frailty
_WIDTH_SHARE = 0.75  # an interval's greatest width, as a share of the range over which the terms are smooth
_NARROWING = 4  # divides the width after an interval that left too many terms unresolved
_WIDENING = 1.5  # multiplies it after any other
_FEW_CLUSTERS = 8  # clusters: that many unresolved, and one in a hundred besides, are not too many
_BUDGET = 4  # an interval ends once direct evaluations have cost about this many times as much as opening it


@kernel_helper
def _largest_risk(clusters: ClusterStates, n_at_risk: int) -> float:
    largest = TINY
    for position in range(n_at_risk):
        i = clusters.cluster_lists[AT_RISK_LIST, position]
        largest = max(largest, clusters.state[i, SUMMED_RISK])
    return largest


@inlined
def _assign_all_terms(
    frailty: ConditionalMeanKernel,
    clusters: ClusterStates,
    n_at_risk: int,
    interval: CumhazInterval,
    weights: Array,
    total: Array,
) -> None:
    """Assign every term at risk in a new interval, and fill ``total`` with the interpolated terms' weighted sum."""
    for n in range(N_NODES):
        total[n] = 0.0
    for position in range(n_at_risk):
        i = clusters.cluster_lists[AT_RISK_LIST, position]
        if try_interpolate_term(frailty, clusters, i, interval):
            add_scaled_row(total, weights[i], clusters.terms_at_nodes, i)


@kernel("i f f2 f1 i2 f1 f1")
def baseline_jumps(
    mean_address: int, theta: float, table: Array, deaths: Array, changes: Array, risk: Array, weights: Array
) -> tuple[Array, Array]:
    """Return the jump at each time index, and the width of the interval that begins there, or 0.

    ``deaths`` and both results are ``(n_times,)``, and ``weights`` is ``(n_clusters,)``. Jumps are NaN from the first
    that fails.
    """
    frailty = ConditionalMeanKernel(mean_address, theta, table)
    clusters = new_cluster_states(weights.size)
    state, cluster_lists, terms_at_nodes = clusters
    jumps = np.zeros(deaths.size)
    widths = np.zeros(deaths.size)
    total = np.zeros(N_NODES)  # the weighted sum of the interpolated terms
    node_weights = np.empty(N_NODES)

    # The mean is smooth in the exposure s over about this radius. A gamma frailty's has its pole at s = -radius.
    dispersion = call_conditional_mean(mean_address, (1, 0.0, theta, table)) - call_conditional_mean(
        mean_address, (0, 0.0, theta, table)
    )
    radius = 1 / max(dispersion, _MIN_DISPERSION)
    interval = no_interval = CumhazInterval(0.0, 0.0)
    shrink = 1.0
    budget = 0
    cumhaz = 0.0
    e = 0
    for k in range(deaths.size):
        if deaths[k] == 0:
            cumhaz = 0.0
            interval = no_interval
        else:
            if interval.width == 0:  # open one
                n_at_risk = prune_cluster_list(clusters, AT_RISK_LIST)
                smooth_range = cumhaz + 0.5 * radius / _largest_risk(clusters, n_at_risk)
                interval = CumhazInterval(cumhaz, shrink * _WIDTH_SHARE * smooth_range)
                widths[k] = interval.width
                budget = _BUDGET * N_NODES * (n_at_risk + _FEW_CLUSTERS)
                _assign_all_terms(frailty, clusters, n_at_risk, interval, weights, total)
                too_many = prune_cluster_list(clusters, DIRECT_LIST) > _FEW_CLUSTERS + n_at_risk // 100
                shrink = shrink / _NARROWING if too_many else min(1.0, _WIDENING * shrink)

            denominator = barycentric_interpolate(total, interval, cumhaz, node_weights)
            for position in range(prune_cluster_list(clusters, DIRECT_LIST)):
                i = cluster_lists[DIRECT_LIST, position]
                denominator += weights[i] * denominator_term(frailty, state, i, cumhaz, 0)
            jumps[k] = deaths[k] / denominator
            cumhaz += jumps[k]
            if not 0 < cumhaz < math.inf:
                jumps[k:] = math.nan
                break

            budget -= cluster_lists[DIRECT_LIST, LIST_LENGTH]
            if cumhaz > interval.start + interval.width or budget < 0:
                interval = no_interval

        while e < risk.size and changes[CHANGE_TIME_INDEX, e] == k:  # swap the term of each cluster that changes
            i = changes[CHANGE_CLUSTER, e]
            if state[i, TERM_STATUS] == INTERPOLATED:
                add_scaled_row(total, -weights[i], terms_at_nodes, i)
            apply_change(clusters, changes, e, risk[e], cumhaz, 1)
            if interval.width > 0 and try_interpolate_term(frailty, clusters, i, interval):
                add_scaled_row(total, weights[i], terms_at_nodes, i)
            e += 1
    return jumps, widths


class _Adjoints(NamedTuple):
    """The derivatives of the outputs that the backward sweep accumulates.

    A cluster with an interpolated term is not visited at each jump. The jumps accumulate in ``moments``, and the
    cluster's share is what that gains between ``_attach_term`` and ``_detach_term``.
    """

    grad_weight: Array  # (n_clusters, n_outputs)
    grad_c: Array  # (n_clusters, n_outputs): the derivative in c, over the cluster's weight
    grad_cumhaz: Array  # (n_outputs,): the derivative in the baseline, at the point that the sweep has reached
    grad_denominator: Array  # (n_outputs,): the derivative in the current jump's denominator
    moments: Array  # (n_outputs, N_NODES): the derivative in the interpolated sum, over the interval's jumps so far
    slopes: Array  # (n_clusters, N_NODES): the interpolated terms' derivatives in c
    total_slope: Array  # (N_NODES,): the derivative in cumhaz of the interpolated terms' weighted sum


@allocating_helper
def _new_adjoints(n_clusters: int, n_outputs: int) -> _Adjoints:
    return _Adjoints(
        grad_weight=np.zeros((n_clusters, n_outputs)),
        grad_c=np.zeros((n_clusters, n_outputs)),
        grad_cumhaz=np.zeros(n_outputs),
        grad_denominator=np.zeros(n_outputs),
        moments=np.zeros((n_outputs, N_NODES)),
        slopes=np.empty((n_clusters, N_NODES)),
        total_slope=np.zeros(N_NODES),
    )


@inlined
def _add_share(adjoints: _Adjoints, terms_at_nodes: Array, i: int, sign: float) -> None:
    """Add an interpolated term's share of the jumps so far to its cluster's adjoints; subtract if ``sign`` is -1."""
    for m in range(adjoints.moments.shape[0]):
        through_term = through_c = 0.0
        for n in range(N_NODES):
            through_term += terms_at_nodes[i, n] * adjoints.moments[m, n]
            through_c += adjoints.slopes[i, n] * adjoints.moments[m, n]
        adjoints.grad_weight[i, m] += sign * through_term
        adjoints.grad_c[i, m] += sign * through_c


@inlined
def _attach_term(
    frailty: ConditionalMeanKernel,
    clusters: ClusterStates,
    adjoints: _Adjoints,
    i: int,
    weight: float,
    interval: CumhazInterval,
) -> None:
    """Assign a cluster's term if it is unassigned. If it is then interpolated, its share of the jumps starts here."""
    state, _, terms_at_nodes = clusters
    if state[i, TERM_STATUS] == UNASSIGNED and try_interpolate_term(frailty, clusters, i, interval):
        for n in range(N_NODES):
            adjoints.slopes[i, n] = denominator_term_slope(
                frailty, state, i, chebyshev_node(interval, n), terms_at_nodes[i, n]
            )
        _add_share(adjoints, terms_at_nodes, i, -1.0)
        add_scaled_row(adjoints.total_slope, weight * state[i, SUMMED_RISK], adjoints.slopes, i)


@inlined
def _detach_term(clusters: ClusterStates, adjoints: _Adjoints, i: int, weight: float) -> None:
    """Make a cluster's term unassigned. If it was interpolated, its share of the jumps ends here."""
    state, _, terms_at_nodes = clusters
    if state[i, TERM_STATUS] == INTERPOLATED:
        _add_share(adjoints, terms_at_nodes, i, 1.0)
        add_scaled_row(adjoints.total_slope, -weight * state[i, SUMMED_RISK], adjoints.slopes, i)
    state[i, TERM_STATUS] = UNASSIGNED


@inlined
def _denominator_backward(
    frailty: ConditionalMeanKernel,
    clusters: ClusterStates,
    adjoints: _Adjoints,
    weights: Array,
    interval: CumhazInterval,
    cumhaz: float,
    node_weights: Array,
) -> None:
    """Propagate ``grad_denominator`` to the interpolated terms, the direct ones, and the baseline before the jump."""
    grad_denominator = adjoints.grad_denominator
    denominator_slope = barycentric_interpolate(adjoints.total_slope, interval, cumhaz, node_weights)
    for m in range(grad_denominator.size):
        for n in range(N_NODES):
            adjoints.moments[m, n] += grad_denominator[m] * node_weights[n]

    for position in range(prune_cluster_list(clusters, DIRECT_LIST)):
        i = clusters.cluster_lists[DIRECT_LIST, position]
        term = denominator_term(frailty, clusters.state, i, cumhaz, 0)
        slope = denominator_term_slope(frailty, clusters.state, i, cumhaz, term)
        denominator_slope += weights[i] * clusters.state[i, SUMMED_RISK] * slope
        for m in range(grad_denominator.size):
            adjoints.grad_weight[i, m] += grad_denominator[m] * term
            adjoints.grad_c[i, m] += grad_denominator[m] * slope

    for m in range(grad_denominator.size):
        adjoints.grad_cumhaz[m] += grad_denominator[m] * denominator_slope


@kernel_helper
def _replay(clusters: ClusterStates, changes: Array, risk: Array, cumhaz: Array, state_before: Array) -> None:
    """Make every change, and keep ``c`` and ``r`` from before each: undoing it would leave rounding error in them."""
    for e in range(risk.size):
        i = changes[CHANGE_CLUSTER, e]
        state_before[e, EXPOSURE_OFFSET] = clusters.state[i, EXPOSURE_OFFSET]
        state_before[e, SUMMED_RISK] = clusters.state[i, SUMMED_RISK]
        apply_change(clusters, changes, e, risk[e], cumhaz[changes[CHANGE_TIME_INDEX, e]], 1)


@kernel_helper
def _interval_containing(k: int, cumhaz: Array, widths: Array) -> CumhazInterval:
    """Return the interval in which ``baseline_jumps`` computed jump ``k``."""
    first = k
    while widths[first] == 0:
        first -= 1
    return CumhazInterval(cumhaz[first - 1], widths[first])


@kernel("i f f2 f1 i2 f1 f1 f1 f1 f1 f2")
def baseline_jumps_backward(
    mean_address: int,
    theta: float,
    table: Array,
    deaths: Array,
    changes: Array,
    risk: Array,
    weights: Array,
    jumps: Array,
    cumhaz: Array,
    widths: Array,
    seeds: Array,
) -> Array:
    """Return the derivative of ``seeds.T @ jumps`` in each cluster's weight, by a backward pass of ``baseline_jumps``.

    ``cumhaz`` is the baseline after each jump, ``seeds`` is ``(n_times, n_outputs)``, and the result
    ``(n_clusters, n_outputs)``.
    """
    frailty = ConditionalMeanKernel(mean_address, theta, table)
    clusters = new_cluster_states(weights.size)
    state, cluster_lists, _ = clusters
    state_before = np.empty((risk.size, 2))
    _replay(clusters, changes, risk, cumhaz, state_before)
    n_outputs = seeds.shape[1]
    adjoints = _new_adjoints(weights.size, n_outputs)
    node_weights = np.empty(N_NODES)

    interval = no_interval = CumhazInterval(0.0, 0.0)
    e = risk.size
    for k in range(deaths.size - 1, -1, -1):
        # Undo this time's changes, which are those from e to end. Each moved c by -risk * cumhaz.
        end = e
        while e > 0 and changes[CHANGE_TIME_INDEX, e - 1] == k:
            e -= 1
            i = changes[CHANGE_CLUSTER, e]
            _detach_term(clusters, adjoints, i, weights[i])
            for m in range(n_outputs):
                adjoints.grad_cumhaz[m] -= risk[e] * weights[i] * adjoints.grad_c[i, m]
            apply_change(clusters, changes, e, risk[e], cumhaz[k], -1)
            state[i, EXPOSURE_OFFSET] = state_before[e, EXPOSURE_OFFSET]
            state[i, SUMMED_RISK] = state_before[e, SUMMED_RISK]
        if deaths[k] == 0:
            adjoints.grad_cumhaz[:] = 0.0
            continue

        # Assign every term on entering an interval, and otherwise those just changed.
        if interval.width == 0:
            interval = _interval_containing(k, cumhaz, widths)
            unassigned = cluster_lists[AT_RISK_LIST, : prune_cluster_list(clusters, AT_RISK_LIST)]
        else:
            unassigned = changes[CHANGE_CLUSTER, e:end]
        for i in unassigned:
            _attach_term(frailty, clusters, adjoints, i, weights[i], interval)

        # Go back through jump = deaths / denominator. The deaths are the weighted events among the changes.
        for m in range(n_outputs):
            grad_deaths = (adjoints.grad_cumhaz[m] + seeds[k, m]) * jumps[k] / deaths[k]
            adjoints.grad_denominator[m] = -grad_deaths * jumps[k]
            for change in range(e, end):
                adjoints.grad_weight[changes[CHANGE_CLUSTER, change], m] += (
                    changes[CHANGE_N_EVENTS, change] * grad_deaths
                )
        _denominator_backward(frailty, clusters, adjoints, weights, interval, cumhaz[k - 1], node_weights)

        if widths[k] > 0:  # the interval began here
            for position in range(prune_cluster_list(clusters, AT_RISK_LIST)):
                i = cluster_lists[AT_RISK_LIST, position]
                _detach_term(clusters, adjoints, i, weights[i])
            interval = no_interval
            adjoints.total_slope[:] = 0.0
            adjoints.moments[:] = 0.0
    return adjoints.grad_weight
