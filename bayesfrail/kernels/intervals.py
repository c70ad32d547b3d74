"""The frailty integral of a cluster with interval-censored rows, and the frailty's conditional quantiles.

Such a cluster contributes ``E[w**d exp(-w s) prod(1 - exp(-w gap))]``. Expanding the product cancels
catastrophically, so the trapezoid rule integrates it in ``v = log w``, where it is log-concave.

A law is described by ``density = (up, down, square, tilt)``. Up to a constant, the log density of ``v`` is
``tilt v - penalty / theta``, where ``penalty = up (exp(v) - 1 - v) + down (exp(-v) - 1 + v) + square v**2 / 2``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.elementary import exp
from bayesfrail.kernels.integrals import SQUARED_STEP, Integral
from bayesfrail.kernels.jit import helper, inlined, kernel
from bayesfrail.kernels.special import HALF_LOG_2PI, TINY, exprel2, stirling

_NEGLIGIBLE_THETA = 1e-8  # below this, the first-order expansion in theta is better than quadrature
_MAX_EXPONENT = 700.0  # exp overflows a little past this

_SMALL_V = 0.01  # below this, exp(v) - 1 - v would lose more than four digits
_SMALL_GAP = 0.1  # above this, 1 - exp(-x) loses at most a digit, and is cheaper than expm1
_SMALL_PRODUCT = 1e-8  # a running product is moved into its log here, so that a factor of 1e-300 cannot make it 0

_MAX_NEWTON_STEPS = 200
_AT_MODE = 1e-4  # the squared Newton step in standard deviations: the grid needs only a rough centre
_FIRST_REACH = 2.0  # the longest that the first step may be
_REACH_GROWTH = 1.5

_MAX_NODES = 100_000  # on each side of the mode
_LAST_TERM = 1e-15  # relative to the term at the mode

_CELLS = 400  # of the grid on which quantiles are found
_GRID_DEPTH = 14  # the grid ends where the log density has fallen by this, to about 1e-6 of its peak
_GRID_GROWTH = 1.3
_LEVEL_CELL = 1e-8  # a cell across which the log density rises by less is taken as uniform


class _Law(NamedTuple):
    """A frailty law: its parameter, and the members of ``density``."""

    theta: float
    up: float
    down: float
    square: float
    tilt: float


class _Cluster(NamedTuple):
    """A cluster's events, its summed cumulative hazard, and the cumulative hazard across each censoring interval."""

    d: int
    s: float
    gaps: Array


@helper
def _law(theta: float, density: Array) -> _Law:
    return _Law(theta, up=density[0], down=density[1], square=density[2], tilt=density[3])


@inlined
def _plain_penalty(v: float, w: float, law: _Law) -> float:
    """From ``w = exp(v)``. Its terms cancel near ``v = 0``."""
    above = law.up * (w - 1 - v)
    below = law.down * (1 / w - 1 + v) if law.down else 0.0
    return above + below + law.square * v * v / 2


@helper
def _penalty(v: float, law: _Law) -> float:
    if abs(v) > _SMALL_V:
        return _plain_penalty(v, math.exp(v), law)
    bend_above, _ = exprel2(v)
    bend_below, _ = exprel2(-v)
    return v * v * (law.up * bend_above + law.down * bend_below + law.square / 2)


@helper
def _log_chance(w: float, cluster: _Cluster, slopes: Array) -> float:
    """``log(exp(-w s) prod(1 - exp(-w gap)))``. Leaves its derivative in each gap in ``slopes``."""
    total = -w * cluster.s
    product = 1.0
    for j in range(cluster.gaps.size):
        x = w * cluster.gaps[j]
        chance = -math.expm1(-x) if x < _SMALL_GAP else 1 - math.exp(-x)
        slopes[j] = w * (1 - chance) / chance
        product *= chance
        if product < _SMALL_PRODUCT:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@helper
def _likelihood_shape(w: float, cluster: _Cluster) -> tuple[float, float]:
    """The first derivative in ``v`` of the cluster's log-likelihood given ``w``, and minus the second."""
    slope = cluster.d - w * cluster.s
    curvature = w * cluster.s
    for gap in cluster.gaps:
        x = min(max(w * gap, TINY), _MAX_EXPONENT)
        share = x / math.expm1(x)
        slope += share
        curvature += share * (x + share - 1)
    return slope, curvature


