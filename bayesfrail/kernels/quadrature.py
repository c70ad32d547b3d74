"""The integral of ``kernels.integrand`` and its derivatives, for interval censoring and for loadings alike.

Expanding the product over the gaps cancels catastrophically, and Gauss-Laguerre misses the gamma density's pole at 0.
So the trapezoid rule integrates in ``v``, outwards from the mode until the terms vanish. The integrand is analytic in
a strip, so the error falls geometrically with the step. Each derivative is a mean under the terms.

The gamma law's left tail is long, but once the hazards have died away it is a geometric series, and is summed as one.

The derivative in ``theta`` is the mean of the law's score, which cancels as ``theta`` falls. Integrating by parts makes
it ``E[remainder] / theta**2 + E[v l'] / (2 theta)``, where ``l`` is the log integrand without its penalty.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.elementary import exp, expm1, log
from bayesfrail.kernels.integrals import SQUARED_STEP
from bayesfrail.kernels.integrand import (
    BATCH,
    LEAST_EXPOSURE,
    Batch,
    Clusters,
    Law,
    exact_penalty,
    gaps_of,
    is_ordinary,
    law_of,
    log_chance,
    new_batch,
    new_row,
    new_rows,
    plain_penalty,
    shape_of_gaps,
)
from bayesfrail.kernels.jit import helper, kernel, spliced
from bayesfrail.kernels.special import HALF_LOG_2PI, stirling

_FIRST_ORDER = 1e-9  # where the second-order term in theta is below this share of the first, it is left out
_NARROW = 1e-2  # below this theta, the penalty is needed to full precision
_CLIFF = 7  # added to the inverse squared step, for a loading of 1. The error across the cliff is then 1e-11.
_LAST_TERM = 1e-12  # relative to the term at the mode
_LAST_NARROW_TERM = 1e-15  # the derivative in a small theta magnifies what is left out
_MAX_NODES = 50_000  # on each side of the mode. An integral that needs more is NaN.


class Integrals(NamedTuple):
    """By cluster, the log of the integral and its derivatives. Those in the exposures and loadings are by kind too."""

    value: Array
    d_s: Array
    d_theta: Array
    d_loadings: Array
    d_gaps: Array


class _Nodes(NamedTuple):
    """Where each lane of a batch stands. Those marked * are kinds of event by lanes.

    Attributes
    ----------
    step, peak
        The distance between nodes, and the log integrand at the mode.
    load *
        The exposure times ``w**loading`` at the mode.
    going
        1 until the terms have vanished, and then 0.
    x, term
        ``v`` less the mode, and the integrand relative to the peak.
    excess, growth *
        ``expm1(loading x)``, and ``expm1`` of the next change in ``loading x``.
    remainder
    """

    step: Array
    peak: Array
    load: Array
    going: Array
    x: Array
    term: Array
    excess: Array
    growth: Array
    remainder: Array


class _Sums(NamedTuple):
    """Over the nodes, of the terms alone or times what is named. The last two are kinds of event by lanes."""

    terms: Array
    v: Array
    remainder: Array
    gap_slope: Array  # v times the derivative of the gaps' part
    excess: Array
    v_excess: Array


@spliced
def _has_geometric_tail(clusters: Clusters, law: Law) -> bool:
    found = law.down == 0 and law.square == 0 and clusters.gaps.size == 0
    for loading in law.loadings:
        found &= loading >= 0
    return found


@spliced
def _new_nodes(batch: Batch, clusters: Clusters, law: Law) -> _Nodes:
    """With the steps and the loads. A cliff is steeper under a larger loading, and with more gaps."""
    nodes = _Nodes(new_row(), new_row(), new_rows(), new_row(), new_row(), new_row(), new_rows(), new_rows(), new_row())
    largest = 1.0
    for k in range(law.loadings.size):
        largest = max(largest, abs(law.loadings[k]))
        for i in range(batch.size):
            nodes.load[k, i] = max(batch.exposure[k, i] * exp(law.loadings[k] * batch.mode[i]), LEAST_EXPOSURE)
    steepness = nodes.step
    for i in range(batch.size):
        steepness[i] = largest
    for i in range(batch.size if clusters.gaps.size else 0):
        steepness[i] += math.log(max(clusters.gaps[gaps_of(clusters, int(batch.place[i]))].size, 1))
    for i in range(batch.size):
        nodes.step[i] = 1 / math.sqrt(batch.curvature[i] / SQUARED_STEP + _CLIFF * steepness[i] * steepness[i])
    return nodes


@spliced
def _new_sums(batch: Batch, kinds: int) -> _Sums:
    sums = _Sums(new_row(), new_row(), new_row(), new_row(), new_rows(), new_rows())
    for i in range(batch.size):
        sums.terms[i] = sums.v[i] = sums.remainder[i] = sums.gap_slope[i] = 0.0
    for k in range(kinds):
        for i in range(batch.size):
            sums.excess[k, i] = sums.v_excess[k, i] = 0.0
    return sums


@spliced
def _find_log_terms(batch: Batch, nodes: _Nodes, law: Law, w_at_mode: Array, log_terms: Array) -> None:
    """Without the gaps' part or the loads at the mode; and the remainders."""
    precision = 1 / law.theta
    if law.theta < _NARROW:
        for i in range(batch.size):
            w = w_at_mode[i] * (1 + nodes.excess[0, i])
            log_terms[i], nodes.remainder[i] = exact_penalty(batch.mode[i] + nodes.x[i], w, law)
    elif law.down == 0:  # the same loop as the last, from which the compiler then drops a division
        one_sided = Law(law.theta, law.up, 0.0, law.square, law.tilt, law.loadings)
        for i in range(batch.size):
            w = w_at_mode[i] * (1 + nodes.excess[0, i])
            log_terms[i], nodes.remainder[i] = plain_penalty(batch.mode[i] + nodes.x[i], w, one_sided)
    else:
        for i in range(batch.size):
            w = w_at_mode[i] * (1 + nodes.excess[0, i])
            log_terms[i], nodes.remainder[i] = plain_penalty(batch.mode[i] + nodes.x[i], w, law)
    for i in range(batch.size):
        log_terms[i] = batch.power[i] * nodes.x[i] - log_terms[i] * precision
    for k in range(law.loadings.size):
        for i in range(batch.size):
            log_terms[i] -= nodes.load[k, i] * nodes.excess[k, i]


