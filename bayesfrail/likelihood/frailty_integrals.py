"""The frailty integrals under the nonparametric baseline, for one kind of event or several.

A *cell* is one cluster's rows for one kind of event, and its *exposure* is the sum of their cumulative hazards. The
frailty ``w`` multiplies an event's hazard by ``w**loading``, and the first event's loading is 1.
"""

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
    """Return the cell of each row of ``model.event``. Cells are numbered by kind of event, and then by cluster."""
    n_clusters = len(model.data.cluster_labels)
    return np.concatenate([k * n_clusters + event.data.cluster for k, event in enumerate(model.events)])


def cell_event_counts(model: Model) -> Array:
    """Return the number of events in each cell, ``(n_kinds, n_clusters)``. A cell may have no rows at risk."""
    n_clusters = len(model.data.cluster_labels)
    failed = [event.data.cluster[event.data.response.has_event] for event in model.events]
    return np.array([np.bincount(clusters, minlength=n_clusters) for clusters in failed])


class CellIntegrals(NamedTuple):
    """The clusters' frailty integrals, with their derivatives.

    Attributes
    ----------
    log_integral : array, ``(n_clusters,)``
    frailty_mean : array, ``(n_cells,)``
        The conditional mean of ``w**loading``.
    grad_frailty : array, ``(n_kinds, n_clusters)``
        The derivatives of ``log_integral`` in ``theta`` and in each loading after the first.
    """

    log_integral: Array
    frailty_mean: Array
    grad_frailty: Array


def cell_integrals(
    frailty: MultiEventFrailty, events: Array, exposure: Array, theta_and_loadings: Array
) -> CellIntegrals:
    """Integrate out the frailties, given the ``events``, ``(n_kinds, n_clusters)``, and each cell's exposure."""
    theta, loadings = np.split(theta_and_loadings, [1])
    history = MultiEventHistory(events, exposure.reshape(1, *events.shape), loadings=np.append(1.0, loadings)[None])
    (log_integral,), (mean,), grad_theta, (grad_loadings,) = frailty.integrate_with_gradient(history, theta)
    return CellIntegrals(log_integral, mean.ravel(), clip_gradient(np.vstack([grad_theta, grad_loadings[1:]])))


class MultiEventStepLikelihood:
    """The likelihood of several kinds of event under step baselines, as a function of the rows' predictors."""

    def __init__(self, model: Model) -> None:
        data = model.event.data
        self._frailty = model.multi_event_frailty
        self._cell = cell_index_of_rows(model)
        self._cluster = data.cluster
        self._weights = data.cluster_weights
        self._row_weights = data.weights.row_weights
        self._row_events = data.weights.row_weights * data.response.has_event
        self._events = cell_event_counts(model)

    def loglik_and_gradient(
        self, predictor: Array, phi: StepRowBaseline, theta: Array
    ) -> tuple[Array, PredictorGradient]:
        """Return the clusters' weighted log-likelihoods, less the events' log jumps, and the gradient of the whole."""
        risk = np.exp(predictor)
        cumhaz = risk * phi.cumhaz
        integrals = cell_integrals(
            self._frailty, self._events, np.maximum(np.bincount(self._cell, cumhaz, self._events.size), TINY), theta
        )
        weighted_mean = self._row_weights * np.where(cumhaz > 0, integrals.frailty_mean[self._cell], 0.0)
        gradient = PredictorGradient(
            grad_predictor=self._row_events - weighted_mean * cumhaz,
            grad_phi=phi.grad_event_log_hazard - phi.backward(weighted_mean * risk),
            grad_theta=integrals.grad_frailty @ self._weights,
        )
        event_terms = np.bincount(self._cluster, self._row_events * predictor)
        return event_terms + self._weights * integrals.log_integral, gradient

    def hessian_vector_product(
        self, predictor: Array, phi: StepRowBaseline, theta: Array, direction: Array
    ) -> PredictorGradient:
        return directional_derivative(lambda step: self.loglik_and_gradient(predictor + step, phi, theta)[1], direction)
