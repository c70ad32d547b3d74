"""A block's likelihood when each row is cured with a chance ``p``: from its rows to its clusters, and back.

A row that has had its event is not cured, and has the factor ``(1 - p) exp(-w H)`` besides its hazard. Any other has
``p + (1 - p) exp(-w H)``.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import allocating_helper, inlined_fma, kernel_helper
from bayesfrail.kernels.frailty import cluster_sums
from bayesfrail.kernels.frailty.cluster_sums import is_exact, unpack_cluster
from bayesfrail.kernels.frailty.cure.integrals import CureClusterData, allocate_integrals, call_cure_integrator
from bayesfrail.kernels.frailty.cure.integrand import clip_logit, conditional_cumhaz, survival_from_cumhaz
from bayesfrail.kernels.frailty.cure.interface import CureBlock, FrailtyIntegrator, cure_likelihood_kernel
from bayesfrail.kernels.frailty.interval_censoring import (
    cumhaz_increments,
    cumhaz_increments_backward,
    group_intervals_by_cluster,
)
from bayesfrail.kernels.frailty.quadrature.integrand import log_interval_probability
from bayesfrail.kernels.special.elementary import fast_exp, log


@inlined_fma
def _chances(logit: float) -> tuple[float, float]:
    """Of being cured, and of not being so."""
    odds = fast_exp(clip_logit(logit))
    uncured = 1 / (1 + odds)
    return odds * uncured, uncured


@allocating_helper
def _may_be_cured(block: CureBlock) -> Array:
    """By row, 1 or 0."""
    may_be = np.empty(block.cluster_and_event.size, np.int64)
    for j in range(may_be.size):
        may_be[j] = block.is_at_entry | (1 - is_exact(block.cluster_and_event[j]))
    for j in range(may_be.size if block.intervals.log_upper.size else 0):
        may_be[j] &= block.intervals.log_upper[j] == -math.inf
    return may_be


@kernel_helper
def _weigh(block: CureBlock, by_logit: Array, weights: Array) -> None:
    """Give the rows' pulls and their slopes ``by_logit`` their sign and their clusters' weights, and hand them over."""
    cluster_sums.fill_constant(weights, 1.0)
    sign = -1.0 if block.is_at_entry else 1.0
    cluster_sums.scale_by_cluster(weights, sign, block.weights, block.cluster_and_event, block.n_layers, weights)
    for j in range(weights.size):
        block.cumhaz_adjoint[j] *= weights[j]
        block.grad_logit[j] += by_logit[j] * weights[j]


@allocating_helper
def _add_independent_gaps(block: CureBlock) -> None:
    rows, bounds = group_intervals_by_cluster(block.intervals.log_upper, block.cluster_and_event, block.events.size)
    gaps = cumhaz_increments(block.intervals, rows)
    d_gaps = np.empty(rows.size)
    for i in range(block.events.size):
        own = slice(bounds[i], bounds[i + 1])
        block.value[i] += log_interval_probability(1.0, gaps[own], d_gaps[own])
    cumhaz_increments_backward(block.intervals, rows, block.cluster_and_event, block.weights, d_gaps)


@cure_likelihood_kernel
def loglik_without_frailty(block: CureBlock, integrator: FrailtyIntegrator, theta: float, address: int) -> None:
    """Each row is a factor by itself."""
    size = block.cluster_and_event.size
    may_be_cured = _may_be_cured(block)
    log_factor = np.empty(size)
    by_logit = np.empty(size)
    for j in range(size):
        cured, uncured = _chances(block.logit[j])
        cumhaz = block.cumhaz[j]
        waiting = uncured * survival_from_cumhaz(cumhaz)
        factor = cured + waiting if may_be_cured[j] else uncured
        inverse = 1 / factor
        log_factor[j] = log(factor) - (0.0 if may_be_cured[j] else cumhaz)
        block.cumhaz_adjoint[j] = -conditional_cumhaz(1.0, cumhaz) * waiting * inverse if may_be_cured[j] else -cumhaz
        by_logit[j] = cured * (uncured - waiting) * inverse if may_be_cured[j] else -cured

    cluster_sums.fill_constant(block.value, 0.0)
    cluster_sums.fill_constant(block.grad_theta, 0.0)
    cluster_sums.add_cluster_sums(log_factor, 1.0, block.cluster_and_event, block.n_layers, block.value)
    _weigh(block, by_logit, log_factor)
    if block.intervals.log_upper.size:
        _add_independent_gaps(block)


@allocating_helper
def _group_curable(may_be_cured: Array, member: Array, count: int) -> tuple[Array, Array]:
    """The rows that may be cured, grouped by cluster; and the groups' bounds. A branch here would be mispredicted."""
    chosen = np.empty(member.size, np.int64)
    bounds = np.empty(count + 1, np.int64)
    for i in range(count + 1):
        bounds[i] = 0
    size = 0
    for j in range(member.size):
        chosen[size] = j
        size += may_be_cured[j]
    for place in range(size):
        bounds[unpack_cluster(member[np.uint64(chosen[place])])] += 1
    for i in range(count):
        bounds[i + 1] += bounds[i]

    rows = np.empty(size, np.int64)
    for place in range(size):  # each group is filled from its end, which leaves its bound at its beginning
        i = unpack_cluster(member[np.uint64(chosen[place])])
        bounds[i] -= 1
        rows[np.uint64(bounds[i])] = chosen[place]
    return rows, bounds


