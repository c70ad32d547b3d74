"""Tails of the standard generalized gamma distribution in Prentice's ``(w, Q)`` form.

Throughout, ``q = Q**2``, ``y = Q w`` and ``lam = exp(y)``. The tail is an incomplete gamma function of shape
``a = 1 / q`` at ``x = a lam``. It is always computed as a ratio to the density, which cannot underflow. For ``a >= 12``
and ``lam`` near 1, Temme's uniform expansion gives it at a fixed cost and smoothly through ``Q = 0``; elsewhere the
power series or Legendre's continued fraction converges in a bounded number of terms.

Derivatives of the ratio in ``Q`` are total ones: ``w`` changes at the rate ``dw = dw/dQ`` that the caller chooses, and
``y`` at ``dy = dy/dQ``. Points are computed in a *batch*, one term at a time for all of them, so that the loops
vectorise. That is quicker if they share one ``Q``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import inlined, kernel_helper
from bayesfrail.kernels.special.cancellation_free import HALF_LOG_2PI, exprel2, mills_ratio, stirling_error
from bayesfrail.kernels.special.elementary import exp

_SERIES_TERMS = 64
_SERIES_TOLERANCE = 1e-16  # a term this small, relative to the sum, no longer changes it

_UNIFORM_MAX_Q2 = 1 / 12
_UNIFORM_TERMS = 26

_SMALL_SHAPE_MIN_Q2 = 100  # at shapes below 1 / 100, the eight terms of _ZETA give lgamma(1 + a) to rounding error
_SMALL_SHAPE_TERMS = 21

_MAX_Y = 709  # exp(y) overflows just past this
_MAX_W = 1e150  # w**2 overflows not far past this
_MIN_RATIO = 1e-308  # for a tail whose density is 0: about the least number with a finite reciprocal

# A batch has a column for each point. The caller fills w, dw and Q; a ``prepare_*`` function adds Stirling's error in
# lgamma(a). ``compute_tails`` uses rows 6 to 12 as workspace and fills the rest, which ``tail_at`` reads.
BATCH_SIZE = 128
new_batch = stack_allocator(19, BATCH_SIZE)
W_ROW, DW_DQ_ROW, Q_ROW, _ERROR, STIRLING_GRAD_Q_ROW, _EXP_ERROR = range(6)
_EXPREL2, _D_EXPREL2, _LAM, _DY, _POLY, _POLY_GRAD_ETA, _POLY_GRAD_Q = range(6, 13)
_LOG_DENSITY, _DENSITY_GRAD_W, _DENSITY_GRAD_Q, _IS_RIGHT, _RATIO, _LOG_RATIO_GRAD_Q = range(13, 19)

# A group gathers the points of a batch that need one method. Its rows are their columns in the batch, ``Q``, ``lam``
# and ``dy``; then the method's value, and the derivative of its log in ``Q``.
_new_group = stack_allocator(6, BATCH_SIZE)
_BATCH_INDEX, _GROUP_Q, _GROUP_LAM, _GROUP_DY, _VALUE, _LOG_VALUE_GRAD_Q = range(6)
_new_row = stack_allocator(BATCH_SIZE)
_new_pair = stack_allocator(2, BATCH_SIZE)

# lgamma(1 + a) = -a * (euler - a * (zeta(2) / 2 - a * (zeta(3) / 3 - ...)))
_ZETA = (
    np.euler_gamma,
    1.6449340668482264,
    1.2020569031595942,
    1.0823232337111381,
    1.03692775514337,
    1.0173430619844492,
    1.008349277381923,
    1.0040773561979444,
)


class GengammaLogDensity(NamedTuple):
    """The log density of ``w``, and its partial derivatives."""

    value: float
    grad_w: float
    grad_Q: float


class GengammaTail(NamedTuple):
    """One tail of the distribution at ``w``."""

    log_density: GengammaLogDensity
    is_right: bool
    ratio: float  # the tail over the density
    log_ratio_grad_Q: float  # the derivative of the ratio's log, while w changes at the rate dw


def _temme_coefficients() -> Array:
    """Return the Taylor coefficients of ``eta / (lam - 1)``, where ``eta**2 / 2 = lam - 1 - log(lam)``."""
    excess = [0.0, 1.0]  # the coefficients of m = lam - 1, from m * m' = eta * (1 + m)
    for n in range(2, _UNIFORM_TERMS + 2):
        square = sum(excess[k] * excess[n + 1 - k] for k in range(2, n))
        excess.append(excess[n - 1] / (n + 1) - square / 2)
    reciprocal = [1.0]
    for n in range(1, _UNIFORM_TERMS + 1):
        product = sum(excess[k + 1] * reciprocal[n - k] for k in range(1, n + 1))
        reciprocal.append(-product)
    return np.array(reciprocal)


_TEMME = _temme_coefficients()


@inlined
def _set_shape(batch: Array, i: int, Q: float) -> None:
    error, error_grad_q = stirling_error(Q * Q)
    batch[Q_ROW, i] = Q
    batch[_ERROR, i] = error
    batch[STIRLING_GRAD_Q_ROW, i] = 2 * Q * error_grad_q
    batch[_EXP_ERROR, i] = exp(error)


@kernel_helper
def prepare_shared_shape(batch: Array, size: int, Q: float) -> None:
    """Give the first ``size`` points of a batch one ``Q``, and fill the rows that depend on ``Q`` alone."""
    _set_shape(batch, 0, Q)
    for row in (Q_ROW, _ERROR, STIRLING_GRAD_Q_ROW, _EXP_ERROR):
        shared = batch[row, 0]
        for i in range(size):
            batch[row, i] = shared


@kernel_helper
def prepare_pointwise_shapes(batch: Array, size: int) -> None:
    """Fill the rows that depend on ``Q`` alone, for the first ``size`` points, whose ``Q_ROW`` is already filled."""
    for i in range(size):
        _set_shape(batch, i, batch[Q_ROW, i])


@inlined
def log_density_at(
    w: float, Q: float, exprel2_y: float, d_exprel2_y: float, error: float, error_grad_Q: float
) -> GengammaLogDensity:
    """Return the log density, ``-w**2 exprel2(y) - log(2 pi) / 2 - error``, where ``error`` is Stirling's."""
    value = -w * w * exprel2_y - HALF_LOG_2PI - error
    grad_w = -w * (1 + Q * w * exprel2_y)
    grad_Q = -w * w * w * d_exprel2_y - error_grad_Q
    return GengammaLogDensity(value, grad_w, grad_Q)


