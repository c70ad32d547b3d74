"""The frailty integral of a log-normal frailty, which has no closed form.

For a cluster with ``d`` events and the summed cumulative hazard ``s``, it is

    E[exp(d v - s exp(v))],  where  v = log w ~ Normal(0, variance theta).

At ``d = 0`` that is the Laplace transform ``L``. The trapezoid rule in ``v`` sums outwards from the mode until the
terms vanish. The integrand is analytic in a strip, so the error falls geometrically with the step. The step follows the
curvature at the mode, but stays small enough for the *cliff*, the sudden drop of ``exp(-s exp(v))`` that defeats
Gauss-Hermite quadrature.

Clusters are worked as a *batch*, one node at a time for all of them, so that the loops vectorise.

The general rule in ``quadrature`` gives the same integral, but takes four times as long to compile, and two to three
times as long for one cluster's conditional mean, on which the score estimator spends its time.
"""

import math

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import inlined, inlined_in_numba_ir
from bayesfrail.kernels.frailty.laplace_transform import (
    MAX_SQUARED_STEP,
    ClusterLogIntegral,
    check_edge_case,
    conditional_mean_kernel,
    laplace_transform_kernel,
)
from bayesfrail.kernels.special.cancellation_free import HALF_LOG_2PI
from bayesfrail.kernels.special.elementary import exp, expm1, log, log1p

_MAX_THETA = 1e6
_NEGLIGIBLE_EFFECT = 1e-17  # a first-order term below this is lost to rounding
_CLIFF_MARGIN = 10  # added to the inverse squared step, which holds the step below 0.32
_NEAR_ONE = 1e-3  # 1 - L is at most s E[w]; below this, log L would lose three digits or more
_TERM_TOLERANCE = 1e-16  # relative to the term at the mode
_MAX_NEWTON_STEPS = 50
_NEWTON_TOLERANCE = 1e-8  # the error that it leaves is about its square

# A batch has a column for each cluster, and these rows.
_BATCH_SIZE = 64
_new_batch = stack_allocator(16, _BATCH_SIZE)
_new_row = stack_allocator(_BATCH_SIZE)
_D = 0
_S = 1
_MODE = 2
_WS_AT_MODE = 3  # w s at the mode
_STEP = 4
_IS_NEAR_ONE = 5
# At the current node, where x = v - mode:
_STRIDE = 6  # the next change in x, which is 0 once the terms have vanished
_EXPM1_STRIDE = 7
_EXP_X = 8
_EXPM1_X = 9
_LARGEST_TERM = 10  # of those that the node adds to the sums
# Sums over the nodes:
_TOTAL = 11  # of the terms, each relative to the mode's
_TOTAL_W = 12  # of the terms times w, relative to the mode's
_TOTAL_HEAT = 13  # of the terms times the likelihood's second derivative in v, over the likelihood
_TOTAL_SQUARE = 14  # of the terms times v**2
_COMPLEMENT = 15  # of the terms of 1 - L, where L is near 1

# Clusters queue until a batch is full. The queue's rows are _D, _S, the clusters' indices, and then their results.
_new_queue = stack_allocator(6, _BATCH_SIZE)
_INDEX, _VALUE, _GRAD_S, _GRAD_THETA = range(2, 6)


@inlined_in_numba_ir
def _find_modes(batch: Array, size: int, theta: float) -> None:
    """Fill the modes, the roots of ``v = theta (d - s exp(v))``, by Newton's method on the log of Lambert's W.

    With ``y = v + log(theta s)``, the equation is ``exp(y) + y = target``.
    """
    log_theta = math.log(theta)
    log_scale = _new_row()
    y = _new_row()
    for i in range(size):
        log_scale[i] = log_theta + log(batch[_S, i])
        target = log_scale[i] + theta * batch[_D, i]
        y[i] = target if target < 1 else log(target)
    for _ in range(_MAX_NEWTON_STEPS):
        n_moving = 0
        for i in range(size):
            exp_y = exp(y[i])
            step = (exp_y + y[i] - (log_scale[i] + theta * batch[_D, i])) / (exp_y + 1)
            y[i] -= step
            n_moving += abs(step) >= _NEWTON_TOLERANCE
        if not n_moving:
            break
    for i in range(size):
        batch[_MODE, i] = y[i] - log_scale[i] if y[i] > 0 else theta * batch[_D, i] - exp(y[i])


