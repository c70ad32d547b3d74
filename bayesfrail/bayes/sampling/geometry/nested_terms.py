"""Nested group-specific terms, and a normal approximation to the likelihood of their effects.

The *latent* terms, whose effects are sampled and not integrated out, are sorted into *nestings*, in which each term
lies within the next, as wards within hospitals. In the shapes, ``n_columns`` counts a nesting's random-effect columns,
``n_levels`` its finest term's levels, and ``n_dense`` the sampled coordinates other than the group effects.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesfrail._types import Array, ArrayOrTensor
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.likelihood.parametric import BaselineAndAncillary, ParametricLikelihood
from bayesfrail.model.model import Model
from bayesfrail.model.parameters import Parameters
from bayesfrail.terms.base import RandomTerm
from bayesfrail.terms.group_specific import enclosing_groups, is_nested_in

_N_PROBES = 8  # random sign vectors, to average out the coupling of levels that share a cluster
_FEW_LEVELS = 20  # with more, an sd is known well enough that the scale of what it confounds hardly varies
_MIN_SHARE_LEFT = 1e-8  # the least share of its information that a confounded direction keeps


class GroupNormalApproximation(NamedTuple):
    """The normal approximation for one nesting, in ``size`` unknowns: its columns, then its confounded directions.

    Attributes
    ----------
    information, precision_times_mean
        The precision, ``(size, size, n_levels)``, and the precision times the mean, ``(size, n_levels)``.
    confounded_directions, dual_basis, origin
        A point lies ``dual_basis @ (point - origin)`` along the directions. The first two are ``(n_confounded,
        n_dense)``, and ``origin`` is ``(n_dense,)``.
    parent_levels
        For each term but the last, the level of the next term that each of its levels lies in.
    """

    information: ArrayOrTensor
    precision_times_mean: ArrayOrTensor
    confounded_directions: ArrayOrTensor
    dual_basis: ArrayOrTensor
    origin: ArrayOrTensor
    parent_levels: list[ArrayOrTensor]

    def to_list(self) -> list[ArrayOrTensor]:
        return [
            self.information,
            self.precision_times_mean,
            self.confounded_directions,
            self.dual_basis,
            self.origin,
            *self.parent_levels,
        ]


class ModeNeighbourhood(NamedTuple):
    """Small steps in the coefficients and the baseline's parameters, about a point at which they are at their mode.

    Attributes
    ----------
    origin : array
        The point, ``(n_dense,)``.
    axes, dual_basis : array
        Steps of one standard error given the group effects, and the rows that measure a displacement along them. Both
        are ``(n_axes, n_dense)``.
    perturbed_parameters : Parameters
        The ``2 * n_axes`` parameter sets at ``step_size`` along each axis, and then at ``-step_size``.
    """

    origin: Array
    axes: Array
    dual_basis: Array
    perturbed_parameters: Parameters
    step_size: float


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, posinf=0, neginf=0)


@dataclass(frozen=True)
class NestedTerms:
    """A nesting: latent terms, each within the next.

    ``n_confounded`` directions among the coefficients and the baseline are partially centred with the effects, as if
    they were one more level above them. They are the directions that the effects can best make up for.
    """

    terms: list[RandomTerm]
    n_confounded: int = 0

    @property
    def effect_columns(self) -> list[int]:
        return [column for term in self.terms for column in term.effect_columns]

    def null_approximation(self, n_dense: int) -> GroupNormalApproximation:
        """Return the approximation that carries no information, under which the effects are non-centred."""
        size = len(self.effect_columns) + self.n_confounded
        n_levels = self.terms[0].n_levels
        information = np.zeros((size, size, n_levels))
        confounded = np.arange(len(self.effect_columns), size)
        information[confounded, confounded] = 1 / n_levels
        no_directions = np.zeros((self.n_confounded, n_dense))
        parents = [np.zeros(term.n_levels, np.int64) for term in self.terms[:-1]]
        return GroupNormalApproximation(
            information, np.zeros((size, n_levels)), no_directions, no_directions, np.zeros(n_dense), parents
        )


def find_nested_terms(model: Model, n_population_level: int) -> list[NestedTerms]:
    """Sort the latent terms into nestings. Only the coarsest nesting may have confounded directions.

    ``n_population_level``, the number of free coefficients and baseline parameters, caps the number of directions.
    """
    level = model.event.data.rows.required_groups.level_codes
    nestings: list[list[RandomTerm]] = []
    for term in sorted(model.groups.latent_terms, key=lambda term: -term.n_levels):
        terms = next((terms for terms in nestings if is_nested_in(level(terms[-1]), level(term))), [])
        if not terms:
            nestings.append(terms)
        terms.append(term)
    *others, coarsest = sorted(nestings, key=lambda terms: -terms[-1].n_levels)
    top = [term for term in coarsest if term.n_levels == coarsest[-1].n_levels <= _FEW_LEVELS]
    # One direction for each column of the top terms, and one more for a covariate that is constant within groups.
    n_confounded = sum(len(term.effect_columns) for term in top) + 1 if top else 0
    return [*map(NestedTerms, others), NestedTerms(coarsest, min(n_confounded, n_population_level))]


class GroupLikelihoodApproximator:
    """The calculation of a nesting's normal approximation about one parameter set.

    ``likelihood`` comes from ``ParametricLikelihood.for_external_predictor``.
    """

    def __init__(
        self, model: Model, nesting: NestedTerms, likelihood: ParametricLikelihood, parameters: Parameters
    ) -> None:
        self._model = model
        self._nesting = nesting
        self._likelihood = likelihood
        self._parameters = parameters
        self._groups = model.event.data.rows.required_groups
        self._covariates = self._groups.covariates[nesting.effect_columns]
        self._level = self._groups.level_codes(nesting.terms[0])
        self._n_levels = nesting.terms[0].n_levels

    def _grad_effects(self, grad_predictor: Array) -> Array:
        """Return the gradient in the effects, ``(n_columns, n_levels)``, from the gradient in each row's predictor."""
        return np.array([np.bincount(self._level, x * grad_predictor, self._n_levels) for x in self._covariates])

    def _likelihood_arguments(self, parameters: Parameters) -> tuple[Array, BaselineAndAncillary, Array]:
        (predictor,) = self._model.event.linear_predictor(parameters, self._model.event.data.rows)
        return predictor, BaselineAndAncillary(parameters.phi[0], parameters.beta[0]), parameters.theta_and_loadings[0]

    def _gradient(self, parameters: Parameters) -> Array:
        _, gradient = self._likelihood.loglik_and_gradient(*self._likelihood_arguments(parameters))
        return _finite(self._grad_effects(gradient.grad_predictor))

    def _information(self) -> Array:
        """Return minus the Hessian's diagonal blocks, ``(n_levels, n_columns, n_columns)``, made semidefinite.

        Each Hessian-vector product perturbs all the levels at once, with random signs.
        """
        model = self._model
        n_levels = self._n_levels
        is_block_diagonal = model.frailty is NO_FRAILTY or is_nested_in(model.event.data.cluster, self._level)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (1 if is_block_diagonal else _N_PROBES, n_levels))
        arguments = self._likelihood_arguments(self._parameters)
        information = np.zeros((len(self._covariates), len(self._covariates), n_levels))
        for signs in probes:
            for k, covariate in enumerate(self._covariates):
                change = self._likelihood.hessian_vector_product(*arguments, signs[self._level] * covariate)
                information[k] -= signs * self._grad_effects(change.grad_predictor) / len(probes)
        values, axes = np.linalg.eigh(_finite(information).T)
        return axes * np.maximum(values, 0)[:, None] @ axes.swapaxes(1, 2)

    def _effects(self) -> Array:
        """Return the effects that apply to each of the finest levels, ``(n_columns, n_levels)``."""
        (effects,) = self._parameters.required_groups.effects
        spans = self._model.groups.effect_slices
        return np.array(
            [
                effects[spans[column]][enclosing_groups(self._level, self._groups.level[column], self._n_levels)]
                for column in self._nesting.effect_columns
            ]
        )

    def _confounded_directions(
        self, information: Array, neighbourhood: ModeNeighbourhood
    ) -> tuple[Array, Array, Array]:
        """Return the confounded directions, their cross information with the effects, and their precisions.

        The shapes are ``(n_axes, n_confounded)``, ``(n_levels, n_columns, n_confounded)`` and ``(n_confounded,)``.
        """
        gradients = [
            self._gradient(neighbourhood.perturbed_parameters.take([k]))
            for k in range(len(neighbourhood.perturbed_parameters))
        ]
        ahead, behind = np.split(np.array(gradients), 2)
        cross = (behind - ahead).T / (2 * neighbourhood.step_size)
        inverse = np.linalg.pinv(information, _MIN_SHARE_LEFT, hermitian=True)
        cross = information @ inverse @ cross  # without rounding errors in what the data cannot tell
        shares, directions = linalg.eigh((cross.swapaxes(1, 2) @ inverse @ cross).sum(axis=0))
        chosen = slice(-self._nesting.n_confounded, None)
        return directions[:, chosen], cross @ directions[:, chosen], np.maximum(shares[chosen] + _MIN_SHARE_LEFT, 1)

    @np.errstate(all="ignore")
    def approximate(self, n_dense: int, neighbourhood: ModeNeighbourhood | None) -> GroupNormalApproximation:
        """Return the normal approximation. Without a ``neighbourhood``, the confounded directions are left alone."""
        result = self._nesting.null_approximation(n_dense)
        columns = slice(len(self._nesting.effect_columns))
        confounded = slice(columns.stop, None)
        information = self._information()
        result.information[columns, columns] = information.T
        result.precision_times_mean[columns] = self._gradient(self._parameters)
        if neighbourhood is not None and self._nesting.n_confounded:
            directions, cross, precision = self._confounded_directions(information, neighbourhood)
            result.information[confounded, columns] = cross.T
            result.information[columns, confounded] = cross.T.swapaxes(0, 1)
            result.information[confounded, confounded] *= precision[:, None]
            result = result._replace(
                confounded_directions=directions.T @ neighbourhood.axes,
                dual_basis=directions.T @ neighbourhood.dual_basis,
                origin=neighbourhood.origin,
            )
        result.precision_times_mean[:] += (result.information[:, columns] * self._effects()).sum(axis=1)
        level = self._groups.level_codes
        pairs = pairwise(self._nesting.terms)
        parents = [enclosing_groups(level(fine), level(coarse), fine.n_levels) for fine, coarse in pairs]
        return result._replace(parent_levels=parents)
