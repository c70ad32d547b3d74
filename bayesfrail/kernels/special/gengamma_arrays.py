"""The generalized gamma's log survival and log density, and the log incomplete gamma, for the PyTensor ops.

The symbols are those of ``kernels.special.gengamma``. The points (``w`` or ``x``) and every result are
``(n_shapes, n_points)``, and the shape parameter is ``(n_shapes,)``.
"""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import stack_allocator
from bayesfrail.kernels._numba.jit import kernel, kernel_helper
from bayesfrail.kernels.special.cancellation_free import exprel2, stirling_error, survival_from_tail
from bayesfrail.kernels.special.gengamma import (
    BATCH_SIZE,
    DW_DQ_ROW,
    STIRLING_GRAD_Q_ROW,
    W_ROW,
    compute_tails,
    log_density_at,
    new_batch,
    prepare_shared_shape,
    tail_at,
)

_new_row = stack_allocator(BATCH_SIZE)


@kernel_helper
def _logsf(w: Array, batch: Array, value: Array, d_w: Array, d_Q: Array) -> None:
    """Fill the results of ``logsf`` for one batch, which must be prepared for at least ``w.size`` points."""
    for i in range(w.size):
        batch[W_ROW, i] = w[i]
        batch[DW_DQ_ROW, i] = 0.0
    compute_tails(batch, w.size, True)
    for i in range(w.size):
        tail = tail_at(batch, i)
        upper = survival_from_tail(tail.log_density.value, tail.is_right, tail.ratio)
        log_tail_grad_Q = tail.log_density.grad_Q + tail.log_ratio_grad_Q
        value[i] = upper.log_survival
        d_w[i] = -upper.hazard
        d_Q[i] = upper.grad_log_tail * log_tail_grad_Q if upper.grad_log_tail != 0 else 0.0


@kernel("f2 f1")
def logsf(w: Array, Q: Array) -> tuple[Array, Array, Array]:
    """Return the log survival and its partial derivatives in ``w`` and ``Q``."""
    value = np.empty(w.shape)
    d_w = np.empty(w.shape)
    d_Q = np.empty(w.shape)
    batch = new_batch()
    for m in range(w.shape[0]):
        prepare_shared_shape(batch, min(BATCH_SIZE, w.shape[1]), Q[m])
        for first in range(0, w.shape[1], BATCH_SIZE):
            last = first + BATCH_SIZE
            _logsf(w[m, first:last], batch, value[m, first:last], d_w[m, first:last], d_Q[m, first:last])
    return value, d_w, d_Q


@kernel("f2 f1")
def logpdf(w: Array, Q: Array) -> tuple[Array, Array, Array]:
    """Return the log density and its partial derivatives in ``w`` and ``Q``."""
    value = np.empty(w.shape)
    d_w = np.empty(w.shape)
    d_Q = np.empty(w.shape)
    for m in range(w.shape[0]):
        error, error_grad_q = stirling_error(Q[m] * Q[m])
        error_grad_Q = 2 * Q[m] * error_grad_q
        for i in range(w.shape[1]):
            exprel2_y, d_exprel2_y = exprel2(Q[m] * w[m, i])
            density = log_density_at(w[m, i], Q[m], exprel2_y, d_exprel2_y, error, error_grad_Q)
            value[m, i], d_w[m, i], d_Q[m, i] = density
    return value, d_w, d_Q


@kernel_helper
def _log_gammaincc(x: Array, a: float, batch: Array, value: Array, d_x: Array, d_a: Array) -> None:
    """Fill the results of ``log_gammaincc`` for one prepared batch, skipping the points that are out of range."""
    Q = 1 / math.sqrt(a)
    y = _new_row()
    for i in range(x.size):
        is_near = 0.5 * a < x[i] < 2 * a  # so that x - a is exact
        y[i] = math.log1p((x[i] - a) / a) if is_near else math.log(x[i]) - math.log(a)
        batch[W_ROW, i] = y[i] / Q
        batch[DW_DQ_ROW, i] = (2 - y[i]) * a  # which holds x fixed
    compute_tails(batch, x.size, True)
    for i in range(x.size):
        if x[i] == 0:
            value[i] = d_a[i] = 0.0
            d_x[i] = -(0.0 ** (a - 1))
        elif x[i] > 0:
            tail = tail_at(batch, i)
            upper = survival_from_tail(tail.log_density.value, tail.is_right, tail.ratio)
            log_tail_grad_a = y[i] - 0.5 * Q**3 * (tail.log_ratio_grad_Q - batch[STIRLING_GRAD_Q_ROW, i])
            value[i] = upper.log_survival
            d_x[i] = -upper.hazard / (Q * x[i])
            d_a[i] = upper.grad_log_tail * log_tail_grad_a


@kernel("f2 f1")
def log_gammaincc(x: Array, shape: Array) -> tuple[Array, Array, Array]:
    """Return the log of the regularised upper incomplete gamma, and its partial derivatives in ``x`` and the shape.

    Arguments out of range give NaN.
    """
    value = np.full(x.shape, np.nan)
    d_x = np.full(x.shape, np.nan)
    d_a = np.full(x.shape, np.nan)
    batch = new_batch()
    for m in range(x.shape[0]):
        a = shape[m]
        if not 0 < a < math.inf:
            continue
        prepare_shared_shape(batch, min(BATCH_SIZE, x.shape[1]), 1 / math.sqrt(a))
        for first in range(0, x.shape[1], BATCH_SIZE):
            last = first + BATCH_SIZE
            _log_gammaincc(x[m, first:last], a, batch, value[m, first:last], d_x[m, first:last], d_a[m, first:last])
    return value, d_x, d_a
