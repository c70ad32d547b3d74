"""The parametric likelihood of a model's own data, by the kernels that PyMC samples."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesfrail import _progress, _threads
from bayesfrail._slices import batches
from bayesfrail._types import Array
from bayesfrail.kernels.arrangement import Data
from bayesfrail.kernels.form import Form, blank_results
from bayesfrail.kernels.likelihood import Point, Results, accumulate, count_stripes, left_out_if
from bayesfrail.laws.baseline import Baseline
from bayesfrail.laws.effects import Effects
from bayesfrail.laws.frailty import Frailty
from bayesfrail.likelihood.model import Model
from bayesfrail.likelihood.parameters import Parameters

_ABSENT = np.zeros(0)
_STEP = 3e-5  # of a difference in the predictors, in large effects
_ROWS_AT_ONCE = 1_000_000  # that one thread works through, under one value after another: some milliseconds


@dataclass(frozen=True)
class Laws:
    """What decides the form of a parametric likelihood, whatever its data."""

    baseline: Baseline
    frailty: Frailty
    effects: Effects
    delayed_entry: bool
    has_intervals: bool

    @classmethod
    def of(cls, model: Model) -> "Laws":
        event = model.event
        has_intervals = model.data.outcome.upper is not None
        return cls(event.parametric_baseline.law, model.frailty, event.effects, model.delayed_entry, has_intervals)

    def form(self) -> Form:
        """The kernels that compute it."""
        return Form(
            baseline=self.baseline.kernel,
            frailty=self.frailty.kernel,
            density=self.frailty.density if self.has_intervals else None,
            accelerated=self.effects.moves_clock,
            delayed_entry=self.delayed_entry,
        )


@np.errstate(divide="ignore")
def _log(times: Array | None) -> Array:
    return _ABSENT if times is None else np.log(times)


def _added(by_stripe: Array) -> Array:
    return by_stripe[0] if len(by_stripe) == 1 else by_stripe.sum(axis=0)


class Evaluation(NamedTuple):
    """The weighted sum of the clusters' log-likelihoods, and its gradient."""

    total: float
    by_beta: Array
    by_phi: Array
    by_theta: float


class Slopes(NamedTuple):
    """The derivatives of something in each row's predictor, in the baseline's parameters and in ``theta``."""

    by_predictor: Array
    by_phi: Array
    by_theta: float

    def times(self, factor: float) -> "Slopes":
        return Slopes(factor * self.by_predictor, factor * self.by_phi, factor * self.by_theta)

    def plus(self, other: "Slopes") -> "Slopes":
        return Slopes(
            self.by_predictor + other.by_predictor, self.by_phi + other.by_phi, self.by_theta + other.by_theta
        )