@kernel_helper
def _sum_polynomials(batch: Array, size: int) -> None:
    """Fill in the polynomial of Temme's expansion and its derivatives, by Horner's rule.

    The coefficient of ``eta**(n - 1)`` is Temme's ``n``-th, plus ``(n + 1) q`` times that of ``eta**(n + 1)``.
    """
    eta = _new_row()
    coefficients = _new_pair()
    coefficients_grad_Q = _new_pair()
    for i in range(size):
        eta[i] = batch[Q_ROW, i] * batch[W_ROW, i] * math.sqrt(2 * batch[_EXPREL2, i])
        coefficients[0, i] = coefficients[1, i] = coefficients_grad_Q[0, i] = coefficients_grad_Q[1, i] = 0.0
        batch[_POLY, i] = batch[_POLY_GRAD_ETA, i] = batch[_POLY_GRAD_Q, i] = 0.0
    polynomial = batch[_POLY]
    grad_eta = batch[_POLY_GRAD_ETA]
    grad_Q = batch[_POLY_GRAD_Q]
    for n in range(_UNIFORM_TERMS, 0, -1):
        coefficient = coefficients[n % 2]
        coefficient_grad_Q = coefficients_grad_Q[n % 2]
        temme = _TEMME[n]
        for i in range(size):
            Q = batch[Q_ROW, i]
            coefficient_grad_Q[i] = (n + 1) * Q * (2 * coefficient[i] + Q * coefficient_grad_Q[i])
            coefficient[i] = temme + (n + 1) * Q * Q * coefficient[i]
        for i in range(size):
            grad_eta[i] = grad_eta[i] * eta[i] + polynomial[i]
            polynomial[i] = polynomial[i] * eta[i] + coefficient[i]
            grad_Q[i] = grad_Q[i] * eta[i] + coefficient_grad_Q[i]


