"""``log((-1)**d L^(d)(s))`` and its partial derivatives in ``s`` and ``theta``, for three frailty laws.

``L`` is the law's Laplace transform, so this is ``log E[w**d exp(-w s)]``: the frailty integral of a cluster with
``d`` events and the summed cumulative hazard ``s``.

Row ``m`` of ``events`` and of ``s`` goes with ``theta[m]``. Arguments out of range give NaN. The ``*_mean`` kernels
give one cluster's conditional mean frailty, ``-d/ds``, to the recursion in ``kernels.recursion``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.jit import builder, helper, kernel
from bayesfrail.kernels.special import HALF_LOG_2PI

transform = kernel("i2 f2 f1")
conditional_mean = kernel("i f f f2")
Triple = tuple[Array, Array, Array]  # the members of an Integral, for many clusters

# The trapezoid rule's step is at most 0.8 standard deviations. On a normal density its error is then 1e-13.
SQUARED_STEP = 0.64

_GAMMA_SERIES_LIMIT = 1e-3  # below this theta * s, six terms of the series are exact to rounding error
# The columns of the gamma law's table of rising factorials.
_LOG = 0
_BY_THETA = 1

_LARGE_PRODUCT = 1e100  # a running product is moved into its log here, long before it can overflow

_LOGNORMAL_MAX_THETA = 1e6
_LOGNORMAL_NO_EFFECT = 1e-17  # a first-order term below this is lost to rounding
_LOGNORMAL_CLIFF = 10  # added to the inverse squared step, which holds the step below 0.32
_LOGNORMAL_NEAR_ONE = 1e-3  # 1 - L is at most s E[w]; below this, log L would lose three digits or more
_LOGNORMAL_LAST_TERM = 1e-16  # relative to the term at the mode
_MAX_NEWTON_STEPS = 50
_LAST_NEWTON_STEP = 1e-8  # the error that it leaves is about its square


class Integral(NamedTuple):
    """The log of one cluster's frailty integral, and its partial derivatives."""

    value: float
    d_s: float
    d_theta: float


@builder
def blank(s: Array) -> Triple:
    """Room for a transform's results."""
    return np.empty(s.shape), np.empty(s.shape), np.empty(s.shape)


@helper
def settled(d: int, s: float, valid: bool) -> tuple[bool, float]:
    """Whether the value is known without work, and if so what it is. ``valid`` says that ``theta`` is in range."""
    if not (valid and d >= 0 and s >= 0):
        return True, math.nan
    return s == math.inf, -math.inf


@transform
def degenerate(events: Array, s: Array, theta: Array) -> Triple:
    """No frailty: ``L = exp(-s)``."""
    value, d_s, d_theta = blank(s)
    for m in range(s.shape[0]):
        for i in range(s.shape[1]):
            zero = 0.0 if events[m, i] >= 0 and s[m, i] >= 0 else math.nan
            value[m, i] = zero - s[m, i]
            d_s[m, i] = zero - 1
            d_theta[m, i] = zero
    return value, d_s, d_theta


@helper
def _gamma_exponent(s: float, theta: float, shape: float, inverse: float) -> tuple[float, float, float]:
    """``log(1 + theta s)``; that over ``theta``, which is ``-log L``; and the derivative of ``log L`` in ``theta``.

    ``shape`` is ``1 / theta`` and ``inverse`` is ``1 / (1 + theta s)``.
    """
    x = theta * s
    if x < _GAMMA_SERIES_LIMIT:
        by_theta = s * s * (1 / 2 - x * (2 / 3 - x * (3 / 4 - x * (4 / 5 - x * (5 / 6 - x * 6 / 7)))))
        exponent = s * inverse + theta * by_theta
        log_base = theta * exponent
    else:
        log_base = math.log(1 + x) + (x - ((1 + x) - 1)) * inverse  # log1p, at half the cost
        exponent = log_base * shape
        by_theta = (exponent - s * inverse) * shape
    return log_base, exponent, by_theta


