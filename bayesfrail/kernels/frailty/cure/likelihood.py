"""A block's likelihood when each row is cured with a chance ``p``: from its rows to its clusters, and back.

A row that has had its event is not cured, and has the factor ``(1 - p) exp(-w H)`` besides its hazard. Any other has
``p + (1 - p) exp(-w H)``.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import builder, fused, helper
from bayesfrail.kernels.frailty import cluster_sums
from bayesfrail.kernels.frailty.cluster_sums import cluster_of, is_exact
from bayesfrail.kernels.frailty.cure.integrals import Shown, call_integrate, room_for
from bayesfrail.kernels.frailty.cure.integrand import clip_logit, load_of, survival_under
from bayesfrail.kernels.frailty.cure.interface import CureBlock, Integrator, curer
from bayesfrail.kernels.frailty.interval_censoring import gaps_across, group_intervals, pull_ends
from bayesfrail.kernels.frailty.quadrature.integrand import log_chance
from bayesfrail.kernels.special.elementary import log, normal_exp


@fused
def _chances(logit: float) -> tuple[float, float]:
    """Of being cured, and of not being so."""
    odds = normal_exp(clip_logit(logit))
    uncured = 1 / (1 + odds)
    return odds * uncured, uncured


@builder
def _may_be_cured(block: CureBlock) -> Array:
    """By row, 1 or 0."""
    may_be = np.empty(block.member.size, np.int64)
    for j in range(may_be.size):
        may_be[j] = block.at_entry | (1 - is_exact(block.member[j]))
    for j in range(may_be.size if block.intervals.log_upper.size else 0):
        may_be[j] &= block.intervals.log_upper[j] == -math.inf
    return may_be


@helper
def _weigh(block: CureBlock, by_logit: Array, weights: Array) -> None:
    """Give the rows' pulls and their slopes ``by_logit`` their sign and their clusters' weights, and hand them over."""
    cluster_sums.fill(weights, 1.0)
    sign = -1.0 if block.at_entry else 1.0
    cluster_sums.scale_by_cluster(weights, sign, block.weights, block.member, block.layers, weights)
    for j in range(weights.size):
        block.pull[j] *= weights[j]
        block.by_logit[j] += by_logit[j] * weights[j]


@builder
def _add_independent_gaps(block: CureBlock) -> None:
    rows, bounds = group_intervals(block.intervals.log_upper, block.member, block.events.size)
    gaps = gaps_across(block.intervals, rows)
    d_gaps = np.empty(rows.size)
    for i in range(block.events.size):
        own = slice(bounds[i], bounds[i + 1])
        block.value[i] += log_chance(1.0, gaps[own], d_gaps[own])
    pull_ends(block.intervals, rows, block.member, block.weights, d_gaps)


@curer
def without_frailty(block: CureBlock, integrator: Integrator, theta: float, address: int) -> None:
    """Each row is a factor by itself."""
    size = block.member.size
    may_be_cured = _may_be_cured(block)
    log_factor = np.empty(size)
    by_logit = np.empty(size)
    for j in range(size):
        cured, uncured = _chances(block.logit[j])
        cumhaz = block.cumhaz[j]
        waiting = uncured * survival_under(cumhaz)
        factor = cured + waiting if may_be_cured[j] else uncured
        inverse = 1 / factor
        log_factor[j] = log(factor) - (0.0 if may_be_cured[j] else cumhaz)
        block.pull[j] = -load_of(1.0, cumhaz) * waiting * inverse if may_be_cured[j] else -cumhaz
        by_logit[j] = cured * (uncured - waiting) * inverse if may_be_cured[j] else -cured

    cluster_sums.fill(block.value, 0.0)
    cluster_sums.fill(block.d_theta, 0.0)
    cluster_sums.add_by_cluster(log_factor, 1.0, block.member, block.layers, block.value)
    _weigh(block, by_logit, log_factor)
    if block.intervals.log_upper.size:
        _add_independent_gaps(block)


@builder
def _group_curable(may_be_cured: Array, member: Array, count: int) -> tuple[Array, Array]:
    """The rows that may be cured, grouped by cluster; and the groups' bounds. A branch here would be mispredicted."""
    chosen = np.empty(member.size, np.int64)
    bounds = np.empty(count + 1, np.int64)
    for i in range(count + 1):
        bounds[i] = 0
    size = 0
    for j in range(member.size):
        chosen[size] = j
        size += may_be_cured[j]
    for place in range(size):
        bounds[cluster_of(member[np.uint64(chosen[place])])] += 1
    for i in range(count):
        bounds[i + 1] += bounds[i]

    rows = np.empty(size, np.int64)
    for place in range(size):  # each group is filled from its end, which leaves its bound at its beginning
        i = cluster_of(member[np.uint64(chosen[place])])
        bounds[i] -= 1
        rows[np.uint64(bounds[i])] = chosen[place]
    return rows, bounds


@builder
def _take(values: Array, rows: Array) -> Array:
    taken = np.empty(rows.size)
    for place in range(rows.size):
        taken[place] = values[np.uint64(rows[place])]
    return taken


@builder
def _known_exposure(block: CureBlock, may_be_cured: Array, spare: Array) -> Array:
    """By cluster, that of the rows that are not cured."""
    for j in range(spare.size):
        spare[j] = 0.0 if may_be_cured[j] else block.cumhaz[j]
    exposure = np.empty(block.events.size)
    cluster_sums.fill(exposure, 0.0)
    cluster_sums.add_by_cluster(spare, 1.0, block.member, block.layers, exposure)
    return exposure


@curer
def with_frailty(block: CureBlock, integrator: Integrator, theta: float, address: int) -> None:
    """Every row has the factor ``1 - p``, and ``kernels.frailty.cure.integrals`` gives the rest."""
    size = block.member.size
    count = block.events.size
    spare = np.empty(size)
    may_be_cured = _may_be_cured(block)
    curable, bounds = _group_curable(may_be_cured, block.member, count)
    has_gaps = block.intervals.log_upper.size > 0
    bracketed = gap_bounds = np.empty(0, np.int64)
    if has_gaps:
        bracketed, gap_bounds = group_intervals(block.intervals.log_upper, block.member, count)
    shown = Shown(
        events=block.events,
        exposure=_known_exposure(block, may_be_cured, spare),
        gaps=gaps_across(block.intervals, bracketed),
        first_gap=gap_bounds[:-1],
        last_gap=gap_bounds[1:],
        cumhaz=_take(block.cumhaz, curable),
        logit=_take(block.logit, curable),
        first=bounds[:-1],
        last=bounds[1:],
    )
    found = room_for(shown)
    call_integrate(address, (shown, integrator, theta, found))

    by_logit = np.empty(size)
    for j in range(size):
        cured, uncured = _chances(block.logit[j])
        spare[j] = log(uncured)
        by_logit[j] = -cured
    for i in range(count):
        block.value[i] = found.value[i]
        block.d_theta[i] = found.d_theta[i]
    cluster_sums.add_by_cluster(spare, 1.0, block.member, block.layers, block.value)

    cluster_sums.scale_by_cluster(block.cumhaz, 1.0, found.d_s, block.member, block.layers, block.pull)
    for place in range(curable.size):
        row = np.uint64(curable[place])
        block.pull[row] = found.pull[place]
        by_logit[row] += found.cured[place]
    _weigh(block, by_logit, spare)
    if has_gaps:
        pull_ends(block.intervals, bracketed, block.member, block.weights, found.d_gaps)
