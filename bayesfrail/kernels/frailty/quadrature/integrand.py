"""A cluster's frailty integrand in ``v = log w``, and its mode, for when no Laplace transform gives the integral.

The frailty ``w`` multiplies the hazard of event type ``k`` by ``w**loading[k]``, and the first loading is 1. A cluster
has ``d[k]`` events at known times and the *exposure* (summed cumulative hazard) ``s[k]``. It may also have
interval-censored events of the first type, each with ``interval_cumhaz = H(upper) - H(lower)``. It contributes

    E[prod(w**(loading d) exp(-w**loading s)) prod(1 - exp(-w interval_cumhaz))].

In ``v`` the integrand is log-concave, whatever the loadings' signs. A factor such as ``exp(-s exp(v))`` ends in a
sudden drop, called a *cliff*. Up to a constant, the log density of ``v`` is ``linear_coef v - penalty / theta``, where

    penalty = exp_coef (exp(v) - 1 - v) + neg_exp_coef (exp(-v) - 1 + v) + square_coef v**2 / 2.

Clusters are worked as a *batch*, one step at a time for all of them, so that the loops vectorise. A cluster's position
in a batch is its SIMD *lane*.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import inlined, inlined_fma, inlined_in_numba_ir, kernel_helper
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.kernels.special.elementary import exp, expm1, log

BATCH_SIZE = 512  # clusters: enough that many of them share a grid
MAX_EVENT_TYPES = 16
new_batch_vector = stack_allocator(BATCH_SIZE)
new_batch_matrix = stack_allocator(MAX_EVENT_TYPES, BATCH_SIZE)

MIN_EXPOSURE = 1e-200  # stands in for 0, so that a negative loading's cliff comes before anything overflows
_MAX_EXPONENT = 700.0  # exp overflows a little past this
_SMALL_CUMHAZ = 0.1  # above this, 1 - exp(-x) loses at most a digit, and is cheaper than expm1
_SMALL_PRODUCT = 1e-8  # a running product is moved into its log here, so that a factor of 1e-300 cannot make it 0

_SMALL_V = 0.3  # below this, ten terms of the series are exact
_CUBIC_SERIES = tuple(1 / math.factorial(n) for n in range(12, 2, -1))  # (exp(v) - 1 - v - v**2 / 2) / v**3, for Horner

_MAX_STEPS = 200
_NEWTON_STEPS = 8  # after these every other step bisects, since Newton steps only creep down a cliff
_MODE_TOLERANCE = 1e-2  # the squared Newton step in standard deviations: a grid needs only a rough centre
_MAX_STEP_LENGTH = 2.0
_MIN_MODE = -1e5  # in the gamma's long left tail, a loading near 0 can put the mode far past where w underflows


class LogFrailtyDensity(NamedTuple):
    """The density of ``v``, by the coefficients of the module docstring; and the loadings, ``(n_event_types,)``."""

    theta: float
    exp_coef: float
    neg_exp_coef: float
    square_coef: float
    linear_coef: float
    loadings: Array


class ClusterStatistics(NamedTuple):
    """The statistics of each cluster's data on which its integrand depends.

    Attributes
    ----------
    events, exposure
        ``(n_event_types, n_clusters)``.
    interval_cumhaz, first_interval, stop_interval
        Cluster ``i`` has ``interval_cumhaz[first_interval[i]:stop_interval[i]]``. All three may be empty.
    """

    events: Array
    exposure: Array
    interval_cumhaz: Array
    first_interval: Array
    stop_interval: Array


class ClusterBatch(NamedTuple):
    """Up to ``BATCH_SIZE`` clusters. The last axis of each array is the lane.

    Attributes
    ----------
    size
        The number of lanes in use.
    cluster_index
        The index into ``ClusterStatistics``, stored as a float.
    is_valid
        1 if the exposures are finite, and no exposure or event count is negative. Otherwise the lane has placeholders.
    frailty_power
        The power of ``w`` in the integrand: ``linear_coef + sum(loading d)``.
    exposure
        ``(MAX_EVENT_TYPES, BATCH_SIZE)``.
    mode
        A rough mode of the integrand.
    curvature, slope
        Minus the second derivative of the log integrand at ``mode``; and the first, without the intervals' part.
    """

    size: int
    cluster_index: Array
    is_valid: Array
    frailty_power: Array
    exposure: Array
    mode: Array
    curvature: Array
    slope: Array


@inlined_in_numba_ir
def make_log_frailty_density(theta: float, density: Array, loadings: Array) -> LogFrailtyDensity:
    return LogFrailtyDensity(theta, density[0], density[1], density[2], density[3], loadings)


@inlined_in_numba_ir
def interval_slice(clusters: ClusterStatistics, i: int) -> slice:
    """Return the slice of ``interval_cumhaz`` that belongs to cluster ``i``."""
    if clusters.first_interval.size:
        return slice(clusters.first_interval[i], clusters.stop_interval[i])
    return slice(0, 0)


@inlined_fma
def expm1_minus_x(v: float, w: float) -> tuple[float, float]:
    """Return ``g(v) = exp(v) - 1 - v`` and its *remainder* ``g - v g' / 2``, given ``w = exp(v)``.

    Both keep their precision near 0. The derivative of the log integral in ``theta`` needs the remainder.
    """
    cubic = 0.0
    for coefficient in _CUBIC_SERIES:
        cubic = cubic * v + coefficient
    series = v * v * (0.5 + v * cubic)
    series_remainder = v * v * v * (cubic - 0.25 - v * cubic / 2)
    direct = w - 1 - v
    direct_remainder = direct - v * (w - 1) / 2
    is_small = abs(v) < _SMALL_V
    return series if is_small else direct, series_remainder if is_small else direct_remainder


@inlined_fma
def fast_penalty(v: float, w: float, frailty: LogFrailtyDensity) -> float:
    """Return the penalty at ``v``, given ``w = exp(v)``. It loses digits near ``v = 0``."""
    expm1_neg_v = 1 / w - 1 if frailty.neg_exp_coef else 0.0
    return frailty.exp_coef * (w - 1 - v) + frailty.neg_exp_coef * (expm1_neg_v + v) + frailty.square_coef * v * v / 2


@inlined_fma
def accurate_penalty(v: float, w: float, frailty: LogFrailtyDensity) -> float:
    """Return the penalty at ``v`` to full precision, given ``w = exp(v)``."""
    exp_part, _ = expm1_minus_x(v, w)
    neg_exp_part, _ = expm1_minus_x(-v, 1 / w if frailty.neg_exp_coef else 1.0)
    return frailty.exp_coef * exp_part + frailty.neg_exp_coef * neg_exp_part + frailty.square_coef * v * v / 2


@kernel_helper
def log_interval_probability(w: float, interval_cumhaz: Array, interval_slopes: Array) -> float:
    """Return ``sum(log(1 - exp(-w interval_cumhaz)))``, and fill ``interval_slopes`` with its gradient in those."""
    total = 0.0
    product = 1.0
    for j in range(interval_cumhaz.size):
        x = w * interval_cumhaz[j]
        probability = -math.expm1(-x) if x < _SMALL_CUMHAZ else 1 - math.exp(-x)
        interval_slopes[j] = w * (1 - probability) / probability
        product *= probability
        if product < _SMALL_PRODUCT:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@kernel_helper
def interval_slope_and_curvature(w: float, interval_cumhaz: Array) -> tuple[float, float]:
    """Return the first derivative of ``log_interval_probability`` in ``v``, and minus the second."""
    slope = curvature = 0.0
    for cumhaz in interval_cumhaz:
        x = min(max(w * cumhaz, TINY), _MAX_EXPONENT)
        row_slope = x / math.expm1(x)
        slope += row_slope
        curvature += row_slope * (x + row_slope - 1)
    return slope, curvature


@inlined
def _fill_slope_and_curvature(
    batch: ClusterBatch, clusters: ClusterStatistics, frailty: LogFrailtyDensity, total_slope: Array
) -> None:
    """Fill the batch's slope and curvature at its current modes, and ``total_slope``, which includes the intervals."""
    precision = 1 / frailty.theta
    for i in range(batch.size):
        v = batch.mode[i]
        w = exp(v)
        expm1_v = expm1(v)
        neg_exp_term = frailty.neg_exp_coef / w if frailty.neg_exp_coef else 0.0
        penalty_slope = (frailty.exp_coef + neg_exp_term) * expm1_v + frailty.square_coef * v
        batch.slope[i] = batch.frailty_power[i] - penalty_slope * precision - w * batch.exposure[0, i]
        batch.curvature[i] = (
            frailty.exp_coef * w + neg_exp_term + frailty.square_coef
        ) * precision + w * batch.exposure[0, i]
    for k in range(1, frailty.loadings.size):
        loading = frailty.loadings[k]
        for i in range(batch.size):
            cumhaz = batch.exposure[k, i] * exp(loading * batch.mode[i])
            batch.slope[i] -= loading * cumhaz
            batch.curvature[i] += loading * loading * cumhaz
    for i in range(batch.size):
        total_slope[i] = batch.slope[i]
    for i in range(batch.size if clusters.interval_cumhaz.size else 0):
        interval_cumhaz = clusters.interval_cumhaz[interval_slice(clusters, int(batch.cluster_index[i]))]
        interval_slope, interval_curvature = interval_slope_and_curvature(math.exp(batch.mode[i]), interval_cumhaz)
        total_slope[i] += interval_slope
        batch.curvature[i] += interval_curvature


