"""Centring each group's effects by the information that it has.

With the likelihood taken as normal, the deviates have a normal law given the standard deviations and correlations. What
is sampled is their distance from its mean, in its own standard deviations. For a group without information that is the
non-centred form, and for one with much it is the centred one. It is only a change of variables: a poor approximation
slows the sampler, but leaves the posterior as it is.

The law of a chain's deviates is found by eliminating them from the finest level to the coarsest, so the work is linear
in the levels. It takes no account of the other chains. With few groups, the baseline's level and some coefficients are
only as well known as the groups are alike, so they are eliminated last, and centred in the same way.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.bayes.model.priors import group_variables
from bayesfrail.bayes.model.priors.model_priors import concatenate_last_axis
from bayesfrail.bayes.sampling.geometry.nested_terms import (
    GroupLikelihoodApproximator,
    GroupNormalApproximation,
    ModeNeighbourhood,
    NestedTerms,
    find_nested_terms,
)
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.model.layout import ParameterLayout, Role
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters

_Matrix = list[list[TensorVariable]]  # each entry is by level


class CentringResult(NamedTuple):
    """The deviates by their blocks' names, what to add to the coordinates before them, and the log Jacobian."""

    standardized_effects: dict[str, TensorVariable]
    dense_shift: TensorVariable
    log_jacobian: TensorVariable


class _Eliminated(NamedTuple):
    """A term's rows of the system, each from its diagonal on, and its root. The pull is a last column."""

    rows: _Matrix
    root: _Matrix


def _in_deviates(system: _Matrix, root: _Matrix) -> _Matrix:
    """With the first slots' effects written as ``root`` times their deviates, and with those deviates' prior."""
    size = len(root)

    def turned(entries: Sequence[TensorVariable]) -> list[TensorVariable]:
        own = [sum(root[k][column] * entries[k] for k in range(column, size)) for column in range(size)]
        return [*own, *entries[size:]]

    by_column = [turned(column) for column in zip(*map(turned, system))]
    result = [list(row) for row in zip(*by_column)]
    for k in range(size):
        result[k][k] = result[k][k] + 1
    return result


def _eliminate(system: _Matrix, count: int) -> tuple[_Matrix, _Matrix]:
    """The first rows as Gaussian elimination leaves them, and the system of the other slots."""
    rows = []
    for _ in range(count):
        first, *others = system
        pivot, *rest = first
        rows.append(first)
        system = [[entry - lead / pivot * above for entry, above in zip(row, rest)] for lead, *row in others]
    return rows, system


def _added_up(values: TensorVariable, parent: TensorVariable, levels: int) -> TensorVariable:
    *leading, _ = values.shape
    return pt.zeros((*leading, levels), "float64")[..., parent].inc(values)


def _substitute(rows: _Matrix, standard: Sequence[TensorVariable], above: list[TensorVariable]) -> list[TensorVariable]:
    """The variables of some eliminated rows, from what is sampled for them and from the slots ``above``."""
    own: list[TensorVariable] = []
    for (pivot, *couplings, pull), sampled in reversed(list(zip(rows, standard))):
        mean = (pull - sum(entry * later for entry, later in zip(couplings, [*own, *above]))) / pivot
        own.insert(0, mean + sampled / pt.sqrt(pivot))
    return own


def _log_jacobian(rows: _Matrix) -> TensorVariable:
    return -sum(pt.log(pivot).sum() for pivot, *_ in rows) / 2


def _placeholder(values: Array) -> TensorVariable:
    return pt.tensor(shape=values.shape, dtype=values.dtype)


