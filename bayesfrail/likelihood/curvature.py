"""The coefficients' block of the parametric likelihood's information, by matrix products.

In the predictors of one cluster's rows, the Hessian is ``diag(a) + c q q'``. Here ``q`` holds the derivatives of the
cluster's exposure, and ``c`` is its weight times the variance of its frailty given its data. Delayed entry adds a
second such product, and interval censoring breaks the pattern. ``a`` follows from the sums of the Hessian's rows, which
are the change in the gradient as every predictor rises alike.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array
from bayesfrail.distributions.frailties.history import History
from bayesfrail.kernels.baselines.value_and_gradient import GRAD_LOG_TIME, LOG_CUMHAZ, VALUE
from bayesfrail.kernels.special.cancellation_free import TINY
from bayesfrail.likelihood.parametric import ParametricLikelihood
from bayesfrail.model.model import Model

_STEP = 1e-5  # of a central difference in the predictor: about the cube root of the rounding error
_ROWS_AT_ONCE = 500


class _Exposure(NamedTuple):
    """By row, a cumulative hazard and its derivative in the predictor."""

    cumhaz: Array
    slope: Array


class _Integral(NamedTuple):
    """One of the frailty integrals in each cluster's term: what it is taken at, and its sign there."""

    exposure: _Exposure
    events: Array
    sign: float


def _weighted_products(rows: Array, weights: Array) -> Array:
    """``rows.T @ diag(weights) @ rows``, from a few rows at a time, which stay in the cache."""
    total = np.zeros((rows.shape[1], rows.shape[1]))
    for some in batch_slices(len(rows), _ROWS_AT_ONCE):
        total += (rows[some].T * weights[some]) @ rows[some]
    return total


class CoefficientCurvature:
    """For a model without interval censoring, and its ``likelihood`` on some ``covariates``."""

    def __init__(self, model: Model, covariates: Array, likelihood: ParametricLikelihood) -> None:
        self._model = model
        self._by_row = np.ascontiguousarray(covariates.T)
        self._likelihood = likelihood

    def _exposure(self, times: Array, predictor: Array, phi: Array) -> _Exposure:
        event = self._model.event
        shift = event.baseline_shift(predictor)
        u = np.log(times) - shift.log_time_factor
        curve = event.parametric_baseline.distribution.value_and_gradient(u, event.data.rows.stratum, phi)[LOG_CUMHAZ]
        cumhaz = np.exp(curve[VALUE] + shift.log_hazard_factor)
        return _Exposure(cumhaz, -cumhaz * curve[GRAD_LOG_TIME] if event.effects.is_aft else cumhaz)

    def _integrals(self, predictor: Array, phi: Array) -> list[_Integral]:
        data = self._model.data
        events = np.bincount(data.cluster[data.response.is_exact_event], minlength=len(data.cluster_labels))
        at_exit = self._exposure(data.response.time, predictor, phi)
        if data.response.start is None:
            return [_Integral(at_exit, events, 1.0)]
        at_entry = self._exposure(data.response.start, predictor, phi)
        if self._model.delayed_entry:
            return [_Integral(at_exit, events, 1.0), _Integral(at_entry, np.zeros_like(events), -1.0)]
        return [_Integral(_Exposure(*np.subtract(at_exit, at_entry)), events, 1.0)]

    def _bend(self, integral: _Integral, theta: Array) -> Array:
        """``c``, by cluster. A frailty's variance is its mean times the amount by which one more event raises that."""
        data = self._model.data
        exposure = np.maximum(np.bincount(data.cluster, integral.exposure.cumhaz), TINY)[None]
        mean, raised = (
            self._model.frailty.integrate(History(events, exposure), theta).frailty_mean[0]
            for events in (integral.events, integral.events + 1)
        )
        variance = np.where(exposure[0] > TINY, mean * (raised - mean), 0.0)
        return integral.sign * data.cluster_weights * variance

    @np.errstate(all="ignore")
    def information(self, beta: Array, phi: Array, theta: Array) -> Array:
        """Minus the Hessian in ``beta``."""
        data = self._model.data
        X = self._by_row
        ahead, behind = (self._likelihood.grad_predictor(beta, phi, theta, shift) for shift in (_STEP, -_STEP))
        diagonal = (ahead - behind) / (2 * _STEP)
        hessian = np.zeros((len(beta), len(beta)))
        if self._model.frailty_indices.size:
            for integral in self._integrals(X @ beta + self._model.event.predictor.centred_offset(data.rows), phi):
                slope = integral.exposure.slope
                bend = self._bend(integral, theta)
                diagonal -= slope * (bend * np.bincount(data.cluster, slope))[data.cluster]
                by_cluster = sparse.csc_array((slope, data.cluster, np.arange(len(X) + 1))) @ X
                hessian += _weighted_products(by_cluster, bend)
        return -(hessian + _weighted_products(X, diagonal))
