"""The integral of ``quadrature.integrand`` and its derivatives, for interval censoring and for loadings alike.

Expanding the product over the gaps cancels catastrophically, and Gauss-Laguerre misses the gamma density's pole at 0.
So ``quadrature.trapezoid`` integrates in ``v``, on the grids of ``quadrature.grids``. Each derivative is a mean under
its
terms.

The derivative in ``theta`` is the mean of the law's score, which cancels as ``theta`` falls. Integrating by parts makes
it ``E[remainder] / theta**2 + E[v l'] / (2 theta)``, where ``l`` is the log integrand without its penalty, and the
remainder is ``penalty - v penalty' / 2``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import fused, helper, inlined, kernel, spliced
from bayesfrail.kernels.frailty.quadrature.grids import Grid, grid_of
from bayesfrail.kernels.frailty.quadrature.integrand import (
    BATCH,
    Batch,
    Clusters,
    Law,
    bend,
    exact_penalty,
    find_modes,
    gaps_of,
    guess_modes,
    law_of,
    log_chance,
    new_batch,
    new_row,
    shape_of_gaps,
)
from bayesfrail.kernels.frailty.quadrature.step_levels import (
    Bundle,
    count_alike,
    find_rungs,
    new_bundle,
    new_lanes,
    sort_by_rung,
    step_at,
)
from bayesfrail.kernels.frailty.quadrature.trapezoid import Means, find_means
from bayesfrail.kernels.special.cancellation_free import HALF_LOG_2PI, stirling
from bayesfrail.kernels.special.elementary import exp, log

FIRST_ORDER = 1e-9  # where the second-order term in theta is below this share of the first, it is left out


class Integrals(NamedTuple):
    """By cluster, the log of the integral and its derivatives. Those in the exposures and loadings are by kind too."""

    value: Array
    d_s: Array
    d_theta: Array
    d_loadings: Array
    d_gaps: Array


@fused
def _remainder_about(mode: float, x: float, x_growth: float, remainder: float) -> float:
    """The mean remainder of the bend of ``mode + x``, from the means of ``x``, ``x exp(x)`` and that of ``x``'s bend.

    It is arranged so that no term is much larger than the result, however small ``mode`` and ``x`` are.
    """
    w = exp(mode)
    bend_at_mode, remainder_at_mode = bend(mode, w)
    mean_bend = remainder + (x_growth - x) / 2
    slope_at_mode = (bend_at_mode - mode * (mode + bend_at_mode)) / 2
    return remainder_at_mode + slope_at_mode * x + w * (remainder - mode * mean_bend / 2)


@inlined
def _find_remainders(bundle: Bundle, law: Law, means: Means, remainder: Array) -> None:
    """The mean of the penalty's. Its square has none."""
    for i in range(bundle.size):
        remainder[i] = 0.0
    for i in range(bundle.size if law.up else 0):
        above = _remainder_about(bundle.mode[i], means.x[i], means.x_growth[0, i], means.remainder[0, i])
        remainder[i] += law.up * above
    last = law.loadings.size
    for i in range(bundle.size if law.down else 0):
        below = _remainder_about(-bundle.mode[i], -means.x[i], -means.x_growth[last, i], means.remainder[last, i])
        remainder[i] += law.down * below


@inlined
def normalising_error(law: Law) -> tuple[float, float]:
    """By how much the law's log constant falls short of the normal density's, and the derivative in ``theta``."""
    return stirling(law.theta) if law.up == 1 else (0.0, 0.0)


@inlined
def drift_of(law: Law) -> float:
    """The mean of ``v`` over ``theta``, as that falls to 0."""
    return law.tilt + (law.down - law.up) / 2


