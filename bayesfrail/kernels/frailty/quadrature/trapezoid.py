"""The trapezoid rule on ``kernels.frailty.quadrature.integrand``, outwards from the mode until the terms vanish.

At the offset ``x`` from the mode, and without the gaps' part, the log integrand has changed by

    slope x - sum(weight bend(a x)) - square x**2 / (2 theta),

where the sum is over its exponents ``a``. Nothing in that cancels as ``theta`` falls. Only the slope and the weights
differ between the lanes of one bundle, so a term costs a few products and one ``exp``.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, inlined_fma, inlined_in_numba_ir
from bayesfrail.kernels.frailty.quadrature.grids import (
    MAX_EXP_AX,
    NODE_CHUNK_SIZE,
    NodeChunk,
    QuadratureGrid,
    count_exponents,
    tabulate_node_chunk,
)
from bayesfrail.kernels.frailty.quadrature.integrand import (
    ClusterStatistics,
    LogFrailtyDensity,
    interval_slice,
    log_interval_probability,
)
from bayesfrail.kernels.frailty.quadrature.step_levels import GridGroup, new_group_matrix, new_group_vector
from bayesfrail.kernels.special.elementary import exp, fast_exp

_LAST_TERM = 1e-12  # relative to the term at the mode
_LAST_NARROW_TERM = 1e-15  # the derivative in a small theta magnifies what is left out
_NARROW = 1e-2  # such a theta
_MAX_NODES = 50_000  # on each side of the mode. An integral that needs more is NaN.


class QuadratureMeans(NamedTuple):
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

    sum_of_terms: Array
    interval_logp_at_mode: Array
    x: Array
    v_interval_slope: Array
    exp_ax: Array
    x_exp_ax: Array
    remainder: Array


@inlined_in_numba_ir
def _new_sums(bundle: GridGroup, clusters: ClusterStatistics, law: LogFrailtyDensity, slopes: Array) -> QuadratureMeans:
    """Of no terms yet."""
    sums = QuadratureMeans(
        sum_of_terms=new_group_vector(),
        interval_logp_at_mode=new_group_vector(),
        x=new_group_vector(),
        v_interval_slope=new_group_vector(),
        exp_ax=new_group_matrix(),
        x_exp_ax=new_group_matrix(),
        remainder=new_group_matrix(),
    )
    for i in range(bundle.size):
        sums.sum_of_terms[i] = sums.interval_logp_at_mode[i] = sums.x[i] = sums.v_interval_slope[i] = 0.0
    for k in range(count_exponents(law)):
        for i in range(bundle.size):
            sums.exp_ax[k, i] = sums.x_exp_ax[k, i] = sums.remainder[k, i] = 0.0
    for i in range(bundle.size if clusters.interval_cumhaz.size else 0):
        own = interval_slice(clusters, int(bundle.cluster_index[i]))
        sums.interval_logp_at_mode[i] = log_interval_probability(
            math.exp(bundle.mode[i]), clusters.interval_cumhaz[own], slopes[own]
        )
    return sums


@inlined_in_numba_ir
def _new_weights(bundle: GridGroup, law: LogFrailtyDensity) -> Array:
    """Exponents by lanes: minus the log integrand's term in each power of ``w``, at the mode."""
    weights = new_group_matrix()
    for k in range(law.loadings.size):
        loading = law.loadings[k]
        of_law = law.exp_coef / law.theta if k == 0 else 0.0
        for i in range(bundle.size):
            weights[k, i] = (bundle.exposure[k, i] + of_law) * exp(loading * bundle.mode[i])
    of_law = law.neg_exp_coef / law.theta
    for i in range(bundle.size if law.neg_exp_coef else 0):
        weights[law.loadings.size, i] = of_law * exp(-bundle.mode[i])
    return weights


@inlined_fma
def _find_log_terms(
    bundle: GridGroup, law: LogFrailtyDensity, weights: Array, nodes: NodeChunk, n: int, log_terms: Array
) -> None:
    """At node ``n``, without the gaps' part."""
    x = nodes.x[n]
    of_square = law.square_coef * x * x / (2 * law.theta)
    first_bend = nodes.expm1_minus_ax[0, n]
    for i in range(bundle.size):
        log_terms[i] = bundle.slope[i] * x - of_square - weights[0, i] * first_bend
    for k in range(1, count_exponents(law)):
        bend = nodes.expm1_minus_ax[k, n]
        for i in range(bundle.size):
            log_terms[i] -= weights[k, i] * bend


@inlined
def _add_log_chances(
    bundle: GridGroup,
    clusters: ClusterStatistics,
    x: float,
    last_terms: Array,
    sums: QuadratureMeans,
    slopes: Array,
    log_terms: Array,
) -> None:
    """The gaps' part. It is costly, so a lane whose last term had vanished is passed over."""
    for i in range(bundle.size):
        own = interval_slice(clusters, int(bundle.cluster_index[i]))
        if last_terms[i]:
            w = math.exp(bundle.mode[i] + x)
            log_terms[i] += (
                log_interval_probability(w, clusters.interval_cumhaz[own], slopes[own]) - sums.interval_logp_at_mode[i]
            )
        else:
            log_terms[i] = -math.inf


