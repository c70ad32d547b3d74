"""Evaluating tensors of a ``pm.Model`` under each posterior draw, for the fitted data or for new data.

A *container* is a ``pm.Data``. A *summary* is a tensor that is computed from a container, has lost that container's
length, and is then broadcast along it: the mean and the sd in ``(age - age.mean()) / age.std()``. The coefficients
refer to the fitted mean and sd, so summaries can be frozen at those values, as a formula's ``scale(age)`` is.
"""

import contextlib
import copy
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Constant, clone_replace, graph_inputs, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from bayesfrail._types import Array
from bayesfrail.bayes.graphs import depends_on_random_variable, find_data_containers, lower_xtensors, without_dims
from bayesfrail.ops.fixed_parts import MAX_SMALL_CONSTANT, hoist_fixed_parts, is_dense_tensor
from bayesfrail.ops.interpreter import GRAPH_BUILD_LOCK, InterpretedFunction

ArraysByName = Mapping[str, Array]  # by the name of a variable or of a container
GRAPH_ERRORS = (ValueError, IndexError, AssertionError)  # what a graph raises for data that do not fit it
_MAX_INTERPRETED = 2_000_000  # elements of any one array, over all the draws


class _Broadcast(NamedTuple):
    """An operand that is repeated along some axis of an elementwise result, and the containers that it comes from."""

    operand: TensorVariable
    result: TensorVariable
    containers: list[TensorVariable]


def _find_broadcasts(outputs: Sequence[TensorVariable], containers: Collection[TensorVariable]) -> list[_Broadcast]:
    """Return every broadcast in the graph whose operand depends on one of the containers."""
    broadcasts = []
    for result in ancestors(outputs):
        if result.owner is None or not isinstance(result.owner.op, Elemwise):
            continue
        for operand in result.owner.inputs:
            if operand.type.broadcastable == result.type.broadcastable:
                continue
            sources = [leaf for leaf in graph_inputs([operand]) if leaf in containers]
            if sources:
                broadcasts.append(_Broadcast(operand, result, sources))
    return broadcasts


def _freeze_data_summaries(
    outputs: Sequence[TensorVariable], values: Mapping[TensorVariable, Array], lengths: Mapping[TensorVariable, int]
) -> list[TensorVariable]:
    """Return the outputs with each summary computed from the fitted data. A summary may still depend on parameters.

    ``values`` holds every input of the graph: the fitted data, and any one draw. ``lengths`` holds, for each container,
    the number of rows, clusters or the like that it describes.
    """
    broadcasts = _find_broadcasts(outputs, lengths)
    if not broadcasts:
        return list(outputs)
    tensors = list(
        dict.fromkeys(tensor for broadcast in broadcasts for tensor in (broadcast.operand, broadcast.result))
    )
    evaluate = InterpretedFunction(list(values), [tensor.shape for tensor in tensors])
    shapes = dict(zip(tensors, evaluate(*values.values())))

    frozen = {}
    for operand, result, containers in broadcasts:
        lost_lengths = set(shapes[result]) - set(shapes[operand])
        fitted = {
            container: pt.constant(values[container]) for container in containers if lengths[container] in lost_lengths
        }
        if fitted:
            frozen[operand] = clone_replace(operand, fitted)
    return clone_replace(list(outputs), frozen)


def _replace(
    outputs: Sequence[TensorVariable], replacements: Mapping[TensorVariable, TensorVariable]
) -> list[TensorVariable]:
    """Return the outputs with some variables replaced, each by a tensor that is converted to its type."""
    return clone_replace(list(outputs), {old: old.type.filter_variable(new) for old, new in replacements.items()})


