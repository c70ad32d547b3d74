"""Tails of the standard generalized gamma law in Prentice's ``(w, Q)`` form.

Throughout, ``q = Q**2``, ``y = Q w`` and ``lam = exp(y)``. The tail is an incomplete gamma function of shape
``a = 1 / q`` at ``x = a lam``. It is always found as a ratio to the density, which cannot underflow. For ``a >= 12``
and ``lam`` near 1, Temme's uniform expansion gives it at a fixed cost and smoothly through ``Q = 0``; elsewhere the
power series or Legendre's continued fraction converges in a bounded number of terms.

``dw`` and ``dy`` are the rates at which ``w`` and ``y`` move with ``Q``. Points are worked as a *batch*, one term at a
time for all of them, so that the loops vectorise. That is quicker if they *share* one ``Q``.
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
_LEAST_RATIO = 1e-308  # for a tail whose density is 0: about the least number with a finite reciprocal

# A batch has a column for each point. Its caller fills the first three rows and prepares the next, which hold
# Stirling's error in lgamma(a). ``tail_at`` reads the last.
BATCH_SIZE = 128
new_batch = stack_allocator(19, BATCH_SIZE)
W_ROW, DW_DQ_ROW, Q_ROW, _ERROR, STIRLING_GRAD_Q_ROW, _EXP_ERROR = range(6)
_BEND, _D_BEND, _LAM, _DY, _POLYNOMIAL, _POLYNOMIAL_BY_ETA, _POLYNOMIAL_BY_Q = range(6, 13)
_LOG_DENSITY, _DENSITY_BY_W, _DENSITY_BY_Q, _IS_RIGHT, _RATIO, _RATIO_BY_Q = range(13, 19)

# The points of a batch that need one method: their places in it, ``Q``, ``lam`` and ``dy``; and the method's results.
_new_group = stack_allocator(6, BATCH_SIZE)
_PLACE, _OWN_Q, _OWN_LAM, _OWN_DY, _VALUE, _CHANGE = range(6)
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
    """One tail of the law at ``w``."""

    log_density: GengammaLogDensity
    is_right: bool
    ratio: float  # the tail over the density
    log_ratio_grad_Q: float  # the derivative of the ratio's log, while w moves at the rate dw


def _temme_coefficients() -> Array:
    """Taylor coefficients of ``eta / (lam - 1)``, where ``eta**2 / 2 = lam - 1 - log(lam)``."""
    excess = [0.0, 1.0]  # those of m = lam - 1, from m * m' = eta * (1 + m)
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
    error, error_by_q = stirling_error(Q * Q)
    batch[Q_ROW, i] = Q
    batch[_ERROR, i] = error
    batch[STIRLING_GRAD_Q_ROW, i] = 2 * Q * error_by_q
    batch[_EXP_ERROR, i] = exp(error)


@kernel_helper
def prepare_shared_shape(batch: Array, size: int, Q: float) -> None:
    """Give so many points one ``Q``, with all that depends on it alone."""
    _set_shape(batch, 0, Q)
    for row in (Q_ROW, _ERROR, STIRLING_GRAD_Q_ROW, _EXP_ERROR):
        shared = batch[row, 0]
        for i in range(size):
            batch[row, i] = shared


@kernel_helper
def prepare_pointwise_shapes(batch: Array, size: int) -> None:
    """The same for points that have been given their own."""
    for i in range(size):
        _set_shape(batch, i, batch[Q_ROW, i])


@inlined
def log_density_at(
    w: float, Q: float, bend: float, d_bend: float, error: float, error_by_Q: float
) -> GengammaLogDensity:
    """``-w**2 bend - log(2 pi) / 2 - error``, given ``bend = exprel2(y)``, Stirling's error, and their slopes."""
    log = -w * w * bend - HALF_LOG_2PI - error
    by_w = -w * (1 + Q * w * bend)
    by_Q = -w * w * w * d_bend - error_by_Q
    return GengammaLogDensity(log, by_w, by_Q)


