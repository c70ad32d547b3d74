"""``exp``, ``log`` and their relatives, in forms that vectorise. Each is within 2 units in the last place.

The C library's functions are calls, so a loop that has one runs a number at a time. These are polynomials that are
inlined into the loop, and their branches only choose between numbers that have both been worked out.
"""

import math

import numpy as np

from bayesfrail.kernels.jit import fused
from bayesfrail.kernels.machine import bits_of, from_bits

# The layout of a float.
_FRACTION_BITS = 52
_BIAS = 1023
_LEAST_NORMAL = 2.0**-1022

# log(2) in two parts. The first ends in 21 zero bits, so its product with any exponent is exact.
_LOG_2_HIGH = 6.93147180369123816490e-01
_LOG_2_LOW = 1.90821492927058770002e-10
_PER_LOG_2 = 1 / math.log(2)

_ROUNDER = 1.5 * 2.0**_FRACTION_BITS  # adding this rounds to a whole number, which is then in the sum's lowest bits
_UNDERFLOWS = -746.0  # exp is 0 below this
_OVERFLOWS = 710.0  # and infinite above this
_LOST_BESIDE_ONE = 40.0  # exp of minus this is below the rounding error of 1

# Twelve terms each. Over the reduced ranges, the first that is left out is below 1e-17.
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(2, 14))  # (exp(r) - 1 - r) / r**2
_ATANH_SERIES = tuple(2 / n for n in range(3, 27, 2))  # (2 atanh(s) - 2 s) / s**3, in s**2

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LIFT = 54  # so many doublings make any subnormal number normal


@fused
def _polynomial(c: tuple[float, ...], x: float) -> float:
    """With the coefficients ``c``, by Estrin's scheme, in which few steps wait for another."""
    x2 = x * x
    x4 = x2 * x2
    low = (c[0] + x * c[1]) + x2 * (c[2] + x * c[3])
    middle = (c[4] + x * c[5]) + x2 * (c[6] + x * c[7])
    high = (c[8] + x * c[9]) + x2 * (c[10] + x * c[11])
    return low + x4 * (middle + x4 * high)


@fused
def _power_of_two(k: int) -> float:
    return from_bits((k + _BIAS) << _FRACTION_BITS)


@fused
def _reduce(x: float) -> tuple[int, float, float]:
    """``k`` such that ``r = x - k log(2)`` is least, and ``expm1(r)`` as a head and a far smaller tail."""
    shifted = x * _PER_LOG_2 + _ROUNDER
    whole = shifted - _ROUNDER
    head = x - whole * _LOG_2_HIGH
    correction = whole * _LOG_2_LOW
    r = head - correction
    return bits_of(shifted) - bits_of(_ROUNDER), head, r * r * _polynomial(_EXP_SERIES, r) - correction


@fused
def _clip(x: float, low: float, high: float) -> float:
    """NaN passes through."""
    x = low if x < low else x
    return high if x > high else x


@fused
def exp(x: float) -> float:
    """``2**k exp(r)``. The power is applied in two halves, each of which is a normal number."""
    k, head, tail = _reduce(_clip(x, _UNDERFLOWS, _OVERFLOWS))
    half = k >> 1
    return (1 + (head + tail)) * _power_of_two(half) * _power_of_two(k - half)


@fused
def expm1(x: float) -> float:
    """``exp(x) - 1``, as ``2**k (1 - 2**-k + expm1(r))``."""
    k, head, tail = _reduce(_clip(x, -_LOST_BESIDE_ONE, _OVERFLOWS))
    half = k >> 1
    leading = 1 - _power_of_two(-min(k, _BIAS - 1))
    return ((leading + head) + tail) * _power_of_two(half) * _power_of_two(k - half)


@fused
def log_plus(x: float, extra: float) -> float:
    """``log(x)``, plus something near its rounding error.

    With ``x = 2**k (1 + f)`` and ``1 + f`` within a factor of root 2 of 1, ``log(1 + f) = 2 atanh(f / (2 + f))``. Its
    first two terms in ``f`` are taken out, so that the division's rounding touches only what is small.
    """
    is_subnormal = x < _LEAST_NORMAL
    bits = bits_of(x * 2.0**_LIFT if is_subnormal else x)
    exponent = (bits - _ROOT_HALF_BITS) >> _FRACTION_BITS
    f = from_bits(bits - (exponent << _FRACTION_BITS)) - 1
    k = from_bits(bits_of(_ROUNDER) + exponent) - (_ROUNDER + _LIFT if is_subnormal else _ROUNDER)

    s = f / (2 + f)
    square = s * s
    half_square = 0.5 * f * f
    small = s * (half_square + square * _polynomial(_ATANH_SERIES, square)) + (k * _LOG_2_LOW + extra)
    value = k * _LOG_2_HIGH + (f - (half_square - small))

    value = value if x < math.inf else x
    out_of_range = -math.inf if x == 0 else math.nan
    return value if x > 0 else out_of_range


@fused
def log(x: float) -> float:
    """The natural logarithm."""
    return log_plus(x, 0.0)


@fused
def log1p(x: float) -> float:
    """``log(1 + x)``, with what the sum's rounding lost put back."""
    rounded = 1 + x
    return log_plus(rounded, (x - (rounded - 1)) / rounded)
