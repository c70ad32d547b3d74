"""Handing a compiled log density to nutpie as a C function.

``nutpie.compile_pymc_model`` wraps the graph in code that is never cached and takes ten seconds or more to compile,
and its route through Python doubles the time on small data. This wrapper is cached on disk with the graph.
"""

import ctypes
import math
from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from typing import Any

import numba
import numpy as np
import pytensor
from numba import types

from bayesfrail._compat import nutpie_extras, rewrite_for_numba
from bayesfrail._internals import CompiledPyMCModel, compile_numba_function_src, numba_funcify_and_cache_key
from bayesfrail._types import Array, Tensor

_VECTOR = types.CPointer(types.float64)
_REJECTED = 3  # nutpie's code for a point to step back from

# The data arrive as one buffer of 8-byte words: its length, each array's bounds and shape, then the arrays.
_DENSITY = """
def density(size, point, gradient, value, buffer):
    length = carray(buffer, 1, np.int64)[0]
    int64, float64 = carray(buffer, length, np.int64), carray(buffer, length, np.float64)
    arguments = (carray(point, size), {arguments})
    try:  # numba takes minutes over a long statement in here
        logp, slopes = graph(*arguments)
    except Exception:
        return {rejected}
    value[0] = total = logp.item()
    for k in range(size):
        gradient[k] = slopes[k]
        total += slopes[k]
    return 0 if np.isfinite(total) else {rejected}
"""


def _copy(size: int, same: int, point: Any, out: Any, buffer: Any) -> int:
    for k in range(size):
        out[k] = point[k]
    return 0


@cache
def _expand() -> Any:
    return numba.cfunc(types.int64(types.uint64, types.uint64, _VECTOR, _VECTOR, types.voidptr), cache=True)(_copy)


class NativeDensity:
    """A graph's value and gradient at a vector, given other inputs of float64 or int64."""

    def __init__(self, point: Tensor, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        self.size, arguments, at = point.type.shape[0], [], 1
        rewritten = rewrite_for_numba([point, *inputs], list(outputs))
        graph, key = numba_funcify_and_cache_key(rewritten)
        for variable in inputs:
            shape = "".join(f"int64[{at + 2 + k}], " for k in range(variable.ndim))
            arguments.append(f"{variable.dtype}[int64[{at}] : int64[{at + 1}]].reshape(({shape}))")
            at += 2 + variable.ndim
        source = _DENSITY.format(arguments=", ".join(arguments), rejected=_REJECTED)
        key = key and sha256(f"{source}{key}{pytensor.__version__}".encode()).hexdigest()
        function = compile_numba_function_src(
            source, "density", {"__name__": __name__, "graph": graph, "carray": numba.carray, "np": np}, cache_key=key
        )
        self._function = numba.cfunc(
            types.int64(types.uint64, _VECTOR, _VECTOR, _VECTOR, types.voidptr), cache=bool(key)
        )(function)

    @staticmethod
    def pack(values: Sequence[Array]) -> Array:
        header, at = [], 1 + sum(2 + x.ndim for x in values)
        for x in values:
            header += [at, at + x.size, *x.shape]
            at += x.size
        return np.concatenate([[at, *header], *(np.ascontiguousarray(x).ravel().view(np.int64) for x in values)])

    def __call__(self, point: Array, buffer: Array) -> tuple[float, Array]:
        gradient, value = np.zeros(self.size), np.zeros(1)
        pointers = (
            x.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for x in (np.ascontiguousarray(point), gradient, value)
        )
        failed = self._function.ctypes(self.size, *pointers, buffer.ctypes.data)
        return -math.inf if failed else float(value[0]), gradient

    def for_nutpie(self, buffer: Array) -> CompiledPyMCModel:
        """The model of one variable ``z``, whose chains start near 0."""
        size = self.size
        return CompiledPyMCModel(
            compiled_logp_func=self._function, compiled_expand_func=_expand(), user_data=buffer,
            initial_point_func=lambda seed: np.random.default_rng(seed).uniform(-1.5, 1.5, size),
            _n_dim=size, n_expanded=size, _shapes={"z": (size,)}, shape_info=(["z"], [slice(0, size)], [(size,)]),
            dims={}, _coords={}, shared_data={}, logp_func=None, expand_func=None, **nutpie_extras(),
        )  # fmt: skip