@inlined
def max_abs_loading(frailty: LogFrailtyDensity) -> float:
    largest = 1.0
    for loading in frailty.loadings:
        largest = max(largest, abs(loading))
    return largest


@inlined
def guess_modes(batch: ClusterBatch, frailty: LogFrailtyDensity) -> None:
    """Fill the modes with a first guess: the log ratio of the terms that push ``w`` up to those that push it down.

    That is exact for a gamma frailty with loadings of 1 and no intervals.
    """
    precision = 1 / frailty.theta
    upwards = new_batch_vector()
    downwards = new_batch_vector()
    for i in range(batch.size):
        upwards[i] = precision + max(batch.frailty_power[i], 0.0)
        downwards[i] = precision + max(-batch.frailty_power[i], 0.0)
    for k in range(frailty.loadings.size):
        loading = frailty.loadings[k]
        for i in range(batch.size):
            upwards[i] += max(-loading, 0.0) * batch.exposure[k, i]
            downwards[i] += max(loading, 0.0) * batch.exposure[k, i]
    damping = 1 / max_abs_loading(frailty)  # since Newton's method is slow from beyond a cliff
    for i in range(batch.size):
        guess = damping * log(upwards[i] / downwards[i])
        batch.mode[i] = guess if abs(guess) < _MAX_EXPONENT else 0.0