@inlined_fma
def _add_terms(
    bundle: GridGroup,
    law: LogFrailtyDensity,
    nodes: NodeChunk,
    n: int,
    log_terms: Array,
    terms: Array,
    sums: QuadratureMeans,
) -> int:
    """Count those that matter, short of an overflow.

    The others are 0, so that a lane's sums do not depend on how long the rest go on.
    """
    x = nodes.x[n]
    width = nodes.width[n]
    least = (_LAST_NARROW_TERM if law.theta < _NARROW else _LAST_TERM) / nodes.max_magnification[n]
    going = 0
    for i in range(bundle.size):
        term = width * fast_exp(log_terms[i])
        going += (least < term) & (term < math.inf)
        terms[i] = 0.0 if term <= least else term
        sums.sum_of_terms[i] += terms[i]
        sums.x[i] += terms[i] * x
    for k in range(count_exponents(law)):
        growth = nodes.exp_ax[k, n]
        x_growth = x * growth
        remainder = nodes.remainder[k, n]
        for i in range(bundle.size):
            sums.exp_ax[k, i] += terms[i] * growth
            sums.x_exp_ax[k, i] += terms[i] * x_growth
            sums.remainder[k, i] += terms[i] * remainder
    return going


@inlined
def _add_gaps(
    bundle: GridGroup,
    clusters: ClusterStatistics,
    x: float,
    terms: Array,
    slopes: Array,
    sums: QuadratureMeans,
    d_gaps: Array,
) -> None:
    """From the ``slopes`` that ``log_chance`` has left."""
    for i in range(bundle.size):
        own = interval_slice(clusters, int(bundle.cluster_index[i]))
        v_term = terms[i] * (bundle.mode[i] + x)
        for j in range(own.start, own.stop if terms[i] else own.start):
            d_gaps[j] += terms[i] * slopes[j]
            sums.v_interval_slope[i] += v_term * slopes[j] * clusters.interval_cumhaz[j]


@inlined
def _give_up(bundle: GridGroup, terms: Array, negligible: float, sums: QuadratureMeans) -> None:
    """Make NaN of a total that has overflowed, or whose terms have not ended where they cannot be followed."""
    for i in range(bundle.size):
        is_known = (terms[i] <= negligible) & (sums.sum_of_terms[i] < math.inf)
        sums.sum_of_terms[i] = sums.sum_of_terms[i] if is_known else math.nan


@inlined
def _add_side(
    bundle: GridGroup,
    grid: QuadratureGrid,
    side: int,
    clusters: ClusterStatistics,
    law: LogFrailtyDensity,
    weights: Array,
    slopes: Array,
    sums: QuadratureMeans,
    d_gaps: Array,
) -> None:
    """The right, 1, which has the mode; or the left, -1."""
    log_terms = new_group_vector()
    terms = new_group_vector()
    for i in range(bundle.size):
        terms[i] = 1.0
    going = bundle.size
    done = 0
    while going and done < _MAX_NODES:
        nodes = tabulate_node_chunk(grid, law, done if side > 0 else -1 - done, side)
        for n in range(NODE_CHUNK_SIZE):
            _find_log_terms(bundle, law, weights, nodes, n, log_terms)
            if clusters.interval_cumhaz.size:
                _add_log_chances(bundle, clusters, nodes.x[n], terms, sums, slopes, log_terms)
            going = _add_terms(bundle, law, nodes, n, log_terms, terms, sums)
            if not going:
                break
            if nodes.max_magnification[n] >= MAX_EXP_AX:
                _give_up(bundle, terms, _LAST_TERM, sums)
            if clusters.interval_cumhaz.size:
                _add_gaps(bundle, clusters, nodes.x[n], terms, slopes, sums, d_gaps)
        done += NODE_CHUNK_SIZE
    _give_up(bundle, terms, 0.0, sums)


@inlined
def _divide_by_totals(
    bundle: GridGroup, clusters: ClusterStatistics, law: LogFrailtyDensity, sums: QuadratureMeans, d_gaps: Array
) -> None:
    share = new_group_vector()
    for i in range(bundle.size):
        share[i] = 1 / sums.sum_of_terms[i]
        sums.x[i] *= share[i]
        sums.v_interval_slope[i] *= share[i]
    for k in range(count_exponents(law)):
        for i in range(bundle.size):
            sums.exp_ax[k, i] *= share[i]
            sums.x_exp_ax[k, i] *= share[i]
            sums.remainder[k, i] *= share[i]
    for i in range(bundle.size if clusters.interval_cumhaz.size else 0):
        own = interval_slice(clusters, int(bundle.cluster_index[i]))
        for j in range(own.start, own.stop):
            d_gaps[j] *= share[i]


@inlined_in_numba_ir
def trapezoid_means(
    bundle: GridGroup,
    grid: QuadratureGrid,
    clusters: ClusterStatistics,
    law: LogFrailtyDensity,
    slopes: Array,
    d_gaps: Array,
) -> QuadratureMeans:
    """The bundle's ``d_gaps``, which begin as 0, become the mean derivatives in the gaps."""
    sums = _new_sums(bundle, clusters, law, slopes)
    weights = _new_weights(bundle, law)
    for side in (1, -1):
        _add_side(bundle, grid, side, clusters, law, weights, slopes, sums, d_gaps)
    _divide_by_totals(bundle, clusters, law, sums, d_gaps)
    return sums
