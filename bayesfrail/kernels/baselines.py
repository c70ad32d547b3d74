"""Baseline hazards and their first derivatives.

Every kernel takes log times ``u``, the row of ``phi`` that goes with each, and the table that describes a flexible
basis. It returns a *jet*, laid out as ``kernels.jets`` says. Below, ``t = exp(u)``, ``w = (u - mu) / sigma`` and ``H``
is the cumulative hazard.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.beta import BetaTail, Normaliser, beta_tail, normaliser
from bayesfrail.kernels.gengamma import TABLE_SHAPE, gamma_tail, prepare
from bayesfrail.kernels.jets import BY_PHI, BY_TIME, LOG_CUMHAZ, LOG_HAZARD, VALUE
from bayesfrail.kernels.jit import builder, helper, kernel
from bayesfrail.kernels.location_scale import LOG_SIGMA, MU, Curves, from_tail, store, store_shape
from bayesfrail.kernels.special import HALF_LOG_2PI, TINY, exprel2, mills, softplus

baseline = kernel("f1 i1 f2 f3")

_CURVES = 2  # the length of a jet's first axis

# The columns of phi that follow MU and LOG_SIGMA.
_SHAPE = 2  # Q, or its log
_LOG_P = 3
# The columns of the Gompertz law's phi.
_LEVEL = 0
_ASINH_SHAPE = 1

# The last row of a flexible basis, which says where a piece begins, and that row's columns.
_BEGINNING = -1
_TIME = 0
_LOG_TIME = 1

_MAX_LOG_TIME = 690.0  # holds a time below 1e300
_SOFTPLUS_IS_EXP = -40  # below this, log(1 + exp(w)) is exp(w) to rounding error
_ON_KNOT = 1e-12  # a log time this near to a knot's is on the knot


@helper
def _at_zero(jet: Array, j: int) -> None:
    """Time 0: no cumulative hazard, whatever the parameters."""
    for k in range(jet.shape[1]):
        jet[LOG_CUMHAZ, k, j] = jet[LOG_HAZARD, k, j] = 0.0
    jet[LOG_CUMHAZ, VALUE, j] = -math.inf


@baseline
def exponential(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu,)``, and ``H = exp(u - mu)``."""
    jet = np.empty((_CURVES, BY_PHI + 1, u.size))
    for j in range(u.size):
        for curve in range(_CURVES):
            jet[curve, VALUE, j] = u[j] - phi[row[j], MU]
            jet[curve, BY_TIME, j] = 1.0
            jet[curve, BY_PHI + MU, j] = -1.0
        if u[j] == -math.inf:
            _at_zero(jet, j)
    return jet


@baseline
def weibull(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma)``, and ``H = exp(w)``."""
    jet = np.empty((_CURVES, BY_PHI + 2, u.size))
    precision = np.exp(-phi[:, LOG_SIGMA])
    for j in range(u.size):
        m = np.uint64(row[j])  # unsigned, so that numba does not test for a negative index
        w = (u[j] - phi[m, MU]) * precision[m]
        curves = Curves(log_cumhaz=w, cumhaz_slope=1.0, log_hazard=w, hazard_slope=1.0)
        store(jet, j, curves, w, phi[m, LOG_SIGMA], precision[m])
        if u[j] == -math.inf:
            _at_zero(jet, j)
    return jet


@baseline
def loglogistic(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma)``, and ``H = log(1 + exp(w))``."""
    jet = np.empty((_CURVES, BY_PHI + 2, u.size))
    precision = np.exp(-phi[:, LOG_SIGMA])
    for j in range(u.size):
        m = row[j]
        w = (u[j] - phi[m, MU]) * precision[m]
        cumhaz = softplus(w)
        log_cumhaz = math.log(cumhaz) if w > _SOFTPLUS_IS_EXP else w
        log_hazard = min(w, 0.0) - softplus(-abs(w))
        cumhaz_slope = math.exp(log_hazard - log_cumhaz)
        curves = Curves(log_cumhaz, cumhaz_slope, log_hazard, hazard_slope=math.exp(-cumhaz))
        store(jet, j, curves, w, phi[m, LOG_SIGMA], precision[m])
        if u[j] == -math.inf:
            _at_zero(jet, j)
    return jet


