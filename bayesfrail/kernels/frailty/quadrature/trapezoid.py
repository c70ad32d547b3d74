"""The trapezoid rule on ``kernels.frailty.quadrature.integrand``, outwards from the mode until the terms vanish.

At the offset ``x`` from the mode, and without the gaps' part, the log integrand has changed by

    slope x - sum(weight bend(a x)) - square x**2 / (2 theta),

where the sum is over its exponents ``a``. Nothing in that cancels as ``theta`` falls. Only the slope and the weights
differ between the lanes of one bundle, so a term costs a few products and one ``exp``.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import fused, inlined, spliced
from bayesfrail.kernels.frailty.quadrature.grids import MOST_GROWTH, RUN, Grid, Nodes, count_exponents, new_nodes
from bayesfrail.kernels.frailty.quadrature.integrand import Clusters, Law, gaps_of, log_chance
from bayesfrail.kernels.frailty.quadrature.step_levels import Bundle, new_by_exponent, new_lanes
from bayesfrail.kernels.special.elementary import exp, normal_exp

_LAST_TERM = 1e-12  # relative to the term at the mode
_LAST_NARROW_TERM = 1e-15  # the derivative in a small theta magnifies what is left out
_NARROW = 1e-2  # such a theta
_MAX_NODES = 50_000  # on each side of the mode. An integral that needs more is NaN.


class Means(NamedTuple):
    """By lane, under the terms. Those marked * have a row for each exponent, and are named as in ``grids.Nodes``.

    Attributes
    ----------
    total
        No mean, but the sum of the terms, relative to the integrand at the mode.
    gaps_at_mode
        No mean either, but the gaps' part of the log integrand there.
    x
    gap_slope
        Of ``v`` times the derivative of the gaps' part.
    growth, x_growth, remainder *
    """

    total: Array
    gaps_at_mode: Array
    x: Array
    gap_slope: Array
    growth: Array
    x_growth: Array
    remainder: Array


@spliced
def _new_sums(bundle: Bundle, clusters: Clusters, law: Law, slopes: Array) -> Means:
    """Of no terms yet."""
    sums = Means(
        total=new_lanes(),
        gaps_at_mode=new_lanes(),
        x=new_lanes(),
        gap_slope=new_lanes(),
        growth=new_by_exponent(),
        x_growth=new_by_exponent(),
        remainder=new_by_exponent(),
    )
    for i in range(bundle.size):
        sums.total[i] = sums.gaps_at_mode[i] = sums.x[i] = sums.gap_slope[i] = 0.0
    for k in range(count_exponents(law)):
        for i in range(bundle.size):
            sums.growth[k, i] = sums.x_growth[k, i] = sums.remainder[k, i] = 0.0
    for i in range(bundle.size if clusters.gaps.size else 0):
        own = gaps_of(clusters, int(bundle.place[i]))
        sums.gaps_at_mode[i] = log_chance(math.exp(bundle.mode[i]), clusters.gaps[own], slopes[own])
    return sums


@spliced
def _new_weights(bundle: Bundle, law: Law) -> Array:
    """Exponents by lanes: minus the log integrand's term in each power of ``w``, at the mode."""
    weights = new_by_exponent()
    for k in range(law.loadings.size):
        loading = law.loadings[k]
        of_law = law.up / law.theta if k == 0 else 0.0
        for i in range(bundle.size):
            weights[k, i] = (bundle.exposure[k, i] + of_law) * exp(loading * bundle.mode[i])
    of_law = law.down / law.theta
    for i in range(bundle.size if law.down else 0):
        weights[law.loadings.size, i] = of_law * exp(-bundle.mode[i])
    return weights


@fused
def _find_log_terms(bundle: Bundle, law: Law, weights: Array, nodes: Nodes, n: int, log_terms: Array) -> None:
    """At node ``n``, without the gaps' part."""
    x = nodes.x[n]
    of_square = law.square * x * x / (2 * law.theta)
    first_bend = nodes.bend[0, n]
    for i in range(bundle.size):
        log_terms[i] = bundle.slope[i] * x - of_square - weights[0, i] * first_bend
    for k in range(1, count_exponents(law)):
        bend = nodes.bend[k, n]
        for i in range(bundle.size):
            log_terms[i] -= weights[k, i] * bend


@inlined
def _add_log_chances(
    bundle: Bundle, clusters: Clusters, x: float, last_terms: Array, sums: Means, slopes: Array, log_terms: Array
) -> None:
    """The gaps' part. It is costly, so a lane whose last term had vanished is passed over."""
    for i in range(bundle.size):
        own = gaps_of(clusters, int(bundle.place[i]))
        if last_terms[i]:
            w = math.exp(bundle.mode[i] + x)
            log_terms[i] += log_chance(w, clusters.gaps[own], slopes[own]) - sums.gaps_at_mode[i]
        else:
            log_terms[i] = -math.inf


