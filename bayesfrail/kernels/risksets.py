"""Sums over risk sets in linear time.

*Slots* are the event times in order, stratum after stratum, each stratum led by an empty slot (``opens`` is 1 there).
A row is at risk in the slots ``(low, high]``. ``low`` is empty if every row is at risk from the start.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.jit import helper, kernel


@kernel("f1 i1")
def cumulate(jumps: Array, opens: Array) -> Array:
    """The running sum within each stratum."""
    result, total = np.empty(jumps.size), 0.0
    for k in range(jumps.size):
        total = 0.0 if opens[k] else total + jumps[k]
        result[k] = total
    return result


@kernel("f1 f1 i1 i1 i1 i")
def exposure(cumulative: Array, risk: Array, low: Array, high: Array, group: Array, size: int) -> Array:
    """For each group of rows, the sum of ``risk`` times the growth of ``cumulative`` while the row was at risk."""
    result = np.zeros(size)
    for j in range(high.size):
        before = cumulative[np.uint64(low[j])] if low.size else 0.0
        result[np.uint64(group[j])] += risk[j] * (cumulative[np.uint64(high[j])] - before)
    return result


@kernel("f1 f1 i1 i1 i1 i1")
def at_risk(factor: Array, risk: Array, low: Array, high: Array, group: Array, opens: Array) -> Array:
    """For each slot, the sum over the rows at risk of ``risk`` times their group's ``factor``."""
    result = np.zeros(opens.size)
    for j in range(high.size):
        result[np.uint64(high[j])] += risk[j] * factor[np.uint64(group[j])]
    for j in range(low.size):
        result[np.uint64(low[j])] -= risk[j] * factor[np.uint64(group[j])]
    total = 0.0
    for k in range(opens.size - 1, -1, -1):
        total = 0.0 if opens[k] else total + result[k]
        result[k] = total
    return result


@helper
def _weight_below(tree: Array, rank: int) -> float:
    total = 0.0
    while rank > 0:
        total += tree[rank]
        rank -= rank & -rank
    return total


@kernel("i1 i1 f1 i")
def concordance(rank: Array, action: Array, weight: Array, ranks: int) -> tuple[float, float]:
    """Concordant and comparable pairs, counting a tied score as half, with a Fenwick tree over the scores' ranks.

    The steps come in order of falling time. Action 1 adds a row to the risk set, -1 removes it, and 0 compares an
    event with the rows in it. A pair counts by the product of its weights.
    """
    tree = np.zeros(ranks + 1)
    size = concordant = comparable = 0.0
    for step in range(rank.size):
        if action[step] == 0:
            concordant += weight[step] * (_weight_below(tree, rank[step]) + _weight_below(tree, rank[step] + 1)) / 2
            comparable += weight[step] * size
        else:
            size += action[step] * weight[step]
            node = rank[step] + 1
            while node <= ranks:
                tree[node] += action[step] * weight[step]
                node += node & -node
    return concordant, comparable


@helper
def _surviving(deaths: float, size: float, least: float) -> float:
    """The share of a risk set that survives. Fewer deaths than ``least`` are the rounding error of none."""
    return 1 - deaths / max(size, deaths) if deaths > least else 1.0


@kernel("i1 i1 i1 f1 i1 f1 f1")
def split_survival(
    low: Array, high: Array, event: Array, weight: Array, cuts: Array, size: Array, deaths: Array
) -> Array:
    """Kaplan-Meier survival past all the slots, of the rows before each cut and of the rows from it on."""
    result = np.ones((2, cuts.size))
    change = np.zeros(size.size + 1)
    died = np.zeros(size.size + 1)
    least = weight.min() / 2
    j = 0
    for c in range(cuts.size):
        while j < cuts[c]:
            change[low[j]] += weight[j]
            change[high[j]] -= weight[j]
            died[high[j]] += event[j] * weight[j]
            j += 1
        before_cut = 0.0
        below = above = 1.0
        for k in range(1, size.size):
            before_cut += change[k - 1]
            below *= _surviving(died[k], before_cut, least)
            above *= _surviving(deaths[k] - died[k], size[k] - before_cut, least)
        result[0, c] = below
        result[1, c] = above
    return result
