"""The frailty integrals of clusters whose rows may be cured, each by the cheaper of two methods.

``cure.integrand`` defines the integrand. A cluster with few possibly cured rows and no censoring intervals is summed
exactly by ``cure.subsets``, and any other goes to the quadrature of ``cure.trapezoid``.
"""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import IndexVector, Integer, KernelSignature, Matrix, Vector, allocating_helper
from bayesfrail.kernels.frailty.cure.integrand import (
    NODE_CHUNK_SIZE,
    CureIntegrals,
    CureWorkspace,
    MaybeCuredArrays,
    clip_logit,
)
from bayesfrail.kernels.frailty.cure.subsets import (
    MAX_SUBSET_ROWS,
    N_LANES,
    LaplaceTransformAtTheta,
    integrate_by_subsets,
)
from bayesfrail.kernels.frailty.cure.trapezoid import integrate_by_trapezoid
from bayesfrail.kernels.frailty.quadrature.integrand import ClusterStatistics, make_log_frailty_density
from bayesfrail.kernels.special.elementary import fast_exp

_MAX_COSTLY_SUBSET_ROWS = 3  # replaces MAX_SUBSET_ROWS where the transform costs ten times the gamma's
_BY_QUADRATURE = -1  # in place of a number of rows


class CureClusterData(NamedTuple):
    """The data on which the clusters' integrals depend, under one set of parameter values.

    Attributes
    ----------
    events
        By cluster, the number at known times.
    exposure
        By cluster, the summed cumulative hazard of the rows that are known not to be cured.
    interval_cumhaz, first_interval, stop_interval
        As in ``ClusterStatistics``.
    cumhaz, logit, first_row, stop_row
        As in ``MaybeCuredArrays``, but the logits are not clipped.
    """

    events: IndexVector
    exposure: Vector
    interval_cumhaz: Vector
    first_interval: IndexVector
    stop_interval: IndexVector
    cumhaz: Vector
    logit: Vector
    first_row: IndexVector
    stop_row: IndexVector


class FrailtyIntegrator(NamedTuple):
    """A frailty distribution: its ``integrator``'s address, its table at ``theta``, and its density coefficients."""

    integrate: Integer
    table: Matrix
    density: Vector


_cure_integrator = KernelSignature(CureClusterData, FrailtyIntegrator, "f", CureIntegrals, allocates=True)
call_cure_integrator = _cure_integrator.call_by_address


@allocating_helper
def make_cluster_statistics(data: CureClusterData) -> ClusterStatistics:
    n_clusters = data.events.size
    events = np.empty((1, n_clusters))
    exposure = np.empty((1, n_clusters))
    for i in range(n_clusters):
        events[0, i] = data.events[i]
        exposure[0, i] = data.exposure[i]
    return ClusterStatistics(events, exposure, data.interval_cumhaz, data.first_interval, data.stop_interval)


@allocating_helper
def make_maybe_cured_arrays(data: CureClusterData) -> MaybeCuredArrays:
    logit = np.empty(data.logit.size)
    odds = np.empty(data.logit.size)
    for j in range(logit.size):
        logit[j] = clip_logit(data.logit[j])
        odds[j] = fast_exp(logit[j])
    return MaybeCuredArrays(data.cumhaz, logit, odds, data.first_row, data.stop_row)


@allocating_helper
def allocate_workspace(data: CureClusterData) -> CureWorkspace:
    """Return a workspace that is large enough for any one of the clusters."""
    max_rows = max_intervals = 0
    for i in range(data.first_row.size):
        max_rows = max(max_rows, data.stop_row[i] - data.first_row[i])
    for i in range(data.first_interval.size):
        max_intervals = max(max_intervals, data.stop_interval[i] - data.first_interval[i])
    return CureWorkspace(
        np.empty((max_rows, NODE_CHUNK_SIZE)), np.empty((NODE_CHUNK_SIZE, max_intervals)), np.empty(2, np.int64)
    )


@allocating_helper
def _choose_methods(data: CureClusterData, max_rows: int) -> Array:
    """Return each cluster's method: ``_BY_QUADRATURE``, or its number of possibly cured rows for a sum over subsets."""
    methods = np.empty(data.events.size, np.int64)
    for i in range(methods.size):
        n_rows = data.stop_row[i] - data.first_row[i]
        methods[i] = n_rows if n_rows <= max_rows else _BY_QUADRATURE
    for i in range(data.first_interval.size):
        if data.stop_interval[i] > data.first_interval[i]:
            methods[i] = _BY_QUADRATURE
    return methods


@allocating_helper
def _clusters_with_method(methods: Array, method: int, scratch: Array) -> Array:
    """Return the indices of the clusters that use ``method``, as a view of ``scratch``."""
    count = 0
    for i in range(methods.size):
        scratch[count] = i
        count += methods[i] == method
    return scratch[:count]


@allocating_helper
def allocate_integrals(data: CureClusterData) -> CureIntegrals:
    """Return uninitialised outputs for ``integrate_cure_clusters``."""
    n_clusters = data.events.size
    return CureIntegrals(
        value=np.empty(n_clusters),
        grad_exposure=np.empty(n_clusters),
        grad_theta=np.empty(n_clusters),
        grad_interval_cumhaz=np.empty(data.interval_cumhaz.size),
        cumhaz_adjoint=np.empty(data.cumhaz.size),
        cure_probability=np.empty(data.cumhaz.size),
    )


@_cure_integrator
def integrate_cure_clusters(
    data: CureClusterData, integrator: FrailtyIntegrator, theta: float, out: CureIntegrals
) -> None:
    """Fill ``out`` with every cluster's log integral and derivatives."""
    maybe_cured = make_maybe_cured_arrays(data)
    frailty = make_log_frailty_density(theta, integrator.density, np.ones(1))
    max_rows = MAX_SUBSET_ROWS if frailty.exp_coef == 1 else _MAX_COSTLY_SUBSET_ROWS
    methods = _choose_methods(data, max_rows)
    scratch = np.empty(methods.size, np.int64)

    laplace = LaplaceTransformAtTheta(integrator.integrate, theta, integrator.table)
    lane_events = np.empty(N_LANES, np.int64)
    for n_rows in range(max_rows + 1):
        indices = _clusters_with_method(methods, n_rows, scratch)
        for first in range(0, indices.size, N_LANES):
            batch = indices[first : first + N_LANES]
            integrate_by_subsets(batch, n_rows, data.events, data.exposure, maybe_cured, laplace, lane_events, out)

    indices = _clusters_with_method(methods, _BY_QUADRATURE, scratch)
    if indices.size:
        clusters = make_cluster_statistics(data)
        workspace = allocate_workspace(data)
        for i in indices:
            integrate_by_trapezoid(clusters, maybe_cured, frailty, i, workspace, out)
