"""Factorising the information of the group effects, by SuperLU where it is sparse and by LAPACK where it is not.

A matrix is the vector of its entries on a ``SparsityPattern``, as ``kernels.sparse`` describes. Its rows are eliminated
in the
order given, which should be from the finest level to the coarsest.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import linalg

from bayesfrail._runtime import thread_pool
from bayesfrail._types import Array
from bayesfrail.kernels import sparse as kernels

_SMALL = 64  # rows, up to which a dense factor is the quicker even if the matrix is diagonal
_CROWDED = 0.3  # the share of a matrix's entries from which its factor is taken to be full
_ALMOST_SINGULAR = 1e-6  # added to a graph's Laplacian, so that no entry of its factor underflows
_MOST_PROBES = 200


class SparseRowIndex(NamedTuple):
    """Where some sparse vectors have their entries."""

    indptr: Array
    indices: Array


def _superlu(matrix: sparse.csc_array) -> linalg.SuperLU:
    """Without pivoting, so that the two factors of a symmetric matrix are each other's transposes but for a scale."""
    return linalg.splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _filled(vectors: SparseRowIndex, size: int) -> sparse.csc_array | None:
    """A matrix with the pattern of the factor, or None if it is as well to take that as full."""
    if size <= _SMALL:
        return None
    shape = (len(vectors.indptr) - 1, size)
    incidence = sparse.csr_array((np.ones(len(vectors.indices)), vectors.indices, vectors.indptr), shape)
    joined = (incidence.T @ incidence).sign()
    if joined.nnz > _CROWDED * size**2:
        return None
    laplacian = sparse.diags_array(joined.sum(axis=0) + _ALMOST_SINGULAR) - joined
    return _superlu(sparse.csc_array(laplacian)).L.sorted_indices()


class SparsityPattern:
    """The entries of the Cholesky factor of any sum of outer products of some ``vectors``, and the identity.

    Attributes
    ----------
    size : int
    firsts, rows : array
        As ``kernels.sparse`` describes.
    head : int
        The number of columns before those that are all full.
    """

    def __init__(self, vectors: SparseRowIndex, size: int) -> None:
        self.size = size
        filled = _filled(vectors, size)
        if filled is None:
            self.indptr = np.append(0, np.cumsum(np.arange(size, 0, -1)))
            _, self.row_indices = map(np.ascontiguousarray, np.triu_indices(size))
        else:
            self.indptr = filled.indptr.astype(np.int64)
            self.row_indices = filled.indices.astype(np.int64)
        is_sparse = np.diff(self.indptr) < np.arange(size, 0, -1)
        self.n_sparse_columns = int(np.flatnonzero(is_sparse).max(initial=-1)) + 1

    @property
    def diagonal_indices(self) -> Array:
        """The places of its entries."""
        return self.indptr[:-1]

    def zeros(self) -> Array:
        return np.zeros(len(self.row_indices))

    def entry_indices(self, rows: Array, columns: Array) -> Array:
        """Of some entries, on either side of the diagonal. The two arguments broadcast."""
        rows, columns = np.broadcast_arrays(rows, columns)
        return kernels.entry_positions(self.indptr, self.row_indices, rows.flatten(), columns.flatten()).reshape(
            rows.shape
        )

    def add_outer_products(self, matrix: Array, vectors: SparseRowIndex, values: Array, weights: Array) -> None:
        """Of each vector with itself, times its weight."""
        kernels.add_outer_products(self.indptr, self.row_indices, *vectors, values.ravel(), weights, matrix)

    def multiply(self, matrix: Array, vectors: SparseRowIndex, values: Array) -> Array:
        """The matrix times each vector, at that vector's own indices."""
        return kernels.multiply_sparse_vectors(self.indptr, self.row_indices, matrix, *vectors, values.ravel()).reshape(
            values.shape
        )

    def to_lower_csc(self, entries: Array) -> sparse.csc_array:
        """As SciPy holds it."""
        return sparse.csc_array((entries, self.row_indices, self.indptr), (self.size, self.size))

    @cached_property
    def symmetric_index_matrix(self) -> sparse.csc_array:
        """The symmetric matrix whose entries are their own places, plus 1."""
        lower = self.to_lower_csc(np.arange(1, len(self.row_indices) + 1))
        return sparse.csc_array(lower + sparse.tril(lower, -1).T)

    def factorise(self, matrix: Array) -> "CholeskyFactor | None":
        """None unless the matrix is positive definite."""
        if not np.isfinite(matrix).all():
            return None
        try:
            return (_SparseFactor if self.n_sparse_columns else _DenseFactor)(self, matrix)
        except (np.linalg.LinAlgError, RuntimeError):  # the second is SuperLU's, for a singular matrix
            return None