@spliced
def _add_terms(batch: Batch, nodes: _Nodes, kinds: int, sums: _Sums) -> None:
    terms = new_row()
    v_terms = new_row()
    for i in range(batch.size):
        terms[i] = nodes.term[i] * nodes.going[i]
        v_terms[i] = terms[i] * (batch.mode[i] + nodes.x[i])
        sums.terms[i] += terms[i]
        sums.v[i] += v_terms[i]
        remainder = terms[i] * nodes.remainder[i]
        sums.remainder[i] += remainder if terms[i] else 0.0
    for k in range(kinds):
        for i in range(batch.size):
            sums.excess[k, i] += terms[i] * nodes.excess[k, i]
            sums.v_excess[k, i] += v_terms[i] * nodes.excess[k, i]


@spliced
def _add_gaps(batch: Batch, nodes: _Nodes, clusters: Clusters, slopes: Array, sums: _Sums, d_gaps: Array) -> None:
    """From the ``slopes`` that ``log_chance`` has left."""
    for i in range(batch.size):
        own = gaps_of(clusters, int(batch.place[i]))
        if nodes.going[i] and nodes.term[i]:
            v_term = nodes.term[i] * (batch.mode[i] + nodes.x[i])
            for j in range(own.start, own.stop):
                d_gaps[j] += nodes.term[i] * slopes[j]
                sums.gap_slope[i] += v_term * slopes[j] * clusters.gaps[j]


@spliced
def _find_what_is_left(batch: Batch, nodes: _Nodes, law: Law, w_at_mode: Array, to_tail: bool, left: Array) -> None:
    """The factor on a term that says if it still matters to some sum or, ``to_tail``, differs from the series's."""
    precision = 1 / law.theta
    for i in range(batch.size):
        left[i] = w_at_mode[i] * (1 + nodes.excess[0, i]) * precision if to_tail else 1.0
    for k in range(law.loadings.size):
        if law.loadings[k] != 0:
            for i in range(batch.size):
                left[i] += (nodes.load[k, i] if to_tail else 1.0) * (1 + nodes.excess[k, i])


@spliced
def _stop_lanes(batch: Batch, nodes: _Nodes, law: Law, w_at_mode: Array, to_tail: bool) -> int:
    """Those that have nothing more to add; and count the others."""
    left = new_row()
    _find_what_is_left(batch, nodes, law, w_at_mode, to_tail, left)
    most = 1.0 if to_tail else math.inf
    last_term = _LAST_NARROW_TERM if law.theta < _NARROW else _LAST_TERM
    going = 0
    for i in range(batch.size):
        goes_on = nodes.going[i] * nodes.term[i] * min(left[i], most) > last_term
        nodes.going[i] = 1.0 if goes_on else 0.0
        going += goes_on
    return going


@spliced
def _advance(batch: Batch, nodes: _Nodes, kinds: int, side: int) -> None:
    for i in range(batch.size):
        nodes.x[i] += side * nodes.step[i] * nodes.going[i]
    for k in range(kinds):
        for i in range(batch.size):
            nodes.excess[k, i] += (1 + nodes.excess[k, i]) * nodes.growth[k, i] * nodes.going[i]


