"""The op behind every special function: a value and its first derivatives, from one kernel call."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail._runtime.compat import add_pytensor_hooks
from bayesfrail._runtime.private_names import _vectorize_node
from bayesfrail.kernels._numba.jit import Kernel
from bayesfrail.kernels.frailty.laplace_transform import LaplaceTransform
from bayesfrail.ops.base import ArrayFunction, KernelOp, as_float64_tensor, assert_axis_length, is_connected

Tensors: TypeAlias = Sequence[TensorVariable]

# Relative. A central difference's truncation and rounding errors balance near the cube root of the machine epsilon.
_STEP = 1e-5
_NOT_A_COUNT = -1
_X = 0  # the first of the real arguments; the parameters follow


class ArgumentRange(NamedTuple):
    """An argument's bounds, and the size below which its difference step stops shrinking."""

    low: float
    high: float
    min_step_scale: float = 0.0


REAL_RANGE = ArgumentRange(-math.inf, math.inf, min_step_scale=1.0)
NONNEGATIVE_RANGE = ArgumentRange(0.0, math.inf)
UNIT_RANGE = ArgumentRange(0.0, 1.0)


@add_pytensor_hooks
class SpecialFunctionOp(KernelOp):
    """The op of ``kernel([counts,] x, *parameters)``: its value, and a derivative in each real argument.

    ``x`` and every output are ``(n_rows, n_columns)``, and each parameter is ``(n_rows,)``. A row shares its
    parameters, so the tables that depend on them are built once a row.

    Parameters
    ----------
    kernel : Kernel or LaplaceTransform
    ranges : tuple of ArgumentRange
        One for each real argument: ``x``, and then the parameters.
    has_counts : bool
        Whether the kernel is a Laplace transform, whose first argument is a matrix of event counts.
    """

    __props__ = ("kernel", "ranges", "has_counts")

    def __init__(
        self, kernel: Kernel | LaplaceTransform, ranges: tuple[ArgumentRange, ...], has_counts: bool = False
    ) -> None:
        self.kernel = kernel
        self.ranges = ranges
        self.has_counts = has_counts

    def __str__(self) -> str:
        return self.kernel.name

    def split(self, inputs: Tensors) -> tuple[Tensors, Tensors]:
        """Split the inputs into the counts, of which there are one or none, and the real arguments."""
        first_real = 1 if self.has_counts else 0
        return inputs[:first_real], inputs[first_real:]

    def make_node(self, *inputs: TensorVariable) -> Apply:
        derivatives = [pt.dmatrix() for _ in self.ranges]
        return Apply(self, list(inputs), [pt.dmatrix(), *derivatives])

    def make_array_function(self) -> ArrayFunction:
        return self.kernel.jitable

    def cache_key(self) -> str:
        return self.kernel.cache_key

    def shapes(self, node: Apply, shapes: Sequence[Tensors]) -> list[Tensors]:
        """Return the shape of ``x`` for every output."""
        _, real_shapes = self.split(shapes)
        return [real_shapes[_X] for _ in node.outputs]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect every output to each real argument, and none to the counts."""
        counts, reals = self.split(node.inputs)
        disconnected = [False for _ in node.outputs]
        connected = [True for _ in node.outputs]
        return [disconnected for _ in counts] + [connected for _ in reals]

    def reverse(self, inputs: Tensors, outputs: Tensors, cotangents: Sequence[Variable]) -> list[Variable]:
        """Return the gradient in each input, given those in the outputs."""
        counts, _ = self.split(inputs)
        _, *derivatives = outputs
        needs_second = any(is_connected(cotangent) for cotangent in cotangents[1:])
        gradients = [DisconnectedType()() for _ in counts]
        for k, derivative in enumerate(derivatives):
            slopes = [derivative]  # of each output, in real argument k
            if needs_second and self.has_counts and k == _X:
                slopes += self._second_in_exposure(inputs, derivatives)
            elif needs_second:
                slopes += self._second_by_difference(inputs, k)
            terms = [
                multiply_cotangent(cotangent, slope)
                for cotangent, slope in zip(cotangents, slopes)
                if is_connected(cotangent)
            ]
            total = reduce(pt.add, terms)
            gradients.append(total if k == _X else total.sum(axis=1))
        return gradients

    def _second_in_exposure(self, inputs: Tensors, derivatives: Tensors) -> list[TensorVariable]:
        """Return the exact derivative in ``s`` of each first derivative of ``value(d) = log((-1)**d L^(d)(s))``.

        Differentiating in ``s`` adds an event: ``d value(d) / ds = -exp(value(d + 1) - value(d))``.
        """
        counts, *reals = inputs
        _, *with_extra_event = self(counts + 1, *reals)
        return [derivatives[_X] * (after - before) for after, before in zip(with_extra_event, derivatives)]

    def _second_by_difference(self, inputs: Tensors, k: int) -> list[TensorVariable]:
        """Return each first derivative's derivative in real argument ``k``, by a difference within its range."""
        counts, reals = self.split(inputs)
        bounds = self.ranges[k]
        step = _STEP * pt.maximum(pt.abs(reals[k]), bounds.min_step_scale)
        low = pt.maximum(reals[k] - step, bounds.low)
        high = pt.minimum(reals[k] + step, bounds.high)
        _, *at_low = self(*counts, *reals[:k], low, *reals[k + 1 :])
        _, *at_high = self(*counts, *reals[:k], high, *reals[k + 1 :])
        width = high - low if k == _X else (high - low)[:, None]
        return [(after - before) / width for before, after in zip(at_low, at_high)]

    def outputs(self, *arguments: TensorLike) -> list[TensorVariable]:
        """Return the value and its derivatives, for arguments of any shapes that broadcast.

        The axes along which some parameter varies are flattened into the kernel's rows, and the rest into its columns.
        """
        counts, reals = self.split(arguments)
        tensors = [_as_count(count) for count in counts]
        tensors += [as_float64_tensor(real) for real in reals]
        ndim = max(tensor.ndim for tensor in tensors)
        tensors = assert_broadcastable([pt.atleast_Nd(tensor, n=ndim) for tensor in tensors])
        first_parameter = len(counts) + 1
        parameters = tensors[first_parameter:]

        row_axes = [axis for axis in range(ndim) if _varies(parameters, axis)]
        column_axes = [axis for axis in range(ndim) if axis not in row_axes]
        order = row_axes + column_axes
        full = [tensor.dimshuffle(order) for tensor in pt.broadcast_arrays(*tensors)]
        shape = tuple(full[0].shape)
        row_shape = shape[: len(row_axes)]
        column_shape = shape[len(row_axes) :]

        matrix_shape = (math.prod(row_shape), math.prod(column_shape))
        matrices = [tensor.reshape(matrix_shape) for tensor in full[:first_parameter]]
        vectors = [pt.broadcast_to(parameter.dimshuffle(row_axes), row_shape).ravel() for parameter in parameters]
        results = self(*matrices, *vectors)

        static_shape = full[0].type.shape
        original_order = [order.index(axis) for axis in range(ndim)]
        return [pt.specify_shape(result.reshape(shape), static_shape).dimshuffle(original_order) for result in results]

    def apply_broadcast(self, *arguments: TensorLike) -> TensorVariable:
        """Return the value alone, for arguments of any shapes that broadcast."""
        return self.outputs(*arguments)[0]


