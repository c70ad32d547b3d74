"""A cluster's likelihood in a mixture cure model, in which each row has its own probability ``p`` of cure.

Given the frailty ``w``, a row with the cumulative hazard ``H`` that has had its event is not cured, and has the factor
``(1 - p) exp(-w H)`` times its hazard. Any other row *may be cured*, and has ``p + (1 - p) exp(-w H)``. A start after
time 0 needs ``delayed_entry``. A row's *adjoint* is the derivative in ``log(H)``. ``interface.py`` defines the kernels'
arguments.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import allocating_helper, inlined_fma, kernel_helper
from bayesfrail.kernels.frailty import cluster_sums
from bayesfrail.kernels.frailty.cluster_sums import is_exact, unpack_cluster
from bayesfrail.kernels.frailty.cure.integrals import (
    CureClusterData,
    FrailtyIntegrator,
    allocate_integrals,
    call_cure_integrator,
)
from bayesfrail.kernels.frailty.cure.integrand import clip_logit, conditional_cumhaz, survival_from_cumhaz
from bayesfrail.kernels.frailty.quadrature.integrand import log_interval_probability
from bayesfrail.kernels.loglik.arrangement import ENTRY, EXIT
from bayesfrail.kernels.loglik.integrals.interface import (
    GRAD_THETA,
    LOG_INTEGRAL,
    LikelihoodKernels,
    RowBlock,
    allocating_integral_kernel,
    events_by_time,
)
from bayesfrail.kernels.loglik.integrals.interval_censoring import (
    cumhaz_increments,
    cumhaz_increments_backward,
    group_intervals_by_cluster,
    log_upper_times,
)
from bayesfrail.kernels.loglik.row_hazards.ancillary_predictors import (
    CURE,
    ancillary_gradient_view,
    ancillary_values_view,
)
from bayesfrail.kernels.loglik.row_hazards.baseline_values import CUMHAZ, CUMHAZ_ADJOINT
from bayesfrail.kernels.special.elementary import fast_exp, log


@inlined_fma
def _cure_probabilities(logit: float) -> tuple[float, float]:
    """Return ``p`` and ``1 - p``."""
    odds = fast_exp(clip_logit(logit))
    uncured = 1 / (1 + odds)
    return odds * uncured, uncured


@allocating_helper
def _may_be_cured(cluster_and_event: Array, log_upper: Array, integral_time: int) -> Array:
    """Return 1 for each row with no event by ``integral_time``, which at entry is every row, and 0 for the others."""
    indicator = np.empty(cluster_and_event.size, np.int64)
    for j in range(indicator.size):
        indicator[j] = (integral_time == ENTRY) | (1 - is_exact(cluster_and_event[j]))
    for j in range(log_upper.size):
        indicator[j] &= log_upper[j] == -math.inf
    return indicator


@kernel_helper
def _store_weighted_gradients(
    block: RowBlock, integral_time: int, grad_logit: Array, total_grad_logit: Array, weights: Array
) -> None:
    """Multiply the adjoints by each row's weight, and add that weight times ``grad_logit`` to ``total_grad_logit``.

    A row's weight is its cluster's, negated at entry. They are worked out in ``weights``, ``(n_rows,)``.
    """
    cluster_sums.fill_constant(weights, 1.0)
    sign = 1.0 if integral_time == EXIT else -1.0
    cluster_sums.scale_by_cluster(weights, sign, block.weights, block.cluster_and_event, block.n_layers, weights)
    cumhaz_adjoint = block.workspace[CUMHAZ_ADJOINT + integral_time]
    for j in range(weights.size):
        cumhaz_adjoint[j] *= weights[j]
        total_grad_logit[j] += grad_logit[j] * weights[j]
    if integral_time == EXIT:  # under delayed entry, the call at entry overwrites these zeros
        cluster_sums.fill_constant(block.workspace[CUMHAZ_ADJOINT + ENTRY, : weights.size], 0.0)


@allocating_helper
def _add_intervals_without_frailty(block: RowBlock, log_upper: Array) -> None:
    """Add the interval-censored rows' log probabilities at ``w = 1`` to the log integrals, and their adjoints."""
    interval_rows, bounds = group_intervals_by_cluster(log_upper, block.cluster_and_event, block.events.size)
    interval_cumhaz = cumhaz_increments(block.workspace, interval_rows)
    grad_intervals = np.empty(interval_rows.size)
    for i in range(block.events.size):
        cluster_intervals = slice(bounds[i], bounds[i + 1])
        block.workspace[LOG_INTEGRAL, i] += log_interval_probability(
            1.0, interval_cumhaz[cluster_intervals], grad_intervals[cluster_intervals]
        )
    cumhaz_increments_backward(block, interval_rows, grad_intervals)


