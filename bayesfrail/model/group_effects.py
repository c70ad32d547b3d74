"""The group terms as a part of a model: normal effects on the linear predictor.

One intercept may be *integrated* out, as a log-normal frailty. The other terms are *latent*: their effects are sampled,
or found at their mode. Those lie in one vector, slot after slot and level after level.

The correlations of a group term's effects, and the triangular root that the effects are made with.

The root's rows are unit vectors, each set by some *angles*, whose sines are partial correlations. Any angles give a
valid matrix, and the root is smooth in them even where a correlation is 1. Between two effects, the correlation is the
sine of the one angle.

Values lie along the last axis, by ``pairs``. The arithmetic suits NumPy's arrays, complex ones too, and PyTensor's.

Reference: Lewandowski, Kurowicka and Joe (2009), Journal of Multivariate Analysis 100, 1989-2001.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array, ArrayOrTensor, Numeric, RowSelection
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_mean, weighted_sd
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.model.layout import DefaultPrior, ParameterBlock, Role
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import INTERCEPT, UNKNOWN_LEVEL, GroupTerm

CholeskyRows: TypeAlias = list[list[Numeric]]  # each row as far as the diagonal


def correlation_pairs(size: int) -> list[tuple[int, int]]:
    """Of so many effects, each with the earlier first."""
    return list(combinations(range(size), 2))


def cholesky_from_angles(size: int, sines: ArrayOrTensor, cosines: ArrayOrTensor) -> CholeskyRows:
    """The root."""
    place = {pair: k for k, pair in enumerate(correlation_pairs(size))}
    root = []
    for later in range(size):
        row = []
        unexplained: Numeric = 1.0
        for earlier in range(later):
            row.append(unexplained * sines[..., place[earlier, later]])
            unexplained = unexplained * cosines[..., place[earlier, later]]
        root.append([*row, unexplained])
    return root


def _product(one: list[Numeric], other: list[Numeric]) -> Numeric:
    """Of two rows, as far as the shorter goes."""
    return sum((x * y for x, y in zip(one, other)), start=0.0)


def correlations_from_cholesky(root: CholeskyRows) -> list[Numeric]:
    """The correlations, by pair."""
    return [_product(root[earlier], root[later]) for earlier, later in correlation_pairs(len(root))]


def cholesky_from_correlations(size: int, correlations: ArrayOrTensor, xp: ModuleType = np) -> CholeskyRows:
    """The inverse of ``of_root``. If no matrix has these correlations, the root is of others."""
    place = {pair: k for k, pair in enumerate(correlation_pairs(size))}
    root: CholeskyRows = []
    for later in range(size):
        row: list[Numeric] = []
        for earlier in range(later):
            left = correlations[..., place[earlier, later]] - _product(row, root[earlier])
            row.append(left / root[earlier][earlier])
        root.append([*row, xp.sqrt(xp.maximum(1.0 - _product(row, row), TINY)) if row else 1.0])
    return root


def angles_from_correlations(size: int, correlations: Array) -> Array:
    """Those between minus and plus a right angle."""
    root = cholesky_from_correlations(size, correlations)
    angles = np.empty(correlations.shape)
    for k, (earlier, later) in enumerate(correlation_pairs(size)):
        before = root[later][:earlier]
        unexplained = np.sqrt(np.maximum(1.0 - _product(before, before), TINY))
        angles[..., k] = np.arcsin(np.clip(root[later][earlier] / unexplained, -1, 1))
    return angles


START_SD = 0.4  # in large effects


class GroupParameters(NamedTuple):
    """The groups' parameters, each with a first axis for several values.

    Attributes
    ----------
    sd : array
        By slot.
    angle : array
        By pair of correlated slots, as ``model.group_effects`` describes.
    effects : array
        Those of the latent terms. There are none where they have not been worked out.
    """

    sd: Array
    angle: Array
    effects: Array

    def take(self, chosen: RowSelection) -> "GroupParameters":
        return GroupParameters(*(part[chosen] for part in self))


def standardized_covariate_means(term: GroupTerm, data: SurvivalData, weights: Array) -> dict[str, float]:
    """For each covariate whose slope is correlated with an intercept, its mean in its own standard deviations."""
    if not term.has_intercept:
        return {}
    named = zip(term.effects, data.rows.required_groups.covariates[term.effect_columns])
    return {name: weighted_mean(x, weights) / weighted_sd(x, weights) for name, x in named if name != INTERCEPT}


def _units(term: GroupTerm, data: SurvivalData, weights: Array) -> list[float]:
    """For each slot, the effect that changes the predictor by about 1 among the rows.

    An intercept is the effect at covariates 0, so it must be able to make up for slopes that are far from there.
    """
    covariates = data.rows.required_groups.covariates[term.effect_columns]
    if not term.has_intercept:
        return [weighted_mean(x**2, weights) ** -0.5 for x in covariates]
    _, *slopes = covariates
    of_slopes = [1 / weighted_sd(x, weights) for x in slopes]
    return [float(np.linalg.norm([1.0, *standardized_covariate_means(term, data, weights).values()])), *of_slopes]


@dataclass(frozen=True, eq=False)
class GroupStructure:
    """The group terms of one predictor, which may be none.

    Attributes
    ----------
    terms : list of GroupTerm
    integrated : GroupTerm, optional
    unit : array
        By slot: a large effect.
    """

    terms: list[GroupTerm] = field(default_factory=list)
    integrated_term: GroupTerm | None = None
    effect_scale: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def from_data(
        cls, data: SurvivalData, integrated: GroupTerm | None, large_effect: float, weights: Array | None = None
    ) -> "GroupStructure":
        """The group terms of a formula, given the size of a large change in the predictor.

        Covariates are summarised under ``weights``, of shape ``(n_rows,)``: by default, those of the likelihood.
        """
        terms = data.design.group_terms
        weights = data.weights.row_weights if weights is None else weights
        units = [unit for term in terms for unit in _units(term, data, weights)]
        return cls(terms, integrated, large_effect * np.array(units))

    @cached_property
    def latent_terms(self) -> list[GroupTerm]:
        return [term for term in self.terms if term is not self.integrated_term]

    @cached_property
    def latent_effect_columns(self) -> list[int]:
        return [slot for term in self.latent_terms for slot in term.effect_columns]

    @cached_property
    def effect_slices(self) -> dict[int, slice]:
        """For each latent slot, where its effects lie."""
        return dict(
            zip(
                self.latent_effect_columns,
                consecutive_slices(term.n_levels for term in self.latent_terms for _ in term.effect_columns),
            )
        )

    @property
    def n_effects(self) -> int:
        return sum(len(term.effect_columns) * term.n_levels for term in self.latent_terms)

    @cached_property
    def correlation_slices(self) -> dict[GroupTerm, slice]:
        """For each term, where its correlations lie."""
        return dict(
            zip(self.terms, consecutive_slices(len(correlation_pairs(len(term.effect_columns))) for term in self.terms))
        )

    @property
    def n_correlations(self) -> int:
        return sum(span.stop - span.start for span in self.correlation_slices.values())

    def _blocks_of(self, prefix: str) -> tuple[ParameterBlock, ParameterBlock]:
        terms = [term for term in self.terms if term.event_prefix == prefix]
        slots = [label for term in terms for label in term.labels]
        pair_labels = [
            f"{term.effects[earlier]},{term.labels[later]}"
            for term in terms
            for earlier, later in correlation_pairs(len(term.effect_columns))
        ]
        unit = self.effect_scale[[slot for term in terms for slot in term.effect_columns]]
        prior = DefaultPrior("Exponential", {"scale": unit})
        sd = ParameterBlock(
            "sd", Role.GROUP_SDS, {"effect": slots}, prior=prior, start=START_SD * unit, limits=(0, np.inf)
        )
        cor = ParameterBlock("cor", Role.CORRELATIONS, {"effect_pair": pair_labels}, limits=(-1, 1))
        return sd.with_prefix(prefix), cor.with_prefix(prefix)

    def parameter_blocks(self) -> list[ParameterBlock]:
        """For each event, the standard deviations, whose prior is greatest at 0; and the correlations."""
        prefixes = dict.fromkeys(term.event_prefix for term in self.terms) or [""]
        return [block for prefix in prefixes for block in self._blocks_of(prefix)]

    def _unit_root(self, term: GroupTerm, angle: Array) -> CholeskyRows:
        own = angle[..., self.correlation_slices[term]]
        return cholesky_from_angles(len(term.effect_columns), np.sin(own), np.cos(own))

    def correlations_from_angles(self, angle: Array) -> Array:
        """From the angles, along the last axis."""
        found = np.empty_like(angle)
        for term, span in self.correlation_slices.items():
            for k, correlation in enumerate(correlations_from_cholesky(self._unit_root(term, angle)), span.start):
                found[..., k] = correlation
        return found

    def angles_from_correlations(self, cor: Array) -> Array:
        """The inverse of ``correlations``."""
        found = np.empty(cor.shape)
        for term, span in self.correlation_slices.items():
            found[..., span] = angles_from_correlations(len(term.effect_columns), cor[..., span])
        return found

    def covariance_cholesky(self, term: GroupTerm, values: GroupParameters) -> Array:
        """Values by slots by slots: what turns a level's standard normal deviates into its effects."""
        size = len(term.effect_columns)
        root = np.zeros((len(values.sd), size, size), values.sd.dtype)
        for k, row in enumerate(self._unit_root(term, values.angle)):
            for column, entry in enumerate(row):
                root[:, k, column] = values.sd[:, term.effect_columns[k]] * entry
        return root

    def with_standardized_effects(self, values: GroupParameters, deviates: Array) -> GroupParameters:
        """With the effects that standard normal ``deviates`` stand for, which lie as they do."""
        effects = np.empty(deviates.shape)
        for term in self.latent_terms:
            span = slice(
                self.effect_slices[term.effect_columns[0]].start, self.effect_slices[term.effect_columns[-1]].stop
            )
            by_slot = deviates[:, span].reshape(len(deviates), len(term.effect_columns), -1)
            effects[:, span] = (self.covariance_cholesky(term, values) @ by_slot).reshape(len(deviates), -1)
        return values._replace(effects=effects)

    def draw_new_effects(self, values: GroupParameters, rng: np.random.Generator) -> GroupParameters:
        """With the effects of new groups."""
        return self.with_standardized_effects(values, rng.standard_normal((len(values.sd), self.n_effects)))

    def theta_from_sd(self, sd: Array) -> Array:
        """The frailty's, from the standard deviations along the last axis."""
        assert self.integrated_term is not None
        return sd[..., self.integrated_term.effect_columns.start] ** 2

    def effect_indices(self, rows: DesignRows) -> Array:
        """Latent slots by rows in known groups: the place of each one's effect."""
        firsts = np.array([span.start for span in self.effect_slices.values()], np.int64)
        return firsts[:, None] + rows.required_groups.level[self.latent_effect_columns]

    def unknown_groups_sd(self, values: GroupParameters, rows: DesignRows) -> Array:
        """Values by rows: that of the sum of the latent effects whose groups are unknown."""
        groups = rows.required_groups
        variance = np.zeros((len(values.sd), len(rows)))
        for term in self.latent_terms:
            covariates = groups.covariates[term.effect_columns] * (groups.level[term.effect_columns] == UNKNOWN_LEVEL)
            if term.effects == (INTERCEPT,):
                variance += values.sd[:, term.effect_columns] ** 2 * covariates
            else:
                variance += ((self.covariance_cholesky(term, values).swapaxes(1, 2) @ covariates) ** 2).sum(axis=1)
        return np.sqrt(variance)

    def predictor_contribution(self, values: GroupParameters | None, rows: DesignRows) -> Array | float:
        """Values by rows: what the latent terms add to the predictor."""
        if not self.latent_terms or values is None or rows.groups is None:
            return 0.0
        groups = rows.groups
        shift = np.zeros((len(values.sd), len(rows)))
        for slot, span in self.effect_slices.items():
            is_known = groups.level[slot] != UNKNOWN_LEVEL
            if is_known.any():
                shift += values.effects[:, span][:, groups.level[slot]] * (groups.covariates[slot] * is_known)
        if groups.standardized_effect.any():
            shift += groups.standardized_effect * self.unknown_groups_sd(values, rows)
        return shift