@spliced
def _begin_side(batch: Batch, nodes: _Nodes, law: Law, side: int) -> None:
    """At the mode on the right, and one step from it on the left."""
    first = 1.0 if side < 0 else 0.0
    for i in range(batch.size):
        nodes.going[i] = 1.0
        nodes.x[i] = -first * nodes.step[i]
    for k in range(law.loadings.size):
        for i in range(batch.size):
            nodes.growth[k, i] = expm1(side * law.loadings[k] * nodes.step[i])
            nodes.excess[k, i] = first * nodes.growth[k, i]


@spliced
def _sum_nodes(
    batch: Batch, nodes: _Nodes, clusters: Clusters, law: Law, slopes: Array, sums: _Sums, d_gaps: Array
) -> None:
    """The right side, and then the left. Each lane is left standing at its last node."""
    w_at_mode = new_row()
    log_terms = new_row()
    for i in range(batch.size):
        w_at_mode[i] = exp(batch.mode[i])
    for side in (1, -1):
        _begin_side(batch, nodes, law, side)
        to_tail = side < 0 and _has_geometric_tail(clusters, law)
        for count in range(_MAX_NODES):
            _find_log_terms(batch, nodes, law, w_at_mode, log_terms)
            for i in range(batch.size if clusters.gaps.size else 0):
                own = gaps_of(clusters, int(batch.place[i]))
                w = math.exp(batch.mode[i] + nodes.x[i])
                log_terms[i] += log_chance(w, clusters.gaps[own], slopes[own]) if nodes.going[i] else -math.inf
            for i in range(batch.size if side > 0 and count == 0 else 0):
                nodes.peak[i] = log_terms[i]
            for i in range(batch.size):
                nodes.term[i] = exp(log_terms[i] - nodes.peak[i])
            _add_terms(batch, nodes, law.loadings.size, sums)
            if clusters.gaps.size:
                _add_gaps(batch, nodes, clusters, slopes, sums, d_gaps)
            if not _stop_lanes(batch, nodes, law, w_at_mode, to_tail):
                break
            _advance(batch, nodes, law.loadings.size, side)
        for i in range(batch.size):
            sums.terms[i] = math.nan if nodes.going[i] else sums.terms[i]


@spliced
def _series(term: float, v: float, step: float, slope: float) -> tuple[float, float]:
    """The sum of the terms to the left of one, whose logs have this slope; and that of ``v`` times them."""
    ratio = 1 / expm1(slope * step)
    return term * ratio, term * ratio * (v - step * (1 + ratio))


@spliced
def _add_tail(batch: Batch, nodes: _Nodes, law: Law, sums: _Sums) -> None:
    terms = new_row()
    v_terms = new_row()
    for i in range(batch.size):
        slope = batch.power[i] + law.up / law.theta
        terms[i], v_terms[i] = _series(nodes.term[i], batch.mode[i] + nodes.x[i], nodes.step[i], slope)
        sums.terms[i] += terms[i]
        sums.v[i] += v_terms[i]
        sums.remainder[i] -= law.up * (terms[i] + v_terms[i] / 2)
    for k in range(law.loadings.size):
        for i in range(batch.size):
            slope = batch.power[i] + law.up / law.theta + law.loadings[k]
            last = nodes.term[i] * (1 + nodes.excess[k, i])
            own, own_v = _series(last, batch.mode[i] + nodes.x[i], nodes.step[i], slope)
            sums.excess[k, i] += own - terms[i]
            sums.v_excess[k, i] += own_v - v_terms[i]


@spliced
def _conclude(batch: Batch, nodes: _Nodes, clusters: Clusters, law: Law, sums: _Sums, found: Integrals) -> None:
    """From the sums. The law's constant is the normal density's, but for Stirling's error in the gamma's."""
    error, d_error = stirling(law.theta) if law.up == 1 else (0.0, 0.0)
    value = new_row()
    v_slope = new_row()  # the sum of v l' times the terms
    multiplier = new_row()
    for i in range(batch.size):
        log_sum = log(sums.terms[i] * nodes.step[i] / math.sqrt(law.theta))
        value[i] = nodes.peak[i] + batch.power[i] * batch.mode[i] + log_sum - HALF_LOG_2PI - error
        v_slope[i] = batch.power[i] * sums.v[i] + sums.gap_slope[i]
    for k in range(law.loadings.size):
        for i in range(batch.size):
            multiplier[i] = exp(law.loadings[k] * batch.mode[i])
        for i in range(batch.size):
            place = int(batch.place[i])
            v_load = nodes.load[k, i] * (sums.v[i] + sums.v_excess[k, i])
            value[i] -= nodes.load[k, i]
            v_slope[i] -= law.loadings[k] * v_load
            found.d_s[k, place] = -multiplier[i] * (1 + sums.excess[k, i] / sums.terms[i])
            found.d_loadings[k, place] = (clusters.events[k, place] * sums.v[i] - v_load) / sums.terms[i]
    for i in range(batch.size):
        place = int(batch.place[i])
        found.value[place] = value[i]
        found.d_theta[place] = (sums.remainder[i] / law.theta + v_slope[i] / 2) / (law.theta * sums.terms[i]) - d_error
        own = gaps_of(clusters, place)
        for j in range(own.start, own.stop):
            found.d_gaps[j] /= sums.terms[i]


