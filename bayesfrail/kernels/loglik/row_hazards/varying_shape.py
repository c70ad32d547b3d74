"""Baseline kernels for rows whose ancillary offsets change the shape of their distribution.

Each evaluates one distribution at ``Baseline.phi_with_offsets``: an *offset* is added to one of the user's parameters
on its link scale, while the level (such as the rate or scale) stays as it is. It fills ``curves``, the log cumulative
hazard and log hazard at the log times ``u``, with their derivatives in ``u`` and in the stratum's parameters ``phi``.
The caller, ``row_hazards.ancillary``, has already applied any offset that only scales ``sigma``.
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
from bayesfrail.kernels.baselines.value_and_gradient import GRAD_LOG_TIME, GRAD_PHI, LOG_T_HAZARD, N_CURVES, VALUE
from bayesfrail.kernels.special import gengamma as standard
from bayesfrail.kernels.special.elementary import exp

# ``(u, phi, offsets, log_unit, curves, grad_offsets, times)``: fill ``curves`` and ``grad_offsets`` at the indices
# ``times``. Row ``k`` of ``offsets``, and of each curve of ``grad_offsets``, is for the parameter that column ``k`` of
# ``phi`` stands for.
varying_shape_kernel = KernelSignature("f1 f1 f2 f F3 F3 r")
call_varying_shape_kernel = varying_shape_kernel.call_by_address

_new_row_parameters = stack_allocator(SHAPE + 1, standard.BATCH_SIZE)  # each row's mu, log sigma and Q
_ROOT_2 = math.sqrt(2)


@varying_shape_kernel
def gompertz(
    u: Array, phi: Array, offsets: Array, log_unit: float, curves: Array, grad_offsets: Array, times: range
) -> None:
    """Evaluate the Gompertz with offsets to its shape. That is a rate, so they are in the user's unit of time."""
    unit = math.exp(log_unit)
    shape = math.sinh(phi[GOMPERTZ_ASINH_SHAPE])
    level = phi[GOMPERTZ_LEVEL]
    shape_offset = offsets[GOMPERTZ_ASINH_SHAPE]
    for j in times:
        store_gompertz(u[j], level - unit * shape_offset[j], shape + unit * shape_offset[j], 1.0, curves, j)
    d_shape = math.cosh(phi[GOMPERTZ_ASINH_SHAPE])
    for curve in range(N_CURVES):
        for j in times:
            grad_shape = curves[curve, GRAD_PHI + GOMPERTZ_ASINH_SHAPE, j]
            grad_offsets[curve, GOMPERTZ_ASINH_SHAPE, j] = unit * (
                grad_shape - curves[curve, GRAD_PHI + GOMPERTZ_LEVEL, j]
            )
            curves[curve, GRAD_PHI + GOMPERTZ_ASINH_SHAPE, j] = grad_shape * d_shape


@inlined
def _evaluate_gengamma_batch(u: Array, row_phi: Array, size: int, batch_curves: Array) -> None:
    """Fill a batch's generalized gamma curves, with their derivatives in each row's ``mu``, ``log sigma`` and ``Q``."""
    batch = standard.new_batch()
    for i in range(size):
        batch[standard.W_ROW, i] = (u[i] - row_phi[MU, i]) * exp(-row_phi[LOG_SIGMA, i])
        batch[standard.DW_DQ_ROW, i] = 0.0
        batch[standard.Q_ROW, i] = row_phi[SHAPE, i]
    standard.prepare_pointwise_shapes(batch, size)
    standard.compute_tails(batch, size, False)
    store_gengamma_batch(batch, size, 0.0, 1.0, 1.0, batch_curves)
    for i in range(size):
        precision = exp(-row_phi[LOG_SIGMA, i])
        batch_curves[LOG_T_HAZARD, VALUE, i] -= row_phi[LOG_SIGMA, i]
        for curve in range(N_CURVES):
            batch_curves[curve, GRAD_LOG_TIME, i] *= precision
            batch_curves[curve, GRAD_PHI + MU, i] *= precision