@inlined
def _uniform_expansion(batch: Array, i: int) -> tuple[float, float]:
    """Return the tail away from 0 over the density, and the derivative of its log in ``Q``, by Temme's expansion.

    The ratio is ``exp(error) mills(|eta / Q|) + sign(w) Q polynomial(eta)``, where ``eta**2 / 2 = lam - 1 - y``.
    """
    w = batch[W_ROW, i]
    Q = batch[Q_ROW, i]
    polynomial = batch[_POLY, i]
    exprel = 1 + Q * w * batch[_EXPREL2, i]
    root = math.sqrt(2 * batch[_EXPREL2, i])
    sign = 1.0 if w >= 0 else -1.0

    mills, mills_slope = mills_ratio(abs(w) * root)
    scale = batch[_EXP_ERROR, i]
    ratio = scale * mills + sign * Q * polynomial

    d_mills = sign * mills_slope * (w * w * batch[_D_EXPREL2, i] + batch[DW_DQ_ROW, i] * exprel) / root
    d_polynomial = batch[_POLY_GRAD_Q, i] + batch[_POLY_GRAD_ETA, i] * batch[_DY, i] * exprel / root
    d_ratio = scale * (batch[STIRLING_GRAD_Q_ROW, i] * mills + d_mills)
    d_ratio += sign * (polynomial + Q * d_polynomial)
    return ratio, d_ratio / ratio


@kernel_helper
def _power_series(group: Array, size: int, is_shared: bool) -> None:
    """Fill a group with the lower incomplete gamma over ``|Q| density``, and the derivative of its log in ``Q``.

    It is the sum over ``n`` of ``lam**n / ((1 + q) (1 + 2 q) ... (1 + n q))``.
    """
    term = _new_row()
    total = _new_row()
    d_total = _new_row()
    factor = _new_row()  # 1 / (1 + n q), which with lam takes the series from term n - 1 to term n
    decay = _new_row()  # minus the derivative in Q of the log of the first n factors' product
    for i in range(size):
        term[i] = total[i] = 1.0
        d_total[i] = decay[i] = 0.0
    n_converged = 0  # the points before this index have converged
    for n in range(1, _SERIES_TERMS):
        for i in range(1 if is_shared else size):
            Q = group[_GROUP_Q, i]
            factor[i] = 1 / (1 + n * Q * Q)
            decay[i] += 2 * Q * n * factor[i]
        shared_factor = factor[0]
        shared_decay = decay[0]
        for i in range(size):
            term[i] *= group[_GROUP_LAM, i] * (shared_factor if is_shared else factor[i])
            total[i] += term[i]
            d_total[i] += term[i] * (n * group[_GROUP_DY, i] - (shared_decay if is_shared else decay[i]))
        while n_converged < size and term[n_converged] < _SERIES_TOLERANCE * total[n_converged]:
            n_converged += 1
        if n_converged == size:
            break
    for i in range(size):
        group[_VALUE, i] = total[i]
        group[_LOG_VALUE_GRAD_Q, i] = d_total[i] / total[i]


