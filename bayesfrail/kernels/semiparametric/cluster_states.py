"""The clusters' states and terms, as both sweeps of ``kernels.semiparametric.recursion`` keep them.

A cluster's summed cumulative hazard is ``c + r * cumhaz``, where ``r`` is the summed risk of its rows at risk and
``cumhaz`` is the baseline's. Its *term* is ``r`` times its conditional mean frailty. Over a *block* of ``cumhaz``, a
term is either *held* as its values at Chebyshev nodes or, if those do not resolve it, evaluated *directly*.
"""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import allocating_helper, kernel_helper
from bayesfrail.kernels.frailty.laplace_transform import call_conditional_mean
from bayesfrail.kernels.special.cancellation_free import TINY

N_NODES = 16
_POINTS = (1 - np.cos(np.pi * np.arange(N_NODES) / (N_NODES - 1))) / 2  # on [0, 1]
_SIGNS = np.array([0.5, *((-1.0) ** np.arange(1, N_NODES - 1)), -0.5])  # the barycentric weights
_ON_NODE = 1e-200  # stands in for a distance of 0, so that the node takes all the weight
_RESOLVED = 1e-10  # the most that the last Chebyshev coefficient may be, relative to the term
_ROUNDING = 1e-13  # how far below 0 rounding error may take c + r * cumhaz, relative to c

# The rows of the changes. Each takes effect after the jump in its slot, when its cluster gains rows at risk and events.
CHANGE_TIME_INDEX = 0
CHANGE_CLUSTER = 1
CHANGE_N_ROWS = 2
CHANGE_N_EVENTS = 3

# The columns of the clusters' state.
EXPOSURE_OFFSET = 0
SUMMED_RISK = 1
_EVENTS = 2  # so far
_ROWS = 3  # at risk
TERM_STATUS = 4  # where its term is
_LISTED = 5  # whether it is on a roster is at _LISTED + roster
_STATE_COLUMNS = 7

# The places of a term.
UNASSIGNED = 0.0
INTERPOLATED = 1.0
_EVALUATED = 2.0

# The rosters: of the clusters that may be at risk, and of those that may be evaluated directly. A cluster that ceases
# to belong stays listed until the roster is pruned.
AT_RISK_LIST = 0
DIRECT_LIST = 1
LIST_LENGTH = -1  # the column that holds a roster's length


class ConditionalMeanKernel(NamedTuple):
    """The address of a frailty law's conditional mean, with its last two arguments."""

    address: int
    theta: float
    table: Array


class CumhazInterval(NamedTuple):
    """A range of the baseline's cumulative hazard. A width of 0 means that no block is open."""

    start: float
    width: float


class ClusterStates(NamedTuple):
    """What a sweep knows of the clusters."""

    state: Array  # clusters by the columns above
    cluster_lists: Array
    terms_at_nodes: Array  # clusters by nodes: the terms of those that are held


@allocating_helper
def new_cluster_states(size: int) -> ClusterStates:
    """Clusters that have not yet been at risk."""
    state = np.zeros((size, _STATE_COLUMNS))
    rosters = np.zeros((2, size + 1), np.int64)
    return ClusterStates(state, rosters, np.empty((size, N_NODES)))


@kernel_helper
def _enlist(state: Array, rosters: Array, roster: int, i: int) -> None:
    if not state[i, _LISTED + roster]:
        state[i, _LISTED + roster] = 1
        rosters[roster, rosters[roster, LIST_LENGTH]] = i
        rosters[roster, LIST_LENGTH] += 1


@kernel_helper
def prune_cluster_list(clusters: ClusterStates, roster: int) -> int:
    """Drop from a roster the clusters that no longer belong on it. Returns how many are left."""
    state, rosters, _ = clusters
    kept = 0
    for position in range(rosters[roster, LIST_LENGTH]):
        i = rosters[roster, position]
        belongs = state[i, TERM_STATUS] == _EVALUATED if roster == DIRECT_LIST else state[i, _ROWS] > 0
        if belongs:
            rosters[roster, kept] = i
            kept += 1
        else:
            state[i, _LISTED + roster] = 0
    rosters[roster, LIST_LENGTH] = kept
    return kept


