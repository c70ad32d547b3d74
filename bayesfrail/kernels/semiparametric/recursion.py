"""The Gorfine-Zucker-Hsu recursion for the baseline, and its adjoint, in near-linear time.

A jump is ``deaths / sum(weight * r * mean(N, c + r * cumhaz))`` over the clusters, where ``r`` is a cluster's summed
risk, ``N`` its events so far, and ``cumhaz`` the baseline before the jump. Over a block of ``cumhaz`` that sum is held
at Chebyshev nodes, and one cluster's term is swapped when its state changes. A term that the nodes do not resolve is
kept out of the sum and evaluated at every jump instead, so accuracy never rests on the choice of blocks.

Slots are those of ``semiparametric.risk_sets``, so one without deaths opens a stratum. *Changes* are sorted by slot.
Change
``e`` takes effect after the jump in ``changes[SLOT, e]``: cluster ``changes[CLUSTER, e]`` gains
``changes[NEW_ROWS, e]`` rows at risk, ``changes[NEW_EVENTS, e]`` events and ``risk[e]`` risk.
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

# These choose the blocks, and so decide only the speed.
_LEAST_SPREAD = 1e-6  # keeps a block finite when there is no frailty
_WIDTH_SHARE = 0.75  # a block's greatest width, as a share of the range over which the terms are smooth
_NARROWING = 4  # divides the width after a block that left too many terms unresolved
_WIDENING = 1.5  # multiplies it after any other
_FEW = 8  # clusters: that many unresolved, and one in a hundred besides, are not too many
_BUDGET = 4  # a block ends once direct evaluations have cost about this many times as much as opening it


@kernel_helper
def _largest_risk(clusters: ClusterStates, at_risk: int) -> float:
    largest = TINY
    for position in range(at_risk):
        i = clusters.cluster_lists[AT_RISK_LIST, position]
        largest = max(largest, clusters.state[i, SUMMED_RISK])
    return largest


@inlined
def _hold_all(
    law: ConditionalMeanKernel,
    clusters: ClusterStates,
    at_risk: int,
    block: CumhazInterval,
    weights: Array,
    total: Array,
) -> None:
    """Place the term of every cluster at risk in a new block, and make ``total`` the weighted sum of those held."""
    for n in range(N_NODES):
        total[n] = 0.0
    for position in range(at_risk):
        i = clusters.cluster_lists[AT_RISK_LIST, position]
        if try_interpolate_term(law, clusters, i, block):
            add_scaled_row(total, weights[i], clusters.terms_at_nodes, i)


@kernel("i f f2 f1 i2 f1 f1")
def baseline_jumps(
    mean: int, theta: float, table: Array, deaths: Array, changes: Array, risk: Array, weights: Array
) -> tuple[Array, Array]:
    """Each slot's jump; and the width of the block that begins at it, or 0. Jumps are NaN from the first that fails."""
    law = ConditionalMeanKernel(mean, theta, table)
    clusters = new_cluster_states(weights.size)
    state, rosters, held = clusters
    jumps = np.zeros(deaths.size)
    widths = np.zeros(deaths.size)
    total = np.zeros(N_NODES)  # the weighted sum of the held terms
    basis = np.empty(N_NODES)

    # The mean is smooth in s over about this distance. The gamma law's has its pole at exactly s = -radius.
    spread = call_conditional_mean(mean, (1, 0.0, theta, table)) - call_conditional_mean(mean, (0, 0.0, theta, table))
    radius = 1 / max(spread, _LEAST_SPREAD)
    block = no_block = CumhazInterval(0.0, 0.0)
    shrink = 1.0
    budget = 0
    cumhaz = 0.0
    e = 0
    for k in range(deaths.size):
        if deaths[k] == 0:
            cumhaz = 0.0
            block = no_block
        else:
            if block.width == 0:  # open one
                at_risk = prune_cluster_list(clusters, AT_RISK_LIST)
                smooth_range = cumhaz + 0.5 * radius / _largest_risk(clusters, at_risk)
                block = CumhazInterval(cumhaz, shrink * _WIDTH_SHARE * smooth_range)
                widths[k] = block.width
                budget = _BUDGET * N_NODES * (at_risk + _FEW)
                _hold_all(law, clusters, at_risk, block, weights, total)
                too_many = prune_cluster_list(clusters, DIRECT_LIST) > _FEW + at_risk // 100
                shrink = shrink / _NARROWING if too_many else min(1.0, _WIDENING * shrink)

            denominator = barycentric_interpolate(total, block, cumhaz, basis)
            for position in range(prune_cluster_list(clusters, DIRECT_LIST)):
                i = rosters[DIRECT_LIST, position]
                denominator += weights[i] * denominator_term(law, state, i, cumhaz, 0)
            jumps[k] = deaths[k] / denominator
            cumhaz += jumps[k]
            if not 0 < cumhaz < math.inf:
                jumps[k:] = math.nan
                break

            budget -= rosters[DIRECT_LIST, LIST_LENGTH]
            if cumhaz > block.start + block.width or budget < 0:
                block = no_block

        while e < risk.size and changes[CHANGE_TIME_INDEX, e] == k:  # swap the term of each cluster that changes
            i = changes[CHANGE_CLUSTER, e]
            if state[i, TERM_STATUS] == INTERPOLATED:
                add_scaled_row(total, -weights[i], held, i)
            apply_change(clusters, changes, e, risk[e], cumhaz, 1)
            if block.width > 0 and try_interpolate_term(law, clusters, i, block):
                add_scaled_row(total, weights[i], held, i)
            e += 1
    return jumps, widths


