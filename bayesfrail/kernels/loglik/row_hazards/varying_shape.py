"""The jets of rows whose moves change the shape of their law, as ``row_hazards.ancillary`` asks for them.

Each kernel is ``Baseline.moved`` for one law, with its derivatives: a move is added to one of the user's parameters on
its link scale, while the level stays as it is. A move that only stretches the clock has been seen to already.
"""

import math

import numba

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import KernelSignature, inlined
from bayesfrail.kernels.baselines.location_scale import LOG_SIGMA, MU
from bayesfrail.kernels.baselines.parametric import (
    GOMPERTZ_ASINH_SHAPE,
    GOMPERTZ_LEVEL,
    LOG_P,
    SHAPE,
    copy_batch_values,
    genf_from_prentice,
    new_batch_values,
    store_genf,
    store_gengamma_batch,
    store_gompertz,
    unpack_location_scale,
)
from bayesfrail.kernels.baselines.value_and_gradient import GRAD_LOG_TIME, GRAD_PHI, LOG_HAZARD, N_CURVES, VALUE
from bayesfrail.kernels.special import gengamma as standard
from bayesfrail.kernels.special.elementary import exp

# ``(u, phi, moves, log_unit, jet, by_moves, times)``: as a baseline's kernel, and fill ``by_moves`` too. Row ``k`` of
# ``moves``, and of each curve of ``by_moves``, is for the parameter that column ``k`` of ``phi`` stands for.
varying_shape_kernel = KernelSignature("f1 f1 f2 f F3 F3 r")
call_varying_shape_kernel = varying_shape_kernel.call_by_address

_new_laws = stack_allocator(SHAPE + 1, standard.BATCH_SIZE)  # each row's own mu, log sigma and Q
_ROOT_2 = math.sqrt(2)


@varying_shape_kernel
def gompertz(u: Array, phi: Array, moves: Array, log_unit: float, jet: Array, by_moves: Array, times: range) -> None:
    """The shape is a rate, so its moves are on the user's clock."""
    unit = math.exp(log_unit)
    shape = math.sinh(phi[GOMPERTZ_ASINH_SHAPE])
    level = phi[GOMPERTZ_LEVEL]
    own = moves[GOMPERTZ_ASINH_SHAPE]
    for j in times:
        store_gompertz(u[j], level - unit * own[j], shape + unit * own[j], 1.0, jet, j)
    d_shape = math.cosh(phi[GOMPERTZ_ASINH_SHAPE])
    for curve in range(N_CURVES):
        for j in times:
            by_shape = jet[curve, GRAD_PHI + GOMPERTZ_ASINH_SHAPE, j]
            by_moves[curve, GOMPERTZ_ASINH_SHAPE, j] = unit * (by_shape - jet[curve, GRAD_PHI + GOMPERTZ_LEVEL, j])
            jet[curve, GRAD_PHI + GOMPERTZ_ASINH_SHAPE, j] = by_shape * d_shape


@inlined
def _under_own_laws(u: Array, laws: Array, size: int, found: Array) -> None:
    """Fill a batch's jet, with its derivatives in each row's own ``mu``, ``log sigma`` and ``Q``."""
    batch = standard.new_batch()
    for i in range(size):
        batch[standard.W_ROW, i] = (u[i] - laws[MU, i]) * exp(-laws[LOG_SIGMA, i])
        batch[standard.DW_DQ_ROW, i] = 0.0
        batch[standard.Q_ROW, i] = laws[SHAPE, i]
    standard.prepare_pointwise_shapes(batch, size)
    standard.compute_tails(batch, size, False)
    store_gengamma_batch(batch, size, 0.0, 1.0, 1.0, found)
    for i in range(size):
        precision = exp(-laws[LOG_SIGMA, i])
        found[LOG_HAZARD, VALUE, i] -= laws[LOG_SIGMA, i]
        for curve in range(N_CURVES):
            found[curve, GRAD_LOG_TIME, i] *= precision
            found[curve, GRAD_PHI + MU, i] *= precision


