"""What is sampled for the group terms: standard deviations, partial correlations, and standard normal deviates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array, ArrayOrTensor, Numeric
from bayesfrail.bayes.distributions.cluster_dims import storable_labels
from bayesfrail.bayes.model.priors.parametrizations import SampledBlock
from bayesfrail.bayes.model.priors.variables import FreeVariable, HyperparameterValues
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.links import Link
from bayesfrail.errors import warn
from bayesfrail.model import group_effects
from bayesfrail.model.group_effects import GroupStructure, standardized_covariate_means
from bayesfrail.model.layout import DefaultPrior, ParameterBlock, Role
from bayesfrail.model.model import Model
from bayesfrail.terms.group_specific import GroupTerm

DEFAULT_LKJ_ETA = 2.0  # of the LKJ prior: nearly flat, but 0 at a correlation of 1
_FAR = 2.5  # standard deviations from 0, beyond which the default prior plainly shrinks a slope's sd


class _SignedShare(Link):
    """From a share to a correlation."""

    lower = 0.0

    def apply(self, value: ArrayOrTensor, xp: ModuleType = np) -> ArrayOrTensor:
        return 2 * value - 1


@dataclass(frozen=True, eq=False)
class LKJVariable(FreeVariable):
    """Partial correlations, as shares of their range. Under an LKJ prior they are independent, with beta laws.

    Attributes
    ----------
    key : str, optional
        Under which the user gave the prior.
    eta : float
    sizes, given : list of int
        For each of the block's elements, how many effects its term has, and how many of them it is partial on.
    """

    key: str | None
    eta: float
    term_sizes: list[int]
    n_conditioned_on: list[int]

    @property
    def _block_default_prior(self) -> DefaultPrior:
        shape = self.eta + (np.array(self.term_sizes) - 2 - np.array(self.n_conditioned_on)) / 2
        return DefaultPrior("Beta", {"alpha": shape, "beta": shape})

    def draw(self, normals: Array, parents: HyperparameterValues, rng: np.random.Generator) -> Array:
        return rng.beta(*map(self._select_elements, self._block_default_prior.arguments.values()))

    def prior_strings(self, names: Mapping[TensorVariable, str]) -> list[str]:
        return [f"LKJCorr(n={self.term_sizes[place]}, eta={self.eta:g})" for place in self.indices]


def term_size_by_correlation(groups: GroupStructure) -> list[int]:
    """For each correlation, how many effects its term has."""
    return [
        len(term.effect_columns)
        for term in groups.terms
        for _ in group_effects.correlation_pairs(len(term.effect_columns))
    ]


def make_lkj_variable(
    groups: GroupStructure, name: str, slot: SampledBlock, places: list[int], key: str | None, eta: float
) -> LKJVariable:
    """Some of the correlations."""
    given = [
        earlier for term in groups.terms for earlier, _ in group_effects.correlation_pairs(len(term.effect_columns))
    ]
    return LKJVariable(name, slot, slot.default_block, places, key, eta, term_size_by_correlation(groups), given)


def warn_of_uncentred_slopes(variables: Sequence[FreeVariable], groups: GroupStructure, data: SurvivalData) -> None:
    """Far from 0, a slope that varies needs a correlation near ±1, which the default prior resists."""
    if not any(isinstance(variable, LKJVariable) and variable.key is None for variable in variables):
        return
    for term in groups.terms:
        for name, distance in standardized_covariate_means(term, data, data.split_invariant_weights).items():
            covariate = data.rows.required_groups.covariates[term.effect_columns[term.effects.index(name)]]
            is_zero_among_them = covariate.min() <= 0 <= covariate.max()
            if abs(distance) > _FAR and not is_zero_among_them:
                warn(
                    f"'{name}' averages {abs(distance):.3g} standard deviations from 0, which is where the intercept "
                    f"of {term} lies. So the prior on their correlation pulls sd[{name}|{term.grouping}] towards 0. "
                    f"Write center({name}) in that term."
                )


def _storable(name: str) -> str:
    """A file takes a slash for a step down among its groups."""
    return name.replace("/", " over ")


def effect_blocks(groups: GroupStructure, suffix: str = "") -> list[ParameterBlock]:
    """One for each latent slot, such as ``trt|centre``, with an element for each level."""
    standard = DefaultPrior("Normal", {"mu": 0.0, "sigma": 1.0})
    blocks = []
    for term in groups.latent_terms:
        coords = {_storable(f"{term.grouping}_level"): storable_labels(term.grouping.labels).tolist()}
        blocks += [
            ParameterBlock(_storable(label) + suffix, Role.GROUP_EFFECTS, coords, prior=standard).with_prefix(
                term.event_prefix
            )
            for label in term.labels
        ]
    return blocks


def standardized_effect_blocks(groups: GroupStructure) -> list[ParameterBlock]:
    """Those of the standard normal deviates that the effects are made of."""
    return effect_blocks(groups, "_deviate")


def sampled_blocks(model: Model) -> list[SampledBlock]:
    """The deviates come last, as the sampler's whitening needs."""
    found = []
    for prefix, event in zip(model.event_prefixes, model.events):
        sd, cor = event.groups.parameter_blocks()
        shares = ParameterBlock("cor_share", Role.CORRELATIONS, cor.coords, _SignedShare(), limits=(0, 1))
        found += [SampledBlock(sd).with_prefix(prefix), SampledBlock(shares, reported_block=cor).with_prefix(prefix)]
    return [*found, *map(SampledBlock, standardized_effect_blocks(model.groups))]


def correlations_from_partials(groups: GroupStructure, partials: TensorVariable) -> list[Numeric]:
    """Each correlation."""
    found = []
    for term, span in groups.correlation_slices.items():
        own = partials[span]
        found += group_effects.correlations_from_cholesky(
            group_effects.cholesky_from_angles(len(term.effect_columns), own, (1 - own**2) ** 0.5)
        )
    return found


def covariance_cholesky(
    groups: GroupStructure, term: GroupTerm, sd: ArrayOrTensor, cor: ArrayOrTensor, xp: ModuleType
) -> group_effects.CholeskyRows:
    """As ``GroupStructure.root``, from the reported parameters along the last axis."""
    unit_root = group_effects.cholesky_from_correlations(
        len(term.effect_columns), cor[..., groups.correlation_slices[term]], xp
    )
    return [[sd[..., slot] * entry for entry in row] for slot, row in zip(term.effect_columns, unit_root)]


def triangular_matvec(rows: Sequence[Sequence[Numeric]], vectors: Sequence[ArrayOrTensor]) -> list[ArrayOrTensor]:
    """A small matrix times a vector for each column. Its rows may stop short, where the rest is 0."""
    return [sum(entry * vector for entry, vector in zip(row, vectors)) for row in rows]
