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

from bayesfrail._runtime.slices import end_to_end
from bayesfrail._types import Array, Numeric, Operand, Selection
from bayesfrail.data.survival import SurvivalData
from bayesfrail.data.weights import weighted_mean, weighted_sd
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.model.layout import Block, DefaultPrior, Role
from bayesfrail.terms.design import Rows
from bayesfrail.terms.group_specific import INTERCEPT, UNKNOWN, GroupTerm

Root: TypeAlias = list[list[Numeric]]  # each row as far as the diagonal


def pairs(size: int) -> list[tuple[int, int]]:
    """Of so many effects, each with the earlier first."""
    return list(combinations(range(size), 2))


def from_angles(size: int, sines: Operand, cosines: Operand) -> Root:
    """The root."""
    place = {pair: k for k, pair in enumerate(pairs(size))}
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


def of_root(root: Root) -> list[Numeric]:
    """The correlations, by pair."""
    return [_product(root[earlier], root[later]) for earlier, later in pairs(len(root))]


def cholesky(size: int, correlations: Operand, xp: ModuleType = np) -> Root:
    """The inverse of ``of_root``. If no matrix has these correlations, the root is of others."""
    place = {pair: k for k, pair in enumerate(pairs(size))}
    root: Root = []
    for later in range(size):
        row: list[Numeric] = []
        for earlier in range(later):
            left = correlations[..., place[earlier, later]] - _product(row, root[earlier])
            row.append(left / root[earlier][earlier])
        root.append([*row, xp.sqrt(xp.maximum(1.0 - _product(row, row), TINY)) if row else 1.0])
    return root


def angles_of(size: int, correlations: Array) -> Array:
    """Those between minus and plus a right angle."""
    root = cholesky(size, correlations)
    angles = np.empty(correlations.shape)
    for k, (earlier, later) in enumerate(pairs(size)):
        before = root[later][:earlier]
        unexplained = np.sqrt(np.maximum(1.0 - _product(before, before), TINY))
        angles[..., k] = np.arcsin(np.clip(root[later][earlier] / unexplained, -1, 1))
    return angles


START_SD = 0.4  # in large effects


class GroupValues(NamedTuple):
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

    def take(self, chosen: Selection) -> "GroupValues":
        return GroupValues(*(part[chosen] for part in self))


def distances(term: GroupTerm, data: SurvivalData, weights: Array) -> dict[str, float]:
    """For each covariate whose slope is correlated with an intercept, its mean in its own standard deviations."""
    if not term.has_intercept:
        return {}
    named = zip(term.effects, data.rows.in_groups.covariates[term.slots])
    return {name: weighted_mean(x, weights) / weighted_sd(x, weights) for name, x in named if name != INTERCEPT}


def _units(term: GroupTerm, data: SurvivalData, weights: Array) -> list[float]:
    """For each slot, the effect that changes the predictor by about 1 among the rows.

    An intercept is the effect at covariates 0, so it must be able to make up for slopes that are far from there.
    """
    covariates = data.rows.in_groups.covariates[term.slots]
    if not term.has_intercept:
        return [weighted_mean(x**2, weights) ** -0.5 for x in covariates]
    _, *slopes = covariates
    of_slopes = [1 / weighted_sd(x, weights) for x in slopes]
    return [float(np.linalg.norm([1.0, *distances(term, data, weights).values()])), *of_slopes]


