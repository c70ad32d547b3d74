"""The log posterior compiled by PyTensor: the fallback for a model with an op that ``kernels.tape`` lacks.

``nutpie.compile_pymc_model`` wraps a graph in code that is never cached and takes ten seconds or more to compile, and
its route through Python doubles the time on small data. The wrapper here is cached on disk with the graph.
"""

from collections.abc import Sequence
from hashlib import sha256
from typing import NamedTuple

import numba
import numpy as np
import pytensor
from pytensor.graph import FunctionGraph
from pytensor.tensor import TensorVariable

from bayesfrail._runtime.compat import rewrite_for_numba
from bayesfrail._runtime.private_names import compile_numba_function_src, numba_funcify_and_cache_key
from bayesfrail._types import Array
from bayesfrail.bayes.sampling.c_function import NativeDensity
from bayesfrail.bayes.sampling.density import WhitenedDensityGraph
from bayesfrail.kernels.tape import LOGP_C_SIGNATURE, NUTPIE_REJECT_CODE
from bayesfrail.ops.fixed_parts import hoist_fixed_parts
from bayesfrail.ops.interpreter import InterpretedFunction
from bayesfrail.ops.likelihood import arrange_rows_apart, single_event_nodes

# The inputs arrive as one buffer of 8-byte words: its length, a header for each array, and then the arrays.
_SOURCE = """
def density(size, point, gradient, value, buffer):
    length = carray(buffer, 1, np.int64)[0]
    int64 = carray(buffer, length, np.int64)
    float64 = carray(buffer, length, np.float64)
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


class _Header(NamedTuple):
    """The indices of the buffer's words that hold one array's start, end and shape."""

    begin: int
    end: int
    shape: range


def _headers(inputs: Sequence[TensorVariable]) -> list[_Header]:
    headers = []
    first = 1
    for variable in inputs:
        headers.append(_Header(first, first + 1, range(first + 2, first + 2 + variable.ndim)))
        first = headers[-1].shape.stop
    return headers


def _unpacking_source(variable: TensorVariable, header: _Header) -> str:
    """Return the source code of an expression that reads one array from the buffer."""
    flat = f"{variable.dtype}[int64[{header.begin}] : int64[{header.end}]]"
    if variable.ndim == 1:
        return flat
    shape = "".join(f"int64[{word}], " for word in header.shape)
    return f"{flat}.reshape(({shape}))"


class CompiledDensity:
    """A C function for the log density and its gradient, compiled once for all values of the graph's inputs.

    ``sorts_once`` has the likelihood's rows sorted when those values are bound, and not at each gradient. That changes
    the rounding of the compiled code, and so the draws under a seed.
    """

    def __init__(self, density: WhitenedDensityGraph, sorts_once: bool) -> None:
        (self._size,) = density.z.type.shape
        z, inputs, outputs = density.z, density.inputs, [density.logp, density.gradient]
        self._compute_inputs: InterpretedFunction | None = None
        if sorts_once:
            apart = FunctionGraph([z, *inputs], outputs, copy_inputs=False)
            for node in single_event_nodes(apart):
                arrange_rows_apart(apart, node)
            outputs, inputs, self._compute_inputs = hoist_fixed_parts(apart.outputs, inputs)
        self._headers = _headers(inputs)
        rewritten = rewrite_for_numba([z, *inputs], outputs)
        graph, graph_key = numba_funcify_and_cache_key(rewritten)

        arguments = ", ".join(map(_unpacking_source, inputs, self._headers))
        source = _SOURCE.format(arguments=arguments, rejected=NUTPIE_REJECT_CODE)
        key = sha256(f"{source}{graph_key}{pytensor.__version__}".encode()).hexdigest() if graph_key else None
        scope = {"__name__": __name__, "graph": graph, "carray": numba.carray, "np": np}
        wrapper = compile_numba_function_src(source, "density", scope, cache_key=key)
        self._function = numba.cfunc(LOGP_C_SIGNATURE, cache=key is not None)(wrapper)

    def bind_inputs(self, arguments: Sequence[Array]) -> NativeDensity:
        """Return the density as a function of ``z`` alone, with the graph's other inputs set to ``arguments``."""
        if self._compute_inputs is not None:
            arguments = list(map(np.asarray, self._compute_inputs(*arguments)))
        filled = self._headers[-1].shape.stop
        buffer = np.empty(filled + sum(values.size for values in arguments), np.int64)
        buffer[0] = len(buffer)
        for header, values in zip(self._headers, arguments):
            end = filled + values.size
            buffer[header.begin] = filled
            buffer[header.end] = end
            buffer[header.shape] = values.shape
            buffer[filled:end] = values.ravel().view(np.int64)
            filled = end
        return NativeDensity(self._size, self._function.address, buffer, self._function)
