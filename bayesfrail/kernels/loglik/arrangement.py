"""Sorting the rows for the likelihood kernel, and precomputing all that no parameter changes.

A *block* is some whole clusters, with few enough rows to stay in the processor's nearest caches. Within it the rows are
sorted into *runs*, each of one stratum, and then by *turn*: every cluster's first row, then every cluster's second, and
so on. Where every cluster has a row in each turn, as among pairs, the turns are *layers*: sums over clusters are then
sums of vectors.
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
from bayesfrail.kernels.loglik.data import LikelihoodData

# The times at which a row's cumulative hazard may be needed. UPPER is the end of a censoring interval.
EXIT = 0
ENTRY = 1
UPPER = 2

# The columns of the tables of blocks and of runs. Each row says where one begins; a last row says where all end.
FIRST_ROW = 0
FIRST_CLUSTER = 1  # of a block
FIRST_RUN = 2  # of a block
N_LAYERS = 3  # how many a block has, or 0
STRATUM = 1  # of a run

_MIN_CLUSTERS_PER_LAYER = 16  # fewer would not fill the processor's vectors

_call_basis_tabulator = tabulate_basis_signature.call_by_address


class ArrangedRows(NamedTuple):
    """A ``LikelihoodData`` sorted into blocks and runs by ``arrange_rows``.

    Attributes
    ----------
    order
        ``(n_rows,)``: each arranged row's index in the data.
    covariates, effect_index
        The data's, in the arranged order. ``covariates`` ends with the ``group_covariates``.
    log_times
        ``(n_times, n_rows)``: ``EXIT``, ``ENTRY`` and ``UPPER``, as far as the last that the data have. An ``ENTRY``
        that they lack is ``-inf``.
    cluster_and_event
        ``(n_rows,)``: twice the cluster's index within its block, plus ``exact``. They are packed so that less is read.
    events
        ``(n_clusters,)``: the number of events at known times.
    distinct_event_counts
        The distinct values of ``events``, in increasing order.
    zero_events
        Zeros, as many as the rows or the clusters of the largest block.
    blocks, stratum_runs
        ``(n_blocks + 1, 4)`` and ``(n_runs + 1, 2)``, with the columns ``FIRST_ROW`` and so on.
    basis_tables
        For each of ``log_times``, a flexible basis evaluated at each block's rows in turn. It may be empty.
    basis, log_unit
        The data's, unchanged.
    event_parts
        In a multi-event model, each event's ``EventKernelInputs`` as packed by ``pack_pointers``; otherwise empty.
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
    """Return integer zeros. numba's ``np.zeros`` takes longer to compile."""
    zeros = np.empty(size, np.int64)
    for j in range(size):
        zeros[j] = 0
    return zeros


@allocating_helper
def _tally(keys: Array, amounts: Array, min_length: int) -> Array:
    """Return ``np.bincount(keys, amounts, min_length)``, which counts the keys if ``amounts`` is empty."""
    length = min_length
    for j in range(keys.size):
        length = max(length, keys[j] + 1)
    sums = _zeros(length)
    for j in range(keys.size):
        sums[keys[j]] += amounts[j] if amounts.size else 1
    return sums