@dataclass(frozen=True, eq=False)
class Groups:
    """The group terms of one predictor, which may be none.

    Attributes
    ----------
    terms : list of GroupTerm
    integrated : GroupTerm, optional
    unit : array
        By slot: a large effect.
    """

    terms: list[GroupTerm] = field(default_factory=list)
    integrated: GroupTerm | None = None
    unit: Array = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(
        cls, data: SurvivalData, integrated: GroupTerm | None, large_effect: float, weights: Array | None = None
    ) -> "Groups":
        """The group terms of a formula, given the size of a large change in the predictor.

        Covariates are summarised under ``weights``, of shape ``(n_rows,)``: by default, those of the likelihood.
        """
        terms = data.design.group_terms
        weights = data.weights.row if weights is None else weights
        units = [unit for term in terms for unit in _units(term, data, weights)]
        return cls(terms, integrated, large_effect * np.array(units))

    @cached_property
    def latent(self) -> list[GroupTerm]:
        return [term for term in self.terms if term is not self.integrated]

    @cached_property
    def latent_slots(self) -> list[int]:
        return [slot for term in self.latent for slot in term.slots]

    @cached_property
    def spans(self) -> dict[int, slice]:
        """For each latent slot, where its effects lie."""
        return dict(zip(self.latent_slots, end_to_end(term.n_levels for term in self.latent for _ in term.slots)))

    @property
    def n_effects(self) -> int:
        return sum(len(term.slots) * term.n_levels for term in self.latent)

    @cached_property
    def pairs(self) -> dict[GroupTerm, slice]:
        """For each term, where its correlations lie."""
        return dict(zip(self.terms, end_to_end(len(pairs(len(term.slots))) for term in self.terms)))

    @property
    def n_correlations(self) -> int:
        return sum(span.stop - span.start for span in self.pairs.values())

    def _blocks_of(self, prefix: str) -> tuple[Block, Block]:
        terms = [term for term in self.terms if term.prefix == prefix]
        slots = [label for term in terms for label in term.labels]
        pair_labels = [
            f"{term.effects[earlier]},{term.labels[later]}"
            for term in terms
            for earlier, later in pairs(len(term.slots))
        ]
        unit = self.unit[[slot for term in terms for slot in term.slots]]
        prior = DefaultPrior("Exponential", {"scale": unit})
        sd = Block("sd", Role.SPREADS, {"effect": slots}, prior=prior, start=START_SD * unit, limits=(0, np.inf))
        cor = Block("cor", Role.CORRELATIONS, {"effect_pair": pair_labels}, limits=(-1, 1))
        return sd.under(prefix), cor.under(prefix)

    def blocks(self) -> list[Block]:
        """For each event, the standard deviations, whose prior is greatest at 0; and the correlations."""
        prefixes = dict.fromkeys(term.prefix for term in self.terms) or [""]
        return [block for prefix in prefixes for block in self._blocks_of(prefix)]

    def _unit_root(self, term: GroupTerm, angle: Array) -> Root:
        own = angle[..., self.pairs[term]]
        return from_angles(len(term.slots), np.sin(own), np.cos(own))

    def correlations(self, angle: Array) -> Array:
        """From the angles, along the last axis."""
        found = np.empty_like(angle)
        for term, span in self.pairs.items():
            for k, correlation in enumerate(of_root(self._unit_root(term, angle)), span.start):
                found[..., k] = correlation
        return found

    def angles(self, cor: Array) -> Array:
        """The inverse of ``correlations``."""
        found = np.empty(cor.shape)
        for term, span in self.pairs.items():
            found[..., span] = angles_of(len(term.slots), cor[..., span])
        return found

    def root(self, term: GroupTerm, values: GroupValues) -> Array:
        """Values by slots by slots: what turns a level's standard normal deviates into its effects."""
        size = len(term.slots)
        root = np.zeros((len(values.sd), size, size), values.sd.dtype)
        for k, row in enumerate(self._unit_root(term, values.angle)):
            for column, entry in enumerate(row):
                root[:, k, column] = values.sd[:, term.slots[k]] * entry
        return root

    def with_deviates(self, values: GroupValues, deviates: Array) -> GroupValues:
        """With the effects that standard normal ``deviates`` stand for, which lie as they do."""
        effects = np.empty(deviates.shape)
        for term in self.latent:
            span = slice(self.spans[term.slots[0]].start, self.spans[term.slots[-1]].stop)
            by_slot = deviates[:, span].reshape(len(deviates), len(term.slots), -1)
            effects[:, span] = (self.root(term, values) @ by_slot).reshape(len(deviates), -1)
        return values._replace(effects=effects)

    def redrawn(self, values: GroupValues, rng: np.random.Generator) -> GroupValues:
        """With the effects of new groups."""
        return self.with_deviates(values, rng.standard_normal((len(values.sd), self.n_effects)))

    def theta(self, sd: Array) -> Array:
        """The frailty's, from the standard deviations along the last axis."""
        assert self.integrated is not None
        return sd[..., self.integrated.slots.start] ** 2

    def index(self, rows: Rows) -> Array:
        """Latent slots by rows in known groups: the place of each one's effect."""
        firsts = np.array([span.start for span in self.spans.values()], np.int64)
        return firsts[:, None] + rows.in_groups.level[self.latent_slots]

    def unknown_sd(self, values: GroupValues, rows: Rows) -> Array:
        """Values by rows: that of the sum of the latent effects whose groups are unknown."""
        groups = rows.in_groups
        variance = np.zeros((len(values.sd), len(rows)))
        for term in self.latent:
            covariates = groups.covariates[term.slots] * (groups.level[term.slots] == UNKNOWN)
            if term.effects == (INTERCEPT,):
                variance += values.sd[:, term.slots] ** 2 * covariates
            else:
                variance += ((self.root(term, values).swapaxes(1, 2) @ covariates) ** 2).sum(axis=1)
        return np.sqrt(variance)

    def shift(self, values: GroupValues | None, rows: Rows) -> Array | float:
        """Values by rows: what the latent terms add to the predictor."""
        if not self.latent or values is None or rows.groups is None:
            return 0.0
        groups = rows.groups
        shift = np.zeros((len(values.sd), len(rows)))
        for slot, span in self.spans.items():
            is_known = groups.level[slot] != UNKNOWN
            if is_known.any():
                shift += values.effects[:, span][:, groups.level[slot]] * (groups.covariates[slot] * is_known)
        if groups.deviate.any():
            shift += groups.deviate * self.unknown_sd(values, rows)
        return shift
