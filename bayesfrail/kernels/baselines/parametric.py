"""The hazards of the parametric baselines, and their first derivatives.

Every kernel fills ``out`` from the log times ``u`` and the unconstrained parameters ``phi``, as
``baselines.value_and_gradient`` describes, in loops that vectorise where they can. Below, ``t = exp(u)``,
``w = (u - mu) / sigma`` and ``H`` is the cumulative hazard. ``LOG_T_HAZARD`` is ``log(t h(t))``.
"""

import math
from typing import NamedTuple

import numba

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import inlined, kernel_helper
from bayesfrail.kernels.baselines.location_scale import (
    LOG_SIGMA,
    MU,
    StandardHazards,
    hazards_from_tail,
    store_location_scale,
    store_shape_gradient,
)
from bayesfrail.kernels.baselines.value_and_gradient import (
    GRAD_LOG_TIME,
    GRAD_PHI,
    LOG_CUMHAZ,
    LOG_T_HAZARD,
    N_CURVES,
    VALUE,
    baseline_signature,
    set_zero_cumhaz,
)
from bayesfrail.kernels.special import gengamma as standard
from bayesfrail.kernels.special.cancellation_free import HALF_LOG_2PI, MAX_LOG_TIME, exprel2, mills_ratio
from bayesfrail.kernels.special.elementary import exp, expm1, log, log1p
from bayesfrail.kernels.special.incomplete_beta import BetaLogNormalizer, BetaTail, beta_log_normalizer, beta_tail

# The columns of phi that follow MU and LOG_SIGMA.
SHAPE = 2  # Q, or its log
LOG_P = 3
# The columns of the Gompertz baseline's phi.
GOMPERTZ_LEVEL = 0
GOMPERTZ_ASINH_SHAPE = 1

_SOFTPLUS_IS_EXP = -40  # below this, log(1 + exp(w)) is exp(w) to rounding error

new_batch_values = stack_allocator(N_CURVES, GRAD_PHI + SHAPE + 1, standard.BATCH_SIZE)


@kernel_helper
def unpack_location_scale(phi: Array) -> tuple[float, float, float]:
    """Return ``mu``, ``log sigma`` and ``1 / sigma``."""
    return phi[MU], phi[LOG_SIGMA], math.exp(-phi[LOG_SIGMA])


@baseline_signature
def exponential(u: Array, phi: Array, basis: Array, out: Array, times: range) -> None:
    """``phi = (mu,)``, and ``H = exp(u - mu)``."""
    mu = phi[MU]
    for curve in range(N_CURVES):
        for j in times:
            out[curve, VALUE, j] = u[j] - mu
            out[curve, GRAD_LOG_TIME, j] = 1.0
            out[curve, GRAD_PHI + MU, j] = -1.0


@baseline_signature
def weibull(u: Array, phi: Array, basis: Array, out: Array, times: range) -> None:
    """``phi = (mu, log sigma)``, and ``H = exp(w)``."""
    mu, log_sigma, inverse_sigma = unpack_location_scale(phi)
    for j in times:
        w = (u[j] - mu) * inverse_sigma
        curves = StandardHazards(log_cumhaz=w, log_cumhaz_grad_w=1.0, log_hazard=w, log_hazard_grad_w=1.0)
        store_location_scale(out, j, curves, w, log_sigma, inverse_sigma)


@baseline_signature
def loglogistic(u: Array, phi: Array, basis: Array, out: Array, times: range) -> None:
    """``phi = (mu, log sigma)``, and ``H = log(1 + exp(w))``."""
    mu, log_sigma, inverse_sigma = unpack_location_scale(phi)
    for j in times:
        w = (u[j] - mu) * inverse_sigma
        excess = log1p(exp(-abs(w)))
        cumhaz = max(w, 0.0) + excess
        log_cumhaz = log(cumhaz) if w > _SOFTPLUS_IS_EXP else w
        log_hazard = min(w, 0.0) - excess
        curves = StandardHazards(log_cumhaz, exp(log_hazard - log_cumhaz), log_hazard, log_hazard_grad_w=exp(-cumhaz))
        store_location_scale(out, j, curves, w, log_sigma, inverse_sigma)


@baseline_signature
def lognormal(u: Array, phi: Array, basis: Array, out: Array, times: range) -> None:
    """``phi = (mu, log sigma)``, and ``w`` is standard normal."""
    mu, log_sigma, inverse_sigma = unpack_location_scale(phi)
    for j in times:  # a separate loop, since it does not vectorise; out holds the ratios meanwhile
        out[LOG_CUMHAZ, VALUE, j], _ = mills_ratio(abs(u[j] - mu) * inverse_sigma)
    for j in times:
        w = (u[j] - mu) * inverse_sigma
        log_density = -0.5 * w * w - HALF_LOG_2PI
        curves, _ = hazards_from_tail(log_density, -w, w > 0, out[LOG_CUMHAZ, VALUE, j])
        store_location_scale(out, j, curves, w, log_sigma, inverse_sigma)


