"""The sparse design of the latent group effects, in the order in which Laplace's approximation eliminates them.

The rows' predictors gain ``Z Lambda u``. Here ``u`` is the *standardised effects*, and ``Lambda`` holds the Cholesky
factor of each term's covariance, as in Bates, Maechler, Bolker and Walker (2015), Journal of Statistical Software 67.
So nothing is singular where a standard deviation is 0 or a correlation is 1. ``u`` is normal with a known, sparse
precision ``Q``, which is the identity but for terms whose levels are correlated.

A term has a *column* for its intercept and for each slope, and an effect for each column and level. ``n_columns``
counts those of all the latent terms. A *unit* is a cluster that shares a frailty, or else a row. A *cell* pairs a unit
with an effect that acts on one of its rows.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array
from bayesfrail.likelihood.laplace_approximation.cholesky import SparseRowIndex, SparsityPattern
from bayesfrail.limits import MAX_CROSSED_EFFECTS, check_size
from bayesfrail.model.group_effects import GroupParameters, GroupStructure
from bayesfrail.terms.base import RandomTerm
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import is_nested_in


def _level_positions(term: RandomTerm) -> Array | slice:
    """Return the index that gives each level's place within the term's part of ``u``."""
    return slice(None) if term.precision is None else term.precision.elimination_position


def _connected_levels(term: RandomTerm, level: Array) -> Array:
    """Return codes, ``(n_rows,)``, that are equal for rows whose ``level`` is the same or is linked by correlation."""
    if term.precision is None:
        return level
    _, component = csgraph.connected_components(term.precision.matrix, directed=False)
    return component[level]


class RandomEffectsDesign:
    """The design ``Z``, the precision ``Q`` and their sparsity, which do not depend on the parameters.

    Attributes
    ----------
    terms : list of RandomTerm
        The finest first. Within a term, the effects of one level lie side by side in ``u``, and correlated levels are
        in an order that keeps the Cholesky factor sparse.
    effect_slices, column_slices : list of slice
        Each term's part of ``u``, and of the ``n_columns``.
    levels : list of array
        For each term, the level of each row.
    effect_index, cell_index : array, ``(n_rows, n_columns)``
        The position in ``u``, and the cell, of each effect that acts on a row.
    row_sparsity, unit_sparsity : SparseRowIndex
        The effects that act on each row, and on each unit. The entries of the second are the cells.
    log_det_precision : float
        The log determinant of ``Q``.
    pattern : SparsityPattern
        The pattern of the Cholesky factor of ``Q`` plus the information in ``u``.
    """

    def __init__(self, groups: GroupStructure, rows: DesignRows, unit: Array) -> None:
        self._groups = groups
        self.terms = sorted(groups.latent_terms, key=lambda term: -term.n_levels)
        self.unit_of_row = unit
        self.levels = [rows.required_groups.level_codes(term) for term in self.terms]
        self._check_crossing()
        self._covariates = [
            np.ascontiguousarray(rows.required_groups.covariates[term.effect_columns].T) for term in self.terms
        ]
        self.effect_slices = consecutive_slices(len(term.effect_columns) * term.n_levels for term in self.terms)
        self.column_slices = consecutive_slices(len(term.effect_columns) for term in self.terms)
        self.n_effects = groups.n_effects
        self.effect_index = np.hstack(
            [self.term_effect_indices(term)[level] for term, level in zip(self.terms, self.levels)]
        )
        n_rows, n_columns = self.effect_index.shape
        self.row_sparsity = SparseRowIndex(n_columns * np.arange(n_rows + 1), self.effect_index.ravel())
        cells, cell = np.unique(unit[:, None] * self.n_effects + self.effect_index, return_inverse=True)
        self.cell_index = cell.reshape(n_rows, n_columns)
        self.unit_of_cell, effect_of_cell = np.divmod(cells, self.n_effects)
        self.unit_sparsity = SparseRowIndex(np.append(0, np.cumsum(np.bincount(self.unit_of_cell))), effect_of_cell)
        self._precision = self._joint_precision()
        self._is_identity = all(term.precision is None for term in self.terms)
        self.log_det_precision = sum(
            len(term.effect_columns) * term.precision.log_determinant for term in self.terms if term.precision
        )
        self.pattern = SparsityPattern(self.unit_sparsity, self._precision)
        lower = sparse.tril(self._precision)
        self._precision_entries = self.pattern.entry_indices(*np.array([lower.row, lower.col], np.int64)), lower.data

    def _joint_precision(self) -> sparse.csr_array:
        """Return ``Q``, which has a term's precision among the effects of each of its columns."""
        parts = []
        for term in self.terms:
            by_level = (sparse.eye_array(term.n_levels) if term.precision is None else term.precision.matrix).tocoo()
            for index in self.term_effect_indices(term).T:
                parts.append((by_level.data, index[by_level.row], index[by_level.col]))
        entries, rows, columns = map(np.concatenate, zip(*parts))
        return sparse.csr_array((entries, (rows, columns)), (self.n_effects, self.n_effects))

    def precision_times(self, u: Array) -> Array:
        """Return ``Q u``. Both are ``(n_effects,)``."""
        return u if self._is_identity else self._precision @ u

    def add_precision(self, matrix: Array) -> None:
        """Add ``Q``, in place, to a matrix on ``pattern``."""
        positions, entries = self._precision_entries
        matrix[positions] += entries

    def term_effect_indices(self, term: RandomTerm) -> Array:
        """Return the positions in ``u`` of one term's effects, ``(n_levels, n_term_columns)``."""
        effect_slice = self.effect_slices[self.terms.index(term)]
        return np.arange(effect_slice.start, effect_slice.stop).reshape(term.n_levels, -1)[_level_positions(term)]

    def _check_crossing(self) -> None:
        """Refuse too many crossed effects: the factor fills in among the levels of a term that crosses a finer one.

        Levels of the finer term that are linked by correlation count as one.
        """
        connected = list(map(_connected_levels, self.terms, self.levels))
        crossed = 0
        for k, (term, level) in enumerate(zip(self.terms, self.levels)):
            if not all(is_nested_in(finer, level) for finer in (self.unit_of_row, *connected[:k])):
                crossed += len(term.effect_columns) * term.n_levels
        check_size(crossed, MAX_CROSSED_EFFECTS, "crossed group effects", "Merge levels, or use fitbayes.")

    def cholesky_factors(self, parameters: GroupParameters) -> list[Array]:
        """Return the Cholesky factor of each term's covariance, ``(n_sets, n_term_columns, n_term_columns)``."""
        return [self._groups.covariance_cholesky(term, parameters) for term in self.terms]

    def scaled_by(self, factors: Sequence[Array]) -> "ScaledRandomEffectsDesign":
        """Return ``Z Lambda``, from one Cholesky factor for each term."""
        return ScaledRandomEffectsDesign(
            self, np.hstack([covariates @ factor for covariates, factor in zip(self._covariates, factors)])
        )

    def grad_cholesky_factors(self, grad_scaled_design: Array) -> list[Array]:
        """Return the gradient in each term's Cholesky factor, from that in ``Z Lambda``, ``(n_rows, n_columns)``."""
        return [
            covariates.T @ grad_scaled_design[:, columns]
            for covariates, columns in zip(self._covariates, self.column_slices)
        ]

    def effects_from_standardized(self, factors: Sequence[Array], u: Array) -> Array:
        """Return the effects ``Lambda u`` in the order of ``GroupStructure``. Both are ``(n_sets, n_effects)``."""
        effects = np.empty(u.shape)
        for term, effect_slice, factor in zip(self.terms, self.effect_slices, factors):
            per_level = u[:, effect_slice].reshape(len(u), term.n_levels, -1) @ factor.T
            for k, column in enumerate(term.effect_columns):
                effects[:, self._groups.effect_slices[column]] = per_level[:, _level_positions(term), k]
        return effects