class Likelihood:
    """The log-likelihood of a model, on its centred covariates or on a linear transformation of them."""

    def __init__(self, model: Model, covariates: Array | None = None) -> None:
        data = model.data
        outcome = data.outcome
        predictor = model.event.predictor
        baseline = model.event.parametric_baseline
        given = Data(
            covariates=predictor.covariates(data.rows) if covariates is None else covariates,
            effect_index=np.zeros((0, len(data.rows)), np.int64),
            log_time=_log(outcome.time),
            log_entry=_log(outcome.start),
            log_upper=_log(outcome.upper),
            exact=outcome.exact.astype(np.int64),
            cluster=data.cluster,
            stratum=data.rows.stratum,
            basis=baseline.law.basis,
            log_unit=np.array([baseline.scale.log_unit]),
        )
        form = Laws.of(model).form()
        self._model = model
        self._rows = form.arrange(Data(*map(np.ascontiguousarray, given)))
        self._laws = form.laws()
        self._stripes = count_stripes(len(data.rows))
        self._weights = left_out_if(1.0, data.cluster_weights)
        self._offset = predictor.offset(data.rows)
        self._arranged_offset = left_out_if(0.0, self._offset[self._rows.order])

    @classmethod
    def without_covariates(cls, model: Model) -> "Likelihood":
        """For a caller that works out the predictors itself."""
        return cls(model, np.zeros((0, len(model.data.rows))))

    def _results(self, beta: Array, phi: Array, theta: Array, offset: Array | None, by_row: bool) -> Results:
        """``offset``, in the data's order, takes the place of the model's own."""
        point = Point(
            beta=np.ascontiguousarray(beta),
            offset=self._arranged_offset if offset is None else offset[self._rows.order],
            phi=np.ascontiguousarray(phi),
            theta=np.ascontiguousarray(theta),
            weights=self._weights,
        )
        results = blank_results(point, self._rows, self._stripes, by_row)
        _threads.at_once(partial(accumulate, self._laws, self._rows, point, results), self._stripes)
        return results

    def __call__(self, beta: Array, phi: Array, theta: float) -> Evaluation:
        """At one value of the parameters."""
        found = self._results(beta, phi, np.array([theta]), None, by_row=False)
        total, by_beta, by_phi, (by_theta,) = map(_added, (found.total, found.by_beta, found.by_phi, found.by_theta))
        return Evaluation(float(total), by_beta, by_phi, by_theta)

    def terms_at(self, beta: Array, phi: Array, theta: float) -> Array:
        """By cluster, at one value of the parameters."""
        return self._results(beta, phi, np.array([theta]), None, by_row=True).terms

    def by_predictor(self, beta: Array, phi: Array, theta: float, shift: float) -> Array:
        """The derivative of the weighted sum in each row's predictor, once ``shift`` is added to them all."""
        return self._in_datas_order(self._results(beta, phi, np.array([theta]), self._offset + shift, True).by_offset)

    def at_predictor(self, predictor: Array, phi: Array, theta: float) -> tuple[Array, Slopes]:
        """For a likelihood ``without_covariates``: the weighted terms, and their sum's derivatives."""
        found = self._results(_ABSENT, phi, np.array([theta]), predictor, by_row=True)
        slopes = Slopes(self._in_datas_order(found.by_offset), _added(found.by_phi), _added(found.by_theta).item())
        return found.terms * self._model.data.cluster_weights, slopes

    def change(self, predictor: Array, phi: Array, theta: float, direction: Array) -> Slopes:
        """The derivative of those derivatives along a direction of the predictors, by a central difference."""
        length = _STEP * self._model.event.large_effect / (np.abs(direction).max() or 1.0)
        _, ahead = self.at_predictor(predictor + length * direction, phi, theta)
        _, behind = self.at_predictor(predictor - length * direction, phi, theta)
        return ahead.plus(behind.times(-1)).times(0.5 / length)

    def _in_datas_order(self, arranged: Array) -> Array:
        values = np.empty(len(arranged))
        values[self._rows.order] = arranged
        return values

    def _inputs(self, one: Parameters) -> tuple[Array, Array | None]:
        """From one value of the parameters, the kernels' ``beta``; and their offset, if that depends on the value."""
        event = self._model.event
        rows = self._model.data.rows
        (beta,) = one.beta
        if event.groups.latent:
            return beta, self._offset + np.ravel(event.groups.shift(one.groups, rows))
        return event.predictor.kernel_inputs(beta, rows)

    @_progress.titled("Log-likelihood")
    def terms(self, parameters: Parameters) -> Array:
        """Values by clusters, given any group effects."""
        data = self._model.data
        thetas = parameters.theta_in(data.rows.cluster_strata(data.cluster))
        result = np.empty((len(parameters), len(data.cluster_weights)))

        def fill(values: slice) -> None:
            for k in range(values.start, values.stop):
                beta, offset = self._inputs(parameters.take(slice(k, k + 1)))
                result[k] = self._results(beta, parameters.phi[k], thetas[k], offset, by_row=True).terms

        _progress.each(fill, batches(len(result), _ROWS_AT_ONCE // len(data.rows)))
        return result
