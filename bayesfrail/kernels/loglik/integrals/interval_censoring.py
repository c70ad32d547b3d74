"""The cluster integral when some rows are interval-censored.

Such a row multiplies the integrand by ``1 - exp(-w (H(upper) - H(lower)))``, so ``quadrature.integral`` replaces the
Laplace transform. ``interface`` defines the kernel's arguments, and ``cluster_sums`` defines ``cluster_and_event``.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import allocating_helper, inlined_in_numba_ir, kernel_helper
from bayesfrail.kernels.frailty.cluster_sums import unpack_cluster
from bayesfrail.kernels.frailty.quadrature.integral import QuadratureIntegrals, integrate_by_quadrature
from bayesfrail.kernels.frailty.quadrature.integrand import ClusterStatistics, make_log_frailty_density
from bayesfrail.kernels.loglik.arrangement import EXIT, UPPER
from bayesfrail.kernels.loglik.integrals import right_censoring
from bayesfrail.kernels.loglik.integrals.interface import (
    EXPOSURE,
    GRAD_EXPOSURE,
    GRAD_THETA,
    LOG_INTEGRAL,
    LikelihoodKernels,
    RowBlock,
    allocating_integral_kernel,
)
from bayesfrail.kernels.loglik.row_hazards.baseline_values import CUMHAZ, CUMHAZ_ADJOINT
from bayesfrail.kernels.special.cancellation_free import TINY


@inlined_in_numba_ir
def log_upper_times(block: RowBlock, integral_time: int) -> Array:
    """Return the log end of each row's interval, or ``-inf``. It is empty at entry, and for data without any."""
    if integral_time == EXIT and block.log_times.shape[0] > UPPER:
        return block.log_times[UPPER, block.first_row : block.first_row + block.cluster_and_event.size]
    return block.log_times[EXIT, :0]


@allocating_helper
def group_intervals_by_cluster(log_upper: Array, cluster_and_event: Array, n_clusters: int) -> tuple[Array, Array]:
    """Return the interval-censored ``rows``, and ``bounds``: cluster ``i`` has ``rows[bounds[i]:bounds[i + 1]]``."""
    bounds = np.zeros(n_clusters + 1, np.int64)
    ends = bounds[1:]
    for j in range(log_upper.size):
        ends[unpack_cluster(cluster_and_event[j])] += log_upper[j] > -math.inf
    for i in range(n_clusters):
        bounds[i + 1] += bounds[i]

    rows = np.empty(bounds[n_clusters], np.int64)
    next_free = bounds.copy()
    for j in range(log_upper.size):
        if log_upper[j] > -math.inf:
            rows[next_free[unpack_cluster(cluster_and_event[j])]] = j
            next_free[unpack_cluster(cluster_and_event[j])] += 1
    return rows, bounds


@allocating_helper
def _clusters_with_intervals(bounds: Array, value: Array) -> Array:
    """Return the indices of the clusters that have intervals, and whose log integral without them is finite."""
    indices = np.empty(bounds.size - 1, np.int64)
    count = 0
    for i in range(indices.size):
        if bounds[i + 1] > bounds[i] and math.isfinite(value[i]):
            indices[count] = i
            count += 1
    return indices[:count]


@allocating_helper
def cumhaz_increments(workspace: Array, interval_rows: Array) -> Array:
    """Return ``H(upper) - H(lower)`` for each of ``interval_rows``, kept above 0."""
    interval_cumhaz = np.empty(interval_rows.size)
    for k, j in enumerate(interval_rows):
        interval_cumhaz[k] = max(workspace[CUMHAZ + UPPER, j] - workspace[CUMHAZ + EXIT, j], TINY)
    return interval_cumhaz


@kernel_helper
def cumhaz_increments_backward(block: RowBlock, interval_rows: Array, grad_intervals: Array) -> None:
    """Carry the log integrals' derivatives in the ``cumhaz_increments`` back to the adjoints.

    It adds to those at ``EXIT``, where the intervals begin, and fills those at ``UPPER``.
    """
    workspace = block.workspace
    for j in range(block.cluster_and_event.size):
        workspace[CUMHAZ_ADJOINT + UPPER, j] = 0.0
    for k, j in enumerate(interval_rows):
        slope = block.weights[unpack_cluster(block.cluster_and_event[j])] * grad_intervals[k]
        workspace[CUMHAZ_ADJOINT + EXIT, j] -= slope * workspace[CUMHAZ + EXIT, j]
        if slope:  # it is 0 where the cumulative hazard has overflowed
            workspace[CUMHAZ_ADJOINT + UPPER, j] = slope * workspace[CUMHAZ + UPPER, j]


@allocating_helper
def _integrate_intervals(block: RowBlock, theta: Array, density: Array, interval_rows: Array, bounds: Array) -> Array:
    """Overwrite the log integral and derivatives of each cluster that has intervals, by quadrature.

    Return the derivatives in the ``cumhaz_increments``. ``density`` is an entry of ``registry.DENSITY_COEFFICIENTS``.
    """
    workspace = block.workspace
    n_clusters = block.events.size
    clusters = ClusterStatistics(
        block.events.astype(np.float64).reshape((1, n_clusters)),
        workspace[EXPOSURE : EXPOSURE + 1],
        cumhaz_increments(workspace, interval_rows),
        bounds[:-1],
        bounds[1:],
    )
    out = QuadratureIntegrals(
        value=workspace[LOG_INTEGRAL],
        grad_exposure=workspace[GRAD_EXPOSURE : GRAD_EXPOSURE + 1],
        grad_theta=workspace[GRAD_THETA],
        grad_loadings=np.empty((1, n_clusters)),
        grad_interval_cumhaz=np.zeros(interval_rows.size),
    )
    scratch = np.empty(interval_rows.size)
    indices = _clusters_with_intervals(bounds, out.value)
    has_varying_theta = theta.size > 1
    n_per_call = 1 if has_varying_theta else max(indices.size, 1)
    for first in range(0, indices.size, n_per_call):
        cluster_theta = theta[block.first_cluster + indices[first] if has_varying_theta else 0]
        frailty = make_log_frailty_density(cluster_theta, density, np.ones(1))
        integrate_by_quadrature(clusters, frailty, indices[first:], n_per_call, scratch, out)
    return out.grad_interval_cumhaz


@allocating_integral_kernel
def integrate(kernels: LikelihoodKernels, block: RowBlock, theta: Array, table: Array, integral_time: int) -> None:
    """Fill a block's log integrals, by quadrature in the clusters that have intervals, and its rows' adjoints."""
    n_clusters = block.events.size
    right_censoring.fill_log_integrals(kernels, block, theta, table, integral_time)
    log_upper = log_upper_times(block, integral_time)
    interval_rows, bounds = group_intervals_by_cluster(log_upper, block.cluster_and_event, n_clusters)
    grad_intervals = _integrate_intervals(block, theta, kernels.density, interval_rows, bounds)
    grad_exposure = block.workspace[GRAD_EXPOSURE, :n_clusters]
    right_censoring.sum_exposures_backward(kernels, block, integral_time, grad_exposure)
    if log_upper.size:
        cumhaz_increments_backward(block, interval_rows, grad_intervals)
