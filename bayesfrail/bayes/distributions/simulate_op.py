"""The ops by which a PyMC random variable takes its draws and quantiles from the laws in NumPy."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify
from pytensor.tensor import TensorVariable

from bayesfrail._types import Array
from bayesfrail.ops.base import object_mode_fallback


class NumpyFunctionOp(Op):
    """``function(*inputs)``, which gives one array of ``ndim`` dimensions and has no gradient."""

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
    """``function(generator, *inputs)``, with the generator seeded by the first input."""

    def call(self, *arguments: Array) -> Array:
        seed, *others = arguments
        return self.function(np.random.default_rng(int(seed)), *others)


@numba_funcify.register(NumpyFunctionOp)
def _call_python(op: NumpyFunctionOp, node: Apply, **kwargs: object) -> Callable[..., Array]:
    return object_mode_fallback(op, node)
