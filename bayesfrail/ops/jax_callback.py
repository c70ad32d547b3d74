"""The ops on PyTensor's JAX back end, which calls back to the same kernels. Importing this registers them."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.custom_derivatives import CustomVJPPrimal, SymbolicZero
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, FunctionGraph
from pytensor.link.jax.dispatch import jax_funcify

from bayesfrail._types import Array
from bayesfrail.ops.base import CheckLength, KernelOp, is_connected

Arrays = Sequence[jax.Array]


def _make_callback(op: KernelOp, node: Apply) -> Callable[..., Arrays]:
    """Return the op as a JAX callback. The kernels work in double precision, whichever JAX does."""

    def call(*inputs: jax.Array) -> Arrays:
        dtype = jax.dtypes.canonicalize_dtype(np.float64)
        shapes = op.shapes(node, [np.shape(array) for array in inputs])

        def on_host(*arrays: jax.Array) -> list[Array]:
            typed = [np.asarray(array, variable.dtype) for array, variable in zip(arrays, node.inputs)]
            return [result.astype(dtype) for result in op.run(node, typed)]

        results = [jax.ShapeDtypeStruct(tuple(shape), dtype) for shape in shapes]
        return tuple(jax.pure_callback(on_host, results, *inputs, vmap_method="sequential"))

    return call


def _vector_jacobian_product(
    op: KernelOp, node: Apply, inputs: Arrays, outputs: Arrays, cotangents: Arrays
) -> tuple[object, ...]:
    """Return the gradient in each input, or None for 0. It comes from ``op.reverse``, so is stated only once."""
    input_variables = [variable.type() for variable in node.inputs]
    output_variables = [variable.type() for variable in node.outputs]
    is_used = [not isinstance(cotangent, SymbolicZero) for cotangent in cotangents]
    cotangent_variables = [
        variable.type() if used else DisconnectedType()() for variable, used in zip(node.outputs, is_used)
    ]
    gradients = op.reverse(input_variables, output_variables, cotangent_variables)

    arguments = [*input_variables, *output_variables, *filter(is_connected, cotangent_variables)]
    function = jax_funcify(FunctionGraph(arguments, list(filter(is_connected, gradients))))
    used_cotangents = [cotangent for cotangent, used in zip(cotangents, is_used) if used]
    values = iter(function(*inputs, *outputs, *used_cotangents))
    return tuple(next(values) if is_connected(gradient) else None for gradient in gradients)


@jax_funcify.register(KernelOp)
def _jax_function(op: KernelOp, node: Apply, **kwargs: object) -> Callable[..., Arrays]:
    function = jax.custom_vjp(_make_callback(op, node))

    def forward(*primals: CustomVJPPrimal) -> tuple[Arrays, tuple[Arrays, Arrays]]:
        inputs = [primal.value for primal in primals]
        outputs = function(*inputs)
        return outputs, (inputs, outputs)

    def backward(residuals: tuple[Arrays, Arrays], cotangents: Arrays) -> tuple[object, ...]:
        return _vector_jacobian_product(op, node, *residuals, cotangents)

    function.defvjp(forward, backward, symbolic_zeros=True)
    return function


@jax_funcify.register(CheckLength)
def _skip_length_check(op: CheckLength, **kwargs: object) -> Callable[..., jax.Array]:
    return lambda tensor, *conditions: tensor
