"""The integral of ``kernels.frailty.cure.integrand`` and its derivatives, by the trapezoid rule.

The step suits the narrowest component, and so every one. The nodes cover the bracket of the modes, and go on to each
side until the terms vanish. The derivative in ``theta`` is found as in ``quadrature.integral``. Clusters differ in
their
numbers of rows, so here the loops that vectorise are over a run of one cluster's nodes.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import helper, inlined, spliced, summing
from bayesfrail.kernels.frailty.cure.integrand import (
    DEPTH,
    RUN,
    Bracket,
    Curable,
    CureIntegrals,
    Mixture,
    Work,
    curvature_at,
    fill_run,
    load_of,
    mixture_of,
    narrowed,
    new_run,
    outer_bracket,
    survival_under,
    without_negligible,
)
from bayesfrail.kernels.frailty.quadrature.grids import Grid, grid_of, node_at
from bayesfrail.kernels.frailty.quadrature.integral import FIRST_ORDER, drift_of, normalising_error
from bayesfrail.kernels.frailty.quadrature.integrand import Clusters, Law, bend, gaps_of, log_chance, shape_of_gaps
from bayesfrail.kernels.frailty.quadrature.step_levels import inverse_squared_step
from bayesfrail.kernels.special.cancellation_free import HALF_LOG_2PI
from bayesfrail.kernels.special.elementary import normal_exp

_WIDE_BRACKET = 40  # nodes. Only a wider one is likely to have a part that is negligible.
_RIGHT_TAIL = 12  # nodes above the bracket, after which a normal tail is lost to rounding
_LATER_RUN = 8  # nodes
_LEAST_LOG_TERM = -100.0  # relative to the largest so far. A smaller term is 0, since subnormal products are slow.
_MAX_NODES = 50_000  # an integral that needs more is NaN


class _Run(NamedTuple):
    """By node. ``width`` is in steps, and the last two are logs."""

    v: Array
    width: Array
    w: Array
    envelope: Array
    log_integrand: Array


class _Sums(NamedTuple):
    """Over the nodes so far, relative to the largest integrand, whose log is ``peak``.

    ``total`` is of the terms. The others are of the terms times ``w``, times the penalty's remainder, and times ``v``
    and the slope of the log integrand without its penalty.
    """

    peak: float
    total: float
    w: float
    remainder: float
    v_slope: float


class _Slopes(NamedTuple):
    """One cluster's share of the ``CureIntegrals``."""

    d_gaps: Array
    pull: Array
    cured: Array


@inlined
def _scale(slopes: _Slopes, factor: float) -> None:
    for j in range(slopes.d_gaps.size):
        slopes.d_gaps[j] *= factor
    for j in range(slopes.pull.size):
        slopes.pull[j] *= factor
        slopes.cured[j] *= factor


@inlined
def _clear(slopes: _Slopes) -> None:
    for j in range(slopes.d_gaps.size):
        slopes.d_gaps[j] = 0.0
    for j in range(slopes.pull.size):
        slopes.pull[j] = slopes.cured[j] = 0.0


@summing
def _add_rows(mixture: Mixture, survival: Array, v: Array, w: Array, terms: Array, slopes: _Slopes) -> float:
    """Add a run to the curable rows' slopes. Gives their part of ``_Sums.v_slope``."""
    v_slope = 0.0
    for j in range(mixture.cumhaz.size):
        cumhaz = mixture.cumhaz[j]
        odds = mixture.odds[j]
        shares = loads = v_loads = 0.0
        for n in range(terms.size):
            share = terms[n] / (odds + survival[j, n])
            load = share * survival[j, n] * load_of(w[n], cumhaz)
            shares += share
            loads += load
            v_loads += load * v[n]
        slopes.cured[j] += odds * shares
        slopes.pull[j] -= loads
        v_slope -= v_loads
    return v_slope


@helper
def _add_gaps(gaps: Array, gap_slopes: Array, v: Array, terms: Array, d_gaps: Array) -> float:
    """Likewise, for the gaps."""
    v_slope = 0.0
    for n in range(terms.size if gaps.size else 0):
        for j in range(gaps.size if terms[n] else 0):
            slope = terms[n] * gap_slopes[n, j]
            d_gaps[j] += slope
            v_slope += v[n] * slope * gaps[j] if slope else 0.0  # an endless gap has none
    return v_slope


