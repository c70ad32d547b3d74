"""Draws and densities of the positive stable distribution and its exponential tilts, from Zolotarev's representation.

With ``U`` uniform on ``(0, pi)`` and ``E`` exponential, ``zeta(U)**(1/a) * a * ((1 - a) / E)**b`` has Laplace
transform ``exp(-s**a)``, where ``b = (1 - a) / a`` and ``zeta`` is Zolotarev's function scaled to 1 at 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfrail._types import Array

_WEAK_TILT = 1.5  # up to here, untilted draws serve as proposals: the share accepted is exp(-tilt), 22% or more

_SERIES_FROM = 3  # a threshold on a * log(x): each term of the series is then about exp(-3) of the last, or less
_SERIES_TERMS = 12  # so that the first one left out is about exp(-36), which is rounding error
# A threshold on log(min E): the relative error is then about exp(-16), where the log density is -9e6.
_SADDLE_POINT_FROM = 16
_QUADRATURE_TOLERANCE = 1e-11
_LOG_OF_ZERO = -1e300  # stands in for -inf, since the quadrature wants finite values


class _Proposal(NamedTuple):
    """Candidates for rejection sampling."""

    log_draw: Array
    log_acceptance: Array  # the log of the chance with which each is to be kept


def _log_sinc(x: Array) -> Array:
    """Return ``log(sin(x) / x)``."""
    return np.log(np.sinc(x / np.pi))


def _log_zeta(u: Array, a: Array | float) -> Array:
    """Return the log of ``zeta(u) = sinc(a u)**a * sinc((1 - a) u)**(1 - a) / sinc(u)``, which rises from 1 to inf."""
    return a * _log_sinc(a * u) + (1 - a) * _log_sinc((1 - a) * u) - _log_sinc(u)


def draw_log_stable(a: Array, rng: np.random.Generator) -> Array:
    """Return the logs of draws with Laplace transform ``exp(-s**a)``, for ``0 < a <= 1``."""
    u = np.asarray(rng.uniform(0, np.pi, a.shape))
    e = rng.standard_exponential(a.shape)
    return np.log(a) + (_log_zeta(u, a) + special.xlogy(1 - a, (1 - a) / e)) / a


def draw_tilted_stable(a: Array, tilt: Array, rng: np.random.Generator) -> Array:
    """Return exact draws with mean 1 and Laplace transform ``exp(-tilt ((1 + s / (a tilt))**a - 1))``."""
    a, tilt = np.broadcast_arrays(a, tilt)
    logs = np.where(np.isnan(a + tilt), np.nan, 0.0)
    varies = (a < 1) & np.isfinite(tilt)  # otherwise every draw is 1
    weak = varies & (tilt <= _WEAK_TILT)
    strong = varies & (tilt > _WEAK_TILT)
    logs[weak] = _rejection_sample(_propose_weak, a[weak], tilt[weak], rng)
    logs[strong] = _rejection_sample(_propose_strong, a[strong], tilt[strong], rng)
    return np.exp(logs)


@np.errstate(all="ignore")
def _rejection_sample(
    propose: Callable[[Array, Array, np.random.Generator], _Proposal], a: Array, tilt: Array, rng: np.random.Generator
) -> Array:
    """Return the logs of draws, each proposed afresh until it is accepted."""
    logs = np.empty(a.size)
    pending = np.arange(a.size)
    while pending.size:
        proposal = propose(a[pending], tilt[pending], rng)
        logs[pending] = proposal.log_draw
        log_uniform = -rng.standard_exponential(pending.size)
        accepted = log_uniform < proposal.log_acceptance
        pending = pending[~accepted]
    return logs


def _propose_weak(a: Array, tilt: Array, rng: np.random.Generator) -> _Proposal:
    """Propose ``x`` with Laplace transform ``exp(-tilt s**a)``, kept with chance ``exp(-x)`` and scaled to mean 1."""
    log_x = draw_log_stable(a, rng) + np.log(tilt) / a
    return _Proposal(log_draw=log_x - np.log(a * tilt), log_acceptance=-np.exp(log_x))


def _propose_strong(a: Array, tilt: Array, rng: np.random.Generator) -> _Proposal:
    """Propose draws under a strong tilt, from an envelope of the joint density of ``U`` and ``E``.

    Substituting ``E = tilt (1 - a) zeta y`` gives ``(U, y)`` the density ``zeta exp(-tilt zeta (1 + excess(y)))``.

    That is below a half-normal in ``U``, since ``zeta >= 1 + a (1 - a) U**2 / 2``, times the log-concave
    ``exp(-tilt excess(y))``, which is below a flat top with two exponential tails. The share accepted does not fall as
    the tilt grows.
    """
    u, angle_depth = _propose_angle(a, tilt, rng)
    x, offset_depth = _propose_offset(a, tilt, rng)
    log_zeta = _log_zeta(u, a)
    log_density = log_zeta - tilt * (np.expm1(log_zeta) + np.exp(log_zeta) * _excess(x, a))
    log_draw = log_zeta - (1 - a) / a * np.log1p(x)
    return _Proposal(log_draw, log_acceptance=log_density + angle_depth + offset_depth)


def _propose_angle(a: Array, tilt: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw ``U`` from a half-normal envelope cut off at pi; also return how far its log is below its top there."""
    precision = (tilt - 1) * a * (1 - a)
    rate = np.sqrt(precision / 2)
    uniform = rng.random(a.shape) * special.erf(np.pi * rate)
    u = special.erfinv(uniform) / rate
    return u, precision * u**2 / 2