@varying_shape_kernel
def gengamma(
    u: Array, phi: Array, offsets: Array, log_unit: float, curves: Array, grad_offsets: Array, times: range
) -> None:
    """Evaluate the generalized gamma with offsets to ``Q``, which is a column of ``phi``."""
    row_phi = _new_row_parameters()
    batch_curves = new_batch_values()
    end = numba.int64(times.stop)
    for first in range(numba.int64(times.start), end, standard.BATCH_SIZE):
        size = min(standard.BATCH_SIZE, end - first)
        Q_offset = offsets[SHAPE, first:]
        for i in range(size):
            row_phi[MU, i] = phi[MU]
            row_phi[LOG_SIGMA, i] = phi[LOG_SIGMA]
            row_phi[SHAPE, i] = phi[SHAPE] + Q_offset[i]
        _evaluate_gengamma_batch(u[first:], row_phi, size, batch_curves)
        for curve in range(N_CURVES):
            grad_Q = grad_offsets[curve, SHAPE, first:]
            for i in range(size):
                grad_Q[i] = batch_curves[curve, GRAD_PHI + SHAPE, i]
        copy_batch_values(batch_curves, first, size, curves)


@varying_shape_kernel
def gamma(
    u: Array, phi: Array, offsets: Array, log_unit: float, curves: Array, grad_offsets: Array, times: range
) -> None:
    """Evaluate the gamma with offsets to its log shape.

    At the same rate, the mean is proportional to the shape, which is ``sigma**-2``. ``Q`` is ``sigma``.
    """
    row_phi = _new_row_parameters()
    batch_curves = new_batch_values()
    end = numba.int64(times.stop)
    for first in range(numba.int64(times.start), end, standard.BATCH_SIZE):
        size = min(standard.BATCH_SIZE, end - first)
        shape_offset = offsets[LOG_SIGMA, first:]
        for i in range(size):
            row_phi[MU, i] = phi[MU] + shape_offset[i]
            row_phi[LOG_SIGMA, i] = phi[LOG_SIGMA] - shape_offset[i] / 2
            row_phi[SHAPE, i] = exp(row_phi[LOG_SIGMA, i])
        _evaluate_gengamma_batch(u[first:], row_phi, size, batch_curves)
        for curve in range(N_CURVES):
            grad_shape = grad_offsets[curve, LOG_SIGMA, first:]
            for i in range(size):
                batch_curves[curve, GRAD_PHI + LOG_SIGMA, i] += (
                    batch_curves[curve, GRAD_PHI + SHAPE, i] * row_phi[SHAPE, i]
                )
                grad_shape[i] = batch_curves[curve, GRAD_PHI + MU, i] - batch_curves[curve, GRAD_PHI + LOG_SIGMA, i] / 2
        copy_batch_values(batch_curves, first, size, curves)


@varying_shape_kernel
def stacy(
    u: Array, phi: Array, offsets: Array, log_unit: float, curves: Array, grad_offsets: Array, times: range
) -> None:
    """Evaluate Stacy's generalized gamma with offsets to ``log shape`` and ``log k``.

    ``shape`` is ``Q / sigma``, ``k`` is ``Q**-2``, ``width`` is ``2 / shape``, and log scale is ``mu + log(Q) width``.
    """
    mu, log_sigma, log_Q = phi
    width = 2 * math.exp(log_sigma - log_Q)
    row_phi = _new_row_parameters()
    batch_curves = new_batch_values()
    end = numba.int64(times.stop)
    for first in range(numba.int64(times.start), end, standard.BATCH_SIZE):
        size = min(standard.BATCH_SIZE, end - first)
        shape_offset = offsets[LOG_SIGMA, first:]
        k_offset = offsets[SHAPE, first:]
        for i in range(size):
            row_log_Q = log_Q - k_offset[i] / 2
            row_phi[MU, i] = mu + (log_Q - row_log_Q * exp(-shape_offset[i])) * width
            row_phi[LOG_SIGMA, i] = log_sigma - shape_offset[i] - k_offset[i] / 2
            row_phi[SHAPE, i] = exp(row_log_Q)
        _evaluate_gengamma_batch(u[first:], row_phi, size, batch_curves)
        for curve in range(N_CURVES):
            for i in range(size):
                row_log_Q = log_Q - k_offset[i] / 2
                grad_mu = batch_curves[curve, GRAD_PHI + MU, i]
                grad_mu_times_width = grad_mu * width * exp(-shape_offset[i])
                # At a constant scale.
                grad_log_sigma = batch_curves[curve, GRAD_PHI + LOG_SIGMA, i] - grad_mu_times_width * row_log_Q
                grad_log_Q = batch_curves[curve, GRAD_PHI + SHAPE, i] * row_phi[SHAPE, i] - grad_mu_times_width * (
                    1 - row_log_Q
                )
                grad_offsets[curve, LOG_SIGMA, first + i] = -grad_log_sigma
                grad_offsets[curve, SHAPE, first + i] = -(grad_log_sigma + grad_log_Q) / 2
                batch_curves[curve, GRAD_PHI + LOG_SIGMA, i] = grad_log_sigma + grad_mu * width * log_Q
                batch_curves[curve, GRAD_PHI + SHAPE, i] = grad_log_Q + grad_mu * width * (1 - log_Q)
        copy_batch_values(batch_curves, first, size, curves)


