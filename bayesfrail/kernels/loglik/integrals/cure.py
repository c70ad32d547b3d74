"""The log-likelihood of a block of whole clusters, and its gradient, when each row is cured with probability ``p``.

Given the frailty ``w``, a row with the cumulative hazard ``H`` that has had its event is not cured, and has the factor
``(1 - p) exp(-w H)`` besides its hazard. Any other row is *possibly cured*, and has ``p + (1 - p) exp(-w H)``.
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
from bayesfrail.kernels.frailty.quadrature.integrand import log_interval_probability
from bayesfrail.kernels.loglik.integrals.interval_censoring import (
    cumhaz_increments,
    cumhaz_increments_backward,
    group_intervals_by_cluster,
)
from bayesfrail.kernels.special.elementary import fast_exp, log


@inlined_fma
def _cure_probabilities(logit: float) -> tuple[float, float]:
    """Return ``p`` and ``1 - p``."""
    odds = fast_exp(clip_logit(logit))
    uncured = 1 / (1 + odds)
    return odds * uncured, uncured


@allocating_helper
def _may_be_cured(block: CureBlock) -> Array:
    """Return 1 for each row that has had no event, exact or interval-censored, and 0 for the others."""
    indicator = np.empty(block.cluster_and_event.size, np.int64)
    for j in range(indicator.size):
        indicator[j] = block.is_at_entry | (1 - is_exact(block.cluster_and_event[j]))
    for j in range(indicator.size if block.intervals.log_upper.size else 0):
        indicator[j] &= block.intervals.log_upper[j] == -math.inf
    return indicator


@kernel_helper
def _store_weighted_gradients(block: CureBlock, grad_logit: Array, weights: Array) -> None:
    """Apply the sign and the cluster weights to ``block.cumhaz_adjoint``, and to ``grad_logit`` as the block gains it.

    ``weights``, ``(n_rows,)``, is scratch space.
    """
    cluster_sums.fill_constant(weights, 1.0)
    sign = -1.0 if block.is_at_entry else 1.0
    cluster_sums.scale_by_cluster(weights, sign, block.weights, block.cluster_and_event, block.n_layers, weights)
    for j in range(weights.size):
        block.cumhaz_adjoint[j] *= weights[j]
        block.grad_logit[j] += grad_logit[j] * weights[j]


@allocating_helper
def _add_intervals_without_frailty(block: CureBlock) -> None:
    """Add the interval-censored rows' log probabilities at ``w = 1`` to ``block.value``, and fill their adjoints."""
    rows, bounds = group_intervals_by_cluster(block.intervals.log_upper, block.cluster_and_event, block.events.size)
    interval_cumhaz = cumhaz_increments(block.intervals, rows)
    grad_intervals = np.empty(rows.size)
    for i in range(block.events.size):
        cluster_intervals = slice(bounds[i], bounds[i + 1])
        block.value[i] += log_interval_probability(
            1.0, interval_cumhaz[cluster_intervals], grad_intervals[cluster_intervals]
        )
    cumhaz_increments_backward(block.intervals, rows, block.cluster_and_event, block.weights, grad_intervals)


@cure_likelihood_kernel
def loglik_without_frailty(block: CureBlock, integrator: FrailtyIntegrator, theta: float, address: int) -> None:
    """Fill the block's outputs at ``w = 1``, where the rows are independent."""
    n_rows = block.cluster_and_event.size
    may_be_cured = _may_be_cured(block)
    log_factor = np.empty(n_rows)
    grad_logit = np.empty(n_rows)
    for j in range(n_rows):
        cured, uncured = _cure_probabilities(block.logit[j])
        cumhaz = block.cumhaz[j]
        uncured_survival = uncured * survival_from_cumhaz(cumhaz)
        factor = cured + uncured_survival if may_be_cured[j] else uncured
        inverse = 1 / factor
        log_factor[j] = log(factor) - (0.0 if may_be_cured[j] else cumhaz)
        block.cumhaz_adjoint[j] = (
            -conditional_cumhaz(1.0, cumhaz) * uncured_survival * inverse if may_be_cured[j] else -cumhaz
        )
        grad_logit[j] = cured * (uncured - uncured_survival) * inverse if may_be_cured[j] else -cured

    cluster_sums.fill_constant(block.value, 0.0)
    cluster_sums.fill_constant(block.grad_theta, 0.0)
    cluster_sums.add_cluster_sums(log_factor, 1.0, block.cluster_and_event, block.n_layers, block.value)
    _store_weighted_gradients(block, grad_logit, log_factor)
    if block.intervals.log_upper.size:
        _add_intervals_without_frailty(block)