@varying_shape_kernel
def gengamma(u: Array, phi: Array, moves: Array, log_unit: float, jet: Array, by_moves: Array, times: range) -> None:
    """``Q`` is its own column."""
    laws = _new_laws()
    found = new_batch_values()
    end = numba.int64(times.stop)
    for first in range(numba.int64(times.start), end, standard.BATCH_SIZE):
        size = min(standard.BATCH_SIZE, end - first)
        of_Q = moves[SHAPE, first:]
        for i in range(size):
            laws[MU, i] = phi[MU]
            laws[LOG_SIGMA, i] = phi[LOG_SIGMA]
            laws[SHAPE, i] = phi[SHAPE] + of_Q[i]
        _under_own_laws(u[first:], laws, size, found)
        for curve in range(N_CURVES):
            by_Q = by_moves[curve, SHAPE, first:]
            for i in range(size):
                by_Q[i] = found[curve, GRAD_PHI + SHAPE, i]
        copy_batch_values(found, first, size, jet)


@varying_shape_kernel
def gamma(u: Array, phi: Array, moves: Array, log_unit: float, jet: Array, by_moves: Array, times: range) -> None:
    """At the same rate, the mean is proportional to the shape, which is ``sigma**-2``. And ``Q`` is ``sigma``."""
    laws = _new_laws()
    found = new_batch_values()
    end = numba.int64(times.stop)
    for first in range(numba.int64(times.start), end, standard.BATCH_SIZE):
        size = min(standard.BATCH_SIZE, end - first)
        of_shape = moves[LOG_SIGMA, first:]
        for i in range(size):
            laws[MU, i] = phi[MU] + of_shape[i]
            laws[LOG_SIGMA, i] = phi[LOG_SIGMA] - of_shape[i] / 2
            laws[SHAPE, i] = exp(laws[LOG_SIGMA, i])
        _under_own_laws(u[first:], laws, size, found)
        for curve in range(N_CURVES):
            by_shape = by_moves[curve, LOG_SIGMA, first:]
            for i in range(size):
                found[curve, GRAD_PHI + LOG_SIGMA, i] += found[curve, GRAD_PHI + SHAPE, i] * laws[SHAPE, i]
                by_shape[i] = found[curve, GRAD_PHI + MU, i] - found[curve, GRAD_PHI + LOG_SIGMA, i] / 2
        copy_batch_values(found, first, size, jet)


@varying_shape_kernel
def stacy(u: Array, phi: Array, moves: Array, log_unit: float, jet: Array, by_moves: Array, times: range) -> None:
    """``shape`` is ``Q / sigma``, ``k`` is ``Q**-2``, and the log scale is ``mu + log(Q) width``, at ``2 / shape``."""
    mu, log_sigma, log_Q = phi
    width = 2 * math.exp(log_sigma - log_Q)
    laws = _new_laws()
    found = new_batch_values()
    end = numba.int64(times.stop)
    for first in range(numba.int64(times.start), end, standard.BATCH_SIZE):
        size = min(standard.BATCH_SIZE, end - first)
        of_shape = moves[LOG_SIGMA, first:]
        of_k = moves[SHAPE, first:]
        for i in range(size):
            own_log_Q = log_Q - of_k[i] / 2
            laws[MU, i] = mu + (log_Q - own_log_Q * exp(-of_shape[i])) * width
            laws[LOG_SIGMA, i] = log_sigma - of_shape[i] - of_k[i] / 2
            laws[SHAPE, i] = exp(own_log_Q)
        _under_own_laws(u[first:], laws, size, found)
        for curve in range(N_CURVES):
            for i in range(size):
                own_log_Q = log_Q - of_k[i] / 2
                by_mu = found[curve, GRAD_PHI + MU, i]
                by_own_width = by_mu * width * exp(-of_shape[i])
                # At a constant scale.
                by_log_sigma = found[curve, GRAD_PHI + LOG_SIGMA, i] - by_own_width * own_log_Q
                by_log_Q = found[curve, GRAD_PHI + SHAPE, i] * laws[SHAPE, i] - by_own_width * (1 - own_log_Q)
                by_moves[curve, LOG_SIGMA, first + i] = -by_log_sigma
                by_moves[curve, SHAPE, first + i] = -(by_log_sigma + by_log_Q) / 2
                found[curve, GRAD_PHI + LOG_SIGMA, i] = by_log_sigma + by_mu * width * log_Q
                found[curve, GRAD_PHI + SHAPE, i] = by_log_Q + by_mu * width * (1 - log_Q)
        copy_batch_values(found, first, size, jet)


