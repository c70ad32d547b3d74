"""The frailty integrals that have a closed form: no frailty, gamma and inverse Gaussian.

Each kernel fills ``log((-1)**d L^(d)(s))`` and its derivatives, for clusters with ``d`` events and the summed
cumulative hazard ``s``. ``L`` is the Laplace transform; ``kernels.frailty.laplace_transform`` gives the signatures.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, kernel_helper
from bayesfrail.kernels.frailty.laplace_transform import (
    ClusterLogIntegral,
    check_edge_case,
    conditional_mean_kernel,
    laplace_transform_kernel,
    tabulator,
)
from bayesfrail.kernels.special.elementary import log

_GAMMA_SERIES_LIMIT = 1e-3  # below this theta * s, six terms of the series are exact to rounding error
# The rows of the gamma distribution's table of rising factorials.
_LOG = 0
_GRAD_THETA = 1

_LARGE_PRODUCT = 1e100  # a running product is moved into its log here, long before it can overflow


@laplace_transform_kernel()
def degenerate(
    events: Array, s: Array, theta: float, table: Array, value: Array, grad_s: Array, grad_theta: Array
) -> None:
    """Fill the log integrals without a frailty: ``L = exp(-s)``."""
    for i in range(s.size):
        zero = 0.0 if (events[i] >= 0) & (s[i] >= 0) else math.nan
        value[i] = zero - s[i]
        grad_s[i] = zero - 1
        grad_theta[i] = zero


@inlined
def _gamma_exponent(s: float, theta: float, shape: float, inverse: float, log_sum: float) -> tuple[float, float, float]:
    """Return ``log(1 + theta s)``, ``-log L`` (which is that over ``theta``) and ``d log L / d theta``.

    ``shape`` is ``1 / theta``. ``inverse`` and ``log_sum`` are the reciprocal and log of the rounded ``1 + theta s``.
    """
    x = theta * s
    log_base = log_sum + (x - ((1 + x) - 1)) * inverse
    if x < _GAMMA_SERIES_LIMIT:
        grad_log_laplace = s * s * (1 / 2 - x * (2 / 3 - x * (3 / 4 - x * (4 / 5 - x * (5 / 6 - x * (6 / 7))))))
        exponent = s * inverse + theta * grad_log_laplace
    else:
        exponent = log_base * shape
        grad_log_laplace = (exponent - s * inverse) * shape
    return log_base, exponent, grad_log_laplace


@tabulator
def rising_factorials(events: Array, theta: float) -> Array:
    """Return a table whose column ``d`` holds ``log(prod(1 + k theta for k < d))`` and its derivative in ``theta``."""
    max_events = 1
    for i in range(events.size):
        max_events = max(max_events, events[i])
    rising = np.empty((2, max_events + 1))
    rising[_LOG, 0] = rising[_LOG, 1] = rising[_GRAD_THETA, 0] = rising[_GRAD_THETA, 1] = 0.0
    for k in range(1, max_events):
        rising[_LOG, k + 1] = rising[_LOG, k] + math.log1p(k * theta)
        rising[_GRAD_THETA, k + 1] = rising[_GRAD_THETA, k] + k / (1 + k * theta)
    return rising


@laplace_transform_kernel(table=rising_factorials)
def gamma(events: Array, s: Array, theta: float, rising: Array, value: Array, grad_s: Array, grad_theta: Array) -> None:
    """Fill the log integrals of a gamma frailty of mean 1 and variance ``theta``.

    ``L = (1 + theta s)**(-1 / theta)``. Event ``k``, counting from 0, multiplies the integral by
    ``(1 + k theta) / (1 + theta s)``.
    """
    for i in range(s.size):  # a separate loop, so that the rest vectorises
        column = np.uint64(max(events[i], 0))
        value[i] = rising[_LOG, column]
        grad_theta[i] = rising[_GRAD_THETA, column]
    for i in range(s.size):  # separate too, since short loops overlap better; grad_s holds the logs meanwhile
        grad_s[i] = log(1 + theta * s[i])
    shape = 1 / theta
    for i in range(s.size):
        d = events[i]
        inverse = 1 / (1 + theta * s[i])
        log_base, exponent, grad_log_laplace = _gamma_exponent(s[i], theta, shape, inverse, grad_s[i])
        integral = ClusterLogIntegral(
            value=value[i] - exponent - d * log_base,
            grad_exposure=-(1 + d * theta) * inverse,
            grad_theta=grad_theta[i] - d * s[i] * inverse + grad_log_laplace,
        )
        is_edge_case, edge_value = check_edge_case(d, s[i], theta >= 0)
        value[i], grad_s[i], grad_theta[i] = (
            ClusterLogIntegral(edge_value, edge_value, edge_value) if is_edge_case else integral
        )


@conditional_mean_kernel
def gamma_mean(d: int, s: float, theta: float, table: Array) -> float:
    return (1 + d * theta) / (1 + s * theta)


@kernel_helper
def _invgauss(d: int, s: float, theta: float) -> ClusterLogIntegral:
    """Return one cluster's log integral under an inverse Gaussian frailty.

    It is ``log(L y[d - 1](theta / root) / root**d)``, where ``root = sqrt(1 + 2 theta s)``. The Bessel polynomials
    ``y`` obey ``y[n](x) = (2 n - 1) x y[n - 1](x) + y[n - 2](x)``, and are built from the ratios of successive ones.
    """
    root = math.sqrt(1 + 2 * theta * s)
    x = theta / root
    exponent = 2 * s / (1 + root)  # -log L

    ratio = product = 1.0
    grad_ratio = log_y = slope = 0.0  # slope is the derivative of log y in x
    for n in range(1, d):
        grad_ratio = 2 * n - 1 - grad_ratio / (ratio * ratio)
        ratio = (2 * n - 1) * x + 1 / ratio
        product *= ratio
        slope += grad_ratio / ratio
        if product > _LARGE_PRODUCT:
            log_y += math.log(product)
            product = 1.0
    log_y += math.log(product)

    value = log_y - exponent - 0.5 * d * math.log1p(2 * theta * s)
    grad_s = -(1 + x * (d + x * slope)) / root
    from_events = (slope * (1 + theta * s) / root - d * s) / root
    grad_theta = (0.5 * exponent * exponent + from_events) / root
    return ClusterLogIntegral(value, grad_s, grad_theta)


@laplace_transform_kernel()
def invgauss(
    events: Array, s: Array, theta: float, table: Array, value: Array, grad_s: Array, grad_theta: Array
) -> None:
    """Fill the log integrals of an inverse Gaussian frailty of mean 1 and variance ``theta``.

    ``log L = (1 - sqrt(1 + 2 theta s)) / theta``.
    """
    for i in range(s.size):
        is_edge_case, edge_value = check_edge_case(events[i], s[i], theta >= 0)
        integral = (
            ClusterLogIntegral(edge_value, edge_value, edge_value)
            if is_edge_case
            else _invgauss(events[i], s[i], theta)
        )
        value[i], grad_s[i], grad_theta[i] = integral


@conditional_mean_kernel
def invgauss_mean(d: int, s: float, theta: float, table: Array) -> float:
    return -_invgauss(d, s, theta).grad_exposure
