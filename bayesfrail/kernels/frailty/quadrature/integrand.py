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
from bayesfrail.kernels._numba.intrinsics import on_stack
from bayesfrail.kernels._numba.jit import fused, helper, inlined, spliced
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.kernels.special.elementary import exp, expm1, log

BATCH = 512  # clusters: enough that many of them share a grid
MOST_KINDS = 16  # of event
new_row = on_stack(BATCH)
new_rows = on_stack(MOST_KINDS, BATCH)

LEAST_EXPOSURE = 1e-200  # stands in for 0, so that a negative loading's cliff comes before anything overflows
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


class Law(NamedTuple):
    """A frailty law: its parameter, the members of ``density``, and the events' loadings."""

    theta: float
    up: float
    down: float
    square: float
    tilt: float
    loadings: Array


class Clusters(NamedTuple):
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
    gaps: Array
    first: Array
    last: Array


class Batch(NamedTuple):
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
    place: Array
    is_ordinary: Array
    power: Array
    exposure: Array
    mode: Array
    curvature: Array
    slope: Array


@spliced
def law_of(theta: float, density: Array, loadings: Array) -> Law:
    return Law(theta, density[0], density[1], density[2], density[3], loadings)


@spliced
def gaps_of(clusters: Clusters, i: int) -> slice:
    """Where a cluster's are."""
    if clusters.first.size:
        return slice(clusters.first[i], clusters.last[i])
    return slice(0, 0)


@fused
def bend(v: float, w: float) -> tuple[float, float]:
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


@fused
def plain_penalty(v: float, w: float, law: Law) -> float:
    """From ``w = exp(v)``. It cancels near 0."""
    below = 1 / w - 1 if law.down else 0.0
    return law.up * (w - 1 - v) + law.down * (below + v) + law.square * v * v / 2


@fused
def exact_penalty(v: float, w: float, law: Law) -> float:
    """As ``plain_penalty``, but to full precision."""
    above, _ = bend(v, w)
    below, _ = bend(-v, 1 / w if law.down else 1.0)
    return law.up * above + law.down * below + law.square * v * v / 2


@helper
def log_chance(w: float, gaps: Array, slopes: Array) -> float:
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


@helper
def shape_of_gaps(w: float, gaps: Array) -> tuple[float, float]:
    """The first derivative of ``log_chance`` in ``v``, and minus the second."""
    slope = curvature = 0.0
    for gap in gaps:
        x = min(max(w * gap, TINY), _MAX_EXPONENT)
        share = x / math.expm1(x)
        slope += share
        curvature += share * (x + share - 1)
    return slope, curvature


@inlined
def _find_shape(batch: Batch, clusters: Clusters, law: Law, whole_slope: Array) -> None:
    """Fill the batch's slope and curvature, and the ``whole_slope``, where its modes now stand."""
    precision = 1 / law.theta
    for i in range(batch.size):
        v = batch.mode[i]
        w = exp(v)
        above = expm1(v)
        down_over_w = law.down / w if law.down else 0.0
        of_law = (law.up + down_over_w) * above + law.square * v
        batch.slope[i] = batch.power[i] - of_law * precision - w * batch.exposure[0, i]
        batch.curvature[i] = (law.up * w + down_over_w + law.square) * precision + w * batch.exposure[0, i]
    for k in range(1, law.loadings.size):
        loading = law.loadings[k]
        for i in range(batch.size):
            load = batch.exposure[k, i] * exp(loading * batch.mode[i])
            batch.slope[i] -= loading * load
            batch.curvature[i] += loading * loading * load
    for i in range(batch.size):
        whole_slope[i] = batch.slope[i]
    for i in range(batch.size if clusters.gaps.size else 0):
        gaps = clusters.gaps[gaps_of(clusters, int(batch.place[i]))]
        more_slope, more_curvature = shape_of_gaps(math.exp(batch.mode[i]), gaps)
        whole_slope[i] += more_slope
        batch.curvature[i] += more_curvature


@inlined
def steepest(law: Law) -> float:
    """The size of the largest loading."""
    largest = 1.0
    for loading in law.loadings:
        largest = max(largest, abs(loading))
    return largest


@inlined
def guess_modes(batch: Batch, law: Law) -> None:
    """By the ratio of what pulls ``w`` up to what pulls it down. That is exact for a gamma law with loadings of 1."""
    precision = 1 / law.theta
    upwards = new_row()
    downwards = new_row()
    for i in range(batch.size):
        upwards[i] = precision + max(batch.power[i], 0.0)
        downwards[i] = precision + max(-batch.power[i], 0.0)
    for k in range(law.loadings.size):
        loading = law.loadings[k]
        for i in range(batch.size):
            upwards[i] += max(-loading, 0.0) * batch.exposure[k, i]
            downwards[i] += max(loading, 0.0) * batch.exposure[k, i]
    caution = 1 / steepest(law)  # since Newton's method is slow from beyond a cliff
    for i in range(batch.size):
        guess = caution * log(upwards[i] / downwards[i])
        batch.mode[i] = guess if abs(guess) < _MAX_EXPONENT else 0.0


@inlined
def find_modes(batch: Batch, clusters: Clusters, law: Law) -> None:
    """From where they stand, by Newton's method within a shrinking bracket.

    A lane stops by itself, so the others do not affect it.
    """
    slope = new_row()
    low = new_row()
    high = new_row()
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
def _read_clusters(batch: Batch, clusters: Clusters, law: Law) -> None:
    """Fill the powers and exposures of the clusters at the batch's places, and say which are ordinary."""
    for i in range(batch.size):
        batch.power[i] = law.tilt
        batch.is_ordinary[i] = True
    for k in range(law.loadings.size):
        loading = law.loadings[k]
        for i in range(batch.size):
            events = clusters.events[k, np.uint64(batch.place[i])]
            exposure = clusters.exposure[k, np.uint64(batch.place[i])]
            is_ordinary = (events >= 0) & (exposure >= 0) & (exposure < math.inf)
            batch.power[i] += loading * events if is_ordinary else 0.0
            batch.exposure[k, i] = max(exposure, LEAST_EXPOSURE) if is_ordinary else 1.0
            batch.is_ordinary[i] *= is_ordinary


@spliced
def new_batch(clusters: Clusters, law: Law, places: Array, start: int, count: int) -> Batch:
    """The clusters from ``start`` on, among ``count``: those at ``places``, or the first. Its modes stand at 0."""
    size = min(count - start, BATCH)
    batch = Batch(size, new_row(), new_row(), new_row(), new_rows(), new_row(), new_row(), new_row())
    for i in range(size):
        batch.place[i] = places[start + i] if places.size else start + i
        batch.mode[i] = 0.0
    _read_clusters(batch, clusters, law)
    return batch


@helper
def log_integrand(v: float, batch: Batch, i: int, law: Law, gaps: Array, slopes: Array) -> float:
    """Of lane ``i``, less the law's constant. ``slopes`` is room to work in."""
    w = math.exp(v)
    total = batch.power[i] * v - exact_penalty(v, w, law) / law.theta + log_chance(w, gaps, slopes)
    for k in range(law.loadings.size):
        total -= batch.exposure[k, i] * math.exp(law.loadings[k] * v)
    return total