@transform
def gamma(events: Array, s: Array, theta: Array) -> Triple:
    """The gamma law of mean 1 and variance ``theta``: ``L = (1 + theta s)**(-1 / theta)``.

    Event ``k``, counting from 0, multiplies the integral by ``(1 + k theta) / (1 + theta s)``.
    """
    value, d_s, d_theta = blank(s)
    for m in range(s.shape[0]):
        variance = theta[m]
        shape = 1 / variance
        most = 0
        for i in range(s.shape[1]):
            most = max(most, events[m, i])

        rising = np.zeros((most + 1, 2))  # row d is about the product of 1 + k theta over k < d
        for k in range(1, most):
            rising[k + 1, _LOG] = rising[k, _LOG] + math.log1p(k * variance)
            rising[k + 1, _BY_THETA] = rising[k, _BY_THETA] + k / (1 + k * variance)

        for i in range(s.shape[1]):
            d = events[m, i]
            exposure = s[m, i]
            is_settled, known = settled(d, exposure, variance >= 0)
            if is_settled:
                value[m, i] = d_s[m, i] = d_theta[m, i] = known
                continue
            inverse = 1 / (1 + variance * exposure)
            log_base, exponent, by_theta = _gamma_exponent(exposure, variance, shape, inverse)
            value[m, i] = rising[d, _LOG] - exponent - d * log_base
            d_s[m, i] = -(1 + d * variance) * inverse
            d_theta[m, i] = rising[d, _BY_THETA] - d * exposure * inverse + by_theta
    return value, d_s, d_theta


@conditional_mean
def gamma_mean(d: int, s: float, theta: float, table: Array) -> float:
    return (1 + d * theta) / (1 + s * theta)


@helper
def _invgauss(d: int, s: float, theta: float) -> Integral:
    """``log(L y[d - 1](theta / root) / root**d)``, where ``root = sqrt(1 + 2 theta s)``.

    The Bessel polynomials obey ``y[n](x) = (2 n - 1) x y[n - 1](x) + y[n - 2](x)``. The one wanted is built from the
    ratios of successive ones.
    """
    root = math.sqrt(1 + 2 * theta * s)
    x = theta / root
    exponent = 2 * s / (1 + root)  # -log L

    ratio = product = 1.0
    d_ratio = log_y = slope = 0.0  # slope is the derivative of log y in x
    for n in range(1, d):
        d_ratio = 2 * n - 1 - d_ratio / (ratio * ratio)
        ratio = (2 * n - 1) * x + 1 / ratio
        product *= ratio
        slope += d_ratio / ratio
        if product > _LARGE_PRODUCT:
            log_y += math.log(product)
            product = 1.0
    log_y += math.log(product)

    value = log_y - exponent - 0.5 * d * math.log1p(2 * theta * s)
    d_s = -(1 + x * (d + x * slope)) / root
    from_events = (slope * (1 + theta * s) / root - d * s) / root
    d_theta = (0.5 * exponent * exponent + from_events) / root
    return Integral(value, d_s, d_theta)


@transform
def invgauss(events: Array, s: Array, theta: Array) -> Triple:
    """The inverse Gaussian law of mean 1 and variance ``theta``: ``log L = (1 - sqrt(1 + 2 theta s)) / theta``."""
    value, d_s, d_theta = blank(s)
    for m in range(s.shape[0]):
        for i in range(s.shape[1]):
            is_settled, known = settled(events[m, i], s[m, i], theta[m] >= 0)
            if is_settled:
                value[m, i] = d_s[m, i] = d_theta[m, i] = known
            else:
                integral = _invgauss(events[m, i], s[m, i], theta[m])
                value[m, i], d_s[m, i], d_theta[m, i] = integral
    return value, d_s, d_theta


@conditional_mean
def invgauss_mean(d: int, s: float, theta: float, table: Array) -> float:
    return -_invgauss(d, s, theta).d_s


@helper
def _lognormal_mode(d: int, s: float, theta: float) -> float:
    """The root of ``v = theta (d - s exp(v))``, by Newton's method on the log of Lambert's W.

    With ``y = v + log(theta s)``, the equation is ``exp(y) + y = target``.
    """
    log_scale = math.log(theta) + math.log(s)
    target = log_scale + theta * d
    y = target if target < 1 else math.log(target)
    for _ in range(_MAX_NEWTON_STEPS):
        step = (math.exp(y) + y - target) / (math.exp(y) + 1)
        y -= step
        if abs(step) < _LAST_NEWTON_STEP:
            break
    return y - log_scale if y > 0 else theta * d - math.exp(y)