def _as_count(count: TensorLike) -> TensorVariable:
    """Cast counts to integers. One that is not whole becomes negative, for which the kernels give NaN."""
    tensor = pt.as_tensor_variable(count)
    if not tensor.dtype.startswith(("int", "uint", "bool")):
        real = as_float64_tensor(tensor)
        tensor = pt.switch(pt.eq(real - pt.floor(real), 0), real, _NOT_A_COUNT)
    return pt.cast(tensor, "int64")


def assert_broadcastable(tensors: Tensors) -> list[TensorVariable]:
    """Return the tensors with run-time checks that they agree along each axis on which they do not broadcast."""
    lengths: dict[int, TensorVariable] = {}
    checked = []
    for tensor in tensors:
        for axis, broadcasts in enumerate(tensor.type.broadcastable):
            if not broadcasts and axis in lengths:
                tensor = assert_axis_length(tensor, axis, lengths[axis])
            elif not broadcasts:
                lengths[axis] = tensor.shape[axis]
        checked.append(tensor)
    return checked


def _varies(parameters: Tensors, axis: int) -> bool:
    return not all(parameter.type.broadcastable[axis] for parameter in parameters)


def multiply_cotangent(cotangent: TensorVariable, slope: TensorVariable) -> TensorVariable:
    """Return ``cotangent * slope``, but 0 where the cotangent is 0 and the slope is not finite.

    That happens in a branch that a switch discards. The product must stay linear in the cotangent at 0, where forward
    derivatives and Hessians differentiate it.
    """
    is_discarded = pt.eq(cotangent, 0) & ~(pt.abs(slope) < math.inf)
    return cotangent * pt.switch(is_discarded, 0.0, slope)


@_vectorize_node.register(SpecialFunctionOp)
def _vectorize(op: SpecialFunctionOp, node: Apply, *inputs: TensorVariable) -> list[TensorVariable]:
    """Batch the op by broadcasting, once each parameter has an axis for the columns."""
    counts, (x, *parameters) = op.split(inputs)
    columns = [parameter[..., None] for parameter in parameters]
    return op.outputs(*counts, x, *columns)
