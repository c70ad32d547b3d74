"""Drawing a clustered random variable: new frailties and outcomes, in NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array
from bayesfrail.bayes.distributions.arguments import ClusteredRVArguments, ClusteredRVSpec, to_observed_matrix
from bayesfrail.data.multi_event import MultiEventData
from bayesfrail.errors import DataError
from bayesfrail.likelihood.parametric import LikelihoodSpec, MultiEventLikelihoodSpec
from bayesfrail.simulate.competing_risks import CompetingRisksSimulator
from bayesfrail.simulate.population import SingleEventSimulator, with_ancillary_predictors
from bayesfrail.simulate.schedule import ObservationSchedule


def _population(laws: LikelihoodSpec, given: ClusteredRVArguments) -> SingleEventSimulator:
    """From the arrays of one event, whose offset holds any group effects."""
    predictor = laws.predictor_map.main_predictor(given.beta, given.covariates) + given.offset
    if any(np.isnan(values).any() for values in (given.phi, given.beta, predictor)):
        raise ValueError("Cannot draw: the linear predictor is NaN, or a baseline's parameter is out of its range.")
    steady = SingleEventSimulator(
        laws.baseline, given.phi, given.stratum, predictor, laws.effects, float(given.log_unit)
    )
    return with_ancillary_predictors(steady, laws.predictor_map, given.beta, given.covariates)


@dataclass(frozen=True)
class _Draw:
    """New frailties and outcomes, in NumPy."""

    laws: LikelihoodSpec
    estimated_censoring: bool

    def _schedule(self, given: ClusteredRVArguments, rng: np.random.Generator) -> ObservationSchedule:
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
        if self.laws.has_interval_censoring:
            return ObservationSchedule(
                limit, visits=given.visits, is_interval_censored=own_or_drawn(given.between_visits) > 0
            )
        if start is not None and (limit <= start).any():
            early = np.flatnonzero(limit <= start)
            raise DataError(f"The censoring time is not after the start in {early.size:,} rows, first in {early[0]}.")
        return ObservationSchedule(limit, start)

    def __call__(self, rng: np.random.Generator, *arrays: Array) -> Array:
        laws = self.laws
        given = ClusteredRVArguments(*arrays)
        laws.frailty.check_theta_array(given.theta)
        population = _population(laws, given.with_groups_in_offset())
        schedule = self._schedule(given, rng)
        entry = schedule.start if laws.delayed_entry else None
        frailty = population.draw_frailties(laws.frailty, given.theta, given.cluster, entry, rng)
        return to_observed_matrix(population.draw_response(frailty, schedule, rng), laws.has_interval_censoring)


@dataclass(frozen=True)
class _JointDraw(_Draw):
    """The same for several events, whose rows are stacked. Each row ends with the first of them."""

    laws: MultiEventLikelihoodSpec
    one_clock: bool

    def _populations(self, given: ClusteredRVArguments) -> Iterator[SingleEventSimulator]:
        count = len(self.laws.event_specs)
        phis = consecutive_slices(own.n_strata * own.n_phi_columns for own in self.laws.sizes)
        strata = consecutive_slices(own.n_strata for own in self.laws.sizes)
        coefficients = consecutive_slices(own.n_coefficients for own in self.laws.sizes)
        rows = consecutive_slices(len(given.cluster) // count for _ in range(count))
        given = given.with_groups_in_offset()
        for k, laws in enumerate(self.laws.event_specs):
            own = given._replace(
                beta=given.beta[coefficients[k]],
                phi=np.ascontiguousarray(given.phi[0, phis[k]]).reshape(-1, laws.baseline.n_parameters),
                offset=given.offset[rows[k]],
                covariates=given.covariates[coefficients[k], rows[k]],
                stratum=given.stratum[rows[k]] - strata[k].start,
                log_unit=np.ravel(given.log_unit)[k],
            )
            yield _population(laws, own)

    def __call__(self, rng: np.random.Generator, *arrays: Array) -> Array:
        laws = self.laws
        given = ClusteredRVArguments(*arrays)
        count = len(laws.event_specs)
        theta, others = np.split(given.theta, [1])
        laws.frailty.check_theta_array(theta)
        loadings = np.append(1.0, others) if others.size else np.ones(count)
        rivals = CompetingRisksSimulator(list(self._populations(given)), loadings, np.ones(count, bool), self.one_clock)
        schedule = self._schedule(given, rng)
        cluster, *_ = np.split(given.cluster, count)
        entry = schedule.split_by_event(count)[0].start if laws.delayed_entry else None
        frailty = rivals.draw_frailties(laws.frailty, theta, cluster, entry, rng)
        return to_observed_matrix(rivals.draw_response(frailty, schedule, rng), bounds=False)


def make_draw_function(statement: ClusteredRVSpec) -> _Draw:
    """The function of a generator and of the ``ClusteredRVArguments``, as arrays, that gives the observed matrix."""
    if statement.formula_metadata is not None and isinstance(statement.likelihood_spec, MultiEventLikelihoodSpec):
        data = statement.formula_metadata.model.data
        return _JointDraw(
            statement.likelihood_spec,
            False,
            one_clock=isinstance(data, MultiEventData) and not data.time_scale_mismatch,
        )
    return _Draw(statement.likelihood_spec, statement.is_censoring_estimated)