@kernel_helper
def _sum_polynomials(batch: Array, size: int) -> None:
    """Those of Temme's expansion, by Horner's rule.

    The coefficient of ``eta**(n - 1)`` is Temme's ``n``-th, plus ``(n + 1) q`` times that of ``eta**(n + 1)``.
    """
    eta = _new_row()
    later = _new_pair()
    later_by_Q = _new_pair()
    for i in range(size):
        eta[i] = batch[Q_ROW, i] * batch[W_ROW, i] * math.sqrt(2 * batch[_BEND, i])
        later[0, i] = later[1, i] = later_by_Q[0, i] = later_by_Q[1, i] = 0.0
        batch[_POLYNOMIAL, i] = batch[_POLYNOMIAL_BY_ETA, i] = batch[_POLYNOMIAL_BY_Q, i] = 0.0
    polynomial = batch[_POLYNOMIAL]
    by_eta = batch[_POLYNOMIAL_BY_ETA]
    by_Q = batch[_POLYNOMIAL_BY_Q]
    for n in range(_UNIFORM_TERMS, 0, -1):
        coefficient = later[n % 2]
        coefficient_by_Q = later_by_Q[n % 2]
        temme = _TEMME[n]
        for i in range(size):
            Q = batch[Q_ROW, i]
            coefficient_by_Q[i] = (n + 1) * Q * (2 * coefficient[i] + Q * coefficient_by_Q[i])
            coefficient[i] = temme + (n + 1) * Q * Q * coefficient[i]
        for i in range(size):
            by_eta[i] = by_eta[i] * eta[i] + polynomial[i]
            polynomial[i] = polynomial[i] * eta[i] + coefficient[i]
            by_Q[i] = by_Q[i] * eta[i] + coefficient_by_Q[i]


@inlined
def _uniform(batch: Array, i: int) -> tuple[float, float]:
    """The tail away from 0 over the density, and the derivative of its log in ``Q``, by Temme's expansion.

    The ratio is ``exp(error) mills(|eta / Q|) + sign(w) Q polynomial(eta)``, where ``eta**2 / 2 = lam - 1 - y``.
    """
    w = batch[W_ROW, i]
    Q = batch[Q_ROW, i]
    polynomial = batch[_POLYNOMIAL, i]
    exprel = 1 + Q * w * batch[_BEND, i]
    root = math.sqrt(2 * batch[_BEND, i])
    side = 1.0 if w >= 0 else -1.0

    normal, d_normal = mills_ratio(abs(w) * root)
    scale = batch[_EXP_ERROR, i]
    ratio = scale * normal + side * Q * polynomial

    normal_change = side * d_normal * (w * w * batch[_D_BEND, i] + batch[DW_DQ_ROW, i] * exprel) / root
    polynomial_change = batch[_POLYNOMIAL_BY_Q, i] + batch[_POLYNOMIAL_BY_ETA, i] * batch[_DY, i] * exprel / root
    change = scale * (batch[STIRLING_GRAD_Q_ROW, i] * normal + normal_change)
    change += side * (polynomial + Q * polynomial_change)
    return ratio, change / ratio


