"""Laplace's approximation to the integral over the latent group effects, and its gradient.

With ``f`` the log-likelihood given the deviates ``u``, and ``H`` the identity plus its information in them, that is

    f(u) - u'u / 2 - log(det H) / 2

at the mode of the first two terms. The derivative of ``log det H`` is that of the trace of ``V H``, where ``V`` is the
inverse of ``H`` and is held still. How the mode moves is allowed for by one more solve, whatever the number of
parameters, as in Kristensen, Nielsen, Berg, Skaug and Bell (2016), Journal of Statistical Software 70.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from bayesfrail._types import Array
from bayesfrail.likelihood.laplace_approximation.cholesky import Factor
from bayesfrail.likelihood.laplace_approximation.random_effects_design import Loadings
from bayesfrail.likelihood.parametric import Slopes
from bayesfrail.optimize.line_search import as_far_as_pays
from bayesfrail.terms.group_specific import GroupTerm, homes, is_within

_MOST_STEPS = 100
_SETTLED = 1e-12  # the squared distance to the mode in standard errors. What is left is allowed for to first order.
_RIDGES = (0.0, *4.0 ** np.arange(20))  # added in turn to an information that is not positive definite
_NODES = {1: 15, 2: 7, 3: 5}  # of the Gauss-Hermite rule along each axis, by the number of a term's slots


class Conditional(ABC):
    """The log-likelihood at given predictors, group effects and all.

    Attributes
    ----------
    value : float
    terms : array
        By unit, weighted. Any part that does not depend on the predictors may be left out.
    slopes : Slopes
    """

    value: float
    terms: Array
    slopes: Slopes

    @abstractmethod
    def change(self, direction: Array) -> Slopes:
        """The derivative of ``slopes`` along a direction of the predictors."""

    @abstractmethod
    def information(self, loadings: Loadings) -> Array:
        """Minus the Hessian in the deviates, on their pattern."""

    @abstractmethod
    def trace_slopes(self, loadings: Loadings, matrix: Array) -> tuple[Slopes, Array]:
        """The derivatives of the trace of a matrix times ``information``; and those in the loadings."""

    def expected_events(self) -> Array | None:
        """Return each row's weighted cumulative hazard times its frailty's conditional mean, ``(n_rows,)``.

        It is None unless the rows' likelihoods, given the frailties, are Poisson's in the predictors.
        """
        return None


class Response(NamedTuple):
    """A change to the slopes with the mode following it, and the move of the mode."""

    slopes: Slopes
    move: Array

    def plus(self, other: "Response") -> "Response":
        return Response(self.slopes.plus(other.slopes), self.move + other.move)


class Mode:
    """Some deviates, and what is known there. ``at`` gives the likelihood from what they add to the predictors."""

    def __init__(self, at: Callable[[Array], Conditional], loadings: Loadings, deviates: Array) -> None:
        self._at = at
        self.loadings = loadings
        self.deviates = deviates
        self.given = at(loadings.forward(deviates))
        self.height = self.given.value - deviates @ deviates / 2

    @cached_property
    def gradient(self) -> Array:
        """Of the ``height``."""
        return self.loadings.back(self.given.slopes.by_predictor) - self.deviates

    @cached_property
    def _information(self) -> Array:
        information = self.given.information(self.loadings)
        information[self.loadings.design.pattern.diagonal] += 1
        return information

    @cached_property
    def _ridged(self) -> tuple[Factor, float] | None:
        pattern = self.loadings.design.pattern
        for ridge in _RIDGES:
            information = self._information.copy()
            information[pattern.diagonal] += ridge
            factor = pattern.factorise(information)
            if factor is not None:
                return factor, ridge
        return None

    @property
    def factor(self) -> Factor:
        """Of ``H``."""
        assert self._ridged is not None
        return self._ridged[0]

    @cached_property
    def _step(self) -> Array:
        return self.factor.solve(self.gradient)

    @property
    def polished(self) -> Array:
        """The deviates after one more step, which leaves only rounding error if they have ``settled``."""
        return self.deviates + self._step

    def _next(self) -> "Mode | None":
        """After as much of a Newton step as pays."""

        def moved_by(share: float) -> Mode:
            return Mode(self._at, self.loadings, self.deviates + share * self._step)

        return as_far_as_pays(self, moved_by, lambda mode: mode.height, cancelled=len(self.loadings.values))

    def settled(self) -> "Mode | None":
        """The mode itself, by Newton's method from here; or None if it cannot be found."""
        mode: Mode | None = self
        for _ in range(_MOST_STEPS):
            if mode is None or not math.isfinite(mode.height) or mode._ridged is None:
                break
            if mode.gradient @ mode._step < _SETTLED:
                _, ridge = mode._ridged
                return None if ridge else mode
            mode = mode._next()
        return None

    def respond(self, extra: Slopes, gradient: Array | float = 0.0) -> Response:
        """To a change in the slopes at fixed deviates, and to any ``gradient`` in the deviates besides."""
        move = self.factor.solve(self.loadings.back(extra.by_predictor) + gradient)
        return Response(extra.plus(self.given.change(self.loadings.forward(move))), move)

    @cached_property
    def _of_determinant(self) -> tuple[Slopes, Array]:
        """The derivatives of ``-log(det H) / 2`` at fixed deviates."""
        slopes, by_loadings = self.given.trace_slopes(self.loadings, self.factor.inverse())
        return slopes.times(-0.5), -0.5 * by_loadings

    @cached_property
    def value(self) -> float:
        """The approximation."""
        slopes, _ = self._of_determinant
        still_to_gain = (self.gradient / 2 + self.loadings.back(slopes.by_predictor)) @ self._step
        return float(self.height - self.factor.log_determinant / 2 + still_to_gain)

    @cached_property
    def total(self) -> Response:
        """The derivatives of the ``value``."""
        slopes, _ = self._of_determinant
        response = self.respond(slopes, self.gradient)
        return Response(response.slopes.plus(self.given.slopes), response.move)

    def by_loadings(self, total: Response) -> Array:
        """Rows by slots: the derivatives of the ``value``, from its others."""
        deviate = self.loadings.design.deviate
        _, of_determinant = self._of_determinant
        through_predictors = total.slopes.by_predictor[:, None] * self.deviates[deviate]
        through_mode = self.given.slopes.by_predictor[:, None] * total.move[deviate]
        return of_determinant + through_predictors + through_mode

    def _quadrature_error(self, own: Array, blocks: Array, gain_by_level: Callable[[Array], Array]) -> float:
        """Return the log of the integral over one term's deviates, given all the others, less its approximation.

        ``own``, ``(n_levels, size)``, indexes those deviates, and ``blocks``, ``(n_levels, size, size)``, is their part
        of ``H``. ``gain_by_level`` takes all the deviates and gives each level's rise in log-likelihood from the mode.
        """
        size = own.shape[1]
        spreads = np.linalg.inv(np.linalg.cholesky(blocks)).swapaxes(1, 2)
        nodes, weights = special.roots_hermitenorm(_NODES[size])
        logs = []
        for chosen in map(list, product(range(len(nodes)), repeat=size)):
            deviates = self.deviates.copy()
            deviates[own] += spreads @ nodes[chosen]
            gain = gain_by_level(deviates) - (deviates[own] ** 2 - self.deviates[own] ** 2).sum(axis=1) / 2
            logs.append(gain + np.sum(nodes[chosen] ** 2 / 2 + np.log(weights[chosen] / weights.sum())))
        return float(special.logsumexp(np.nan_to_num(logs, nan=-np.inf), axis=0).sum())

    def _error_of_whole_units(self, own: Array, level_of_unit: Array) -> float:
        """Return the quadrature's correction for a term each of whose levels holds whole units."""

        def gain_by_level(deviates: Array) -> Array:
            return np.bincount(level_of_unit, self._at(self.loadings.forward(deviates)).terms - self.given.terms)

        blocks = self._information[self.loadings.design.pattern.places(own[:, :, None], own[:, None, :])]
        return self._quadrature_error(own, blocks, gain_by_level)

    def _error_given_frailties(self, own: Array, level: Array, loadings: Array, expected: Array) -> float:
        """Return roughly the quadrature's correction for a term that cuts across clusters.

        With each frailty held at its conditional mean, the rows have Poisson likelihoods with means ``expected``.
        ``level`` and ``expected`` are ``(n_rows,)``, and ``loadings``, the term's own, ``(n_rows, size)``.
        """
        events = expected + self.given.slopes.by_predictor

        def gain_by_level(deviates: Array) -> Array:
            shift = self.loadings.forward(deviates - self.deviates)
            return np.bincount(level, events * shift - expected * np.expm1(shift))

        sums = [[np.bincount(level, expected * one * other) for one in loadings.T] for other in loadings.T]
        return self._quadrature_error(own, np.eye(own.shape[1]) + np.transpose(sums), gain_by_level)

    @cached_property
    def errors(self) -> dict[GroupTerm, float]:
        """What adaptive Gauss-Hermite quadrature adds to the ``value``, for each term that holds whole units."""
        design = self.loadings.design
        return {
            term: self._error_of_whole_units(design.deviates_of(term), homes(design.unit, level))
            for term, level in zip(design.terms, design.levels)
            if len(term.slots) in _NODES and is_within(design.unit, level)
        }

    def rough_errors(self) -> dict[GroupTerm, float]:
        """Return ``errors`` with rough ones added, under proportional hazards, for terms that cut across clusters."""
        design = self.loadings.design
        errors = dict(self.errors)
        expected = self.given.expected_events()
        for term, level, slots in zip(design.terms, design.levels, design.slots):
            if term not in errors and len(term.slots) in _NODES and expected is not None:
                loadings = self.loadings.values[:, slots]
                errors[term] = self._error_given_frailties(design.deviates_of(term), level, loadings, expected)
        return errors