@kernel_helper
def _gengamma(u: Array, phi: Array, out: Array, times: range, Q: float, column: int, dQ: float) -> None:
    """Fill ``out`` for a generalized gamma baseline.

    ``Q`` depends on ``phi[column]``, with derivative ``dQ``. That column is ``SHAPE`` or ``LOG_SIGMA``.
    """
    mu, log_sigma, inverse_sigma = unpack_location_scale(phi)
    batch = standard.new_batch()
    batch_values = new_batch_values()
    start = numba.int64(times.start)
    end = numba.int64(times.stop)
    standard.prepare_shared_shape(batch, min(standard.BATCH_SIZE, end - start), Q)
    for first in range(start, end, standard.BATCH_SIZE):
        size = min(standard.BATCH_SIZE, end - first)
        batch_u = u[first:]
        for i in range(size):
            batch[standard.W_ROW, i] = (batch_u[i] - mu) * inverse_sigma
            batch[standard.DW_DQ_ROW, i] = 0.0
        standard.compute_tails(batch, size, True)
        store_gengamma_batch(batch, size, log_sigma, inverse_sigma, dQ, batch_values)
        for curve in range(N_CURVES):
            for i in range(0 if column == SHAPE else size):
                batch_values[curve, GRAD_PHI + column, i] += batch_values[curve, GRAD_PHI + SHAPE, i]
        copy_batch_values(batch_values, first, size, out)


@inlined
def store_gengamma_batch(
    batch: Array, size: int, log_sigma: float, inverse_sigma: float, dQ: float, batch_values: Array
) -> None:
    """Fill ``batch_values`` from a batch of generalized gamma tails. ``dQ`` multiplies the derivatives in ``Q``.

    ``batch_values`` comes from ``new_batch_values``, so the compiler knows that its rows do not overlap.
    """
    for i in range(size):
        tail = standard.tail_at(batch, i)
        curves, tail_grads = hazards_from_tail(
            tail.log_density.value, tail.log_density.grad_w, tail.is_right, tail.ratio
        )
        store_location_scale(batch_values, i, curves, batch[standard.W_ROW, i], log_sigma, inverse_sigma)
        store_shape_gradient(
            batch_values, i, SHAPE, tail_grads, tail.log_density.grad_Q * dQ, tail.log_ratio_grad_Q * dQ
        )
    for i in range(size):
        if batch_values[LOG_CUMHAZ, VALUE, i] == -math.inf:
            set_zero_cumhaz(batch_values, i)
            batch_values[LOG_T_HAZARD, VALUE, i] = -math.inf


@kernel_helper
def copy_batch_values(batch_values: Array, first: int, size: int, out: Array) -> None:
    """Copy a batch's first ``size`` times into ``out``, starting at the index ``first``."""
    for curve in range(N_CURVES):
        for k in range(out.shape[1]):
            row = out[curve, k, first:]
            for i in range(size):
                row[i] = batch_values[curve, k, i]


@baseline_signature
def gengamma(u: Array, phi: Array, basis: Array, out: Array, times: range) -> None:
    """``phi = (mu, log sigma, Q)``, and ``w`` has the distribution of ``kernels.special.gengamma``."""
    _gengamma(u, phi, out, times, phi[SHAPE], SHAPE, 1.0)


@baseline_signature
def stacy(u: Array, phi: Array, basis: Array, out: Array, times: range) -> None:
    """``phi = (mu, log sigma, log Q)``: the generalized gamma with a positive ``Q``."""
    Q = math.exp(phi[SHAPE])
    _gengamma(u, phi, out, times, Q, SHAPE, Q)


@baseline_signature
def gamma(u: Array, phi: Array, basis: Array, out: Array, times: range) -> None:
    """``phi = (mu, log sigma)``: the generalized gamma with ``Q = sigma``."""
    Q = math.exp(phi[LOG_SIGMA])
    _gengamma(u, phi, out, times, Q, LOG_SIGMA, Q)


class _LogGradients(NamedTuple):
    """The derivatives of the logs of the generalized F's ``delta``, ``a`` and ``b`` in one of its parameters."""

    delta: float
    a: float
    b: float


class _GeneralizedF(NamedTuple):
    """The standard generalized F: ``delta w`` is the log of an F variable on ``2a`` and ``2b`` degrees of freedom."""

    delta: float
    a: float
    b: float
    constant: BetaLogNormalizer
    grad_Q: _LogGradients
    grad_log_P: _LogGradients


@kernel_helper
def genf_from_prentice(Q: float, P: float) -> _GeneralizedF:
    """Convert Prentice's parameters: ``delta**2 = Q**2 + 2 P``; ``a`` and ``b`` are ``2 / (delta (delta +- Q))``."""
    delta = math.sqrt(Q * Q + 2 * P)
    delta_plus_Q = delta + Q if Q > 0 else 2 * P / (delta - Q)
    a = 2 / (delta * delta_plus_Q)
    b = delta_plus_Q / (delta * P)

    log_delta_grad = Q / delta**2
    grad_Q = _LogGradients(delta=log_delta_grad, a=-log_delta_grad - 1 / delta, b=-log_delta_grad + 1 / delta)
    log_delta_grad = P / delta**2
    grad_log_P = _LogGradients(delta=log_delta_grad, a=-log_delta_grad - P * a / 2, b=-log_delta_grad - P * b / 2)
    return _GeneralizedF(delta, a, b, beta_log_normalizer(a, b), grad_Q, grad_log_P)