@allocating_helper
def _take(values: Array, rows: Array) -> Array:
    taken = np.empty(rows.size)
    for place in range(rows.size):
        taken[place] = values[np.uint64(rows[place])]
    return taken


@allocating_helper
def _known_exposure(block: CureBlock, may_be_cured: Array, spare: Array) -> Array:
    """By cluster, that of the rows that are not cured."""
    for j in range(spare.size):
        spare[j] = 0.0 if may_be_cured[j] else block.cumhaz[j]
    exposure = np.empty(block.events.size)
    cluster_sums.fill_constant(exposure, 0.0)
    cluster_sums.add_cluster_sums(spare, 1.0, block.cluster_and_event, block.n_layers, exposure)
    return exposure


@cure_likelihood_kernel
def loglik_with_frailty(block: CureBlock, integrator: FrailtyIntegrator, theta: float, address: int) -> None:
    """Every row has the factor ``1 - p``, and ``kernels.frailty.cure.integrals`` gives the rest."""
    size = block.cluster_and_event.size
    count = block.events.size
    spare = np.empty(size)
    may_be_cured = _may_be_cured(block)
    curable, bounds = _group_curable(may_be_cured, block.cluster_and_event, count)
    has_gaps = block.intervals.log_upper.size > 0
    bracketed = gap_bounds = np.empty(0, np.int64)
    if has_gaps:
        bracketed, gap_bounds = group_intervals_by_cluster(block.intervals.log_upper, block.cluster_and_event, count)
    shown = CureClusterData(
        events=block.events,
        exposure=_known_exposure(block, may_be_cured, spare),
        interval_cumhaz=cumhaz_increments(block.intervals, bracketed),
        first_interval=gap_bounds[:-1],
        last_interval=gap_bounds[1:],
        cumhaz=_take(block.cumhaz, curable),
        logit=_take(block.logit, curable),
        first_row=bounds[:-1],
        last_row=bounds[1:],
    )
    found = allocate_integrals(shown)
    call_cure_integrator(address, (shown, integrator, theta, found))

    by_logit = np.empty(size)
    for j in range(size):
        cured, uncured = _chances(block.logit[j])
        spare[j] = log(uncured)
        by_logit[j] = -cured
    for i in range(count):
        block.value[i] = found.value[i]
        block.grad_theta[i] = found.grad_theta[i]
    cluster_sums.add_cluster_sums(spare, 1.0, block.cluster_and_event, block.n_layers, block.value)

    cluster_sums.scale_by_cluster(
        block.cumhaz, 1.0, found.grad_exposure, block.cluster_and_event, block.n_layers, block.cumhaz_adjoint
    )
    for place in range(curable.size):
        row = np.uint64(curable[place])
        block.cumhaz_adjoint[row] = found.cumhaz_adjoint[place]
        by_logit[row] += found.cure_probability[place]
    _weigh(block, by_logit, spare)
    if has_gaps:
        cumhaz_increments_backward(
            block.intervals, bracketed, block.cluster_and_event, block.weights, found.grad_interval_cumhaz
        )
