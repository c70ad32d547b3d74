"""The integral of ``kernels.frailty.cure.integrand`` and its derivatives, by the trapezoid rule.

The step suits the narrowest component, and so every one. The nodes cover the bracket of the modes, and go on to each
side until the terms vanish. The derivative in ``theta`` is found as in ``quadrature.integral``. Clusters differ in
their
numbers of rows, so here the loops that vectorise are over a run of one cluster's nodes.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, inlined_in_numba_ir, kernel_helper, reassociating_helper
from bayesfrail.kernels.frailty.cure.integrand import (
    NEGLIGIBLE_LOG_DROP,
    NODE_CHUNK_SIZE,
    CureIntegrals,
    CureIntegrand,
    CureWorkspace,
    MaybeCuredArrays,
    ModeBracket,
    bracket_modes,
    conditional_cumhaz,
    curvature_at_mode,
    evaluate_node_chunk,
    make_cure_integrand,
    narrow_bracket,
    new_node_vector,
    survival_from_cumhaz,
    trim_negligible_tail,
)
from bayesfrail.kernels.frailty.quadrature.grids import QuadratureGrid, choose_grid, node_offset_and_width
from bayesfrail.kernels.frailty.quadrature.integral import (
    FIRST_ORDER_TOLERANCE,
    log_normalizer_correction,
    mean_log_frailty_slope,
)
from bayesfrail.kernels.frailty.quadrature.integrand import (
    ClusterStatistics,
    LogFrailtyDensity,
    expm1_minus_x,
    interval_slice,
    interval_slope_and_curvature,
    log_interval_probability,
)
from bayesfrail.kernels.frailty.quadrature.step_levels import inverse_squared_step
from bayesfrail.kernels.special.cancellation_free import HALF_LOG_2PI
from bayesfrail.kernels.special.elementary import fast_exp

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


@reassociating_helper
def _add_rows(mixture: CureIntegrand, survival: Array, v: Array, w: Array, terms: Array, slopes: _Slopes) -> float:
    """Add a run to the curable rows' slopes. Gives their part of ``_Sums.v_slope``."""
    v_slope = 0.0
    for j in range(mixture.cumhaz.size):
        cumhaz = mixture.cumhaz[j]
        odds = mixture.odds[j]
        shares = loads = v_loads = 0.0
        for n in range(terms.size):
            share = terms[n] / (odds + survival[j, n])
            load = share * survival[j, n] * conditional_cumhaz(w[n], cumhaz)
            shares += share
            loads += load
            v_loads += load * v[n]
        slopes.cured[j] += odds * shares
        slopes.pull[j] -= loads
        v_slope -= v_loads
    return v_slope


@kernel_helper
def _add_gaps(gaps: Array, gap_slopes: Array, v: Array, terms: Array, d_gaps: Array) -> float:
    """Likewise, for the gaps."""
    v_slope = 0.0
    for n in range(terms.size if gaps.size else 0):
        for j in range(gaps.size if terms[n] else 0):
            slope = terms[n] * gap_slopes[n, j]
            d_gaps[j] += slope
            v_slope += v[n] * slope * gaps[j] if slope else 0.0  # an endless gap has none
    return v_slope


@reassociating_helper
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


@inlined_in_numba_ir
def _add_run(
    run: _Run, mixture: CureIntegrand, law: LogFrailtyDensity, work: CureWorkspace, sums: _Sums, slopes: _Slopes
) -> _Sums:
    peak = sums.peak
    for n in range(run.v.size):
        peak = run.log_integrand[n] if run.log_integrand[n] > peak else peak
    earlier = 1.0
    if peak > sums.peak:
        earlier = math.exp(sums.peak - peak)
        _scale(slopes, earlier)

    terms = new_node_vector()[: run.v.size]
    remainder = new_node_vector()
    for n in range(terms.size):
        log_term = run.log_integrand[n] - peak
        term = run.width[n] * fast_exp(max(log_term, _LEAST_LOG_TERM))
        terms[n] = 0.0 if log_term < _LEAST_LOG_TERM else term
    for n in range(terms.size):
        _, above = expm1_minus_x(run.v[n], run.w[n])
        _, below = expm1_minus_x(-run.v[n], 1 / run.w[n] if law.neg_exp_coef else 1.0)
        remainder[n] = law.exp_coef * above + law.neg_exp_coef * below if terms[n] else 0.0

    total, of_w, of_remainder, v_slope = _sum_terms(
        terms, run.v, run.w, remainder, mixture.frailty_power, mixture.exposure
    )
    v_slope += _add_rows(mixture, work.survival, run.v, run.w, terms, slopes)
    v_slope += _add_gaps(mixture.interval_cumhaz, work.grad_interval_cumhaz, run.v, terms, slopes.d_gaps)
    return _Sums(
        peak=peak,
        total=earlier * sums.total + total,
        w=earlier * sums.w + of_w,
        remainder=earlier * sums.remainder + of_remainder,
        v_slope=earlier * sums.v_slope + v_slope,
    )


@inlined_in_numba_ir
def _ends_right(run: _Run, bracket: ModeBracket, floor: float) -> bool:
    """Whether nothing above a run matters, although the mean of ``w`` magnifies it."""
    last = run.v.size - 1
    return not run.log_integrand[last] + (run.v[last] - bracket.low) > floor


@inlined_in_numba_ir
def _ends_left(run: _Run, bracket: ModeBracket, floor: float, most_log_factors: float) -> bool:
    """Whether nothing below a run matters. Within the bracket, only the envelope can show that."""
    if run.v[0] < bracket.low:
        return not run.log_integrand[0] + math.log(run.width[0]) > floor
    return not run.envelope[0] + most_log_factors > floor