@kernel_helper
def _shape_gradients(tail: BetaTail, constant: BetaLogNormalizer, log_grads: _LogGradients) -> tuple[float, float]:
    """Return the derivatives of the log density and of ``log(tail / density)``, through ``a`` and ``b``."""
    grad_log_a = tail.log_density.grad_log_a + constant.grad_log_a
    grad_log_b = tail.log_density.grad_log_b + constant.grad_log_b
    d_density = grad_log_a * log_grads.a + grad_log_b * log_grads.b
    d_ratio = tail.log_ratio_grad_log_a * log_grads.a + tail.log_ratio_grad_log_b * log_grads.b
    return d_density, d_ratio


@inlined
def store_genf(
    w: float, log_sigma: float, inverse_sigma: float, distribution: _GeneralizedF, out: Array, j: int
) -> None:
    """Write the generalized F's values and derivatives for time ``j``, unless that time is 0."""
    if w == -math.inf:
        return
    tail = beta_tail(distribution.delta * w, distribution.a, distribution.b)
    log_density = tail.log_density.value + distribution.constant.value
    curves, tail_grads = hazards_from_tail(
        log_density, tail.log_density.grad_y * distribution.delta, tail.is_right, tail.ratio
    )
    store_location_scale(out, j, curves, w, log_sigma, inverse_sigma)
    for column in (SHAPE, LOG_P):
        log_grads = distribution.grad_Q if column == SHAPE else distribution.grad_log_P
        d_density, d_ratio = _shape_gradients(tail, distribution.constant, log_grads)
        store_shape_gradient(out, j, column, tail_grads, d_density, d_ratio)
        # delta stretches w.
        out[LOG_CUMHAZ, GRAD_PHI + column, j] += curves.log_cumhaz_grad_w * w * log_grads.delta
        out[LOG_T_HAZARD, GRAD_PHI + column, j] += curves.log_hazard_grad_w * w * log_grads.delta


@baseline_signature
def genf(u: Array, phi: Array, basis: Array, out: Array, times: range) -> None:
    """``phi = (mu, log sigma, Q, log P)``, and ``w`` has the standard generalized F distribution."""
    mu, log_sigma, inverse_sigma = unpack_location_scale(phi)
    distribution = genf_from_prentice(phi[SHAPE], math.exp(phi[LOG_P]))
    for j in times:
        store_genf((u[j] - mu) * inverse_sigma, log_sigma, inverse_sigma, distribution, out, j)


@inlined
def store_gompertz(u: float, level: float, shape: float, d_shape: float, out: Array, j: int) -> None:
    """Write the Gompertz values and derivatives for time ``j``.

    ``level`` is minus the log hazard at time 1, and ``d_shape`` the derivative of the shape in its column of ``phi``.
    """
    t = exp(min(u, MAX_LOG_TIME))
    x = shape * t
    log_linear = u - level - shape  # log(hazard(0) t)

    # (exp(x) - 1) / x is exp(max(x, 0)) times its value at -|x|, which cannot overflow.
    exprel2_value, _ = exprel2(-abs(x))
    exprel = 1 - abs(x) * exprel2_value if abs(x) < 1 else -expm1(-abs(x)) / abs(x)
    log_exprel_slope = (
        exprel2_value / exprel if x > 0 else 1 - exprel2_value / exprel
    )  # the slope of log((exp(x) - 1) / x)

    out[LOG_CUMHAZ, VALUE, j] = log_linear + max(x, 0.0) + log(exprel)
    out[LOG_CUMHAZ, GRAD_LOG_TIME, j] = exp(min(x, 0.0)) / exprel
    out[LOG_CUMHAZ, GRAD_PHI + GOMPERTZ_LEVEL, j] = -1.0
    out[LOG_CUMHAZ, GRAD_PHI + GOMPERTZ_ASINH_SHAPE, j] = (t * log_exprel_slope - 1) * d_shape

    out[LOG_T_HAZARD, VALUE, j] = log_linear + x
    out[LOG_T_HAZARD, GRAD_LOG_TIME, j] = 1 + x
    out[LOG_T_HAZARD, GRAD_PHI + GOMPERTZ_LEVEL, j] = -1.0
    out[LOG_T_HAZARD, GRAD_PHI + GOMPERTZ_ASINH_SHAPE, j] = (t - 1) * d_shape


@baseline_signature
def gompertz(u: Array, phi: Array, basis: Array, out: Array, times: range) -> None:
    """``phi = (-log hazard at time 1, asinh shape)``, and ``H = hazard(0) t (exp(x) - 1) / x`` at ``x = shape t``."""
    level = phi[GOMPERTZ_LEVEL]
    shape = math.sinh(phi[GOMPERTZ_ASINH_SHAPE])
    d_shape = math.cosh(phi[GOMPERTZ_ASINH_SHAPE])
    for j in times:
        store_gompertz(u[j], level, shape, d_shape, out, j)