class ScaledRandomEffectsDesign:
    """The linear map ``Z Lambda`` from the standardised effects to the rows' predictors.

    ``values``, ``(n_rows, n_columns)``, holds each row's entries, at ``design.effect_index``.
    """

    def __init__(self, design: RandomEffectsDesign, values: Array) -> None:
        self.design = design
        self.values = values
        indptr, indices = design.row_sparsity
        self._matrix = sparse.csr_array((values.ravel(), indices, indptr), (len(values), design.n_effects))

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self._matrix.T

    def matvec(self, u: Array) -> Array:
        """Return ``Z Lambda u``, which is added to the predictors, ``(n_rows,)``."""
        return self._matrix @ u

    def rmatvec(self, grad_predictor: Array) -> Array:
        """Return the gradient in ``u``, ``(n_effects,)``, from that in the predictors, ``(n_rows,)``."""
        return self._transposed @ grad_predictor

    def rmatvec_by_cell(self, per_row: Array) -> Array:
        """Return ``rmatvec`` of each unit's rows separately, ``(n_cells,)``."""
        return np.bincount(self.design.cell_index.ravel(), (self.values * per_row[:, None]).ravel())

    def rowwise_dot(self, other: Array) -> Array:
        """Return the dot product of each row of ``values`` with that row of ``other``, ``(n_rows, n_columns)``."""
        return np.einsum("ij,ij->i", self.values, other)
