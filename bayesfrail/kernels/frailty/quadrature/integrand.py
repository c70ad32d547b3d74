"""A cluster's frailty integrand in ``v = log w``, where no Laplace transform gives its integral; and its mode.

Event ``k`` has the hazard ``w**loading[k]`` times its own. A cluster that has ``d[k]`` of them at known times, the
exposure ``s[k]`` to each, and some events of the first kind within *gaps* of cumulative hazard, contributes

    E[prod(w**(loading d) exp(-w**loading s)) prod(1 - exp(-w gap))].

In ``v`` the integrand is log-concave, whatever the loadings' signs. The first loading is 1.

A law is described by ``density = (up, down, square, tilt)``. Up to a constant, the log density of ``v`` is
``tilt v - penalty / theta``, where ``penalty = up (exp(v) - 1 - v) + down (exp(-v) - 1 + v) + square v**2 / 2``.

Clusters are worked as a *batch*, one step at a time for all of them, so that the loops vectorise.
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
MAX_EVENT_TYPES = 16  # of event
new_batch_vector = stack_allocator(BATCH_SIZE)
new_batch_matrix = stack_allocator(MAX_EVENT_TYPES, BATCH_SIZE)

MIN_EXPOSURE = 1e-200  # stands in for 0, so that a negative loading's cliff comes before anything overflows
_MAX_EXPONENT = 700.0  # exp overflows a little past this
_SMALL_GAP = 0.1  # above this, 1 - exp(-x) loses at most a digit, and is cheaper than expm1
_SMALL_PRODUCT = 1e-8  # a running product is moved into its log here, so that a factor of 1e-300 cannot make it 0

_SMALL_V = 0.3  # below this, ten terms of the series are exact
_CUBIC_SERIES = tuple(1 / math.factorial(n) for n in range(12, 2, -1))  # (exp(v) - 1 - v - v**2 / 2) / v**3, last first

_MAX_STEPS = 200
_NEWTON_STEPS = 8  # after so many every other step halves the bracket, since Newton's only creep down a cliff
_AT_MODE = 1e-2  # the squared Newton step in standard deviations: a grid needs only a rough centre
_LONGEST_STEP = 2.0
_LOWEST_MODE = -1e5  # in the gamma law's long tail, a loading near 0 can carry it far past where w underflows


class LogFrailtyDensity(NamedTuple):
    """A frailty law: its parameter, the members of ``density``, and the events' loadings."""

    theta: float
    exp_coef: float
    neg_exp_coef: float
    square_coef: float
    linear_coef: float
    loadings: Array


class ClusterStatistics(NamedTuple):
    """What some clusters have shown.

    Attributes
    ----------
    events, exposure
        Kinds of event by clusters.
    gaps, first, last
        Cluster ``i`` has the gaps ``gaps[first[i]:last[i]]``. All three may be empty.
    """

    events: Array
    exposure: Array
    interval_cumhaz: Array
    first_interval: Array
    last_interval: Array


class ClusterBatch(NamedTuple):
    """Some of the clusters, each in a *lane*.

    Attributes
    ----------
    size
    place
        Among the clusters.
    is_ordinary
        1 if its exposures are finite, and nothing of it is negative. Otherwise the lane has harmless numbers.
    power
        Of ``w``, from the events and the law's tilt.
    exposure
        Kinds of event by lanes.
    mode, curvature
        Of the log integrand. The mode is a rough one.
    slope
        Of the log integrand there, without the gaps' part.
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
    """Where a cluster's are."""
    if clusters.first_interval.size:
        return slice(clusters.first_interval[i], clusters.last_interval[i])
    return slice(0, 0)


@inlined_fma
def expm1_minus_x(v: float, w: float) -> tuple[float, float]:
    """``w - 1 - v`` for ``w = exp(v)``, and its *remainder* ``bend - v bend' / 2``. Both are exact near 0 too."""
    cubic = 0.0
    for coefficient in _CUBIC_SERIES:
        cubic = cubic * v + coefficient
    by_series = v * v * (0.5 + v * cubic)
    remainder_by_series = v * v * v * (cubic - 0.25 - v * cubic / 2)
    plain = w - 1 - v
    plain_remainder = plain - v * (w - 1) / 2
    is_small = abs(v) < _SMALL_V
    return by_series if is_small else plain, remainder_by_series if is_small else plain_remainder


