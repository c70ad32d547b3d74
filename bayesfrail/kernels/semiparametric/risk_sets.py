"""Sums over risk sets in linear time.

*Slots* are the event times in order, stratum after stratum, each stratum led by an empty slot (``opens`` is 1 there).
A row is at risk in the slots ``(low, high]``. ``low`` is empty if every row is at risk from the start.

Indices are made unsigned where speed matters, so that numba does not test for negative ones.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import kernel, kernel_helper

_COMPARE = 0  # the action of a step that neither adds a row nor removes one

# The rows of split_survival's result.
_BEFORE_CUT = 0
_FROM_CUT = 1


@kernel("f1 i1")
def cumsum_within_strata(jumps: Array, opens: Array) -> Array:
    """The running sum within each stratum."""
    result = np.empty(jumps.size)
    total = 0.0
    for k in range(jumps.size):
        total = 0.0 if opens[k] else total + jumps[k]
        result[k] = total
    return result


@kernel("f1 f1 i1 i1 i1 i")
def group_exposures(cumulative: Array, risk: Array, low: Array, high: Array, group: Array, size: int) -> Array:
    """For each group of rows, the sum of ``risk`` times the growth of ``cumulative`` while the row was at risk."""
    result = np.zeros(size)
    for j in range(high.size):
        at_entry = cumulative[np.uint64(low[j])] if low.size else 0.0
        result[np.uint64(group[j])] += risk[j] * (cumulative[np.uint64(high[j])] - at_entry)
    return result


@kernel("f1 f1 i1 i1 i1 i1")
def risk_set_sums(factor: Array, risk: Array, low: Array, high: Array, group: Array, opens: Array) -> Array:
    """For each slot, the sum over the rows at risk of ``risk`` times their group's ``factor``.

    Going back in time, a row joins the sum at ``high`` and leaves it at ``low``.
    """
    result = np.zeros(opens.size)
    for j in range(high.size):
        own = risk[j] * factor[np.uint64(group[j])]
        result[np.uint64(high[j])] += own
        if low.size:  # in the same pass, since a row often begins where the last ended, and that slot is in the cache
            result[np.uint64(low[j])] -= own
    total = 0.0
    for k in range(opens.size - 1, -1, -1):
        total = 0.0 if opens[k] else total + result[k]
        result[k] = total
    return result


@kernel_helper
def _weight_below(tree: Array, rank: int) -> float:
    """The weight that a Fenwick tree holds at lower ranks."""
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
def count_concordant_pairs(rank: Array, action: Array, weight: Array, ranks: int) -> tuple[float, float]:
    """Concordant and comparable pairs, counting a tied score as half, with a Fenwick tree over the scores' ranks.

    The steps come in order of falling time. Action 1 adds a row to the risk set, -1 removes it, and 0 compares an
    event with the rows in it. A pair counts by the product of its weights.
    """
    tree = np.zeros(ranks + 1)
    size = concordant = comparable = 0.0
    for step in range(rank.size):
        if action[step] == _COMPARE:
            below = _weight_below(tree, rank[step])
            below_or_tied = _weight_below(tree, rank[step] + 1)
            concordant += weight[step] * (below + below_or_tied) / 2
            comparable += weight[step] * size
        else:
            change = action[step] * weight[step]
            size += change
            _add_weight(tree, rank[step], change)
    return concordant, comparable


@kernel_helper
def _surviving(deaths: float, size: float, least: float) -> float:
    """The share of a risk set that survives. Fewer deaths than ``least`` are the rounding error of none."""
    return 1 - deaths / max(size, deaths) if deaths > least else 1.0


@kernel("i1 i1 i1 f1 i1 f1 f1")
def kaplan_meier_by_cutpoint(
    low: Array, high: Array, event: Array, weight: Array, cuts: Array, size: Array, deaths: Array
) -> Array:
    """Kaplan-Meier survival past all the slots, of the rows before each cut and of the rows from it on.

    ``cuts`` are rising row numbers. ``size`` and ``deaths`` are each slot's totals over all the rows.
    """
    result = np.ones((2, cuts.size))
    least = weight.min() / 2
    # Of the rows before the cut: the change in the weight at risk after each slot, and the deaths in it.
    change = np.zeros(size.size + 1)
    died = np.zeros(size.size + 1)
    j = 0
    for cut in range(cuts.size):
        while j < cuts[cut]:
            change[low[j]] += weight[j]
            change[high[j]] -= weight[j]
            died[high[j]] += event[j] * weight[j]
            j += 1
        size_before = 0.0
        survival_before = survival_from = 1.0
        for k in range(1, size.size):
            size_before += change[k - 1]
            survival_before *= _surviving(died[k], size_before, least)
            survival_from *= _surviving(deaths[k] - died[k], size[k] - size_before, least)
        result[_BEFORE_CUT, cut] = survival_before
        result[_FROM_CUT, cut] = survival_from
    return result