@allocating_integral_kernel
def integrate_without_frailty(
    kernels: LikelihoodKernels, block: RowBlock, theta: Array, table: Array, integral_time: int
) -> None:
    """Fill a block's log integrals and its rows' adjoints at ``w = 1``, where the rows are independent."""
    workspace = block.workspace
    n_rows = block.cluster_and_event.size
    logit = ancillary_values_view(workspace, kernels.ancillary)[CURE]
    row_cumhaz = workspace[CUMHAZ + integral_time]
    cumhaz_adjoint = workspace[CUMHAZ_ADJOINT + integral_time]
    log_upper = log_upper_times(block, integral_time)
    may_be_cured = _may_be_cured(block.cluster_and_event, log_upper, integral_time)
    log_factor = np.empty(n_rows)
    grad_logit = np.empty(n_rows)
    for j in range(n_rows):
        cured, uncured = _cure_probabilities(logit[j])
        cumhaz = row_cumhaz[j]
        uncured_survival = uncured * survival_from_cumhaz(cumhaz)
        factor = cured + uncured_survival if may_be_cured[j] else uncured
        inverse = 1 / factor
        log_factor[j] = log(factor) - (0.0 if may_be_cured[j] else cumhaz)
        cumhaz_adjoint[j] = (
            -conditional_cumhaz(1.0, cumhaz) * uncured_survival * inverse if may_be_cured[j] else -cumhaz
        )
        grad_logit[j] = cured * (uncured - uncured_survival) * inverse if may_be_cured[j] else -cured

    log_integral = workspace[LOG_INTEGRAL, : block.events.size]
    cluster_sums.fill_constant(log_integral, 0.0)
    cluster_sums.fill_constant(workspace[GRAD_THETA, : block.events.size], 0.0)
    cluster_sums.add_cluster_sums(log_factor, 1.0, block.cluster_and_event, block.n_layers, log_integral)
    total_grad_logit = ancillary_gradient_view(workspace, kernels.ancillary)[CURE]
    _store_weighted_gradients(block, integral_time, grad_logit, total_grad_logit, log_factor)
    if log_upper.size:
        _add_intervals_without_frailty(block, log_upper)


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
    for k in range(n_chosen):  # a counting sort, backwards, so that bounds[i] ends at the start of cluster i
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
def _uncured_exposure(block: RowBlock, cumhaz: Array, may_be_cured: Array, scratch: Array) -> Array:
    """Return each cluster's summed cumulative hazard over the rows that are known not to be cured."""
    for j in range(scratch.size):
        scratch[j] = 0.0 if may_be_cured[j] else cumhaz[j]
    exposure = np.empty(block.events.size)
    cluster_sums.fill_constant(exposure, 0.0)
    cluster_sums.add_cluster_sums(scratch, 1.0, block.cluster_and_event, block.n_layers, exposure)
    return exposure


@allocating_integral_kernel
def integrate_with_frailty(
    kernels: LikelihoodKernels, block: RowBlock, theta: Array, table: Array, integral_time: int
) -> None:
    """Fill a block's log integrals and its rows' adjoints.

    ``1 - p`` is factored out of every row, which leaves ``p / (1 - p) + exp(-w H)`` for one that may be cured. The
    ``integral_subroutine``, ``integrate_cure_clusters``, integrates what is left.
    """
    workspace = block.workspace
    n_rows = block.cluster_and_event.size
    n_clusters = block.events.size
    logit = ancillary_values_view(workspace, kernels.ancillary)[CURE]
    cumhaz = workspace[CUMHAZ + integral_time]
    scratch = np.empty(n_rows)
    log_upper = log_upper_times(block, integral_time)
    may_be_cured = _may_be_cured(block.cluster_and_event, log_upper, integral_time)
    maybe_cured_rows, bounds = _group_maybe_cured(may_be_cured, block.cluster_and_event, n_clusters)
    interval_rows = interval_bounds = np.empty(0, np.int64)
    if log_upper.size:
        interval_rows, interval_bounds = group_intervals_by_cluster(log_upper, block.cluster_and_event, n_clusters)
    data = CureClusterData(
        events=events_by_time(block, integral_time),
        exposure=_uncured_exposure(block, cumhaz, may_be_cured, scratch),
        interval_cumhaz=cumhaz_increments(workspace, interval_rows),
        first_interval=interval_bounds[:-1],
        stop_interval=interval_bounds[1:],
        cumhaz=_take(cumhaz, maybe_cured_rows),
        logit=_take(logit, maybe_cured_rows),
        first_row=bounds[:-1],
        stop_row=bounds[1:],
    )
    out = allocate_integrals(data)
    integrator = FrailtyIntegrator(kernels.frailty_integrator, table, kernels.density)
    call_cure_integrator(kernels.integral_subroutine, (data, integrator, theta[0], out))

    grad_logit = np.empty(n_rows)
    for j in range(n_rows):
        cured, uncured = _cure_probabilities(logit[j])
        scratch[j] = log(uncured)
        grad_logit[j] = -cured
    log_integral = workspace[LOG_INTEGRAL, :n_clusters]
    for i in range(n_clusters):
        log_integral[i] = out.value[i]
        workspace[GRAD_THETA, i] = out.grad_theta[i]
    cluster_sums.add_cluster_sums(scratch, 1.0, block.cluster_and_event, block.n_layers, log_integral)

    cumhaz_adjoint = workspace[CUMHAZ_ADJOINT + integral_time]
    cluster_sums.scale_by_cluster(
        cumhaz, 1.0, out.grad_exposure, block.cluster_and_event, block.n_layers, cumhaz_adjoint
    )
    for k in range(maybe_cured_rows.size):
        row = np.uint64(maybe_cured_rows[k])
        cumhaz_adjoint[row] = out.cumhaz_adjoint[k]
        grad_logit[row] += out.cure_probability[k]  # the probability of cure given the data, less the prior one
    total_grad_logit = ancillary_gradient_view(workspace, kernels.ancillary)[CURE]
    _store_weighted_gradients(block, integral_time, grad_logit, total_grad_logit, scratch)
    if log_upper.size:
        cumhaz_increments_backward(block, interval_rows, out.grad_interval_cumhaz)
