"""The log integral of ``cure.integrand`` and its derivatives, by the trapezoid rule in ``v = log w``.

The integrand is a mixture of log-concave components. The step suits the narrowest, and so every one. The nodes cover
the bracket of the modes, and go on in each direction until the terms vanish. The derivative in ``theta`` comes from the
penalty's *remainder*, as in ``quadrature.integral``. Clusters differ in their numbers of rows, so here the loops that
vectorise are over a chunk of one cluster's nodes.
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
_LATER_CHUNK_SIZE = 8  # nodes
_MIN_LOG_TERM = -100.0  # relative to the largest so far. A smaller term is 0, since subnormal products are slow.
_MAX_NODES = 50_000  # an integral that needs more is NaN


class _Chunk(NamedTuple):
    """Consecutive nodes. ``width`` is the quadrature weight in steps, and ``envelope`` is a log."""

    v: Array
    width: Array
    w: Array
    envelope: Array
    log_integrand: Array


class _Sums(NamedTuple):
    """Sums over the nodes so far, relative to the largest integrand, whose log is ``peak``.

    ``total`` sums the terms. The others sum the terms times ``w``; times the penalty's remainder; and times ``v`` and
    the slope of the log integrand without its penalty.
    """

    peak: float
    total: float
    w: float
    remainder: float
    v_slope: float


class _Gradients(NamedTuple):
    """One cluster's views of ``CureIntegrals.grad_interval_cumhaz``, ``cumhaz_adjoint`` and ``cure_probability``."""

    intervals: Array
    log_cumhaz: Array
    logit: Array


@inlined
def _scale(grads: _Gradients, factor: float) -> None:
    for j in range(grads.intervals.size):
        grads.intervals[j] *= factor
    for j in range(grads.log_cumhaz.size):
        grads.log_cumhaz[j] *= factor
        grads.logit[j] *= factor


@inlined
def _clear(grads: _Gradients) -> None:
    for j in range(grads.intervals.size):
        grads.intervals[j] = 0.0
    for j in range(grads.log_cumhaz.size):
        grads.log_cumhaz[j] = grads.logit[j] = 0.0


@reassociating_helper
def _add_rows(integrand: CureIntegrand, survival: Array, v: Array, w: Array, terms: Array, grads: _Gradients) -> float:
    """Add a chunk's terms to the possibly cured rows' gradients, and return those rows' part of ``_Sums.v_slope``."""
    v_slope = 0.0
    for j in range(integrand.cumhaz.size):
        cumhaz = integrand.cumhaz[j]
        odds = integrand.odds[j]
        cured_sum = cumhaz_sum = v_cumhaz_sum = 0.0
        for n in range(terms.size):
            other_factors = terms[n] / (odds + survival[j, n])
            cumhaz_term = other_factors * survival[j, n] * conditional_cumhaz(w[n], cumhaz)
            cured_sum += other_factors
            cumhaz_sum += cumhaz_term
            v_cumhaz_sum += cumhaz_term * v[n]
        grads.logit[j] += odds * cured_sum
        grads.log_cumhaz[j] -= cumhaz_sum
        v_slope -= v_cumhaz_sum
    return v_slope


@kernel_helper
def _add_intervals(
    interval_cumhaz: Array, interval_slopes: Array, v: Array, terms: Array, grad_intervals: Array
) -> float:
    """Add a chunk's terms to ``grad_intervals``, and return the intervals' part of ``_Sums.v_slope``."""
    v_slope = 0.0
    for n in range(terms.size if interval_cumhaz.size else 0):
        for j in range(interval_cumhaz.size if terms[n] else 0):
            slope = terms[n] * interval_slopes[n, j]
            grad_intervals[j] += slope
            v_slope += v[n] * slope * interval_cumhaz[j] if slope else 0.0  # an infinite interval has no slope
    return v_slope


@reassociating_helper
def _sum_terms(
    terms: Array, v: Array, w: Array, remainder: Array, power: float, exposure: float
) -> tuple[float, float, float, float]:
    """Return one chunk's ``_Sums`` after ``peak``, without the intervals' and the possibly cured rows' parts."""
    total = w_sum = remainder_sum = v_slope = 0.0
    for n in range(terms.size):
        total += terms[n]
        w_sum += terms[n] * w[n]
        remainder_sum += terms[n] * remainder[n]
        v_slope += (terms[n] * power - terms[n] * w[n] * exposure) * v[n] if terms[n] else 0.0
    return total, w_sum, remainder_sum, v_slope


