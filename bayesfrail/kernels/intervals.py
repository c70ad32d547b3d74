"""The frailty integral of a cluster with interval-censored rows, and the frailty's conditional quantiles.

Such a cluster contributes ``E[w**d exp(-w s) prod(1 - exp(-w gap))]``. Expanding the product cancels
catastrophically, so the trapezoid rule integrates it in ``v = log w``, where it is log-concave.

A law is described by ``density = (up, down, square, tilt)``. Up to a constant, the log density of ``v`` is
``tilt v - (up (exp(v) - 1 - v) + down (exp(-v) - 1 + v) + square v**2 / 2) / theta``.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.jit import helper, kernel
from bayesfrail.kernels.special import HALF_LOG_2PI, exprel2, stirling

_NEGLIGIBLE = 1e-8  # below this theta, its first-order expansion is better than quadrature
_GRID = 400


@helper
def _penalty(v: float, density: Array) -> float:
    if abs(v) > 0.01:
        w = math.exp(v)
        return density[0] * (w - 1 - v) + (density[1] * (1 / w - 1 + v) if density[1] else 0.0) + density[2] * v * v / 2
    return v * v * (density[0] * exprel2(v)[0] + density[1] * exprel2(-v)[0] + density[2] / 2)


@helper
def _data(w: float, s: float, gaps: Array, slopes: Array) -> float:
    """``log(exp(-w s) prod(1 - exp(-w gap)))``. Leaves its derivative in each gap in ``slopes``."""
    total, product = -w * s, 1.0
    for j in range(gaps.size):
        x = w * gaps[j]
        chance = -math.expm1(-x) if x < 0.1 else 1 - math.exp(-x)
        slopes[j] = w * (1 - chance) / chance
        product *= chance
        if product < 1e-8:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@helper
def _data_shape(w: float, d: int, s: float, gaps: Array) -> tuple[float, float]:
    """The data's first derivative in ``v``, and minus the second."""
    slope, curvature = d - w * s, w * s
    for gap in gaps:
        x = min(max(w * gap, 1e-300), 700.0)
        share = x / math.expm1(x)
        slope += share
        curvature += share * (x + share - 1)
    return slope, curvature


@helper
def _mode(d: int, s: float, gaps: Array, theta: float, density: Array) -> tuple[float, float]:
    """The integrand's mode and its curvature there."""
    v, low, high, curvature, reach = 0.0, -700.0, 700.0, 1.0, 2.0
    for _ in range(200):
        w = math.exp(v)
        slope, curvature = _data_shape(w, d, s, gaps)
        slope += density[3] - (density[0] * (w - 1) + density[1] * (1 - 1 / w) + density[2] * v) / theta
        curvature += (density[0] * w + density[1] / w + density[2]) / theta
        if not slope * slope > 1e-4 * curvature:
            break
        low, high = (v, high) if slope > 0 else (low, v)
        v += min(max(slope / curvature, -reach), reach)
        reach *= 1.5
        if not low < v < high:
            v = (low + high) / 2
    return v, curvature


@helper
def _log_integrand(v: float, d: int, s: float, gaps: Array, theta: float, density: Array, slopes: Array) -> float:
    return _data(math.exp(v), s, gaps, slopes) + (d + density[3]) * v - _penalty(v, density) / theta