@kernel_helper
def _series(group: Array, size: int, is_shared: bool) -> None:
    """The lower incomplete gamma over ``|Q| density``, and the derivative of its log in ``Q``.

    It is the sum over ``n`` of ``lam**n / ((1 + q) (1 + 2 q) ... (1 + n q))``.
    """
    term = _new_row()
    total = _new_row()
    change = _new_row()
    factor = _new_row()  # 1 / (1 + n q), which with lam takes the series from term n - 1 to term n
    decay = _new_row()  # minus the derivative in Q of the log of the first n factors' product
    for i in range(size):
        term[i] = total[i] = 1.0
        change[i] = decay[i] = 0.0
    unsettled = 0  # the points before it have converged
    for n in range(1, _SERIES_TERMS):
        for i in range(1 if is_shared else size):
            Q = group[_OWN_Q, i]
            factor[i] = 1 / (1 + n * Q * Q)
            decay[i] += 2 * Q * n * factor[i]
        shared_factor = factor[0]
        shared_decay = decay[0]
        for i in range(size):
            term[i] *= group[_OWN_LAM, i] * (shared_factor if is_shared else factor[i])
            total[i] += term[i]
            change[i] += term[i] * (n * group[_OWN_DY, i] - (shared_decay if is_shared else decay[i]))
        while unsettled < size and term[unsettled] < _SERIES_TOLERANCE * total[unsettled]:
            unsettled += 1
        if unsettled == size:
            break
    for i in range(size):
        group[_VALUE, i] = total[i]
        group[_CHANGE, i] = change[i] / total[i]


@kernel_helper
def _fraction(group: Array, size: int) -> None:
    """The upper incomplete gamma over ``|Q| density``, and the derivative of its log in ``Q``.

    Legendre's continued fraction is summed from its far end. Its ``n``-th numerator is ``-n q (n q - 1)``, and its
    ``n``-th denominator ``lam - 1 + (2 n + 1) q``.
    """
    rest = _new_row()
    d_rest = _new_row()
    slowest = 0.0  # it converges more slowly as 1 / x = q / lam rises
    for i in range(size):
        rest[i] = d_rest[i] = 0.0
        slowest = max(slowest, group[_OWN_Q, i] ** 2 / group[_OWN_LAM, i])
    for n in range(14 + int(100 * slowest), 0, -1):
        for i in range(size):
            Q = group[_OWN_Q, i]
            q = Q * Q
            d_numerator = 2 * n * Q * (2 * n * q - 1)
            lam = group[_OWN_LAM, i]
            inverse = 1 / (lam - 1 + (2 * n + 1) * q - rest[i])
            rest[i] = n * q * (n * q - 1) * inverse
            d_denominator = lam * group[_OWN_DY, i] + 2 * Q * (2 * n + 1) - d_rest[i]
            d_rest[i] = (d_numerator - rest[i] * d_denominator) * inverse
    for i in range(size):
        Q = group[_OWN_Q, i]
        lam = group[_OWN_LAM, i]
        ratio = 1 / (lam - 1 + Q * Q - rest[i])
        group[_VALUE, i] = ratio
        group[_CHANGE, i] = -(lam * ratio * group[_OWN_DY, i] + (2 * Q - d_rest[i]) * ratio)


@kernel_helper
def _small_shape(y: float, dy: float, Q: float) -> tuple[float, float]:
    """The upper incomplete gamma for a tiny shape, and the derivative of its log in ``Q``.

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
    total = total_by_a = 0.0
    for n in range(1, _SMALL_SHAPE_TERMS + 1):
        term *= -x / n
        total += term * a / (a + n)
        total_by_a += term * n / (a + n) ** 2

    log_lower = a * log_x - log_gamma + math.log1p(total)
    by_a = log_x - digamma + total_by_a / (1 + total)
    by_log_x = a * math.exp(-x) / (1 + total)
    by_Q = by_log_x * (dy - 2 / Q) - 2 * by_a / (q * Q)
    upper = -math.expm1(log_lower)
    return upper, (upper - 1) / upper * by_Q


@inlined
def _set_density(batch: Array, i: int, density: GengammaLogDensity) -> None:
    batch[_LOG_DENSITY, i], batch[_DENSITY_BY_W, i], batch[_DENSITY_BY_Q, i] = density


@inlined
def _set_tail(batch: Array, i: int, is_right: bool, ratio: float, ratio_by_Q: float) -> None:
    batch[_IS_RIGHT, i] = is_right
    batch[_RATIO, i] = ratio
    batch[_RATIO_BY_Q, i] = ratio_by_Q


@inlined
def tail_at(batch: Array, i: int) -> GengammaTail:
    """What ``find_tails`` has found for one point."""
    density = GengammaLogDensity(batch[_LOG_DENSITY, i], batch[_DENSITY_BY_W, i], batch[_DENSITY_BY_Q, i])
    return GengammaTail(density, batch[_IS_RIGHT, i] > 0, batch[_RATIO, i], batch[_RATIO_BY_Q, i])


@inlined
def _join(group: Array, size: int, batch: Array, i: int) -> int:
    """Add a point to a group, and give the group's new size."""
    group[_PLACE, size] = i
    group[_OWN_Q, size] = batch[Q_ROW, i]
    group[_OWN_LAM, size] = batch[_LAM, i]
    group[_OWN_DY, size] = batch[_DY, i]
    return size + 1


