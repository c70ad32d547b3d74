"""Holding a graph's summaries of its data at the values that they had in the fit.

A model may standardise within its graph, as in ``(age - age.mean()) / age.std()``. Its coefficients are then about that
mean and that spread, so new rows must not bring their own. A formula's ``scale(age)`` remembers them in the same way.

A *summary* is worked out from a container, has lost that container's length, and is then broadcast along it.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.graph import clone_replace, graph_inputs
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from bayesfrail._types import Array
from bayesfrail.ops.interpreter import Interpreted


class _Broadcast(NamedTuple):
    """An operand that is repeated along some axis of an elementwise result, and the containers that it comes from."""

    operand: TensorVariable
    result: TensorVariable
    containers: list[TensorVariable]


def _broadcasts(outputs: Sequence[TensorVariable], containers: Collection[TensorVariable]) -> list[_Broadcast]:
    found = []
    for result in ancestors(outputs):
        if result.owner is None or not isinstance(result.owner.op, Elemwise):
            continue
        for operand in result.owner.inputs:
            if operand.type.broadcastable == result.type.broadcastable:
                continue
            sources = [leaf for leaf in graph_inputs([operand]) if leaf in containers]
            if sources:
                found.append(_Broadcast(operand, result, sources))
    return found


def hold_summaries(
    outputs: Sequence[TensorVariable], values: Mapping[TensorVariable, Array], lengths: Mapping[TensorVariable, int]
) -> list[TensorVariable]:
    """The same tensors, with each summary worked out from the data fitted. It may still depend on parameters.

    Parameters
    ----------
    outputs : sequence of TensorVariable
    values : mapping
        For every input of the graph: the data fitted, and any one draw.
    lengths : mapping
        For each input that is a container, the number of rows, clusters or the like that it describes.
    """
    broadcasts = _broadcasts(outputs, lengths)
    if not broadcasts:
        return list(outputs)
    tensors = list(dict.fromkeys(tensor for each in broadcasts for tensor in (each.operand, each.result)))
    evaluate = Interpreted(list(values), [tensor.shape for tensor in tensors])
    shapes = dict(zip(tensors, evaluate(*values.values())))

    held = {}
    for operand, result, containers in broadcasts:
        lost = set(shapes[result]) - set(shapes[operand])
        fitted = {container: pt.constant(values[container]) for container in containers if lengths[container] in lost}
        if fitted:
            held[operand] = clone_replace(operand, fitted)
    return clone_replace(list(outputs), held)
