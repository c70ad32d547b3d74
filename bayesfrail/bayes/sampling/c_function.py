"""A density as a C function that nutpie can call."""

import ctypes
import math
from functools import cache, partial

import numpy as np
from numba import types

from bayesfrail._runtime import thread_pool
from bayesfrail._runtime.private_names import CFunc
from bayesfrail._types import Array
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.kernels import tape
from bayesfrail.kernels._numba import intrinsics
from bayesfrail.kernels._numba.jit import compile_c_function
from bayesfrail.kernels.loglik import multi_event, single_event
from bayesfrail.kernels.tape import PosteriorTapes, TapeLogpContext

_POINTER = types.CPointer(types.float64)
_EXPAND_TYPE = types.int64(types.uint64, types.uint64, _POINTER, _POINTER, types.voidptr)
_IN_C = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *(ctypes.c_void_p for _ in range(4)))
_SHARE_IN_C = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)

_LEAST_STRIPES = 2  # for each thread, or the way through Python costs more than it saves


def _copy(size: int, same_size: int, point: Array, out: Array, buffer: object) -> int:
    for k in range(size):
        out[k] = point[k]
    return 0


@cache
def identity_expand_function() -> CFunc:
    """The function by which nutpie expands a point into what it records: here, the point itself."""
    return compile_c_function(_copy, _EXPAND_TYPE)


class NativeDensity:
    """The value and the gradient in ``z``, for one data set.

    Attributes
    ----------
    size : int
        Of ``z``.
    address : int
        Of a C function of ``kernels.tape.DENSITY_TYPE``.
    buffer : array
        Its last argument.
    """

    def __init__(self, size: int, address: int, buffer: Array, needed: object) -> None:
        self.size = size
        self.address = address
        self.buffer = buffer
        self._needed = needed  # what those two point to
        self._function = _IN_C(address)

    def __call__(self, z: Array) -> tuple[float, Array]:
        z = np.ascontiguousarray(z, float)
        gradient = np.zeros(self.size)
        value = np.zeros(1)
        arrays = (z, gradient, value, self.buffer)
        failed = self._function(self.size, *(array.ctypes.data for array in arrays))
        return -math.inf if failed else value.item(), gradient


def _share(tapes: PosteriorTapes, threads: int, address: int) -> int:
    """Work out the likelihood in several threads, on the registers at an address. Gives 1 if it has."""
    try:
        registers = np.ctypeslib.as_array((ctypes.c_double * len(tapes.initial_registers)).from_address(address))
        point, results = tape.likelihood_arguments(tapes, registers)
        accumulate = multi_event.accumulate if tapes.rows.event_parts.size else single_event.accumulate
        with thread_pool.thread_limit(threads):
            thread_pool.parallel_for(partial(accumulate, tapes.kernels, tapes.rows, point, results), tapes.n_partitions)
    except BaseException:  # which C cannot take
        return 0
    return 1


def native_density_from_tapes(tapes: PosteriorTapes, whitening: Whitening, threads: int = 1) -> NativeDensity:
    """With more ``threads`` than one, a gradient of large data is shared among them, with the very same result."""
    threads = min(threads, tapes.n_partitions // _LEAST_STRIPES)
    job = TapeLogpContext(tapes, whitening.linear_map(), 0)
    needed: list[object] = [job]
    if threads > 1:
        share = _SHARE_IN_C(partial(_share, tapes, threads))
        needed.append(share)
        job = job._replace(threaded_loglik_address=ctypes.cast(share, ctypes.c_void_p).value or 0)
    return NativeDensity(
        len(whitening.mode), tape.tape_logp_c_function().address or 0, intrinsics.pack_pointers(job), needed
    )
