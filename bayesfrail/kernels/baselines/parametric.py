"""The named baseline laws' hazards and their first derivatives.

Every kernel fills a jet, as ``baselines.value_and_gradient`` describes, in loops that vectorise where they can. Below,
``t = exp(u)``,
``w = (u - mu) / sigma`` and ``H`` is the cumulative hazard.
"""

import math
from typing import NamedTuple

import numba

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import on_stack
from bayesfrail.kernels._numba.jit import helper, inlined
from bayesfrail.kernels.baselines.location_scale import LOG_SIGMA, MU, Curves, from_tail, store, store_shape
from bayesfrail.kernels.baselines.value_and_gradient import (
    BY_PHI,
    BY_TIME,
    CURVES,
    LOG_CUMHAZ,
    LOG_HAZARD,
    VALUE,
    baseline,
    vanish,
)
from bayesfrail.kernels.special import gengamma as standard
from bayesfrail.kernels.special.cancellation_free import HALF_LOG_2PI, MAX_LOG_TIME, exprel2, mills
from bayesfrail.kernels.special.elementary import exp, expm1, log, log1p
from bayesfrail.kernels.special.incomplete_beta import BetaTail, Normaliser, beta_tail, normaliser

# The columns of phi that follow MU and LOG_SIGMA.
SHAPE = 2  # Q, or its log
LOG_P = 3
# The columns of the Gompertz law's phi.
LEVEL = 0
ASINH_SHAPE = 1

_SOFTPLUS_IS_EXP = -40  # below this, log(1 + exp(w)) is exp(w) to rounding error

new_batch_jet = on_stack(CURVES, BY_PHI + SHAPE + 1, standard.BATCH)


@helper
def location_scale(phi: Array) -> tuple[float, float, float]:
    """``mu``, ``log sigma`` and ``1 / sigma``."""
    return phi[MU], phi[LOG_SIGMA], math.exp(-phi[LOG_SIGMA])


@baseline
def exponential(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu,)``, and ``H = exp(u - mu)``."""
    mu = phi[MU]
    for curve in range(CURVES):
        for j in times:
            jet[curve, VALUE, j] = u[j] - mu
            jet[curve, BY_TIME, j] = 1.0
            jet[curve, BY_PHI + MU, j] = -1.0


@baseline
def weibull(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma)``, and ``H = exp(w)``."""
    mu, log_sigma, precision = location_scale(phi)
    for j in times:
        w = (u[j] - mu) * precision
        curves = Curves(log_cumhaz=w, cumhaz_slope=1.0, log_hazard=w, hazard_slope=1.0)
        store(jet, j, curves, w, log_sigma, precision)


@baseline
def loglogistic(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma)``, and ``H = log(1 + exp(w))``."""
    mu, log_sigma, precision = location_scale(phi)
    for j in times:
        w = (u[j] - mu) * precision
        excess = log1p(exp(-abs(w)))
        cumhaz = max(w, 0.0) + excess
        log_cumhaz = log(cumhaz) if w > _SOFTPLUS_IS_EXP else w
        log_hazard = min(w, 0.0) - excess
        curves = Curves(log_cumhaz, exp(log_hazard - log_cumhaz), log_hazard, hazard_slope=exp(-cumhaz))
        store(jet, j, curves, w, log_sigma, precision)


@baseline
def lognormal(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma)``, and ``w`` is standard normal."""
    mu, log_sigma, precision = location_scale(phi)
    for j in times:  # apart, since it does not vectorise; the jet holds the ratios meanwhile
        jet[LOG_CUMHAZ, VALUE, j], _ = mills(abs(u[j] - mu) * precision)
    for j in times:
        w = (u[j] - mu) * precision
        log_density = -0.5 * w * w - HALF_LOG_2PI
        curves, _ = from_tail(log_density, -w, w > 0, jet[LOG_CUMHAZ, VALUE, j])
        store(jet, j, curves, w, log_sigma, precision)


@helper
def _gengamma(u: Array, phi: Array, jet: Array, times: range, Q: float, column: int, dQ: float) -> None:
    """``Q`` moves at the rate ``dQ`` with a column of ``phi``: its own, or ``log sigma``."""
    mu, log_sigma, precision = location_scale(phi)
    batch = standard.new_batch()
    found = new_batch_jet()
    start = numba.int64(times.start)
    end = numba.int64(times.stop)
    standard.prepare(batch, min(standard.BATCH, end - start), Q)
    for first in range(start, end, standard.BATCH):
        size = min(standard.BATCH, end - first)
        own = u[first:]
        for i in range(size):
            batch[standard.W, i] = (own[i] - mu) * precision
            batch[standard.DW, i] = 0.0
        standard.find_tails(batch, size, True)
        store_tails(batch, size, log_sigma, precision, dQ, found)
        for curve in range(CURVES):
            for i in range(0 if column == SHAPE else size):
                found[curve, BY_PHI + column, i] += found[curve, BY_PHI + SHAPE, i]
        hand_over(found, first, size, jet)


@inlined
def store_tails(batch: Array, size: int, log_sigma: float, precision: float, dQ: float, found: Array) -> None:
    """From the generalized gamma's tails to a ``new_batch_jet``, whose rows the compiler knows to lie apart."""
    for i in range(size):
        tail = standard.tail_at(batch, i)
        curves, per_tail = from_tail(tail.density.log, tail.density.by_w, tail.is_right, tail.ratio)
        store(found, i, curves, batch[standard.W, i], log_sigma, precision)
        store_shape(found, i, SHAPE, per_tail, tail.density.by_Q * dQ, tail.ratio_by_Q * dQ)
    for i in range(size):
        if found[LOG_CUMHAZ, VALUE, i] == -math.inf:
            vanish(found, i)
            found[LOG_HAZARD, VALUE, i] = -math.inf