class _Ledger(NamedTuple):
    """The derivatives of the outputs that the backward sweep gathers.

    A held cluster is not visited at each jump. The jumps are gathered in ``moments``, and a cluster's share is what
    that gains between the times when it is taken up and let go.
    """

    by_weight: Array  # clusters by outputs
    by_c: Array  # clusters by outputs: the derivative in c, over the cluster's weight
    by_cumhaz: Array  # outputs: the derivative in the baseline, at the point that the sweep has reached
    by_denominator: Array  # outputs: the derivative in the current jump's denominator
    moments: Array  # outputs by nodes: the derivative in the held terms' sum, over the block's jumps so far
    slopes: Array  # clusters by nodes: the held terms' derivatives in c
    total_slope: Array  # nodes: the derivative in cumhaz of the held terms' weighted sum


@allocating_helper
def _new_ledger(size: int, outputs: int) -> _Ledger:
    return _Ledger(
        by_weight=np.zeros((size, outputs)),
        by_c=np.zeros((size, outputs)),
        by_cumhaz=np.zeros(outputs),
        by_denominator=np.zeros(outputs),
        moments=np.zeros((outputs, N_NODES)),
        slopes=np.empty((size, N_NODES)),
        total_slope=np.zeros(N_NODES),
    )


@inlined
def _settle(ledger: _Ledger, held: Array, i: int, sign: float) -> None:
    """Credit a held cluster with its share of the jumps gathered so far, or debit it if ``sign`` is -1."""
    for m in range(ledger.moments.shape[0]):
        through_term = through_c = 0.0
        for n in range(N_NODES):
            through_term += held[i, n] * ledger.moments[m, n]
            through_c += ledger.slopes[i, n] * ledger.moments[m, n]
        ledger.by_weight[i, m] += sign * through_term
        ledger.by_c[i, m] += sign * through_c


@inlined
def _take_up(
    law: ConditionalMeanKernel, clusters: ClusterStates, ledger: _Ledger, i: int, weight: float, block: CumhazInterval
) -> None:
    """Place a cluster's term if it is nowhere. If it is then held, its share of the jumps starts here."""
    state, _, held = clusters
    if state[i, TERM_STATUS] == UNASSIGNED and try_interpolate_term(law, clusters, i, block):
        for n in range(N_NODES):
            ledger.slopes[i, n] = denominator_term_slope(law, state, i, chebyshev_node(block, n), held[i, n])
        _settle(ledger, held, i, -1.0)
        add_scaled_row(ledger.total_slope, weight * state[i, SUMMED_RISK], ledger.slopes, i)


@inlined
def _let_go(clusters: ClusterStates, ledger: _Ledger, i: int, weight: float) -> None:
    """Leave a cluster's term nowhere. If it was held, its share of the jumps ends here."""
    state, _, held = clusters
    if state[i, TERM_STATUS] == INTERPOLATED:
        _settle(ledger, held, i, 1.0)
        add_scaled_row(ledger.total_slope, -weight * state[i, SUMMED_RISK], ledger.slopes, i)
    state[i, TERM_STATUS] = UNASSIGNED


@inlined
def _through_denominator(
    law: ConditionalMeanKernel,
    clusters: ClusterStates,
    ledger: _Ledger,
    weights: Array,
    block: CumhazInterval,
    cumhaz: float,
    basis: Array,
) -> None:
    """Pass ``by_denominator`` back to the held terms, to the direct ones, and to the baseline before the jump."""
    by_denominator = ledger.by_denominator
    denominator_slope = barycentric_interpolate(ledger.total_slope, block, cumhaz, basis)
    for m in range(by_denominator.size):
        for n in range(N_NODES):
            ledger.moments[m, n] += by_denominator[m] * basis[n]

    for position in range(prune_cluster_list(clusters, DIRECT_LIST)):
        i = clusters.cluster_lists[DIRECT_LIST, position]
        term = denominator_term(law, clusters.state, i, cumhaz, 0)
        slope = denominator_term_slope(law, clusters.state, i, cumhaz, term)
        denominator_slope += weights[i] * clusters.state[i, SUMMED_RISK] * slope
        for m in range(by_denominator.size):
            ledger.by_weight[i, m] += by_denominator[m] * term
            ledger.by_c[i, m] += by_denominator[m] * slope

    for m in range(by_denominator.size):
        ledger.by_cumhaz[m] += by_denominator[m] * denominator_slope


