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

from bayesfrail._types import Array
from bayesfrail.kernels.elementary import exp, expm1
from bayesfrail.kernels.jit import fused, helper, spliced
from bayesfrail.kernels.machine import on_stack
from bayesfrail.kernels.special import TINY

BATCH = 64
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
    power
        Of ``w``, from the events and the law's tilt.
    exposure
        Kinds of event by lanes.
    mode, curvature
        Of the log integrand.
    """

    size: int
    place: Array
    power: Array
    exposure: Array
    mode: Array
    curvature: Array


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
def plain_penalty(v: float, w: float, law: Law) -> tuple[float, float]:
    """The penalty, and its *remainder* ``penalty - v penalty' / 2``, from ``w = exp(v)``. They cancel near 0."""
    above = w - 1
    below = 1 / w - 1 if law.down else 0.0
    penalty = law.up * (above - v) + law.down * (below + v) + law.square * v * v / 2
    remainder = law.up * (above - v * (1 + above / 2)) + law.down * (below + v * (1 + below / 2))
    return penalty, remainder


@fused
def _by_series(v: float) -> tuple[float, float]:
    """``exp(v) - 1 - v`` and its remainder, for a small ``v``."""
    cubic = 0.0
    for coefficient in _CUBIC_SERIES:
        cubic = cubic * v + coefficient
    return v * v * (0.5 + v * cubic), v * v * v * (cubic - 0.25 - v * cubic / 2)


@fused
def exact_penalty(v: float, w: float, law: Law) -> tuple[float, float]:
    """As ``plain_penalty``, but to full precision."""
    plain, plain_remainder = plain_penalty(v, w, law)
    above, above_remainder = _by_series(v)
    below, below_remainder = _by_series(-v)
    penalty = law.up * above + law.down * below + law.square * v * v / 2
    remainder = law.up * above_remainder + law.down * below_remainder
    is_small = abs(v) < _SMALL_V
    return penalty if is_small else plain, remainder if is_small else plain_remainder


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


@spliced
def _find_shape(batch: Batch, clusters: Clusters, law: Law, slope: Array) -> None:
    """Fill the log integrand's ``slope`` and the batch's curvature, where its modes now stand."""
    precision = 1 / law.theta
    for i in range(batch.size):
        v = batch.mode[i]
        w = exp(v)
        above = expm1(v)
        of_law = law.up * above + law.down * above / w + law.square * v
        slope[i] = batch.power[i] - of_law * precision - w * batch.exposure[0, i]
        batch.curvature[i] = (law.up * w + law.down / w + law.square) * precision + w * batch.exposure[0, i]
    for k in range(1, law.loadings.size):
        loading = law.loadings[k]
        for i in range(batch.size):
            load = batch.exposure[k, i] * exp(loading * batch.mode[i])
            slope[i] -= loading * load
            batch.curvature[i] += loading * loading * load
    for i in range(batch.size if clusters.gaps.size else 0):
        gaps = clusters.gaps[gaps_of(clusters, int(batch.place[i]))]
        more_slope, more_curvature = shape_of_gaps(math.exp(batch.mode[i]), gaps)
        slope[i] += more_slope
        batch.curvature[i] += more_curvature


@spliced
def _find_modes(batch: Batch, clusters: Clusters, law: Law) -> None:
    """By Newton's method within a shrinking bracket. A lane stops by itself, so the others do not affect it."""
    slope = new_row()
    low = new_row()
    high = new_row()
    for i in range(batch.size):
        batch.mode[i] = 0.0
        low[i] = -_MAX_EXPONENT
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


@spliced
def is_ordinary(clusters: Clusters, i: int, kinds: int) -> bool:
    """Whether a cluster's exposures are finite, and nothing of it is negative."""
    ordinary = True
    for k in range(kinds):
        ordinary &= clusters.events[k, i] >= 0 and 0 <= clusters.exposure[k, i] < math.inf
    return ordinary


@spliced
def new_batch(clusters: Clusters, law: Law, places: Array, start: int, count: int) -> Batch:
    """With the modes of the clusters from ``start`` on, among ``count`` of them: those at ``places``, or the first.

    A cluster that is not ordinary has a harmless one in its lane.
    """
    batch = Batch(min(count - start, BATCH), new_row(), new_row(), new_rows(), new_row(), new_row())
    for i in range(batch.size):
        place = places[start + i] if places.size else start + i
        ordinary = is_ordinary(clusters, place, law.loadings.size)
        batch.place[i] = place
        batch.power[i] = law.tilt
        for k in range(law.loadings.size):
            batch.power[i] += law.loadings[k] * clusters.events[k, place] if ordinary else 0.0
            batch.exposure[k, i] = max(clusters.exposure[k, place], LEAST_EXPOSURE) if ordinary else 1.0
    _find_modes(batch, clusters, law)
    return batch


@helper
def log_integrand(v: float, batch: Batch, i: int, law: Law, gaps: Array, slopes: Array) -> float:
    """Of lane ``i``, less the law's constant. ``slopes`` is room to work in."""
    w = math.exp(v)
    penalty, _ = exact_penalty(v, w, law)
    total = batch.power[i] * v - penalty / law.theta + log_chance(w, gaps, slopes)
    for k in range(law.loadings.size):
        total -= batch.exposure[k, i] * math.exp(law.loadings[k] * v)
    return total
