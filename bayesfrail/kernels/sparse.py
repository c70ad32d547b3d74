"""Symmetric matrices on the sparsity pattern of a Cholesky factor: the operations that SciPy lacks.

A matrix is the vector of its lower triangle's entries in compressed sparse column (CSC) order. ``indptr`` says where
each column begins, and ``rows`` gives each entry's row, rising within a column. So a column begins with its diagonal.

Sparse *vectors* are stored one after another too: ``bounds`` says where each begins in ``indices`` and ``values``, and
``indices`` rise within each. Every pair of a vector's indices must be in the pattern.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, kernel, kernel_helper, unsigned_range


@inlined
def _entry_position(indptr: Array, rows: Array, row: int, column: int) -> int:
    """Return the position of an entry of the lower triangle, by binary search unless its column is full."""
    low = indptr[np.uint64(column)]
    high = indptr[np.uint64(column + 1)]
    if high - low == indptr.size - 1 - column:
        return np.uint64(low + row - column)  # type: ignore[return-value]
    while high - low > 1:
        middle = (low + high) >> 1
        if rows[np.uint64(middle)] <= row:
            low = middle
        else:
            high = middle
    return np.uint64(low)  # type: ignore[return-value]


@kernel("i1 i1 i1 i1")
def entry_positions(indptr: Array, rows: Array, entry_rows: Array, entry_columns: Array) -> Array:
    """Return the positions in a matrix's vector of some entries, which may lie on either side of the diagonal."""
    positions = np.empty(entry_rows.size, np.int64)
    for k in range(positions.size):
        positions[k] = _entry_position(
            indptr, rows, max(entry_rows[k], entry_columns[k]), min(entry_rows[k], entry_columns[k])
        )
    return positions


@kernel("i1 i1 i1 i1 f1 f1 F1")
def add_outer_products(
    indptr: Array, rows: Array, bounds: Array, indices: Array, values: Array, weights: Array, matrix: Array
) -> None:
    """Add to ``matrix`` each vector's outer product with itself, times its weight."""
    for vector in range(weights.size):
        end = bounds[vector + 1]
        for j in unsigned_range(bounds[vector], end):
            weighted = weights[vector] * values[j]
            column = indices[j]
            for i in unsigned_range(j, end):
                matrix[_entry_position(indptr, rows, indices[i], column)] += weighted * values[i]


@kernel_helper
def _multiply(indptr: Array, rows: Array, matrix: Array, indices: Array, values: Array, product: Array) -> None:
    """Add the matrix times one sparse vector to ``product``, at the vector's indices only."""
    for j in unsigned_range(0, indices.size):
        column = indices[j]
        value = values[j]
        total = matrix[np.uint64(indptr[np.uint64(column)])] * value
        for i in unsigned_range(j + np.uint64(1), indices.size):
            entry = matrix[_entry_position(indptr, rows, indices[i], column)]
            total += entry * values[i]
            product[i] += entry * value
        product[j] += total


@kernel("i1 i1 f1 i1 i1 f1")
def multiply_sparse_vectors(
    indptr: Array, rows: Array, matrix: Array, bounds: Array, indices: Array, values: Array
) -> Array:
    """Return the matrix times each sparse vector, at that vector's indices only, laid out as ``values`` is."""
    products = np.zeros(values.size)
    _multiply_all(indptr, rows, matrix, bounds, indices, values, products)
    return products


@kernel_helper
def _multiply_all(
    indptr: Array, rows: Array, matrix: Array, bounds: Array, indices: Array, values: Array, products: Array
) -> None:
    for vector in range(bounds.size - 1):
        entries = slice(bounds[vector], bounds[vector + 1])
        _multiply(indptr, rows, matrix, indices[entries], values[entries], products[entries])


@kernel("i1 i1 f1 i F1", counts_references=False)
def fill_selected_inverse(indptr: Array, rows: Array, factor: Array, n_columns: int, inverse: Array) -> None:
    """Fill the first ``n_columns`` of the inverse of ``factor @ factor.T``, which begin as zeros, from the later ones.

    This is the recursion of Takahashi, Fagan and Chin (1973). It needs no entry that is outside the pattern.
    """
    for column in range(n_columns - 1, -1, -1):
        diagonal = indptr[column]
        below = slice(diagonal + 1, indptr[column + 1])
        _multiply(indptr, rows, inverse, rows[below], factor[below], inverse[below])
        total = 1.0
        for k in range(diagonal + 1, indptr[column + 1]):
            total += factor[k] * inverse[k]
            inverse[k] /= -factor[diagonal]
        inverse[diagonal] = total / factor[diagonal] ** 2


@kernel("i1 i1 I1 I1")
def trace_factor_pattern(bounds: Array, indices: Array, next_position: Array, rows: Array) -> None:
    """Visit each entry of the Cholesky factor of a symmetric matrix, whose rows are the sparse vectors given.

    An entry advances its column's ``next_position``, after writing its row there unless ``rows`` is empty. A row of the
    factor is the union of the paths up the elimination tree from the matrix's entries in that row.
    """
    size = bounds.size - 1
    parent = np.full(size, -1)
    last_row = np.full(size, -1)
    for row in range(size):
        for k in range(bounds[row], bounds[row + 1]):
            column = indices[k]
            while column <= row and last_row[column] != row:
                last_row[column] = row
                if rows.size:
                    rows[next_position[column]] = row
                next_position[column] += 1
                if parent[column] < 0 and column < row:
                    parent[column] = row
                column = parent[column] if column < row else row


@kernel("i1 i1")
def elimination_tree_depths(indptr: Array, rows: Array) -> Array:
    """Return each column's depth in the elimination tree, where its parent is the first row below its diagonal."""
    depths = np.zeros(indptr.size - 1, np.int64)
    for column in range(depths.size - 1, -1, -1):
        if indptr[column + 1] - indptr[column] > 1:
            depths[column] = depths[rows[indptr[column] + 1]] + 1
    return depths
