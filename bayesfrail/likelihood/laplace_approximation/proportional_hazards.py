"""The likelihood given the group effects, where it has a closed form to every order: under proportional hazards.

With ``q`` the rows' cumulative hazards at frailty 1, the information in one cluster's predictors is
``m diag(q) - v q q'``. Here ``m`` and ``v`` are the mean and the variance of its frailty given its data. As the
cluster's exposure grows, ``m`` falls at the rate ``v``, and ``v`` at the rate of the third cumulant.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import RiskSets
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.kernels.baselines.value_and_gradient import GRAD_PHI, LOG_CUMHAZ, LOG_HAZARD, VALUE
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.likelihood.laplace_approximation.marginal import ConditionalLikelihood
from bayesfrail.likelihood.laplace_approximation.random_effects_design import ScaledRandomEffectsDesign
from bayesfrail.likelihood.parametric import PredictorGradient
from bayesfrail.model.model import Model
from bayesfrail.optimize.objective import clip_gradient


class ClusterEventData:
    """What does not depend on the parameters, for a model whose clusters are its units."""

    def __init__(self, model: Model) -> None:
        data = model.event.data
        self.frailty = model.frailty
        self.cluster_of_row = data.cluster
        self.weights = data.cluster_weights
        self.cluster_event_counts = np.bincount(data.cluster, data.response.has_event).astype(np.int64)
        self.weighted_row_events = data.weights.row_weights * data.response.has_event

    def sum_by_cluster(self, by_row: Array) -> Array:
        return np.bincount(self.cluster_of_row, by_row)


class RowBaseline(ABC):
    """A baseline at one value of its parameters.

    Attributes
    ----------
    cumhaz : array
        Over each row's time at risk.
    of_events : float
        The weighted sum of the events' log hazards.
    events_by_phi : array
        Its derivatives.
    """

    cumhaz: Array
    event_log_hazard: float
    grad_event_log_hazard: Array

    @abstractmethod
    def backward(self, by_cumhaz: Array) -> Array:
        """The derivatives in the parameters."""


class ParametricRowBaseline(RowBaseline):
    """A parametric baseline."""

    def __init__(self, model: Model, units: ClusterEventData, phi: Array) -> None:
        outcome = model.data.response
        baseline = model.event.parametric_baseline
        self._stratum = model.data.rows.stratum
        self._strata, columns = phi.shape

        def jet(times: Array) -> Array:
            return baseline.distribution.value_and_gradient(
                np.log(times) - baseline.time_scale.log_unit, self._stratum, phi, GRAD_PHI + columns - 1
            )

        at_exit = jet(outcome.time)
        self.cumhaz = np.exp(at_exit[LOG_CUMHAZ, VALUE])
        self._by_phi = self.cumhaz * at_exit[LOG_CUMHAZ, GRAD_PHI:]
        if outcome.start is not None:
            at_entry = jet(outcome.start)[LOG_CUMHAZ]
            self.cumhaz = self.cumhaz - np.exp(at_entry[VALUE])
            self._by_phi -= np.exp(at_entry[VALUE]) * at_entry[GRAD_PHI:]
        log_hazard = np.where(outcome.has_event, at_exit[LOG_HAZARD], 0.0)
        self.event_log_hazard = units.weighted_row_events @ (
            log_hazard[VALUE] - np.log(np.where(outcome.has_event, outcome.time, 1.0))
        )
        self.grad_event_log_hazard = self._by_stratum(log_hazard[GRAD_PHI:], units.weighted_row_events)

    def _by_stratum(self, slopes: Array, weights: Array) -> Array:
        if self._strata == 1:
            return (slopes @ weights)[None]
        return np.column_stack([np.bincount(self._stratum, row * weights, self._strata) for row in slopes])

    def backward(self, by_cumhaz: Array) -> Array:
        return self._by_stratum(self._by_phi, by_cumhaz)


class StepRowBaseline(RowBaseline):
    """The nonparametric baseline, whose parameters are its log jumps. Values are on the partial likelihood's scale."""

    def __init__(self, sets: RiskSets, deaths: Array, jumps: Array) -> None:
        self._sets = sets
        self._ones = np.ones(len(sets.exit_index))
        self.jumps = jumps
        self.cumhaz = sets.exposure(jumps, self._ones)
        seen = deaths > 0
        self.event_log_hazard = deaths[seen] @ (1 + np.log(jumps[seen] / deaths[seen]))
        self.grad_event_log_hazard = deaths

    def with_log_jump_step(self, move: Array) -> "StepRowBaseline":
        """After a move of the log jumps."""
        return StepRowBaseline(self._sets, self.grad_event_log_hazard, self.jumps * np.exp(move))

    def cumhaz_derivative(self, direction: Array) -> Array:
        """The derivative of ``cumhaz`` along a direction of the log jumps."""
        return self._sets.exposure(self.jumps * direction, self._ones)

    def backward(self, by_cumhaz: Array) -> Array:
        return self.jumps * self._sets.sum_at_risk(by_cumhaz, self._ones)


