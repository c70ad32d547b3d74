"""Symmetric matrices on the pattern of a Cholesky factor: what SciPy's sparse matrices lack.

A matrix is the vector of its lower triangle's entries, column after column. ``firsts`` says where each column begins,
and ``rows`` gives each entry's row, in rising order. The columns' first entries are the diagonal.

Some sparse *vectors* lie one after another too: ``bounds`` says where each begins, and ``indices`` rise within each.
Every pair of a vector's indices must be in the pattern.
"""

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, kernel, kernel_helper, unsigned_range


@inlined
def _place(firsts: Array, rows: Array, row: int, column: int) -> int:
    """Of an entry. It needs no search in a column that is full."""
    low = firsts[np.uint64(column)]
    high = firsts[np.uint64(column + 1)]
    if high - low == firsts.size - 1 - column:
        return np.uint64(low + row - column)  # type: ignore[return-value]
    while high - low > 1:
        middle = (low + high) >> 1
        if rows[np.uint64(middle)] <= row:
            low = middle
        else:
            high = middle
    return np.uint64(low)  # type: ignore[return-value]


@kernel("i1 i1 i1 i1")
def entry_positions(firsts: Array, rows: Array, some_rows: Array, some_columns: Array) -> Array:
    """Of some entries, which may lie on either side of the diagonal."""
    found = np.empty(some_rows.size, np.int64)
    for k in range(found.size):
        found[k] = _place(firsts, rows, max(some_rows[k], some_columns[k]), min(some_rows[k], some_columns[k]))
    return found


@kernel("i1 i1 i1 i1 f1 f1 F1")
def add_outer_products(
    firsts: Array, rows: Array, bounds: Array, indices: Array, values: Array, weights: Array, matrix: Array
) -> None:
    """Add each vector's product with itself, times its weight."""
    for vector in range(weights.size):
        end = bounds[vector + 1]
        for j in unsigned_range(bounds[vector], end):
            weighted = weights[vector] * values[j]
            column = indices[j]
            for i in unsigned_range(j, end):
                matrix[_place(firsts, rows, indices[i], column)] += weighted * values[i]


@kernel_helper
def _multiply(firsts: Array, rows: Array, matrix: Array, indices: Array, values: Array, product: Array) -> None:
    """Add the matrix times one vector to ``product``, at that vector's own indices."""
    for j in unsigned_range(0, indices.size):
        column = indices[j]
        value = values[j]
        total = matrix[np.uint64(firsts[np.uint64(column)])] * value
        for i in unsigned_range(j + np.uint64(1), indices.size):
            entry = matrix[_place(firsts, rows, indices[i], column)]
            total += entry * values[i]
            product[i] += entry * value
        product[j] += total


@kernel("i1 i1 f1 i1 i1 f1")
def multiply_sparse_vectors(
    firsts: Array, rows: Array, matrix: Array, bounds: Array, indices: Array, values: Array
) -> Array:
    """The matrix times each vector, at that vector's own indices."""
    products = np.zeros(values.size)
    _multiply_each(firsts, rows, matrix, bounds, indices, values, products)
    return products


@kernel_helper
def _multiply_each(
    firsts: Array, rows: Array, matrix: Array, bounds: Array, indices: Array, values: Array, products: Array
) -> None:
    for vector in range(bounds.size - 1):
        own = slice(bounds[vector], bounds[vector + 1])
        _multiply(firsts, rows, matrix, indices[own], values[own], products[own])


@kernel("i1 i1 f1 i F1", counts_references=False)
def fill_selected_inverse(firsts: Array, rows: Array, root: Array, columns: int, inverse: Array) -> None:
    """Fill the first ``columns`` of the inverse of ``root @ root.T``, which begin as zeros, from the later ones.

    This is the recursion of Takahashi, Fagan and Chin (1973). It needs no entry that is outside the pattern.
    """
    for column in range(columns - 1, -1, -1):
        diagonal = firsts[column]
        below = slice(diagonal + 1, firsts[column + 1])
        _multiply(firsts, rows, inverse, rows[below], root[below], inverse[below])
        total = 1.0
        for k in range(diagonal + 1, firsts[column + 1]):
            total += root[k] * inverse[k]
            inverse[k] /= -root[diagonal]
        inverse[diagonal] = total / root[diagonal] ** 2


@kernel("i1 i1")
def elimination_tree_depths(firsts: Array, rows: Array) -> Array:
    """Of each column in the elimination tree, where a column's parent is the first row below its diagonal."""
    found = np.zeros(firsts.size - 1, np.int64)
    for column in range(found.size - 1, -1, -1):
        if firsts[column + 1] - firsts[column] > 1:
            found[column] = found[rows[firsts[column] + 1]] + 1
    return found
