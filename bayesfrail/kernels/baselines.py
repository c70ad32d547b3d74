"""Baseline hazards and their first derivatives.

Every kernel takes log times ``u``, the row of ``phi`` that goes with each, and the table that describes a flexible
basis. It returns a *jet*: ``jet[0]`` is about the log cumulative hazard and ``jet[1]`` about the log hazard of log
time; along the second axis come the value, the derivative in ``u``, and one derivative for each column of ``phi``.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.beta import normaliser
from bayesfrail.kernels.beta import tail as beta_tail
from bayesfrail.kernels.gengamma import TERMS, prepare
from bayesfrail.kernels.gengamma import tail as gamma_tail
from bayesfrail.kernels.jit import builder, helper, kernel
from bayesfrail.kernels.special import HALF_LOG_2PI, exprel2, mills, softplus, survival

baseline = kernel("f1 i1 f2 f3")


@helper
def _at_zero(jet: Array, j: int) -> None:
    """Time 0: no cumulative hazard, whatever the parameters."""
    for k in range(jet.shape[1]):
        jet[0, k, j] = jet[1, k, j] = 0.0
    jet[0, 0, j] = -math.inf


@helper
def _store(jet: Array, part: int, j: int, w: float, precision: float, value: float, slope: float) -> None:
    """Chain a function of ``w = (u - mu) / sigma`` to ``u``, ``mu`` and ``log sigma``; part 1 is a density in w."""
    jet[part, 0, j] = value
    jet[part, 1, j] = slope * precision
    jet[part, 2, j] = -slope * precision
    jet[part, 3, j] = -slope * w - part


@helper
def _from_tail(log_f: float, right: bool, ratio: float) -> tuple[float, float, float, float, float, float]:
    """Log cumulative hazard and its slope; log hazard; hazard; and ``d log H`` and ``d log S`` per ``d log tail``."""
    if not right and log_f < -500:
        return log_f + math.log(ratio), 1 / ratio, log_f, 0.0, 1.0, 0.0
    log_s, hazard, factor = survival(log_f, right, ratio)
    log_hazard = -math.log(ratio) if right else log_f - log_s
    return math.log(-log_s), -hazard / log_s, log_hazard, hazard, factor / log_s, factor


@helper
def _store_shape(jet: Array, k: int, j: int, per_h: float, per_s: float, d_density: float, d_ratio: float) -> None:
    jet[0, k, j] = per_h * (d_density + d_ratio)
    jet[1, k, j] = (1 - per_s) * d_density - per_s * d_ratio


@baseline
def exponential(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu,)``."""
    jet = np.empty((2, 3, u.size))
    for j in range(u.size):
        for part in range(2):
            jet[part, 0, j], jet[part, 1, j], jet[part, 2, j] = u[j] - phi[row[j], 0], 1.0, -1.0
        if u[j] == -math.inf:
            _at_zero(jet, j)
    return jet


@baseline
def weibull(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma)``."""
    jet, precision = np.empty((2, 4, u.size)), np.exp(-phi[:, 1])
    for j in range(u.size):
        m = np.uint64(row[j])
        w = (u[j] - phi[m, 0]) * precision[m]
        _store(jet, 0, j, w, precision[m], w, 1.0)
        _store(jet, 1, j, w, precision[m], w - phi[m, 1], 1.0)
        if u[j] == -math.inf:
            _at_zero(jet, j)
    return jet


@baseline
def loglogistic(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma)``."""
    jet, precision = np.empty((2, 4, u.size)), np.exp(-phi[:, 1])
    for j in range(u.size):
        m = row[j]
        w = (u[j] - phi[m, 0]) * precision[m]
        cumulative = softplus(w)
        log_cumulative, log_hazard = math.log(cumulative) if w > -40 else w, min(w, 0.0) - softplus(-abs(w))
        _store(jet, 0, j, w, precision[m], log_cumulative, math.exp(log_hazard - log_cumulative))
        _store(jet, 1, j, w, precision[m], log_hazard - phi[m, 1], math.exp(-cumulative))
        if u[j] == -math.inf:
            _at_zero(jet, j)
    return jet