@fused
def _add_terms(bundle: Bundle, law: Law, nodes: Nodes, n: int, log_terms: Array, terms: Array, sums: Means) -> int:
    """Count those that matter, short of an overflow.

    The others are 0, so that a lane's sums do not depend on how long the rest go on.
    """
    x = nodes.x[n]
    width = nodes.width[n]
    least = (_LAST_NARROW_TERM if law.theta < _NARROW else _LAST_TERM) / nodes.reach[n]
    going = 0
    for i in range(bundle.size):
        term = width * normal_exp(log_terms[i])
        going += (least < term) & (term < math.inf)
        terms[i] = 0.0 if term <= least else term
        sums.total[i] += terms[i]
        sums.x[i] += terms[i] * x
    for k in range(count_exponents(law)):
        growth = nodes.growth[k, n]
        x_growth = x * growth
        remainder = nodes.remainder[k, n]
        for i in range(bundle.size):
            sums.growth[k, i] += terms[i] * growth
            sums.x_growth[k, i] += terms[i] * x_growth
            sums.remainder[k, i] += terms[i] * remainder
    return going


@inlined
def _add_gaps(
    bundle: Bundle, clusters: Clusters, x: float, terms: Array, slopes: Array, sums: Means, d_gaps: Array
) -> None:
    """From the ``slopes`` that ``log_chance`` has left."""
    for i in range(bundle.size):
        own = gaps_of(clusters, int(bundle.place[i]))
        v_term = terms[i] * (bundle.mode[i] + x)
        for j in range(own.start, own.stop if terms[i] else own.start):
            d_gaps[j] += terms[i] * slopes[j]
            sums.gap_slope[i] += v_term * slopes[j] * clusters.gaps[j]


@inlined
def _give_up(bundle: Bundle, terms: Array, negligible: float, sums: Means) -> None:
    """Make NaN of a total that has overflowed, or whose terms have not ended where they cannot be followed."""
    for i in range(bundle.size):
        is_known = (terms[i] <= negligible) & (sums.total[i] < math.inf)
        sums.total[i] = sums.total[i] if is_known else math.nan


@inlined
def _add_side(
    bundle: Bundle,
    grid: Grid,
    side: int,
    clusters: Clusters,
    law: Law,
    weights: Array,
    slopes: Array,
    sums: Means,
    d_gaps: Array,
) -> None:
    """The right, 1, which has the mode; or the left, -1."""
    log_terms = new_lanes()
    terms = new_lanes()
    for i in range(bundle.size):
        terms[i] = 1.0
    going = bundle.size
    done = 0
    while going and done < _MAX_NODES:
        nodes = new_nodes(grid, law, done if side > 0 else -1 - done, side)
        for n in range(RUN):
            _find_log_terms(bundle, law, weights, nodes, n, log_terms)
            if clusters.gaps.size:
                _add_log_chances(bundle, clusters, nodes.x[n], terms, sums, slopes, log_terms)
            going = _add_terms(bundle, law, nodes, n, log_terms, terms, sums)
            if not going:
                break
            if nodes.reach[n] >= MOST_GROWTH:
                _give_up(bundle, terms, _LAST_TERM, sums)
            if clusters.gaps.size:
                _add_gaps(bundle, clusters, nodes.x[n], terms, slopes, sums, d_gaps)
        done += RUN
    _give_up(bundle, terms, 0.0, sums)


@inlined
def _divide_by_totals(bundle: Bundle, clusters: Clusters, law: Law, sums: Means, d_gaps: Array) -> None:
    share = new_lanes()
    for i in range(bundle.size):
        share[i] = 1 / sums.total[i]
        sums.x[i] *= share[i]
        sums.gap_slope[i] *= share[i]
    for k in range(count_exponents(law)):
        for i in range(bundle.size):
            sums.growth[k, i] *= share[i]
            sums.x_growth[k, i] *= share[i]
            sums.remainder[k, i] *= share[i]
    for i in range(bundle.size if clusters.gaps.size else 0):
        own = gaps_of(clusters, int(bundle.place[i]))
        for j in range(own.start, own.stop):
            d_gaps[j] *= share[i]


@spliced
def find_means(bundle: Bundle, grid: Grid, clusters: Clusters, law: Law, slopes: Array, d_gaps: Array) -> Means:
    """The bundle's ``d_gaps``, which begin as 0, become the mean derivatives in the gaps."""
    sums = _new_sums(bundle, clusters, law, slopes)
    weights = _new_weights(bundle, law)
    for side in (1, -1):
        _add_side(bundle, grid, side, clusters, law, weights, slopes, sums, d_gaps)
    _divide_by_totals(bundle, clusters, law, sums, d_gaps)
    return sums
