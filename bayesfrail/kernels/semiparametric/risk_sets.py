"""Sums over risk sets in linear time.

A *time index* counts along the distinct event times in order, stratum after stratum. Each stratum is led by an index
with no events, where ``is_stratum_start`` is 1. A row is at risk at the indices ``(entry_index, exit_index]``, and
``risk`` is its relative risk. ``entry_index`` may be empty in the sums, if every row is at risk from the start.

Indices are made unsigned where speed matters, so that numba does not test for negative ones.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, kernel, kernel_helper

_COMPARE = 0  # the action of a step that neither adds a row nor removes one

# The rows of kaplan_meier_by_cutpoint's result.
_BEFORE_CUT = 0
_FROM_CUT = 1


@kernel("f1 i1")
def cumsum_within_strata(jumps: Array, is_stratum_start: Array) -> Array:
    """Return the running sum of ``jumps``, ``(n_times,)``, within each stratum."""
    result = np.empty(jumps.size)
    total = 0.0
    for k in range(jumps.size):
        total = 0.0 if is_stratum_start[k] else total + jumps[k]
        result[k] = total
    return result


@kernel("f1 f1 i1 i1 i1 i")
def group_exposures(
    cumulative: Array, risk: Array, entry_index: Array, exit_index: Array, group: Array, n_groups: int
) -> Array:
    """Return, for each group of rows, the sum of ``risk`` times the growth of ``cumulative`` while a row is at risk.

    ``cumulative`` is ``(n_times,)``, the other arrays ``(n_rows,)``, and the result ``(n_groups,)``.
    """
    result = np.zeros(n_groups)
    for j in range(exit_index.size):
        at_entry = cumulative[np.uint64(entry_index[j])] if entry_index.size else 0.0
        result[np.uint64(group[j])] += risk[j] * (cumulative[np.uint64(exit_index[j])] - at_entry)
    return result


@kernel("f1 f1 i1 i1 i1 i1")
def risk_set_sums(
    factor: Array, risk: Array, entry_index: Array, exit_index: Array, group: Array, is_stratum_start: Array
) -> Array:
    """Return, for each time index, the sum over the rows at risk of ``risk`` times their group's ``factor``.

    Going back in time, a row joins the sum at ``exit_index`` and leaves it at ``entry_index``.
    """
    result = np.zeros(is_stratum_start.size)
    for j in range(exit_index.size):
        contribution = risk[j] * factor[np.uint64(group[j])]
        result[np.uint64(exit_index[j])] += contribution
        if entry_index.size:  # in the same pass, since a row often begins where the last ended, which is in the cache
            result[np.uint64(entry_index[j])] -= contribution
    total = 0.0
    for k in range(is_stratum_start.size - 1, -1, -1):
        total = 0.0 if is_stratum_start[k] else total + result[k]
        result[k] = total
    return result


@inlined
def _add_compensated(total: float, error: float, value: float) -> tuple[float, float]:
    """Add ``value`` to a sum held as ``total + error``, by Knuth's two-sum. ``error`` gathers what rounding drops."""
    rounded = total + value
    added = rounded - total
    return rounded, error + ((total - (rounded - added)) + (value - added))


@kernel("f1 f1 i1 i1 i1")
def compensated_row_exposures(
    jumps: Array, risk: Array, entry_index: Array, exit_index: Array, is_stratum_start: Array
) -> Array:
    """Return each row's ``risk`` times the ``jumps`` while it is at risk, even if those are far smaller than before."""
    totals = np.zeros(jumps.size)
    errors = np.zeros(jumps.size)
    for k in range(jumps.size):
        if not is_stratum_start[k]:
            totals[k], errors[k] = _add_compensated(totals[k - 1], errors[k - 1], jumps[k])
    result = np.empty(risk.size)
    for j in range(risk.size):
        growth = totals[exit_index[j]] - totals[entry_index[j]]
        result[j] = risk[j] * (growth + (errors[exit_index[j]] - errors[entry_index[j]]))
    return result