@helper
def _mode(cluster: _Cluster, law: _Law) -> tuple[float, float]:
    """The integrand's mode and its curvature there, by Newton's method within a shrinking bracket."""
    v = 0.0
    curvature = 1.0
    low = -_MAX_EXPONENT
    high = _MAX_EXPONENT
    reach = _FIRST_REACH
    for _ in range(_MAX_NEWTON_STEPS):
        w = math.exp(v)
        penalty_slope = law.up * (w - 1) + law.down * (1 - 1 / w) + law.square * v
        penalty_curvature = law.up * w + law.down / w + law.square
        slope, curvature = _likelihood_shape(w, cluster)
        slope += law.tilt - penalty_slope / law.theta
        curvature += penalty_curvature / law.theta
        if not slope * slope > _AT_MODE * curvature:
            break
        if slope > 0:
            low = v
        else:
            high = v
        v += min(max(slope / curvature, -reach), reach)
        reach *= _REACH_GROWTH
        if not low < v < high:
            v = (low + high) / 2
    return v, curvature


@helper
def _log_integrand(v: float, cluster: _Cluster, law: _Law, slopes: Array) -> float:
    """Less the law's constant. Leaves its derivative in each gap in ``slopes``."""
    log_chance = _log_chance(math.exp(v), cluster, slopes)
    return log_chance + (cluster.d + law.tilt) * v - _penalty(v, law) / law.theta


@helper
def _expand(cluster: _Cluster, law: _Law, d_gaps: Array) -> Integral:
    """The integral to first order in ``theta``. Leaves its derivative in each gap in ``d_gaps``."""
    value = _log_chance(1.0, cluster, d_gaps)
    slope, curvature = _likelihood_shape(1.0, cluster)
    drift = law.tilt + (law.down - law.up) / 2  # the mean of v over theta
    d_theta = (slope * slope - curvature) / 2 + slope * drift
    return Integral(value + law.theta * d_theta, -1.0, d_theta)


@helper
def _integrate(cluster: _Cluster, law: _Law, slopes: Array, d_gaps: Array) -> Integral:
    """The trapezoid rule, outwards from the mode until the terms vanish.

    Each derivative is a mean under those terms. Leaves those in the gaps in ``d_gaps``; ``slopes`` is room to work in.
    """
    size = cluster.gaps.size
    mode, curvature = _mode(cluster, law)
    cliff = 8 * (1 + math.log(size)) ** 2  # the product over the gaps rises more steeply the more of them there are
    step = 1 / math.sqrt(curvature / SQUARED_STEP + cliff)
    peak = _log_integrand(mode, cluster, law, slopes)

    total = total_w = total_penalty = 0.0
    for j in range(size):
        d_gaps[j] = 0.0
    for side in (1, -1):
        first = 0 if side == 1 else 1  # the mode is counted once
        for k in range(first, _MAX_NODES):
            v = mode + side * k * step
            term = math.exp(_log_integrand(v, cluster, law, slopes) - peak)
            if not term > _LAST_TERM:
                break
            total += term
            total_w += term * math.exp(v)
            total_penalty += term * _penalty(v, law)
            for j in range(size):
                d_gaps[j] += term * slopes[j]
    for j in range(size):
        d_gaps[j] /= total

    # The law's constant is the normal density's, but for Stirling's error in the gamma's.
    error = d_error = 0.0
    if law.up == 1:
        error, d_error = stirling(law.theta)
    value = peak + math.log(total * step / math.sqrt(law.theta)) - HALF_LOG_2PI - error
    d_theta = (total_penalty / (total * law.theta) - 0.5) / law.theta - d_error
    return Integral(value, -total_w / total, d_theta)


@helper
def with_gaps(d: int, s: float, gaps: Array, theta: float, density: Array, slopes: Array, d_gaps: Array) -> Integral:
    """One cluster's integral. Leaves its derivative in each gap in ``d_gaps``; ``slopes`` is room to work in."""
    cluster = _Cluster(d, s, gaps)
    law = _law(theta, density)
    if theta < _NEGLIGIBLE_THETA:
        return _expand(cluster, law, d_gaps)
    return _integrate(cluster, law, slopes, d_gaps)


