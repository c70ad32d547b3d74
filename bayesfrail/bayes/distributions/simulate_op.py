"""PyTensor ops that call a NumPy function, for the draws and quantiles of PyMC random variables."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.ops.base import object_mode_fallback


class NumpyFunctionOp(Op):
    """An op that computes ``function(*inputs)``: one array of ``ndim`` dimensions, with no gradient."""

    __props__ = ("function", "ndim")

    def __init__(self, function: Callable[..., Array], ndim: int) -> None:
        self.function = function
        self.ndim = ndim

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=[None for _ in range(self.ndim)])])

    def call(self, *arguments: Array) -> Array:
        return self.function(*arguments)

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list[Array]]) -> None:
        (storage,) = outputs
        storage[0] = np.ascontiguousarray(self.call(*inputs), float)


class NumpyDrawOp(NumpyFunctionOp):
    """An op that computes ``function(rng, *parameters)``. Its first input is the seed of ``rng``."""

    def call(self, *arguments: Array) -> Array:
        seed, *parameters = arguments
        return self.function(np.random.default_rng(int(seed)), *parameters)


@numba_funcify.register(NumpyFunctionOp)
def _call_python(op: NumpyFunctionOp, node: Apply, **kwargs: object) -> Callable[..., Array]:
    return object_mode_fallback(op, node)
