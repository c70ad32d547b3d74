"""The latent group effects as a sparse design, in the order in which Laplace's approximation eliminates them.

The effects are written as roots times standard normal *deviates*, as in Bates, Maechler, Bolker and Walker (2015),
Journal of Statistical Software 67. So nothing is singular where a standard deviation is 0 or a correlation is 1.

A *unit* is a cluster that shares a frailty, or else a row. A *cell* is a unit and a deviate that one of its rows has.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array
from bayesfrail.likelihood.laplace_approximation.cholesky import SparseRowIndex, SparsityPattern
from bayesfrail.limits import MAX_CROSSED_EFFECTS, check_size
from bayesfrail.model.group_effects import GroupParameters, GroupStructure
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import GroupTerm, is_nested_in


class RandomEffectsDesign:
    """What does not depend on the parameters.

    Attributes
    ----------
    terms : list of GroupTerm
        The finest first. Within one, the deviates of a level lie side by side.
    spans, slots : list of slice
        For each term, its deviates; and its columns in an array of rows by slots.
    levels : list of array
        For each term, by row.
    unit, unit_of_cell : array
        By row, and by cell.
    deviate, cell : array
        Rows by slots.
    by_row, by_unit : Vectors
        Each row's deviates, and each unit's cells.
    pattern : Pattern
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
        height, width = self.effect_index.shape
        self.row_sparsity = SparseRowIndex(width * np.arange(height + 1), self.effect_index.ravel())
        cells, cell = np.unique(unit[:, None] * self.n_effects + self.effect_index, return_inverse=True)
        self.cell_index = cell.reshape(height, width)
        self.unit_of_cell, deviate_of_cell = np.divmod(cells, self.n_effects)
        self.unit_sparsity = SparseRowIndex(np.append(0, np.cumsum(np.bincount(self.unit_of_cell))), deviate_of_cell)
        self.pattern = SparsityPattern(self.unit_sparsity, self.n_effects)

    def term_effect_indices(self, term: GroupTerm) -> Array:
        """Return the indices of one term's deviates, ``(n_levels, n_slots)``."""
        span = self.effect_slices[self.terms.index(term)]
        return np.arange(span.start, span.stop).reshape(term.n_levels, -1)

    def _check_crossing(self) -> None:
        """The factor fills in among the levels of a term that cuts across a finer one."""
        crossed = 0
        for k, (term, level) in enumerate(zip(self.terms, self.levels)):
            if not all(is_nested_in(finer, level) for finer in (self.unit_of_row, *self.levels[:k])):
                crossed += len(term.effect_columns) * term.n_levels
        check_size(crossed, MAX_CROSSED_EFFECTS, "crossed group effects", "Merge levels, or use fitbayes.")

    def cholesky_factors(self, values: GroupParameters) -> list[Array]:
        """For each term, values by slots by slots."""
        return [self._groups.covariance_cholesky(term, values) for term in self.terms]

    def scaled_by(self, roots: Sequence[Array]) -> "ScaledRandomEffectsDesign":
        """Under one root for each term."""
        return ScaledRandomEffectsDesign(
            self, np.hstack([covariates @ root for covariates, root in zip(self._covariates, roots)])
        )

    def grad_cholesky_factors(self, by_loadings: Array) -> list[Array]:
        """The derivatives in each term's root, from those in the loadings."""
        return [covariates.T @ by_loadings[:, own] for covariates, own in zip(self._covariates, self.column_slices)]

    def effects_from_standardized(self, roots: Sequence[Array], deviates: Array) -> Array:
        """As ``GroupStructure`` lays them out, from values by deviates."""
        effects = np.empty(deviates.shape)
        for term, span, root in zip(self.terms, self.effect_slices, roots):
            by_level = deviates[:, span].reshape(len(deviates), term.n_levels, -1) @ root.T
            for k, slot in enumerate(term.effect_columns):
                effects[:, self._groups.effect_slices[slot]] = by_level[:, :, k]
        return effects


class ScaledRandomEffectsDesign:
    """The linear map from the deviates to the rows' predictors.

    Attributes
    ----------
    design : LatentDesign
    values : array
        Rows by slots.
    """

    def __init__(self, design: RandomEffectsDesign, values: Array) -> None:
        self.design = design
        self.values = values
        bounds, indices = design.row_sparsity
        self._matrix = sparse.csr_array((values.ravel(), indices, bounds), (len(values), design.n_effects))

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self._matrix.T

    def matvec(self, deviates: Array) -> Array:
        """What they add to each row's predictor."""
        return self._matrix @ deviates

    def rmatvec(self, by_predictor: Array) -> Array:
        """The derivatives in the deviates."""
        return self._transposed @ by_predictor

    def rmatvec_by_cell(self, by_row: Array) -> Array:
        """As ``back``, but for each unit apart."""
        return np.bincount(self.design.cell_index.ravel(), (self.values * by_row[:, None]).ravel())

    def rowwise_dot(self, by_slot: Array) -> Array:
        """For each row, the sum over its slots of the loadings times other values."""
        return np.einsum("ij,ij->i", self.values, by_slot)
