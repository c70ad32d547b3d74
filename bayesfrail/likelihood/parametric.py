"""The parametric likelihood of a model's own data, by the kernels that PyMC samples."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from bayesfrail._runtime import progress_bar, thread_pool
from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array
from bayesfrail.distributions.baselines.base import Baseline
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.kernels.loglik.arrangement import LikelihoodData
from bayesfrail.kernels.loglik.multi_event_spec import EventSizes, MultiEventKernelSpec
from bayesfrail.kernels.loglik.single_event import KernelParameters, LoglikResults, count_partitions, empty_if_all_equal
from bayesfrail.kernels.loglik.spec import KernelSpec, allocate_results
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import MultiEventModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import PredictorMap

ThetaAndLoadings: TypeAlias = float | Array

_ABSENT = np.zeros(0)
_STEP = 3e-5  # of a difference in the predictors, in large effects
_ROWS_AT_ONCE = 1_000_000  # that one thread works through, under one value after another: some milliseconds


@dataclass(frozen=True)
class LikelihoodSpec:
    """What decides the form of a parametric likelihood, whatever its data."""

    baseline: Baseline
    frailty: Frailty
    effects: CovariateEffects
    delayed_entry: bool
    has_interval_censoring: bool
    predictor_map: PredictorMap = field(default=PredictorMap(), kw_only=True)

    @classmethod
    def from_model(cls, model: Model) -> "LikelihoodSpec":
        if isinstance(model, MultiEventModel):
            return MultiEventLikelihoodSpec.from_multi_event_model(model)
        event = model.event
        has_intervals = model.data.response.upper is not None
        law = event.parametric_baseline.distribution
        return cls(
            law, model.frailty, event.effects, model.delayed_entry, has_intervals, predictor_map=event.predictor_map
        )

    def kernel_spec(self) -> KernelSpec:
        """The kernels that compute it."""
        return KernelSpec(
            baseline=self.baseline.kernel,
            frailty=self.frailty.kernel,
            density=self.frailty.density_coefficients
            if self.has_interval_censoring or self.predictor_map.has_cure
            else None,
            is_accelerated=self.effects.is_aft,
            delayed_entry=self.delayed_entry,
            ancillary=self.predictor_map.kernel_spec(self.baseline),
        )


@dataclass(frozen=True)
class MultiEventLikelihoodSpec(LikelihoodSpec):
    """Those of several events. The members of ``LikelihoodSpec`` are the first's.

    Attributes
    ----------
    parts, sizes
        For each event.
    shares
        As a ``JointFrailty`` has them.
    """

    event_specs: tuple[LikelihoodSpec, ...]
    sizes: tuple[EventSizes, ...]
    has_frailty: tuple[bool, ...] | None

    @classmethod
    def from_multi_event_model(cls, model: MultiEventModel) -> "MultiEventLikelihoodSpec":
        first, *_ = parts = tuple(map(LikelihoodSpec.from_model, model.single_event_models))
        sizes = tuple(
            EventSizes(
                len(event.predictor.column_names),
                len(event.groups.latent_effect_columns),
                *event.baseline.phi_shape,
                basis_shape=event.parametric_baseline.basis.shape,
            )
            for event in model.events
        )
        return cls(**vars(first), event_specs=parts, sizes=sizes, has_frailty=model.multi_event_frailty.has_frailty)

    def kernel_spec(self) -> MultiEventKernelSpec:
        first, *_ = forms = tuple(part.kernel_spec() for part in self.event_specs)
        density = self.frailty.density_coefficients if self.has_frailty is None else None
        shared = vars(replace(first, density=density))
        return MultiEventKernelSpec(**shared, event_specs=forms, event_sizes=self.sizes, has_frailty=self.has_frailty)


@np.errstate(divide="ignore")
def _log(times: Array | None) -> Array:
    return _ABSENT if times is None else np.log(times)


def _added(by_stripe: Array) -> Array:
    return by_stripe[0] if len(by_stripe) == 1 else by_stripe.sum(axis=0)


class LoglikAndGradient(NamedTuple):
    """The weighted sum of the clusters' log-likelihoods, and its gradient. Any loadings come after ``theta``."""

    loglik: float
    grad_beta: Array
    grad_phi: Array
    grad_theta: Array