@kernel_helper
def _sum_nodes(
    grid: QuadratureGrid,
    centre: float,
    bracket: ModeBracket,
    mixture: CureIntegrand,
    law: LogFrailtyDensity,
    work: CureWorkspace,
    slopes: _Slopes,
) -> _Sums:
    """One whole run about the top of the bracket, and then shorter ones to each side that has not ended."""
    most_log_factors = 0.0
    for logit in mixture.logit:
        most_log_factors += max(logit, 0.0) + 1
    sums = _Sums(-math.inf, 0.0, 0.0, 0.0, 0.0)
    highest = round((bracket.high - centre) / grid.step) + _RIGHT_TAIL
    first = lowest = highest - NODE_CHUNK_SIZE + 1
    size = NODE_CHUNK_SIZE
    right_has_ended = left_has_ended = False
    while highest - lowest < _MAX_NODES:
        run = _Run(new_node_vector()[:size], new_node_vector(), new_node_vector(), new_node_vector(), new_node_vector())
        for n in range(size):
            x, run.width[n] = node_offset_and_width(grid, first + n)
            run.v[n] = centre + x
        evaluate_node_chunk(run.v, mixture, law, work, run.w, run.envelope, run.log_integrand)
        sums = _add_run(run, mixture, law, work, sums, slopes)

        if first + size > highest:
            right_has_ended = _ends_right(run, bracket, sums.peak - NEGLIGIBLE_LOG_DROP)
        if first == lowest:
            left_has_ended = _ends_left(run, bracket, sums.peak - NEGLIGIBLE_LOG_DROP, most_log_factors)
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
def _step_for(lowest_mode: float, mixture: CureIntegrand, law: LogFrailtyDensity) -> float:
    steepness = 1 + math.log(mixture.interval_cumhaz.size) if mixture.interval_cumhaz.size else 1.0
    return 1 / math.sqrt(inverse_squared_step(curvature_at_mode(lowest_mode, mixture, law), steepness))


@kernel_helper
def _expand_if_weak(
    mixture: CureIntegrand, law: LogFrailtyDensity, i: int, slopes: _Slopes, found: CureIntegrals
) -> bool:
    """Fill in the first-order expansion in ``theta``, and say whether that is more exact than quadrature."""
    value = log_interval_probability(1.0, mixture.interval_cumhaz, slopes.d_gaps) - mixture.exposure
    slope, curvature = interval_slope_and_curvature(1.0, mixture.interval_cumhaz)
    slope += mixture.frailty_power - law.linear_coef - mixture.exposure
    curvature += mixture.exposure
    size = 2 + mixture.frailty_power + mixture.exposure + mixture.interval_cumhaz.size
    for j in range(mixture.cumhaz.size):
        load = conditional_cumhaz(1.0, mixture.cumhaz[j])
        survival = survival_from_cumhaz(load)
        factor = mixture.odds[j] + survival
        mean_load = load * survival / factor
        slopes.cured[j] = mixture.odds[j] / factor
        slopes.pull[j] = -mean_load
        load_variance = load * mean_load * slopes.cured[j]
        value += math.log(factor)
        slope -= mean_load
        curvature += mean_load - load_variance
        size += mean_load + load_variance
    found.grad_theta[i] = (slope * slope - curvature) / 2 + slope * mean_log_frailty_slope(law)
    found.value[i] = value + law.theta * found.grad_theta[i] if law.theta else value
    found.grad_exposure[i] = -1.0
    return not law.theta * size >= FIRST_ORDER_TOLERANCE


@kernel_helper
def integrate_by_trapezoid(
    clusters: ClusterStatistics,
    curable: MaybeCuredArrays,
    law: LogFrailtyDensity,
    i: int,
    work: CureWorkspace,
    found: CureIntegrals,
) -> None:
    """Fill in what is found of cluster ``i``. An endless exposure gives ``-inf``, and anything out of range NaN."""
    mixture = make_cure_integrand(clusters, curable, law, i)
    own = slice(curable.first_row[i], curable.last_row[i])
    slopes = _Slopes(
        found.grad_interval_cumhaz[interval_slice(clusters, i)], found.cumhaz_adjoint[own], found.cure_probability[own]
    )
    _clear(slopes)
    in_range = (0 <= law.theta < math.inf) & (mixture.exposure >= 0)
    if not in_range or mixture.exposure == math.inf:
        found.value[i] = found.grad_exposure[i] = found.grad_theta[i] = -math.inf if in_range else math.nan
        return
    if law.theta < FIRST_ORDER_TOLERANCE:
        if _expand_if_weak(mixture, law, i, slopes, found):
            return
        _clear(slopes)

    bracket = bracket_modes(mixture, clusters, law, i, work)
    lowest = bracket.low
    step = _step_for(lowest, mixture, law)
    if bracket.high - bracket.low > _WIDE_BRACKET * step:
        bracket = trim_negligible_tail(bracket, mixture, law, work)
        lowest = bracket.low
        step = _step_for(lowest, mixture, law)
    bracket = narrow_bracket(bracket, step, mixture, clusters, law, i, work)
    # No cliff may lie where a grid is stretched. The derivative in a small theta needs one that is even about the mode.
    grid = choose_grid(step, clusters, law)
    centre = lowest if grid.stretch else bracket.high
    sums = _sum_nodes(grid, centre, bracket, mixture, law, work, slopes)

    error, d_error = log_normalizer_correction(law)
    share = 1 / sums.total
    found.value[i] = sums.peak + math.log(sums.total * step / math.sqrt(law.theta)) - HALF_LOG_2PI - error
    found.grad_exposure[i] = -sums.w * share
    found.grad_theta[i] = (sums.remainder / law.theta + sums.v_slope / 2) * share / law.theta - d_error
    _scale(slopes, share)