@summing
def _sum_terms(
    terms: Array, v: Array, w: Array, remainder: Array, power: float, exposure: float
) -> tuple[float, float, float, float]:
    """The members of ``_Sums`` for one run, without the gaps' and the curable rows' parts."""
    total = of_w = of_remainder = v_slope = 0.0
    for n in range(terms.size):
        total += terms[n]
        of_w += terms[n] * w[n]
        of_remainder += terms[n] * remainder[n]
        v_slope += (terms[n] * power - terms[n] * w[n] * exposure) * v[n] if terms[n] else 0.0
    return total, of_w, of_remainder, v_slope


@spliced
def _add_run(run: _Run, mixture: Mixture, law: Law, work: Work, sums: _Sums, slopes: _Slopes) -> _Sums:
    peak = sums.peak
    for n in range(run.v.size):
        peak = run.log_integrand[n] if run.log_integrand[n] > peak else peak
    earlier = 1.0
    if peak > sums.peak:
        earlier = math.exp(sums.peak - peak)
        _scale(slopes, earlier)

    terms = new_run()[: run.v.size]
    remainder = new_run()
    for n in range(terms.size):
        log_term = run.log_integrand[n] - peak
        term = run.width[n] * normal_exp(max(log_term, _LEAST_LOG_TERM))
        terms[n] = 0.0 if log_term < _LEAST_LOG_TERM else term
    for n in range(terms.size):
        _, above = bend(run.v[n], run.w[n])
        _, below = bend(-run.v[n], 1 / run.w[n] if law.down else 1.0)
        remainder[n] = law.up * above + law.down * below if terms[n] else 0.0

    total, of_w, of_remainder, v_slope = _sum_terms(terms, run.v, run.w, remainder, mixture.power, mixture.exposure)
    v_slope += _add_rows(mixture, work.survival, run.v, run.w, terms, slopes)
    v_slope += _add_gaps(mixture.gaps, work.gap_slopes, run.v, terms, slopes.d_gaps)
    return _Sums(
        peak=peak,
        total=earlier * sums.total + total,
        w=earlier * sums.w + of_w,
        remainder=earlier * sums.remainder + of_remainder,
        v_slope=earlier * sums.v_slope + v_slope,
    )


@spliced
def _ends_right(run: _Run, bracket: Bracket, floor: float) -> bool:
    """Whether nothing above a run matters, although the mean of ``w`` magnifies it."""
    last = run.v.size - 1
    return not run.log_integrand[last] + (run.v[last] - bracket.low) > floor


@spliced
def _ends_left(run: _Run, bracket: Bracket, floor: float, most_log_factors: float) -> bool:
    """Whether nothing below a run matters. Within the bracket, only the envelope can show that."""
    if run.v[0] < bracket.low:
        return not run.log_integrand[0] + math.log(run.width[0]) > floor
    return not run.envelope[0] + most_log_factors > floor


@helper
def _sum_nodes(
    grid: Grid, centre: float, bracket: Bracket, mixture: Mixture, law: Law, work: Work, slopes: _Slopes
) -> _Sums:
    """One whole run about the top of the bracket, and then shorter ones to each side that has not ended."""
    most_log_factors = 0.0
    for logit in mixture.logit:
        most_log_factors += max(logit, 0.0) + 1
    sums = _Sums(-math.inf, 0.0, 0.0, 0.0, 0.0)
    highest = round((bracket.high - centre) / grid.step) + _RIGHT_TAIL
    first = lowest = highest - RUN + 1
    size = RUN
    right_has_ended = left_has_ended = False
    while highest - lowest < _MAX_NODES:
        run = _Run(new_run()[:size], new_run(), new_run(), new_run(), new_run())
        for n in range(size):
            x, run.width[n] = node_at(grid, first + n)
            run.v[n] = centre + x
        fill_run(run.v, mixture, law, work, run.w, run.envelope, run.log_integrand)
        sums = _add_run(run, mixture, law, work, sums, slopes)

        if first + size > highest:
            right_has_ended = _ends_right(run, bracket, sums.peak - DEPTH)
        if first == lowest:
            left_has_ended = _ends_left(run, bracket, sums.peak - DEPTH, most_log_factors)
        if right_has_ended and left_has_ended:
            return sums
        size = _LATER_RUN
        if right_has_ended:
            first = lowest = lowest - size
        else:
            first = highest + 1
            highest += size
    return _Sums(math.nan, math.nan, math.nan, math.nan, math.nan)


