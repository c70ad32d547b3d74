"""The likelihood given the group effects under proportional hazards, where every derivative has a closed form.

With ``q`` the rows' cumulative hazards at frailty 1, the information in one cluster's predictors is
``m diag(q) - v q q'``. Here ``m`` and ``v`` are the mean and the variance of its frailty given its data. As the
cluster's *exposure*, the sum of ``q``, grows, ``m`` falls at the rate ``v``, and ``v`` at the rate of the third
cumulant. ``theta`` is the frailty's parameter, and ``phi`` the baseline's parameters.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.risk_sets import RiskSets
from bayesfrail.distributions.frailties.registry import NO_FRAILTY
from bayesfrail.kernels.baselines.value_and_gradient import GRAD_PHI, LOG_CUMHAZ, LOG_T_HAZARD, VALUE
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.likelihood.laplace_approximation.marginal import ConditionalLikelihood
from bayesfrail.likelihood.laplace_approximation.random_effects_design import ScaledRandomEffectsDesign
from bayesfrail.likelihood.parametric import PredictorGradient
from bayesfrail.model.model import Model
from bayesfrail.optimize.objective import clip_gradient


class ClusterEventData:
    """The clusters' weights and event counts, for a model whose clusters are independent given the group effects."""

    def __init__(self, model: Model) -> None:
        data = model.event.data
        self.frailty = model.frailty
        self.cluster_of_row = data.cluster
        self.weights = data.cluster_weights
        self.cluster_event_counts = np.bincount(data.cluster, data.response.has_event).astype(np.int64)
        self.weighted_row_events = data.weights.row_weights * data.response.has_event

    def sum_by_cluster(self, per_row: Array) -> Array:
        return np.bincount(self.cluster_of_row, per_row)


class RowBaseline(ABC):
    """A baseline hazard, evaluated for the rows at one value of its parameters.

    Attributes
    ----------
    cumhaz : array, ``(n_rows,)``
        The cumulative hazard over each row's time at risk.
    event_log_hazard : float
        The weighted sum of the events' log hazards.
    grad_event_log_hazard : array
        The gradient of that sum in the parameters.
    """

    cumhaz: Array
    event_log_hazard: float
    grad_event_log_hazard: Array

    @abstractmethod
    def backward(self, grad_cumhaz: Array) -> Array:
        """Return a gradient in the parameters, from the gradient in ``cumhaz``, ``(n_rows,)``."""


class ParametricRowBaseline(RowBaseline):
    """A parametric baseline, whose parameters are ``phi``, ``(n_strata, n_phi_columns)``."""

    def __init__(self, model: Model, clusters: ClusterEventData, phi: Array) -> None:
        response = model.data.response
        baseline = model.event.parametric_baseline
        self._stratum = model.data.rows.stratum
        self._n_strata, n_phi_columns = phi.shape

        def evaluate(times: Array) -> Array:
            return baseline.distribution.value_and_gradient(
                np.log(times) - baseline.time_scale.log_unit, self._stratum, phi, GRAD_PHI + n_phi_columns - 1
            )

        at_exit = evaluate(response.time)
        self.cumhaz = np.exp(at_exit[LOG_CUMHAZ, VALUE])
        self._grad_phi = self.cumhaz * at_exit[LOG_CUMHAZ, GRAD_PHI:]
        if response.start is not None:
            at_entry = evaluate(response.start)[LOG_CUMHAZ]
            self.cumhaz = self.cumhaz - np.exp(at_entry[VALUE])
            self._grad_phi -= np.exp(at_entry[VALUE]) * at_entry[GRAD_PHI:]
        log_hazard = np.where(response.has_event, at_exit[LOG_T_HAZARD], 0.0)
        self.event_log_hazard = clusters.weighted_row_events @ (
            log_hazard[VALUE] - np.log(np.where(response.has_event, response.time, 1.0))
        )
        self.grad_event_log_hazard = self._sum_by_stratum(log_hazard[GRAD_PHI:], clusters.weighted_row_events)

    def _sum_by_stratum(self, grad_phi: Array, weights: Array) -> Array:
        """Return weighted sums of ``grad_phi``, ``(n_phi_columns, n_rows)``, by stratum, shaped like ``phi``."""
        if self._n_strata == 1:
            return (grad_phi @ weights)[None]
        return np.column_stack([np.bincount(self._stratum, row * weights, self._n_strata) for row in grad_phi])

    def backward(self, grad_cumhaz: Array) -> Array:
        return self._sum_by_stratum(self._grad_phi, grad_cumhaz)


