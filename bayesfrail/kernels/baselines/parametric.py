"""The named baseline laws' hazards and their first derivatives.

Every kernel fills a jet, as ``baselines.value_and_gradient`` describes, in loops that vectorise where they can. Below,
``t = exp(u)``,
``w = (u - mu) / sigma`` and ``H`` is the cumulative hazard.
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
    LOG_HAZARD,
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
# The columns of the Gompertz law's phi.
GOMPERTZ_LEVEL = 0
GOMPERTZ_ASINH_SHAPE = 1

_SOFTPLUS_IS_EXP = -40  # below this, log(1 + exp(w)) is exp(w) to rounding error

new_batch_values = stack_allocator(N_CURVES, GRAD_PHI + SHAPE + 1, standard.BATCH_SIZE)


@kernel_helper
def unpack_location_scale(phi: Array) -> tuple[float, float, float]:
    """``mu``, ``log sigma`` and ``1 / sigma``."""
    return phi[MU], phi[LOG_SIGMA], math.exp(-phi[LOG_SIGMA])


@baseline_signature
def exponential(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu,)``, and ``H = exp(u - mu)``."""
    mu = phi[MU]
    for curve in range(N_CURVES):
        for j in times:
            jet[curve, VALUE, j] = u[j] - mu
            jet[curve, GRAD_LOG_TIME, j] = 1.0
            jet[curve, GRAD_PHI + MU, j] = -1.0


@baseline_signature
def weibull(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma)``, and ``H = exp(w)``."""
    mu, log_sigma, precision = unpack_location_scale(phi)
    for j in times:
        w = (u[j] - mu) * precision
        curves = StandardHazards(log_cumhaz=w, log_cumhaz_grad_w=1.0, log_hazard=w, log_hazard_grad_w=1.0)
        store_location_scale(jet, j, curves, w, log_sigma, precision)


@baseline_signature
def loglogistic(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma)``, and ``H = log(1 + exp(w))``."""
    mu, log_sigma, precision = unpack_location_scale(phi)
    for j in times:
        w = (u[j] - mu) * precision
        excess = log1p(exp(-abs(w)))
        cumhaz = max(w, 0.0) + excess
        log_cumhaz = log(cumhaz) if w > _SOFTPLUS_IS_EXP else w
        log_hazard = min(w, 0.0) - excess
        curves = StandardHazards(log_cumhaz, exp(log_hazard - log_cumhaz), log_hazard, log_hazard_grad_w=exp(-cumhaz))
        store_location_scale(jet, j, curves, w, log_sigma, precision)


@baseline_signature
def lognormal(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma)``, and ``w`` is standard normal."""
    mu, log_sigma, precision = unpack_location_scale(phi)
    for j in times:  # apart, since it does not vectorise; the jet holds the ratios meanwhile
        jet[LOG_CUMHAZ, VALUE, j], _ = mills_ratio(abs(u[j] - mu) * precision)
    for j in times:
        w = (u[j] - mu) * precision
        log_density = -0.5 * w * w - HALF_LOG_2PI
        curves, _ = hazards_from_tail(log_density, -w, w > 0, jet[LOG_CUMHAZ, VALUE, j])
        store_location_scale(jet, j, curves, w, log_sigma, precision)


@kernel_helper
def _gengamma(u: Array, phi: Array, jet: Array, times: range, Q: float, column: int, dQ: float) -> None:
    """``Q`` moves at the rate ``dQ`` with a column of ``phi``: its own, or ``log sigma``."""
    mu, log_sigma, precision = unpack_location_scale(phi)
    batch = standard.new_batch()
    found = new_batch_values()
    start = numba.int64(times.start)
    end = numba.int64(times.stop)
    standard.prepare_shared_shape(batch, min(standard.BATCH_SIZE, end - start), Q)
    for first in range(start, end, standard.BATCH_SIZE):
        size = min(standard.BATCH_SIZE, end - first)
        own = u[first:]
        for i in range(size):
            batch[standard.W_ROW, i] = (own[i] - mu) * precision
            batch[standard.DW_DQ_ROW, i] = 0.0
        standard.compute_tails(batch, size, True)
        store_gengamma_batch(batch, size, log_sigma, precision, dQ, found)
        for curve in range(N_CURVES):
            for i in range(0 if column == SHAPE else size):
                found[curve, GRAD_PHI + column, i] += found[curve, GRAD_PHI + SHAPE, i]
        copy_batch_values(found, first, size, jet)


@inlined
def store_gengamma_batch(batch: Array, size: int, log_sigma: float, precision: float, dQ: float, found: Array) -> None:
    """From the generalized gamma's tails to a ``new_batch_jet``, whose rows the compiler knows to lie apart."""
    for i in range(size):
        tail = standard.tail_at(batch, i)
        curves, per_tail = hazards_from_tail(tail.log_density.value, tail.log_density.grad_w, tail.is_right, tail.ratio)
        store_location_scale(found, i, curves, batch[standard.W_ROW, i], log_sigma, precision)
        store_shape_gradient(found, i, SHAPE, per_tail, tail.log_density.grad_Q * dQ, tail.log_ratio_grad_Q * dQ)
    for i in range(size):
        if found[LOG_CUMHAZ, VALUE, i] == -math.inf:
            set_zero_cumhaz(found, i)
            found[LOG_HAZARD, VALUE, i] = -math.inf


