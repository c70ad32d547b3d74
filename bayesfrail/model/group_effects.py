"""The group terms of a model, such as ``(1 + x | centre)``: normal random effects on the linear predictor.

A term has an *effect column* for its intercept and for each slope. One intercept may be *integrated* out, as a
log-normal frailty. The other terms are *latent*: their effects are sampled, or found at their mode. The latent effects
lie in one vector of length ``n_effects``, column after column and, within a column, level after level. They are
the Cholesky factor of the term's covariance times *standardised effects*. Those are independent between columns, and
within a column have the term's precision among its levels, which by default is the identity.

A term's correlation matrix is parametrised by its Cholesky factor. The factor's rows are unit vectors, each set by some
*angles*, whose sines are partial correlations. Any angles give a valid matrix, and the factor is smooth in them even
where a correlation is 1. Between two effects, the correlation is the sine of the one angle. Angles and correlations lie
along the last axis, in the order of ``correlation_pairs``. The arithmetic suits NumPy's arrays, complex ones too, and
PyTensor's.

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
from bayesfrail.terms.base import INTERCEPT, RandomTerm
from bayesfrail.terms.design import DesignRows
from bayesfrail.terms.group_specific import UNKNOWN_LEVEL

CholeskyRows: TypeAlias = list[list[Numeric]]  # each row as far as the diagonal


def correlation_pairs(size: int) -> list[tuple[int, int]]:
    """Return every pair of indices below ``size``, with the smaller first."""
    return list(combinations(range(size), 2))


def cholesky_from_angles(size: int, sines: ArrayOrTensor, cosines: ArrayOrTensor) -> CholeskyRows:
    """Return the Cholesky factor of a correlation matrix, from its angles' sines and cosines, ``(..., n_pairs)``."""
    pair_index = {pair: k for k, pair in enumerate(correlation_pairs(size))}
    cholesky = []
    for later in range(size):
        row = []
        unexplained: Numeric = 1.0
        for earlier in range(later):
            row.append(unexplained * sines[..., pair_index[earlier, later]])
            unexplained = unexplained * cosines[..., pair_index[earlier, later]]
        cholesky.append([*row, unexplained])
    return cholesky


def _dot(one: list[Numeric], other: list[Numeric]) -> Numeric:
    """Return the dot product of two rows of a Cholesky factor, as far as the shorter goes."""
    return sum((x * y for x, y in zip(one, other)), start=0.0)


def correlations_from_cholesky(cholesky: CholeskyRows) -> list[Numeric]:
    """Return the correlation of each pair of effects."""
    return [_dot(cholesky[earlier], cholesky[later]) for earlier, later in correlation_pairs(len(cholesky))]


def cholesky_from_correlations(size: int, correlations: ArrayOrTensor, xp: ModuleType = np) -> CholeskyRows:
    """Invert ``correlations_from_cholesky``. If no valid matrix has these correlations, the factor gives others."""
    pair_index = {pair: k for k, pair in enumerate(correlation_pairs(size))}
    cholesky: CholeskyRows = []
    for later in range(size):
        row: list[Numeric] = []
        for earlier in range(later):
            remainder = correlations[..., pair_index[earlier, later]] - _dot(row, cholesky[earlier])
            row.append(remainder / cholesky[earlier][earlier])
        cholesky.append([*row, xp.sqrt(xp.maximum(1.0 - _dot(row, row), TINY)) if row else 1.0])
    return cholesky


def angles_from_correlations(size: int, correlations: Array) -> Array:
    """Return the angles in ``[-pi / 2, pi / 2]`` that give these correlations. Both are ``(..., n_pairs)``."""
    cholesky = cholesky_from_correlations(size, correlations)
    angles = np.empty(correlations.shape)
    for k, (earlier, later) in enumerate(correlation_pairs(size)):
        before = cholesky[later][:earlier]
        unexplained = np.sqrt(np.maximum(1.0 - _dot(before, before), TINY))
        angles[..., k] = np.arcsin(np.clip(cholesky[later][earlier] / unexplained, -1, 1))
    return angles


START_SD = 0.4  # the starting value of a group sd, in units of ``GroupStructure.effect_scale``


class GroupParameters(NamedTuple):
    """The parameters of the group terms, for a stack of parameter sets.

    Attributes
    ----------
    sd : array
        The standard deviations, ``(n_sets, n_effect_columns)``.
    angle : array
        The angles that set the correlations, ``(n_sets, n_correlations)``.
    effects : array
        The latent effects, ``(n_sets, n_effects)``; or ``(n_sets, 0)`` where they have not been worked out.
    """

    sd: Array
    angle: Array
    effects: Array

    def take(self, chosen: RowSelection) -> "GroupParameters":
        return GroupParameters(*(part[chosen] for part in self))