@inlined_in_numba_ir
def _add_chunk(
    chunk: _Chunk,
    integrand: CureIntegrand,
    frailty: LogFrailtyDensity,
    workspace: CureWorkspace,
    sums: _Sums,
    grads: _Gradients,
) -> _Sums:
    """Return the sums with a chunk added, and add it to ``grads``. Both are rescaled if the chunk has a new peak."""
    peak = sums.peak
    for n in range(chunk.v.size):
        peak = chunk.log_integrand[n] if chunk.log_integrand[n] > peak else peak
    rescale = 1.0
    if peak > sums.peak:
        rescale = math.exp(sums.peak - peak)
        _scale(grads, rescale)

    terms = new_node_vector()[: chunk.v.size]
    remainder = new_node_vector()
    for n in range(terms.size):
        log_term = chunk.log_integrand[n] - peak
        term = chunk.width[n] * fast_exp(max(log_term, _MIN_LOG_TERM))
        terms[n] = 0.0 if log_term < _MIN_LOG_TERM else term
    for n in range(terms.size):
        _, exp_part = expm1_minus_x(chunk.v[n], chunk.w[n])
        _, neg_exp_part = expm1_minus_x(-chunk.v[n], 1 / chunk.w[n] if frailty.neg_exp_coef else 1.0)
        remainder[n] = frailty.exp_coef * exp_part + frailty.neg_exp_coef * neg_exp_part if terms[n] else 0.0

    total, w_sum, remainder_sum, v_slope = _sum_terms(
        terms, chunk.v, chunk.w, remainder, integrand.frailty_power, integrand.exposure
    )
    v_slope += _add_rows(integrand, workspace.survival, chunk.v, chunk.w, terms, grads)
    v_slope += _add_intervals(
        integrand.interval_cumhaz, workspace.grad_interval_cumhaz, chunk.v, terms, grads.intervals
    )
    return _Sums(
        peak=peak,
        total=rescale * sums.total + total,
        w=rescale * sums.w + w_sum,
        remainder=rescale * sums.remainder + remainder_sum,
        v_slope=rescale * sums.v_slope + v_slope,
    )


@inlined_in_numba_ir
def _right_tail_ended(chunk: _Chunk, bracket: ModeBracket, floor: float) -> bool:
    """Return whether all that lies above a chunk is negligible, even when multiplied by ``w`` for its mean."""
    last = chunk.v.size - 1
    return not chunk.log_integrand[last] + (chunk.v[last] - bracket.low) > floor


@inlined_in_numba_ir
def _left_tail_ended(chunk: _Chunk, bracket: ModeBracket, floor: float, log_factors_bound: float) -> bool:
    """Return whether all that lies below a chunk is negligible. Within the bracket, only the envelope shows that."""
    if chunk.v[0] < bracket.low:
        return not chunk.log_integrand[0] + math.log(chunk.width[0]) > floor
    return not chunk.envelope[0] + log_factors_bound > floor


@kernel_helper
def _sum_nodes(
    grid: QuadratureGrid,
    centre: float,
    bracket: ModeBracket,
    integrand: CureIntegrand,
    frailty: LogFrailtyDensity,
    workspace: CureWorkspace,
    grads: _Gradients,
) -> _Sums:
    """Return the sums over all nodes: a full chunk about the top of the bracket, then shorter ones along each tail."""
    log_factors_bound = 0.0
    for logit in integrand.logit:
        log_factors_bound += max(logit, 0.0) + 1
    sums = _Sums(-math.inf, 0.0, 0.0, 0.0, 0.0)
    highest = round((bracket.high - centre) / grid.step) + _RIGHT_TAIL
    first = lowest = highest - NODE_CHUNK_SIZE + 1
    size = NODE_CHUNK_SIZE
    right_has_ended = left_has_ended = False
    while highest - lowest < _MAX_NODES:
        chunk = _Chunk(
            new_node_vector()[:size], new_node_vector(), new_node_vector(), new_node_vector(), new_node_vector()
        )
        for n in range(size):
            x, chunk.width[n] = node_offset_and_width(grid, first + n)
            chunk.v[n] = centre + x
        evaluate_node_chunk(chunk.v, integrand, frailty, workspace, chunk.w, chunk.envelope, chunk.log_integrand)
        sums = _add_chunk(chunk, integrand, frailty, workspace, sums, grads)

        if first + size > highest:
            right_has_ended = _right_tail_ended(chunk, bracket, sums.peak - NEGLIGIBLE_LOG_DROP)
        if first == lowest:
            left_has_ended = _left_tail_ended(chunk, bracket, sums.peak - NEGLIGIBLE_LOG_DROP, log_factors_bound)
        if right_has_ended and left_has_ended:
            return sums
        size = _LATER_CHUNK_SIZE
        if right_has_ended:
            first = lowest = lowest - size
        else:
            first = highest + 1
            highest += size
    return _Sums(math.nan, math.nan, math.nan, math.nan, math.nan)


