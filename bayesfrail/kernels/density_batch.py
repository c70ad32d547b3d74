"""Evaluating a log density at many points, with no return to Python between them."""

import ctypes
import math

import numba
from numba import types

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import AnyFunction, Kernel

# The ctypes form of ``tape.LOGP_C_SIGNATURE``.
LOGP_CTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *(ctypes.c_void_p for _ in range(4)))


def _evaluate_each(density: AnyFunction, buffer_address: int, z: Array, values: Array, gradients: Array) -> None:
    """Fill ``values``, ``(n_points,)``, and ``gradients`` at ``z``, both ``(n_points, size)``.

    ``density`` is a ``LOGP_CTYPE``. The value is ``-inf`` at a point that it rejects.
    """
    n_points, size = z.shape
    for k in range(n_points):
        if density(size, z[k].ctypes, gradients[k].ctypes, values[k:].ctypes, buffer_address):
            values[k] = -math.inf


evaluate_each = Kernel(
    _evaluate_each,
    (numba.typeof(LOGP_CTYPE()), types.uintp, types.float64[:, ::1], types.float64[::1], types.float64[:, ::1]),
)
