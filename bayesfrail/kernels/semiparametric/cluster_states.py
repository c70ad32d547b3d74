"""Each cluster's state and term in the denominator, for both sweeps of ``kernels.semiparametric.recursion``.

A cluster's *exposure*, its summed cumulative hazard, is ``c + r * cumhaz``, where ``r`` is the summed relative risk of
its rows at risk and ``cumhaz`` is the baseline's. Its *term* is ``r`` times its conditional mean frailty. Over an
interval of ``cumhaz``, a term is either *interpolated* from its values at Chebyshev nodes or, if those do not resolve
it, evaluated *directly*.
"""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import allocating_helper, kernel_helper
from bayesfrail.kernels.frailty.laplace_transform import call_conditional_mean
from bayesfrail.kernels.special.cancellation_free import TINY

N_NODES = 16
_POINTS = (1 - np.cos(np.pi * np.arange(N_NODES) / (N_NODES - 1))) / 2  # on [0, 1]
_BARYCENTRIC_WEIGHTS = np.array([0.5, *((-1.0) ** np.arange(1, N_NODES - 1)), -0.5])
_ON_NODE = 1e-200  # stands in for a distance of 0, so that the node takes all the weight
_MAX_LAST_COEFFICIENT = 1e-10  # a bound on the last Chebyshev coefficient, relative to the term
_ROUNDING = 1e-13  # how far below 0 rounding error may take c + r * cumhaz, relative to c

# The rows of ``changes``, ``(4, n_changes)``. After the jump at the time index, the cluster gains rows and events.
CHANGE_TIME_INDEX = 0
CHANGE_CLUSTER = 1
CHANGE_N_ROWS = 2
CHANGE_N_EVENTS = 3

# The columns of the clusters' state.
EXPOSURE_OFFSET = 0  # c
SUMMED_RISK = 1  # r
_EVENTS = 2  # so far
_ROWS = 3  # at risk
TERM_STATUS = 4
_LISTED = 5  # whether the cluster is on a list is at _LISTED + list_id
_STATE_COLUMNS = 7

# The values of TERM_STATUS.
UNASSIGNED = 0.0
INTERPOLATED = 1.0
_DIRECT = 2.0

# The rows of ``cluster_lists``: the clusters that may be at risk, and those that may be evaluated directly. A cluster
# that ceases to belong stays listed until the list is pruned.
AT_RISK_LIST = 0
DIRECT_LIST = 1
LIST_LENGTH = -1  # the column that holds a list's length


class ConditionalMeanKernel(NamedTuple):
    """The address of the kernel for a frailty distribution's conditional mean, with its last two arguments."""

    address: int
    theta: float
    table: Array


class CumhazInterval(NamedTuple):
    """A range of the baseline's cumulative hazard. A width of 0 means that no interval is open."""

    start: float
    width: float


class ClusterStates(NamedTuple):
    """The state of every cluster at the time that a sweep has reached."""

    state: Array  # (n_clusters, _STATE_COLUMNS)
    cluster_lists: Array  # (2, n_clusters + 1)
    terms_at_nodes: Array  # (n_clusters, N_NODES), valid for the interpolated terms


@allocating_helper
def new_cluster_states(n_clusters: int) -> ClusterStates:
    """Return the states of clusters that have not yet been at risk."""
    state = np.zeros((n_clusters, _STATE_COLUMNS))
    cluster_lists = np.zeros((2, n_clusters + 1), np.int64)
    return ClusterStates(state, cluster_lists, np.empty((n_clusters, N_NODES)))


@kernel_helper
def _add_to_list(state: Array, cluster_lists: Array, list_id: int, i: int) -> None:
    if not state[i, _LISTED + list_id]:
        state[i, _LISTED + list_id] = 1
        cluster_lists[list_id, cluster_lists[list_id, LIST_LENGTH]] = i
        cluster_lists[list_id, LIST_LENGTH] += 1


@kernel_helper
def prune_cluster_list(clusters: ClusterStates, list_id: int) -> int:
    """Drop from a list the clusters that no longer belong on it, and return how many are left."""
    state, cluster_lists, _ = clusters
    n_kept = 0
    for position in range(cluster_lists[list_id, LIST_LENGTH]):
        i = cluster_lists[list_id, position]
        belongs = state[i, TERM_STATUS] == _DIRECT if list_id == DIRECT_LIST else state[i, _ROWS] > 0
        if belongs:
            cluster_lists[list_id, n_kept] = i
            n_kept += 1
        else:
            state[i, _LISTED + list_id] = 0
    cluster_lists[list_id, LIST_LENGTH] = n_kept
    return n_kept


