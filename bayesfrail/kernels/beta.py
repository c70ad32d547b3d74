"""The incomplete beta function with its shape derivatives: the tails of the generalized F law."""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.jit import helper, kernel
from bayesfrail.kernels.special import HALF_LOG_2PI, softplus, stirling, survival


@helper
def normaliser(a: float, b: float) -> tuple[float, float, float]:
    """Stirling's error in ``-log B(a, b)``, and its partial derivatives in ``log a`` and ``log b``."""
    (both, d_both), (first, d_first), (second, d_second) = stirling(1 / (a + b)), stirling(1 / a), stirling(1 / b)
    d_both /= (a + b) ** 2
    return both - first - second - HALF_LOG_2PI, d_first / a - a * d_both, d_second / b - b * d_both


@helper
def _fraction(a: float, b: float, x: float, x_a: float) -> tuple[float, float, float]:
    """The lower tail over ``x**a (1 - x)**b / B(a, b)``, and the derivatives of its log in ``log a`` and ``log b``.

    ``log x`` moves at the rate ``x_a`` with ``log a``, and at the opposite rate with ``log b``.
    """
    c, c_a, c_b = 1.0, 0.0, 0.0
    d, d_a, d_b = 0.0, 0.0, 0.0
    value, by_a, by_b = a, 1.0, 0.0
    quiet, noise = 0, 1e-15 + 1e-17 * (a + b)  # rounding error grows with the shapes
    for n in range(1, 50_000):
        m, below = n // 2, 1 / ((a + n - 1) * (a + n))
        if n % 2:
            term = -(a + m) * (a + b + m) * x * below
            term_a, term_b = term * (a / (a + m) + a / (a + b + m)), term * b / (a + b + m)
        else:
            term, term_a, term_b = m * (b - m) * x * below, 0.0, m * b * x * below
        term_a += term * (x_a - a * (2 * (a + n) - 1) * below)
        term_b -= term * x_a
        new_d = 1 / (1 + term * d)  # c_a, d_a and the like are derivatives of logs
        d_a, d_b = -new_d * d * (term_a + term * d_a), -new_d * d * (term_b + term * d_b)
        inverse = 1 / (c + term)
        c_a, c_b = (term_a - term * c_a) * inverse, (term_b - term * c_b) * inverse
        c, d = 1 + term / c, new_d
        value, by_a, by_b = value * c * d, by_a + c_a + d_a, by_b + c_b + d_b
        small = abs(c * d - 1) < noise and abs(c_a + d_a) + abs(c_b + d_b) < 100 * noise * (1 + abs(c_a) + abs(c_b))
        quiet = quiet + 1 if small else 0
        if quiet == 2 or value != value:
            return 1 / value, -by_a, -by_b
    return math.nan, math.nan, math.nan


@helper
def tail(y: float, a: float, b: float) -> tuple[float, float, float, float, bool, float, float, float]:
    """The law of ``y = log F``, with ``2a`` and ``2b`` degrees of freedom, in units of ``sqrt(1/a + 1/b)``.

    Returns the log density, less ``normaliser``, with its derivatives in ``y``, ``log a`` and ``log b``; whether the
    tail found is the right one; that tail over the density; and the derivatives of the ratio's log.
    """
    p, r, logit = a / (a + b), b / (a + b), y + math.log(a / b)
    x, rest = math.exp(-softplus(-logit)), math.exp(-softplus(logit))
    # grow = log((1 - r) / x) and fall = log(r / (1 - x)), each found where it is the smaller
    if a <= b:
        fall = math.log1p(p * math.expm1(y)) if y < 30 else softplus(logit) + math.log(r)
        grow = fall - y
    else:
        grow = math.log1p(r * math.expm1(-y)) if y > -30 else softplus(-logit) + math.log(p)
        fall = grow + y
    log_f, f_y = -a * grow - b * fall, a * rest - b * x
    f_a, f_b = f_y - a * grow, -f_y - b * fall
    unit = math.sqrt(1 / a + 1 / b)
    right = x * (b + 1) > rest * (a + 1)
    if right:
        ratio, by_b, by_a = _fraction(b, a, rest, x)
    else:
        ratio, by_a, by_b = _fraction(a, b, x, rest)
    return log_f, f_y, f_a, f_b, right, ratio / unit, by_a + r / 2, by_b + p / 2


@kernel("f2 f1 f1")
def log_betainc(x: Array, first: Array, second: Array) -> tuple[Array, Array, Array, Array]:
    """The log of the regularised incomplete beta, and its partial derivatives in ``x`` and the two shapes."""
    value, d_x = np.full(x.shape, np.nan), np.full(x.shape, np.nan)
    d_a, d_b = np.full(x.shape, np.nan), np.full(x.shape, np.nan)
    for m in range(x.shape[0]):
        a, b = first[m], second[m]
        if not (a > 0 and b > 0):
            continue
        constant, constant_a, constant_b = normaliser(a, b)
        for i in range(x.shape[1]):
            at = x[m, i]
            if at == 0 or at == 1:
                value[m, i], d_a[m, i], d_b[m, i] = math.log(at), 0.0, 0.0
                d_x[m, i] = math.inf if at == 0 else a * 0.0 ** (b - 1)
            elif 0 < at < 1:
                log_f, _, f_a, f_b, right, ratio, by_a, by_b = tail(math.log(at / (1 - at) * b / a), a, b)
                value[m, i], hazard, factor = survival(log_f + constant, not right, ratio)
                by_y = hazard / math.sqrt(1 / a + 1 / b)
                d_x[m, i] = by_y / (at * (1 - at))
                d_a[m, i] = (factor * (f_a + constant_a + by_a) - by_y) / a
                d_b[m, i] = (factor * (f_b + constant_b + by_b) + by_y) / b
    return value, d_x, d_a, d_b
