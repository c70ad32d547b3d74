"""Group terms that lie within one another, and what the data say of their effects under a normal likelihood."""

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
from bayesfrail.terms.group_specific import GroupTerm, enclosing_groups, is_nested_in

_PROBES = 8  # that average out what a cluster's rows at one level say of another level
_FEW_LEVELS = 20  # with more, an sd is known well enough that the scale of what it confounds hardly varies
_LEFT_OVER = 1e-8  # the least share of its information that a confounded direction keeps


class GroupNormalApproximation(NamedTuple):
    """Of one chain. Its *slots* are those of its terms, and then its confounded directions.

    Attributes
    ----------
    information, pull
        Slots by slots by the finest levels, and slots by those: the precision, and that times the mean.
    directions, duals
        Each by the coordinates. A point lies ``duals @ (point - origin)`` along the ``directions``.
    origin
    parents
        For each term but the last, the level of the next that each of its own lies in.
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
    """The coefficients and the baseline, near a point at which they are at their mode.

    Attributes
    ----------
    origin : array
    axes, duals : array
        Each by the coordinates: steps of one standard error given the group effects, and what measures along each.
    nearby : Parameters
        A ``step`` along each axis, and then as far back along each.
    step : float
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
    """Latent terms, each within the next.

    Attributes
    ----------
    terms : list of GroupTerm
    n_confounded : int
        How many directions among the coefficients and the baseline are pooled with the effects, as if they were one
        more level above them. They are those that the effects can best make up for.
    """

    terms: list[GroupTerm]
    n_confounded: int = 0

    @property
    def effect_columns(self) -> list[int]:
        return [slot for term in self.terms for slot in term.effect_columns]

    def null_approximation(self, coordinates: int) -> GroupNormalApproximation:
        """The evidence under which nothing is centred, for points of so many coordinates."""
        size = len(self.effect_columns) + self.n_confounded
        levels = self.terms[0].n_levels
        information = np.zeros((size, size, levels))
        confounded = np.arange(len(self.effect_columns), size)
        information[confounded, confounded] = 1 / levels
        nowhere = np.zeros((self.n_confounded, coordinates))
        parents = [np.zeros(term.n_levels, np.int64) for term in self.terms[:-1]]
        return GroupNormalApproximation(
            information, np.zeros((size, levels)), nowhere, nowhere, np.zeros(coordinates), parents
        )


def find_nested_terms(model: Model, n_shared: int) -> list[NestedTerms]:
    """Those of a model that has so many free coefficients and parameters of the baseline."""
    level = model.event.data.rows.required_groups.level_codes
    found: list[list[GroupTerm]] = []
    for term in sorted(model.groups.latent_terms, key=lambda term: -term.n_levels):
        terms = next((terms for terms in found if is_nested_in(level(terms[-1]), level(term))), [])
        if not terms:
            found.append(terms)
        terms.append(term)
    *others, coarsest = sorted(found, key=lambda terms: -terms[-1].n_levels)
    top = [term for term in coarsest if term.n_levels == coarsest[-1].n_levels <= _FEW_LEVELS]
    wanted = (
        sum(len(term.effect_columns) for term in top) + 1 if top else 0
    )  # one more, for a covariate of whole groups
    return [*map(NestedTerms, others), NestedTerms(coarsest, min(wanted, n_shared))]