class StepRowBaseline(RowBaseline):
    """The nonparametric baseline, whose parameters are its log jumps. Values are on the partial likelihood's scale."""

    def __init__(self, risk_sets: RiskSets, event_counts: Array, jumps: Array) -> None:
        self._risk_sets = risk_sets
        self._ones = np.ones(len(risk_sets.exit_index))
        self.jumps = jumps
        self.cumhaz = risk_sets.exposure(jumps, self._ones)
        has_events = event_counts > 0
        self.event_log_hazard = event_counts[has_events] @ (1 + np.log(jumps[has_events] / event_counts[has_events]))
        self.grad_event_log_hazard = event_counts

    def with_log_jump_step(self, step: Array) -> "StepRowBaseline":
        """Return the baseline with ``step`` added to its log jumps."""
        return StepRowBaseline(self._risk_sets, self.grad_event_log_hazard, self.jumps * np.exp(step))

    def cumhaz_derivative(self, direction: Array) -> Array:
        """Return the derivative of ``cumhaz`` along a direction of the log jumps."""
        return self._risk_sets.exposure(self.jumps * direction, self._ones)

    def backward(self, grad_cumhaz: Array) -> Array:
        return self.jumps * self._risk_sets.sum_at_risk(grad_cumhaz, self._ones)


class _FrailtyIntegral(NamedTuple):
    """Each cluster's log frailty integral, its ``m``, and the log integral's derivative in ``theta``."""

    log_integral: Array
    mean: Array
    grad_theta: Array


class _MeanDerivatives(NamedTuple):
    """Each cluster's ``v``, and the derivative of its ``m`` in ``theta``, both times the cluster's weight."""

    variance: Array
    grad_theta: Array


