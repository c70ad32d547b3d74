"""Elementary special functions, each free of cancellation near its removable singularity."""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail.kernels._numba.jit import inlined, inlined_fma, kernel_helper
from bayesfrail.kernels.special.elementary import exp, log, log1p, log_with_correction

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
TINY = 1e-300  # stands in for 0 where its log or its reciprocal must be finite
MAX_LOG_TIME = 690.0  # keeps a time below 1e300

_EXPREL2_SERIES_LIMIT = 0.25  # up to here, the first term that the series leaves out is about 1e-20
_EXPREL2_SERIES = np.array([1 / math.factorial(n + 2) for n in range(12, -1, -1)])  # highest power first

_STIRLING_STEPS = 12  # from this shape on, the first term that the series leaves out is below 1e-16

_MILLS_FRACTION_MIN_Z = 7  # the slope z * ratio - 1 cancels as z grows, while the continued fraction converges faster
_MILLS_FRACTION_TERMS = 20


class SurvivalValues(NamedTuple):
    """A survival function ``S`` at one point."""

    log_survival: float
    hazard: float
    log_hazard: float
    grad_log_tail: float  # d log S / d log tail, for the tail (S or 1 - S) that S was computed from


@inlined_fma
def exprel2(y: float) -> tuple[float, float]:
    """Return ``(exp(y) - 1 - y) / y**2`` and its derivative."""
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
    """Return ``log(1 + exp(x))``."""
    return max(x, 0.0) + log1p(exp(-abs(x)))


@inlined
def stirling_error(q: float) -> tuple[float, float]:
    """Return the error of Stirling's formula for ``lgamma(1 / q)``, and its derivative in ``q``.

    With ``a = 1 / q``, the error is ``lgamma(a) - (a - 1/2) log(a) + a - log(2 pi) / 2``. Unless ``a`` is large enough
    for the asymptotic series to be exact, ``Gamma(a + 1) = a Gamma(a)`` first takes it a fixed number of steps up.
    """
    is_large = not q > 1 / _STIRLING_STEPS
    a = 1 / q
    r = q if is_large else 1 / (a + _STIRLING_STEPS)
    t = r * r
    series = r * (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t * (1 / 1680 - t * (1 / 1188 - t * 691 / 360360)))))
    series_grad_r = 1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t * (1 / 132 - t * 691 / 32760))))

    product = 1.0  # of (a + k) r over the steps
    product_grad_a = 0.0  # at a constant r
    for k in range(_STIRLING_STEPS):
        product_grad_a = (product_grad_a * (a + k) + product) * r
        product *= (a + k) * r
    log_rise = -log(a * r)
    stepped = series + (a - 0.5) * log_rise - _STIRLING_STEPS - log(product)
    stepped_grad_a = log_rise + 0.5 * (q - r) - product_grad_a / product - series_grad_r * t
    return series if is_large else stepped, series_grad_r if is_large else -stepped_grad_a * a * a


@kernel_helper
def mills_ratio(z: float) -> tuple[float, float]:
    """Return the standard normal's upper tail over its density at ``z >= 0``, and the derivative.

    For large ``z`` it is Laplace's continued fraction, ``1 / (z + 1 / (z + 2 / (z + ...)))``.
    """
    if z < _MILLS_FRACTION_MIN_Z:
        ratio = math.sqrt(math.pi / 2) * math.erfc(z * math.sqrt(0.5)) * math.exp(0.5 * z * z)
        return ratio, z * ratio - 1
    remainder = 0.0
    for n in range(_MILLS_FRACTION_TERMS, 0, -1):
        remainder = n / (z + remainder)
    ratio = 1 / (z + remainder)
    return ratio, -remainder * ratio


@inlined
def survival_from_tail(log_density: float, is_right: bool, ratio: float) -> SurvivalValues:
    """Return the survival function and hazard, from a tail probability given as ``density * ratio``.

    Survival is that tail if ``is_right``, and otherwise 1 less it. One logarithm serves both, so that a loop
    vectorises.
    """
    density = exp(log_density)
    tail = density * ratio
    factor = ratio if is_right else 1 - tail
    inverse = 1 / factor
    lost_to_rounding = (-tail - (factor - 1)) * inverse
    log_factor = log_with_correction(factor, 0.0 if is_right else lost_to_rounding)
    return SurvivalValues(
        log_survival=log_factor + (log_density if is_right else 0.0),
        hazard=inverse * (1.0 if is_right else density),
        log_hazard=(0.0 if is_right else log_density) - log_factor,
        grad_log_tail=1.0 if is_right else -tail * inverse,
    )
