"""The frailty integral of the law whose log is normal with mean 0 and variance ``theta``. It has no closed form.

It is found by the trapezoid rule in ``v = log w``, outwards from the mode until the terms vanish. The integrand is
analytic in a strip, so the error falls geometrically with the step. The step follows the curvature at the mode but
stays small enough for the cliff of ``exp(-s exp(v))``, which defeats Gauss-Hermite.

Clusters are worked as a *batch*, one node at a time for all of them, so that the loops vectorise.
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
_NO_EFFECT = 1e-17  # a first-order term below this is lost to rounding
_CLIFF = 10  # added to the inverse squared step, which holds the step below 0.32
_NEAR_ONE = 1e-3  # 1 - L is at most s E[w]; below this, log L would lose three digits or more
_LAST_TERM = 1e-16  # relative to the term at the mode
_MAX_NEWTON_STEPS = 50
_LAST_NEWTON_STEP = 1e-8  # the error that it leaves is about its square

# A batch has a column for each cluster, and these rows.
_BATCH = 64
_new_batch = stack_allocator(16, _BATCH)
_new_row = stack_allocator(_BATCH)
_D = 0
_S = 1
_MODE = 2
_LOAD = 3  # w s at the mode
_STEP = 4
_IS_NEAR_ONE = 5
# Of the node reached, where x is v less the mode:
_STRIDE = 6  # the next change in x, which is 0 once the terms have vanished
_GROWTH = 7  # expm1 of that
_EXP_X = 8
_EXPM1_X = 9
_ENVELOPE = 10  # the largest of its terms
# Sums over the nodes:
_TOTAL = 11  # of the terms, each relative to the mode's
_TOTAL_W = 12  # of the terms times w, relative to the mode's
_TOTAL_HEAT = 13  # of the terms times the likelihood's second derivative in v, over the likelihood
_TOTAL_SQUARE = 14  # of the terms times v**2
_COMPLEMENT = 15  # of the terms of 1 - L, where L is near 1

# The clusters that wait for a batch to fill have the rows _D and _S, their places among all, and then their integrals.
_new_waiting = stack_allocator(6, _BATCH)
_PLACE, _VALUE, _D_S, _D_THETA = range(2, 6)


@inlined_in_numba_ir
def _find_modes(batch: Array, size: int, theta: float) -> None:
    """The roots of ``v = theta (d - s exp(v))``, by Newton's method on the log of Lambert's W.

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
        moving = 0
        for i in range(size):
            exp_y = exp(y[i])
            step = (exp_y + y[i] - (log_scale[i] + theta * batch[_D, i])) / (exp_y + 1)
            y[i] -= step
            moving += abs(step) >= _LAST_NEWTON_STEP
        if not moving:
            break
    for i in range(size):
        batch[_MODE, i] = y[i] - log_scale[i] if y[i] > 0 else theta * batch[_D, i] - exp(y[i])


@inlined_in_numba_ir
def _add_terms(batch: Array, size: int, k: int, precision: float) -> None:
    """Those of each cluster's ``k``-th node on one side. Three short loops overlap better than one long one."""
    log_terms = _new_row()
    terms = _new_row()
    for i in range(size):
        x = k * batch[_STRIDE, i]
        of_prior = (batch[_MODE, i] + 0.5 * x) * precision
        log_terms[i] = x * (batch[_D, i] - of_prior) - batch[_LOAD, i] * batch[_EXPM1_X, i]
    for i in range(size):
        terms[i] = exp(log_terms[i])
    for i in range(size):
        v = batch[_MODE, i] + k * batch[_STRIDE, i]
        d = batch[_D, i]
        hazard = batch[_LOAD, i] * batch[_EXP_X, i]  # w s
        term = terms[i]
        if batch[_STRIDE, i] == 0:
            term = hazard = 0.0
        batch[_TOTAL, i] += term
        batch[_TOTAL_W, i] += term * batch[_EXP_X, i]
        batch[_TOTAL_HEAT, i] += term * ((d - hazard) * (d - hazard) - hazard)
        batch[_TOTAL_SQUARE, i] += term * v * v
        batch[_ENVELOPE, i] = term


@inlined_in_numba_ir
def _add_complements(batch: Array, size: int, k: int, precision: float) -> None:
    for i in range(size):
        x = k * batch[_STRIDE, i]
        hazard = batch[_LOAD, i] * batch[_EXP_X, i]
        prior = exp(batch[_LOAD, i] - x * (batch[_MODE, i] + 0.5 * x) * precision)
        counts = (batch[_IS_NEAR_ONE, i] != 0) & (batch[_STRIDE, i] != 0)
        batch[_COMPLEMENT, i] -= prior * expm1(-hazard) if counts else 0.0
        batch[_ENVELOPE, i] = prior / max(1.0, hazard) if counts else batch[_ENVELOPE, i]


@inlined_in_numba_ir
def _advance(batch: Array, size: int) -> int:
    """To the next node, for each cluster whose terms have not vanished; and how many those are."""
    going = 0
    for i in range(size):
        exp_x = batch[_EXP_X, i]
        larger = max(exp_x, 1.0)
        goes_on = batch[_ENVELOPE, i] * larger * larger > _LAST_TERM
        change = exp_x * batch[_GROWTH, i]
        batch[_STRIDE, i] = batch[_STRIDE, i] if goes_on else 0.0
        batch[_EXPM1_X, i] += change
        batch[_EXP_X, i] = exp_x + change if goes_on else 1.0
        going += goes_on
    return going


