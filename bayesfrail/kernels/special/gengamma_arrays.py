"""The generalized gamma's log survival and log density, and the log incomplete gamma, for the ops."""

import math

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.intrinsics import on_stack
from bayesfrail.kernels._numba.jit import helper, kernel
from bayesfrail.kernels.special.cancellation_free import exprel2, stirling, survival
from bayesfrail.kernels.special.gengamma import (
    BATCH,
    DW,
    ERROR_BY_Q,
    W,
    density_at,
    find_tails,
    new_batch,
    prepare,
    tail_at,
)

_new_row = on_stack(BATCH)


@helper
def _logsf(w: Array, batch: Array, value: Array, d_w: Array, d_Q: Array) -> None:
    """For no more points than the batch is prepared for."""
    for i in range(w.size):
        batch[W, i] = w[i]
        batch[DW, i] = 0.0
    find_tails(batch, w.size, True)
    for i in range(w.size):
        tail = tail_at(batch, i)
        upper = survival(tail.density.log, tail.is_right, tail.ratio)
        tail_by_Q = tail.density.by_Q + tail.ratio_by_Q
        value[i] = upper.log
        d_w[i] = -upper.hazard
        d_Q[i] = upper.by_tail * tail_by_Q if upper.by_tail != 0 else 0.0


@kernel("f2 f1")
def logsf(w: Array, Q: Array) -> tuple[Array, Array, Array]:
    """Log survival and its two partial derivatives. Row ``m`` of ``w`` goes with ``Q[m]``."""
    value = np.empty(w.shape)
    d_w = np.empty(w.shape)
    d_Q = np.empty(w.shape)
    batch = new_batch()
    for m in range(w.shape[0]):
        prepare(batch, min(BATCH, w.shape[1]), Q[m])
        for first in range(0, w.shape[1], BATCH):
            last = first + BATCH
            _logsf(w[m, first:last], batch, value[m, first:last], d_w[m, first:last], d_Q[m, first:last])
    return value, d_w, d_Q


@kernel("f2 f1")
def logpdf(w: Array, Q: Array) -> tuple[Array, Array, Array]:
    """Log density and its two partial derivatives. Row ``m`` of ``w`` goes with ``Q[m]``."""
    value = np.empty(w.shape)
    d_w = np.empty(w.shape)
    d_Q = np.empty(w.shape)
    for m in range(w.shape[0]):
        error, error_by_q = stirling(Q[m] * Q[m])
        error_by_Q = 2 * Q[m] * error_by_q
        for i in range(w.shape[1]):
            bend, d_bend = exprel2(Q[m] * w[m, i])
            density = density_at(w[m, i], Q[m], bend, d_bend, error, error_by_Q)
            value[m, i], d_w[m, i], d_Q[m, i] = density
    return value, d_w, d_Q


@helper
def _log_gammaincc(x: Array, a: float, batch: Array, value: Array, d_x: Array, d_a: Array) -> None:
    """For no more points than the batch is prepared for. Those out of range are left as they are."""
    Q = 1 / math.sqrt(a)
    y = _new_row()
    for i in range(x.size):
        is_near = 0.5 * a < x[i] < 2 * a  # so that x - a is exact
        y[i] = math.log1p((x[i] - a) / a) if is_near else math.log(x[i]) - math.log(a)
        batch[W, i] = y[i] / Q
        batch[DW, i] = (2 - y[i]) * a  # which holds x fixed
    find_tails(batch, x.size, True)
    for i in range(x.size):
        if x[i] == 0:
            value[i] = d_a[i] = 0.0
            d_x[i] = -(0.0 ** (a - 1))
        elif x[i] > 0:
            tail = tail_at(batch, i)
            upper = survival(tail.density.log, tail.is_right, tail.ratio)
            tail_by_a = y[i] - 0.5 * Q**3 * (tail.ratio_by_Q - batch[ERROR_BY_Q, i])
            value[i] = upper.log
            d_x[i] = -upper.hazard / (Q * x[i])
            d_a[i] = upper.by_tail * tail_by_a


@kernel("f2 f1")
def log_gammaincc(x: Array, shape: Array) -> tuple[Array, Array, Array]:
    """The log of the regularised upper incomplete gamma, and its partial derivatives in ``x`` and the shape.

    Row ``m`` of ``x`` goes with ``shape[m]``. Arguments out of range give NaN.
    """
    value = np.full(x.shape, np.nan)
    d_x = np.full(x.shape, np.nan)
    d_a = np.full(x.shape, np.nan)
    batch = new_batch()
    for m in range(x.shape[0]):
        a = shape[m]
        if not 0 < a < math.inf:
            continue
        prepare(batch, min(BATCH, x.shape[1]), 1 / math.sqrt(a))
        for first in range(0, x.shape[1], BATCH):
            last = first + BATCH
            _log_gammaincc(x[m, first:last], a, batch, value[m, first:last], d_x[m, first:last], d_a[m, first:last])
    return value, d_x, d_a