@inlined
def _step_for(lowest_mode: float, mixture: Mixture, law: Law) -> float:
    steepness = 1 + math.log(mixture.gaps.size) if mixture.gaps.size else 1.0
    return 1 / math.sqrt(inverse_squared_step(curvature_at(lowest_mode, mixture, law), steepness))


@helper
def _expand_if_weak(mixture: Mixture, law: Law, i: int, slopes: _Slopes, found: CureIntegrals) -> bool:
    """Fill in the first-order expansion in ``theta``, and say whether that is more exact than quadrature."""
    value = log_chance(1.0, mixture.gaps, slopes.d_gaps) - mixture.exposure
    slope, curvature = shape_of_gaps(1.0, mixture.gaps)
    slope += mixture.power - law.tilt - mixture.exposure
    curvature += mixture.exposure
    size = 2 + mixture.power + mixture.exposure + mixture.gaps.size
    for j in range(mixture.cumhaz.size):
        load = load_of(1.0, mixture.cumhaz[j])
        survival = survival_under(load)
        factor = mixture.odds[j] + survival
        mean_load = load * survival / factor
        slopes.cured[j] = mixture.odds[j] / factor
        slopes.pull[j] = -mean_load
        load_variance = load * mean_load * slopes.cured[j]
        value += math.log(factor)
        slope -= mean_load
        curvature += mean_load - load_variance
        size += mean_load + load_variance
    found.d_theta[i] = (slope * slope - curvature) / 2 + slope * drift_of(law)
    found.value[i] = value + law.theta * found.d_theta[i] if law.theta else value
    found.d_s[i] = -1.0
    return not law.theta * size >= FIRST_ORDER


@helper
def sum_cluster(clusters: Clusters, curable: Curable, law: Law, i: int, work: Work, found: CureIntegrals) -> None:
    """Fill in what is found of cluster ``i``. An endless exposure gives ``-inf``, and anything out of range NaN."""
    mixture = mixture_of(clusters, curable, law, i)
    own = slice(curable.first[i], curable.last[i])
    slopes = _Slopes(found.d_gaps[gaps_of(clusters, i)], found.pull[own], found.cured[own])
    _clear(slopes)
    in_range = (0 <= law.theta < math.inf) & (mixture.exposure >= 0)
    if not in_range or mixture.exposure == math.inf:
        found.value[i] = found.d_s[i] = found.d_theta[i] = -math.inf if in_range else math.nan
        return
    if law.theta < FIRST_ORDER:
        if _expand_if_weak(mixture, law, i, slopes, found):
            return
        _clear(slopes)

    bracket = outer_bracket(mixture, clusters, law, i, work)
    lowest = bracket.low
    step = _step_for(lowest, mixture, law)
    if bracket.high - bracket.low > _WIDE_BRACKET * step:
        bracket = without_negligible(bracket, mixture, law, work)
        lowest = bracket.low
        step = _step_for(lowest, mixture, law)
    bracket = narrowed(bracket, step, mixture, clusters, law, i, work)
    # No cliff may lie where a grid is stretched. The derivative in a small theta needs one that is even about the mode.
    grid = grid_of(step, clusters, law)
    centre = lowest if grid.stretch else bracket.high
    sums = _sum_nodes(grid, centre, bracket, mixture, law, work, slopes)

    error, d_error = normalising_error(law)
    share = 1 / sums.total
    found.value[i] = sums.peak + math.log(sums.total * step / math.sqrt(law.theta)) - HALF_LOG_2PI - error
    found.d_s[i] = -sums.w * share
    found.d_theta[i] = (sums.remainder / law.theta + sums.v_slope / 2) * share / law.theta - d_error
    _scale(slopes, share)
