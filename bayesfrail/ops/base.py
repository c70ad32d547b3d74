"""The base class of the ops, which runs one array function on any of PyTensor's back ends, and helpers for them."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import FunctionGraph, node_rewriter
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail._runtime.private_names import (
    Dispatcher,
    compile_numba_function_src,
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
)
from bayesfrail._types import Array

ArrayFunction: TypeAlias = Callable[..., Sequence[Array]]


class KernelOp(Op):
    """An op computed by kernels, on C-contiguous inputs."""

    def make_array_function(self) -> ArrayFunction:
        """Return the function from the inputs to the outputs, which both Python and compiled code can call."""
        raise NotImplementedError

    def cache_key(self) -> str:
        """Return text that changes whenever the compiled code would. PyTensor's cache key ignores a kernel's source."""
        raise NotImplementedError

    def run(self, node: Apply, inputs: Sequence[Array]) -> Sequence[Array]:
        """Return a node's outputs, for arrays of the inputs' types."""
        contiguous = [x if x.flags.c_contiguous else x.copy() for x in inputs]
        return _cached_array_function(self)(*contiguous)

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list[Array | None]]) -> None:
        """Run on the Python back end. Each of ``outputs`` is a cell that takes one result."""
        for cell, result in zip(outputs, self.run(node, inputs)):
            cell[0] = result


@cache
def _cached_array_function(op: KernelOp) -> ArrayFunction:
    return op.make_array_function()


@register_funcify_and_cache_key(KernelOp)
def _numba_function(op: KernelOp, node: Apply, **kwargs: object) -> tuple[Dispatcher, str]:
    """Return the op's function for the numba back end, and its cache key.

    The wrapper is written as source because its number of arguments depends on the op.
    """
    names = [f"x{i}" for i in range(len(node.inputs))]
    parameters = ", ".join(names)
    arguments = ", ".join(f"contiguous({name})" for name in names)
    source = f"def kernel_op({parameters}): return run({arguments})"

    namespace = {"__name__": __name__, "run": _cached_array_function(op), "contiguous": np.ascontiguousarray}
    wrapper = compile_numba_function_src(source, "kernel_op", namespace)
    key = sha256(op.cache_key().encode() + Path(__file__).read_bytes()).hexdigest()
    return numba_njit(wrapper), key


def object_mode_fallback(op: Op, node: Apply) -> Callable[..., Any]:
    """Return a function for the numba back end that calls the op's ``perform`` in Python."""
    with warnings.catch_warnings():
        # One call into Python for a whole data set costs nothing worth a warning.
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node)


@node_rewriter([KernelOp])
def _teach_jax(fgraph: FunctionGraph, node: Apply) -> None:
    """Register the ops with JAX's back end when a graph is prepared for it, so that nothing else imports JAX."""
    import_module("bayesfrail.ops.jax_callback")


optdb.register("bayesfrail_teach_jax", in2out(_teach_jax), "jax", position=100)


class CheckLength(CheckAndRaise):
    """A run-time check of lengths. It has a class so that JAX, which checks shapes itself, can skip it silently."""


def assert_axis_length(tensor: TensorVariable, axis: int, length: TensorVariable) -> TensorVariable:
    """Return ``tensor`` with a run-time check of its length along ``axis``.

    Rewrites take lengths to be equal without looking, and the kernels do not check bounds.
    """
    check = CheckLength(ValueError, "The arguments' lengths differ along an axis on which they do not broadcast.")
    return check(tensor, pt.eq(tensor.shape[axis], length))


def is_connected(cotangent: Variable) -> bool:
    """Return whether the cost depends on the output that this is the cotangent of."""
    return not isinstance(cotangent.type, DisconnectedType)


def as_float64_tensor(x: TensorLike) -> TensorVariable:
    if isinstance(x, float | int):  # PyTensor would choose a narrower type for a Python number
        x = np.float64(x)
    return pt.cast(pt.as_tensor_variable(x), "float64")