@kernel_helper
def _counting_sort(keys: Array, order: Array, scratch: Array, ends: Array) -> None:
    """Sort the indices ``order`` in place by ``keys[order]``. Equal keys keep their order.

    ``scratch`` is at least as long as ``order``, and ``ends`` as the range of the keys.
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
        scratch[j] = order[j]
        ends[keys[order[j]] - low] += 1
    for k in range(high - low):
        ends[k + 1] += ends[k]
    for j in range(order.size - 1, -1, -1):
        k = keys[scratch[j]] - low
        ends[k] -= 1
        order[ends[k]] = scratch[j]


@kernel_helper
def _fill_blocks(cluster_sizes: Array, max_sizes: Array, blocks: Array) -> int:
    """Divide the clusters into blocks: fill each block's first row and cluster, and return the number of blocks.

    A block ends where it would be full if the clusters had their ``max_sizes``.
    """
    n_blocks = n_rows = filled = 0
    blocks[0, FIRST_ROW] = blocks[0, FIRST_CLUSTER] = 0
    for i in range(cluster_sizes.size):
        n_rows += cluster_sizes[i]
        filled += max_sizes[i]
        if i + 1 == cluster_sizes.size or filled + max_sizes[i + 1] > TIMES_PER_BLOCK:
            n_blocks += 1
            filled = 0
            blocks[n_blocks, FIRST_ROW] = n_rows
            blocks[n_blocks, FIRST_CLUSTER] = i + 1
    return n_blocks


@kernel_helper
def _fill_runs(stratum: Array, order: Array, blocks: Array, runs: Array) -> int:
    """Fill ``runs`` and each block's ``FIRST_RUN``, and return the number of runs."""
    n_runs = 0
    for block in range(blocks.shape[0] - 1):
        blocks[block, FIRST_RUN] = n_runs
        for j in range(blocks[block, FIRST_ROW], blocks[block + 1, FIRST_ROW]):
            if j == blocks[block, FIRST_ROW] or stratum[order[j]] != runs[n_runs - 1, STRATUM]:
                runs[n_runs, FIRST_ROW] = j
                runs[n_runs, STRATUM] = stratum[order[j]]
                n_runs += 1
    blocks[blocks.shape[0] - 1, FIRST_RUN] = n_runs
    runs[n_runs, FIRST_ROW] = order.size
    runs[n_runs, STRATUM] = 0
    return n_runs


@kernel_helper
def _max_block_length(blocks: Array) -> int:
    """Return the largest number of rows or of clusters in any block."""
    length = 0
    for k in range(blocks.shape[0] - 1):
        for column in (FIRST_ROW, FIRST_CLUSTER):
            length = max(length, blocks[k + 1, column] - blocks[k, column])
    return length


@kernel_helper
def _take(values: Array, order: Array, out: Array) -> None:
    """Fill ``out`` with ``values[order]``, or with ``-inf`` if ``values`` is empty."""
    for j in range(order.size):
        out[j] = values[order[j]] if values.size else -np.inf


@allocating_helper
def _distinct(numbers: Array, largest: int) -> Array:
    """Return the sorted distinct values of integers from 0 to ``largest``."""
    distinct = _zeros(largest + 1)  # first a flag for each value, and then the values themselves
    for j in range(numbers.size):
        distinct[numbers[j]] = 1
    count = 0
    for number in range(distinct.size):
        if distinct[number]:
            distinct[count] = number
            count += 1
    return distinct[:count]


@inlined_in_numba_ir
def block_basis_table(tables: Array, basis: Array, first: int, last: int) -> Array:
    """Return the basis table of the block with rows ``first:last``, as ``(N_CURVES, n_functions, last - first)``.

    ``tables`` is one row of ``ArrangedRows.basis_tables``.
    """
    n_functions = basis.shape[1] - 1
    return tables[N_CURVES * n_functions * first : N_CURVES * n_functions * last].reshape(
        (N_CURVES, n_functions, last - first)
    )


@kernel_helper
def _count_layers(cluster_and_event: Array, n_clusters: int) -> int:
    """Return the number of layers in one block, or 0 if its rows do not form layers that are wide enough."""
    if n_clusters < _MIN_CLUSTERS_PER_LAYER:
        return 0
    expected = 0
    for j in range(cluster_and_event.size):
        if cluster_and_event[j] >> 1 != expected:
            return 0
        expected = expected + 1 if expected + 1 < n_clusters else 0
    return 0 if expected else cluster_and_event.size // n_clusters


@kernel_helper
def _fill_cluster_and_event(
    cluster: Array, exact: Array, order: Array, blocks: Array, cluster_and_event: Array
) -> None:
    """Fill ``cluster_and_event``, and each block's number of layers."""
    for k in range(blocks.shape[0] - 1):
        first = blocks[k, FIRST_ROW]
        last = blocks[k + 1, FIRST_ROW]
        for j in range(first, last):
            cluster_and_event[j] = 2 * (cluster[order[j]] - blocks[k, FIRST_CLUSTER]) + exact[order[j]]
        blocks[k, N_LAYERS] = _count_layers(
            cluster_and_event[first:last], blocks[k + 1, FIRST_CLUSTER] - blocks[k, FIRST_CLUSTER]
        )


