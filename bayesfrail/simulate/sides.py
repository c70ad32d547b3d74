"""Rows to simulate that have side predictors: laws of their own, or effects that change."""

from dataclasses import dataclass, replace

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions import hazard_segments
from bayesfrail.distributions.hazard_segments import Leg
from bayesfrail.formula.extensions import CURE
from bayesfrail.model.routes import Routes
from bayesfrail.simulate.population import Population


@dataclass(frozen=True)
class _Changing(Population):
    """A row's baseline holds its changing effects, whose ``log_ratios`` are periods by rows."""

    knots: list[float]
    log_ratios: Array

    def _legs(self, rows: Array | slice) -> list[Leg[Array | slice]]:
        return [Leg(np.array(start), rows, own[rows]) for start, own in zip([0.0, *self.knots], self.log_ratios)]

    def _baseline_log_cumhaz(self, rows: Array | slice, time: Array) -> Array:
        return hazard_segments.log_cumhaz(self._legs(rows), super()._baseline_log_cumhaz, time)

    def _baseline_inverse(self, rows: Array | slice, log_cumhaz: Array) -> Array:
        return hazard_segments.inverse(
            self._legs(rows), super()._baseline_log_cumhaz, super()._baseline_inverse, log_cumhaz
        )


def with_sides(steady: Population, routes: Routes, beta: Array, covariates: Array) -> Population:
    """From the population of the ``steady`` predictor alone, one value of ``beta``, and the centred covariates."""
    population = steady
    if routes.moved:
        phi = steady.baseline.moved(steady.phi[steady.stratum], routes.moves(beta, covariates), steady.log_unit)
        population = replace(steady, phi=phi, stratum=np.arange(len(phi)))
    if routes.knots:
        log_ratios = np.array(routes.by_period(beta, covariates))
        population = _Changing(**vars(population), knots=routes.knots, log_ratios=log_ratios)
    if routes.has_cure:
        population = replace(population, cure_logit=routes.of_parameter(CURE, beta, covariates))
    return population