class _Moment(NamedTuple):
    """By unit: the log of the frailty integral, the frailty's conditional mean, and the first one's slope."""

    log: Array
    mean: Array
    by_theta: Array


class _Spread(NamedTuple):
    """By unit: the frailty's conditional variance, and the derivative of its mean in ``theta``."""

    variance: Array
    mean_by_theta: Array


class ProportionalHazardsLikelihood(ConditionalLikelihood):
    """For exact or right-censored times, without delayed entry into a frailty."""

    def __init__(self, units: ClusterEventData, baseline: RowBaseline, theta: float, predictor: Array) -> None:
        self._units = units
        self._theta = theta
        self._shares = units.frailty is not NO_FRAILTY
        self.baseline = baseline
        self._risk = np.exp(predictor)
        self._cumhaz = self._risk * baseline.cumhaz
        self._exposure = np.maximum(units.sum_by_cluster(self._cumhaz), TINY)
        self._own = self._moment(0)
        self._of_events = units.weighted_row_events * predictor
        self.value = float(baseline.event_log_hazard + self._of_events.sum() + units.weights @ self._own.log)
        self._pull = (units.weights * self._own.mean)[units.cluster_of_row]  # the fall in the value, for each cumhaz

    def _moment(self, more_events: int) -> _Moment:
        """The conditional mean is the ratio of the integral with one more event to the integral itself."""
        events = self._units.cluster_event_counts + more_events
        found = self._units.frailty.kernel(events[None], self._exposure[None], np.array([self._theta]))
        (log,), (by_exposure,), (by_theta,) = found
        mean = np.where(self._exposure > TINY, -by_exposure, 0.0)
        return _Moment(log, mean, clip_gradient(by_theta))

    @cached_property
    def unit_loglik(self) -> Array:  # type: ignore[override]
        return self._units.sum_by_cluster(self._of_events) + self._units.weights * self._own.log

    def expected_events(self) -> Array:
        return self._pull * self._cumhaz

    def _through_cumhaz(self, by_cumhaz: Array, by_theta: float) -> PredictorGradient:
        return PredictorGradient(by_cumhaz * self._cumhaz, self.baseline.backward(by_cumhaz * self._risk), by_theta)

    @cached_property
    def gradient(self) -> PredictorGradient:  # type: ignore[override]
        of_events = PredictorGradient(self._units.weighted_row_events, self.baseline.grad_event_log_hazard, 0.0)
        return self._through_cumhaz(-self._pull, float(self._units.weights @ self._own.by_theta)).plus(of_events)

    @cached_property
    def _next(self) -> _Moment:
        return self._moment(1)

    @cached_property
    def _spread(self) -> _Spread:
        """Weighted."""
        weighted = self._units.weights * self._own.mean
        return _Spread(
            weighted * (self._next.mean - self._own.mean), weighted * (self._next.by_theta - self._own.by_theta)
        )

    def _on_more_exposure(self, more_cumhaz: Array) -> tuple[Array | float, float]:
        """The fall in each row's pull as the frailties' means fall, and the change in the slope in ``theta``."""
        if not self._shares:
            return 0.0, 0.0
        more_exposure = self._units.sum_by_cluster(more_cumhaz)
        relief = self._spread.variance * more_exposure
        return relief[self._units.cluster_of_row], float(-self._spread.mean_by_theta @ more_exposure)

    def hessian_vector_product(self, direction: Array) -> PredictorGradient:
        relief, by_theta = self._on_more_exposure(self._cumhaz * direction)
        return self._through_cumhaz(relief - self._pull * direction, by_theta)

    def jump_hessian_vector_product(self, direction: Array) -> PredictorGradient:
        """As ``change``, along a direction of a nonparametric baseline's log jumps."""
        assert isinstance(self.baseline, StepRowBaseline)
        more_cumhaz = self._risk * self.baseline.cumhaz_derivative(direction)
        relief, by_theta = self._on_more_exposure(more_cumhaz)
        direct = PredictorGradient(-self._pull * more_cumhaz, -self.expected_events_by_time * direction, by_theta)
        return direct.plus(self._through_cumhaz(relief, 0.0)) if isinstance(relief, np.ndarray) else direct

    @cached_property
    def expected_events_by_time(self) -> Array:
        """For a nonparametric baseline, the events expected in each slot."""
        return self.baseline.grad_event_log_hazard - self.gradient.grad_phi

    def information(self, loadings: ScaledRandomEffectsDesign) -> Array:
        design = loadings.design
        information = design.pattern.zeros()
        design.pattern.add_outer_products(information, design.row_sparsity, loadings.values, self._pull * self._cumhaz)
        if self._shares:
            by_cell = loadings.rmatvec_by_cell(self._cumhaz)
            design.pattern.add_outer_products(information, design.unit_sparsity, by_cell, -self._spread.variance)
        return information

    def _variance_slopes(self) -> tuple[Array, Array]:
        """Of the weighted variance: in the exposure, and in ``theta``."""
        last = self._moment(2)
        mean = self._own.mean
        raised = self._next.mean
        weighted = self._units.weights * mean
        third_cumulant = weighted * (raised * (last.mean - raised) + (raised - 2 * mean) * (raised - mean))
        raised_by_theta = raised * (last.by_theta - self._next.by_theta)
        return -third_cumulant, self._spread.mean_by_theta * (raised - 2 * mean) + weighted * raised_by_theta

    def trace_gradient(self, loadings: ScaledRandomEffectsDesign, matrix: Array) -> tuple[PredictorGradient, Array]:
        """With ``S`` the matrix carried to a cluster's rows, the trace is ``m q'diag(S) - v q'S q``."""
        design = loadings.design
        units = self._units
        of_row = design.pattern.multiply(matrix, design.row_sparsity, loadings.values)
        diagonal = loadings.rowwise_dot(of_row)
        by_cumhaz = self._pull * diagonal
        by_loadings = (2 * self._pull * self._cumhaz)[:, None] * of_row
        if not self._shares:
            return self._through_cumhaz(by_cumhaz, 0.0), by_loadings

        of_unit = design.pattern.multiply(matrix, design.unit_sparsity, loadings.rmatvec_by_cell(self._cumhaz))[
            design.cell_index
        ]
        product = loadings.rowwise_dot(of_unit)
        linear = units.sum_by_cluster(self._cumhaz * diagonal)
        quadratic = units.sum_by_cluster(self._cumhaz * product)
        variance = self._spread.variance
        variance_by_exposure, variance_by_theta = self._variance_slopes()
        by_exposure = -variance * linear - variance_by_exposure * quadratic
        by_cumhaz += by_exposure[units.cluster_of_row] - 2 * variance[units.cluster_of_row] * product
        by_loadings -= (2 * variance[units.cluster_of_row] * self._cumhaz)[:, None] * of_unit
        by_theta = self._spread.mean_by_theta @ linear - variance_by_theta @ quadratic
        return self._through_cumhaz(by_cumhaz, by_theta), by_loadings