@inlined_fma
def fast_penalty(v: float, w: float, law: LogFrailtyDensity) -> float:
    """From ``w = exp(v)``. It cancels near 0."""
    below = 1 / w - 1 if law.neg_exp_coef else 0.0
    return law.exp_coef * (w - 1 - v) + law.neg_exp_coef * (below + v) + law.square_coef * v * v / 2


@inlined_fma
def accurate_penalty(v: float, w: float, law: LogFrailtyDensity) -> float:
    """As ``plain_penalty``, but to full precision."""
    above, _ = expm1_minus_x(v, w)
    below, _ = expm1_minus_x(-v, 1 / w if law.neg_exp_coef else 1.0)
    return law.exp_coef * above + law.neg_exp_coef * below + law.square_coef * v * v / 2


@kernel_helper
def log_interval_probability(w: float, gaps: Array, slopes: Array) -> float:
    """``log(prod(1 - exp(-w gap)))``. Leaves its derivative in each gap in ``slopes``."""
    total = 0.0
    product = 1.0
    for j in range(gaps.size):
        x = w * gaps[j]
        chance = -math.expm1(-x) if x < _SMALL_GAP else 1 - math.exp(-x)
        slopes[j] = w * (1 - chance) / chance
        product *= chance
        if product < _SMALL_PRODUCT:
            total += math.log(product)
            product = 1.0
    return total + math.log(product)


@kernel_helper
def interval_slope_and_curvature(w: float, gaps: Array) -> tuple[float, float]:
    """The first derivative of ``log_chance`` in ``v``, and minus the second."""
    slope = curvature = 0.0
    for gap in gaps:
        x = min(max(w * gap, TINY), _MAX_EXPONENT)
        share = x / math.expm1(x)
        slope += share
        curvature += share * (x + share - 1)
    return slope, curvature


@inlined
def _find_shape(batch: ClusterBatch, clusters: ClusterStatistics, law: LogFrailtyDensity, whole_slope: Array) -> None:
    """Fill the batch's slope and curvature, and the ``whole_slope``, where its modes now stand."""
    precision = 1 / law.theta
    for i in range(batch.size):
        v = batch.mode[i]
        w = exp(v)
        above = expm1(v)
        down_over_w = law.neg_exp_coef / w if law.neg_exp_coef else 0.0
        of_law = (law.exp_coef + down_over_w) * above + law.square_coef * v
        batch.slope[i] = batch.frailty_power[i] - of_law * precision - w * batch.exposure[0, i]
        batch.curvature[i] = (law.exp_coef * w + down_over_w + law.square_coef) * precision + w * batch.exposure[0, i]
    for k in range(1, law.loadings.size):
        loading = law.loadings[k]
        for i in range(batch.size):
            load = batch.exposure[k, i] * exp(loading * batch.mode[i])
            batch.slope[i] -= loading * load
            batch.curvature[i] += loading * loading * load
    for i in range(batch.size):
        whole_slope[i] = batch.slope[i]
    for i in range(batch.size if clusters.interval_cumhaz.size else 0):
        gaps = clusters.interval_cumhaz[interval_slice(clusters, int(batch.cluster_index[i]))]
        more_slope, more_curvature = interval_slope_and_curvature(math.exp(batch.mode[i]), gaps)
        whole_slope[i] += more_slope
        batch.curvature[i] += more_curvature


@inlined
def max_abs_loading(law: LogFrailtyDensity) -> float:
    """The size of the largest loading."""
    largest = 1.0
    for loading in law.loadings:
        largest = max(largest, abs(loading))
    return largest