class CholeskyFactor(ABC):
    """A matrix as ``root @ root.T``.

    Attributes
    ----------
    log_determinant : float
    """

    log_determinant: float
    _pattern: SparsityPattern

    @property
    @abstractmethod
    def entries(self) -> Array:
        """On the pattern."""

    @abstractmethod
    def solve(self, b: Array) -> Array:
        """The inverse times a vector."""

    def selected_inverse(self) -> Array:
        """Its entries on the pattern."""
        pattern = self._pattern
        inverse = pattern.zeros()
        tail = slice(pattern.indptr[pattern.n_sparse_columns], None)
        with thread_pool.single_threaded_blas:
            of_root, _ = lapack.dtpttr(pattern.size - pattern.n_sparse_columns, self.entries[tail], uplo="L")
            of_inverse, _ = lapack.dpotri(of_root, lower=True, overwrite_c=True)
        inverse[tail], _ = lapack.dtrttp(of_inverse, uplo="L")
        kernels.fill_selected_inverse(
            pattern.indptr, pattern.row_indices, self.entries, pattern.n_sparse_columns, inverse
        )
        return inverse

    def probing_vectors(self) -> Array:
        """A few rows whose outer products sum to the inverse, as far as the pattern goes.

        They are the columns of the inverse of ``root.T``, added up by their depth in the elimination tree. No entry
        of the pattern has a share in two columns of one depth. Only in a tree that is deeper than ``_MOST_PROBES``
        do those meet, with random signs.
        """
        pattern = self._pattern
        turn = kernels.elimination_tree_depths(pattern.indptr, pattern.row_indices) % _MOST_PROBES
        signs = np.zeros((pattern.size, turn.max() + 1))
        signs[np.arange(pattern.size), turn] = np.random.default_rng(0).choice([-1.0, 1.0], pattern.size)
        return linalg.spsolve_triangular(sparse.csr_matrix(pattern.to_lower_csc(self.entries).T), signs, lower=False).T


class _DenseFactor(CholeskyFactor):
    def __init__(self, pattern: SparsityPattern, matrix: Array) -> None:
        self._pattern = pattern
        square, _ = lapack.dtpttr(pattern.size, matrix, uplo="L")
        with thread_pool.single_threaded_blas:
            self._square, failed = lapack.dpotrf(square, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError
        self.log_determinant = 2 * float(np.log(self._square.diagonal()).sum())

    @cached_property
    def entries(self) -> Array:
        entries, _ = lapack.dtrttp(self._square, uplo="L")
        return entries

    def solve(self, b: Array) -> Array:
        solution, _ = lapack.dpotrs(self._square, b, lower=True)
        return solution


class _SparseFactor(CholeskyFactor):
    def __init__(self, pattern: SparsityPattern, matrix: Array) -> None:
        self._pattern = pattern
        whole = pattern.symmetric_index_matrix
        self._lu = _superlu(sparse.csc_array((matrix[whole.data - 1], whole.indices, whole.indptr), whole.shape))
        self._pivots = self._lu.U.diagonal()
        if not (self._pivots > 0).all() or (self._lu.perm_r != np.arange(pattern.size)).any():
            raise np.linalg.LinAlgError
        self.log_determinant = float(np.log(self._pivots).sum())

    @cached_property
    def entries(self) -> Array:
        """SuperLU leaves out the entries that happen to be 0."""
        lower = self._lu.L
        columns = np.repeat(np.arange(self._pattern.size), np.diff(lower.indptr))
        entries = self._pattern.zeros()
        entries[self._pattern.entry_indices(lower.indices.astype(np.int64), columns)] = (
            lower.data * np.sqrt(self._pivots)[columns]
        )
        return entries

    def solve(self, b: Array) -> Array:
        return self._lu.solve(b)
