"""Drawing from a clustered random variable in NumPy: new frailties, and then new responses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesfrail._runtime.slices import consecutive_slices
from bayesfrail._types import Array
from bayesfrail.bayes.distributions.arguments import ClusteredRVArguments, ClusteredRVSpec, to_observed_matrix
from bayesfrail.errors import DataError
from bayesfrail.likelihood.parametric import LikelihoodSpec, MultiEventLikelihoodSpec
from bayesfrail.simulate.competing_risks import CompetingRisksSimulator
from bayesfrail.simulate.schedule import ObservationSchedule
from bayesfrail.simulate.single_event import SingleEventSimulator, with_ancillary_predictors


def _event_simulator(spec: LikelihoodSpec, arguments: ClusteredRVArguments) -> SingleEventSimulator:
    """Return the simulator of one event. The offset in ``arguments`` must already include any group effects."""
    predictor = spec.predictor_map.main_predictor(arguments.beta, arguments.columns.covariates) + arguments.offset
    if any(np.isnan(values).any() for values in (arguments.phi, arguments.beta, predictor)):
        raise ValueError("Cannot draw: the linear predictor is NaN, or a baseline's parameter is out of its range.")
    simulator = SingleEventSimulator(
        spec.baseline, arguments.phi, arguments.columns.stratum, predictor, spec.effects, float(arguments.log_unit)
    )
    return with_ancillary_predictors(simulator, spec.predictor_map, arguments.beta, arguments.columns.covariates)


@dataclass(frozen=True)
class _DrawFunction:
    """A function that draws the observed matrix of one event, ``(n_rows, 2)``, under new frailties."""

    spec: LikelihoodSpec
    is_censoring_estimated: bool

    def _schedule(self, arguments: ClusteredRVArguments, rng: np.random.Generator) -> ObservationSchedule:
        """Return when each row is observed. Estimated follow-up is resampled if the number of rows has changed."""
        n_rows = len(arguments.columns.cluster)
        start = arguments.start if arguments.start.size else None

        def resample_to_rows(values: Array) -> Array:
            return values if len(values) == n_rows else rng.choice(values, n_rows)

        if self.is_censoring_estimated:
            censoring_time = resample_to_rows(arguments.censoring_time) + (0.0 if start is None else start)
        elif len(arguments.censoring_time) in (1, n_rows):
            censoring_time = np.broadcast_to(arguments.censoring_time, n_rows)
        else:
            raise DataError(f"There are {len(arguments.censoring_time):,} censoring times for {n_rows:,} rows.")
        if self.spec.has_interval_censoring:
            return ObservationSchedule(
                censoring_time,
                visits=arguments.visits,
                is_interval_censored=resample_to_rows(arguments.between_visits) > 0,
            )
        if start is not None and (censoring_time <= start).any():
            early_rows = np.flatnonzero(censoring_time <= start)
            raise DataError(
                f"The censoring time is not after the start in {early_rows.size:,} rows, first in {early_rows[0]}."
            )
        return ObservationSchedule(censoring_time, start)

    def __call__(self, rng: np.random.Generator, *arrays: Array) -> Array:
        spec = self.spec
        arguments = ClusteredRVArguments.from_flat(arrays)
        spec.frailty.check_theta_array(arguments.theta)
        simulator = _event_simulator(spec, arguments.with_groups_in_offset())
        schedule = self._schedule(arguments, rng)
        entry = schedule.start if spec.delayed_entry else None
        frailty = simulator.draw_frailties(spec.frailty, arguments.theta, arguments.columns.cluster, entry, rng)
        return to_observed_matrix(simulator.draw_response(frailty, schedule, rng), spec.has_interval_censoring)


@dataclass(frozen=True)
class _MultiEventDrawFunction(_DrawFunction):
    """The draw function of several events, whose rows are stacked by event. The first event to occur ends a row."""

    spec: MultiEventLikelihoodSpec
    has_common_time_scale: bool

    def _event_simulators(self, arguments: ClusteredRVArguments) -> Iterator[SingleEventSimulator]:
        n_events = len(self.spec.event_specs)
        phis = consecutive_slices(size.n_strata * size.n_phi_columns for size in self.spec.sizes)
        strata = consecutive_slices(size.n_strata for size in self.spec.sizes)
        coefficients = consecutive_slices(size.n_coefficients for size in self.spec.sizes)
        rows = consecutive_slices(len(arguments.columns.cluster) // n_events for _ in range(n_events))
        arguments = arguments.with_groups_in_offset()
        for k, event_spec in enumerate(self.spec.event_specs):
            phi = np.ascontiguousarray(arguments.phi[0, phis[k]])
            columns = arguments.columns.take(rows[k])
            event_arguments = arguments._replace(
                beta=arguments.beta[coefficients[k]],
                phi=phi.reshape(-1, event_spec.baseline.n_parameters),
                offset=arguments.offset[rows[k]],
                columns=columns._replace(
                    covariates=columns.covariates[coefficients[k]], stratum=columns.stratum - strata[k].start
                ),
                log_unit=np.ravel(arguments.log_unit)[k],
            )
            yield _event_simulator(event_spec, event_arguments)

    def __call__(self, rng: np.random.Generator, *arrays: Array) -> Array:
        spec = self.spec
        arguments = ClusteredRVArguments.from_flat(arrays)
        n_events = len(spec.event_specs)
        theta, free_loadings = np.split(arguments.theta, [1])
        spec.frailty.check_theta_array(theta)
        loadings = np.append(1.0, free_loadings) if free_loadings.size else np.ones(n_events)
        simulator = CompetingRisksSimulator(
            list(self._event_simulators(arguments)), loadings, np.ones(n_events, bool), self.has_common_time_scale
        )
        schedule = self._schedule(arguments, rng)
        cluster, *_ = np.split(arguments.columns.cluster, n_events)
        entry = schedule.split_by_event(n_events)[0].start if spec.delayed_entry else None
        frailty = simulator.draw_frailties(spec.frailty, theta, cluster, entry, rng)
        return to_observed_matrix(simulator.draw_response(frailty, schedule, rng), bounds=False)


def make_draw_function(rv_spec: ClusteredRVSpec) -> _DrawFunction:
    """Return the function ``(rng, *arguments)`` that draws the observed matrix from ``ClusteredRVArguments`` arrays."""
    if rv_spec.formula_metadata is not None and isinstance(rv_spec.likelihood_spec, MultiEventLikelihoodSpec):
        data = rv_spec.formula_metadata.model.data
        return _MultiEventDrawFunction(
            rv_spec.likelihood_spec,
            False,
            has_common_time_scale=not data.time_scale_mismatch,
        )
    return _DrawFunction(rv_spec.likelihood_spec, rv_spec.is_censoring_estimated)
