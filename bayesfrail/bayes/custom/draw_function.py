"""Working out tensors of a ``pm.Model`` under each posterior draw.

Holding a graph's summaries of its data at the values that they had in the fit.

A model may standardise within its graph, as in ``(age - age.mean()) / age.std()``. Its coefficients are then about that
mean and that spread, so new rows must not bring their own. A formula's ``scale(age)`` remembers them in the same way.

A *summary* is worked out from a container, has lost that container's length, and is then broadcast along it.
"""

import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import clone_replace, graph_inputs
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from bayesfrail._types import Array
from bayesfrail.bayes.graphs import depends_on_random_variable, find_data_containers
from bayesfrail.ops.interpreter import InterpretedFunction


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


def freeze_data_summaries(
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
    evaluate = InterpretedFunction(list(values), [tensor.shape for tensor in tensors])
    shapes = dict(zip(tensors, evaluate(*values.values())))

    held = {}
    for operand, result, containers in broadcasts:
        lost = set(shapes[result]) - set(shapes[operand])
        fitted = {container: pt.constant(values[container]) for container in containers if lengths[container] in lost}
        if fitted:
            held[operand] = clone_replace(operand, fitted)
    return clone_replace(list(outputs), held)


ArraysByName = Mapping[str, Array]  # by the name of a variable or of a container


class PerDrawEvaluator:
    """Some tensors of a model as a function of its free variables, with its containers as they were at first.

    Attributes
    ----------
    data : dict
        The first values of the named containers that the tensors depend on.
    """

    def __init__(self, model: pm.Model, outputs: Sequence[TensorVariable]) -> None:
        free = {variable: variable.type(name=variable.name) for variable in model.free_RVs}
        observed = {
            variable: variable.type.filter_variable(model.rvs_to_values[variable]) for variable in model.observed_RVs
        }
        outputs = clone_replace(list(outputs), free | observed)
        if depends_on_random_variable(outputs):
            raise ValueError(
                "The survival model depends on a random variable that is not one of the model's free ones."
            )
        containers = find_data_containers(outputs)
        in_place = [container.type(name=container.name) for container in containers]
        self._outputs = clone_replace(outputs, dict(zip(containers, in_place)))
        self._free = list(free.values())
        self._containers = {given: container.get_value() for given, container in zip(in_place, containers)}
        named = {container.name for container in model.data_vars}
        self.container_values = {
            given.name: values for given, values in self._containers.items() if given.name in named
        }
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_lock", "_compiled")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def required_containers(self, output: int) -> set[str]:
        """The named containers that one of the tensors depends on."""
        return {leaf.name for leaf in graph_inputs([self._outputs[output]]) if leaf.name in self.container_values}

    def _arguments(self, draws: ArraysByName, changed: ArraysByName) -> Iterator[list[Array]]:
        data = [changed.get(given.name, values) for given, values in self._containers.items()]
        stacks = [np.asarray(draws[variable.name], variable.dtype) for variable in self._free]
        for draw in zip(*stacks):
            yield [*(np.array(value) for value in draw), *data]

    def freeze_data_summaries(self, draws: ArraysByName, rows: int) -> None:
        """Let a summary of a container, such as its mean, keep its value when the container is ``changed``."""
        values = dict(zip([*self._free, *self._containers], next(self._arguments(draws, {}))))
        lengths = {
            given: rows if rows in data.shape else max(data.shape)
            for given, data in self._containers.items()
            if data.ndim
        }
        self._outputs = freeze_data_summaries(self._outputs, values, lengths)

    def evaluate_first_draw(self, draws: ArraysByName, changed: ArraysByName) -> list[Array]:
        """Under the first draw, by the interpreter, which needs no compiling and checks every shape and index."""
        interpreted = InterpretedFunction([*self._free, *self._containers], self._outputs)
        return interpreted(*next(self._arguments(draws, changed)))

    @cached_property
    def _compiled(self) -> pytensor.compile.Function:
        inputs = [*self._free, *self._containers]
        return pytensor.function(inputs, self._outputs, on_unused_input="ignore", trust_input=True)

    def evaluate_each_draw(self, draws: ArraysByName, changed: ArraysByName) -> Iterator[list[Array]]:
        """Under each draw in turn."""
        for arguments in self._arguments(draws, changed):
            with self._lock:
                results = self._compiled(*arguments)
            yield results
