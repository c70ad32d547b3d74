"""Computing once the *fixed parts* of a graph: the subgraphs that depend only on data, and on no parameter.

Where the caller controls the function's arguments, ``hoist_fixed_parts`` makes them inputs. Where it does not, as under
``pm.sample``, ``precompute_fixed_parts`` keeps their values for as long as the ``pm.Data`` keep theirs.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable, clone_replace, graph_inputs
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.type import DenseTensorType

from bayesfrail._runtime.private_names import (
    Dispatcher,
    compile_numba_function_src,
    numba_njit,
    register_funcify_and_cache_key,
)
from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import kernel_helper
from bayesfrail.ops.base import object_mode_fallback
from bayesfrail.ops.interpreter import InterpretedFunction

MAX_SMALL_CONSTANT = 16  # elements. A larger constant counts as data; rewrites need smaller ones as shapes and powers.


def is_dense_tensor(variable: Variable) -> bool:
    return isinstance(variable.type, DenseTensorType)


def find_fixed_parts(
    outputs: Sequence[Variable], data: Collection[Variable], only_tensors: bool = False
) -> list[TensorVariable]:
    """Return the largest subgraphs that depend on the dense tensors ``data``, and on no other leaves but constants.

    With ``only_tensors`` they hold no other type of variable, and so no assertion, whose condition is a scalar.
    """
    fixed = set(data)
    varying = {leaf for leaf in graph_inputs(outputs) if leaf not in fixed and not isinstance(leaf, Constant)}
    used = []
    for node in toposort(outputs):
        if not varying.isdisjoint(node.inputs) or (only_tensors and not all(map(is_dense_tensor, node.outputs))):
            varying.update(node.outputs)
            used += node.inputs
        elif not fixed.isdisjoint(node.inputs):
            fixed.update(node.outputs)

    def tensors_among(variables: Sequence[Variable]) -> Iterator[TensorVariable]:
        """Yield the fixed variables. For one of another type, such as a slice, yield the tensors that it comes from."""
        for variable in filter(fixed.__contains__, variables):
            yield from [variable] if is_dense_tensor(variable) else tensors_among(variable.owner.inputs)

    return list(dict.fromkeys(tensors_among([*used, *outputs])))


class HoistedGraph(NamedTuple):
    """A graph's ``outputs`` in terms of new ``inputs``, and the function from its data to those inputs' values."""

    outputs: list[TensorVariable]
    inputs: list[TensorVariable]
    compute_inputs: InterpretedFunction


def hoist_fixed_parts(
    outputs: Sequence[TensorVariable], data: Sequence[TensorVariable], only_tensors: bool = False
) -> HoistedGraph:
    """Return the graph with its fixed parts as inputs. They are float64 or int64, as a compiled density takes them."""
    parts = find_fixed_parts(outputs, data, only_tensors)
    widened = [part.astype("float64" if part.dtype.startswith("float") else "int64") for part in parts]
    inputs = [part.type(name=f"input_{k}") for k, part in enumerate(widened)]
    replacements = {part: placeholder.astype(part.dtype) for part, placeholder in zip(parts, inputs)}
    return HoistedGraph(clone_replace(list(outputs), replacements), inputs, InterpretedFunction(data, widened))


class _MemoizedGraph(Op):
    """An op that evaluates a graph in Python, or returns its last results if the inputs have not changed."""

    def __init__(self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]) -> None:
        self._graph = inputs, outputs
        self._last: tuple[list[Array], list[Array]] | None = None  # replaced whole, so threads can share it

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), self._graph

    @cached_property
    def _function(self) -> InterpretedFunction:
        return InterpretedFunction(*self._graph)

    def make_node(self, *inputs: TensorVariable) -> Apply:
        _, outputs = self._graph
        return Apply(self, list(inputs), [output.type() for output in outputs])

    def evaluate(self, inputs: Sequence[Array]) -> list[Array]:
        last = self._last
        if last is None or not all(map(np.array_equal, inputs, last[0])):
            copies = [np.array(value, order="C") for value in inputs]
            self._last = last = copies, [np.array(result, order="C") for result in self._function(*copies)]
        return last[1]

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list[Array | None]]) -> None:
        for cell, result in zip(outputs, self.evaluate(inputs)):
            cell[0] = result


class _Precomputed(Op):
    """An op that compiled code skips, with no call into Python, while its inputs have the values that it knows.

    It takes the ``n_inputs`` inputs of ``inner``, then those values, and then the outputs that they give.
    """

    def __init__(self, inner: _MemoizedGraph, n_inputs: int, n_outputs: int) -> None:
        self.inner = inner
        self.n_inputs = n_inputs
        self.view_map = {k: [2 * n_inputs + k] for k in range(n_outputs)}  # so nothing overwrites an output

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in self.inner.make_node(*inputs[: self.n_inputs]).outputs])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Sequence[list[Array | None]]) -> None:
        self.inner.perform(node, inputs[: self.n_inputs], outputs)


@kernel_helper
def _are_equal(first: Array, second: Array) -> bool:
    """Return whether two vectors of one length are equal. The loop has no early exit, so that it vectorises."""
    n_different = 0
    for j in range(first.size):
        n_different += first[j] != second[j]
    return n_different == 0


_SOURCE = """
def precomputed({arguments}):
    if {is_unchanged}:
        return {known}
    return recompute({current})
"""


@register_funcify_and_cache_key(_Precomputed)
def _numba_function(op: _Precomputed, node: Apply, **kwargs: object) -> tuple[Dispatcher, None]:
    """Return the op's function for the numba back end. It has no cache key, so the data are not written to disk."""
    current = [f"current{k}" for k in range(op.n_inputs)]
    earlier = [f"earlier{k}" for k in range(op.n_inputs)]
    known = [f"known{k}" for k in range(len(node.outputs))]
    source = _SOURCE.format(
        arguments=", ".join([*current, *earlier, *known]),
        is_unchanged=" and ".join(
            f"{x}.shape == {y}.shape and are_equal(contiguous({x}).ravel(), {y}.ravel())"
            for x, y in zip(current, earlier)
        ),
        known=", ".join(known),
        current=", ".join(current),
    )
    recompute = object_mode_fallback(op.inner, op.inner.make_node(*node.inputs[: op.n_inputs]))
    scope = {"__name__": __name__, "recompute": recompute, "are_equal": _are_equal, "contiguous": np.ascontiguousarray}
    return numba_njit(compile_numba_function_src(source, "precomputed", scope)), None


def precompute_fixed_parts(graph: FunctionGraph, containers: Sequence[SharedVariable]) -> None:
    """Rewrite a graph so that what depends only on ``containers`` is computed again only if they have changed."""
    parts = [part for part in find_fixed_parts(graph.outputs, containers) if part.owner is not None]
    placeholders = [container.type() for container in containers]
    inner = _MemoizedGraph(placeholders, clone_replace(parts, dict(zip(containers, placeholders))))
    values = [np.array(container.get_value(), order="C") for container in containers]
    try:
        constants = list(map(pt.constant, [*values, *inner.evaluate(values)]))
    except (AssertionError, IndexError, ValueError):
        return  # the data do not fit the graph, and may be replaced before it is called
    op = _Precomputed(inner, len(containers), len(parts))
    graph.replace_all(zip(parts, op(*containers, *constants, return_list=True)), reason="precompute_fixed_parts")