@allocating_helper
def _row_order(cluster: Array, stratum: Array, blocks: Array, n_clusters: int) -> Array:
    """Return the indices that sort the rows by block, stratum, turn and cluster."""
    n_rows = cluster.size
    order = _zeros(n_rows)
    turn = _zeros(n_rows)
    scratch = _zeros(n_rows)
    rows_seen = _zeros(n_clusters)
    n_keys = max(n_rows, n_clusters)
    for j in range(n_rows):
        order[j] = j
        turn[j] = rows_seen[cluster[j]]
        rows_seen[cluster[j]] += 1
        n_keys = max(n_keys, stratum[j] + 1)
    ends = _zeros(n_keys)
    _counting_sort(cluster, order, scratch, ends)
    for k in range(blocks.shape[0] - 1):
        block_order = order[blocks[k, FIRST_ROW] : blocks[k + 1, FIRST_ROW]]
        for is_second_pass in range(2):  # as one call, so that it is compiled for one type
            _counting_sort(stratum if is_second_pass else turn, block_order, scratch, ends)
    return order


@kernel("i", LikelihoodData, "i1")
def arrange_rows(tabulator: int, data: LikelihoodData, max_sizes: Array) -> tuple[Array, ...]:
    """Return the fields of ``ArrangedRows``. ``tabulator`` is the address of a kernel that tabulates a basis, or 0.

    ``max_sizes`` is empty, or else ``(n_clusters,)``: the most rows that each cluster has for any of several events.
    Events that are given the same ``max_sizes`` have the same clusters in each block.
    """
    columns = data.columns
    n_rows = columns.cluster.size
    cluster_sizes = _tally(columns.cluster, columns.cluster[:0], max_sizes.size)
    max_rows = 0 if max_sizes.size else n_rows
    for i in range(max_sizes.size):
        max_rows += max_sizes[i]
    # Any two consecutive blocks have room for more than TIMES_PER_BLOCK rows, which bounds their number.
    blocks = np.empty((2 * max_rows // TIMES_PER_BLOCK + 3, 4), np.int64)
    n_blocks = _fill_blocks(cluster_sizes, max_sizes if max_sizes.size else cluster_sizes, blocks)
    blocks = blocks[: n_blocks + 1]
    order = _row_order(columns.cluster, columns.stratum, blocks, cluster_sizes.size)
    runs = np.empty((n_rows + 1, 2), np.int64)
    runs = runs[: _fill_runs(columns.stratum, order, blocks, runs) + 1]
    cluster_and_event = _zeros(n_rows)
    _fill_cluster_and_event(columns.cluster, data.exact, order, blocks, cluster_and_event)

    n_coefficients = columns.covariates.shape[0]
    effect_index = np.empty((columns.effect_index.shape[0], n_rows), np.int64)
    covariates = np.empty((n_coefficients + effect_index.shape[0], n_rows))
    for k in range(n_coefficients):
        _take(columns.covariates[k], order, covariates[k])
    for k in range(effect_index.shape[0]):
        _take(columns.group_covariates[k], order, covariates[n_coefficients + k])
        for j in range(n_rows):
            effect_index[k, j] = columns.effect_index[k, order[j]]
    unsorted_log_times = (data.log_time, data.log_entry, data.log_upper)
    n_times = 1 + (UPPER if data.log_upper.size else min(data.log_entry.size, ENTRY))
    log_times = np.empty((n_times, n_rows))
    tables = np.empty((n_times, N_CURVES * (data.basis.shape[1] - 1) * n_rows if tabulator else 0))
    for time in range(n_times):
        _take(unsorted_log_times[time], order, log_times[time])
        for k in range(blocks.shape[0] - 1 if tabulator else 0):
            first = blocks[k, FIRST_ROW]
            last = blocks[k + 1, FIRST_ROW]
            table = block_basis_table(tables[time], data.basis, first, last)
            _call_basis_tabulator(tabulator, (log_times[time, first:last], data.log_unit[0], data.basis, table))

    events = _tally(columns.cluster, data.exact, cluster_sizes.size)
    zero_events = _zeros(_max_block_length(blocks))
    distinct_counts = _distinct(events, zero_events.size)
    arranged = (
        order,
        covariates,
        effect_index,
        log_times,
        cluster_and_event,
        events,
        distinct_counts,
        zero_events,
        blocks,
        runs,
        tables,
    )
    return (*arranged, data.basis, data.log_unit, np.empty((0, 0), np.int64))