@baseline
def lognormal(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma)``, and ``w`` is standard normal."""
    jet = np.empty((_CURVES, BY_PHI + 2, u.size))
    precision = np.exp(-phi[:, LOG_SIGMA])
    for j in range(u.size):
        if u[j] == -math.inf:
            _at_zero(jet, j)
            continue
        m = row[j]
        w = (u[j] - phi[m, MU]) * precision[m]
        log_density = -0.5 * w * w - HALF_LOG_2PI
        ratio, _ = mills(abs(w))
        curves, _ = from_tail(log_density, -w, w > 0, ratio)
        store(jet, j, curves, w, phi[m, LOG_SIGMA], precision[m])
    return jet


@builder
def _gengamma(u: Array, row: Array, phi: Array, Q: Array, dQ: Array) -> Array:
    """The jet in ``mu``, ``log sigma`` and a third parameter, with which ``Q`` moves at the rate ``dQ``."""
    jet = np.empty((_CURVES, BY_PHI + 3, u.size))
    precision = np.exp(-phi[:, LOG_SIGMA])
    tables = np.empty((Q.size, *TABLE_SHAPE))
    for m in range(Q.size):
        prepare(Q[m], tables[m])
    for j in range(u.size):
        if u[j] == -math.inf:
            _at_zero(jet, j)
            continue
        m = row[j]
        w = (u[j] - phi[m, MU]) * precision[m]
        tail = gamma_tail(w, Q[m], 0.0, tables[m])
        curves, per_tail = from_tail(tail.density.log, tail.density.by_w, tail.is_right, tail.ratio)
        store(jet, j, curves, w, phi[m, LOG_SIGMA], precision[m])
        store_shape(jet, j, _SHAPE, per_tail, tail.density.by_Q * dQ[m], tail.ratio_by_Q * dQ[m])
        if curves.log_cumhaz == -math.inf:
            _at_zero(jet, j)
            jet[LOG_HAZARD, VALUE, j] = -math.inf
    return jet


@baseline
def gengamma(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma, Q)``, and ``w`` follows the law of ``kernels.gengamma``."""
    Q = phi[:, _SHAPE].copy()
    return _gengamma(u, row, phi, Q, np.ones(Q.size))


@baseline
def stacy(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma, log Q)``: the generalized gamma law with a positive ``Q``."""
    Q = np.exp(phi[:, _SHAPE])
    return _gengamma(u, row, phi, Q, Q)


@baseline
def gamma(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma)``: the generalized gamma law with ``Q = sigma``. The jet has a spare last row."""
    Q = np.exp(phi[:, LOG_SIGMA])
    jet = _gengamma(u, row, phi, Q, Q)
    for curve in range(_CURVES):
        for j in range(u.size):
            jet[curve, BY_PHI + LOG_SIGMA, j] += jet[curve, BY_PHI + _SHAPE, j]
    return jet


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
def _generalized_f(Q: float, P: float) -> _GeneralizedF:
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


@baseline
def genf(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma, Q, log P)``, and ``w`` follows the standard generalized F law."""
    jet = np.empty((_CURVES, BY_PHI + 4, u.size))
    precision = np.exp(-phi[:, LOG_SIGMA])
    laws = [_generalized_f(phi[m, _SHAPE], math.exp(phi[m, _LOG_P])) for m in range(phi.shape[0])]
    for j in range(u.size):
        if u[j] == -math.inf:
            _at_zero(jet, j)
            continue
        m = row[j]
        law = laws[m]
        w = (u[j] - phi[m, MU]) * precision[m]
        tail = beta_tail(law.delta * w, law.a, law.b)
        log_density = tail.density.log + law.constant.log
        curves, per_tail = from_tail(log_density, tail.density.by_y * law.delta, tail.is_right, tail.ratio)
        store(jet, j, curves, w, phi[m, LOG_SIGMA], precision[m])
        for column in (_SHAPE, _LOG_P):
            rates = law.by_Q if column == _SHAPE else law.by_log_P
            d_density, d_ratio = _through_shapes(tail, law.constant, rates)
            store_shape(jet, j, column, per_tail, d_density, d_ratio)
            # delta stretches w.
            jet[LOG_CUMHAZ, BY_PHI + column, j] += curves.cumhaz_slope * w * rates.delta
            jet[LOG_HAZARD, BY_PHI + column, j] += curves.hazard_slope * w * rates.delta
    return jet


@baseline
def gompertz(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (-log hazard at time 1, asinh shape)``, and ``H = hazard(0) t (exp(x) - 1) / x`` at ``x = shape t``."""
    jet = np.empty((_CURVES, BY_PHI + 2, u.size))
    shape = np.sinh(phi[:, _ASINH_SHAPE])
    d_shape = np.cosh(phi[:, _ASINH_SHAPE])
    for j in range(u.size):
        m = row[j]
        t = math.exp(min(u[j], _MAX_LOG_TIME))
        x = shape[m] * t
        log_linear = u[j] - phi[m, _LEVEL] - shape[m]  # log(hazard(0) t)

        # (exp(x) - 1) / x is exp(max(x, 0)) times its value at -|x|, which cannot overflow.
        bend, _ = exprel2(-abs(x))
        exprel = 1 - abs(x) * bend if abs(x) < 1 else -math.expm1(-abs(x)) / abs(x)
        by_x = bend / exprel if x > 0 else 1 - bend / exprel  # the slope of log((exp(x) - 1) / x)

        jet[LOG_CUMHAZ, VALUE, j] = log_linear + max(x, 0.0) + math.log(exprel)
        jet[LOG_CUMHAZ, BY_TIME, j] = math.exp(min(x, 0.0)) / exprel
        jet[LOG_CUMHAZ, BY_PHI + _LEVEL, j] = -1.0
        jet[LOG_CUMHAZ, BY_PHI + _ASINH_SHAPE, j] = (t * by_x - 1) * d_shape[m]

        jet[LOG_HAZARD, VALUE, j] = log_linear + x
        jet[LOG_HAZARD, BY_TIME, j] = 1 + x
        jet[LOG_HAZARD, BY_PHI + _LEVEL, j] = -1.0
        jet[LOG_HAZARD, BY_PHI + _ASINH_SHAPE, j] = (t - 1) * d_shape[m]
        if u[j] == -math.inf:
            _at_zero(jet, j)
    return jet


