"""Draws and densities of the positive stable law and its exponential tilts, from Zolotarev's representation.

With ``U`` uniform on ``(0, pi)`` and ``E`` exponential, ``zeta(U)**(1/a) * a * ((1 - a) / E)**b`` has Laplace
transform ``exp(-s**a)``, where ``b = (1 - a) / a`` and ``zeta`` is Zolotarev's function scaled to 1 at 0.
"""

import numpy as np
from scipy import special

from bayesfrail._types import Array


def _log_zeta(u: Array, a: Array) -> Array:
    def log_sinc(x: Array) -> Array:
        return np.log(np.sinc(x / np.pi))

    return a * log_sinc(a * u) + (1 - a) * log_sinc((1 - a) * u) - log_sinc(u)


def draw_stable(a: Array, rng: np.random.Generator) -> Array:
    """Logs of draws with Laplace transform ``exp(-s**a)``, for ``0 < a <= 1``."""
    u, e = np.asarray(rng.uniform(0, np.pi, a.shape)), rng.standard_exponential(a.shape)
    return np.log(a) + (_log_zeta(u, a) + special.xlogy(1 - a, (1 - a) / e)) / a


def _excess(x: Array, a: Array) -> Array:
    """``(1 - a) y + a y**-b - 1`` at ``y = 1 + x``: convex, and 0 at ``x = 0``."""
    return (1 - a) * x + a * np.expm1(-(1 - a) / a * np.log1p(x))


def _propose_weak(a: Array, tilt: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    scaled = draw_stable(a, rng) + np.log(tilt) / a
    return scaled - np.log(a * tilt), -np.exp(scaled)


def _propose_strong(a: Array, tilt: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Substituting ``E = tilt (1 - a) zeta y`` gives ``(U, y)`` the density ``zeta exp(-tilt zeta (1 + excess(y)))``.

    That is below a half-normal in ``U``, since ``zeta >= 1 + a (1 - a) U**2 / 2``, times the log-concave
    ``exp(-tilt excess(y))``, which is below a flat top with two exponential tails. The share accepted does not fall as
    the tilt grows.
    """
    precision = (tilt - 1) * a * (1 - a)
    reach = np.sqrt(precision / 2)
    u = special.erfinv(rng.random(a.shape) * special.erf(np.pi * reach)) / reach
    width = np.sqrt(2 * a / (tilt * (1 - a)))
    left, right = np.minimum(width, 1), width + 1 / (tilt * (1 - a))
    drops = tilt * _excess(-left, a), tilt * _excess(right, a)
    tails = [edge / drop * np.exp(-drop) for edge, drop in zip((left, right), drops)]
    spot, e = rng.random(a.shape) * (left + right + tails[0] + tails[1]), rng.standard_exponential(a.shape)
    flat, low = spot < left + right, spot < left + right + tails[0]
    edge, drop = np.where(low, -left, right), np.where(low, *drops)
    x = np.where(flat, spot - left, edge * (1 + e / drop))
    log_zeta = _log_zeta(u, a)
    target = log_zeta - tilt * (np.expm1(log_zeta) + np.exp(log_zeta) * _excess(x, a))
    return log_zeta - (1 - a) / a * np.log1p(x), target + precision * u**2 / 2 + np.where(flat, 0, drop + e)


def draw_tilted(a: Array, tilt: Array, rng: np.random.Generator) -> Array:
    """Exact draws with mean 1 and Laplace transform ``exp(-tilt ((1 + s / (a tilt))**a - 1))``."""
    a, tilt = np.broadcast_arrays(a, tilt)
    shape, a, tilt = a.shape, a.ravel(), tilt.ravel()
    logs = np.where(np.isnan(a + tilt), np.nan, 0.0)
    for propose, chosen in ((_propose_weak, tilt <= 1.5), (_propose_strong, tilt > 1.5)):
        waiting = np.flatnonzero(chosen & (a < 1) & np.isfinite(tilt))
        while waiting.size:
            with np.errstate(all="ignore"):
                logs[waiting], log_accept = propose(a[waiting], tilt[waiting], rng)
            waiting = waiting[~(-rng.standard_exponential(waiting.size) < log_accept)]
    return np.exp(logs).reshape(shape)


def stable_logpdf(log_x: Array, a: float) -> Array:
    """The log density at ``exp(log_x)``, by quadrature over ``U`` on each side of the integrand's peak."""
    from scipy.integrate import tanhsinh
    from scipy.optimize.elementwise import find_root

    def log_e(u: Array, log_x: Array) -> Array:
        return np.log1p(-a) + (_log_zeta(u, np.asarray(a)) + a * (np.log(a) - log_x)) / (1 - a)

    def log_integrand(u: Array, log_x: Array, least: Array) -> Array:
        return np.maximum(log_e(u, log_x) - np.exp(least) * np.expm1(log_e(u, log_x) - least), -1e300)

    def by_quadrature(log_x: Array) -> Array:
        least = log_e(np.zeros(1), log_x)
        peak = find_root(lambda u, x, e: log_e(u, x) - np.logaddexp(0, e), (0.0, np.pi), args=(log_x, least)).x
        peak = np.where(np.isfinite(peak), peak, 1.0)
        options = {"args": (log_x, least), "log": True, "minlevel": 4, "maxlevel": 7, "rtol": np.log(1e-11)}
        sides = [tanhsinh(log_integrand, *ends, **options).integral.real for ends in ((0, peak), (peak, np.pi))]
        return np.logaddexp(*sides) - np.exp(least) + np.log(a / (1 - a) / np.pi) - log_x

    def by_series(log_x: Array) -> Array:
        """Far out the peak is too close to pi to resolve, and the series in ``x**-a`` converges at once."""
        k = np.arange(1, 13)
        terms = special.gamma(k * a + 1) / special.factorial(k) * np.sin(k * np.pi * (1 - a))
        return np.log(np.exp(-a * log_x[:, None] * (k - 1)) @ terms / np.pi) - (1 + a) * log_x

    def by_saddle_point(log_x: Array) -> Array:
        """Near 0 the peak is too narrow, and the relative error of this is ``exp(-least)``."""
        least = log_e(np.zeros(1), log_x)
        return least / 2 - np.exp(least) + np.log(a / (2 * np.pi)) / 2 - np.log1p(-a) - log_x

    with np.errstate(all="ignore"):
        regions = [a * log_x > 3, log_e(np.zeros(()), log_x) > 16]
        return np.piecewise(log_x, regions, [by_series, by_saddle_point, by_quadrature])
