"""The hazards of a location-scale baseline, whose log time is ``u = mu + sigma w``, from the distribution of ``w``.

The baseline's log cumulative hazard is that of ``w`` at ``(u - mu) / sigma``, and its log hazard is that of ``w`` less
``log sigma``. ``out`` and ``phi`` are described in ``baselines.value_and_gradient``.
"""

from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined
from bayesfrail.kernels.baselines.value_and_gradient import GRAD_LOG_TIME, GRAD_PHI, LOG_CUMHAZ, LOG_T_HAZARD, VALUE
from bayesfrail.kernels.special.cancellation_free import survival_from_tail
from bayesfrail.kernels.special.elementary import log

# The columns of phi that such baselines begin with.
MU = 0
LOG_SIGMA = 1

_FAR_LEFT = -500  # below this log density, a left tail equals the cumulative hazard and is near to underflowing


class StandardHazards(NamedTuple):
    """The log cumulative hazard ``log H`` and log hazard of the standardised log time ``w``, and their slopes."""

    log_cumhaz: float
    log_cumhaz_grad_w: float
    log_hazard: float
    log_hazard_grad_w: float


class LogTailGradients(NamedTuple):
    """The derivatives of ``log H`` and of log survival in the log of the tail that they were computed from."""

    log_cumhaz: float
    log_survival: float


@inlined
def hazards_from_tail(
    log_density: float, density_slope: float, is_right: bool, ratio: float
) -> tuple[StandardHazards, LogTailGradients]:
    """Return the hazards of ``w``, from its log density, the slope of that, and either tail as ``density * ratio``."""
    upper = survival_from_tail(log_density, is_right, ratio)
    is_far_left = (not is_right) & (log_density < _FAR_LEFT)
    # The cumulative hazard is a factor times the density if it is far left, and otherwise is that factor.
    factor = ratio if is_far_left else -upper.log_survival
    curves = StandardHazards(
        log_cumhaz=log(factor) + (log_density if is_far_left else 0.0),
        log_cumhaz_grad_w=(1.0 if is_far_left else upper.hazard) / factor,
        log_hazard=upper.log_hazard,
        log_hazard_grad_w=upper.hazard + density_slope,
    )
    tail_grads = LogTailGradients(
        log_cumhaz=(ratio if is_far_left else -upper.grad_log_tail) / factor, log_survival=upper.grad_log_tail
    )
    return curves, tail_grads


@inlined
def store_location_scale(
    out: Array, j: int, curves: StandardHazards, w: float, log_sigma: float, inverse_sigma: float
) -> None:
    """Write time ``j``'s values, and their derivatives in ``u``, ``mu`` and ``log sigma``."""
    out[LOG_CUMHAZ, VALUE, j] = curves.log_cumhaz
    out[LOG_CUMHAZ, GRAD_LOG_TIME, j] = curves.log_cumhaz_grad_w * inverse_sigma
    out[LOG_CUMHAZ, GRAD_PHI + MU, j] = -curves.log_cumhaz_grad_w * inverse_sigma
    out[LOG_CUMHAZ, GRAD_PHI + LOG_SIGMA, j] = -curves.log_cumhaz_grad_w * w

    out[LOG_T_HAZARD, VALUE, j] = curves.log_hazard - log_sigma
    out[LOG_T_HAZARD, GRAD_LOG_TIME, j] = curves.log_hazard_grad_w * inverse_sigma
    out[LOG_T_HAZARD, GRAD_PHI + MU, j] = -curves.log_hazard_grad_w * inverse_sigma
    out[LOG_T_HAZARD, GRAD_PHI + LOG_SIGMA, j] = -curves.log_hazard_grad_w * w - 1


@inlined
def store_shape_gradient(
    out: Array, j: int, column: int, tail_grads: LogTailGradients, d_density: float, d_ratio: float
) -> None:
    """Write time ``j``'s derivatives in a column of ``phi`` that shapes the distribution of ``w``.

    ``d_density`` and ``d_ratio`` are the derivatives, in that column, of the log density and of
    ``log(tail / density)``.
    """
    out[LOG_CUMHAZ, GRAD_PHI + column, j] = tail_grads.log_cumhaz * (d_density + d_ratio)
    out[LOG_T_HAZARD, GRAD_PHI + column, j] = (
        1 - tail_grads.log_survival
    ) * d_density - tail_grads.log_survival * d_ratio