@helper
def _lognormal(d: int, s: float, theta: float) -> Integral:
    """The trapezoid rule in ``v = log w``, outwards from the mode until the terms vanish.

    The integrand is analytic in a strip, so the error falls geometrically with the step. The step follows the
    curvature at the mode but stays small enough for the cliff of ``exp(-s exp(v))``, which defeats Gauss-Hermite.
    """
    if theta == 0 or theta * (1 + s + d) ** 2 < _LOGNORMAL_NO_EFFECT:
        return Integral(value=-s, d_s=-1.0, d_theta=0.5 * ((d - s) ** 2 - s))
    if s == 0:
        return Integral(value=0.5 * d * d * theta, d_s=-math.exp((d + 0.5) * theta), d_theta=0.5 * d * d)

    mode = _lognormal_mode(d, s, theta)
    load = s * math.exp(mode)
    step = 1 / math.sqrt((1 / theta + load) / SQUARED_STEP + _LOGNORMAL_CLIFF)
    near_one = d == 0 and s * math.exp(theta / 2) < _LOGNORMAL_NEAR_ONE

    total = 0.0  # of the terms, each relative to the mode's
    total_w = 0.0  # of the terms times w, relative to the mode's
    total_heat = 0.0  # of the terms times the likelihood's second derivative in v, over the likelihood
    total_square = 0.0  # of the terms times v**2
    complement = 0.0  # of the terms of 1 - L, if near_one
    for side in (1, -1):
        growth = math.expm1(side * step)
        k = 0 if side == 1 else 1  # the mode is counted once
        expm1_x = k * growth
        exp_x = 1 + expm1_x
        while True:
            x = side * k * step  # v less the mode
            hazard = load * exp_x  # w s
            term = math.exp(x * (d - (mode + 0.5 * x) / theta) - load * expm1_x)
            total += term
            total_w += term * exp_x
            total_heat += term * ((d - hazard) ** 2 - hazard)
            total_square += term * (mode + x) ** 2
            envelope = term
            if near_one:
                prior = math.exp(load - x * (mode + 0.5 * x) / theta)
                complement -= prior * math.expm1(-hazard)
                envelope = prior * min(1.0, 1 / hazard)
            if not envelope * max(exp_x, 1.0) ** 2 > _LOGNORMAL_LAST_TERM:
                break
            expm1_x += exp_x * growth
            exp_x *= 1 + growth
            k += 1

    if near_one:
        value = -math.log1p(complement / total)
    else:
        peak = d * mode - load - 0.5 * mode * mode / theta
        value = peak + math.log(total * step / math.sqrt(theta)) - HALF_LOG_2PI
    d_s = -math.exp(mode) * total_w / total
    # The heat equation and the score of the normal density give one derivative; each cancels where the other does not.
    by_heat = 0.5 * total_heat / total
    by_score = 0.5 * (total_square / (total * theta) - 1) / theta
    return Integral(value, d_s, d_theta=by_heat if theta * load < 1 else by_score)


@transform
def lognormal(events: Array, s: Array, theta: Array) -> Triple:
    """The law whose log is normal with mean 0 and variance ``theta``. Its ``L`` has no closed form."""
    value, d_s, d_theta = blank(s)
    for m in range(s.shape[0]):
        for i in range(s.shape[1]):
            is_settled, known = settled(events[m, i], s[m, i], 0 <= theta[m] < _LOGNORMAL_MAX_THETA)
            if is_settled:
                value[m, i] = d_s[m, i] = d_theta[m, i] = known
            else:
                integral = _lognormal(events[m, i], s[m, i], theta[m])
                value[m, i], d_s[m, i], d_theta[m, i] = integral
    return value, d_s, d_theta


@conditional_mean
def lognormal_mean(d: int, s: float, theta: float, table: Array) -> float:
    return -_lognormal(d, s, theta).d_s if s < math.inf else 0.0
