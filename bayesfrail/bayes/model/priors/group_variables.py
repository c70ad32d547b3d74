"""What is sampled for the group terms: standard deviations, partial correlations, and standard normal deviates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array, Numeric, Operand
from bayesfrail.bayes.distributions.cluster_dims import plain_labels
from bayesfrail.bayes.model.priors.parametrizations import Slot
from bayesfrail.bayes.model.priors.variables import FreeVariable, Parents
from bayesfrail.data.survival import SurvivalData
from bayesfrail.distributions.links import Link
from bayesfrail.errors import warn
from bayesfrail.model import group_effects
from bayesfrail.model.group_effects import Groups, distances
from bayesfrail.model.layout import Block, DefaultPrior, Role
from bayesfrail.model.model import Model
from bayesfrail.terms.group_specific import GroupTerm

DEFAULT_ETA = 2.0  # of the LKJ prior: nearly flat, but 0 at a correlation of 1
_FAR = 2.5  # standard deviations from 0, beyond which the default prior plainly shrinks a slope's sd


class _SignedShare(Link):
    """From a share to a correlation."""

    lower = 0.0

    def apply(self, value: Operand, xp: ModuleType = np) -> Operand:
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
    sizes: list[int]
    given: list[int]

    @property
    def _default(self) -> DefaultPrior:
        shape = self.eta + (np.array(self.sizes) - 2 - np.array(self.given)) / 2
        return DefaultPrior("Beta", {"alpha": shape, "beta": shape})

    def draw(self, normals: Array, parents: Parents, rng: np.random.Generator) -> Array:
        return rng.beta(*map(self._own, self._default.arguments.values()))

    def words(self, names: Mapping[TensorVariable, str]) -> list[str]:
        return [f"LKJCorr(n={self.sizes[place]}, eta={self.eta:g})" for place in self.places]


def term_sizes(groups: Groups) -> list[int]:
    """For each correlation, how many effects its term has."""
    return [len(term.slots) for term in groups.terms for _ in group_effects.pairs(len(term.slots))]


def lkj_variable(groups: Groups, name: str, slot: Slot, places: list[int], key: str | None, eta: float) -> LKJVariable:
    """Some of the correlations."""
    given = [earlier for term in groups.terms for earlier, _ in group_effects.pairs(len(term.slots))]
    return LKJVariable(name, slot, slot.default, places, key, eta, term_sizes(groups), given)


def warn_of_far_slopes(variables: Sequence[FreeVariable], groups: Groups, data: SurvivalData) -> None:
    """Far from 0, a slope that varies needs a correlation near ±1, which the default prior resists."""
    if not any(isinstance(variable, LKJVariable) and variable.key is None for variable in variables):
        return
    for term in groups.terms:
        for name, distance in distances(term, data, data.unsplit_weights).items():
            covariate = data.rows.in_groups.covariates[term.slots[term.effects.index(name)]]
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


def effect_blocks(groups: Groups, suffix: str = "") -> list[Block]:
    """One for each latent slot, such as ``trt|centre``, with an element for each level."""
    standard = DefaultPrior("Normal", {"mu": 0.0, "sigma": 1.0})
    blocks = []
    for term in groups.latent:
        coords = {_storable(f"{term.grouping}_level"): plain_labels(term.grouping.labels).tolist()}
        blocks += [
            Block(_storable(label) + suffix, Role.GROUP_EFFECTS, coords, prior=standard).under(term.prefix)
            for label in term.labels
        ]
    return blocks


def deviate_blocks(groups: Groups) -> list[Block]:
    """Those of the standard normal deviates that the effects are made of."""
    return effect_blocks(groups, "_deviate")


def slots(model: Model) -> list[Slot]:
    """The deviates come last, as the sampler's whitening needs."""
    found = []
    for prefix, event in zip(model.prefixes, model.events):
        sd, cor = event.groups.blocks()
        shares = Block("cor_share", Role.CORRELATIONS, cor.coords, _SignedShare(), limits=(0, 1))
        found += [Slot(sd).under(prefix), Slot(shares, instead=cor).under(prefix)]
    return [*found, *map(Slot, deviate_blocks(model.groups))]


def from_partials(groups: Groups, partials: TensorVariable) -> list[Numeric]:
    """Each correlation."""
    found = []
    for term, span in groups.pairs.items():
        own = partials[span]
        found += group_effects.of_root(group_effects.from_angles(len(term.slots), own, (1 - own**2) ** 0.5))
    return found


def root(groups: Groups, term: GroupTerm, sd: Operand, cor: Operand, xp: ModuleType) -> group_effects.Root:
    """As ``Groups.root``, from the reported parameters along the last axis."""
    unit_root = group_effects.cholesky(len(term.slots), cor[..., groups.pairs[term]], xp)
    return [[sd[..., slot] * entry for entry in row] for slot, row in zip(term.slots, unit_root)]


def times(rows: Sequence[Sequence[Numeric]], vectors: Sequence[Operand]) -> list[Operand]:
    """A small matrix times a vector for each column. Its rows may stop short, where the rest is 0."""
    return [sum(entry * vector for entry, vector in zip(row, vectors)) for row in rows]