@inlined
def find_modes(batch: ClusterBatch, clusters: ClusterStatistics, frailty: LogFrailtyDensity) -> None:
    """Refine the batch's modes by Newton's method within a shrinking bracket, and fill its slope and curvature.

    Each lane stops by its own test, so the others do not affect its result.
    """
    slope = new_batch_vector()
    low = new_batch_vector()
    high = new_batch_vector()
    for i in range(batch.size):
        low[i] = _MIN_MODE
        high[i] = _MAX_EXPONENT
    for iteration in range(_MAX_STEPS):
        _fill_slope_and_curvature(batch, clusters, frailty, slope)
        must_bisect = iteration >= _NEWTON_STEPS and iteration % 2 == 0
        n_moving = 0
        for i in range(batch.size):
            v = batch.mode[i]
            step = slope[i] / batch.curvature[i]
            has_converged = (step * slope[i] <= _MODE_TOLERANCE) & (step * step <= _MODE_TOLERANCE)
            low[i] = v if slope[i] > 0 else low[i]
            high[i] = high[i] if slope[i] > 0 else v
            stepped = v + min(max(step, -_MAX_STEP_LENGTH), _MAX_STEP_LENGTH)
            is_inside = (low[i] < stepped) & (stepped < high[i]) & (not must_bisect)
            next_v = stepped if is_inside else (low[i] + high[i]) / 2
            batch.mode[i] = v if has_converged else next_v
            n_moving += not has_converged
        if not n_moving:
            break


@inlined
def _read_clusters(batch: ClusterBatch, clusters: ClusterStatistics, frailty: LogFrailtyDensity) -> None:
    """Fill the batch's ``frailty_power``, ``exposure`` and ``is_valid``, from its ``cluster_index``."""
    for i in range(batch.size):
        batch.frailty_power[i] = frailty.linear_coef
        batch.is_valid[i] = True
    for k in range(frailty.loadings.size):
        loading = frailty.loadings[k]
        for i in range(batch.size):
            events = clusters.events[k, np.uint64(batch.cluster_index[i])]
            exposure = clusters.exposure[k, np.uint64(batch.cluster_index[i])]
            is_valid = (events >= 0) & (exposure >= 0) & (exposure < math.inf)
            batch.frailty_power[i] += loading * events if is_valid else 0.0
            batch.exposure[k, i] = max(exposure, MIN_EXPOSURE) if is_valid else 1.0
            batch.is_valid[i] *= is_valid


@inlined_in_numba_ir
def new_batch(
    clusters: ClusterStatistics, frailty: LogFrailtyDensity, indices: Array, start: int, n_clusters: int
) -> ClusterBatch:
    """Return a batch of the clusters ``indices[start:n_clusters]``, or as many as fit, with its modes at 0.

    An empty ``indices`` stands for ``range(n_clusters)``.
    """
    size = min(n_clusters - start, BATCH_SIZE)
    batch = ClusterBatch(
        size,
        new_batch_vector(),
        new_batch_vector(),
        new_batch_vector(),
        new_batch_matrix(),
        new_batch_vector(),
        new_batch_vector(),
        new_batch_vector(),
    )
    for i in range(size):
        batch.cluster_index[i] = indices[start + i] if indices.size else start + i
        batch.mode[i] = 0.0
    _read_clusters(batch, clusters, frailty)
    return batch


@kernel_helper
def log_integrand(
    v: float, batch: ClusterBatch, i: int, frailty: LogFrailtyDensity, interval_cumhaz: Array, interval_slopes: Array
) -> float:
    """Return lane ``i``'s log integrand at ``v``, without the density's constant. ``interval_slopes`` is scratch."""
    w = math.exp(v)
    total = (
        batch.frailty_power[i] * v
        - accurate_penalty(v, w, frailty) / frailty.theta
        + log_interval_probability(w, interval_cumhaz, interval_slopes)
    )
    for k in range(frailty.loadings.size):
        total -= batch.exposure[k, i] * math.exp(frailty.loadings[k] * v)
    return total