@inlined_in_numba_ir
def _add_terms(batch: Array, size: int, k: int, precision: float) -> None:
    """Add each cluster's ``k``-th node in one direction to the sums. Three short loops overlap better than one."""
    log_terms = _new_row()
    terms = _new_row()
    for i in range(size):
        x = k * batch[_STRIDE, i]
        prior_slope = (batch[_MODE, i] + 0.5 * x) * precision
        log_terms[i] = x * (batch[_D, i] - prior_slope) - batch[_WS_AT_MODE, i] * batch[_EXPM1_X, i]
    for i in range(size):
        terms[i] = exp(log_terms[i])
    for i in range(size):
        v = batch[_MODE, i] + k * batch[_STRIDE, i]
        d = batch[_D, i]
        ws = batch[_WS_AT_MODE, i] * batch[_EXP_X, i]
        term = terms[i]
        if batch[_STRIDE, i] == 0:
            term = ws = 0.0
        batch[_TOTAL, i] += term
        batch[_TOTAL_W, i] += term * batch[_EXP_X, i]
        batch[_TOTAL_HEAT, i] += term * ((d - ws) * (d - ws) - ws)
        batch[_TOTAL_SQUARE, i] += term * v * v
        batch[_LARGEST_TERM, i] = term


@inlined_in_numba_ir
def _add_complements(batch: Array, size: int, k: int, precision: float) -> None:
    """Add the ``k``-th node's term of ``1 - L = E[1 - exp(-w s)]``, for the clusters whose ``L`` is near 1."""
    for i in range(size):
        x = k * batch[_STRIDE, i]
        ws = batch[_WS_AT_MODE, i] * batch[_EXP_X, i]
        prior = exp(batch[_WS_AT_MODE, i] - x * (batch[_MODE, i] + 0.5 * x) * precision)
        is_included = (batch[_IS_NEAR_ONE, i] != 0) & (batch[_STRIDE, i] != 0)
        batch[_COMPLEMENT, i] -= prior * expm1(-ws) if is_included else 0.0
        batch[_LARGEST_TERM, i] = prior / max(1.0, ws) if is_included else batch[_LARGEST_TERM, i]


@inlined_in_numba_ir
def _advance(batch: Array, size: int) -> int:
    """Step each cluster whose terms have not vanished to its next node, and return how many there are."""
    n_active = 0
    for i in range(size):
        exp_x = batch[_EXP_X, i]
        larger = max(exp_x, 1.0)
        is_active = batch[_LARGEST_TERM, i] * larger * larger > _TERM_TOLERANCE
        change = exp_x * batch[_EXPM1_STRIDE, i]
        batch[_STRIDE, i] = batch[_STRIDE, i] if is_active else 0.0
        batch[_EXPM1_X, i] += change
        batch[_EXP_X, i] = exp_x + change if is_active else 1.0
        n_active += is_active
    return n_active


@inlined_in_numba_ir
def _sum_nodes(batch: Array, size: int, theta: float) -> None:
    """Fill the batch's sums over all nodes, from each cluster's ``d`` and ``s``."""
    precision = 1 / theta
    mean = math.exp(theta / 2)
    _find_modes(batch, size, theta)
    n_near_one = 0
    for i in range(size):
        batch[_WS_AT_MODE, i] = batch[_S, i] * exp(batch[_MODE, i])
        batch[_STEP, i] = 1 / math.sqrt((precision + batch[_WS_AT_MODE, i]) / MAX_SQUARED_STEP + _CLIFF_MARGIN)
        batch[_IS_NEAR_ONE, i] = (batch[_D, i] == 0) & (batch[_S, i] * mean < _NEAR_ONE)
        n_near_one += batch[_IS_NEAR_ONE, i] != 0
        batch[_TOTAL, i] = batch[_TOTAL_W, i] = batch[_TOTAL_HEAT, i] = 0.0
        batch[_TOTAL_SQUARE, i] = batch[_COMPLEMENT, i] = 0.0

    for first in range(2):  # the node at which each direction begins, so that the mode is counted once
        direction = 1 - 2 * first
        for i in range(size):
            batch[_STRIDE, i] = direction * batch[_STEP, i]
            batch[_EXPM1_STRIDE, i] = expm1(batch[_STRIDE, i])
            batch[_EXPM1_X, i] = first * batch[_EXPM1_STRIDE, i]
            batch[_EXP_X, i] = 1 + batch[_EXPM1_X, i]
        k = first
        while True:
            _add_terms(batch, size, k, precision)
            if n_near_one:
                _add_complements(batch, size, k, precision)
            if not _advance(batch, size):
                break
            k += 1


