"""The op behind every special function: a value and its first derivatives, from one kernel call."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.replace import _vectorize_node

from bayesfrail._compat import adapt_op
from bayesfrail._types import Tensor
from bayesfrail.kernels.jit import Kernel
from bayesfrail.ops.base import KernelOp, connected, floats

Range = tuple[float, float, float]  # an argument's bounds, and the size below which its difference step stops shrinking
REAL: Range = (-math.inf, math.inf, 1.0)
POSITIVE: Range = (0.0, math.inf, 0.0)


@adapt_op
class Pointwise(KernelOp):
    """``kernel([counts,] x, *parameters)``, giving the value and a derivative for ``x`` and for each parameter.

    ``x`` is a matrix and each parameter a vector: a row shares its parameters, so their tables are built once a row.
    """

    __props__ = ("kernel", "ranges", "counted")

    def __init__(self, kernel: Kernel, ranges: tuple[Range, ...], counted: bool = False) -> None:
        self.kernel, self.ranges, self.counted = kernel, ranges, counted

    def __str__(self) -> str:
        return self.kernel.name

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, list(inputs), [pt.dmatrix() for _ in range(1 + len(self.ranges))])

    def function(self, wrap: Callable[[Any], Any]) -> Callable[..., Any]:
        return self.kernel.jitted

    def key(self) -> str:
        return self.kernel.key

    def shapes(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[self.counted]] * len(node.outputs)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[i >= self.counted] * len(node.outputs) for i in range(len(node.inputs))]

    def _curvature(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], k: int) -> list[Tensor]:
        """The derivative in argument ``k`` of each first derivative."""
        if self.counted and k == 0:  # differentiating a Laplace transform in s adds an event, so this one is exact
            following = self(inputs[0] + 1, *inputs[1:])
            return [outputs[1] * (after - now) for after, now in zip(following[1:], outputs[1:])]
        (low, high, floor), place = self.ranges[k], k + self.counted
        at = inputs[place]
        step = 1e-5 * pt.maximum(pt.abs(at), floor)
        ends = pt.maximum(at - step, low), pt.minimum(at + step, high)
        before, after = (self(*inputs[:place], end, *inputs[place + 1 :]) for end in ends)
        width = (ends[1] - ends[0])[:, None] if k else ends[1] - ends[0]
        return [(b - a) / width for a, b in zip(before[1:], after[1:])]

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        result = [DisconnectedType()()] * self.counted
        for k in range(len(self.ranges)):
            slopes = [outputs[1 + k]]
            if any(map(connected, cotangents[1:])):
                slopes += self._curvature(inputs, outputs, k)
            # A branch that a switch discards has a zero cotangent, and may have an infinite slope.
            total = pt.add(*(pt.switch(pt.eq(c, 0), 0.0, c * s) for c, s in zip(cotangents, slopes) if connected(c)))
            result.append(total.sum(axis=1) if k else total)
        return result

    def outputs(self, *arguments: Tensor) -> list[Tensor]:
        """Every output, for arguments of any shapes that broadcast."""
        counts = [pt.cast(pt.as_tensor_variable(arguments[0]), "int64")] if self.counted else []
        tensors = [*counts, *map(floats, arguments[self.counted :])]
        ndim = max(t.ndim for t in tensors)
        tensors = [pt.atleast_Nd(t, n=ndim) for t in tensors]
        parameters = tensors[self.counted + 1 :]
        varying = [axis for axis in range(ndim) if not all(p.type.broadcastable[axis] for p in parameters)]
        order = varying + [axis for axis in range(ndim) if axis not in varying]
        full = [t.dimshuffle(order) for t in pt.broadcast_arrays(*tensors)]
        shape = tuple(full[0].shape)
        rows, columns = (math.prod(part, start=1) for part in (shape[: len(varying)], shape[len(varying) :]))
        matrices = [t.reshape((rows, columns)) for t in full[: self.counted + 1]]
        vectors = [pt.broadcast_to(p.dimshuffle(varying), shape[: len(varying)]).ravel() for p in parameters]
        back = [order.index(axis) for axis in range(ndim)]
        return [
            pt.specify_shape(y.reshape(shape), full[0].type.shape).dimshuffle(back) for y in self(*matrices, *vectors)
        ]


@_vectorize_node.register(Pointwise)
def _vectorize(op: Pointwise, node: Apply, *inputs: Tensor) -> list[Tensor]:
    return op.outputs(*inputs[: op.counted + 1], *(p[..., None] for p in inputs[op.counted + 1 :]))
