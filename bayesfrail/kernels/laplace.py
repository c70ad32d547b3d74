"""``log((-1)**d L^(d)(s))`` and its partial derivatives in ``s`` and ``theta``, for three frailty laws.

Row ``m`` of ``events`` and of ``s`` goes with ``theta[m]``. Arguments out of range give NaN. The ``*_mean`` kernels
give one cluster's conditional mean frailty, ``-d/ds``, to the recursion in ``kernels.recursion``.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.jit import builder, helper, kernel
from bayesfrail.kernels.special import HALF_LOG_2PI

transform = kernel("i2 f2 f1")
conditional_mean = kernel("i f f f2")
Triple = tuple[Array, Array, Array]


@builder
def blank(s: Array) -> Triple:
    return np.empty(s.shape), np.empty(s.shape), np.empty(s.shape)


@helper
def settled(d: int, s: float, valid: bool) -> tuple[bool, float]:
    """Whether the value is known without work, and if so what it is."""
    if not (valid and d >= 0 and s >= 0):
        return True, math.nan
    return s == math.inf, -math.inf


@transform
def degenerate(events: Array, s: Array, theta: Array) -> Triple:
    """No frailty."""
    return -s, np.full(s.shape, -1.0), np.zeros(s.shape)


@transform
def gamma(events: Array, s: Array, theta: Array) -> Triple:
    value, d_s, d_theta = blank(s)
    for m in range(s.shape[0]):
        v, most = theta[m], 0
        for i in range(s.shape[1]):
            most = max(most, events[m, i])
        rising = np.zeros((most + 1, 2))
        for k in range(1, most):
            rising[k + 1, 0] = rising[k, 0] + math.log1p(k * v)
            rising[k + 1, 1] = rising[k, 1] + k / (1 + k * v)
        shape = 1 / v
        for i in range(s.shape[1]):
            d, at = events[m, i], s[m, i]
            done, known = settled(d, at, v >= 0)
            if done:
                value[m, i] = d_s[m, i] = d_theta[m, i] = known
                continue
            x = v * at
            inverse = 1 / (1 + x)
            if x < 1e-3:
                bend = at * at * (1 / 2 - x * (2 / 3 - x * (3 / 4 - x * (4 / 5 - x * (5 / 6 - x * 6 / 7)))))
                spent = at * inverse + v * bend
                log = v * spent
            else:
                log = math.log(1 + x) + (x - ((1 + x) - 1)) * inverse  # log1p, at half the cost
                spent = log * shape
                bend = (spent - at * inverse) * shape
            value[m, i] = rising[d, 0] - spent - d * log
            d_s[m, i] = -(1 + d * v) * inverse
            d_theta[m, i] = rising[d, 1] - d * at * inverse + bend
    return value, d_s, d_theta


@conditional_mean
def gamma_mean(d: int, s: float, theta: float, table: Array) -> float:
    return (1 + d * theta) / (1 + s * theta)


@helper
def _invgauss(d: int, s: float, theta: float) -> tuple[float, float, float]:
    """Through the Bessel polynomial ``y[d - 1](theta / root)``, built from the ratios of successive ones."""
    root = math.sqrt(1 + 2 * theta * s)
    x, spent = theta / root, 2 * s / (1 + root)
    ratio, d_ratio, log_y, product, slope = 1.0, 0.0, 0.0, 1.0, 0.0
    for n in range(1, d):
        ratio, d_ratio = (2 * n - 1) * x + 1 / ratio, 2 * n - 1 - d_ratio / (ratio * ratio)
        product *= ratio
        slope += d_ratio / ratio
        if product > 1e100:
            log_y, product = log_y + math.log(product), 1.0
    value = log_y + math.log(product) - spent - 0.5 * d * math.log1p(2 * theta * s)
    d_theta = (0.5 * spent * spent + (slope * (1 + theta * s) / root - d * s) / root) / root
    return value, -(1 + x * (d + x * slope)) / root, d_theta


@transform
def invgauss(events: Array, s: Array, theta: Array) -> Triple:
    value, d_s, d_theta = blank(s)
    for m in range(s.shape[0]):
        for i in range(s.shape[1]):
            done, known = settled(events[m, i], s[m, i], theta[m] >= 0)
            result = (known, known, known) if done else _invgauss(events[m, i], s[m, i], theta[m])
            value[m, i], d_s[m, i], d_theta[m, i] = result
    return value, d_s, d_theta


@conditional_mean
def invgauss_mean(d: int, s: float, theta: float, table: Array) -> float:
    return -_invgauss(d, s, theta)[1]


@helper
def _lognormal_mode(d: int, s: float, theta: float) -> float:
    """The root of ``v = theta (d - s exp(v))``, by Newton's method on the log of Lambert's W."""
    log_scale = math.log(theta) + math.log(s)
    target = log_scale + theta * d
    y = target if target < 1 else math.log(target)
    for _ in range(50):
        step = (math.exp(y) + y - target) / (math.exp(y) + 1)
        y -= step
        if abs(step) < 1e-8:
            break
    return y - log_scale if y > 0 else theta * d - math.exp(y)


@helper
def _lognormal(d: int, s: float, theta: float) -> tuple[float, float, float]:
    """The trapezoid rule in ``v = log w``, outwards from the mode until the terms vanish.

    The integrand is analytic in a strip, so the error falls geometrically with the step. The step follows the
    curvature at the mode but stays small enough for the cliff of ``exp(-s exp(v))``, which defeats Gauss-Hermite.
    """
    if theta == 0 or theta * (1 + s + d) ** 2 < 1e-17:
        return -s, -1.0, 0.5 * ((d - s) ** 2 - s)
    if s == 0:
        return 0.5 * d * d * theta, -math.exp((d + 0.5) * theta), 0.5 * d * d
    mode = _lognormal_mode(d, s, theta)
    load = s * math.exp(mode)
    step = 1 / math.sqrt((1 / theta + load) / 0.64 + 10)
    near_one = d == 0 and s * math.exp(theta / 2) < 1e-3  # then 1 - L is summed too, to keep its digits
    total = mean = heat = square = lost = 0.0
    for side in (1, -1):
        grow, k = math.expm1(side * step), (1 - side) // 2
        rise, level = k * grow, 1 + k * grow  # expm1 and exp of the distance from the mode
        while True:
            x = side * k * step
            term = math.exp(x * (d - (mode + 0.5 * x) / theta) - load * rise)
            total += term
            mean += term * level
            heat += term * ((d - load * level) ** 2 - load * level)
            square += term * (mode + x) ** 2
            wide = term
            if near_one:
                wide = math.exp(load - x * (mode + 0.5 * x) / theta)
                lost -= wide * math.expm1(-load * level)
                wide *= min(1.0, 1 / (load * level))
            if not wide * max(level, 1.0) ** 2 > 1e-16:
                break
            rise, level, k = rise + level * grow, level * (1 + grow), k + 1
    if near_one:
        value = -math.log1p(lost / total)
    else:
        value = d * mode - load - 0.5 * mode * mode / theta + math.log(total * step / math.sqrt(theta)) - HALF_LOG_2PI
    # The heat equation and the score of the normal density give one derivative; each cancels where the other does not.
    d_theta = 0.5 * heat / total if theta * load < 1 else 0.5 * (square / (total * theta) - 1) / theta
    return value, -math.exp(mode) * mean / total, d_theta


@transform
def lognormal(events: Array, s: Array, theta: Array) -> Triple:
    value, d_s, d_theta = blank(s)
    for m in range(s.shape[0]):
        for i in range(s.shape[1]):
            done, known = settled(events[m, i], s[m, i], 0 <= theta[m] < 1e6)
            result = (known, known, known) if done else _lognormal(events[m, i], s[m, i], theta[m])
            value[m, i], d_s[m, i], d_theta[m, i] = result
    return value, d_s, d_theta


@conditional_mean
def lognormal_mean(d: int, s: float, theta: float, table: Array) -> float:
    return -_lognormal(d, s, theta)[1] if s < math.inf else 0.0
