"""Floating-point numbers as the short decimals that people write."""

import numpy as np

from bayesfrail._types import Array

FLOAT32_DIGITS = 7  # about as many significant digits as a float32 holds; any decimal with one fewer survives it
_MAX_EXACT_POWER = 22  # of ten, in float64


def round_significant(values: Array, digits: int) -> Array:
    """Round to significant digits. A value too large or too small for that to be exact stays as it is."""
    with np.errstate(all="ignore"):
        decimals = digits - 1 - np.floor(np.log10(np.abs(values)))
        exact = (decimals >= 0) & (decimals <= _MAX_EXACT_POWER)
        scale = 10.0**decimals
        return np.where(exact, np.round(values * scale) / scale, values)


def to_decimal_float64(values: Array) -> Array:
    """Convert to float64. A float32 becomes the short decimal that it stands for: 0.3, and not 0.30000001192."""
    wide = values.astype(np.float64)
    if values.dtype != np.float32:
        return wide
    result = wide
    for digits in (FLOAT32_DIGITS, FLOAT32_DIGITS - 1):  # the shorter wins if both give the same float32
        short = round_significant(wide, digits)
        result = np.where(short.astype(np.float32) == values, short, result)
    return result