@kernel_helper
def _replay(clusters: ClusterStates, changes: Array, risk: Array, cumhaz: Array, earlier: Array) -> None:
    """Make every change, and keep ``c`` and ``r`` from before each: undoing it would leave rounding error in them."""
    for e in range(risk.size):
        i = changes[CHANGE_CLUSTER, e]
        earlier[e, EXPOSURE_OFFSET] = clusters.state[i, EXPOSURE_OFFSET]
        earlier[e, SUMMED_RISK] = clusters.state[i, SUMMED_RISK]
        apply_change(clusters, changes, e, risk[e], cumhaz[changes[CHANGE_TIME_INDEX, e]], 1)


@kernel_helper
def _block_around(k: int, cumhaz: Array, widths: Array) -> CumhazInterval:
    """The block in which ``forward`` found slot ``k``'s jump."""
    first = k
    while widths[first] == 0:
        first -= 1
    return CumhazInterval(cumhaz[first - 1], widths[first])


@kernel("i f f2 f1 i2 f1 f1 f1 f1 f1 f2")
def baseline_jumps_backward(
    mean: int,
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
    """The derivative in each cluster's weight of ``seeds.T @ jumps``, from one sweep back through ``forward``.

    ``cumhaz`` is the baseline after each jump, and ``seeds`` is slots by outputs. The result is clusters by outputs.
    """
    law = ConditionalMeanKernel(mean, theta, table)
    clusters = new_cluster_states(weights.size)
    state, rosters, _ = clusters
    earlier = np.empty((risk.size, 2))
    _replay(clusters, changes, risk, cumhaz, earlier)
    outputs = seeds.shape[1]
    ledger = _new_ledger(weights.size, outputs)
    basis = np.empty(N_NODES)

    block = no_block = CumhazInterval(0.0, 0.0)
    e = risk.size
    for k in range(deaths.size - 1, -1, -1):
        # Undo the slot's changes, which are those from e to end. Each moved c by -risk * cumhaz.
        end = e
        while e > 0 and changes[CHANGE_TIME_INDEX, e - 1] == k:
            e -= 1
            i = changes[CHANGE_CLUSTER, e]
            _let_go(clusters, ledger, i, weights[i])
            for m in range(outputs):
                ledger.by_cumhaz[m] -= risk[e] * weights[i] * ledger.by_c[i, m]
            apply_change(clusters, changes, e, risk[e], cumhaz[k], -1)
            state[i, EXPOSURE_OFFSET] = earlier[e, EXPOSURE_OFFSET]
            state[i, SUMMED_RISK] = earlier[e, SUMMED_RISK]
        if deaths[k] == 0:
            ledger.by_cumhaz[:] = 0.0
            continue

        # Place every term on entering a block, and otherwise those just changed.
        if block.width == 0:
            block = _block_around(k, cumhaz, widths)
            unplaced = rosters[AT_RISK_LIST, : prune_cluster_list(clusters, AT_RISK_LIST)]
        else:
            unplaced = changes[CHANGE_CLUSTER, e:end]
        for i in unplaced:
            _take_up(law, clusters, ledger, i, weights[i], block)

        # Go back through jump = deaths / denominator. The deaths are the weighted events among the changes.
        for m in range(outputs):
            by_deaths = (ledger.by_cumhaz[m] + seeds[k, m]) * jumps[k] / deaths[k]
            ledger.by_denominator[m] = -by_deaths * jumps[k]
            for change in range(e, end):
                ledger.by_weight[changes[CHANGE_CLUSTER, change], m] += changes[CHANGE_N_EVENTS, change] * by_deaths
        _through_denominator(law, clusters, ledger, weights, block, cumhaz[k - 1], basis)

        if widths[k] > 0:  # the block began here
            for position in range(prune_cluster_list(clusters, AT_RISK_LIST)):
                i = rosters[AT_RISK_LIST, position]
                _let_go(clusters, ledger, i, weights[i])
            block = no_block
            ledger.total_slope[:] = 0.0
            ledger.moments[:] = 0.0
    return ledger.by_weight