def _propose_offset(a: Array, tilt: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw ``y - 1`` from an envelope of ``exp(-tilt excess)``; also return how far its log is below its top there.

    The top is flat from ``-left`` to ``right``. By convexity, beyond each edge ``tilt excess`` is above the line
    through the origin and its value at the edge, the *drop*. Those lines are the tails.
    """
    width = np.sqrt(2 * a / (tilt * (1 - a)))  # where tilt * excess would reach 1 if it were a parabola
    left = np.minimum(width, 1)
    right = width + 1 / (tilt * (1 - a))
    left_drop = tilt * _excess(-left, a)
    right_drop = tilt * _excess(right, a)

    top_area = left + right
    left_area = left / left_drop * np.exp(-left_drop)
    right_area = right / right_drop * np.exp(-right_drop)
    position = rng.random(a.shape) * (top_area + left_area + right_area)
    on_top = position < top_area
    on_left = position < top_area + left_area  # if not on top

    edge = np.where(on_left, -left, right)
    drop = np.where(on_left, left_drop, right_drop)
    further = rng.standard_exponential(a.shape)
    x = np.where(on_top, position - left, edge * (1 + further / drop))
    return x, np.where(on_top, 0, drop + further)


def _excess(x: Array, a: Array) -> Array:
    """Return ``(1 - a) y + a y**-b - 1`` at ``y = 1 + x``, which is convex, and 0 at ``x = 0``."""
    return (1 - a) * x + a * np.expm1(-(1 - a) / a * np.log1p(x))


@np.errstate(all="ignore")
def stable_logpdf(log_x: Array, a: float) -> Array:
    """Return the log density at ``x = exp(log_x)`` of the distribution with Laplace transform ``exp(-s**a)``.

    The density is ``a / ((1 - a) pi x)`` times the integral of ``E exp(-E)`` over ``U``, where ``E`` is the value that
    gives the draw ``x`` at that ``U``. That ``E`` is smallest at ``U = 0``.
    """
    far_out = a * log_x > _SERIES_FROM
    near_zero = _log_e(np.zeros(()), log_x, a) > _SADDLE_POINT_FROM
    return np.piecewise(
        log_x, [far_out, near_zero], [_logpdf_by_series, _logpdf_by_saddle_point, _logpdf_by_quadrature], a
    )


def _log_e(u: Array, log_x: Array, a: float) -> Array:
    """Return the log of the ``E`` that, with ``U = u``, gives the draw ``exp(log_x)``."""
    return np.log1p(-a) + (_log_zeta(u, a) + a * (np.log(a) - log_x)) / (1 - a)


def _logpdf_by_quadrature(log_x: Array, a: float) -> Array:
    """Integrate over ``U`` on each side of the integrand's peak, with the factor ``exp(-min E)`` taken out."""
    from scipy.integrate import tanhsinh
    from scipy.optimize.elementwise import find_root

    def log_integrand(u: Array, log_x: Array, log_min_e: Array) -> Array:
        log_e = _log_e(u, log_x, a)
        above_min = np.exp(log_min_e) * np.expm1(log_e - log_min_e)
        return np.maximum(log_e - above_min, _LOG_OF_ZERO)

    def past_peak(u: Array, log_x: Array, log_min_e: Array) -> Array:
        """Return 0 where ``E`` is 1 above its minimum: at the peak if that minimum is small, else on its shoulder."""
        return _log_e(u, log_x, a) - np.logaddexp(0, log_min_e)

    log_min_e = _log_e(np.zeros(1), log_x, a)
    args = (log_x, log_min_e)

    def log_area(start: Array | float, end: Array | float) -> Array:
        log_tolerance = np.log(_QUADRATURE_TOLERANCE)
        result = tanhsinh(log_integrand, start, end, args=args, log=True, minlevel=4, maxlevel=7, rtol=log_tolerance)
        return result.integral.real

    peak = find_root(past_peak, (0.0, np.pi), args=args).x
    peak = np.where(np.isfinite(peak), peak, 1.0)
    log_integral = np.logaddexp(log_area(0, peak), log_area(peak, np.pi)) - np.exp(log_min_e)
    return log_integral + np.log(a / (1 - a) / np.pi) - log_x


def _logpdf_by_series(log_x: Array, a: float) -> Array:
    """Sum the series in ``x**-a``, which converges at once for large ``x``, where the peak is too near pi to resolve.

    The density is the sum over ``k >= 1`` of ``Gamma(k a + 1) / k! * sin(k pi (1 - a)) * x**(-k a - 1) / pi``.
    """
    k = np.arange(1, _SERIES_TERMS + 1)
    coefficients = special.gamma(k * a + 1) / special.factorial(k) * np.sin(k * np.pi * (1 - a))
    powers = np.exp(-a * log_x[:, None] * (k - 1))
    return np.log(powers @ coefficients / np.pi) - (1 + a) * log_x


def _logpdf_by_saddle_point(log_x: Array, a: float) -> Array:
    """Apply Laplace's method at ``U = 0``, for small ``x``, where the peak is too narrow. Relative error: 1 / min E."""
    log_min_e = _log_e(np.zeros(1), log_x, a)
    log_peak = log_min_e / 2 - np.exp(log_min_e)
    return log_peak + np.log(a / (2 * np.pi)) / 2 - np.log1p(-a) - log_x
