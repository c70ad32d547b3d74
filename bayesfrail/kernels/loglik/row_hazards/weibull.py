"""The forward and backward kernels for the Weibull baseline, and the exponential, which is its case ``sigma = 1``.

With ``w = (log t - mu) / sigma`` and the predictor ``eta``, ``log H = w + eta``, or ``w - eta / sigma`` if accelerated,
and ``log h = log H - log sigma - log t``. Every derivative is linear in ``w``, so two sums over the rows give the
gradient in ``phi = (mu, log sigma)``. ``general`` gives the same in twice the time; ``baseline_values`` defines both.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined, kernel_helper, reassociating_helper
from bayesfrail.kernels.baselines.location_scale import LOG_SIGMA, MU
from bayesfrail.kernels.loglik.arrangement import EXIT
from bayesfrail.kernels.loglik.row_hazards import baseline_values
from bayesfrail.kernels.loglik.row_hazards.baseline_values import (
    CUMHAZ,
    CUMHAZ_ADJOINT,
    EVENT_LOG_HAZARD,
    EVENT_WEIGHT,
    GRAD_PREDICTOR,
    PREDICTOR,
    BaselineValues,
    block_start_and_size,
    stratum_and_rows,
)
from bayesfrail.kernels.special.elementary import exp


class _Weibull(NamedTuple):
    """One stratum's distribution, in the user's unit of time. ``precision`` is ``1 / sigma``."""

    mu: float
    log_sigma: float
    precision: float
    is_accelerated: int


@kernel_helper
def _make_weibull(phi: Array, log_unit: float, is_accelerated: int) -> _Weibull:
    log_sigma = phi[LOG_SIGMA] if phi.size > LOG_SIGMA else 0.0
    return _Weibull(log_unit + phi[MU], log_sigma, math.exp(-log_sigma), is_accelerated)


@inlined
def _standardize(weibull: _Weibull, log_time: float, predictor: float) -> tuple[float, float]:
    """Return ``w``, at the accelerated time if there is one, and the log cumulative hazard."""
    w = (log_time - weibull.mu - (predictor if weibull.is_accelerated else 0.0)) * weibull.precision
    return w, w + (0.0 if weibull.is_accelerated else predictor)


@baseline_values.forward_kernel
def forward(rows: BaselineValues) -> None:
    first, _ = block_start_and_size(rows.stratum_runs)
    predictor = rows.workspace[PREDICTOR]
    log_hazard = rows.workspace[EVENT_LOG_HAZARD]
    for k in range(rows.stratum_runs.shape[0] - 1):
        stratum, run = stratum_and_rows(rows.stratum_runs, k)
        weibull = _make_weibull(rows.phi[stratum], rows.log_unit[0], rows.is_accelerated)
        for time in range(rows.log_times.shape[0]):
            log_times = rows.log_times[time, first:]
            cumhaz = rows.workspace[CUMHAZ + time]
            for j in run:
                _, log_cumhaz = _standardize(weibull, log_times[j], predictor[j])
                cumhaz[j] = exp(log_cumhaz)
                if time == EXIT:
                    log_hazard[j] = log_cumhaz - weibull.log_sigma - log_times[j]


@reassociating_helper
def _backward_run(
    weibull: _Weibull, log_times: Array, cumhaz_adjoint: Array, workspace: Array, run: range, at_exit: bool
) -> tuple[float, float]:
    """Return minus the derivatives in ``mu / sigma`` and in ``log sigma``, summed over one run of rows at one time.

    The call ``at_exit`` must come first: it includes the events, and sets the ``GRAD_PREDICTOR`` that others add to.
    """
    adjoint_sum = neg_grad_log_sigma = 0.0
    slope = -weibull.precision if weibull.is_accelerated else 1.0  # of the log cumulative hazard, in the predictor
    for j in run:
        w, _ = _standardize(weibull, log_times[j], workspace[PREDICTOR, j])
        weight = workspace[EVENT_WEIGHT, j] if at_exit else 0.0
        adjoint = cumhaz_adjoint[j] + weight
        adjoint_sum += adjoint
        neg_grad_log_sigma += (adjoint * w if adjoint else 0.0) + weight  # w is infinite at time 0
        if at_exit:
            workspace[GRAD_PREDICTOR, j] = adjoint * slope
        else:
            workspace[GRAD_PREDICTOR, j] += adjoint * slope
    return adjoint_sum, neg_grad_log_sigma


@baseline_values.backward_kernel
def backward(rows: BaselineValues, grad_phi: Array) -> None:
    first, _ = block_start_and_size(rows.stratum_runs)
    for k in range(rows.stratum_runs.shape[0] - 1):
        stratum, run = stratum_and_rows(rows.stratum_runs, k)
        weibull = _make_weibull(rows.phi[stratum], rows.log_unit[0], rows.is_accelerated)
        for time in range(rows.log_times.shape[0]):
            log_times = rows.log_times[time, first:]
            adjoint_sum, neg_grad_log_sigma = _backward_run(
                weibull, log_times, rows.workspace[CUMHAZ_ADJOINT + time], rows.workspace, run, time == EXIT
            )
            grad_phi[stratum, MU] -= adjoint_sum * weibull.precision
            if grad_phi.shape[1] > LOG_SIGMA:
                grad_phi[stratum, LOG_SIGMA] -= neg_grad_log_sigma