@baseline
def lognormal(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma)``."""
    jet, precision = np.empty((2, 4, u.size)), np.exp(-phi[:, 1])
    for j in range(u.size):
        if u[j] == -math.inf:
            _at_zero(jet, j)
            continue
        m = row[j]
        w = (u[j] - phi[m, 0]) * precision[m]
        value, slope, log_hazard, hazard, _, _ = _from_tail(-0.5 * w * w - HALF_LOG_2PI, w > 0, mills(abs(w))[0])
        _store(jet, 0, j, w, precision[m], value, slope)
        _store(jet, 1, j, w, precision[m], log_hazard - phi[m, 1], hazard - w)
    return jet


@builder
def _gengamma(u: Array, row: Array, phi: Array, Q: Array, dQ: Array) -> Array:
    """The jet in ``mu``, ``log sigma`` and a third parameter, with which ``Q`` moves at the rate ``dQ``."""
    jet, precision, work = np.empty((2, 5, u.size)), np.exp(-phi[:, 1]), np.empty((Q.size, 5, TERMS))
    for m in range(Q.size):
        prepare(Q[m], work[m])
    for j in range(u.size):
        if u[j] == -math.inf:
            _at_zero(jet, j)
            continue
        m = row[j]
        w = (u[j] - phi[m, 0]) * precision[m]
        log_f, f_w, f_Q, right, ratio, change = gamma_tail(w, Q[m], 0.0, work[m])
        value, slope, log_hazard, hazard, per_h, per_s = _from_tail(log_f, right, ratio)
        _store(jet, 0, j, w, precision[m], value, slope)
        _store(jet, 1, j, w, precision[m], log_hazard - phi[m, 1], hazard + f_w)
        _store_shape(jet, 4, j, per_h, per_s, f_Q * dQ[m], change * dQ[m])
        if value == -math.inf:
            _at_zero(jet, j)
            jet[1, 0, j] = -math.inf
    return jet


@baseline
def gengamma(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma, Q)``."""
    return _gengamma(u, row, phi, phi[:, 2].copy(), np.ones(phi.shape[0]))


@baseline
def stacy(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma, log Q)``."""
    Q = np.exp(phi[:, 2])
    return _gengamma(u, row, phi, Q, Q)


@baseline
def gamma(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma)``, and ``Q = sigma``. The jet has a spare last row."""
    Q = np.exp(phi[:, 1])
    jet = _gengamma(u, row, phi, Q, Q)
    for part in range(2):
        for j in range(u.size):
            jet[part, 3, j] += jet[part, 4, j]
    return jet