class ProportionalHazardsLikelihood(ConditionalLikelihood):
    """The conditional likelihood of exact or right-censored times, without delayed entry into a frailty."""

    def __init__(self, clusters: ClusterEventData, baseline: RowBaseline, theta: float, predictor: Array) -> None:
        self._clusters = clusters
        self._theta = theta
        self._has_frailty = clusters.frailty is not NO_FRAILTY
        self.baseline = baseline
        self._risk = np.exp(predictor)
        self._cumhaz = self._risk * baseline.cumhaz
        self._exposure = np.maximum(clusters.sum_by_cluster(self._cumhaz), TINY)
        self._integral = self._integrate(0)
        self._event_terms = clusters.weighted_row_events * predictor
        self.value = float(
            baseline.event_log_hazard + self._event_terms.sum() + clusters.weights @ self._integral.log_integral
        )
        # Each row's weighted m, which is minus the value's derivative in its q.
        self._row_mean = (clusters.weights * self._integral.mean)[clusters.cluster_of_row]

    def _integrate(self, extra_events: int) -> _FrailtyIntegral:
        """Integrate out each cluster's frailty as if it had ``extra_events`` more events.

        The conditional mean is the ratio of the integral with one more event to the integral itself.
        """
        events = self._clusters.cluster_event_counts + extra_events
        result = self._clusters.frailty.kernel(events[None], self._exposure[None], np.array([self._theta]))
        (log_integral,), (grad_exposure,), (grad_theta,) = result
        mean = np.where(self._exposure > TINY, -grad_exposure, 0.0)
        return _FrailtyIntegral(log_integral, mean, clip_gradient(grad_theta))

    @cached_property
    def unit_loglik(self) -> Array:  # type: ignore[override]
        return self._clusters.sum_by_cluster(self._event_terms) + self._clusters.weights * self._integral.log_integral

    def expected_events(self) -> Array:
        return self._row_mean * self._cumhaz

    def _backward(self, grad_cumhaz: Array, grad_theta: float) -> PredictorGradient:
        """Carry a gradient in ``q``, ``(n_rows,)``, back to the predictors and the baseline's parameters."""
        return PredictorGradient(
            grad_cumhaz * self._cumhaz, self.baseline.backward(grad_cumhaz * self._risk), grad_theta
        )

    @cached_property
    def gradient(self) -> PredictorGradient:  # type: ignore[override]
        event_gradient = PredictorGradient(self._clusters.weighted_row_events, self.baseline.grad_event_log_hazard, 0.0)
        grad_theta = float(self._clusters.weights @ self._integral.grad_theta)
        return self._backward(-self._row_mean, grad_theta).plus(event_gradient)

    @cached_property
    def _next_integral(self) -> _FrailtyIntegral:
        return self._integrate(1)

    @cached_property
    def _mean_derivatives(self) -> _MeanDerivatives:
        weighted = self._clusters.weights * self._integral.mean
        return _MeanDerivatives(
            weighted * (self._next_integral.mean - self._integral.mean),
            weighted * (self._next_integral.grad_theta - self._integral.grad_theta),
        )

    def _response_to_cumhaz(self, cumhaz_change: Array) -> tuple[Array | float, float]:
        """Return the fall in each row's weighted ``m`` as ``q`` changes, and the change in the ``theta`` gradient."""
        if not self._has_frailty:
            return 0.0, 0.0
        exposure_change = self._clusters.sum_by_cluster(cumhaz_change)
        fall_in_mean = self._mean_derivatives.variance * exposure_change
        return fall_in_mean[self._clusters.cluster_of_row], float(-self._mean_derivatives.grad_theta @ exposure_change)

    def hessian_vector_product(self, direction: Array) -> PredictorGradient:
        fall_in_mean, grad_theta = self._response_to_cumhaz(self._cumhaz * direction)
        return self._backward(fall_in_mean - self._row_mean * direction, grad_theta)

    def jump_hessian_vector_product(self, direction: Array) -> PredictorGradient:
        """Return the derivative of ``gradient`` along a direction of a nonparametric baseline's log jumps."""
        assert isinstance(self.baseline, StepRowBaseline)
        cumhaz_change = self._risk * self.baseline.cumhaz_derivative(direction)
        fall_in_mean, grad_theta = self._response_to_cumhaz(cumhaz_change)
        direct = PredictorGradient(
            -self._row_mean * cumhaz_change, -self.expected_events_by_time * direction, grad_theta
        )
        return direct.plus(self._backward(fall_in_mean, 0.0)) if isinstance(fall_in_mean, np.ndarray) else direct

    @cached_property
    def expected_events_by_time(self) -> Array:
        """The events expected at each event time of a nonparametric baseline."""
        return self.baseline.grad_event_log_hazard - self.gradient.grad_phi

    def information(self, scaled_design: ScaledRandomEffectsDesign) -> Array:
        design = scaled_design.design
        information = design.pattern.zeros()
        design.pattern.add_outer_products(
            information, design.row_sparsity, scaled_design.values, self._row_mean * self._cumhaz
        )
        if self._has_frailty:
            cell_cumhaz = scaled_design.rmatvec_by_cell(self._cumhaz)
            design.pattern.add_outer_products(
                information, design.unit_sparsity, cell_cumhaz, -self._mean_derivatives.variance
            )
        return information

    def _variance_gradients(self) -> tuple[Array, Array]:
        """Return the derivatives of each cluster's weighted ``v`` in its exposure, and in ``theta``."""
        after_two_events = self._integrate(2)
        mean = self._integral.mean
        next_mean = self._next_integral.mean
        weighted = self._clusters.weights * mean
        third_cumulant = weighted * (
            next_mean * (after_two_events.mean - next_mean) + (next_mean - 2 * mean) * (next_mean - mean)
        )
        dnext_dtheta = next_mean * (after_two_events.grad_theta - self._next_integral.grad_theta)
        return -third_cumulant, self._mean_derivatives.grad_theta * (next_mean - 2 * mean) + weighted * dnext_dtheta

    def trace_gradient(
        self, scaled_design: ScaledRandomEffectsDesign, matrix: Array
    ) -> tuple[PredictorGradient, Array]:
        """Differentiate each cluster's trace, ``m q'diag(S) - v q'S q``, with ``S`` the matrix carried to its rows."""
        design = scaled_design.design
        clusters = self._clusters
        row_products = design.pattern.multiply(matrix, design.row_sparsity, scaled_design.values)
        s_diagonal = scaled_design.rowwise_dot(row_products)
        grad_cumhaz = self._row_mean * s_diagonal
        grad_design = (2 * self._row_mean * self._cumhaz)[:, None] * row_products
        if not self._has_frailty:
            return self._backward(grad_cumhaz, 0.0), grad_design

        cell_cumhaz = scaled_design.rmatvec_by_cell(self._cumhaz)
        cluster_products = design.pattern.multiply(matrix, design.unit_sparsity, cell_cumhaz)[design.cell_index]
        s_times_q = scaled_design.rowwise_dot(cluster_products)
        linear = clusters.sum_by_cluster(self._cumhaz * s_diagonal)
        quadratic = clusters.sum_by_cluster(self._cumhaz * s_times_q)
        variance = self._mean_derivatives.variance
        dv_dexposure, dv_dtheta = self._variance_gradients()
        grad_exposure = -variance * linear - dv_dexposure * quadratic
        grad_cumhaz += grad_exposure[clusters.cluster_of_row] - 2 * variance[clusters.cluster_of_row] * s_times_q
        grad_design -= (2 * variance[clusters.cluster_of_row] * self._cumhaz)[:, None] * cluster_products
        grad_theta = self._mean_derivatives.grad_theta @ linear - dv_dtheta @ quadratic
        return self._backward(grad_cumhaz, grad_theta), grad_design