@helper
def _integrate(
    d: int, s: float, gaps: Array, theta: float, density: Array, slopes: Array, d_gaps: Array
) -> tuple[float, float, float]:
    if theta < _NEGLIGIBLE:
        value = _data(1.0, s, gaps, d_gaps)
        slope, curvature = _data_shape(1.0, d, s, gaps)
        d_theta = (slope * slope - curvature) / 2 + slope * (density[3] + (density[1] - density[0]) / 2)
        return value + theta * d_theta, -1.0, d_theta
    mode, curvature = _mode(d, s, gaps, theta, density)
    step = 1 / math.sqrt(curvature / 0.64 + 8 * (1 + math.log(gaps.size)) ** 2)
    top = _log_integrand(mode, d, s, gaps, theta, density, slopes)
    total = mean = penalty = 0.0
    for j in range(gaps.size):
        d_gaps[j] = 0.0
    for side in (1, -1):
        for k in range((1 - side) // 2, 100_000):
            v = mode + side * k * step
            term = math.exp(_log_integrand(v, d, s, gaps, theta, density, slopes) - top)
            if not term > 1e-15:
                break
            total += term
            mean += term * math.exp(v)
            penalty += term * _penalty(v, density)
            for j in range(gaps.size):
                d_gaps[j] += term * slopes[j]
    for j in range(gaps.size):
        d_gaps[j] /= total
    error, d_error = stirling(theta) if density[0] == 1 else (0.0, 0.0)  # only the gamma's constant is not Gaussian
    value = top + math.log(total * step / math.sqrt(theta)) - HALF_LOG_2PI - error
    return value, -mean / total, (penalty / (total * theta) - 0.5) / theta - d_error


@kernel("i2 f2 f1 f1 f2 i1 i1 F2 F2 F2")
def revise(
    events: Array, s: Array, theta: Array, density: Array, gaps: Array, first: Array, last: Array,
    value: Array, d_s: Array, d_theta: Array,
) -> Array:  # fmt: skip
    """Overwrite a Laplace kernel's results for each column ``i`` that has gaps, ``gaps[:, first[i]:last[i]]``.

    Returns the derivative in each gap.
    """
    d_gaps, slopes = np.zeros(gaps.shape), np.empty(gaps.shape[1])
    for m in range(s.shape[0]):
        for i in range(s.shape[1]):
            if last[i] > first[i] and math.isfinite(value[m, i]):
                own, out = gaps[m, first[i] : last[i]], d_gaps[m, first[i] : last[i]]
                result = _integrate(events[m, i], s[m, i], own, theta[m], density, slopes, out)
                value[m, i], d_s[m, i], d_theta[m, i] = result
    return d_gaps


@kernel("i2 f2 f1 f1 f2 i1 i1 f2")
def quantile(
    events: Array, s: Array, theta: Array, density: Array, gaps: Array, first: Array, last: Array, p: Array
) -> Array:
    """Quantiles of the frailty given a cluster's data, from its log density on a fine grid."""
    result, slopes = np.ones(s.shape), np.empty(gaps.shape[1])
    log_f, mass, ends = np.empty(_GRID + 1), np.zeros(_GRID + 1), np.empty(2)
    for m in range(s.shape[0]):
        if theta[m] < _NEGLIGIBLE:
            continue
        for i in range(s.shape[1]):
            d, at, own = events[m, i], s[m, i], gaps[m, first[i] : last[i]]
            mode, curvature = _mode(d, at, own, theta[m], density)
            top = _log_integrand(mode, d, at, own, theta[m], density, slopes)
            for side in range(2):
                reach = (2 * side - 1) * min(4 / math.sqrt(curvature), 1.0)
                while _log_integrand(mode + reach, d, at, own, theta[m], density, slopes) > top - 14:
                    reach *= 1.3
                ends[side] = mode + reach
            step = (ends[1] - ends[0]) / _GRID
            for k in range(_GRID + 1):
                log_f[k] = _log_integrand(ends[0] + k * step, d, at, own, theta[m], density, slopes) - top
                if k:
                    mass[k] = mass[k - 1] + math.exp((log_f[k - 1] + log_f[k]) / 2)
            k, wanted = 1, p[m, i] * mass[_GRID]
            while k < _GRID and mass[k] < wanted:
                k += 1
            share, rise = (wanted - mass[k - 1]) / (mass[k] - mass[k - 1]), log_f[k] - log_f[k - 1]
            if 1e-8 < abs(rise) < 700:
                share = math.log1p(share * math.expm1(rise)) / rise
            result[m, i] = math.exp(ends[0] + (k - 1 + share) * step)
    return result
