"""The parametric likelihood of a model's own data, by the kernels that PyMC samples."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from bayesfrail._runtime import progress_bar, thread_pool
from bayesfrail._runtime.slices import batches
from bayesfrail._types import Array
from bayesfrail.distributions.baselines.base import Baseline
from bayesfrail.distributions.effects import Effects
from bayesfrail.distributions.frailties.base import Frailty
from bayesfrail.kernels.loglik.arrangement import Data
from bayesfrail.kernels.loglik.multi_event_spec import JointForm, Sizes
from bayesfrail.kernels.loglik.single_event import Point, Results, count_stripes, left_out_if
from bayesfrail.kernels.loglik.spec import Form, blank_results
from bayesfrail.model.model import Model
from bayesfrail.model.multi_event import JointModel
from bayesfrail.model.parameters import Parameters
from bayesfrail.model.predictor import Routes

Thetas: TypeAlias = float | Array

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
    routes: Routes = field(default=Routes(), kw_only=True)

    @classmethod
    def of(cls, model: Model) -> "Laws":
        if isinstance(model, JointModel):
            return JointLaws.of_several(model)
        event = model.event
        has_intervals = model.data.outcome.upper is not None
        law = event.parametric_baseline.law
        return cls(law, model.frailty, event.effects, model.delayed_entry, has_intervals, routes=event.routes)

    def form(self) -> Form:
        """The kernels that compute it."""
        return Form(
            baseline=self.baseline.kernel,
            frailty=self.frailty.kernel,
            density=self.frailty.density if self.has_intervals or self.routes.has_cure else None,
            accelerated=self.effects.moves_clock,
            delayed_entry=self.delayed_entry,
            sides=self.routes.form(self.baseline),
        )


@dataclass(frozen=True)
class JointLaws(Laws):
    """Those of several events. The members of ``Laws`` are the first's.

    Attributes
    ----------
    parts, sizes
        For each event.
    shares
        As a ``JointFrailty`` has them.
    """

    parts: tuple[Laws, ...]
    sizes: tuple[Sizes, ...]
    shares: tuple[bool, ...] | None

    @classmethod
    def of_several(cls, model: JointModel) -> "JointLaws":
        first, *_ = parts = tuple(map(Laws.of, model.alone))
        sizes = tuple(
            Sizes(
                len(event.predictor.terms),
                len(event.groups.latent_slots),
                *event.baseline.shape,
                basis=event.parametric_baseline.basis.shape,
            )
            for event in model.events
        )
        return cls(**vars(first), parts=parts, sizes=sizes, shares=model.joint_frailty.shares)

    def form(self) -> JointForm:
        first, *_ = forms = tuple(part.form() for part in self.parts)
        density = self.frailty.density if self.shares is None else None
        shared = vars(replace(first, density=density))
        return JointForm(**shared, forms=forms, sizes=self.sizes, shares=self.shares)


@np.errstate(divide="ignore")
def _log(times: Array | None) -> Array:
    return _ABSENT if times is None else np.log(times)


def _added(by_stripe: Array) -> Array:
    return by_stripe[0] if len(by_stripe) == 1 else by_stripe.sum(axis=0)


class Evaluation(NamedTuple):
    """The weighted sum of the clusters' log-likelihoods, and its gradient. Any loadings come after ``theta``."""

    total: float
    by_beta: Array
    by_phi: Array
    by_theta: Array


class Slopes(NamedTuple):
    """The derivatives of something in each row's steady predictor, in the baseline's parameters and in ``theta``.

    With side predictors, ``by_beta`` holds those in their coefficients, at their places among all the coefficients.
    """

    by_predictor: Array
    by_phi: Array
    by_theta: Array | float
    by_beta: Array | float = 0.0

    def times(self, factor: float) -> "Slopes":
        return Slopes._make(factor * part for part in self)

    def plus(self, other: "Slopes") -> "Slopes":
        return Slopes._make(map(operator.add, self, other))


class Given(NamedTuple):
    """What a caller that works out the steady predictors leaves to the likelihood: ``phi``, and the side predictors."""

    phi: Array
    beta: Array


def change_along(slopes_after: Callable[[Array], Slopes], direction: Array, large: float = 1.0) -> Slopes:
    """The derivative of some slopes along a direction, by a central difference. A move of ``large`` is so."""
    length = _STEP * large / (np.abs(direction).max() or 1.0)
    ahead = slopes_after(length * direction)
    behind = slopes_after(-length * direction)
    return ahead.plus(behind.times(-1)).times(0.5 / length)


