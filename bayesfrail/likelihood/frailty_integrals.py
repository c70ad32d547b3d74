"""The frailty integrals under the nonparametric baseline. A *cell* is one cluster's rows of one event."""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.loadings import MultiEventFrailty, MultiEventHistory
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.likelihood.laplace_approximation.proportional_hazards import StepRowBaseline
from bayesfrail.likelihood.parametric import PredictorGradient, directional_derivative
from bayesfrail.model.model import Model
from bayesfrail.optimize.objective import clip_gradient


def cell_index_of_rows(model: Model) -> Array:
    """That of each row of a model's ``event``. They are numbered by event, and then by cluster."""
    data = model.data
    return (np.arange(len(model.events))[:, None] * len(data.cluster_labels) + data.cluster).ravel()


class CellIntegrals(NamedTuple):
    """The log of each cluster's integral; each cell's mean of ``w**loading``; and the slopes of the first.

    ``by_frailty`` has a row for ``theta`` and for each loading after the first.
    """

    log_integral: Array
    frailty_mean: Array
    grad_frailty: Array


def cell_integrals(law: MultiEventFrailty, events: Array, exposure: Array, of_frailty: Array) -> CellIntegrals:
    """From events, kinds by clusters; each cell's exposure; and ``theta`` with any loadings."""
    theta, loadings = np.split(of_frailty, [1])
    history = MultiEventHistory(events, exposure.reshape(1, *events.shape), loadings=np.append(1.0, loadings)[None])
    (log,), (mean,), by_theta, (by_loadings,) = law.integrate_with_gradient(history, theta)
    return CellIntegrals(log, mean.ravel(), clip_gradient(np.vstack([by_theta, by_loadings[1:]])))


class MultiEventStepLikelihood:
    """The likelihood of several events given their predictors. Its ``phi`` is a ``StepRowBaseline``."""

    def __init__(self, model: Model) -> None:
        data = model.event.data
        self._law = model.multi_event_frailty
        self._cell = cell_index_of_rows(model)
        self._cluster = data.cluster
        self._weights = data.cluster_weights
        self._row_weights = data.weights.row_weights
        self._row_events = data.weights.row_weights * data.response.has_event
        self._events = np.bincount(self._cell, data.response.has_event).astype(np.int64).reshape(len(model.events), -1)

    def loglik_and_gradient(
        self, predictor: Array, phi: StepRowBaseline, theta: Array
    ) -> tuple[Array, PredictorGradient]:
        """The clusters' weighted terms, without the events' log jumps; and the derivatives of the whole."""
        risk = np.exp(predictor)
        cumhaz = risk * phi.cumhaz
        found = cell_integrals(self._law, self._events, np.maximum(np.bincount(self._cell, cumhaz), TINY), theta)
        pull = self._row_weights * np.where(cumhaz > 0, found.frailty_mean[self._cell], 0.0)
        slopes = PredictorGradient(
            grad_predictor=self._row_events - pull * cumhaz,
            grad_phi=phi.grad_event_log_hazard - phi.backward(pull * risk),
            grad_theta=found.grad_frailty @ self._weights,
        )
        return np.bincount(self._cluster, self._row_events * predictor) + self._weights * found.log_integral, slopes

    def hessian_vector_product(
        self, predictor: Array, phi: StepRowBaseline, theta: Array, direction: Array
    ) -> PredictorGradient:
        return directional_derivative(lambda move: self.loglik_and_gradient(predictor + move, phi, theta)[1], direction)