@inlined
def _conclude(bundle: Bundle, grid: Grid, clusters: Clusters, law: Law, means: Means, found: Integrals) -> None:
    """From the means. The law's constant is the normal density's, but for Stirling's error in the gamma's."""
    error, d_error = normalising_error(law)
    precision = 1 / law.theta
    width = grid.step / math.sqrt(law.theta)
    value = new_lanes()
    v = new_lanes()
    v_slope = new_lanes()  # the mean of v l'
    for i in range(bundle.size):
        mode = bundle.mode[i]
        at_mode = bundle.power[i] * mode - exact_penalty(mode, exp(mode), law) * precision + means.gaps_at_mode[i]
        value[i] = at_mode + log(means.total[i] * width) - HALF_LOG_2PI - error
        v[i] = mode + means.x[i]
        v_slope[i] = bundle.power[i] * v[i] + means.gap_slope[i]

    multiplier = new_lanes()
    v_load = new_lanes()
    for k in range(law.loadings.size):
        loading = law.loadings[k]
        for i in range(bundle.size):
            multiplier[i] = exp(loading * bundle.mode[i])
            load = bundle.exposure[k, i] * multiplier[i]
            v_load[i] = load * (bundle.mode[i] * means.growth[k, i] + means.x_growth[k, i])
            value[i] -= load
            v_slope[i] -= loading * v_load[i]
        for i in range(bundle.size):
            place = int(bundle.place[i])
            found.d_s[k, place] = -multiplier[i] * means.growth[k, i]
            found.d_loadings[k, place] = clusters.events[k, place] * v[i] - v_load[i]

    remainder = new_lanes()
    _find_remainders(bundle, law, means, remainder)
    for i in range(bundle.size):
        place = int(bundle.place[i])
        found.value[place] = value[i]
        found.d_theta[place] = (remainder[i] * precision + v_slope[i] / 2) * precision - d_error


@spliced
def _integrate_batch(batch: Batch, clusters: Clusters, law: Law, slopes: Array, found: Integrals) -> None:
    """One bundle at a time."""
    rungs = new_row()
    order = new_row()
    guess_modes(batch, law)
    find_modes(batch, clusters, law)
    find_rungs(batch, clusters, law, rungs)
    sort_by_rung(batch.size, rungs, order)
    first = 0
    while first < batch.size:
        last = first + count_alike(rungs, order[first : batch.size])
        bundle = new_bundle(batch, clusters, law, order[first:last])
        grid = grid_of(step_at(rungs[int(order[first])]), clusters, law)
        means = find_means(bundle, grid, clusters, law, slopes, found.d_gaps)
        _conclude(bundle, grid, clusters, law, means, found)
        first = last


@helper
def _expand_if_weak(clusters: Clusters, i: int, law: Law, found: Integrals) -> None:
    """Put the first-order expansion in ``theta`` in the place of an integral, if it is the more exact."""
    own = gaps_of(clusters, i)
    size = 1.0 + own.stop - own.start
    for k in range(law.loadings.size):
        size += abs(law.loadings[k]) * (1 + clusters.events[k, i] + clusters.exposure[k, i])
    if law.theta * size * size >= FIRST_ORDER:
        return
    value = log_chance(1.0, clusters.gaps[own], found.d_gaps[own])
    slope, curvature = shape_of_gaps(1.0, clusters.gaps[own])
    for k in range(law.loadings.size):
        value -= clusters.exposure[k, i]
        slope += law.loadings[k] * (clusters.events[k, i] - clusters.exposure[k, i])
        curvature += law.loadings[k] ** 2 * clusters.exposure[k, i]
    drift = drift_of(law)
    found.d_theta[i] = (slope * slope - curvature) / 2 + slope * drift
    found.value[i] = value + law.theta * found.d_theta[i] if law.theta else value
    for k in range(law.loadings.size):
        residual = clusters.events[k, i] - clusters.exposure[k, i]
        found.d_s[k, i] = -1.0
        found.d_loadings[k, i] = law.theta * (residual * (slope + drift) - law.loadings[k] * clusters.exposure[k, i])


@inlined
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
    if not in_range:
        for j in range(count):
            _settle(clusters, places[j] if places.size else j, kinds, False, found)
        return
    for start in range(0, count, BATCH):
        batch = new_batch(clusters, law, places, start, count)
        if law.theta > 0:
            _integrate_batch(batch, clusters, law, slopes, found)
        for i in range(batch.size):
            if not batch.is_ordinary[i]:
                _settle(clusters, int(batch.place[i]), kinds, True, found)
            elif law.theta < FIRST_ORDER:
                _expand_if_weak(clusters, int(batch.place[i]), law, found)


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