class GroupLikelihoodApproximator:
    """Finds a chain's evidence near ``one`` value of the parameters, from a likelihood ``without_covariates``."""

    def __init__(self, model: Model, chain: NestedTerms, likelihood: ParametricLikelihood, one: Parameters) -> None:
        self._model = model
        self._chain = chain
        self._likelihood = likelihood
        self._one = one
        self._groups = model.event.data.rows.required_groups
        self._covariates = self._groups.covariates[chain.effect_columns]
        self._level = self._groups.level_codes(chain.terms[0])

    def _by_level(self, by_predictor: Array) -> Array:
        """Slots by levels: the derivatives in the effects."""
        return np.array([np.bincount(self._level, covariate * by_predictor) for covariate in self._covariates])

    def _point(self, one: Parameters) -> tuple[Array, BaselineAndAncillary, Array]:
        (predictor,) = self._model.event.linear_predictor(one, self._model.event.data.rows)
        return predictor, BaselineAndAncillary(one.phi[0], one.beta[0]), one.theta_and_loadings[0]

    def _gradient(self, one: Parameters) -> Array:
        _, slopes = self._likelihood.loglik_and_gradient(*self._point(one))
        return _finite(self._by_level(slopes.grad_predictor))

    def _information(self) -> Array:
        """Levels by slots by slots. All the levels are moved at once, with random signs."""
        model = self._model
        levels = self._chain.terms[0].n_levels
        is_apart = model.frailty is NO_FRAILTY or is_nested_in(model.event.data.cluster, self._level)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (1 if is_apart else _PROBES, levels))
        point = self._point(self._one)
        information = np.zeros((len(self._covariates), len(self._covariates), levels))
        for signs in probes:
            for k, covariate in enumerate(self._covariates):
                change = self._likelihood.hessian_vector_product(*point, signs[self._level] * covariate)
                information[k] -= signs * self._by_level(change.grad_predictor) / len(probes)
        values, axes = np.linalg.eigh(_finite(information).T)
        return axes * np.maximum(values, 0)[:, None] @ axes.swapaxes(1, 2)

    def _effects(self) -> Array:
        """Slots by levels."""
        (effects,) = self._one.required_groups.effects
        spans = self._model.groups.effect_slices
        return np.array(
            [
                effects[spans[slot]][enclosing_groups(self._level, self._groups.level[slot])]
                for slot in self._chain.effect_columns
            ]
        )

    def _confounded(self, information: Array, near: ModeNeighbourhood) -> tuple[Array, Array, Array]:
        """Axes by directions; levels by slots by directions, their information with the effects; and their own."""
        gradients = [self._gradient(near.perturbed_parameters.take([k])) for k in range(len(near.perturbed_parameters))]
        ahead, behind = np.split(np.array(gradients), 2)
        cross = (behind - ahead).T / (2 * near.step_size)
        inverse = np.linalg.pinv(information, _LEFT_OVER, hermitian=True)
        cross = information @ inverse @ cross  # without rounding errors in what the data cannot tell
        shares, directions = linalg.eigh((cross.swapaxes(1, 2) @ inverse @ cross).sum(axis=0))
        chosen = slice(-self._chain.n_confounded, None)
        return directions[:, chosen], cross @ directions[:, chosen], np.maximum(shares[chosen] + _LEFT_OVER, 1)

    @np.errstate(all="ignore")
    def approximate(self, coordinates: int, near: ModeNeighbourhood | None) -> GroupNormalApproximation:
        """Without a neighbourhood, the confounded directions are left alone."""
        found = self._chain.null_approximation(coordinates)
        own = slice(len(self._chain.effect_columns))
        others = slice(own.stop, None)
        information = self._information()
        found.information[own, own] = information.T
        found.precision_times_mean[own] = self._gradient(self._one)
        if near is not None and self._chain.n_confounded:
            directions, cross, precision = self._confounded(information, near)
            found.information[others, own] = cross.T
            found.information[own, others] = cross.T.swapaxes(0, 1)
            found.information[others, others] *= precision[:, None]
            found = found._replace(
                confounded_directions=directions.T @ near.axes,
                dual_basis=directions.T @ near.dual_basis,
                origin=near.origin,
            )
        found.precision_times_mean[:] += (found.information[:, own] * self._effects()).sum(axis=1)
        levels = [self._groups.level_codes(term) for term in self._chain.terms]
        return found._replace(parent_levels=[enclosing_groups(fine, coarse) for fine, coarse in pairwise(levels)])