@inlined_in_numba_ir
def _sum_nodes(batch: Array, size: int, theta: float) -> None:
    """Fill the sums, from each cluster's ``d`` and ``s``."""
    precision = 1 / theta
    mean = math.exp(theta / 2)
    _find_modes(batch, size, theta)
    near_one = 0
    for i in range(size):
        batch[_LOAD, i] = batch[_S, i] * exp(batch[_MODE, i])
        batch[_STEP, i] = 1 / math.sqrt((precision + batch[_LOAD, i]) / MAX_SQUARED_STEP + _CLIFF)
        batch[_IS_NEAR_ONE, i] = (batch[_D, i] == 0) & (batch[_S, i] * mean < _NEAR_ONE)
        near_one += batch[_IS_NEAR_ONE, i] != 0
        batch[_TOTAL, i] = batch[_TOTAL_W, i] = batch[_TOTAL_HEAT, i] = 0.0
        batch[_TOTAL_SQUARE, i] = batch[_COMPLEMENT, i] = 0.0

    for first in range(2):  # the node at which each side begins, so that the mode is counted once
        side = 1 - 2 * first
        for i in range(size):
            batch[_STRIDE, i] = side * batch[_STEP, i]
            batch[_GROWTH, i] = expm1(batch[_STRIDE, i])
            batch[_EXPM1_X, i] = first * batch[_GROWTH, i]
            batch[_EXP_X, i] = 1 + batch[_EXPM1_X, i]
        k = first
        while True:
            _add_terms(batch, size, k, precision)
            if near_one:
                _add_complements(batch, size, k, precision)
            if not _advance(batch, size):
                break
            k += 1


@inlined_in_numba_ir
def _integral(batch: Array, i: int, theta: float) -> ClusterLogIntegral:
    """From the sums."""
    mode = batch[_MODE, i]
    load = batch[_LOAD, i]
    total = batch[_TOTAL, i]
    if batch[_IS_NEAR_ONE, i]:
        value = -log1p(batch[_COMPLEMENT, i] / total)
    else:
        peak = batch[_D, i] * mode - load - 0.5 * mode * mode / theta
        value = peak + log(total * batch[_STEP, i] / math.sqrt(theta)) - HALF_LOG_2PI
    d_s = -exp(mode) * batch[_TOTAL_W, i] / total
    # The heat equation and the score of the normal density give one derivative; each cancels where the other does not.
    if theta * load < 1:
        return ClusterLogIntegral(value, d_s, grad_theta=0.5 * batch[_TOTAL_HEAT, i] / total)
    return ClusterLogIntegral(value, d_s, grad_theta=0.5 * (batch[_TOTAL_SQUARE, i] / (total * theta) - 1) / theta)


@inlined_in_numba_ir
def _integrate(waiting: Array, size: int, theta: float) -> None:
    """Fill in the first clusters of a ``_new_waiting``.

    The batch is made here, and all that works on it is spliced in, so that the compiler knows its rows to lie apart.
    """
    batch = _new_batch()
    for i in range(size):
        batch[_D, i] = waiting[_D, i]
        batch[_S, i] = waiting[_S, i]
    _sum_nodes(batch, size, theta)
    for i in range(size):
        waiting[_VALUE, i], waiting[_D_S, i], waiting[_D_THETA, i] = _integral(batch, i, theta)


@inlined
def _closed_form(d: int, s: float, theta: float) -> tuple[bool, ClusterLogIntegral]:
    """Whether the integral needs no quadrature, and if so what it is."""
    is_settled, known = check_edge_case(d, s, 0 <= theta < _MAX_THETA)
    if is_settled:
        return True, ClusterLogIntegral(known, known, known)
    if theta == 0 or theta * (1 + s + d) ** 2 < _NO_EFFECT:
        return True, ClusterLogIntegral(value=-s, grad_exposure=-1.0, grad_theta=0.5 * ((d - s) ** 2 - s))
    if s == 0:
        return True, ClusterLogIntegral(
            value=0.5 * d * d * theta, grad_exposure=-math.exp((d + 0.5) * theta), grad_theta=0.5 * d * d
        )
    return False, ClusterLogIntegral(math.nan, math.nan, math.nan)


@laplace_transform_kernel()
def lognormal(events: Array, s: Array, theta: float, table: Array, value: Array, d_s: Array, d_theta: Array) -> None:
    """A batch is summed when it is full, and at the end."""
    waiting = _new_waiting()
    size = 0
    for i in range(s.size):
        is_known, integral = _closed_form(events[i], s[i], theta)
        if is_known:
            value[i], d_s[i], d_theta[i] = integral
        else:
            waiting[_PLACE, size] = i
            waiting[_D, size] = events[i]
            waiting[_S, size] = s[i]
            size += 1
        if size == _BATCH or (size and i == s.size - 1):
            _integrate(waiting, size, theta)
            for k in range(size):
                place = int(waiting[_PLACE, k])
                value[place] = waiting[_VALUE, k]
                d_s[place] = waiting[_D_S, k]
                d_theta[place] = waiting[_D_THETA, k]
            size = 0


@conditional_mean_kernel
def lognormal_mean(d: int, s: float, theta: float, table: Array) -> float:
    is_known, integral = _closed_form(d, s, theta)
    if is_known:
        return -integral.grad_exposure if s < math.inf else 0.0
    waiting = _new_waiting()
    waiting[_D, 0] = d
    waiting[_S, 0] = s
    _integrate(waiting, 1, theta)
    return -waiting[_D_S, 0]