@kernel("i2 f2 f1 f1 f2 i1 i1 F2 F2 F2")
def revise(
    events: Array,
    s: Array,
    theta: Array,
    density: Array,
    gaps: Array,
    first: Array,
    last: Array,
    value: Array,
    d_s: Array,
    d_theta: Array,
) -> None:
    """Overwrite a Laplace kernel's results for each column ``i`` that has gaps, ``gaps[:, first[i]:last[i]]``.

    ``theta`` is by row.
    """
    d_gaps = np.empty(gaps.shape[1])
    slopes = np.empty(gaps.shape[1])
    for m in range(s.shape[0]):
        for i in range(s.shape[1]):
            if last[i] > first[i] and math.isfinite(value[m, i]):
                own_gaps = gaps[m, first[i] : last[i]]
                integral = with_gaps(events[m, i], s[m, i], own_gaps, theta[m], density, slopes, d_gaps)
                value[m, i], d_s[m, i], d_theta[m, i] = integral


@helper
def _tabulate(cluster: _Cluster, law: _Law, slopes: Array, log_density: Array) -> tuple[float, float]:
    """Fill ``log_density``, relative to its peak, on a grid that spans ``v``. Returns the grid's start and step."""
    mode, curvature = _mode(cluster, law)
    peak = _log_integrand(mode, cluster, law, slopes)
    below = above = min(4 / math.sqrt(curvature), 1.0)  # a first try: four standard deviations
    while _log_integrand(mode - below, cluster, law, slopes) > peak - _GRID_DEPTH:
        below *= _GRID_GROWTH
    while _log_integrand(mode + above, cluster, law, slopes) > peak - _GRID_DEPTH:
        above *= _GRID_GROWTH
    start = mode - below
    step = (mode + above - start) / _CELLS
    if cluster.gaps.size or step < _SMALL_V / _CELLS:
        for k in range(_CELLS + 1):
            log_density[k] = _log_integrand(start + k * step, cluster, law, slopes) - peak
        return start, step
    precision = 1 / law.theta
    for k in range(_CELLS + 1):  # the same, in a loop that vectorises; the grid is too wide for cancellation to matter
        v = start + k * step
        w = exp(v)
        penalty = _plain_penalty(v, w, law)
        log_density[k] = (cluster.d + law.tilt) * v - w * cluster.s - penalty * precision - peak
    return start, step


@helper
def _invert(log_density: Array, p: float, mass: Array) -> float:
    """How many cells along the grid the ``p`` quantile lies, if the log density is linear within each."""
    mass[0] = 0.0
    for k in range(_CELLS):  # apart from the sums, so that it vectorises
        mass[k + 1] = exp((log_density[k] + log_density[k + 1]) / 2)
    total = 0.0
    for k in range(1, _CELLS + 1):
        total += mass[k]
        mass[k] = total
    wanted = p * mass[_CELLS]
    k = 1
    while k < _CELLS and mass[k] < wanted:
        k += 1
    share = (wanted - mass[k - 1]) / (mass[k] - mass[k - 1])
    rise = log_density[k] - log_density[k - 1]
    if _LEVEL_CELL < abs(rise) < _MAX_EXPONENT:
        share = math.log1p(share * math.expm1(rise)) / rise
    return k - 1 + share


@kernel("i2 f2 f1 f1 f2 i1 i1 f2")
def quantile(
    events: Array, s: Array, theta: Array, density: Array, gaps: Array, first: Array, last: Array, p: Array
) -> Array:
    """Quantiles of the frailty given a cluster's data, from its log density on a fine grid."""
    result = np.ones(s.shape)
    slopes = np.empty(gaps.shape[1])
    log_density = np.empty(_CELLS + 1)
    mass = np.empty(_CELLS + 1)
    for m in range(s.shape[0]):
        law = _law(theta[m], density)
        if law.theta < _NEGLIGIBLE_THETA:
            continue
        for i in range(s.shape[1]):
            cluster = _Cluster(events[m, i], s[m, i], gaps[m, first[i] : last[i]])
            start, step = _tabulate(cluster, law, slopes, log_density)
            cells = _invert(log_density, p[m, i], mass)
            result[m, i] = math.exp(start + cells * step)
    return result