@kernel_helper
def copy_batch_values(found: Array, first: int, size: int, jet: Array) -> None:
    """From a batch's jet to that of the times from ``first`` on."""
    for curve in range(N_CURVES):
        for k in range(jet.shape[1]):
            row = jet[curve, k, first:]
            for i in range(size):
                row[i] = found[curve, k, i]


@baseline_signature
def gengamma(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma, Q)``, and ``w`` follows the law of ``kernels.special.gengamma``."""
    _gengamma(u, phi, jet, times, phi[SHAPE], SHAPE, 1.0)


@baseline_signature
def stacy(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma, log Q)``: the generalized gamma law with a positive ``Q``."""
    Q = math.exp(phi[SHAPE])
    _gengamma(u, phi, jet, times, Q, SHAPE, Q)


@baseline_signature
def gamma(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma)``: the generalized gamma law with ``Q = sigma``."""
    Q = math.exp(phi[LOG_SIGMA])
    _gengamma(u, phi, jet, times, Q, LOG_SIGMA, Q)


class _Rates(NamedTuple):
    """The derivatives of the logs of the generalized F law's ``delta``, ``a`` and ``b`` in one of its parameters."""

    delta: float
    a: float
    b: float


class _GeneralizedF(NamedTuple):
    """The standard generalized F law: ``delta w`` is the log of an F variable with ``2a`` and ``2b`` degrees."""

    delta: float
    a: float
    b: float
    constant: BetaLogNormalizer
    by_Q: _Rates
    by_log_P: _Rates


@kernel_helper
def genf_from_prentice(Q: float, P: float) -> _GeneralizedF:
    """From Prentice's parameters: ``delta**2 = Q**2 + 2 P``, and ``a`` and ``b`` are ``2 / (delta (delta +- Q))``."""
    delta = math.sqrt(Q * Q + 2 * P)
    delta_plus_Q = delta + Q if Q > 0 else 2 * P / (delta - Q)
    a = 2 / (delta * delta_plus_Q)
    b = delta_plus_Q / (delta * P)

    rate = Q / delta**2
    by_Q = _Rates(delta=rate, a=-rate - 1 / delta, b=-rate + 1 / delta)
    rate = P / delta**2
    by_log_P = _Rates(delta=rate, a=-rate - P * a / 2, b=-rate - P * b / 2)
    return _GeneralizedF(delta, a, b, beta_log_normalizer(a, b), by_Q, by_log_P)