class PredictorGradient(NamedTuple):
    """The derivatives of something in each row's steady predictor, in the baseline's parameters and in ``theta``.

    With side predictors, ``by_beta`` holds those in their coefficients, at their places among all the coefficients.
    """

    grad_predictor: Array
    grad_phi: Array
    grad_theta: Array | float
    grad_beta: Array | float = 0.0

    def scaled_by(self, factor: float) -> "PredictorGradient":
        return PredictorGradient._make(factor * part for part in self)

    def plus(self, other: "PredictorGradient") -> "PredictorGradient":
        return PredictorGradient._make(map(operator.add, self, other))


class BaselineAndAncillary(NamedTuple):
    """What a caller that works out the steady predictors leaves to the likelihood: ``phi``, and the side predictors."""

    phi: Array
    beta: Array


def directional_derivative(
    slopes_after: Callable[[Array], PredictorGradient], direction: Array, large: float = 1.0
) -> PredictorGradient:
    """The derivative of some slopes along a direction, by a central difference. A move of ``large`` is so."""
    length = _STEP * large / (np.abs(direction).max() or 1.0)
    ahead = slopes_after(length * direction)
    behind = slopes_after(-length * direction)
    return ahead.plus(behind.scaled_by(-1)).scaled_by(0.5 / length)