def standardized_covariate_means(term: RandomTerm, data: SurvivalData, weights: Array) -> dict[str, float]:
    """Return ``mean / sd`` for each covariate whose slope is correlated with the term's intercept."""
    if not term.has_intercept:
        return {}
    named = zip(term.effects, data.rows.required_groups.covariates[term.effect_columns])
    return {name: weighted_mean(x, weights) / weighted_sd(x, weights) for name, x in named if name != INTERCEPT}


def _unit_effects(term: RandomTerm, data: SurvivalData, weights: Array) -> list[float]:
    """Return, for each effect column of a term, the effect that changes the predictor by about 1 among the rows.

    An intercept is the effect at covariates 0, so it must be able to make up for slopes that are far from there.
    """
    covariates = data.rows.required_groups.covariates[term.effect_columns]
    if not term.has_intercept:
        return [weighted_mean(x**2, weights) ** -0.5 for x in covariates]
    _, *slopes = covariates
    slope_units = [1 / weighted_sd(x, weights) for x in slopes]
    return [float(np.linalg.norm([1.0, *standardized_covariate_means(term, data, weights).values()])), *slope_units]


@dataclass(frozen=True, eq=False)
class GroupStructure:
    """The group terms of one predictor, which may be none.

    Attributes
    ----------
    terms : list of RandomTerm
    integrated_term : RandomTerm, optional
        The intercept that is integrated out.
    effect_scale : array
        The size of a large effect, ``(n_effect_columns,)``, which scales the default priors.
    """

    terms: list[RandomTerm] = field(default_factory=list)
    integrated_term: RandomTerm | None = None
    effect_scale: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def from_data(
        cls, data: SurvivalData, integrated: RandomTerm | None, large_effect: float, weights: Array | None = None
    ) -> "GroupStructure":
        """Return the group terms of a formula, given the size of a large change in the predictor.

        Covariates are summarised under ``weights``, of shape ``(n_rows,)``: by default, those of the likelihood.
        """
        terms = data.design.group_terms
        weights = data.weights.row_weights if weights is None else weights
        units = [unit for term in terms for unit in _unit_effects(term, data, weights)]
        return cls(terms, integrated, large_effect * np.array(units))

    @cached_property
    def latent_terms(self) -> list[RandomTerm]:
        return [term for term in self.terms if term is not self.integrated_term]

    @cached_property
    def latent_effect_columns(self) -> list[int]:
        return [column for term in self.latent_terms for column in term.effect_columns]

    @cached_property
    def effect_slices(self) -> dict[int, slice]:
        """The slice of the vector of latent effects that belongs to each latent effect column."""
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
    def correlation_slices(self) -> dict[RandomTerm, slice]:
        """The slice of the correlations, or of the angles, that belongs to each term."""
        return dict(
            zip(self.terms, consecutive_slices(len(correlation_pairs(len(term.effect_columns))) for term in self.terms))
        )

    @property
    def n_correlations(self) -> int:
        return sum(span.stop - span.start for span in self.correlation_slices.values())

    def _event_blocks(self, prefix: str) -> tuple[ParameterBlock, ParameterBlock]:
        """Return the ``sd`` and ``cor`` blocks of the event that has this prefix."""
        terms = [term for term in self.terms if term.event_prefix == prefix]
        effect_labels = [label for term in terms for label in term.labels]
        pair_labels = [
            f"{term.effects[earlier]},{term.labels[later]}"
            for term in terms
            for earlier, later in correlation_pairs(len(term.effect_columns))
        ]
        scale = self.effect_scale[[column for term in terms for column in term.effect_columns]]
        prior = DefaultPrior("Exponential", {"scale": scale})
        sd = ParameterBlock(
            "sd", Role.GROUP_SDS, {"effect": effect_labels}, prior=prior, start=START_SD * scale, limits=(0, np.inf)
        )
        cor = ParameterBlock("cor", Role.CORRELATIONS, {"effect_pair": pair_labels}, limits=(-1, 1))
        return sd.with_prefix(prefix), cor.with_prefix(prefix)

    def parameter_blocks(self) -> list[ParameterBlock]:
        """Return each event's blocks: the standard deviations, whose prior is greatest at 0, and the correlations."""
        prefixes = dict.fromkeys(term.event_prefix for term in self.terms) or [""]
        return [block for prefix in prefixes for block in self._event_blocks(prefix)]

    def _correlation_cholesky(self, term: RandomTerm, angle: Array) -> CholeskyRows:
        term_angles = angle[..., self.correlation_slices[term]]
        return cholesky_from_angles(len(term.effect_columns), np.sin(term_angles), np.cos(term_angles))

    def correlations_from_angles(self, angle: Array) -> Array:
        """Return the correlations of all the terms from their angles. Both are ``(..., n_correlations)``."""
        correlations = np.empty_like(angle)
        for term, span in self.correlation_slices.items():
            for k, correlation in enumerate(
                correlations_from_cholesky(self._correlation_cholesky(term, angle)), span.start
            ):
                correlations[..., k] = correlation
        return correlations

    def angles_from_correlations(self, cor: Array) -> Array:
        """Invert ``correlations_from_angles``."""
        angles = np.empty(cor.shape)
        for term, span in self.correlation_slices.items():
            angles[..., span] = angles_from_correlations(len(term.effect_columns), cor[..., span])
        return angles

    def covariance_cholesky(self, term: RandomTerm, values: GroupParameters) -> Array:
        """Return the Cholesky factor of a term's covariance, ``(n_sets, n_term_columns, n_term_columns)``."""
        size = len(term.effect_columns)
        cholesky = np.zeros((len(values.sd), size, size), values.sd.dtype)
        for k, row in enumerate(self._correlation_cholesky(term, values.angle)):
            for j, entry in enumerate(row):
                cholesky[:, k, j] = values.sd[:, term.effect_columns[k]] * entry
        return cholesky

    def with_standardized_effects(self, values: GroupParameters, standardized: Array) -> GroupParameters:
        """Return ``values`` with the effects that standardised ones, ``(n_sets, n_effects)``, stand for."""
        effects = np.empty(standardized.shape)
        for term in self.latent_terms:
            span = slice(
                self.effect_slices[term.effect_columns[0]].start, self.effect_slices[term.effect_columns[-1]].stop
            )
            per_column = standardized[:, span].reshape(len(standardized), len(term.effect_columns), -1)
            effects[:, span] = (self.covariance_cholesky(term, values) @ per_column).reshape(len(standardized), -1)
        return values._replace(effects=effects)

    def draw_new_effects(self, values: GroupParameters, rng: np.random.Generator) -> GroupParameters:
        """Return ``values`` with the latent effects drawn afresh, as for new groups."""
        standardized = rng.standard_normal((len(values.sd), self.n_effects))
        for term in self.latent_terms:
            if term.precision is not None:
                for span in (self.effect_slices[column] for column in term.effect_columns):
                    standardized[:, span] = term.precision.correlate(standardized[:, span])
        return self.with_standardized_effects(values, standardized)

    def theta_from_sd(self, sd: Array) -> Array:
        """Return the frailty's ``theta``, the integrated term's variance, from ``sd``: ``(..., n_effect_columns)``."""
        assert self.integrated_term is not None
        return sd[..., self.integrated_term.effect_columns.start] ** 2

    def effect_indices(self, rows: DesignRows) -> Array:
        """Return where the effects of rows in known groups are in the latent vector: ``(n_latent_columns, n_rows)``."""
        starts = np.array([span.start for span in self.effect_slices.values()], np.int64)
        return starts[:, None] + rows.required_groups.level[self.latent_effect_columns]

    def unknown_groups_sd(self, values: GroupParameters, rows: DesignRows) -> Array:
        """Return the sd of the sum of each row's latent effects whose groups are unknown, ``(n_sets, n_rows)``."""
        groups = rows.required_groups
        variance = np.zeros((len(values.sd), len(rows)))
        for term in self.latent_terms:
            covariates = groups.covariates[term.effect_columns] * (groups.level[term.effect_columns] == UNKNOWN_LEVEL)
            if term.effects == (INTERCEPT,):
                variance += term.new_level_variance * values.sd[:, term.effect_columns] ** 2 * covariates
            else:
                cholesky = np.sqrt(term.new_level_variance) * self.covariance_cholesky(term, values)
                variance += ((cholesky.swapaxes(1, 2) @ covariates) ** 2).sum(axis=1)
        return np.sqrt(variance)

    def predictor_contribution(self, values: GroupParameters | None, rows: DesignRows) -> Array | float:
        """Return what the latent terms add to the linear predictor: ``(n_sets, n_rows)``, or 0 if there are none."""
        if not self.latent_terms or values is None or rows.groups is None:
            return 0.0
        groups = rows.groups
        contribution = np.zeros((len(values.sd), len(rows)))
        for column, span in self.effect_slices.items():
            is_known = groups.level[column] != UNKNOWN_LEVEL
            if is_known.any():
                contribution += values.effects[:, span][:, groups.level[column]] * (
                    groups.covariates[column] * is_known
                )
        if groups.standardized_effect.any():
            contribution += groups.standardized_effect * self.unknown_groups_sd(values, rows)
        return contribution
