"""What the ops share: running one function on either back end."""

from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.op import Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from bayesfrail._types import Tensor


class KernelOp(Op):
    """An op computed by kernels, on C-contiguous inputs."""

    def function(self, wrap: Callable[[Any], Any]) -> Callable[..., Any]:
        """The function of the inputs that returns the outputs. ``wrap`` compiles a Python function, if need be."""
        raise NotImplementedError

    def key(self) -> str:
        """Text that changes whenever the compiled code would: PyTensor's own cache key ignores a kernel's source."""
        raise NotImplementedError

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Any) -> None:
        results = _plain(self)(*[x if x.flags.c_contiguous else x.copy() for x in inputs])
        for output, result in zip(outputs, results):
            output[0] = result


@cache
def _plain(op: KernelOp) -> Callable[..., Any]:
    return op.function(lambda f: f)


@register_funcify_and_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Any, **kwargs: Any) -> tuple[Any, str]:
    names = [f"x{i}" for i in range(len(node.inputs))]
    source = f"def kernel_op({', '.join(names)}): return run({', '.join(f'contiguous({x})' for x in names)})"
    run = op.function(lambda f: numba_njit(f, fastmath=False, inline="always"))
    function = compile_numba_function_src(
        source, "kernel_op", {"__name__": __name__, "run": run, "contiguous": np.ascontiguousarray}
    )
    return numba_njit(function), sha256(op.key().encode() + Path(__file__).read_bytes()).hexdigest()


def connected(cotangent: Tensor) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)


def floats(x: Tensor) -> Tensor:
    return pt.cast(pt.as_tensor_variable(np.float64(x) if isinstance(x, float | int) else x), "float64")
