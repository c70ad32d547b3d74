"""The rows in the order in which the likelihood works through them, with all that no parameter changes.

A *block* is some whole clusters, with few enough rows to stay in the processor's nearest caches. Within it the rows are
sorted into *runs*, each of one stratum, and then so that the clusters take turns. Where every cluster has a row in each
turn, as among pairs, the turns are *layers*: sums over clusters are then sums of vectors.
"""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import (
    Array3D,
    IndexMatrix,
    IndexVector,
    Matrix,
    Vector,
    allocating_helper,
    inlined_in_numba_ir,
    kernel,
    kernel_helper,
)
from bayesfrail.kernels.baselines.flexible import tabulate_basis_signature
from bayesfrail.kernels.baselines.value_and_gradient import N_CURVES, TIMES_PER_BLOCK

# The times at which a row's curves may be read.
EXIT = 0
ENTRY = 1
UPPER = 2

# The columns of the tables of blocks and of runs. Each row of those says where one begins; a last says where all end.
FIRST_ROW = 0
FIRST_CLUSTER = 1  # of a block
FIRST_RUN = 2  # of a block
N_LAYERS = 3  # how many a block has, or 0
STRATUM = 1  # of a run

_NARROWEST_LAYER = 16  # clusters: fewer would not fill the processor's vectors

_call_basis_tabulator = tabulate_basis_signature.call_by_address


class LikelihoodData(NamedTuple):
    """The rows, in any order: as arrays, or for the op as tensors.

    Attributes
    ----------
    covariates
        Covariates by rows; and after them, what each of a row's group effects is multiplied by.
    effect_index
        For each of those last, by row: the place of its group's effect in ``beta``, after the coefficients.
    log_time
        Each row is known to have been free of the event until then.
    log_entry
        When each row came at risk. It is empty if all did so at time 0.
    log_upper
        For an event that is only known to lie in an interval, its end; ``-inf`` in other rows. It is empty if there
        are no such events.
    exact
        1 where the event happened at the row's time, and else 0.
    cluster, stratum
        By row, from 0.
    basis
        The baseline kernel's table.
    log_unit
        Of the baseline's clock. It has length 1.
    """

    covariates: Matrix
    effect_index: IndexMatrix
    log_time: Vector
    log_entry: Vector
    log_upper: Vector
    exact: IndexVector
    cluster: IndexVector
    stratum: IndexVector
    basis: Array3D
    log_unit: Vector


class ArrangedRows(NamedTuple):
    """What ``arrange`` makes of the ``LikelihoodData``.

    Attributes
    ----------
    order
        Each row's place among the data's.
    covariates, effect_index
        By arranged row, as the next two are.
    log_times
        ``EXIT``, ``ENTRY`` and ``UPPER``, by rows, as far as the last that the data have. The others are ``-inf``.
    member
        By row: twice its cluster's place within the block, plus ``exact``. The two are one, so that less is read.
    events
        By cluster, the number at known times.
    counts
        The distinct ones among those.
    no_events
        Zeros, as many as the rows or the clusters of the largest block.
    blocks, runs
    tables
        For each of ``log_times``, a flexible basis's table for each block in turn. It is empty if there are none.
    basis, log_unit
        As they were.
    parts
        Empty, but for several events: each one's ``kernels.loglik.multi_event.Part``, as ``machine.describe`` gives it.
    """

    order: IndexVector
    covariates: Matrix
    effect_index: IndexMatrix
    log_times: Matrix
    cluster_and_event: IndexVector
    events: IndexVector
    distinct_event_counts: IndexVector
    zero_events: IndexVector
    blocks: IndexMatrix
    stratum_runs: IndexMatrix
    basis_tables: Matrix
    basis: Array3D
    log_unit: Vector
    event_parts: IndexMatrix


@allocating_helper
def _zeros(size: int) -> Array:
    """numba's own takes longer to compile."""
    zeros = np.empty(size, np.int64)
    for j in range(size):
        zeros[j] = 0
    return zeros