@baseline
def genf(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (mu, log sigma, Q, log P)``."""
    jet, shapes = np.empty((2, 6, u.size)), np.empty((phi.shape[0], 8))
    for m in range(phi.shape[0]):
        Q, P = phi[m, 2], math.exp(phi[m, 3])
        delta = math.sqrt(Q * Q + 2 * P)
        plus = delta + Q if Q > 0 else 2 * P / (delta - Q)
        a, b = 2 / (delta * plus), plus / (delta * P)
        shapes[m, 0], shapes[m, 1], shapes[m, 2], shapes[m, 3], shapes[m, 4] = P, delta, a, b, math.exp(-phi[m, 1])
        shapes[m, 5], shapes[m, 6], shapes[m, 7] = normaliser(a, b)
    for j in range(u.size):
        if u[j] == -math.inf:
            _at_zero(jet, j)
            continue
        m = row[j]
        P, delta, a, b, precision = shapes[m, 0], shapes[m, 1], shapes[m, 2], shapes[m, 3], shapes[m, 4]
        w = (u[j] - phi[m, 0]) * precision
        log_f, f_y, f_a, f_b, right, ratio, by_a, by_b = beta_tail(delta * w, a, b)
        value, slope, log_hazard, hazard, per_h, per_s = _from_tail(log_f + shapes[m, 5], right, ratio)
        bend = hazard + f_y * delta
        _store(jet, 0, j, w, precision, value, slope)
        _store(jet, 1, j, w, precision, log_hazard - phi[m, 1], bend)
        for k in (4, 5):
            d_delta = (phi[m, 2] if k == 4 else P) / delta**2  # of log delta, then of log a and log b
            da = -d_delta - (1 / delta if k == 4 else P * a / 2)
            db = -d_delta + (1 / delta if k == 4 else -P * b / 2)
            d_density = (f_a + shapes[m, 6]) * da + (f_b + shapes[m, 7]) * db
            _store_shape(jet, k, j, per_h, per_s, d_density, by_a * da + by_b * db)
            jet[0, k, j] += slope * w * d_delta
            jet[1, k, j] += bend * w * d_delta
    return jet


@baseline
def gompertz(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """``phi = (-log hazard at time 1, asinh shape)``."""
    jet, shape, stretch = np.empty((2, 4, u.size)), np.sinh(phi[:, 1]), np.cosh(phi[:, 1])
    for j in range(u.size):
        m, t = row[j], math.exp(min(u[j], 690.0))
        x, start = shape[m] * t, u[j] - phi[m, 0] - shape[m]
        bend = exprel2(-abs(x))[0]
        shrink = 1 - abs(x) * bend if abs(x) < 1 else -math.expm1(-abs(x)) / abs(x)
        share = bend / shrink if x > 0 else 1 - bend / shrink  # the slope of log((exp(x) - 1) / x)
        jet[0, 0, j] = start + max(x, 0.0) + math.log(shrink)
        jet[0, 1, j], jet[0, 2, j], jet[0, 3, j] = math.exp(min(x, 0.0)) / shrink, -1.0, (t * share - 1) * stretch[m]
        jet[1, 0, j], jet[1, 1, j], jet[1, 2, j], jet[1, 3, j] = start + x, 1 + x, -1.0, (t - 1) * stretch[m]
        if u[j] == -math.inf:
            _at_zero(jet, j)
    return jet


@baseline
def flexible(u: Array, row: Array, phi: Array, basis: Array) -> Array:
    """The hazard is ``sum(phi**2 * basis functions)``.

    On piece ``i``, ``basis[i, k]`` holds function ``k``'s integral as a quartic in the time since the piece began,
    and ``basis[i, -1, :2]`` holds that beginning and its log.
    """
    size = phi.shape[1]
    jet = np.empty((2, 2 + size, u.size))
    for j in range(u.size):
        i = basis.shape[0] - 1
        while i > 0 and u[j] <= basis[i, size, 1] + 1e-12:  # a time on a knot belongs to the earlier piece
            i -= 1
        t = math.exp(min(u[j], 690.0))
        x = t - basis[i, size, 0]
        cumulative = hazard = slope = 0.0
        for k in range(size):
            c1, c2, c3, c4, root = basis[i, k, 1], basis[i, k, 2], basis[i, k, 3], basis[i, k, 4], phi[row[j], k]
            jet[0, 2 + k, j] = root * max(basis[i, k, 0] + x * (c1 + x * (c2 + x * (c3 + x * c4))), 0.0)
            jet[1, 2 + k, j] = root * max(c1 + x * (2 * c2 + x * (3 * c3 + x * 4 * c4)), 0.0)
            cumulative += root * jet[0, 2 + k, j]
            hazard += root * jet[1, 2 + k, j]
            slope += root * root * (2 * c2 + x * (6 * c3 + x * 12 * c4))
        cumulative, hazard = max(cumulative, 1e-300), max(hazard, 1e-300)
        jet[0, 0, j], jet[0, 1, j] = math.log(cumulative), t * hazard / cumulative
        jet[1, 0, j], jet[1, 1, j] = math.log(hazard) + u[j], 1 + t * slope / hazard
        for k in range(size):
            jet[0, 2 + k, j] *= 2 / cumulative
            jet[1, 2 + k, j] *= 2 / hazard
        if u[j] == -math.inf:
            _at_zero(jet, j)
    return jet
