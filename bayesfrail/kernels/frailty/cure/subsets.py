"""The integral of ``cure.integrand`` as an exact sum, for clusters with few possibly cured rows.

For ``d`` events, and the summed cumulative hazard ``s`` of the rows known not to be cured, it is

    sum over subsets A of prod(odds[k] for k not in A) (-1)**d L^(d)(s + sum(H[k] for k in A)),

where ``A`` is the possibly cured rows that are not cured, and ``L`` the Laplace transform. Every term is positive. Bit
``k`` of a subset's number says whether it has row ``k``. Clusters with equally many rows are worked together, each in a
SIMD *lane*, so that the loops vectorise.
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

MAX_SUBSET_ROWS = 5  # with more, even the gamma's Laplace transform costs more than quadrature does
N_LANES = 64
_new_lane_vector = stack_allocator(N_LANES)
_new_row_matrix = stack_allocator(MAX_SUBSET_ROWS, N_LANES)
_new_subset_matrix = stack_allocator(2**MAX_SUBSET_ROWS, N_LANES)

_MIN_LOG_TERM = -600.0  # relative to the largest. A smaller term is 0, since subnormal numbers are slow.


class LaplaceTransformAtTheta(NamedTuple):
    """The address of a frailty distribution's ``integrator``, and its table at ``theta``."""

    integrate: Integer
    theta: float
    table: Matrix


class _Lanes(NamedTuple):
    """``size`` clusters with ``n_rows`` possibly cured rows each. ``cumhaz`` and ``logit`` are rows by lanes."""

    size: int
    n_rows: int
    events: Array
    exposure: Array
    cumhaz: Array
    logit: Array


class _Components(NamedTuple):
    """The log of each subset's term and that log's derivatives, subsets by lanes; and each lane's largest log."""

    log_term: Array
    grad_s: Array
    grad_theta: Array
    peak: Array


@inlined_in_numba_ir
def _new_components(lanes: _Lanes, laplace: LaplaceTransformAtTheta) -> _Components:
    components = _Components(_new_subset_matrix(), _new_subset_matrix(), _new_subset_matrix(), _new_lane_vector())
    exposure = _new_lane_vector()
    log_odds = _new_lane_vector()
    for i in range(lanes.size):
        components.peak[i] = -math.inf
    for subset in range(1 << lanes.n_rows):
        for i in range(lanes.size):
            exposure[i] = lanes.exposure[i]
            log_odds[i] = 0.0
        for k in range(lanes.n_rows):
            if subset >> k & 1:
                for i in range(lanes.size):
                    exposure[i] += lanes.cumhaz[k, i]
            else:
                for i in range(lanes.size):
                    log_odds[i] += lanes.logit[k, i]
        inputs = (lanes.events, exposure[: lanes.size], laplace.theta, laplace.table)
        call_integrator(
            laplace.integrate,
            (*inputs, components.log_term[subset], components.grad_s[subset], components.grad_theta[subset]),
        )
        for i in range(lanes.size):
            components.log_term[subset, i] += log_odds[i]
            components.peak[i] = max(components.peak[i], components.log_term[subset, i])
    return components


@kernel_helper
def integrate_by_subsets(
    indices: Array,
    n_rows: int,
    events: Array,
    exposure: Array,
    maybe_cured: MaybeCuredArrays,
    laplace: LaplaceTransformAtTheta,
    lane_events: Array,
    out: CureIntegrals,
) -> None:
    """Fill ``out`` for the clusters at ``indices``, which have no intervals and ``n_rows`` possibly cured rows each.

    There are at most ``N_LANES`` of them. ``lane_events`` is scratch space for that many integers.
    """
    lanes = _Lanes(indices.size, n_rows, lane_events, _new_lane_vector(), _new_row_matrix(), _new_row_matrix())
    for i in range(lanes.size):
        cluster = np.uint64(indices[i])
        lanes.events[i] = events[cluster]
        lanes.exposure[i] = exposure[cluster]
        for k in range(n_rows):
            j = np.uint64(maybe_cured.first_row[cluster] + k)
            lanes.cumhaz[k, i] = maybe_cured.cumhaz[j]
            lanes.logit[k, i] = maybe_cured.logit[j]
    components = _new_components(lanes, laplace)

    total = _new_lane_vector()
    grad_s = _new_lane_vector()
    grad_theta = _new_lane_vector()
    grad_cumhaz = _new_row_matrix()
    cured = _new_row_matrix()
    for i in range(lanes.size):
        total[i] = grad_s[i] = grad_theta[i] = 0.0
    for k in range(n_rows):
        for i in range(lanes.size):
            grad_cumhaz[k, i] = cured[k, i] = 0.0

    term = _new_lane_vector()
    term_grad_s = _new_lane_vector()
    for subset in range(1 << n_rows):
        for i in range(lanes.size):
            log_term = components.log_term[subset, i] - components.peak[i]
            relative_term = fast_exp(log_term)
            is_negligible = log_term < _MIN_LOG_TERM
            term[i] = 0.0 if is_negligible else relative_term
            term_grad_s[i] = term[i] * (0.0 if is_negligible else components.grad_s[subset, i])
            grad_theta[i] += term[i] * (0.0 if is_negligible else components.grad_theta[subset, i])
            total[i] += term[i]
            grad_s[i] += term_grad_s[i]
        for k in range(n_rows):
            if subset >> k & 1:
                for i in range(lanes.size):
                    grad_cumhaz[k, i] += term_grad_s[i]
            else:
                for i in range(lanes.size):
                    cured[k, i] += term[i]

    value = _new_lane_vector()
    inverse_total = _new_lane_vector()
    for i in range(lanes.size):
        value[i] = components.peak[i] + log(total[i])
        inverse_total[i] = 1 / total[i]
    for i in range(lanes.size):
        cluster = np.uint64(indices[i])
        out.value[cluster] = -math.inf if lanes.exposure[i] == math.inf else value[i]
        out.grad_exposure[cluster] = grad_s[i] * inverse_total[i]
        out.grad_theta[cluster] = grad_theta[i] * inverse_total[i]
        for k in range(n_rows):
            j = np.uint64(maybe_cured.first_row[cluster] + k)
            out.cure_probability[j] = cured[k, i] * inverse_total[i]
            out.cumhaz_adjoint[j] = (
                grad_cumhaz[k, i] * inverse_total[i] * lanes.cumhaz[k, i] if grad_cumhaz[k, i] else 0.0
            )
