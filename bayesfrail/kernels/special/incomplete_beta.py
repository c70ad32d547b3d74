"""The incomplete beta function with its shape derivatives: the tails of the generalized F distribution.

``F`` has ``2a`` and ``2b`` degrees of freedom and ``y = log F``, so that ``x = a F / (a F + b)`` is beta distributed.
Densities are those of ``y`` in units of ``sqrt(1/a + 1/b)``, which tend to the standard normal's as the shapes grow. A
name that ends in ``_a`` or ``_b`` is a derivative in ``log a`` or ``log b``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, kernel, kernel_helper
from bayesfrail.kernels.special.cancellation_free import HALF_LOG_2PI, softplus, stirling_error, survival_from_tail

_MAX_TERMS = 50_000
_CONVERGED_TERMS = 2  # odd and even terms differ in form, so one of each must change nothing
_FAR_Y = 30  # past this, a form without exp(|y|) is used, since that may overflow


class BetaLogNormalizer(NamedTuple):
    """The constant term of the log density."""

    value: float
    grad_log_a: float
    grad_log_b: float


class UnnormalizedLogDensity(NamedTuple):
    """The log density, less its constant term."""

    value: float
    grad_y: float
    grad_log_a: float
    grad_log_b: float


class BetaTail(NamedTuple):
    """One tail of the distribution at ``y``."""

    log_density: UnnormalizedLogDensity
    is_right: bool
    ratio: float  # the tail over the density
    log_ratio_grad_log_a: float  # of the ratio's log
    log_ratio_grad_log_b: float


@kernel_helper
def beta_log_normalizer(a: float, b: float) -> BetaLogNormalizer:
    """Return the log density's constant term: Stirling's error in ``-log B(a, b)``, less ``log(2 pi) / 2``."""
    error_sum, slope_sum = stirling_error(1 / (a + b))
    error_first, slope_first = stirling_error(1 / a)
    error_second, slope_second = stirling_error(1 / b)
    slope_sum /= (a + b) ** 2
    value = error_sum - error_first - error_second - HALF_LOG_2PI
    return BetaLogNormalizer(
        value, grad_log_a=slope_first / a - a * slope_sum, grad_log_b=slope_second / b - b * slope_sum
    )


@kernel_helper
def _numerator(n: int, a: float, b: float, x: float, log_x_a: float) -> tuple[float, float, float]:
    """Return the continued fraction's ``n``-th numerator, and its derivatives in ``log a`` and ``log b``."""
    m = n // 2
    inverse = 1 / ((a + n - 1) * (a + n))
    if n % 2:
        term = -(a + m) * (a + b + m) * x * inverse
        term_a = term * (a / (a + m) + a / (a + b + m))
        term_b = term * b / (a + b + m)
    else:
        term = m * (b - m) * x * inverse
        term_a = 0.0
        term_b = m * b * x * inverse
    term_a += term * (log_x_a - a * (2 * (a + n) - 1) * inverse)
    term_b -= term * log_x_a
    return term, term_a, term_b


@kernel_helper
def _continued_fraction(a: float, b: float, x: float, log_x_a: float) -> tuple[float, float, float]:
    """Return the lower tail over ``x**a (1 - x)**b / B(a, b)``, and its log's derivatives in ``log a`` and ``log b``.

    It is ``1 / (a (1 + term[1] / (1 + term[2] / ...)))``. By Lentz's method, each term multiplies that denominator by
    ``c d``: the ratio of successive convergents' numerators, and the inverse ratio of their denominators.

    ``log_x_a`` is the derivative of ``log x`` in ``log a``, and minus its derivative in ``log b``.
    """
    c = 1.0
    d = 0.0
    log_c_a = log_c_b = log_d_a = log_d_b = 0.0
    value = a
    log_value_a = 1.0
    log_value_b = 0.0
    noise = 1e-15 + 1e-17 * (a + b)  # rounding error grows with the shapes
    n_converged = 0
    for n in range(1, _MAX_TERMS):
        term, term_a, term_b = _numerator(n, a, b, x, log_x_a)

        new_d = 1 / (1 + term * d)
        log_d_a = -new_d * d * (term_a + term * log_d_a)
        log_d_b = -new_d * d * (term_b + term * log_d_b)
        d = new_d

        inverse = 1 / (c + term)
        log_c_a = (term_a - term * log_c_a) * inverse
        log_c_b = (term_b - term * log_c_b) * inverse
        c = 1 + term / c

        value = value * c * d
        log_value_a = log_value_a + log_c_a + log_d_a
        log_value_b = log_value_b + log_c_b + log_d_b

        slope_change = abs(log_c_a + log_d_a) + abs(log_c_b + log_d_b)
        slope_noise = 100 * noise * (1 + abs(log_c_a) + abs(log_c_b))
        if abs(c * d - 1) < noise and slope_change < slope_noise:
            n_converged += 1
        else:
            n_converged = 0
        if n_converged == _CONVERGED_TERMS or math.isnan(value):
            return 1 / value, -log_value_a, -log_value_b
    return math.nan, math.nan, math.nan