@varying_shape_kernel
def genf(
    u: Array, phi: Array, offsets: Array, log_unit: float, curves: Array, grad_offsets: Array, times: range
) -> None:
    """Evaluate the generalized F with offsets to ``Q`` and ``log P``, which are columns of ``phi``."""
    mu, log_sigma, precision = unpack_location_scale(phi)
    for j in times:
        distribution = genf_from_prentice(phi[SHAPE] + offsets[SHAPE, j], math.exp(phi[LOG_P] + offsets[LOG_P, j]))
        store_genf((u[j] - mu) * precision, log_sigma, precision, distribution, curves, j)
        for curve in range(N_CURVES):
            for column in (SHAPE, LOG_P):
                grad_offsets[curve, column, j] = curves[curve, GRAD_PHI + column, j]


@varying_shape_kernel
def genf_original(
    u: Array, phi: Array, offsets: Array, log_unit: float, curves: Array, grad_offsets: Array, times: range
) -> None:
    """Evaluate the original generalized F with offsets to ``log s1`` and ``log s2``.

    With ``Q = sqrt(2 P) sinh(skew)``, ``s1`` and ``s2`` are ``exp(-skew)`` and ``exp(skew)``, over ``P cosh(skew)``.
    """
    mu, log_sigma, Q, log_P = phi
    root = _ROOT_2 * math.exp(log_P / 2)
    skew = math.asinh(Q / root)
    cosh = math.cosh(skew)
    tanh = math.tanh(skew)
    for j in times:
        s1_offset = offsets[SHAPE, j]
        s2_offset = offsets[LOG_P, j]
        mean_offset = (s1_offset + s2_offset) / 2
        row_skew = skew + (s2_offset - s1_offset) / 2
        row_sinh = math.sinh(row_skew)
        row_cosh = math.hypot(1.0, row_sinh)
        log_cosh_ratio = math.log(row_cosh / cosh)
        row_P = math.exp(log_P - log_cosh_ratio - mean_offset)
        row_root = math.sqrt(2 * row_P)
        row_log_sigma = log_sigma + (log_cosh_ratio - mean_offset) / 2
        precision = math.exp(-row_log_sigma)
        store_genf(
            (u[j] - mu) * precision, row_log_sigma, precision, genf_from_prentice(row_root * row_sinh, row_P), curves, j
        )

        for curve in range(N_CURVES):
            grad_log_sigma = curves[curve, GRAD_PHI + LOG_SIGMA, j]
            grad_Q = curves[curve, GRAD_PHI + SHAPE, j]
            grad_log_P = curves[curve, GRAD_PHI + LOG_P, j] + grad_Q * row_root * row_sinh / 2
            grad_log_cosh_ratio = grad_log_sigma / 2 - grad_log_P
            grad_mean_offset = -grad_log_sigma / 2 - grad_log_P
            grad_row_skew = grad_Q * row_root * row_cosh + grad_log_cosh_ratio * row_sinh / row_cosh
            grad_skew = grad_row_skew - grad_log_cosh_ratio * tanh
            grad_offsets[curve, SHAPE, j] = (grad_mean_offset - grad_row_skew) / 2
            grad_offsets[curve, LOG_P, j] = (grad_mean_offset + grad_row_skew) / 2
            curves[curve, GRAD_PHI + SHAPE, j] = grad_skew / (root * cosh)
            curves[curve, GRAD_PHI + LOG_P, j] = grad_log_P - grad_skew * tanh / 2