@kernel_helper
def _continued_fraction(group: Array, size: int) -> None:
    """Fill a group with the upper incomplete gamma over ``|Q| density``, and the derivative of its log in ``Q``.

    Legendre's continued fraction is summed from its far end. Its ``n``-th numerator is ``-n q (n q - 1)``, and its
    ``n``-th denominator ``lam - 1 + (2 n + 1) q``.
    """
    remainder = _new_row()
    d_remainder = _new_row()
    slowest = 0.0  # it converges more slowly as 1 / x = q / lam rises
    for i in range(size):
        remainder[i] = d_remainder[i] = 0.0
        slowest = max(slowest, group[_GROUP_Q, i] ** 2 / group[_GROUP_LAM, i])
    for n in range(14 + int(100 * slowest), 0, -1):
        for i in range(size):
            Q = group[_GROUP_Q, i]
            q = Q * Q
            d_numerator = 2 * n * Q * (2 * n * q - 1)
            lam = group[_GROUP_LAM, i]
            inverse = 1 / (lam - 1 + (2 * n + 1) * q - remainder[i])
            remainder[i] = n * q * (n * q - 1) * inverse
            d_denominator = lam * group[_GROUP_DY, i] + 2 * Q * (2 * n + 1) - d_remainder[i]
            d_remainder[i] = (d_numerator - remainder[i] * d_denominator) * inverse
    for i in range(size):
        Q = group[_GROUP_Q, i]
        lam = group[_GROUP_LAM, i]
        ratio = 1 / (lam - 1 + Q * Q - remainder[i])
        group[_VALUE, i] = ratio
        group[_LOG_VALUE_GRAD_Q, i] = -(lam * ratio * group[_GROUP_DY, i] + (2 * Q - d_remainder[i]) * ratio)


@kernel_helper
def _small_shape(y: float, dy: float, Q: float) -> tuple[float, float]:
    """Return the upper incomplete gamma for a tiny shape, and the derivative of its log in ``Q``.

    The lower one is ``x**a (1 + sum(a (-x)**n / (n! (a + n)))) / Gamma(1 + a)``. It is so near 1 that its log must be
    found to full relative precision.
    """
    q = Q * Q
    a = 1 / q
    log_x = y - math.log(q)
    x = math.exp(log_x)

    log_gamma = digamma = 0.0  # at 1 + a
    for n in range(len(_ZETA), 0, -1):
        log_gamma = -a * (_ZETA[n - 1] / n + log_gamma)
        digamma = -(_ZETA[n - 1] + a * digamma)

    term = 1.0
    total = total_grad_a = 0.0
    for n in range(1, _SMALL_SHAPE_TERMS + 1):
        term *= -x / n
        total += term * a / (a + n)
        total_grad_a += term * n / (a + n) ** 2

    log_lower = a * log_x - log_gamma + math.log1p(total)
    grad_a = log_x - digamma + total_grad_a / (1 + total)
    grad_log_x = a * math.exp(-x) / (1 + total)
    grad_Q = grad_log_x * (dy - 2 / Q) - 2 * grad_a / (q * Q)
    upper = -math.expm1(log_lower)
    return upper, (upper - 1) / upper * grad_Q


@inlined
def _set_density(batch: Array, i: int, density: GengammaLogDensity) -> None:
    batch[_LOG_DENSITY, i], batch[_DENSITY_GRAD_W, i], batch[_DENSITY_GRAD_Q, i] = density


@inlined
def _set_tail(batch: Array, i: int, is_right: bool, ratio: float, log_ratio_grad_Q: float) -> None:
    batch[_IS_RIGHT, i] = is_right
    batch[_RATIO, i] = ratio
    batch[_LOG_RATIO_GRAD_Q, i] = log_ratio_grad_Q


@inlined
def tail_at(batch: Array, i: int) -> GengammaTail:
    """Return the result of ``compute_tails`` for point ``i``."""
    density = GengammaLogDensity(batch[_LOG_DENSITY, i], batch[_DENSITY_GRAD_W, i], batch[_DENSITY_GRAD_Q, i])
    return GengammaTail(density, batch[_IS_RIGHT, i] > 0, batch[_RATIO, i], batch[_LOG_RATIO_GRAD_Q, i])