@allocating_helper
def _tally(keys: Array, amounts: Array) -> Array:
    """For each key from 0 to the largest, the sum of its ``amounts``; or if those are empty, how often it occurs."""
    largest = 0
    for j in range(keys.size):
        largest = max(largest, keys[j])
    sums = _zeros(largest + 1)
    for j in range(keys.size):
        sums[keys[j]] += amounts[j] if amounts.size else 1
    return sums


@kernel_helper
def _sort(keys: Array, order: Array, spare: Array, ends: Array) -> None:
    """Sort ``order`` by the keys at its places. It is a counting sort, so equal keys keep their order.

    ``spare`` is at least as long as ``order``, and ``ends`` as the range of the keys.
    """
    low = high = previous = keys[order[0]] if order.size else 0
    is_sorted = True
    for j in range(order.size):
        key = keys[order[j]]
        is_sorted &= key >= previous
        previous = key
        low = min(low, key)
        high = max(high, key)
    if is_sorted:
        return
    for k in range(high - low + 1):
        ends[k] = 0
    for j in range(order.size):
        spare[j] = order[j]
        ends[keys[order[j]] - low] += 1
    for k in range(high - low):
        ends[k + 1] += ends[k]
    for j in range(order.size - 1, -1, -1):
        k = keys[spare[j]] - low
        ends[k] -= 1
        order[ends[k]] = spare[j]


@kernel_helper
def _divide(sizes: Array, blocks: Array) -> int:
    """Share out clusters of these sizes. Fills where each block begins, and gives how many there are."""
    count = rows = 0
    blocks[0, FIRST_ROW] = blocks[0, FIRST_CLUSTER] = 0
    for i in range(sizes.size):
        rows += sizes[i]
        if i + 1 == sizes.size or rows + sizes[i + 1] - blocks[count, FIRST_ROW] > TIMES_PER_BLOCK:
            count += 1
            blocks[count, FIRST_ROW] = rows
            blocks[count, FIRST_CLUSTER] = i + 1
    return count


@kernel_helper
def _find_runs(stratum: Array, order: Array, blocks: Array, runs: Array) -> int:
    """Fill the runs and each block's first, and give how many there are."""
    count = 0
    for block in range(blocks.shape[0] - 1):
        blocks[block, FIRST_RUN] = count
        for j in range(blocks[block, FIRST_ROW], blocks[block + 1, FIRST_ROW]):
            if j == blocks[block, FIRST_ROW] or stratum[order[j]] != runs[count - 1, STRATUM]:
                runs[count, FIRST_ROW] = j
                runs[count, STRATUM] = stratum[order[j]]
                count += 1
    blocks[blocks.shape[0] - 1, FIRST_RUN] = count
    runs[count, FIRST_ROW] = order.size
    runs[count, STRATUM] = 0
    return count


@kernel_helper
def _width(blocks: Array) -> int:
    width = 0
    for k in range(blocks.shape[0] - 1):
        for column in (FIRST_ROW, FIRST_CLUSTER):
            width = max(width, blocks[k + 1, column] - blocks[k, column])
    return width


@kernel_helper
def _take(values: Array, order: Array, into: Array) -> None:
    """Values that the data do not have are ``-inf``."""
    for j in range(order.size):
        into[j] = values[order[j]] if values.size else -np.inf


@allocating_helper
def _distinct(numbers: Array, most: int) -> Array:
    found = _zeros(most + 1)
    for j in range(numbers.size):
        found[numbers[j]] = 1
    count = 0
    for number in range(found.size):
        if found[number]:
            found[count] = number
            count += 1
    return found[:count]


@inlined_in_numba_ir
def block_basis_table(tables: Array, basis: Array, first: int, last: int) -> Array:
    """From a row of ``ArrangedRows.tables``, that of the block with these rows."""
    functions = basis.shape[1] - 1
    return tables[N_CURVES * functions * first : N_CURVES * functions * last].reshape(
        (N_CURVES, functions, last - first)
    )