@varying_shape_kernel
def genf(u: Array, phi: Array, moves: Array, log_unit: float, jet: Array, by_moves: Array, times: range) -> None:
    """``Q`` and ``log P`` are their own columns."""
    mu, log_sigma, precision = unpack_location_scale(phi)
    for j in times:
        law = genf_from_prentice(phi[SHAPE] + moves[SHAPE, j], math.exp(phi[LOG_P] + moves[LOG_P, j]))
        store_genf((u[j] - mu) * precision, log_sigma, precision, law, jet, j)
        for curve in range(N_CURVES):
            for column in (SHAPE, LOG_P):
                by_moves[curve, column, j] = jet[curve, GRAD_PHI + column, j]


@varying_shape_kernel
def genf_original(
    u: Array, phi: Array, moves: Array, log_unit: float, jet: Array, by_moves: Array, times: range
) -> None:
    """With ``Q = sqrt(2 P) sinh(skew)``, ``s1`` and ``s2`` are ``exp(-skew), exp(skew)`` over ``P cosh(skew)``."""
    mu, log_sigma, Q, log_P = phi
    root = _ROOT_2 * math.exp(log_P / 2)
    skew = math.asinh(Q / root)
    cosh = math.cosh(skew)
    tanh = math.tanh(skew)
    for j in times:
        of_s1 = moves[SHAPE, j]
        of_s2 = moves[LOG_P, j]
        middle = (of_s1 + of_s2) / 2
        own_skew = skew + (of_s2 - of_s1) / 2
        own_sinh = math.sinh(own_skew)
        own_cosh = math.hypot(1.0, own_sinh)
        rise = math.log(own_cosh / cosh)
        own_P = math.exp(log_P - rise - middle)
        own_root = math.sqrt(2 * own_P)
        own_log_sigma = log_sigma + (rise - middle) / 2
        precision = math.exp(-own_log_sigma)
        store_genf(
            (u[j] - mu) * precision, own_log_sigma, precision, genf_from_prentice(own_root * own_sinh, own_P), jet, j
        )

        for curve in range(N_CURVES):
            by_log_sigma = jet[curve, GRAD_PHI + LOG_SIGMA, j]
            by_Q = jet[curve, GRAD_PHI + SHAPE, j]
            by_log_P = jet[curve, GRAD_PHI + LOG_P, j] + by_Q * own_root * own_sinh / 2
            by_rise = by_log_sigma / 2 - by_log_P
            by_middle = -by_log_sigma / 2 - by_log_P
            by_own_skew = by_Q * own_root * own_cosh + by_rise * own_sinh / own_cosh
            by_skew = by_own_skew - by_rise * tanh
            by_moves[curve, SHAPE, j] = (by_middle - by_own_skew) / 2
            by_moves[curve, LOG_P, j] = (by_middle + by_own_skew) / 2
            jet[curve, GRAD_PHI + SHAPE, j] = by_skew / (root * cosh)
            jet[curve, GRAD_PHI + LOG_P, j] = by_log_P - by_skew * tanh / 2