@kernel_helper
def apply_change(clusters: ClusterStates, changes: Array, e: int, risk: float, cumhaz: float, sign: int) -> None:
    """Make change ``e``, or undo it if ``sign`` is -1. The exposure stays as it was; the term becomes unassigned."""
    state, cluster_lists, _ = clusters
    i = changes[CHANGE_CLUSTER, e]
    state[i, EXPOSURE_OFFSET] -= sign * risk * cumhaz
    state[i, _ROWS] += sign * changes[CHANGE_N_ROWS, e]
    state[i, _EVENTS] += sign * changes[CHANGE_N_EVENTS, e]
    state[i, TERM_STATUS] = UNASSIGNED
    if state[i, _ROWS]:
        state[i, SUMMED_RISK] = max(state[i, SUMMED_RISK] + sign * risk, 0.0)
        _add_to_list(state, cluster_lists, AT_RISK_LIST, i)
    else:
        state[i, SUMMED_RISK] = 0.0


@kernel_helper
def denominator_term(frailty: ConditionalMeanKernel, state: Array, i: int, cumhaz: float, extra_events: int) -> float:
    """Return cluster ``i``'s term, as if it had had ``extra_events`` more events."""
    exposure = max(state[i, EXPOSURE_OFFSET] + state[i, SUMMED_RISK] * cumhaz, 0.0)
    events = int(state[i, _EVENTS]) + extra_events
    return state[i, SUMMED_RISK] * call_conditional_mean(
        frailty.address, (events, exposure, frailty.theta, frailty.table)
    )


@kernel_helper
def denominator_term_slope(frailty: ConditionalMeanKernel, state: Array, i: int, cumhaz: float, term: float) -> float:
    """Return the derivative of a cluster's term in ``c``: minus ``r`` times the frailty's conditional variance.

    That variance is the mean times the amount by which one more event would raise it.
    """
    rise = denominator_term(frailty, state, i, cumhaz, 1) - term
    return -term * rise / max(state[i, SUMMED_RISK], TINY)


@kernel_helper
def chebyshev_node(interval: CumhazInterval, n: int) -> float:
    """Return the cumulative hazard at an interval's ``n``-th node."""
    return interval.start + interval.width * _POINTS[n]


@kernel_helper
def try_interpolate_term(
    frailty: ConditionalMeanKernel, clusters: ClusterStates, i: int, interval: CumhazInterval
) -> bool:
    """Assign cluster ``i``'s term a status, if the cluster is at risk, and return whether it is interpolated.

    The nodes resolve a term whose last Chebyshev coefficient vanishes. They cannot if the cluster's exposure, continued
    back to the interval's start, is negative.
    """
    state, cluster_lists, terms_at_nodes = clusters
    if not state[i, _ROWS]:
        return False
    if state[i, EXPOSURE_OFFSET] + state[i, SUMMED_RISK] * interval.start >= -_ROUNDING * abs(
        state[i, EXPOSURE_OFFSET]
    ):
        last_coefficient = 0.0
        for n in range(N_NODES):
            terms_at_nodes[i, n] = denominator_term(frailty, state, i, chebyshev_node(interval, n), 0)
            last_coefficient += _BARYCENTRIC_WEIGHTS[n] * terms_at_nodes[i, n]
        if abs(last_coefficient) <= _MAX_LAST_COEFFICIENT * terms_at_nodes[i, N_NODES - 1]:
            state[i, TERM_STATUS] = INTERPOLATED
            return True
    state[i, TERM_STATUS] = _DIRECT
    _add_to_list(state, cluster_lists, DIRECT_LIST, i)
    return False


@kernel_helper
def add_scaled_row(total: Array, factor: float, values: Array, i: int) -> None:
    """Add ``factor * values[i]`` to ``total``, which is ``(N_NODES,)``."""
    for n in range(N_NODES):
        total[n] += factor * values[i, n]


@kernel_helper
def barycentric_interpolate(total: Array, interval: CumhazInterval, cumhaz: float, node_weights: Array) -> float:
    """Interpolate ``total`` from the nodes to ``cumhaz``, and leave each node's weight in ``node_weights``."""
    x = (cumhaz - interval.start) / interval.width
    scale = 0.0
    for n in range(N_NODES):
        distance = x - _POINTS[n] if x != _POINTS[n] else _ON_NODE
        node_weights[n] = _BARYCENTRIC_WEIGHTS[n] / distance
        scale += node_weights[n]
    for n in range(N_NODES):
        node_weights[n] /= scale
    value = 0.0
    for n in range(N_NODES):
        value += node_weights[n] * total[n]
    return value
