"""The log posterior as a C function that nutpie can call, in the whitened coordinates ``z``."""

import ctypes
import math
import time
from functools import cache, cached_property, partial

import numpy as np
from numba import types

from bayesfrail._runtime import progress_bar, thread_pool
from bayesfrail._runtime.private_names import CFunc
from bayesfrail._runtime.slices import batch_slices
from bayesfrail._types import Array
from bayesfrail.bayes.sampling.geometry.whitening import Whitening
from bayesfrail.bayes.sampling.tape.tracing import RecordedDensity
from bayesfrail.kernels import density_batch, tape
from bayesfrail.kernels._numba import intrinsics
from bayesfrail.kernels._numba.jit import compile_c_function
from bayesfrail.kernels.tape import TapeLogpContext

_POINTER = types.CPointer(types.float64)
_EXPAND_TYPE = types.int64(types.uint64, types.uint64, _POINTER, _POINTER, types.voidptr)
_CALLBACK_CTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)

_MIN_PARTITIONS_PER_THREAD = 2  # with fewer, the call into Python costs more than the threads save
_BATCH_SECONDS = 0.02  # of evaluations: long enough to be worth a thread, and short enough for Ctrl-C


def _copy(size: int, same_size: int, point: Array, out: Array, buffer: object) -> int:
    for k in range(size):
        out[k] = point[k]
    return 0


@cache
def identity_expand_function() -> CFunc:
    """Return the C function by which nutpie expands a point into what it records: here, the point itself."""
    return compile_c_function(_copy, _EXPAND_TYPE)


class NativeDensity:
    """One data set's log density and its gradient in ``z``. A call gives ``-inf`` where the C function rejects ``z``.

    Attributes
    ----------
    size : int
        The length of ``z``.
    address : int
        The address of a C function with the signature ``kernels.tape.LOGP_C_SIGNATURE``.
    buffer : array
        The C function's last argument, through which it finds the data.
    """

    def __init__(self, size: int, address: int, buffer: Array, keep_alive: object) -> None:
        self.size = size
        self.address = address
        self.buffer = buffer
        self._keep_alive = keep_alive  # owns the memory that ``address`` and ``buffer`` point to
        self._function = density_batch.LOGP_CTYPE(address)

    def __call__(self, z: Array) -> tuple[float, Array]:
        z = np.ascontiguousarray(z, float)
        gradient = np.zeros(self.size)
        value = np.zeros(1)
        arrays = (z, gradient, value, self.buffer)
        failed = self._function(self.size, *(array.ctypes.data for array in arrays))
        return -math.inf if failed else value.item(), gradient

    @cached_property
    def seconds_per_call(self) -> float:
        """The time that one evaluation takes, as the shorter of two."""
        seconds = math.inf
        for _ in range(2):
            start = time.perf_counter()
            self(np.zeros(self.size))
            seconds = min(seconds, time.perf_counter() - start)
        return seconds

    def evaluate_many(self, z: Array) -> tuple[Array, Array]:
        """Return the log densities, ``(n_points,)``, and gradients at ``z``, ``(n_points, size)``, using idle cores."""
        z = np.ascontiguousarray(z, float)
        values = np.empty(len(z))
        gradients = np.zeros(z.shape)

        def fill(batch: slice) -> None:
            density_batch.evaluate_each(
                self._function, self.buffer.ctypes.data, z[batch], values[batch], gradients[batch]
            )

        progress_bar.threaded_for_each(fill, batch_slices(len(z), int(_BATCH_SECONDS / self.seconds_per_call)))
        return values, gradients


def _threaded_loglik(recorded: RecordedDensity, threads: int, address: int) -> int:
    """Compute the likelihood in several threads, on the tape's registers at ``address``. Return 1 on success, else 0.

    The threads share out the *partitions*: fixed sets of whole clusters, each of which is summed separately.
    """
    tapes, likelihood = recorded
    try:
        registers = np.ctypeslib.as_array((ctypes.c_double * len(tapes.initial_registers)).from_address(address))
        with thread_pool.thread_limit(threads):
            likelihood.accumulate(*tape.likelihood_arguments(tapes, registers))
    except BaseException:  # an exception cannot pass through the C caller
        return 0
    return 1


def native_density_from_tapes(recorded: RecordedDensity, whitening: Whitening, threads: int = 1) -> NativeDensity:
    """Return the density that runs the tapes. Large data use up to ``threads`` threads, with an identical result."""
    tapes = recorded.tapes
    threads = min(threads, tapes.n_partitions // _MIN_PARTITIONS_PER_THREAD)
    context = TapeLogpContext(tapes, whitening.linear_map(), 0)
    keep_alive: list[object] = [context]
    if threads > 1:
        callback = _CALLBACK_CTYPE(partial(_threaded_loglik, recorded, threads))
        keep_alive.append(callback)
        context = context._replace(threaded_loglik_address=ctypes.cast(callback, ctypes.c_void_p).value or 0)
    return NativeDensity(
        len(whitening.mode), tape.tape_logp_c_function().address or 0, intrinsics.pack_pointers(context), keep_alive
    )