class ParametricLikelihood:
    """The log-likelihood of a model, on its centred covariates or on a linear transformation of them.

    Its rows are those of the model's ``event``. Wherever it takes ``theta``, any loadings follow that in an array.
    """

    def __init__(self, model: Model, covariates: Array | None = None) -> None:
        data = model.event.data
        outcome = data.response
        predictor = model.event.predictor
        baseline = model.event.parametric_baseline
        given = LikelihoodData(
            covariates=predictor.centred_covariates(data.rows) if covariates is None else covariates,
            effect_index=np.zeros((0, len(data.rows)), np.int64),
            log_time=_log(outcome.time),
            log_entry=_log(outcome.start),
            log_upper=_log(outcome.upper),
            exact=outcome.is_exact_event.astype(np.int64),
            cluster=data.cluster,
            stratum=data.rows.stratum,
            basis=baseline.basis,
            log_unit=np.atleast_1d(model.event.origin.log_unit),
        )
        form = LikelihoodSpec.from_model(model).kernel_spec()
        self._model = model
        self._rows = form.arrange(LikelihoodData(*map(np.ascontiguousarray, given)))
        self._laws = form.resolve_kernels()
        self._accumulate = form.accumulator
        self._stripes = count_partitions(len(data.rows))
        self._weights = empty_if_all_equal(1.0, data.cluster_weights)
        self._offset = predictor.centred_offset(data.rows)
        self._arranged_offset = empty_if_all_equal(0.0, self._offset[self._rows.order])

    @classmethod
    def for_external_predictor(cls, model: Model, covariates: Array | None = None) -> "ParametricLikelihood":
        """For a caller that works out the steady predictors itself. Any side predictors still need the covariates."""
        return cls(model, covariates if model.event.predictor_map else np.zeros((0, len(model.event.data.rows))))

    def _results(
        self, beta: Array, phi: Array, theta: ThetaAndLoadings, offset: Array | None, by_row: bool
    ) -> LoglikResults:
        """``offset``, in the data's order, takes the place of the model's own."""
        point = KernelParameters(
            beta=np.ascontiguousarray(beta),
            offset=self._arranged_offset if offset is None else offset[self._rows.order],
            phi=np.ascontiguousarray(phi),
            theta=np.ascontiguousarray(theta, float),
            weights=self._weights,
        )
        results = allocate_results(point, self._rows, self._stripes, by_row)
        thread_pool.parallel_for(partial(self._accumulate, self._laws, self._rows, point, results), self._stripes)
        return results

    def __call__(self, beta: Array, phi: Array, theta: ThetaAndLoadings) -> LoglikAndGradient:
        """At one value of the parameters."""
        found = self._results(beta, phi, theta, None, by_row=False)
        total, by_beta, by_phi, by_theta = map(_added, (found.total, found.grad_beta, found.grad_phi, found.grad_theta))
        return LoglikAndGradient(float(total), by_beta, by_phi, by_theta)

    def cluster_loglik_at(self, beta: Array, phi: Array, theta: ThetaAndLoadings) -> Array:
        """By cluster, at one value of the parameters."""
        return self._results(beta, phi, theta, None, by_row=True).cluster_loglik

    def grad_predictor(self, beta: Array, phi: Array, theta: ThetaAndLoadings, shift: float) -> Array:
        """The derivative of the weighted sum in each row's predictor, once ``shift`` is added to them all."""
        return self._in_datas_order(self._results(beta, phi, theta, self._offset + shift, True).grad_offset)

    def loglik_and_gradient(
        self, predictor: Array, phi: BaselineAndAncillary, theta: ThetaAndLoadings
    ) -> tuple[Array, PredictorGradient]:
        """For a likelihood ``without_covariates``: the weighted terms, and their sum's derivatives."""
        event = self._model.event
        is_side = ~event.predictor.is_main if event.predictor_map else _ABSENT
        found = self._results(is_side * phi.beta[: len(is_side)], phi.phi, theta, predictor, by_row=True)
        by_beta = is_side * _added(found.grad_beta) if event.predictor_map else 0.0
        slopes = PredictorGradient(
            self._in_datas_order(found.grad_offset), _added(found.grad_phi), _added(found.grad_theta), by_beta
        )
        return found.cluster_loglik * self._model.data.cluster_weights, slopes

    def hessian_vector_product(
        self, predictor: Array, phi: BaselineAndAncillary, theta: ThetaAndLoadings, direction: Array
    ) -> PredictorGradient:
        """The derivative of those derivatives along a direction of the predictors, by a central difference."""
        large = self._model.event.effect_scale
        return directional_derivative(
            lambda move: self.loglik_and_gradient(predictor + move, phi, theta)[1], direction, large
        )

    def _in_datas_order(self, arranged: Array) -> Array:
        values = np.empty(len(arranged))
        values[self._rows.order] = arranged
        return values

    def _inputs(self, one: Parameters) -> tuple[Array, Array | None]:
        """From one value of the parameters, the kernels' ``beta``; and their offset, if that depends on the value."""
        event = self._model.event
        rows = event.data.rows
        (beta,) = one.beta
        if event.groups.latent_terms:
            return beta, self._offset + np.ravel(event.groups.predictor_contribution(one.groups, rows))
        return event.predictor.kernel_inputs(beta, rows)

    @progress_bar.with_progress("Log-likelihood")
    def cluster_loglik(self, parameters: Parameters) -> Array:
        """Values by clusters, given any group effects."""
        data = self._model.data
        by_cluster = parameters.has_varying_theta
        thetas = (
            parameters.theta_for_strata(data.rows.cluster_strata(data.cluster))
            if by_cluster
            else parameters.theta_and_loadings
        )
        result = np.empty((len(parameters), len(data.cluster_weights)))

        def fill(values: slice) -> None:
            for k in range(values.start, values.stop):
                beta, offset = self._inputs(parameters.take(slice(k, k + 1)))
                result[k] = self._results(beta, parameters.phi[k], thetas[k], offset, by_row=True).cluster_loglik

        progress_bar.threaded_for_each(fill, batch_slices(len(result), _ROWS_AT_ONCE // len(data.rows)))
        return result