@kernel("f1 i1 i1 i1")
def compensated_risk_set_sums(risk: Array, entry_index: Array, exit_index: Array, is_stratum_start: Array) -> Array:
    """Return the sums of ``risk`` as ``risk_set_sums`` does, even where they are far smaller than at later times."""
    sums = np.zeros(is_stratum_start.size)
    errors = np.zeros(is_stratum_start.size)
    for j in range(risk.size):
        for k, change in ((exit_index[j], risk[j]), (entry_index[j], -risk[j])):
            sums[k], errors[k] = _add_compensated(sums[k], errors[k], change)
    total = error = 0.0
    for k in range(sums.size - 1, -1, -1):
        total, error = (0.0, 0.0) if is_stratum_start[k] else _add_compensated(total, error + errors[k], sums[k])
        sums[k] = total + error
    return sums


@kernel_helper
def _weight_below(tree: Array, rank: int) -> float:
    """Return the weight that a Fenwick tree holds at ranks below ``rank``."""
    total = 0.0
    node = rank
    while node > 0:
        total += tree[node]
        node -= node & -node  # its lowest set bit
    return total


@kernel_helper
def _add_weight(tree: Array, rank: int, weight: float) -> None:
    """Add to the weight that a Fenwick tree holds at a rank."""
    node = rank + 1
    while node < tree.size:
        tree[node] += weight
        node += node & -node


@kernel("i1 i1 f1 i")
def count_concordant_pairs(rank: Array, action: Array, weight: Array, n_ranks: int) -> tuple[float, float]:
    """Count the concordant and the comparable pairs, a tied score as half, with a Fenwick tree over the scores' ranks.

    The steps come in order of falling time. Action 1 adds a row to the risk set, -1 removes it, and 0 compares an
    event with the rows in it. A pair counts by the product of its weights.
    """
    tree = np.zeros(n_ranks + 1)
    at_risk = concordant = comparable = 0.0
    for step in range(rank.size):
        if action[step] == _COMPARE:
            below = _weight_below(tree, rank[step])
            below_or_tied = _weight_below(tree, rank[step] + 1)
            concordant += weight[step] * (below + below_or_tied) / 2
            comparable += weight[step] * at_risk
        else:
            change = action[step] * weight[step]
            at_risk += change
            _add_weight(tree, rank[step], change)
    return concordant, comparable


@kernel_helper
def _surviving(deaths: float, at_risk: float, tolerance: float) -> float:
    """Return the share of a risk set that survives. Deaths up to ``tolerance`` are rounding error, not deaths."""
    return 1 - deaths / max(at_risk, deaths) if deaths > tolerance else 1.0


@kernel("i1 i1 i1 f1 i1 f1 f1")
def kaplan_meier_by_cutpoint(
    entry_index: Array, exit_index: Array, event: Array, weight: Array, cuts: Array, at_risk: Array, deaths: Array
) -> Array:
    """Return Kaplan-Meier survival past the last time, of the rows before each cut and of the rows from it on.

    ``cuts`` are rising row numbers. ``at_risk`` and ``deaths`` are ``(n_times,)``, the totals over all the rows. The
    result is ``(2, n_cuts)``.
    """
    result = np.ones((2, cuts.size))
    tolerance = weight.min() / 2
    # Of the rows before the cut: the change in the weight at risk after each time, and the deaths at it.
    change = np.zeros(at_risk.size + 1)
    deaths_before = np.zeros(at_risk.size + 1)
    j = 0
    for cut in range(cuts.size):
        while j < cuts[cut]:
            change[entry_index[j]] += weight[j]
            change[exit_index[j]] -= weight[j]
            deaths_before[exit_index[j]] += event[j] * weight[j]
            j += 1
        at_risk_before = 0.0
        survival_before = survival_from = 1.0
        for k in range(1, at_risk.size):
            at_risk_before += change[k - 1]
            survival_before *= _surviving(deaths_before[k], at_risk_before, tolerance)
            survival_from *= _surviving(deaths[k] - deaths_before[k], at_risk[k] - at_risk_before, tolerance)
        result[_BEFORE_CUT, cut] = survival_before
        result[_FROM_CUT, cut] = survival_from
    return result
