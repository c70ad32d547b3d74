"""From a density's graph to the tapes of ``kernels.tape``, by running it once on arrays of registers.

Nothing here knows what the priors are. A node whose inputs are all known is simply worked out. One that only moves
numbers about is run by PyTensor itself, on arrays of objects. Arithmetic is recorded an element at a time.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.raise_op import CheckAndRaise

from bayesfrail._types import Array
from bayesfrail.bayes.sampling.tape.registers import ARITHMETIC_OPS, LOGICAL_OPS, TapeRecorder, TapeValue
from bayesfrail.kernels._numba.jit import gc_disabled
from bayesfrail.kernels.loglik.arrangement import LikelihoodData
from bayesfrail.kernels.loglik.single_event import count_partitions, empty_if_all_equal
from bayesfrail.kernels.tape import PosteriorTapes, RegisterOffsets
from bayesfrail.ops.likelihood import (
    ClusterLikelihoodOp,
    LikelihoodOpInputs,
    LikelihoodOpOutputs,
    MultiEventLikelihoodOp,
)

# The ops that only move numbers, or add them up. Each has the number of its first inputs that may be registers.
_MOVERS = {
    "DimShuffle": 1,
    "Reshape": 1,
    "Subtensor": 1,
    "AdvancedSubtensor": 1,
    "AdvancedSubtensor1": 1,
    "Split": 1,
    "IncSubtensor": 2,
    "AdvancedIncSubtensor": 2,
    "AdvancedIncSubtensor1": 2,
}
_UNCHANGING = {"SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "DeepCopyOp"}
_LONG = 16  # numbers, from which a run is worth more than leaving out what adds 0 or multiplies by 1
_OF_SHAPES = {"Shape", "Shape_i"}


class UntraceableError(Exception):
    """The graph has something that a tape cannot do."""


def _is_traced(value: Array) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _objects(value: Array) -> Array:
    return value if _is_traced(value) else np.asarray(value, float).astype(object)


def _performed(node: Apply, inputs: Sequence[Array]) -> list[Array]:
    cells: list[list] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), cells)
    return [result for (result,) in cells]


def _scalar_function(node: Apply) -> Callable[..., TapeValue]:
    name = type(node.op.scalar_op).__name__
    (result,) = node.outputs
    of_truths = all(variable.dtype == "bool" for variable in node.inputs)
    if name == "Cast" and (of_truths or result.dtype.startswith("float")):
        return ARITHMETIC_OPS["Identity"]
    if name in LOGICAL_OPS and of_truths:
        return LOGICAL_OPS[name]
    if name in ARITHMETIC_OPS and not (name == "Add" and result.dtype == "bool"):
        return ARITHMETIC_OPS[name]
    raise UntraceableError(str(node.op))


class _Tracer:
    """One run through a graph."""

    def __init__(self) -> None:
        self.recorder = TapeRecorder()
        self.conditions: list[Array] = []  # that the graph asserts
        self.with_likelihood: Callable[..., PosteriorTapes] | None = (
            None  # takes the fields that its node does not give
        )
        self.places: dict[str, int] = {}

    def _operands(self, value: Array) -> Array:
        is_table = not _is_traced(value) and np.size(value) >= _LONG and value.dtype == float and np.ptp(value) > 0
        return self.recorder.allocate_constants(value) if is_table else _objects(value)

    def _elementwise(self, node: Apply, inputs: Sequence[Array]) -> Array:
        """A sum or a product of several arrays takes them two at a time, so that each step makes one run."""
        scalar = partial(_scalar_function(node), self.recorder)
        operands = map(self._operands, inputs)
        if type(node.op.scalar_op).__name__ in ("Add", "Mul"):
            of_two: Callable[..., Array] = np.frompyfunc(scalar, 2, 1)
            return np.asarray(reduce(of_two, operands), object)
        return np.asarray(np.frompyfunc(scalar, len(inputs), 1)(*operands), object)

    def _reduced(self, node: Apply, values: Array) -> Array:
        function = np.frompyfunc(
            partial(_scalar_function(node), self.recorder), 2, 1, identity=node.op.scalar_op.identity
        )
        return function.reduce(values, axis=node.op.axis)

    def _joined(self, node: Apply, inputs: Sequence[Array]) -> Array:
        """PyTensor 2 takes the axis as the first input."""
        axis, *parts = (node.op.axis, *inputs) if hasattr(node.op, "axis") else inputs
        return np.concatenate([_objects(part) for part in parts], axis=int(axis))

    def _likelihood(self, node: Apply, arrays: Sequence[Array]) -> list[Array | None]:
        """Its parameters end the first tape, and the second begins by adding up its stripes."""
        inputs = LikelihoodOpInputs(*arrays)
        data = LikelihoodData(*(getattr(inputs, name) for name in LikelihoodData._fields))
        is_known = not any(map(_is_traced, (inputs.offset, inputs.weights, *data)))
        is_by_cluster = inputs.theta.size != 1 and not isinstance(node.op, MultiEventLikelihoodOp)
        if self.with_likelihood or is_by_cluster or not is_known:
            raise UntraceableError(str(node.op))
        rows = node.op.form.arrange(LikelihoodData(*map(np.ascontiguousarray, data)))
        stripes = count_partitions(len(rows.order))
        for name in ("beta", "phi", "theta"):
            self.places[name] = self.recorder.copy_to_new_registers(getattr(inputs, name))
        strata, columns = inputs.phi.shape
        self.with_likelihood = partial(
            PosteriorTapes,
            before_likelihood=self.recorder.take_instructions(),
            loglik_address=node.op.form.accumulator.address,
            kernels=node.op.form.resolve_kernels(),
            rows=rows,
            offset=empty_if_all_equal(0.0, inputs.offset[rows.order]),
            weights=empty_if_all_equal(1.0, inputs.weights),
            n_beta=inputs.beta.size,
            n_theta=inputs.theta.size,
            n_strata=strata,
            n_phi_columns=columns,
            n_partitions=stripes,
        )
        shapes = {
            "total": (1,),
            "by_beta": inputs.beta.shape,
            "by_phi": inputs.phi.shape,
            "by_theta": inputs.theta.shape,
        }
        sums = {}
        for name, shape in shapes.items():
            self.places[name], by_stripe = self.recorder.allocate(stripes, *shape)
            sums[name] = by_stripe.sum(axis=0)
        return list(LikelihoodOpOutputs(terms=None, by_offset=None, **sums))

    def _traced(self, node: Apply, inputs: Sequence[Array]) -> Sequence[object]:
        op = node.op
        name = type(op).__name__
        first, *others = inputs
        if name in _MOVERS and not any(map(_is_traced, inputs[_MOVERS[name] :])):
            return _performed(node, [*map(_objects, inputs[: _MOVERS[name]]), *inputs[_MOVERS[name] :]])
        if name in _UNCHANGING:
            return [first]
        if isinstance(op, CheckAndRaise):
            self.conditions += others
            return [first]
        if name == "Elemwise" and len(node.outputs) == 1:
            return [self._elementwise(node, inputs)]
        if name in ("Sum", "All", "Any"):
            return [self._reduced(node, first)]
        if name == "CumOp" and op.mode == "add":
            return [np.cumsum(first, axis=op.axis)]
        if name == "Join":
            return [self._joined(node, inputs)]
        if name == "MakeVector":
            return [np.stack([_objects(element) for element in inputs])]
        if name == "Alloc" and not any(map(_is_traced, others)):
            return [np.broadcast_to(first, [int(length) for length in others])]
        raise UntraceableError(str(op))

    def outputs(self, node: Apply, inputs: Sequence[Array]) -> Sequence[Array | None]:
        """Of one node. None stands for one that a tape does not have."""
        if isinstance(node.op, ClusterLikelihoodOp):
            return self._likelihood(node, inputs)
        if type(node.op).__name__ in _OF_SHAPES or not any(map(_is_traced, inputs)):
            return _performed(node, inputs)
        return [np.asarray(result, object) for result in self._traced(node, inputs)]


class TapeBuilder:
    """A graph from a point and some other inputs to a log density and its gradient, with one likelihood in it."""

    def __init__(self, graph: FunctionGraph) -> None:
        self._graph = graph
        self._nodes = graph.toposort()

    @np.errstate(all="ignore")
    @gc_disabled()
    def record_tapes(self, arguments: Sequence[Array]) -> PosteriorTapes:
        """For these values of the other inputs. Raises ``UntraceableError`` if there are none."""
        tracer = _Tracer()
        recorder = tracer.recorder
        point, *inputs = self._graph.inputs
        values: dict[Variable, Array | None] = dict(zip(inputs, arguments))
        _, values[point] = recorder.allocate(*point.type.shape)

        def value_of(variable: Variable) -> Array:
            value = variable.data if isinstance(variable, Constant) else values[variable]
            if value is None:
                raise UntraceableError(str(variable))
            return value

        for node in self._nodes:
            values.update(zip(node.outputs, tracer.outputs(node, [value_of(variable) for variable in node.inputs])))
        if tracer.with_likelihood is None:
            raise UntraceableError("no likelihood")

        logp, gradient = map(_objects, map(value_of, self._graph.outputs))
        holds = recorder.multiply(*(_objects(condition).item() for condition in tracer.conditions))
        checked = np.array(recorder.switch(holds, logp.item(), -math.inf), object)
        places = RegisterOffsets(
            logp=recorder.copy_to_new_registers(checked),
            gradient=recorder.copy_to_new_registers(gradient),
            **tracer.places,
        )
        return tracer.with_likelihood(
            after_likelihood=recorder.take_instructions(),
            initial_registers=recorder.initial_registers,
            register_offsets=places,
        )
