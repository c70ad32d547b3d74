"""From a standard law to the jet of a baseline whose log time is ``mu + sigma w``.

The baseline's log cumulative hazard is the standard law's at ``w = (u - mu) / sigma``, and its log hazard is the
standard law's less ``log sigma``.
"""

from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import inlined
from bayesfrail.kernels.baselines.value_and_gradient import BY_PHI, BY_TIME, LOG_CUMHAZ, LOG_HAZARD, VALUE
from bayesfrail.kernels.special.cancellation_free import survival
from bayesfrail.kernels.special.elementary import log

# The columns of phi that such baselines begin with.
MU = 0
LOG_SIGMA = 1

_FAR_LEFT = -500  # below this log density, a left tail equals the cumulative hazard and is near to underflowing


class Curves(NamedTuple):
    """A standard law at ``w``: its log cumulative hazard ``log H``, its log hazard, and their derivatives in ``w``."""

    log_cumhaz: float
    cumhaz_slope: float
    log_hazard: float
    hazard_slope: float


class PerTail(NamedTuple):
    """The derivatives of ``log H`` and of log survival in the log of the tail that they were found from."""

    log_cumhaz: float
    log_survival: float


@inlined
def from_tail(log_density: float, density_slope: float, is_right: bool, ratio: float) -> tuple[Curves, PerTail]:
    """A standard law's curves, from its log density, the slope of that, and either tail as ``density * ratio``."""
    upper = survival(log_density, is_right, ratio)
    is_far_left = (not is_right) & (log_density < _FAR_LEFT)
    # The cumulative hazard is a factor times the density if it is far left, and otherwise is that factor.
    factor = ratio if is_far_left else -upper.log
    curves = Curves(
        log_cumhaz=log(factor) + (log_density if is_far_left else 0.0),
        cumhaz_slope=(1.0 if is_far_left else upper.hazard) / factor,
        log_hazard=upper.log_hazard,
        hazard_slope=upper.hazard + density_slope,
    )
    per_tail = PerTail(log_cumhaz=(ratio if is_far_left else -upper.by_tail) / factor, log_survival=upper.by_tail)
    return curves, per_tail


@inlined
def store(jet: Array, j: int, curves: Curves, w: float, log_sigma: float, precision: float) -> None:
    """Write time ``j``'s values, and their derivatives in ``u``, ``mu`` and ``log sigma``.

    ``precision`` is ``1 / sigma``.
    """
    jet[LOG_CUMHAZ, VALUE, j] = curves.log_cumhaz
    jet[LOG_CUMHAZ, BY_TIME, j] = curves.cumhaz_slope * precision
    jet[LOG_CUMHAZ, BY_PHI + MU, j] = -curves.cumhaz_slope * precision
    jet[LOG_CUMHAZ, BY_PHI + LOG_SIGMA, j] = -curves.cumhaz_slope * w

    jet[LOG_HAZARD, VALUE, j] = curves.log_hazard - log_sigma
    jet[LOG_HAZARD, BY_TIME, j] = curves.hazard_slope * precision
    jet[LOG_HAZARD, BY_PHI + MU, j] = -curves.hazard_slope * precision
    jet[LOG_HAZARD, BY_PHI + LOG_SIGMA, j] = -curves.hazard_slope * w - 1


@inlined
def store_shape(jet: Array, j: int, column: int, per_tail: PerTail, d_density: float, d_ratio: float) -> None:
    """Write time ``j``'s derivatives in a column of ``phi`` that shapes the standard law.

    ``d_density`` and ``d_ratio`` are the derivatives in it of the logs of the density and of the tail's ratio to that.
    """
    jet[LOG_CUMHAZ, BY_PHI + column, j] = per_tail.log_cumhaz * (d_density + d_ratio)
    jet[LOG_HAZARD, BY_PHI + column, j] = (1 - per_tail.log_survival) * d_density - per_tail.log_survival * d_ratio