@inlined
def beta_tail(y: float, a: float, b: float) -> BetaTail:
    """Return the log density at ``y``, and the tail for which the continued fraction converges quickly."""
    p = a / (a + b)
    r = b / (a + b)
    logit = y + math.log(a / b)
    x = math.exp(-softplus(-logit))
    rest = math.exp(-softplus(logit))  # 1 - x

    # The log density is -a log(p / x) - b log(r / rest). Those logs differ by y, and the smaller is found directly.
    if a <= b:
        log_r_over_rest = math.log1p(p * math.expm1(y)) if y < _FAR_Y else softplus(logit) + math.log(r)
        log_p_over_x = log_r_over_rest - y
    else:
        log_p_over_x = math.log1p(r * math.expm1(-y)) if y > -_FAR_Y else softplus(-logit) + math.log(p)
        log_r_over_rest = log_p_over_x + y
    log_density = -a * log_p_over_x - b * log_r_over_rest
    grad_y = a * rest - b * x
    density = UnnormalizedLogDensity(
        log_density, grad_y, grad_log_a=grad_y - a * log_p_over_x, grad_log_b=-grad_y - b * log_r_over_rest
    )

    is_right = x * (b + 1) > rest * (a + 1)
    if is_right:
        ratio, log_ratio_b, log_ratio_a = _continued_fraction(b, a, rest, x)
    else:
        ratio, log_ratio_a, log_ratio_b = _continued_fraction(a, b, x, rest)
    unit = math.sqrt(1 / a + 1 / b)
    return BetaTail(
        density,
        is_right,
        ratio / unit,
        log_ratio_grad_log_a=log_ratio_a + r / 2,
        log_ratio_grad_log_b=log_ratio_b + p / 2,
    )


@kernel("f2 f1 f1")
def log_betainc(x: Array, first: Array, second: Array) -> tuple[Array, Array, Array, Array]:
    """Return the log of the regularised incomplete beta, and its partial derivatives in ``x`` and the two shapes.

    ``x`` and the results are ``(n_shapes, n_points)``, and the shapes ``first`` and ``second`` are ``(n_shapes,)``.
    Arguments out of range give NaN.
    """
    value = np.full(x.shape, np.nan)
    d_x = np.full(x.shape, np.nan)
    d_first = np.full(x.shape, np.nan)
    d_second = np.full(x.shape, np.nan)
    for m in range(x.shape[0]):
        a = first[m]
        b = second[m]
        if not (a > 0 and b > 0):
            continue
        constant = beta_log_normalizer(a, b)
        for i in range(x.shape[1]):
            point = x[m, i]
            if point == 0 or point == 1:
                value[m, i] = math.log(point)
                d_x[m, i] = math.inf if point == 0 else a * 0.0 ** (b - 1)
                d_first[m, i] = d_second[m, i] = 0.0
            elif 0 < point < 1:
                tail = beta_tail(math.log(point / (1 - point) * b / a), a, b)
                # The lower tail is the survival function of -y.
                lower = survival_from_tail(tail.log_density.value + constant.value, not tail.is_right, tail.ratio)
                grad_y = lower.hazard / math.sqrt(1 / a + 1 / b)
                log_tail_a = tail.log_density.grad_log_a + constant.grad_log_a + tail.log_ratio_grad_log_a
                log_tail_b = tail.log_density.grad_log_b + constant.grad_log_b + tail.log_ratio_grad_log_b
                value[m, i] = lower.log_survival
                d_x[m, i] = grad_y / (point * (1 - point))
                d_first[m, i] = (lower.grad_log_tail * log_tail_a - grad_y) / a
                d_second[m, i] = (lower.grad_log_tail * log_tail_b + grad_y) / b
    return value, d_x, d_first, d_second
