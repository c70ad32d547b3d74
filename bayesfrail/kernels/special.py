"""Elementary special functions, each free of cancellation near its removable singularity."""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail.kernels.elementary import exp, log1p, log_plus
from bayesfrail.kernels.jit import fused, helper, inlined

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
TINY = 1e-300  # stands in for 0 where its log or its reciprocal must be finite
MAX_LOG_TIME = 690.0  # holds a time below 1e300

_EXPREL2_SERIES_LIMIT = 0.25  # up to here, the first term that the series leaves out is about 1e-20
_EXPREL2_SERIES = np.array([1 / math.factorial(n + 2) for n in range(12, -1, -1)])  # highest power first

_STIRLING_SERIES_LIMIT = 1 / 12  # up to here, the first term that the series leaves out is below 1e-16

_MILLS_FRACTION_FROM = 7  # the slope z * ratio - 1 cancels as z grows, while the continued fraction converges faster
_MILLS_FRACTION_TERMS = 20


class Survival(NamedTuple):
    """A survival function ``S`` at one point."""

    log: float
    hazard: float
    log_hazard: float
    by_tail: float  # d log S / d log tail, for the tail that S was found from


@fused
def exprel2(y: float) -> tuple[float, float]:
    """``(exp(y) - 1 - y) / y**2`` and its derivative."""
    if abs(y) > _EXPREL2_SERIES_LIMIT:
        inverse = 1 / y
        exprel = (exp(y) - 1) * inverse
        value = (exprel - 1) * inverse
        return value, (exprel - 2 * value) * inverse
    value = slope = 0.0
    for n in range(_EXPREL2_SERIES.size):
        slope = slope * y + value
        value = value * y + _EXPREL2_SERIES[n]
    return value, slope


@inlined
def softplus(x: float) -> float:
    """``log(1 + exp(x))``."""
    return max(x, 0.0) + log1p(exp(-abs(x)))


@helper
def stirling(q: float) -> tuple[float, float]:
    """The error of Stirling's formula for ``lgamma(1 / q)``, and its derivative in ``q``.

    With ``a = 1 / q``, the error is ``lgamma(a) - (a - 1/2) log(a) + a - log(2 pi) / 2``. The recurrence
    ``error(a) = error(a + 1) + (a + 1/2) log(1 + 1/a) - 1`` steps ``a`` up to where the asymptotic series is exact.
    """
    value = by_a = 0.0
    r = q  # 1 / a, as a is stepped up
    while r > _STIRLING_SERIES_LIMIT:
        a = 1 / r
        log_step = math.log1p(r)
        value += (a + 0.5) * log_step - 1
        by_a += log_step - (1 + 0.5 * r) * r / (1 + r)
        r /= 1 + r
    t = r * r
    value += r * (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t * (1 / 1680 - t * (1 / 1188 - t * 691 / 360360)))))
    series_by_r = 1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t * (1 / 132 - t * 691 / 32760))))
    if r == q:
        return value, series_by_r
    return value, (series_by_r * t - by_a) / (q * q)


@helper
def mills(z: float) -> tuple[float, float]:
    """The normal tail over its density at ``z >= 0``, and the derivative.

    Far out it is Laplace's continued fraction, ``1 / (z + 1 / (z + 2 / (z + ...)))``.
    """
    if z < _MILLS_FRACTION_FROM:
        ratio = math.sqrt(math.pi / 2) * math.erfc(z * math.sqrt(0.5)) * math.exp(0.5 * z * z)
        return ratio, z * ratio - 1
    rest = 0.0
    for n in range(_MILLS_FRACTION_TERMS, 0, -1):
        rest = n / (z + rest)
    ratio = 1 / (z + rest)
    return ratio, -rest * ratio


@inlined
def survival(log_density: float, is_right: bool, ratio: float) -> Survival:
    """The survival function, from either tail given as ``density * ratio``.

    It is the density times the ratio, or 1 less the tail. One logarithm serves both, so that a loop vectorises.
    """
    density = exp(log_density)
    tail = density * ratio
    factor = ratio if is_right else 1 - tail
    inverse = 1 / factor
    lost_to_rounding = (-tail - (factor - 1)) * inverse
    log_factor = log_plus(factor, 0.0 if is_right else lost_to_rounding)
    return Survival(
        log=log_factor + (log_density if is_right else 0.0),
        hazard=inverse * (1.0 if is_right else density),
        log_hazard=(0.0 if is_right else log_density) - log_factor,
        by_tail=1.0 if is_right else -tail * inverse,
    )