@helper
def hand_over(found: Array, first: int, size: int, jet: Array) -> None:
    """From a batch's jet to that of the times from ``first`` on."""
    for curve in range(CURVES):
        for k in range(jet.shape[1]):
            row = jet[curve, k, first:]
            for i in range(size):
                row[i] = found[curve, k, i]


@baseline
def gengamma(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma, Q)``, and ``w`` follows the law of ``kernels.special.gengamma``."""
    _gengamma(u, phi, jet, times, phi[SHAPE], SHAPE, 1.0)


@baseline
def stacy(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma, log Q)``: the generalized gamma law with a positive ``Q``."""
    Q = math.exp(phi[SHAPE])
    _gengamma(u, phi, jet, times, Q, SHAPE, Q)


@baseline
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
    constant: Normaliser
    by_Q: _Rates
    by_log_P: _Rates


@helper
def generalized_f(Q: float, P: float) -> _GeneralizedF:
    """From Prentice's parameters: ``delta**2 = Q**2 + 2 P``, and ``a`` and ``b`` are ``2 / (delta (delta +- Q))``."""
    delta = math.sqrt(Q * Q + 2 * P)
    delta_plus_Q = delta + Q if Q > 0 else 2 * P / (delta - Q)
    a = 2 / (delta * delta_plus_Q)
    b = delta_plus_Q / (delta * P)

    rate = Q / delta**2
    by_Q = _Rates(delta=rate, a=-rate - 1 / delta, b=-rate + 1 / delta)
    rate = P / delta**2
    by_log_P = _Rates(delta=rate, a=-rate - P * a / 2, b=-rate - P * b / 2)
    return _GeneralizedF(delta, a, b, normaliser(a, b), by_Q, by_log_P)


@helper
def _through_shapes(tail: BetaTail, constant: Normaliser, rates: _Rates) -> tuple[float, float]:
    """The derivatives of the logs of the density and of the tail's ratio to it, as ``a`` and ``b`` move."""
    by_a = tail.density.by_a + constant.by_a
    by_b = tail.density.by_b + constant.by_b
    d_density = by_a * rates.a + by_b * rates.b
    d_ratio = tail.ratio_by_a * rates.a + tail.ratio_by_b * rates.b
    return d_density, d_ratio


@inlined
def genf_at(w: float, log_sigma: float, precision: float, law: _GeneralizedF, jet: Array, j: int) -> None:
    """Write time ``j``, unless that is 0."""
    if w == -math.inf:
        return
    tail = beta_tail(law.delta * w, law.a, law.b)
    log_density = tail.density.log + law.constant.log
    curves, per_tail = from_tail(log_density, tail.density.by_y * law.delta, tail.is_right, tail.ratio)
    store(jet, j, curves, w, log_sigma, precision)
    for column in (SHAPE, LOG_P):
        rates = law.by_Q if column == SHAPE else law.by_log_P
        d_density, d_ratio = _through_shapes(tail, law.constant, rates)
        store_shape(jet, j, column, per_tail, d_density, d_ratio)
        # delta stretches w.
        jet[LOG_CUMHAZ, BY_PHI + column, j] += curves.cumhaz_slope * w * rates.delta
        jet[LOG_HAZARD, BY_PHI + column, j] += curves.hazard_slope * w * rates.delta


@baseline
def genf(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (mu, log sigma, Q, log P)``, and ``w`` follows the standard generalized F law."""
    mu, log_sigma, precision = location_scale(phi)
    law = generalized_f(phi[SHAPE], math.exp(phi[LOG_P]))
    for j in times:
        genf_at((u[j] - mu) * precision, log_sigma, precision, law, jet, j)


@inlined
def gompertz_at(u: float, level: float, shape: float, d_shape: float, jet: Array, j: int) -> None:
    """Write time ``j``. ``d_shape`` is the derivative of the shape in its column of ``phi``."""
    t = exp(min(u, MAX_LOG_TIME))
    x = shape * t
    log_linear = u - level - shape  # log(hazard(0) t)

    # (exp(x) - 1) / x is exp(max(x, 0)) times its value at -|x|, which cannot overflow.
    bend, _ = exprel2(-abs(x))
    exprel = 1 - abs(x) * bend if abs(x) < 1 else -expm1(-abs(x)) / abs(x)
    by_x = bend / exprel if x > 0 else 1 - bend / exprel  # the slope of log((exp(x) - 1) / x)

    jet[LOG_CUMHAZ, VALUE, j] = log_linear + max(x, 0.0) + log(exprel)
    jet[LOG_CUMHAZ, BY_TIME, j] = exp(min(x, 0.0)) / exprel
    jet[LOG_CUMHAZ, BY_PHI + LEVEL, j] = -1.0
    jet[LOG_CUMHAZ, BY_PHI + ASINH_SHAPE, j] = (t * by_x - 1) * d_shape

    jet[LOG_HAZARD, VALUE, j] = log_linear + x
    jet[LOG_HAZARD, BY_TIME, j] = 1 + x
    jet[LOG_HAZARD, BY_PHI + LEVEL, j] = -1.0
    jet[LOG_HAZARD, BY_PHI + ASINH_SHAPE, j] = (t - 1) * d_shape


@baseline
def gompertz(u: Array, phi: Array, basis: Array, jet: Array, times: range) -> None:
    """``phi = (-log hazard at time 1, asinh shape)``, and ``H = hazard(0) t (exp(x) - 1) / x`` at ``x = shape t``."""
    level = phi[LEVEL]
    shape = math.sinh(phi[ASINH_SHAPE])
    d_shape = math.cosh(phi[ASINH_SHAPE])
    for j in times:
        gompertz_at(u[j], level, shape, d_shape, jet, j)