@inlined
def _choose_step(lowest_mode: float, integrand: CureIntegrand, frailty: LogFrailtyDensity) -> float:
    steepness = 1 + math.log(integrand.interval_cumhaz.size) if integrand.interval_cumhaz.size else 1.0
    return 1 / math.sqrt(inverse_squared_step(curvature_at_mode(lowest_mode, integrand, frailty), steepness))


@kernel_helper
def _expand_if_small_theta(
    integrand: CureIntegrand, frailty: LogFrailtyDensity, i: int, grads: _Gradients, out: CureIntegrals
) -> bool:
    """Fill in the first-order expansion in ``theta``, and return whether it is more accurate than quadrature."""
    value = log_interval_probability(1.0, integrand.interval_cumhaz, grads.intervals) - integrand.exposure
    slope, curvature = interval_slope_and_curvature(1.0, integrand.interval_cumhaz)
    slope += integrand.frailty_power - frailty.linear_coef - integrand.exposure
    curvature += integrand.exposure
    magnitude = 2 + integrand.frailty_power + integrand.exposure + integrand.interval_cumhaz.size
    for j in range(integrand.cumhaz.size):
        cumhaz = conditional_cumhaz(1.0, integrand.cumhaz[j])
        survival = survival_from_cumhaz(cumhaz)
        factor = integrand.odds[j] + survival
        mean_cumhaz = cumhaz * survival / factor
        grads.logit[j] = integrand.odds[j] / factor
        grads.log_cumhaz[j] = -mean_cumhaz
        cumhaz_variance = cumhaz * mean_cumhaz * grads.logit[j]
        value += math.log(factor)
        slope -= mean_cumhaz
        curvature += mean_cumhaz - cumhaz_variance
        magnitude += mean_cumhaz + cumhaz_variance
    out.grad_theta[i] = (slope * slope - curvature) / 2 + slope * mean_log_frailty_slope(frailty)
    out.value[i] = value + frailty.theta * out.grad_theta[i] if frailty.theta else value
    out.grad_exposure[i] = -1.0
    return not frailty.theta * magnitude >= FIRST_ORDER_TOLERANCE


@kernel_helper
def integrate_by_trapezoid(
    clusters: ClusterStatistics,
    maybe_cured: MaybeCuredArrays,
    frailty: LogFrailtyDensity,
    i: int,
    workspace: CureWorkspace,
    out: CureIntegrals,
) -> None:
    """Fill ``out`` for cluster ``i``. An infinite exposure gives ``-inf``, and anything out of range NaN."""
    integrand = make_cure_integrand(clusters, maybe_cured, frailty, i)
    rows = slice(maybe_cured.first_row[i], maybe_cured.stop_row[i])
    grads = _Gradients(
        out.grad_interval_cumhaz[interval_slice(clusters, i)], out.cumhaz_adjoint[rows], out.cure_probability[rows]
    )
    _clear(grads)
    in_range = (0 <= frailty.theta < math.inf) & (integrand.exposure >= 0)
    if not in_range or integrand.exposure == math.inf:
        out.value[i] = out.grad_exposure[i] = out.grad_theta[i] = -math.inf if in_range else math.nan
        return
    if frailty.theta < FIRST_ORDER_TOLERANCE:
        if _expand_if_small_theta(integrand, frailty, i, grads, out):
            return
        _clear(grads)

    bracket = bracket_modes(integrand, clusters, frailty, i, workspace)
    lowest = bracket.low
    step = _choose_step(lowest, integrand, frailty)
    if bracket.high - bracket.low > _WIDE_BRACKET * step:
        bracket = trim_negligible_tail(bracket, integrand, frailty, workspace)
        lowest = bracket.low
        step = _choose_step(lowest, integrand, frailty)
    bracket = narrow_bracket(bracket, step, integrand, clusters, frailty, i, workspace)
    # No cliff may lie where a grid is stretched. The derivative in a small theta needs one that is even about the mode.
    grid = choose_grid(step, clusters, frailty)
    centre = lowest if grid.stretch else bracket.high
    sums = _sum_nodes(grid, centre, bracket, integrand, frailty, workspace, grads)

    correction, grad_correction = log_normalizer_correction(frailty)
    inverse_total = 1 / sums.total
    out.value[i] = sums.peak + math.log(sums.total * step / math.sqrt(frailty.theta)) - HALF_LOG_2PI - correction
    out.grad_exposure[i] = -sums.w * inverse_total
    score_sum = sums.remainder / frailty.theta + sums.v_slope / 2
    out.grad_theta[i] = score_sum * inverse_total / frailty.theta - grad_correction
    _scale(grads, inverse_total)
