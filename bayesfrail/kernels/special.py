"""Elementary special functions, each free of cancellation near its removable singularity."""

import math

from bayesfrail.kernels.jit import helper

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
TINY = 1e-300
_EXPREL2 = tuple(1 / math.factorial(n + 2) for n in range(12, -1, -1))


@helper
def exprel2(y: float) -> tuple[float, float]:
    """``(exp(y) - 1 - y) / y**2`` and its derivative."""
    if abs(y) > 0.25:
        inverse = 1 / y
        first = (math.exp(y) - 1) * inverse
        value = (first - 1) * inverse
        return value, (first - 2 * value) * inverse
    value = slope = 0.0
    for coefficient in _EXPREL2:
        slope = slope * y + value
        value = value * y + coefficient
    return value, slope


@helper
def softplus(x: float) -> float:
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@helper
def stirling(q: float) -> tuple[float, float]:
    """The error of Stirling's formula for ``lgamma(1 / q)``, and its derivative in ``q``."""
    value = slope = 0.0
    r = q
    while r > 1 / 12:  # step the argument up to where the asymptotic series is exact
        a, step = 1 / r, math.log1p(r)
        value += (a + 0.5) * step - 1
        slope += step - (1 + 0.5 * r) * r / (1 + r)
        r /= 1 + r
    t = r * r
    value += r * (1 / 12 - t * (1 / 360 - t * (1 / 1260 - t * (1 / 1680 - t * (1 / 1188 - t * 691 / 360360)))))
    series = 1 / 12 - t * (1 / 120 - t * (1 / 252 - t * (1 / 240 - t * (1 / 132 - t * 691 / 32760))))
    return value, series if r == q else (series * t - slope) / (q * q)


@helper
def mills(z: float) -> tuple[float, float]:
    """The normal tail over its density at ``z >= 0``, and the derivative."""
    if z < 7:
        ratio = math.sqrt(math.pi / 2) * math.erfc(z * math.sqrt(0.5)) * math.exp(0.5 * z * z)
        return ratio, z * ratio - 1
    rest = 0.0
    for n in range(20, 0, -1):
        rest = n / (z + rest)
    ratio = 1 / (z + rest)
    return ratio, -rest * ratio


@helper
def survival(log_f: float, right: bool, ratio: float) -> tuple[float, float, float]:
    """Log survival, hazard, and ``d log S / d log tail``, from one tail given as ``density * ratio``."""
    if right:
        return log_f + math.log(ratio), 1 / ratio, 1.0
    density = math.exp(log_f)
    tail = density * ratio
    inverse = 1 / (1 - tail)
    return math.log1p(-tail), density * inverse, -tail * inverse