@spliced
def _expand_if_weak(clusters: Clusters, i: int, law: Law, found: Integrals) -> None:
    """Put the first-order expansion in ``theta`` in the place of an integral, if it is the more exact."""
    own = gaps_of(clusters, i)
    size = 1.0 + own.stop - own.start
    for k in range(law.loadings.size):
        size += abs(law.loadings[k]) * (1 + clusters.events[k, i] + clusters.exposure[k, i])
    if law.theta * size * size >= _FIRST_ORDER:
        return
    value = log_chance(1.0, clusters.gaps[own], found.d_gaps[own])
    slope, curvature = shape_of_gaps(1.0, clusters.gaps[own])
    for k in range(law.loadings.size):
        value -= clusters.exposure[k, i]
        slope += law.loadings[k] * (clusters.events[k, i] - clusters.exposure[k, i])
        curvature += law.loadings[k] ** 2 * clusters.exposure[k, i]
    drift = law.tilt + (law.down - law.up) / 2  # the mean of v over theta
    found.d_theta[i] = (slope * slope - curvature) / 2 + slope * drift
    found.value[i] = value + law.theta * found.d_theta[i] if law.theta else value
    for k in range(law.loadings.size):
        residual = clusters.events[k, i] - clusters.exposure[k, i]
        found.d_s[k, i] = -1.0
        found.d_loadings[k, i] = law.theta * (residual * (slope + drift) - law.loadings[k] * clusters.exposure[k, i])


@spliced
def _settle(clusters: Clusters, i: int, kinds: int, in_range: bool, found: Integrals) -> None:
    """An endless exposure gives ``-inf``, and anything out of range NaN."""
    for k in range(kinds):
        in_range &= (clusters.events[k, i] >= 0) & (clusters.exposure[k, i] >= 0)
    known = -math.inf if in_range else math.nan
    found.value[i] = found.d_theta[i] = known
    for k in range(kinds):
        found.d_s[k, i] = found.d_loadings[k, i] = known


@helper
def integrate(clusters: Clusters, law: Law, places: Array, count: int, slopes: Array, found: Integrals) -> None:
    """For ``count`` clusters: those at ``places`` or, if that is empty, the first.

    Their elements of ``found.d_gaps`` must begin as 0. ``slopes``, which is as long, is room to work in.
    """
    kinds = law.loadings.size
    in_range = 0 <= law.theta < math.inf
    for loading in law.loadings:
        in_range &= math.isfinite(loading)
    for start in range(0, count if in_range and law.theta > 0 else 0, BATCH):
        batch = new_batch(clusters, law, places, start, count)
        nodes = _new_nodes(batch, clusters, law)
        sums = _new_sums(batch, kinds)
        _sum_nodes(batch, nodes, clusters, law, slopes, sums, found.d_gaps)
        if _has_geometric_tail(clusters, law):
            _add_tail(batch, nodes, law, sums)
        _conclude(batch, nodes, clusters, law, sums, found)
    for j in range(count):
        i = places[j] if places.size else j
        if not (in_range and is_ordinary(clusters, i, kinds)):
            _settle(clusters, i, kinds, in_range, found)
        elif law.theta < _FIRST_ORDER:
            _expand_if_weak(clusters, i, law, found)


@kernel("f3 f3 f1 f2 f1 f2 i1 i1")
def by_values(
    events: Array, s: Array, theta: Array, loadings: Array, density: Array, gaps: Array, first: Array, last: Array
) -> tuple[Array, Array, Array, Array]:
    """The first four members of ``Integrals``, under each of several values of the parameters.

    Every array but ``density``, ``first`` and ``last`` has a first axis for the values, which for ``events`` may be 1.
    """
    values, _, count = s.shape
    value = np.empty((values, count))
    d_s = np.empty(s.shape)
    d_theta = np.empty((values, count))
    d_loadings = np.empty(s.shape)
    d_gaps = np.zeros(gaps.shape[1])
    slopes = np.empty(gaps.shape[1])
    for m in range(values):
        clusters = Clusters(events[m if events.shape[0] > 1 else 0], s[m], gaps[m], first, last)
        found = Integrals(value[m], d_s[m], d_theta[m], d_loadings[m], d_gaps)
        integrate(clusters, law_of(theta[m], density, loadings[m]), first[:0], count, slopes, found)
    return value, d_s, d_theta, d_loadings