@kernel_helper
def _count_layers(member: Array, clusters: int) -> int:
    """Of one block."""
    if clusters < _NARROWEST_LAYER:
        return 0
    expected = 0
    for j in range(member.size):
        if member[j] >> 1 != expected:
            return 0
        expected = expected + 1 if expected + 1 < clusters else 0
    return 0 if expected else member.size // clusters


@kernel_helper
def _find_members(cluster: Array, exact: Array, order: Array, blocks: Array, member: Array) -> None:
    """Fill ``member``, and each block's number of layers."""
    for k in range(blocks.shape[0] - 1):
        first = blocks[k, FIRST_ROW]
        last = blocks[k + 1, FIRST_ROW]
        for j in range(first, last):
            member[j] = 2 * (cluster[order[j]] - blocks[k, FIRST_CLUSTER]) + exact[order[j]]
        blocks[k, N_LAYERS] = _count_layers(member[first:last], blocks[k + 1, FIRST_CLUSTER] - blocks[k, FIRST_CLUSTER])


@allocating_helper
def _order(cluster: Array, stratum: Array, blocks: Array, clusters: int) -> Array:
    """By block, stratum, turn and cluster."""
    size = cluster.size
    order = _zeros(size)
    turn = _zeros(size)
    spare = _zeros(size)
    seen = _zeros(clusters)
    most = max(size, clusters)
    for j in range(size):
        order[j] = j
        turn[j] = seen[cluster[j]]
        seen[cluster[j]] += 1
        most = max(most, stratum[j] + 1)
    ends = _zeros(most)
    _sort(cluster, order, spare, ends)
    for k in range(blocks.shape[0] - 1):
        own = order[blocks[k, FIRST_ROW] : blocks[k + 1, FIRST_ROW]]
        for is_last in range(2):  # as one call, so that it is compiled for one type
            _sort(stratum if is_last else turn, own, spare, ends)
    return order


@kernel("i", LikelihoodData)
def arrange_rows(tabulate: int, data: LikelihoodData) -> tuple[Array, ...]:
    """The fields of ``ArrangedRows``. ``tabulate`` is the address of a ``basis_tabulator``, or 0."""
    size = data.cluster.size
    sizes = _tally(data.cluster, data.cluster[:0])
    blocks = np.empty((2 * size // TIMES_PER_BLOCK + 3, 4), np.int64)  # any two in a row hold more than BLOCK rows
    blocks = blocks[: _divide(sizes, blocks) + 1]
    order = _order(data.cluster, data.stratum, blocks, sizes.size)
    runs = np.empty((size + 1, 2), np.int64)
    runs = runs[: _find_runs(data.stratum, order, blocks, runs) + 1]
    member = _zeros(size)
    _find_members(data.cluster, data.exact, order, blocks, member)

    covariates = np.empty(data.covariates.shape)
    for k in range(covariates.shape[0]):
        _take(data.covariates[k], order, covariates[k])
    effect_index = np.empty(data.effect_index.shape, np.int64)
    for k in range(effect_index.shape[0]):
        for j in range(size):
            effect_index[k, j] = data.effect_index[k, order[j]]
    given = (data.log_time, data.log_entry, data.log_upper)
    times = 1 + (UPPER if data.log_upper.size else min(data.log_entry.size, ENTRY))
    log_times = np.empty((times, size))
    tables = np.empty((times, N_CURVES * (data.basis.shape[1] - 1) * size if tabulate else 0))
    for time in range(times):
        _take(given[time], order, log_times[time])
        for k in range(blocks.shape[0] - 1 if tabulate else 0):
            first = blocks[k, FIRST_ROW]
            last = blocks[k + 1, FIRST_ROW]
            table = block_basis_table(tables[time], data.basis, first, last)
            _call_basis_tabulator(tabulate, (log_times[time, first:last], data.log_unit[0], data.basis, table))

    events = _tally(data.cluster, data.exact)
    no_events = _zeros(_width(blocks))
    counts = _distinct(events, no_events.size)
    made = (order, covariates, effect_index, log_times, member, events, counts, no_events, blocks, runs, tables)
    return (*made, data.basis, data.log_unit, np.empty((0, 0), np.int64))
