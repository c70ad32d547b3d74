"""The integral of ``cure.integrand`` for clusters with few curable rows: the sum of its components' own.

There is one for each *subset* of the rows, those that are not cured; bit ``k`` of its number says whether it has row
``k``. Every term is positive, and needs only the Laplace transform. Clusters with equally many rows are worked
together, each in a *lane*, so that the loops vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import Integer, Matrix, inlined_in_numba_ir, kernel_helper
from bayesfrail.kernels.frailty.cure.integrand import CureIntegrals, MaybeCuredArrays
from bayesfrail.kernels.frailty.laplace_transform import call_integrator
from bayesfrail.kernels.special.elementary import fast_exp, log

MAX_SUBSET_ROWS = 5  # with more, even the gamma law's transform costs more than quadrature does
N_LANES = 64
_new_lanes = stack_allocator(N_LANES)
_new_by_row = stack_allocator(MAX_SUBSET_ROWS, N_LANES)
_new_by_subset = stack_allocator(2**MAX_SUBSET_ROWS, N_LANES)

_LEAST_LOG_TERM = -600.0  # relative to the largest. A smaller term is 0, since subnormal numbers are slow.


class LaplaceTransformAtTheta(NamedTuple):
    """The address of a frailty law's ``integrator``, and its table at ``theta``."""

    integrate: Integer
    theta: float
    table: Matrix


class _Lanes(NamedTuple):
    """Some clusters. ``cumhaz`` and ``logit`` are curable rows by lanes."""

    size: int
    rows: int
    events: Array
    exposure: Array
    cumhaz: Array
    logit: Array


class _Components(NamedTuple):
    """Subsets by lanes: the log of each one's term, and that log's derivatives. And by lane, the largest log."""

    log_term: Array
    d_s: Array
    d_theta: Array
    peak: Array


@inlined_in_numba_ir
def _new_components(lanes: _Lanes, laplace: LaplaceTransformAtTheta) -> _Components:
    found = _Components(_new_by_subset(), _new_by_subset(), _new_by_subset(), _new_lanes())
    exposure = _new_lanes()
    log_odds = _new_lanes()
    for i in range(lanes.size):
        found.peak[i] = -math.inf
    for subset in range(1 << lanes.rows):
        for i in range(lanes.size):
            exposure[i] = lanes.exposure[i]
            log_odds[i] = 0.0
        for k in range(lanes.rows):
            if subset >> k & 1:
                for i in range(lanes.size):
                    exposure[i] += lanes.cumhaz[k, i]
            else:
                for i in range(lanes.size):
                    log_odds[i] += lanes.logit[k, i]
        known = (lanes.events, exposure[: lanes.size], laplace.theta, laplace.table)
        call_integrator(laplace.integrate, (*known, found.log_term[subset], found.d_s[subset], found.d_theta[subset]))
        for i in range(lanes.size):
            found.log_term[subset, i] += log_odds[i]
            found.peak[i] = max(found.peak[i], found.log_term[subset, i])
    return found


@kernel_helper
def integrate_by_subsets(
    places: Array,
    rows: int,
    events: Array,
    exposure: Array,
    curable: MaybeCuredArrays,
    laplace: LaplaceTransformAtTheta,
    lane_events: Array,
    found: CureIntegrals,
) -> None:
    """Fill in what is found of the clusters at some places, which have no gaps and so many curable ``rows``.

    There are at most ``N_LANES`` of them. ``lane_events`` is room for as many integers.
    """
    lanes = _Lanes(places.size, rows, lane_events, _new_lanes(), _new_by_row(), _new_by_row())
    for i in range(lanes.size):
        place = np.uint64(places[i])
        lanes.events[i] = events[place]
        lanes.exposure[i] = exposure[place]
        for k in range(rows):
            j = np.uint64(curable.first_row[place] + k)
            lanes.cumhaz[k, i] = curable.cumhaz[j]
            lanes.logit[k, i] = curable.logit[j]
    components = _new_components(lanes, laplace)

    total = _new_lanes()
    d_s = _new_lanes()
    d_theta = _new_lanes()
    d_cumhaz = _new_by_row()
    cured = _new_by_row()
    for i in range(lanes.size):
        total[i] = d_s[i] = d_theta[i] = 0.0
    for k in range(rows):
        for i in range(lanes.size):
            d_cumhaz[k, i] = cured[k, i] = 0.0

    term = _new_lanes()
    term_d_s = _new_lanes()
    for subset in range(1 << rows):
        for i in range(lanes.size):
            log_term = components.log_term[subset, i] - components.peak[i]
            size = fast_exp(log_term)
            is_lost = log_term < _LEAST_LOG_TERM
            term[i] = 0.0 if is_lost else size
            term_d_s[i] = term[i] * (0.0 if is_lost else components.d_s[subset, i])
            d_theta[i] += term[i] * (0.0 if is_lost else components.d_theta[subset, i])
            total[i] += term[i]
            d_s[i] += term_d_s[i]
        for k in range(rows):
            if subset >> k & 1:
                for i in range(lanes.size):
                    d_cumhaz[k, i] += term_d_s[i]
            else:
                for i in range(lanes.size):
                    cured[k, i] += term[i]

    value = _new_lanes()
    share = _new_lanes()
    for i in range(lanes.size):
        value[i] = components.peak[i] + log(total[i])
        share[i] = 1 / total[i]
    for i in range(lanes.size):
        place = np.uint64(places[i])
        found.value[place] = -math.inf if lanes.exposure[i] == math.inf else value[i]
        found.grad_exposure[place] = d_s[i] * share[i]
        found.grad_theta[place] = d_theta[i] * share[i]
        for k in range(rows):
            j = np.uint64(curable.first_row[place] + k)
            found.cure_probability[j] = cured[k, i] * share[i]
            found.cumhaz_adjoint[j] = d_cumhaz[k, i] * share[i] * lanes.cumhaz[k, i] if d_cumhaz[k, i] else 0.0