@allocating_helper
def _group_maybe_cured(may_be_cured: Array, cluster_and_event: Array, n_clusters: int) -> tuple[Array, Array]:
    """Return the possibly cured ``rows``, and ``bounds``: cluster ``i`` has ``rows[bounds[i]:bounds[i + 1]]``."""
    chosen = np.empty(cluster_and_event.size, np.int64)
    bounds = np.empty(n_clusters + 1, np.int64)
    for i in range(n_clusters + 1):
        bounds[i] = 0
    n_chosen = 0
    for j in range(cluster_and_event.size):
        chosen[n_chosen] = j  # written regardless, since a branch would be mispredicted
        n_chosen += may_be_cured[j]
    for k in range(n_chosen):
        bounds[unpack_cluster(cluster_and_event[np.uint64(chosen[k])])] += 1
    for i in range(n_clusters):
        bounds[i + 1] += bounds[i]

    rows = np.empty(n_chosen, np.int64)
    for k in range(n_chosen):  # each group is filled from its end, which leaves its bound at its beginning
        i = unpack_cluster(cluster_and_event[np.uint64(chosen[k])])
        bounds[i] -= 1
        rows[np.uint64(bounds[i])] = chosen[k]
    return rows, bounds


@allocating_helper
def _take(values: Array, rows: Array) -> Array:
    taken = np.empty(rows.size)
    for k in range(rows.size):
        taken[k] = values[np.uint64(rows[k])]
    return taken


@allocating_helper
def _uncured_exposure(block: CureBlock, may_be_cured: Array, scratch: Array) -> Array:
    """Return each cluster's summed cumulative hazard over the rows that are known not to be cured."""
    for j in range(scratch.size):
        scratch[j] = 0.0 if may_be_cured[j] else block.cumhaz[j]
    exposure = np.empty(block.events.size)
    cluster_sums.fill_constant(exposure, 0.0)
    cluster_sums.add_cluster_sums(scratch, 1.0, block.cluster_and_event, block.n_layers, exposure)
    return exposure


@cure_likelihood_kernel
def loglik_with_frailty(block: CureBlock, integrator: FrailtyIntegrator, theta: float, address: int) -> None:
    """Fill the block's outputs: every row has the factor ``1 - p``, and ``cure.integrals`` gives the rest."""
    n_rows = block.cluster_and_event.size
    n_clusters = block.events.size
    scratch = np.empty(n_rows)
    may_be_cured = _may_be_cured(block)
    maybe_cured_rows, bounds = _group_maybe_cured(may_be_cured, block.cluster_and_event, n_clusters)
    has_intervals = block.intervals.log_upper.size > 0
    interval_rows = interval_bounds = np.empty(0, np.int64)
    if has_intervals:
        interval_rows, interval_bounds = group_intervals_by_cluster(
            block.intervals.log_upper, block.cluster_and_event, n_clusters
        )
    data = CureClusterData(
        events=block.events,
        exposure=_uncured_exposure(block, may_be_cured, scratch),
        interval_cumhaz=cumhaz_increments(block.intervals, interval_rows),
        first_interval=interval_bounds[:-1],
        last_interval=interval_bounds[1:],
        cumhaz=_take(block.cumhaz, maybe_cured_rows),
        logit=_take(block.logit, maybe_cured_rows),
        first_row=bounds[:-1],
        last_row=bounds[1:],
    )
    out = allocate_integrals(data)
    call_cure_integrator(address, (data, integrator, theta, out))

    grad_logit = np.empty(n_rows)
    for j in range(n_rows):
        cured, uncured = _cure_probabilities(block.logit[j])
        scratch[j] = log(uncured)
        grad_logit[j] = -cured
    for i in range(n_clusters):
        block.value[i] = out.value[i]
        block.grad_theta[i] = out.grad_theta[i]
    cluster_sums.add_cluster_sums(scratch, 1.0, block.cluster_and_event, block.n_layers, block.value)

    cluster_sums.scale_by_cluster(
        block.cumhaz, 1.0, out.grad_exposure, block.cluster_and_event, block.n_layers, block.cumhaz_adjoint
    )
    for k in range(maybe_cured_rows.size):
        row = np.uint64(maybe_cured_rows[k])
        block.cumhaz_adjoint[row] = out.cumhaz_adjoint[k]
        grad_logit[row] += out.cure_probability[k]
    _store_weighted_gradients(block, grad_logit, scratch)
    if has_intervals:
        cumhaz_increments_backward(
            block.intervals, interval_rows, block.cluster_and_event, block.weights, out.grad_interval_cumhaz
        )