@inlined
def guess_modes(batch: ClusterBatch, law: LogFrailtyDensity) -> None:
    """By the ratio of what pulls ``w`` up to what pulls it down. That is exact for a gamma law with loadings of 1."""
    precision = 1 / law.theta
    upwards = new_batch_vector()
    downwards = new_batch_vector()
    for i in range(batch.size):
        upwards[i] = precision + max(batch.frailty_power[i], 0.0)
        downwards[i] = precision + max(-batch.frailty_power[i], 0.0)
    for k in range(law.loadings.size):
        loading = law.loadings[k]
        for i in range(batch.size):
            upwards[i] += max(-loading, 0.0) * batch.exposure[k, i]
            downwards[i] += max(loading, 0.0) * batch.exposure[k, i]
    caution = 1 / max_abs_loading(law)  # since Newton's method is slow from beyond a cliff
    for i in range(batch.size):
        guess = caution * log(upwards[i] / downwards[i])
        batch.mode[i] = guess if abs(guess) < _MAX_EXPONENT else 0.0


@inlined
def find_modes(batch: ClusterBatch, clusters: ClusterStatistics, law: LogFrailtyDensity) -> None:
    """From where they stand, by Newton's method within a shrinking bracket.

    A lane stops by itself, so the others do not affect it.
    """
    slope = new_batch_vector()
    low = new_batch_vector()
    high = new_batch_vector()
    for i in range(batch.size):
        low[i] = _LOWEST_MODE
        high[i] = _MAX_EXPONENT
    for count in range(_MAX_STEPS):
        _find_shape(batch, clusters, law, slope)
        must_halve = count >= _NEWTON_STEPS and count % 2 == 0
        moving = 0
        for i in range(batch.size):
            v = batch.mode[i]
            step = slope[i] / batch.curvature[i]
            has_arrived = (step * slope[i] <= _AT_MODE) & (step * step <= _AT_MODE)
            low[i] = v if slope[i] > 0 else low[i]
            high[i] = high[i] if slope[i] > 0 else v
            stepped = v + min(max(step, -_LONGEST_STEP), _LONGEST_STEP)
            is_inside = (low[i] < stepped) & (stepped < high[i]) & (not must_halve)
            following = stepped if is_inside else (low[i] + high[i]) / 2
            batch.mode[i] = v if has_arrived else following
            moving += not has_arrived
        if not moving:
            break


@inlined
def _read_clusters(batch: ClusterBatch, clusters: ClusterStatistics, law: LogFrailtyDensity) -> None:
    """Fill the powers and exposures of the clusters at the batch's places, and say which are ordinary."""
    for i in range(batch.size):
        batch.frailty_power[i] = law.linear_coef
        batch.is_valid[i] = True
    for k in range(law.loadings.size):
        loading = law.loadings[k]
        for i in range(batch.size):
            events = clusters.events[k, np.uint64(batch.cluster_index[i])]
            exposure = clusters.exposure[k, np.uint64(batch.cluster_index[i])]
            is_ordinary = (events >= 0) & (exposure >= 0) & (exposure < math.inf)
            batch.frailty_power[i] += loading * events if is_ordinary else 0.0
            batch.exposure[k, i] = max(exposure, MIN_EXPOSURE) if is_ordinary else 1.0
            batch.is_valid[i] *= is_ordinary


@inlined_in_numba_ir
def new_batch(
    clusters: ClusterStatistics, law: LogFrailtyDensity, places: Array, start: int, count: int
) -> ClusterBatch:
    """The clusters from ``start`` on, among ``count``: those at ``places``, or the first. Its modes stand at 0."""
    size = min(count - start, BATCH_SIZE)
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
        batch.cluster_index[i] = places[start + i] if places.size else start + i
        batch.mode[i] = 0.0
    _read_clusters(batch, clusters, law)
    return batch


@kernel_helper
def log_integrand(v: float, batch: ClusterBatch, i: int, law: LogFrailtyDensity, gaps: Array, slopes: Array) -> float:
    """Of lane ``i``, less the law's constant. ``slopes`` is room to work in."""
    w = math.exp(v)
    total = (
        batch.frailty_power[i] * v - accurate_penalty(v, w, law) / law.theta + log_interval_probability(w, gaps, slopes)
    )
    for k in range(law.loadings.size):
        total -= batch.exposure[k, i] * math.exp(law.loadings[k] * v)
    return total
