"""``exp``, ``log`` and their relatives, in forms that vectorise. Each is within 2 units in the last place.

The C library's functions are calls, so a loop that has one runs a number at a time. These are polynomials that are
inlined into the loop, and their branches only choose between numbers that have both been computed. The speed of such a
loop is limited by its longest chain of dependent operations, so the sums are grouped to keep that short.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from bayesfrail.kernels._numba.intrinsics import float_from_bits, float_to_bits
from bayesfrail.kernels._numba.jit import inlined_fma

# The layout of a float.
_FRACTION_BITS = 52
_BIAS = 1023
_MIN_NORMAL = 2.0**-1022

# log(2) in two parts. The first ends in 21 zero bits, so its product with any exponent is exact.
_LOG_2_HIGH = 6.93147180369123816490e-01
_LOG_2_LOW = 1.90821492927058770002e-10
_INVERSE_LOG_2 = 1 / math.log(2)

_ROUNDER = 1.5 * 2.0**_FRACTION_BITS  # adding this rounds to a whole number, which is then in the sum's lowest bits
_UNDERFLOWS = -746.0  # exp is 0 below this
_OVERFLOWS = 710.0  # and infinite above this
_MAX_NORMAL_X = 700.0  # within this of 0, exp is a normal number. Subnormal ones are slow.
_LOST_BESIDE_ONE = 40.0  # exp of minus this is below the rounding error of 1

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_SUBNORMAL_SHIFT = 54  # this many doublings make any subnormal number normal


def _economised(taylor: list[float], n_terms: int, low: float, high: float) -> tuple[float, ...]:
    """Return ``n_terms`` coefficients that approximate a longer series on ``[low, high]``: Lanczos's economisation."""
    omitted = Polynomial([0.0] * n_terms + taylor[n_terms:]).convert(kind=Chebyshev, domain=[low, high])
    adjustment = omitted.truncate(n_terms).convert(kind=Polynomial)
    return tuple(np.add(taylor[:n_terms], adjustment.coef).tolist())


# The reduced ranges. Over them, what a series leaves out is below 2e-17.
_MAX_R = math.log(2) / 2
_MAX_S = (math.sqrt(2) - 1) / (math.sqrt(2) + 1)
# (exp(r) - 1 - r) / r**2
_EXP_SERIES = _economised([1 / math.factorial(n) for n in range(2, 16)], 10, -_MAX_R, _MAX_R)
# (2 atanh(s) - 2 s) / s**3, in s**2
_ATANH_SERIES = _economised([2 / n for n in range(3, 27, 2)], 8, 0.0, _MAX_S**2)


@inlined_fma
def _polynomial_8(c: tuple[float, ...], x: float) -> float:
    """Evaluate the first eight terms of the polynomial with the coefficients ``c``, by Estrin's scheme."""
    x2 = x * x
    low = (c[0] + x * c[1]) + x2 * (c[2] + x * c[3])
    high = (c[4] + x * c[5]) + x2 * (c[6] + x * c[7])
    return low + (x2 * x2) * high


@inlined_fma
def _polynomial_10(c: tuple[float, ...], x: float) -> float:
    x4 = (x * x) * (x * x)
    return _polynomial_8(c, x) + (x4 * x4) * (c[8] + x * c[9])


@inlined_fma
def _reduce(x: float) -> tuple[float, float, float]:
    """Return the integer ``k`` that minimises ``|r|`` in ``x = k log(2) + r``; ``r``; and its exact leading part."""
    k = (x * _INVERSE_LOG_2 + _ROUNDER) - _ROUNDER
    head = x - k * _LOG_2_HIGH
    return k, head - k * _LOG_2_LOW, head


@inlined_fma
def _split_power_of_two(k: float) -> tuple[float, float]:
    """Return two normal numbers whose product is ``2**k``. Only the lowest bits of the sum reach the exponents."""
    exponents = float_to_bits(k + (_ROUNDER + 2 * _BIAS))
    half = exponents >> 1
    return float_from_bits(half << _FRACTION_BITS), float_from_bits((exponents - half) << _FRACTION_BITS)


@inlined_fma
def _clip(x: float, low: float, high: float) -> float:
    """Clip ``x`` to ``[low, high]``, letting NaN pass through."""
    x = low if x < low else x
    return high if x > high else x


@inlined_fma
def exp(x: float) -> float:
    """Return ``exp(x)``, as ``2**k exp(r)``."""
    k, r, _ = _reduce(_clip(x, _UNDERFLOWS, _OVERFLOWS))
    first, second = _split_power_of_two(k)
    excess = r + r * r * _polynomial_10(_EXP_SERIES, r)
    return (first + first * excess) * second


@inlined_fma
def fast_exp(x: float) -> float:
    """Return ``exp(x)`` more quickly: never below ``exp(-700)``, and infinite above ``exp(700)``."""
    k, r, _ = _reduce(-_MAX_NORMAL_X if x < -_MAX_NORMAL_X else x)
    scale = float_from_bits(float_to_bits(k + (_ROUNDER + _BIAS)) << _FRACTION_BITS)
    value = scale + scale * (r + r * r * _polynomial_10(_EXP_SERIES, r))
    return math.inf if x > _MAX_NORMAL_X else value


@inlined_fma
def expm1(x: float) -> float:
    """Return ``exp(x) - 1``, as ``2**k (1 - 2**-k + expm1(r))``."""
    k, r, head = _reduce(_clip(x, -_LOST_BESIDE_ONE, _OVERFLOWS))
    first, second = _split_power_of_two(k)
    first_inverse, second_inverse = _split_power_of_two(-k)
    leading = 1 - first_inverse * second_inverse
    tail = r * r * _polynomial_10(_EXP_SERIES, r) - k * _LOG_2_LOW
    return ((leading + head) + tail) * first * second


@inlined_fma
def log_with_correction(x: float, correction: float) -> float:
    """Return ``log(x) + correction``, for a correction about as small as the rounding error.

    With ``x = 2**k (1 + f)`` and ``1 + f`` within a factor of root 2 of 1, ``log(1 + f) = 2 atanh(f / (2 + f))``. Its
    first two terms in ``f`` are taken out, so that the division's rounding touches only what is small.
    """
    is_subnormal = x < _MIN_NORMAL
    bits = float_to_bits(x * 2.0**_SUBNORMAL_SHIFT if is_subnormal else x)
    exponent = (bits - _ROOT_HALF_BITS) >> _FRACTION_BITS
    mantissa = float_from_bits(bits - (exponent << _FRACTION_BITS))
    k = float_from_bits(float_to_bits(_ROUNDER) + exponent) - (
        _ROUNDER + _SUBNORMAL_SHIFT if is_subnormal else _ROUNDER
    )

    f = mantissa - 1
    s = f / (mantissa + 1)
    square = s * s
    half_square = 0.5 * f * f
    early = s * half_square + (k * _LOG_2_LOW + correction - half_square)
    small = (s * square) * _polynomial_8(_ATANH_SERIES, square) + early
    value = (k * _LOG_2_HIGH + f) + small

    below_range = -math.inf if x == 0 else math.nan
    special_value = x if x > 0 else below_range
    return value if 0 < x < math.inf else special_value


@inlined_fma
def log(x: float) -> float:
    """Return the natural logarithm."""
    return log_with_correction(x, 0.0)


@inlined_fma
def log1p(x: float) -> float:
    """Return ``log(1 + x)``, corrected for the rounding of the sum."""
    rounded = 1 + x
    return log_with_correction(rounded, (x - (rounded - 1)) / rounded)
