"""The coefficients' block of the parametric likelihood's information, by matrix products.

In the predictors of one cluster's rows, the Hessian is ``diag(a) + c q q'``. Here ``q`` holds the derivatives of the
cluster's *exposure*, the sum of its rows' cumulative hazards, and ``c`` is its weight times the variance of its frailty
given its data. Delayed entry adds a second such product, and interval censoring breaks the pattern. ``a`` follows from
the sums of the Hessian's rows, which are the change in the gradient as every predictor rises by the same amount.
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
_BATCH_ROWS = 500


class _Exposure(NamedTuple):
    """Each row's cumulative hazard, and its derivative in the row's predictor."""

    cumhaz: Array
    grad_predictor: Array


class _Integral(NamedTuple):
    """A frailty integral in each cluster's log-likelihood: its rows' exposures, its event counts, and its sign."""

    exposure: _Exposure
    events: Array
    sign: float


def _weighted_products(rows: Array, weights: Array) -> Array:
    """Return ``rows.T @ diag(weights) @ rows``, from a few rows at a time, which stay in the cache."""
    total = np.zeros((rows.shape[1], rows.shape[1]))
    for batch in batch_slices(len(rows), _BATCH_ROWS):
        total += (rows[batch].T * weights[batch]) @ rows[batch]
    return total


class CoefficientCurvature:
    """The information in the coefficients, for a model without interval censoring.

    ``covariates``, ``(n_coefficients, n_rows)``, are those that ``likelihood`` was built on.
    """

    def __init__(self, model: Model, covariates: Array, likelihood: ParametricLikelihood) -> None:
        self._model = model
        self._X = np.ascontiguousarray(covariates.T)
        self._likelihood = likelihood

    def _exposure(self, times: Array, predictor: Array, phi: Array) -> _Exposure:
        event = self._model.event
        shift = event.baseline_shift(predictor)
        log_time = np.log(times) - shift.log_time_factor
        log_cumhaz = event.parametric_baseline.distribution.value_and_gradient(log_time, event.data.rows.stratum, phi)[
            LOG_CUMHAZ
        ]
        cumhaz = np.exp(log_cumhaz[VALUE] + shift.log_hazard_factor)
        return _Exposure(cumhaz, -cumhaz * log_cumhaz[GRAD_LOG_TIME] if event.effects.is_aft else cumhaz)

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

    def _rank_one_weights(self, integral: _Integral, theta: Array) -> Array:
        """Return ``c``, ``(n_clusters,)``.

        A frailty's conditional variance is its mean times the amount by which one more event raises that mean.
        """
        data = self._model.data
        exposure = np.maximum(np.bincount(data.cluster, integral.exposure.cumhaz), TINY)[None]
        mean, next_mean = (
            self._model.frailty.integrate(History(events, exposure), theta).frailty_mean[0]
            for events in (integral.events, integral.events + 1)
        )
        variance = np.where(exposure[0] > TINY, mean * (next_mean - mean), 0.0)
        return integral.sign * data.cluster_weights * variance

    @np.errstate(all="ignore")
    def information(self, beta: Array, phi: Array, theta: Array) -> Array:
        """Return minus the Hessian in ``beta``."""
        data = self._model.data
        X = self._X
        ahead, behind = (self._likelihood.grad_predictor(beta, phi, theta, shift) for shift in (_STEP, -_STEP))
        diagonal = (ahead - behind) / (2 * _STEP)
        hessian = np.zeros((len(beta), len(beta)))
        if self._model.frailty_indices.size:
            for integral in self._integrals(X @ beta + self._model.event.predictor.centred_offset(data.rows), phi):
                q = integral.exposure.grad_predictor
                c = self._rank_one_weights(integral, theta)
                diagonal -= q * (c * np.bincount(data.cluster, q))[data.cluster]
                grad_exposure = sparse.csc_array((q, data.cluster, np.arange(len(X) + 1))) @ X
                hessian += _weighted_products(grad_exposure, c)
        return -(hessian + _weighted_products(X, diagonal))