class PerDrawEvaluator:
    """Some tensors of a model, evaluated under each of its posterior draws.

    ``draws`` holds each free variable's draws, ``(n_draws, ...)``. In the methods, ``new_values`` overrides some
    containers, and the others keep the values that they had at construction. Given ``n_rows``, the number of rows
    fitted, the summaries are frozen, so that ``new_values`` does not change them.

    Attributes
    ----------
    outputs : list of tensors
        The tensors, as functions of placeholders for the free variables and the containers.
    draws : dict
        The draws of each free variable, by its placeholder.
    container_values : dict
        The values at construction of the named containers that the tensors depend on.
    """

    def __init__(
        self, model: pm.Model, outputs: Sequence[TensorVariable], draws: ArraysByName, n_rows: int | None = None
    ) -> None:
        free = {variable: without_dims(variable).type(name=variable.name) for variable in model.free_RVs}
        outputs = _replace(outputs, free | {variable: model.rvs_to_values[variable] for variable in model.observed_RVs})
        containers = find_data_containers(outputs)
        placeholders = [without_dims(container).type(name=container.name) for container in containers]
        self.outputs = lower_xtensors(_replace(outputs, dict(zip(containers, placeholders))))
        self.draws = {variable: np.asarray(draws[variable.name], variable.dtype) for variable in free.values()}
        self._containers = {
            placeholder: container.get_value() for placeholder, container in zip(placeholders, containers)
        }
        data_names = {container.name for container in model.data_vars}
        self.container_values = {
            placeholder.name: values
            for placeholder, values in self._containers.items()
            if placeholder.name in data_names
        }
        self._lock = threading.Lock()
        if n_rows is not None:
            values = dict(zip(self._inputs, next(self._arguments({}))))
            lengths = {
                placeholder: n_rows if n_rows in data.shape else max(data.shape)
                for placeholder, data in self._containers.items()
                if data.ndim
            }
            self.outputs = _freeze_data_summaries(self.outputs, values, lengths)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_lock", "_interpreted", "_compiled")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def with_outputs(
        self, outputs: Sequence[TensorVariable], draws: Mapping[TensorVariable, Array] | None = None
    ) -> "PerDrawEvaluator":
        """Return the evaluator of other functions of the placeholders. ``draws`` replaces some, or adds others."""
        other = copy.copy(self)  # which leaves out the functions already built
        other.outputs = list(outputs)
        other.draws = self.draws | {key: np.asarray(values, key.dtype) for key, values in (draws or {}).items()}
        return other

    def containers_of(self, tensors: Sequence[TensorVariable]) -> set[str]:
        """Return the names of the containers that some tensors of the graph depend on."""
        return {leaf.name for leaf in graph_inputs(tensors) if leaf.name in self.container_values}

    def variables_of(self, tensors: Sequence[TensorVariable]) -> list[TensorVariable]:
        """Return the placeholders of the free variables that some tensors of the graph depend on."""
        return [leaf for leaf in graph_inputs(tensors) if leaf in self.draws]

    @property
    def _inputs(self) -> list[TensorVariable]:
        """The placeholders of the free variables, and then of the containers. Nothing else may be random."""
        if depends_on_random_variable(self.outputs):
            raise ValueError(
                "The survival model depends on a random variable that is not one of the model's free ones."
            )
        return [*self.draws, *self._containers]

    def _data(self, new_values: ArraysByName) -> list[Array]:
        return [new_values.get(placeholder.name, values) for placeholder, values in self._containers.items()]

    def _arguments(self, new_values: ArraysByName) -> Iterator[list[Array]]:
        """Yield the values of the graph's inputs under each draw."""
        data = self._data(new_values)
        for draw in zip(*self.draws.values()):
            yield [*(np.array(value) for value in draw), *data]

    @cached_property
    def _interpreted(self) -> InterpretedFunction:
        return InterpretedFunction(self._inputs, self.outputs)

    def evaluate_first_draw(self, new_values: ArraysByName) -> list[Array]:
        """Return the tensors under the first draw, interpreted: that needs no compiling, and checks every index."""
        return self._interpreted(*next(self._arguments(new_values)))

    @cached_property
    def _compiled(self) -> tuple[pytensor.compile.Function, InterpretedFunction, list[Array]]:
        """The function of a draw and of the fixed parts, the function that computes those, and its constants."""
        leaves = [leaf for leaf in graph_inputs(self.outputs) if isinstance(leaf, Constant) and is_dense_tensor(leaf)]
        constants = {leaf: leaf.type() for leaf in leaves if leaf.data.size > MAX_SMALL_CONSTANT}
        outputs = clone_replace(self.outputs, constants)
        data = [*self._inputs[len(self.draws) :], *constants.values()]
        with GRAPH_BUILD_LOCK:
            hoisted = hoist_fixed_parts(outputs, data)
            function = pytensor.function(
                [*self.draws, *hoisted.inputs], hoisted.outputs, on_unused_input="ignore", trust_input=True
            )
        return function, hoisted.compute_inputs, [constant.data for constant in constants]

    def evaluate_each_draw(self, new_values: ArraysByName) -> Iterator[list[Array]]:
        """Yield the tensors under each draw in turn, from a compiled function."""
        function, compute_fixed_parts, constants = self._compiled
        fixed_parts = [np.array(part, order="C") for part in compute_fixed_parts(*self._data(new_values), *constants)]
        for draw in zip(*self.draws.values()):
            with self._lock:
                results = function(*map(np.array, draw), *fixed_parts)
            yield results

    def stack_draws(self) -> list[Array]:
        """Return the tensors under all draws, each ``(n_draws, ...)``. Only large ones are worth compiling for."""
        arrays = [tensor for tensor in ancestors(self.outputs) if is_dense_tensor(tensor)]
        largest = max(map(np.size, InterpretedFunction(self._inputs, arrays)(*next(self._arguments({})))))
        if largest * len(next(iter(self.draws.values()))) <= _MAX_INTERPRETED:
            with contextlib.suppress(Exception):  # some ops, such as the sparse ones, cannot be vectorised
                return list(map(np.array, self.evaluate_all_draws({})))
        return list(map(np.stack, zip(*self.evaluate_each_draw({}))))

    def evaluate_all_draws(self, new_values: ArraysByName) -> list[Array]:
        """Return the tensors under all draws at once, each ``(n_draws, ...)``, interpreted. They should be small."""
        stacks = {free: pt.tensor(dtype=free.dtype, shape=(None, *free.type.shape)) for free in self.draws}
        function = InterpretedFunction(
            [stacks.get(leaf, leaf) for leaf in self._inputs], vectorize_graph(self.outputs, stacks)
        )
        results = function(*self.draws.values(), *self._data(new_values))
        n_draws = len(next(iter(self.draws.values())))
        return [
            values if values.ndim > output.ndim else np.broadcast_to(values, (n_draws, *values.shape))
            for output, values in zip(self.outputs, results)
        ]