class Likelihood:
    """The log-likelihood of a model, on its centred covariates or on a linear transformation of them.

    Its rows are those of the model's ``event``. Wherever it takes ``theta``, any loadings follow that in an array.
    """

    def __init__(self, model: Model, covariates: Array | None = None) -> None:
        data = model.event.data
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
            basis=baseline.basis,
            log_unit=np.atleast_1d(model.event.origin.log_unit),
        )
        form = Laws.of(model).form()
        self._model = model
        self._rows = form.arrange(Data(*map(np.ascontiguousarray, given)))
        self._laws = form.laws()
        self._accumulate = form.accumulator
        self._stripes = count_stripes(len(data.rows))
        self._weights = left_out_if(1.0, data.cluster_weights)
        self._offset = predictor.offset(data.rows)
        self._arranged_offset = left_out_if(0.0, self._offset[self._rows.order])

    @classmethod
    def without_covariates(cls, model: Model, covariates: Array | None = None) -> "Likelihood":
        """For a caller that works out the steady predictors itself. Any side predictors still need the covariates."""
        return cls(model, covariates if model.event.routes else np.zeros((0, len(model.event.data.rows))))

    def _results(self, beta: Array, phi: Array, theta: Thetas, offset: Array | None, by_row: bool) -> Results:
        """``offset``, in the data's order, takes the place of the model's own."""
        point = Point(
            beta=np.ascontiguousarray(beta),
            offset=self._arranged_offset if offset is None else offset[self._rows.order],
            phi=np.ascontiguousarray(phi),
            theta=np.ascontiguousarray(theta, float),
            weights=self._weights,
        )
        results = blank_results(point, self._rows, self._stripes, by_row)
        thread_pool.at_once(partial(self._accumulate, self._laws, self._rows, point, results), self._stripes)
        return results

    def __call__(self, beta: Array, phi: Array, theta: Thetas) -> Evaluation:
        """At one value of the parameters."""
        found = self._results(beta, phi, theta, None, by_row=False)
        total, by_beta, by_phi, by_theta = map(_added, (found.total, found.by_beta, found.by_phi, found.by_theta))
        return Evaluation(float(total), by_beta, by_phi, by_theta)

    def terms_at(self, beta: Array, phi: Array, theta: Thetas) -> Array:
        """By cluster, at one value of the parameters."""
        return self._results(beta, phi, theta, None, by_row=True).terms

    def by_predictor(self, beta: Array, phi: Array, theta: Thetas, shift: float) -> Array:
        """The derivative of the weighted sum in each row's predictor, once ``shift`` is added to them all."""
        return self._in_datas_order(self._results(beta, phi, theta, self._offset + shift, True).by_offset)

    def at_predictor(self, predictor: Array, phi: Given, theta: Thetas) -> tuple[Array, Slopes]:
        """For a likelihood ``without_covariates``: the weighted terms, and their sum's derivatives."""
        event = self._model.event
        is_side = ~event.predictor.is_steady if event.routes else _ABSENT
        found = self._results(is_side * phi.beta[: len(is_side)], phi.phi, theta, predictor, by_row=True)
        by_beta = is_side * _added(found.by_beta) if event.routes else 0.0
        slopes = Slopes(self._in_datas_order(found.by_offset), _added(found.by_phi), _added(found.by_theta), by_beta)
        return found.terms * self._model.data.cluster_weights, slopes

    def change(self, predictor: Array, phi: Given, theta: Thetas, direction: Array) -> Slopes:
        """The derivative of those derivatives along a direction of the predictors, by a central difference."""
        large = self._model.event.large_effect
        return change_along(lambda move: self.at_predictor(predictor + move, phi, theta)[1], direction, large)

    def _in_datas_order(self, arranged: Array) -> Array:
        values = np.empty(len(arranged))
        values[self._rows.order] = arranged
        return values

    def _inputs(self, one: Parameters) -> tuple[Array, Array | None]:
        """From one value of the parameters, the kernels' ``beta``; and their offset, if that depends on the value."""
        event = self._model.event
        rows = event.data.rows
        (beta,) = one.beta
        if event.groups.latent:
            return beta, self._offset + np.ravel(event.groups.shift(one.groups, rows))
        return event.predictor.kernel_inputs(beta, rows)

    @progress_bar.titled("Log-likelihood")
    def terms(self, parameters: Parameters) -> Array:
        """Values by clusters, given any group effects."""
        data = self._model.data
        by_cluster = parameters.theta_varies
        thetas = parameters.theta_in(data.rows.cluster_strata(data.cluster)) if by_cluster else parameters.of_frailty
        result = np.empty((len(parameters), len(data.cluster_weights)))

        def fill(values: slice) -> None:
            for k in range(values.start, values.stop):
                beta, offset = self._inputs(parameters.take(slice(k, k + 1)))
                result[k] = self._results(beta, parameters.phi[k], thetas[k], offset, by_row=True).terms

        progress_bar.each(fill, batches(len(result), _ROWS_AT_ONCE // len(data.rows)))
        return result
