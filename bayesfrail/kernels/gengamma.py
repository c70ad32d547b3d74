"""Tails of the standard generalized gamma law in Prentice's ``(w, Q)`` form, and the incomplete gamma function.

With ``a = 1 / Q**2`` and ``lam = exp(Q w)``, the tail is an incomplete gamma function at ``x = a lam``. It is always
found as a ratio to the density, which cannot underflow. For ``a >= 12`` and ``lam`` near 1, Temme's uniform expansion
gives it at a fixed cost and smoothly through ``Q = 0``; elsewhere the power series or Legendre's continued fraction
converges in a bounded number of terms.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.jit import helper, kernel
from bayesfrail.kernels.special import HALF_LOG_2PI, exprel2, mills, stirling, survival

TERMS = 64
_DEGREE = 26
_UNIFORM = 1 / 12
# lgamma(1 + a) = -a * (euler - a * (zeta(2) / 2 - a * (zeta(3) / 3 - ...)))
_ZETA = (np.euler_gamma, 1.6449340668482264, 1.2020569031595942, 1.0823232337111381, 1.03692775514337,
         1.0173430619844492, 1.008349277381923, 1.0040773561979444)  # fmt: skip


def _temme_coefficients() -> Array:
    """Taylor coefficients of ``eta / (lam - 1)``, where ``eta**2 / 2 = lam - 1 - log(lam)``."""
    m = [0.0, 1.0]  # of lam - 1, from m * m' = eta * (1 + m)
    for n in range(2, _DEGREE + 2):
        m.append(m[n - 1] / (n + 1) - sum(m[k] * m[n + 1 - k] for k in range(2, n)) / 2)
    f = [1.0]
    for n in range(1, _DEGREE + 1):
        f.append(-sum(m[k + 1] * f[n - k] for k in range(1, n + 1)))
    return np.array(f)


_TEMME = _temme_coefficients()


@helper
def prepare(Q: float, work: Array) -> None:
    """Fill ``work``, of shape ``(5, TERMS)``, with all that depends on ``Q`` alone."""
    q = Q * Q
    error, slope = stirling(q)
    work[0, 0], work[0, 1], work[0, 2] = error, 2 * Q * slope, math.exp(error)
    harmonic = 0.0
    for n in range(1, TERMS):
        work[1, n] = 1 / (1 + n * q)
        harmonic += 2 * Q * n * work[1, n]
        work[2, n] = harmonic
    if q <= _UNIFORM:
        for n in range(_DEGREE, _DEGREE + 2):
            work[3, n] = work[4, n] = 0.0
        for n in range(_DEGREE, 0, -1):
            work[3, n - 1] = _TEMME[n] + (n + 1) * q * work[3, n + 1]
            work[4, n - 1] = (n + 1) * (2 * Q * work[3, n + 1] + q * work[4, n + 1])


@helper
def _density(w: float, Q: float, error: float, d_error: float) -> tuple[float, float, float, float, float]:
    """The log density, its partial derivatives, and ``exprel2(Q w)``, given Stirling's error and its slope in Q."""
    bend, d_bend = exprel2(Q * w)
    return -w * w * bend - HALF_LOG_2PI - error, -w * (1 + Q * w * bend), -w * w * w * d_bend - d_error, bend, d_bend


@helper
def _series(lam: float, dy: float, work: Array) -> tuple[float, float]:
    term = total = 1.0
    moment = shape = 0.0
    for n in range(1, TERMS):
        term *= lam * work[1, n]
        total += term
        moment += n * term
        shape += work[2, n] * term
        if term < 1e-16 * total:
            break
    return total, (moment * dy - shape) / total


@helper
def _fraction(lam: float, dy: float, Q: float) -> tuple[float, float]:
    q = Q * Q
    rest = d_rest = 0.0
    for n in range(14 + int(100 * q / lam), 0, -1):
        inverse = 1 / (lam - 1 + (2 * n + 1) * q - rest)
        rest = n * q * (n * q - 1) * inverse
        d_rest = (2 * Q * n * (2 * n * q - 1) - rest * (lam * dy + 2 * Q * (2 * n + 1) - d_rest)) * inverse
    ratio = 1 / (lam - 1 + q - rest)
    return ratio, -(lam * ratio * dy + (2 * Q - d_rest) * ratio)


@helper
def _small_shape(a: float, log_x: float) -> tuple[float, float, float]:
    """The log of the lower incomplete gamma for a tiny shape, and its partial derivatives in ``a`` and ``log x``."""
    log_gamma = digamma = 0.0
    for n in range(len(_ZETA), 0, -1):
        log_gamma = -a * (_ZETA[n - 1] / n + log_gamma)
        digamma = -(_ZETA[n - 1] + a * digamma)
    x, term, total, d_total = math.exp(log_x), 1.0, 0.0, 0.0
    for n in range(1, 22):
        term *= -x / n
        total += term * a / (a + n)
        d_total += term * n / (a + n) ** 2
    value = a * log_x - log_gamma + math.log1p(total)
    return value, log_x - digamma + d_total / (1 + total), a * math.exp(-x) / (1 + total)


