"""The readings of the Weibull baseline, and of the exponential, which is its case ``sigma = 1``.

Their cumulative hazard is a power of time. So its log, the log hazard and all their derivatives are linear in
``w = (u - mu) / sigma``, and two sums over the rows take the place of a jet. ``row_hazards.general`` gives the same in
twice the time.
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


class _Law(NamedTuple):
    """One stratum's, on the user's clock."""

    mu: float
    log_sigma: float
    precision: float
    accelerated: int


@kernel_helper
def _law(phi: Array, log_unit: float, accelerated: int) -> _Law:
    log_sigma = phi[LOG_SIGMA] if phi.size > LOG_SIGMA else 0.0
    return _Law(log_unit + phi[MU], log_sigma, math.exp(-log_sigma), accelerated)


@inlined
def _read(law: _Law, log_time: float, predictor: float) -> tuple[float, float]:
    """``w``, and the log cumulative hazard."""
    w = (log_time - law.mu - (predictor if law.accelerated else 0.0)) * law.precision
    return w, w + (0.0 if law.accelerated else predictor)


@baseline_values.forward_kernel
def forward(rows: BaselineValues) -> None:
    first, _ = block_start_and_size(rows.stratum_runs)
    predictor = rows.workspace[PREDICTOR]
    for k in range(rows.stratum_runs.shape[0] - 1):
        stratum, places = stratum_and_rows(rows.stratum_runs, k)
        law = _law(rows.phi[stratum], rows.log_unit[0], rows.is_accelerated)
        for time in range(rows.log_times.shape[0]):
            log_times = rows.log_times[time, first:]
            cumhaz = rows.workspace[CUMHAZ + time]
            for j in places:
                _, log_cumhaz = _read(law, log_times[j], predictor[j])
                cumhaz[j] = exp(log_cumhaz)


@reassociating_helper
def _sums(law: _Law, log_times: Array, pulls: Array, room: Array, places: range, at_exit: bool) -> tuple[float, float]:
    """Minus the derivatives in ``mu / sigma`` and in ``log sigma``. The exit's come first, and bring the events'."""
    by_mu = by_log_sigma = 0.0
    slope = -law.precision if law.accelerated else 1.0  # of the log cumulative hazard, in the predictor
    for j in places:
        w, log_cumhaz = _read(law, log_times[j], room[PREDICTOR, j])
        weight = room[EVENT_WEIGHT, j] if at_exit else 0.0
        pull = pulls[j] + weight
        by_mu += pull
        by_log_sigma += (pull * w if pull else 0.0) + weight  # w is infinite at time 0
        if at_exit:
            room[EVENT_LOG_HAZARD, j] = log_cumhaz - law.log_sigma - log_times[j]
            room[GRAD_PREDICTOR, j] = pull * slope
        else:
            room[GRAD_PREDICTOR, j] += pull * slope
    return by_mu, by_log_sigma


@baseline_values.backward_kernel
def backward(rows: BaselineValues, by_phi: Array) -> None:
    first, _ = block_start_and_size(rows.stratum_runs)
    for k in range(rows.stratum_runs.shape[0] - 1):
        stratum, places = stratum_and_rows(rows.stratum_runs, k)
        law = _law(rows.phi[stratum], rows.log_unit[0], rows.is_accelerated)
        for time in range(rows.log_times.shape[0]):
            log_times = rows.log_times[time, first:]
            by_mu, by_log_sigma = _sums(
                law, log_times, rows.workspace[CUMHAZ_ADJOINT + time], rows.workspace, places, time == EXIT
            )
            by_phi[stratum, MU] -= by_mu * law.precision
            if by_phi.shape[1] > LOG_SIGMA:
                by_phi[stratum, LOG_SIGMA] -= by_log_sigma