@kernel_helper
def _hand_back(group: Array, size: int, batch: Array, side: float) -> None:
    """``side`` is 1 for the upper incomplete gamma, and -1 for the lower."""
    for k in range(size):
        Q = group[_OWN_Q, k]
        _set_tail(batch, int(group[_PLACE, k]), side * Q > 0, abs(Q) * group[_VALUE, k], group[_CHANGE, k] + 1 / Q)


@inlined
def _find_densities(batch: Array, size: int) -> None:
    for i in range(size):
        w = batch[W_ROW, i]
        Q = batch[Q_ROW, i]
        y = Q * w
        bend, d_bend = exprel2(y)
        batch[_BEND, i] = bend
        batch[_D_BEND, i] = d_bend
        batch[_LAM, i] = 1 + y * (1 + y * bend)
        batch[_DY, i] = w + Q * batch[DW_DQ_ROW, i]
        _set_density(batch, i, log_density_at(w, Q, bend, d_bend, batch[_ERROR, i], batch[STIRLING_GRAD_Q_ROW, i]))


@kernel_helper
def compute_tails(batch: Array, size: int, is_shared: bool) -> None:
    """The law at each of a prepared batch's first points, by whichever method suits."""
    for_series = _new_group()
    for_fraction = _new_group()
    in_series = in_fraction = 0
    has_polynomials = False
    _find_densities(batch, size)
    for i in range(size):
        w = batch[W_ROW, i]
        Q = batch[Q_ROW, i]
        q = Q * Q
        y = Q * w
        if math.isnan(y) and not math.isinf(w):
            _set_tail(batch, i, True, math.nan, math.nan)
        elif y > _MAX_Y or abs(w) > _MAX_W:
            _set_density(batch, i, GengammaLogDensity(-math.inf, 0.0, 0.0))
            _set_tail(batch, i, w > 0, _LEAST_RATIO, 0.0)
        elif q <= _UNIFORM_MAX_Q2 and y * y * batch[_BEND, i] <= 0.5:  # that is, |eta| <= 1
            if not has_polynomials:
                _sum_polynomials(batch, size)
                has_polynomials = True
            ratio, change = _uniform(batch, i)
            _set_tail(batch, i, w >= 0, ratio, change)
        elif batch[_LAM, i] >= 1 + q + min(1.0, 3 * q):  # that is, x >= a + 1 + min(a, 3)
            in_fraction = _join(for_fraction, in_fraction, batch, i)
        elif q > _SMALL_SHAPE_MIN_Q2 and y > -0.5 * q:  # the lower tail is then above about exp(-1/2)
            upper, change = _small_shape(y, batch[_DY, i], Q)
            density = tail_at(batch, i).log_density
            change -= density.grad_Q + density.grad_w * batch[DW_DQ_ROW, i]
            _set_tail(batch, i, Q > 0, upper * math.exp(-density.value), change)
        else:
            in_series = _join(for_series, in_series, batch, i)
    if in_series:
        _series(for_series, in_series, is_shared)
        _hand_back(for_series, in_series, batch, -1.0)
    if in_fraction:
        _fraction(for_fraction, in_fraction)
        _hand_back(for_fraction, in_fraction, batch, 1.0)
