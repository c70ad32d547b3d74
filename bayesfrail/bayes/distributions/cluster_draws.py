"""Drawing a clustered random variable: new frailties and outcomes, in NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesfrail._runtime.slices import end_to_end
from bayesfrail._types import Array
from bayesfrail.bayes.distributions.arguments import Arguments, Statement, as_columns
from bayesfrail.data.multi_event import SeveralData
from bayesfrail.errors import DataError
from bayesfrail.likelihood.parametric import JointLaws, Laws
from bayesfrail.simulate.competing_risks import Rivals
from bayesfrail.simulate.population import Population, with_sides
from bayesfrail.simulate.schedule import Schedule


def _population(laws: Laws, given: Arguments) -> Population:
    """From the arrays of one event, whose offset holds any group effects."""
    predictor = laws.routes.steady(given.beta, given.covariates) + given.offset
    if any(np.isnan(values).any() for values in (given.phi, given.beta, predictor)):
        raise ValueError("Cannot draw: the linear predictor is NaN, or a baseline's parameter is out of its range.")
    steady = Population(laws.baseline, given.phi, given.stratum, predictor, laws.effects, float(given.log_unit))
    return with_sides(steady, laws.routes, given.beta, given.covariates)


@dataclass(frozen=True)
class _Draw:
    """New frailties and outcomes, in NumPy."""

    laws: Laws
    estimated_censoring: bool

    def _schedule(self, given: Arguments, rng: np.random.Generator) -> Schedule:
        rows = len(given.cluster)
        start = given.start if given.start.size else None

        def own_or_drawn(values: Array) -> Array:
            return values if len(values) == rows else rng.choice(values, rows)

        if self.estimated_censoring:
            limit = own_or_drawn(given.censoring_time) + (0.0 if start is None else start)
        elif len(given.censoring_time) in (1, rows):
            limit = np.broadcast_to(given.censoring_time, rows)
        else:
            raise DataError(f"There are {len(given.censoring_time):,} censoring times for {rows:,} rows.")
        if self.laws.has_intervals:
            return Schedule(limit, visits=given.visits, coarse=own_or_drawn(given.between_visits) > 0)
        if start is not None and (limit <= start).any():
            early = np.flatnonzero(limit <= start)
            raise DataError(f"The censoring time is not after the start in {early.size:,} rows, first in {early[0]}.")
        return Schedule(limit, start)

    def __call__(self, rng: np.random.Generator, *arrays: Array) -> Array:
        laws = self.laws
        given = Arguments(*arrays)
        laws.frailty.check_each(given.theta)
        population = _population(laws, given.with_groups_in_offset())
        schedule = self._schedule(given, rng)
        entry = schedule.start if laws.delayed_entry else None
        frailty = population.frailties(laws.frailty, given.theta, given.cluster, entry, rng)
        return as_columns(population.observe(frailty, schedule, rng), laws.has_intervals)


@dataclass(frozen=True)
class _JointDraw(_Draw):
    """The same for several events, whose rows are stacked. Each row ends with the first of them."""

    laws: JointLaws
    one_clock: bool

    def _populations(self, given: Arguments) -> Iterator[Population]:
        count = len(self.laws.parts)
        phis = end_to_end(own.strata * own.columns for own in self.laws.sizes)
        strata = end_to_end(own.strata for own in self.laws.sizes)
        coefficients = end_to_end(own.coefficients for own in self.laws.sizes)
        rows = end_to_end(len(given.cluster) // count for _ in range(count))
        given = given.with_groups_in_offset()
        for k, laws in enumerate(self.laws.parts):
            own = given._replace(
                beta=given.beta[coefficients[k]],
                phi=np.ascontiguousarray(given.phi[0, phis[k]]).reshape(-1, laws.baseline.size),
                offset=given.offset[rows[k]],
                covariates=given.covariates[coefficients[k], rows[k]],
                stratum=given.stratum[rows[k]] - strata[k].start,
                log_unit=np.ravel(given.log_unit)[k],
            )
            yield _population(laws, own)

    def __call__(self, rng: np.random.Generator, *arrays: Array) -> Array:
        laws = self.laws
        given = Arguments(*arrays)
        count = len(laws.parts)
        theta, others = np.split(given.theta, [1])
        laws.frailty.check_each(theta)
        loadings = np.append(1.0, others) if others.size else np.ones(count)
        rivals = Rivals(list(self._populations(given)), loadings, np.ones(count, bool), self.one_clock)
        schedule = self._schedule(given, rng)
        cluster, *_ = np.split(given.cluster, count)
        entry = schedule.split(count)[0].start if laws.delayed_entry else None
        frailty = rivals.frailties(laws.frailty, theta, cluster, entry, rng)
        return as_columns(rivals.observe(frailty, schedule, rng), bounds=False)


def drawer(statement: Statement) -> _Draw:
    """The function of a generator and of the ``Arguments``, as arrays, that gives the observed matrix."""
    if statement.source is not None and isinstance(statement.laws, JointLaws):
        data = statement.source.model.data
        return _JointDraw(statement.laws, False, one_clock=isinstance(data, SeveralData) and not data.clock_fault)
    return _Draw(statement.laws, statement.estimated_censoring)