class PartialCentring:
    """That of one model's latent terms, or of any others with the same ``form``. ``layout`` is of the free variables.

    Attributes
    ----------
    dense : int
        The number of coordinates before the deviates.
    shared : array
        The places of the coefficients and of the baseline's parameters.
    inputs : list of TensorVariable
        Whose values ``evidence`` gives.
    """

    def __init__(self, model: Model, layout: ParameterLayout) -> None:
        self._model = model
        self._groups = model.groups
        self._names = {
            slot: block.name
            for slot, block in zip(model.groups.latent_effect_columns, layout.blocks_with_role(Role.GROUP_EFFECTS))
        }
        self.n_dense = layout.size - model.groups.n_effects
        self.population_level_indices = np.flatnonzero(layout.mask(Role.COEFFICIENTS) | layout.mask(Role.BASELINE))
        self._chains = find_nested_terms(model, len(self.population_level_indices)) if model.groups.latent_terms else []
        self._tensors = []
        for chain in self._chains:
            *arrays, parents = chain.null_approximation(self.n_dense)
            self._tensors.append(
                GroupNormalApproximation._make([*map(_placeholder, arrays), list(map(_placeholder, parents))])
            )
        self.approximation_inputs: list[TensorVariable] = [
            tensor for evidence in self._tensors for tensor in evidence.to_list()
        ]

    @property
    def has_confounded_directions(self) -> bool:
        """Whether a neighbourhood would be used."""
        return any(chain.n_confounded for chain in self._chains)

    def sd_and_correlations(self, built: pm.Model) -> list[TensorVariable]:
        """The standard deviations and the correlations that ``pool`` takes, among the variables of a model."""
        each = (self._model.layout.blocks_with_role(role) for role in (Role.GROUP_SDS, Role.CORRELATIONS))
        return [concatenate_last_axis([built[block.name] for block in blocks], (), pt) for blocks in each]

    def graph_key(self) -> object:
        """Equal for models that differ only in their ``evidence``."""
        chains = tuple((*(term.effect_columns for term in chain.terms), chain.n_confounded) for chain in self._chains)
        labels = [label for block in self._groups.parameter_blocks() for label in block.labels]
        return (
            chains,
            tuple(self._groups.latent_effect_columns),
            tuple(self._model.fixed.get(label) for label in labels),
        )

    def _upwards(
        self, chain: NestedTerms, given: GroupNormalApproximation, sd: TensorVariable, cor: TensorVariable
    ) -> Iterator[_Eliminated]:
        """For each term, and last for the confounded directions, which have no root."""
        size = len(chain.effect_columns) + chain.n_confounded
        system = [
            [*(given.information[row, column] for column in range(size)), given.precision_times_mean[row]]
            for row in range(size)
        ]
        for k, term in enumerate(chain.terms):
            if k:
                system = [
                    [_added_up(entry, given.parent_levels[k - 1], term.n_levels) for entry in row] for row in system
                ]
            root = group_variables.covariance_cholesky(self._groups, term, sd, cor, pt)
            by_level = [[pt.as_tensor(entry)[..., None] for entry in row] for row in root]
            rows, system = _eliminate(_in_deviates(system, by_level), len(term.effect_columns))
            yield _Eliminated(rows, by_level)
        rows, _ = _eliminate([[entry.sum(axis=-1, keepdims=True) for entry in row] for row in system], len(system))
        yield _Eliminated(rows, [])

    def transform(
        self, first: TensorVariable, standard: Mapping[str, TensorVariable], sd: TensorVariable, cor: TensorVariable
    ) -> CentringResult:
        """From the ``first`` coordinates and what is sampled for each block of deviates, after any leading axes."""
        found: dict[str, TensorVariable] = {}
        move = log_jacobian = pt.zeros((), "float64")
        for chain, given in zip(self._chains, self._tensors):
            *of_terms, top = self._upwards(chain, given, sd, cor)
            along = [
                (given.dual_basis[k] * (first - given.origin)).sum(axis=-1, keepdims=True) for k in range(len(top.rows))
            ]
            above = _substitute(top.rows, along, [])  # and then the effects of the coarser terms, before those
            move += sum(given.confounded_directions[k] * (above[k] - along[k]) for k in range(len(along)))
            log_jacobian += sum(_log_jacobian(eliminated.rows) for eliminated in (*of_terms, top))
            for k, (rows, root) in reversed(list(enumerate(of_terms))):
                names = [self._names[slot] for slot in chain.terms[k].effect_columns]
                own = _substitute(rows, [standard[name] for name in names], above)
                found |= zip(names, own)
                above = [*group_variables.triangular_matvec(root, own), *above]
                if k:
                    by_level = len(above) - len(along)
                    above[:by_level] = [effect[..., given.parent_levels[k - 1]] for effect in above[:by_level]]
        return CentringResult(found, move, log_jacobian)

    def null_approximation(self) -> tuple[Array, ...]:
        """Values of the ``inputs`` under which nothing is centred."""
        return tuple(part for chain in self._chains for part in chain.null_approximation(self.n_dense).to_list())

    def approximate_likelihood(
        self, likelihood: ParametricLikelihood, one: Parameters, near: ModeNeighbourhood | None
    ) -> tuple[Array, ...]:
        """Values of the ``inputs``, as an ``GroupLikelihoodApproximator`` finds them."""
        by_chain = [
            GroupLikelihoodApproximator(self._model, chain, likelihood, one).approximate(self.n_dense, near)
            for chain in self._chains
        ]
        return tuple(part for evidence in by_chain for part in evidence.to_list())
