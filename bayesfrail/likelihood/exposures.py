"""The frailty integrals under the nonparametric baseline. A *cell* is one cluster's rows of one event."""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.frailties.loadings import JointFrailty, JointHistory
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.likelihood.laplace_approximation.proportional_hazards import StepRows
from bayesfrail.likelihood.parametric import Slopes, change_along
from bayesfrail.model.model import Model
from bayesfrail.optimize.objective import capped


def cells(model: Model) -> Array:
    """That of each row of a model's ``event``. They are numbered by event, and then by cluster."""
    data = model.data
    return (np.arange(len(model.events))[:, None] * len(data.clusters) + data.cluster).ravel()


class CellIntegrals(NamedTuple):
    """The log of each cluster's integral; each cell's mean of ``w**loading``; and the slopes of the first.

    ``by_frailty`` has a row for ``theta`` and for each loading after the first.
    """

    log: Array
    mean: Array
    by_frailty: Array


def cell_integrals(law: JointFrailty, events: Array, exposure: Array, of_frailty: Array) -> CellIntegrals:
    """From events, kinds by clusters; each cell's exposure; and ``theta`` with any loadings."""
    theta, loadings = np.split(of_frailty, [1])
    history = JointHistory(events, exposure.reshape(1, *events.shape), loadings=np.append(1.0, loadings)[None])
    (log,), (mean,), by_theta, (by_loadings,) = law.integrals(history, theta)
    return CellIntegrals(log, mean.ravel(), capped(np.vstack([by_theta, by_loadings[1:]])))


class LoadedSteps:
    """The likelihood of several events given their predictors. Its ``phi`` is a ``StepRows``."""

    def __init__(self, model: Model) -> None:
        data = model.event.data
        self._law = model.joint_frailty
        self._cell = cells(model)
        self._cluster = data.cluster
        self._weights = data.cluster_weights
        self._row_weights = data.weights.row
        self._row_events = data.weights.row * data.outcome.event
        self._events = np.bincount(self._cell, data.outcome.event).astype(np.int64).reshape(len(model.events), -1)

    def at_predictor(self, predictor: Array, phi: StepRows, theta: Array) -> tuple[Array, Slopes]:
        """The clusters' weighted terms, without the events' log jumps; and the derivatives of the whole."""
        risk = np.exp(predictor)
        cumhaz = risk * phi.cumhaz
        found = cell_integrals(self._law, self._events, np.maximum(np.bincount(self._cell, cumhaz), TINY), theta)
        pull = self._row_weights * np.where(cumhaz > 0, found.mean[self._cell], 0.0)
        slopes = Slopes(
            by_predictor=self._row_events - pull * cumhaz,
            by_phi=phi.events_by_phi - phi.pull_back(pull * risk),
            by_theta=found.by_frailty @ self._weights,
        )
        return np.bincount(self._cluster, self._row_events * predictor) + self._weights * found.log, slopes

    def change(self, predictor: Array, phi: StepRows, theta: Array, direction: Array) -> Slopes:
        return change_along(lambda move: self.at_predictor(predictor + move, phi, theta)[1], direction)