@helper
def tail(w: float, Q: float, dw: float, work: Array) -> tuple[float, float, float, bool, float, float]:
    """The law at ``w``.

    Returns the log density and its partial derivatives in ``w`` and ``Q``; whether the tail found is the right one;
    that tail over the density; and the derivative of the ratio's log in ``Q``, while ``w`` moves at the rate ``dw``.
    """
    y, q = Q * w, Q * Q
    if y != y and not math.isinf(w):
        return math.nan, math.nan, math.nan, True, math.nan, math.nan
    if y > 709 or abs(w) > 1e150:
        return -math.inf, 0.0, 0.0, w > 0, 1e-308, 0.0
    log_f, f_w, f_Q, bend, d_bend = _density(w, Q, work[0, 0], work[0, 1])
    first = 1 + y * bend
    dy, lam = w + Q * dw, 1 + y * first
    if q <= _UNIFORM and y * y * bend <= 0.5:
        root = math.sqrt(2 * bend)
        eta, side = y * root, 1.0 if w >= 0 else -1.0
        poly = poly_eta = poly_Q = 0.0
        for n in range(_DEGREE - 1 if abs(eta) > 0.25 else 13, -1, -1):
            poly_eta = poly_eta * eta + poly
            poly = poly * eta + work[3, n]
            poly_Q = poly_Q * eta + work[4, n]
        normal, d_normal = mills(abs(w) * root)
        ratio = work[0, 2] * normal + side * Q * poly
        change = work[0, 2] * (work[0, 1] * normal + side * d_normal * (w * w * d_bend + dw * first) / root)
        change += side * (poly + Q * (poly_Q + poly_eta * dy * first / root))
        return log_f, f_w, f_Q, w >= 0, ratio, change / ratio
    if lam >= 1 + q + min(1.0, 3 * q):
        ratio, change = _fraction(lam, dy, Q)
        return log_f, f_w, f_Q, Q > 0, abs(Q) * ratio, change + 1 / Q
    if q > 100 and y > -0.5 * q:
        lower, by_a, by_log_x = _small_shape(1 / q, y - math.log(q))
        upper = -math.expm1(lower)
        change = (upper - 1) / upper * (by_log_x * (dy - 2 / Q) - 2 * by_a / (q * Q))
        return log_f, f_w, f_Q, Q > 0, upper * math.exp(-log_f), change - f_Q - f_w * dw
    ratio, change = _series(lam, dy, work)
    return log_f, f_w, f_Q, Q < 0, abs(Q) * ratio, change + 1 / Q


@kernel("f2 f1")
def logsf(w: Array, Q: Array) -> tuple[Array, Array, Array]:
    """Log survival and its two partial derivatives. Row ``m`` of ``w`` goes with ``Q[m]``."""
    value, d_w, d_Q = np.empty(w.shape), np.empty(w.shape), np.empty(w.shape)
    work = np.empty((5, TERMS))
    for m in range(w.shape[0]):
        prepare(Q[m], work)
        for i in range(w.shape[1]):
            log_f, _, f_Q, right, ratio, change = tail(w[m, i], Q[m], 0.0, work)
            value[m, i], hazard, factor = survival(log_f, right, ratio)
            d_w[m, i] = -hazard
            d_Q[m, i] = factor * (f_Q + change) if factor != 0 else 0.0
    return value, d_w, d_Q


@kernel("f2 f1")
def logpdf(w: Array, Q: Array) -> tuple[Array, Array, Array]:
    """Log density and its two partial derivatives."""
    value, d_w, d_Q = np.empty(w.shape), np.empty(w.shape), np.empty(w.shape)
    for m in range(w.shape[0]):
        error, slope = stirling(Q[m] * Q[m])
        for i in range(w.shape[1]):
            value[m, i], d_w[m, i], d_Q[m, i] = _density(w[m, i], Q[m], error, 2 * Q[m] * slope)[:3]
    return value, d_w, d_Q


@kernel("f2 f1")
def log_gammaincc(x: Array, shape: Array) -> tuple[Array, Array, Array]:
    """The log of the regularised upper incomplete gamma, and its partial derivatives in ``x`` and the shape."""
    value, d_x, d_a = np.full(x.shape, np.nan), np.full(x.shape, np.nan), np.full(x.shape, np.nan)
    work = np.empty((5, TERMS))
    for m in range(x.shape[0]):
        a = shape[m]
        if not 0 < a < math.inf:
            continue
        Q = 1 / math.sqrt(a)
        prepare(Q, work)
        for i in range(x.shape[1]):
            at = x[m, i]
            if at == 0:
                value[m, i], d_x[m, i], d_a[m, i] = 0.0, -(0.0 ** (a - 1)), 0.0
            elif at > 0:
                y = math.log1p((at - a) / a) if 0.5 * a < at < 2 * a else math.log(at) - math.log(a)
                log_f, _, _, right, ratio, change = tail(y / Q, Q, (2 - y) * a, work)
                value[m, i], hazard, factor = survival(log_f, right, ratio)
                d_x[m, i] = -hazard / (Q * at)
                d_a[m, i] = factor * (y - 0.5 * Q**3 * (change - work[0, 1]))
    return value, d_x, d_a