@helper
def _basis_function(basis: Array, piece: int, k: int, x: float) -> tuple[float, float, float]:
    """Function ``k``'s integral, value and slope, a time ``x`` into a piece."""
    c0 = basis[piece, k, 0]
    c1 = basis[piece, k, 1]
    c2 = basis[piece, k, 2]
    c3 = basis[piece, k, 3]
    c4 = basis[piece, k, 4]
    integral = c0 + x * (c1 + x * (c2 + x * (c3 + x * c4)))
    value = c1 + x * (2 * c2 + x * (3 * c3 + x * 4 * c4))
    slope = 2 * c2 + x * (6 * c3 + x * 12 * c4)
    return max(integral, 0.0), max(value, 0.0), slope


@baseline
def flexible(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """The hazard is ``sum(phi**2 * basis functions)``.

    ``basis[piece, k]`` holds function ``k``'s integral as a quartic in the time since the piece began, constant term
    first. One more row holds that beginning and its log. A time on a knot belongs to the earlier piece.
    """
    size = phi.shape[1]
    jet = np.empty((_CURVES, BY_PHI + size, u.size))
    for j in range(u.size):
        piece = basis.shape[0] - 1
        while piece > 0 and u[j] <= basis[piece, _BEGINNING, _LOG_TIME] + _ON_KNOT:
            piece -= 1
        t = math.exp(min(u[j], _MAX_LOG_TIME))
        elapsed = t - basis[piece, _BEGINNING, _TIME]

        cumhaz = hazard = hazard_slope = 0.0
        for k in range(size):
            root = phi[row[j], k]
            integral, value, slope = _basis_function(basis, piece, k, elapsed)
            cumhaz += root * (root * integral)
            hazard += root * (root * value)
            hazard_slope += root * root * slope
            # Half the derivatives of the curves themselves. They become those of the logs below.
            jet[LOG_CUMHAZ, BY_PHI + k, j] = root * integral
            jet[LOG_HAZARD, BY_PHI + k, j] = root * value
        cumhaz = max(cumhaz, TINY)
        hazard = max(hazard, TINY)

        jet[LOG_CUMHAZ, VALUE, j] = math.log(cumhaz)
        jet[LOG_CUMHAZ, BY_TIME, j] = t * hazard / cumhaz
        jet[LOG_HAZARD, VALUE, j] = math.log(hazard) + u[j]
        jet[LOG_HAZARD, BY_TIME, j] = 1 + t * hazard_slope / hazard
        for k in range(size):
            jet[LOG_CUMHAZ, BY_PHI + k, j] *= 2 / cumhaz
            jet[LOG_HAZARD, BY_PHI + k, j] *= 2 / hazard
        if u[j] == -math.inf:
            _at_zero(jet, j)
    return jet