@kernel_helper
def _through_shapes(tail: BetaTail, constant: BetaLogNormalizer, rates: _Rates) -> tuple[float, float]:
    """The derivatives of the logs of the density and of the tail's ratio to it, as ``a`` and ``b`` move."""
    by_a = tail.log_density.grad_log_a + constant.grad_log_a
    by_b = tail.log_density.grad_log_b + constant.grad_log_b
    d_density = by_a * rates.a + by_b * rates.b
    d_ratio = tail.log_ratio_grad_log_a * rates.a + tail.log_ratio_grad_log_b * rates.b
    return d_density, d_ratio


@inlined
def store_genf(w: float, log_sigma: float, precision: float, law: _GeneralizedF, jet: Array, j: int) -> None:
    """Write time ``j``, unless that is 0."""
    if w == -math.inf:
        return
    tail = beta_tail(law.delta * w, law.a, law.b)
    log_density = tail.log_density.value + law.constant.value
    curves, per_tail = hazards_from_tail(log_density, tail.log_density.grad_y * law.delta, tail.is_right, tail.ratio)
    store_location_scale(jet, j, curves, w, log_sigma, precision)
    for column in (SHAPE, LOG_P):
        rates = law.by_Q if column == SHAPE else law.by_log_P
        d_density, d_ratio = _through_shapes(tail, law.constant, rates)
        store_shape_gradient(jet, j, column, per_tail, d_density, d_ratio)
        # delta stretches w.
        jet[LOG_CUMHAZ, GRAD_PHI + column, j] += curves.log_cumhaz_grad_w * w * rates.delta
        jet[LOG_HAZARD, GRAD_PHI + column, j] += curves.log_hazard_grad_w * w * rates.delta


@baseline_signature
def genf(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma, Q, log P)``, and ``w`` follows the standard generalized F law."""
    mu, log_sigma, precision = unpack_location_scale(phi)
    law = genf_from_prentice(phi[SHAPE], math.exp(phi[LOG_P]))
    for j in times:
        store_genf((u[j] - mu) * precision, log_sigma, precision, law, jet, j)


@inlined
def store_gompertz(u: float, level: float, shape: float, d_shape: float, jet: Array, j: int) -> None:
    """Write time ``j``. ``d_shape`` is the derivative of the shape in its column of ``phi``."""
    t = exp(min(u, MAX_LOG_TIME))
    x = shape * t
    log_linear = u - level - shape  # log(hazard(0) t)

    # (exp(x) - 1) / x is exp(max(x, 0)) times its value at -|x|, which cannot overflow.
    bend, _ = exprel2(-abs(x))
    exprel = 1 - abs(x) * bend if abs(x) < 1 else -expm1(-abs(x)) / abs(x)
    by_x = bend / exprel if x > 0 else 1 - bend / exprel  # the slope of log((exp(x) - 1) / x)

    jet[LOG_CUMHAZ, VALUE, j] = log_linear + max(x, 0.0) + log(exprel)
    jet[LOG_CUMHAZ, GRAD_LOG_TIME, j] = exp(min(x, 0.0)) / exprel
    jet[LOG_CUMHAZ, GRAD_PHI + GOMPERTZ_LEVEL, j] = -1.0
    jet[LOG_CUMHAZ, GRAD_PHI + GOMPERTZ_ASINH_SHAPE, j] = (t * by_x - 1) * d_shape

    jet[LOG_HAZARD, VALUE, j] = log_linear + x
    jet[LOG_HAZARD, GRAD_LOG_TIME, j] = 1 + x
    jet[LOG_HAZARD, GRAD_PHI + GOMPERTZ_LEVEL, j] = -1.0
    jet[LOG_HAZARD, GRAD_PHI + GOMPERTZ_ASINH_SHAPE, j] = (t - 1) * d_shape


@baseline_signature
def gompertz(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (-log hazard at time 1, asinh shape)``, and ``H = hazard(0) t (exp(x) - 1) / x`` at ``x = shape t``."""
    level = phi[GOMPERTZ_LEVEL]
    shape = math.sinh(phi[GOMPERTZ_ASINH_SHAPE])
    d_shape = math.cosh(phi[GOMPERTZ_ASINH_SHAPE])
    for j in times:
        store_gompertz(u[j], level, shape, d_shape, jet, j)