@inlined_in_numba_ir
def _integral_from_sums(batch: Array, i: int, theta: float) -> ClusterLogIntegral:
    """Return the log integral of the batch's cluster ``i``, from its sums."""
    mode = batch[_MODE, i]
    ws_at_mode = batch[_WS_AT_MODE, i]
    total = batch[_TOTAL, i]
    if batch[_IS_NEAR_ONE, i]:
        value = -log1p(batch[_COMPLEMENT, i] / total)
    else:
        peak = batch[_D, i] * mode - ws_at_mode - 0.5 * mode * mode / theta
        value = peak + log(total * batch[_STEP, i] / math.sqrt(theta)) - HALF_LOG_2PI
    grad_s = -exp(mode) * batch[_TOTAL_W, i] / total
    # The heat equation and the score of the normal density give one derivative; each cancels where the other does not.
    if theta * ws_at_mode < 1:
        return ClusterLogIntegral(value, grad_s, grad_theta=0.5 * batch[_TOTAL_HEAT, i] / total)
    return ClusterLogIntegral(value, grad_s, grad_theta=0.5 * (batch[_TOTAL_SQUARE, i] / (total * theta) - 1) / theta)


@inlined_in_numba_ir
def _integrate_queue(queue: Array, size: int, theta: float) -> None:
    """Fill the results of the first ``size`` clusters of the queue.

    The batch is allocated here, and all that uses it is inlined, so that the compiler knows its rows do not overlap.
    """
    batch = _new_batch()
    for i in range(size):
        batch[_D, i] = queue[_D, i]
        batch[_S, i] = queue[_S, i]
    _sum_nodes(batch, size, theta)
    for i in range(size):
        queue[_VALUE, i], queue[_GRAD_S, i], queue[_GRAD_THETA, i] = _integral_from_sums(batch, i, theta)


@inlined
def _closed_form(d: int, s: float, theta: float) -> tuple[bool, ClusterLogIntegral]:
    """Return whether the log integral needs no quadrature, and its value and derivatives if so."""
    is_edge_case, edge_value = check_edge_case(d, s, 0 <= theta < _MAX_THETA)
    if is_edge_case:
        return True, ClusterLogIntegral(edge_value, edge_value, edge_value)
    if theta == 0 or theta * (1 + s + d) ** 2 < _NEGLIGIBLE_EFFECT:
        return True, ClusterLogIntegral(value=-s, grad_exposure=-1.0, grad_theta=0.5 * ((d - s) ** 2 - s))
    if s == 0:
        return True, ClusterLogIntegral(
            value=0.5 * d * d * theta, grad_exposure=-math.exp((d + 0.5) * theta), grad_theta=0.5 * d * d
        )
    return False, ClusterLogIntegral(math.nan, math.nan, math.nan)


@laplace_transform_kernel()
def lognormal(
    events: Array, s: Array, theta: float, table: Array, value: Array, grad_s: Array, grad_theta: Array
) -> None:
    """Fill the log integrals of a log-normal frailty, queueing the clusters that need quadrature into batches."""
    queue = _new_queue()
    size = 0
    for i in range(s.size):
        is_known, integral = _closed_form(events[i], s[i], theta)
        if is_known:
            value[i], grad_s[i], grad_theta[i] = integral
        else:
            queue[_INDEX, size] = i
            queue[_D, size] = events[i]
            queue[_S, size] = s[i]
            size += 1
        if size == _BATCH_SIZE or (size and i == s.size - 1):
            _integrate_queue(queue, size, theta)
            for k in range(size):
                index = int(queue[_INDEX, k])
                value[index] = queue[_VALUE, k]
                grad_s[index] = queue[_GRAD_S, k]
                grad_theta[index] = queue[_GRAD_THETA, k]
            size = 0


@conditional_mean_kernel
def lognormal_mean(d: int, s: float, theta: float, table: Array) -> float:
    is_known, integral = _closed_form(d, s, theta)
    if is_known:
        return -integral.grad_exposure if s < math.inf else 0.0
    queue = _new_queue()
    queue[_D, 0] = d
    queue[_S, 0] = s
    _integrate_queue(queue, 1, theta)
    return -queue[_GRAD_S, 0]