@kernel_helper
def apply_change(clusters: ClusterStates, changes: Array, e: int, risk: float, cumhaz: float, sign: int) -> None:
    """Make change ``e``, or undo it if ``sign`` is -1. ``c + r * cumhaz`` stays as it was; the term is left nowhere."""
    state, rosters, _ = clusters
    i = changes[CHANGE_CLUSTER, e]
    state[i, EXPOSURE_OFFSET] -= sign * risk * cumhaz
    state[i, _ROWS] += sign * changes[CHANGE_N_ROWS, e]
    state[i, _EVENTS] += sign * changes[CHANGE_N_EVENTS, e]
    state[i, TERM_STATUS] = UNASSIGNED
    if state[i, _ROWS]:
        state[i, SUMMED_RISK] = max(state[i, SUMMED_RISK] + sign * risk, 0.0)
        _enlist(state, rosters, AT_RISK_LIST, i)
    else:
        state[i, SUMMED_RISK] = 0.0


@kernel_helper
def denominator_term(law: ConditionalMeanKernel, state: Array, i: int, cumhaz: float, more_events: int) -> float:
    """Cluster ``i``'s term, had it ``more_events`` more."""
    s = max(state[i, EXPOSURE_OFFSET] + state[i, SUMMED_RISK] * cumhaz, 0.0)
    events = int(state[i, _EVENTS]) + more_events
    return state[i, SUMMED_RISK] * call_conditional_mean(law.address, (events, s, law.theta, law.table))


@kernel_helper
def denominator_term_slope(law: ConditionalMeanKernel, state: Array, i: int, cumhaz: float, term: float) -> float:
    """The derivative of a cluster's term in ``c``: minus ``r`` times the frailty's conditional variance.

    That variance is the mean times the amount by which one more event would raise it.
    """
    rise = denominator_term(law, state, i, cumhaz, 1) - term
    return -term * rise / max(state[i, SUMMED_RISK], TINY)


@kernel_helper
def chebyshev_node(block: CumhazInterval, n: int) -> float:
    """The cumulative hazard at a block's ``n``-th node."""
    return block.start + block.width * _POINTS[n]


@kernel_helper
def try_interpolate_term(law: ConditionalMeanKernel, clusters: ClusterStates, i: int, block: CumhazInterval) -> bool:
    """Place cluster ``i``'s term, if it is at risk, and say whether it is held.

    The nodes resolve a term whose last Chebyshev coefficient vanishes. They cannot if the cluster's summed cumulative
    hazard, continued back to the block's start, is negative.
    """
    state, rosters, held = clusters
    if not state[i, _ROWS]:
        return False
    if state[i, EXPOSURE_OFFSET] + state[i, SUMMED_RISK] * block.start >= -_ROUNDING * abs(state[i, EXPOSURE_OFFSET]):
        last_coefficient = 0.0
        for n in range(N_NODES):
            held[i, n] = denominator_term(law, state, i, chebyshev_node(block, n), 0)
            last_coefficient += _SIGNS[n] * held[i, n]
        if abs(last_coefficient) <= _RESOLVED * held[i, N_NODES - 1]:
            state[i, TERM_STATUS] = INTERPOLATED
            return True
    state[i, TERM_STATUS] = _EVALUATED
    _enlist(state, rosters, DIRECT_LIST, i)
    return False


@kernel_helper
def add_scaled_row(total: Array, factor: float, values: Array, i: int) -> None:
    """Add ``factor * values[i]`` to a total at the nodes."""
    for n in range(N_NODES):
        total[n] += factor * values[i, n]


@kernel_helper
def barycentric_interpolate(total: Array, block: CumhazInterval, cumhaz: float, basis: Array) -> float:
    """A total at the nodes, read at ``cumhaz`` by the barycentric formula. Leaves each node's weight in ``basis``."""
    x = (cumhaz - block.start) / block.width
    scale = 0.0
    for n in range(N_NODES):
        distance = x - _POINTS[n] if x != _POINTS[n] else _ON_NODE
        basis[n] = _SIGNS[n] / distance
        scale += basis[n]
    for n in range(N_NODES):
        basis[n] /= scale
    value = 0.0
    for n in range(N_NODES):
        value += basis[n] * total[n]
    return value