@inlined
def _add_to_group(group: Array, size: int, batch: Array, i: int) -> int:
    """Add point ``i`` of a batch to a group, and return the group's new size."""
    group[_BATCH_INDEX, size] = i
    group[_GROUP_Q, size] = batch[Q_ROW, i]
    group[_GROUP_LAM, size] = batch[_LAM, i]
    group[_GROUP_DY, size] = batch[_DY, i]
    return size + 1


@kernel_helper
def _copy_group_to_batch(group: Array, size: int, batch: Array, sign: float) -> None:
    """Copy a group's results to the batch. ``sign`` is 1 for the upper incomplete gamma, and -1 for the lower."""
    for k in range(size):
        Q = group[_GROUP_Q, k]
        i = int(group[_BATCH_INDEX, k])
        _set_tail(batch, i, sign * Q > 0, abs(Q) * group[_VALUE, k], group[_LOG_VALUE_GRAD_Q, k] + 1 / Q)


@inlined
def _fill_densities(batch: Array, size: int) -> None:
    for i in range(size):
        w = batch[W_ROW, i]
        Q = batch[Q_ROW, i]
        y = Q * w
        exprel2_y, d_exprel2_y = exprel2(y)
        batch[_EXPREL2, i] = exprel2_y
        batch[_D_EXPREL2, i] = d_exprel2_y
        batch[_LAM, i] = 1 + y * (1 + y * exprel2_y)
        batch[_DY, i] = w + Q * batch[DW_DQ_ROW, i]
        _set_density(
            batch, i, log_density_at(w, Q, exprel2_y, d_exprel2_y, batch[_ERROR, i], batch[STIRLING_GRAD_Q_ROW, i])
        )


@kernel_helper
def compute_tails(batch: Array, size: int, is_shared: bool) -> None:
    """Fill in the log density and one tail at a prepared batch's first ``size`` points, by whichever method suits.

    ``is_shared`` says that the points all have the same ``Q``.
    """
    series_group = _new_group()
    fraction_group = _new_group()
    n_series = n_fraction = 0
    has_polynomials = False
    _fill_densities(batch, size)
    for i in range(size):
        w = batch[W_ROW, i]
        Q = batch[Q_ROW, i]
        q = Q * Q
        y = Q * w
        if math.isnan(y) and not math.isinf(w):
            _set_tail(batch, i, True, math.nan, math.nan)
        elif y > _MAX_Y or abs(w) > _MAX_W:
            _set_density(batch, i, GengammaLogDensity(-math.inf, 0.0, 0.0))
            _set_tail(batch, i, w > 0, _MIN_RATIO, 0.0)
        elif q <= _UNIFORM_MAX_Q2 and y * y * batch[_EXPREL2, i] <= 0.5:  # that is, |eta| <= 1
            if not has_polynomials:
                _sum_polynomials(batch, size)
                has_polynomials = True
            ratio, log_ratio_grad_Q = _uniform_expansion(batch, i)
            _set_tail(batch, i, w >= 0, ratio, log_ratio_grad_Q)
        elif batch[_LAM, i] >= 1 + q + min(1.0, 3 * q):  # that is, x >= a + 1 + min(a, 3)
            n_fraction = _add_to_group(fraction_group, n_fraction, batch, i)
        elif q > _SMALL_SHAPE_MIN_Q2 and y > -0.5 * q:  # the lower tail is then above about exp(-1/2)
            upper, log_ratio_grad_Q = _small_shape(y, batch[_DY, i], Q)
            density = tail_at(batch, i).log_density
            log_ratio_grad_Q -= density.grad_Q + density.grad_w * batch[DW_DQ_ROW, i]
            _set_tail(batch, i, Q > 0, upper * math.exp(-density.value), log_ratio_grad_Q)
        else:
            n_series = _add_to_group(series_group, n_series, batch, i)
    if n_series:
        _power_series(series_group, n_series, is_shared)
        _copy_group_to_batch(series_group, n_series, batch, -1.0)
    if n_fraction:
        _continued_fraction(fraction_group, n_fraction)
        _copy_group_to_batch(fraction_group, n_fraction, batch, 1.0)
