"""Tracing a density's graph into the tapes of ``kernels.tape``, by running it once on arrays of registers.

A *tape* is a list of scalar instructions (see ``registers``). One runs before the likelihood's kernel, and one after. A
value is *traced* if it depends on the point at which the density is evaluated; it is then an object array.

Nothing here knows what the priors are. A node with no traced input is simply evaluated. A node that only rearranges
numbers is run by PyTensor itself, on the object arrays. Arithmetic is recorded an element at a time.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.raise_op import CheckAndRaise

from bayesfrail._types import Array
from bayesfrail.bayes.sampling.tape.registers import ARITHMETIC_OPS, LOGICAL_OPS, TapeRecorder, TapeValue
from bayesfrail.kernels._numba.jit import gc_disabled
from bayesfrail.kernels.loglik.bound import BoundLikelihood, LikelihoodOutputs
from bayesfrail.kernels.loglik.data import LikelihoodData, flatten
from bayesfrail.kernels.loglik.single_event import empty_if_all_equal
from bayesfrail.kernels.tape import PosteriorTapes, RegisterOffsets
from bayesfrail.ops.likelihood import (
    ClusterLikelihoodOp,
    MultiEventLikelihoodOp,
    split_inputs,
)

# The ops that only move numbers, or add them up. Each has the number of its first inputs that may be registers.
_REARRANGING_OPS = {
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
_IDENTITY_OPS = {"SpecifyShape", "ScalarFromTensor", "TensorFromScalar", "DeepCopyOp"}
_MIN_TABLE_SIZE = 16  # from this many constants, one run saves more than skipping additions of 0 and products with 1
_SHAPE_OPS = {"Shape", "Shape_i"}


class RecordedDensity(NamedTuple):
    """The tapes of a log density, and the likelihood that runs between them."""

    tapes: PosteriorTapes
    likelihood: BoundLikelihood


class UntraceableError(Exception):
    """The error for a graph with an operation that a tape cannot do."""


def _is_traced(value: Array) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _as_objects(value: Array) -> Array:
    return value if _is_traced(value) else np.asarray(value, float).astype(object)


def _unnest(values: Array) -> Array:
    """Replace each 0-d array within an array of objects by its value. Assigning to one element leaves such arrays."""
    return np.frompyfunc(lambda value: value.item() if isinstance(value, np.ndarray) else value, 1, 1)(values)


def _perform(node: Apply, inputs: Sequence[Array]) -> list[Array]:
    cells: list[list] = [[None] for _ in node.outputs]
    node.op.perform(node, list(inputs), cells)
    return [result for (result,) in cells]


def _scalar_function(node: Apply) -> Callable[..., TapeValue]:
    name = type(node.op.scalar_op).__name__
    (result,) = node.outputs
    is_boolean = all(variable.dtype == "bool" for variable in node.inputs)
    if name == "Cast" and (is_boolean or result.dtype.startswith("float")):
        return ARITHMETIC_OPS["Identity"]
    if name in LOGICAL_OPS and is_boolean:
        return LOGICAL_OPS[name]
    if name in ARITHMETIC_OPS and not (name == "Add" and result.dtype == "bool"):
        return ARITHMETIC_OPS[name]
    raise UntraceableError(str(node.op))


def _count_arithmetic(node: Apply, inputs: Sequence[Array]) -> int:
    """Return roughly how many instructions a node will add to a tape."""
    name = type(node.op).__name__
    if name not in ("Elemwise", "Dot") or not any(map(_is_traced, inputs)):
        return 0
    return 2 * inputs[0].size * inputs[1].shape[-1] if name == "Dot" else max(map(np.size, inputs))


def _with_row_effects(data: LikelihoodData, first: int) -> LikelihoodData:
    """Return the data with a further group effect for each row. They are numbered from ``first``."""
    columns = data.columns
    n_rows = len(columns.cluster)
    return data._replace(
        columns=columns._replace(
            group_covariates=np.vstack([columns.group_covariates.reshape(-1, n_rows), np.ones(n_rows)]),
            effect_index=np.vstack([columns.effect_index.reshape(-1, n_rows), first + np.arange(n_rows)]),
        )
    )


class _Tracer:
    """The state of one pass through a graph."""

    def __init__(self) -> None:
        self.recorder = TapeRecorder()
        self.conditions: list[Array] = []  # what the graph asserts
        # These are set at the likelihood's node. ``make_tapes`` takes the fields that are not known there.
        self.likelihood: BoundLikelihood | None = None
        self.make_tapes: Callable[..., PosteriorTapes] | None = None
        self.offsets: dict[str, int] = {}

    def _operands(self, value: Array) -> Array:
        is_table = (
            not _is_traced(value) and np.size(value) >= _MIN_TABLE_SIZE and value.dtype == float and np.ptp(value) > 0
        )
        return self.recorder.allocate_constants(value) if is_table else _as_objects(value)

    def _elementwise(self, node: Apply, inputs: Sequence[Array]) -> Array:
        """Record an elementwise op. A sum or product takes its arrays two at a time, so that each step is one run."""
        scalar = partial(_scalar_function(node), self.recorder)
        operands = map(self._operands, inputs)
        if type(node.op.scalar_op).__name__ in ("Add", "Mul"):
            binary: Callable[..., Array] = np.frompyfunc(scalar, 2, 1)
            return np.asarray(reduce(binary, operands), object)
        return np.asarray(np.frompyfunc(scalar, len(inputs), 1)(*operands), object)

    def _reduce(self, node: Apply, values: Array) -> Array:
        function = np.frompyfunc(
            partial(_scalar_function(node), self.recorder), 2, 1, identity=node.op.scalar_op.identity
        )
        return function.reduce(values, axis=node.op.axis)

    def _join(self, node: Apply, inputs: Sequence[Array]) -> Array:
        """Concatenate the parts of a ``Join``. PyTensor 2 passes the axis as the first input."""
        axis, *parts = (node.op.axis, *inputs) if hasattr(node.op, "axis") else inputs
        return np.concatenate([_as_objects(part) for part in parts], axis=int(axis))

    def _likelihood(self, node: Apply, arrays: Sequence[Array]) -> list[Array | None]:
        """End the first tape with the likelihood's parameters, and begin the second by summing the kernel's results.

        The kernel gives a log-likelihood and a gradient for each *partition*, a fixed set of whole clusters. It
        takes an offset that is traced as a group effect for each row.
        """
        inputs, data = split_inputs(arrays)
        n_beta = inputs.beta.size
        if _is_traced(inputs.offset) and not isinstance(node.op, MultiEventLikelihoodOp):
            data = _with_row_effects(data, n_beta - len(data.columns.covariates))
            beta = np.concatenate([_as_objects(inputs.beta), inputs.offset])
            inputs = inputs._replace(beta=beta, offset=np.zeros(len(inputs.offset)))
        is_known = not any(map(_is_traced, (inputs.offset, inputs.weights, *flatten(data))))
        is_by_cluster = inputs.theta.size != 1 and not isinstance(node.op, MultiEventLikelihoodOp)
        if self.make_tapes or is_by_cluster or not is_known:
            raise UntraceableError(str(node.op))
        self.likelihood = likelihood = node.op.bind(data)
        n_partitions = likelihood.n_partitions
        for name in ("beta", "phi", "theta"):
            self.offsets[name] = self.recorder.copy_to_new_registers(getattr(inputs, name))
        n_strata, n_phi_columns = inputs.phi.shape
        self.make_tapes = partial(
            PosteriorTapes,
            before_likelihood=self.recorder.take_instructions(),
            loglik_address=likelihood.accumulator.address,
            kernels=likelihood.kernels,
            rows=likelihood.rows,
            offset=empty_if_all_equal(0.0, inputs.offset[likelihood.rows.order]),
            weights=empty_if_all_equal(1.0, inputs.weights),
            n_beta=inputs.beta.size,
            n_theta=inputs.theta.size,
            n_strata=n_strata,
            n_phi_columns=n_phi_columns,
            n_partitions=n_partitions,
        )
        shapes = {
            "total": (1,),
            "grad_beta": inputs.beta.shape,
            "grad_phi": inputs.phi.shape,
            "grad_theta": inputs.theta.shape,
        }
        sums = {}
        for name, shape in shapes.items():
            self.offsets[name], by_partition = self.recorder.allocate(n_partitions, *shape)
            sums[name] = by_partition.sum(axis=0)
        if inputs.beta.size > n_beta:
            sums["grad_beta"], sums["grad_offset"] = np.split(sums["grad_beta"], [n_beta])
        return list(map(sums.get, LikelihoodOutputs._fields))

    def _trace_node(self, node: Apply, inputs: Sequence[Array]) -> Sequence[object]:
        op = node.op
        name = type(op).__name__
        first, *others = inputs
        n_moved = _REARRANGING_OPS.get(name)
        if n_moved and not any(map(_is_traced, inputs[n_moved:])):
            results = _perform(node, [*map(_as_objects, inputs[:n_moved]), *inputs[n_moved:]])
            return [_unnest(*results)] if name == "IncSubtensor" else results
        if name in _IDENTITY_OPS:
            return [first]
        if isinstance(op, CheckAndRaise):
            self.conditions += others
            return [first]
        if name == "Elemwise" and len(node.outputs) == 1:
            return [self._elementwise(node, inputs)]
        if name in ("Sum", "All", "Any"):
            return [self._reduce(node, first)]
        if name == "Dot" and all(value.ndim == 2 for value in inputs):
            left, right = map(self._operands, inputs)
            multiply: Callable[..., Array] = np.frompyfunc(self.recorder.multiply, 2, 1)
            return [multiply(left.T[:, :, None], right[:, None]).sum(axis=0)]
        if name == "CumOp" and op.mode == "add":
            return [np.cumsum(first, axis=op.axis)]
        if name == "Join":
            return [self._join(node, inputs)]
        if name == "MakeVector":
            return [np.stack([_as_objects(element) for element in inputs])]
        if name == "Alloc" and not any(map(_is_traced, others)):
            return [np.broadcast_to(first, [int(length) for length in others])]
        raise UntraceableError(str(op))

    def outputs(self, node: Apply, inputs: Sequence[Array]) -> Sequence[Array | None]:
        """Return one node's outputs, with ``None`` for any that a tape does not compute."""
        if isinstance(node.op, ClusterLikelihoodOp):
            return self._likelihood(node, inputs)
        if type(node.op).__name__ in _SHAPE_OPS or not any(map(_is_traced, inputs)):
            return _perform(node, inputs)
        return [np.asarray(result, object) for result in self._trace_node(node, inputs)]


class TapeBuilder:
    """The recorder of tapes for a graph from a point and other inputs to a log density and its gradient.

    The graph must have exactly one likelihood op. ``max_size`` limits the number of instructions.
    """

    def __init__(self, graph: FunctionGraph, max_size: float) -> None:
        self._max_size = max_size
        self._graph = graph
        self._nodes = graph.toposort()

    @np.errstate(all="ignore")
    @gc_disabled()
    def record_tapes(self, arguments: Sequence[Array]) -> RecordedDensity:
        """Return the tapes for these values of the inputs after the point, or raise ``UntraceableError``."""
        tracer = _Tracer()
        recorder = tracer.recorder
        point, *inputs = self._graph.inputs
        values: dict[Variable, Array | None] = dict(zip(inputs, arguments))
        _, values[point] = recorder.allocate(*point.type.shape)

        def value_of(variable: Variable) -> Array:
            if isinstance(variable, Constant):
                return variable.data
            value = values[variable]
            if value is None:
                raise UntraceableError(str(variable))
            return value

        size = 0
        for node in self._nodes:
            operands = [value_of(variable) for variable in node.inputs]
            size += _count_arithmetic(node, operands)
            if size > self._max_size:
                raise UntraceableError(f"{node.op} on large arrays")
            values.update(zip(node.outputs, tracer.outputs(node, operands)))
        if tracer.make_tapes is None or tracer.likelihood is None:
            raise UntraceableError("no likelihood")

        logp, gradient = map(_as_objects, map(value_of, self._graph.outputs))
        is_valid = recorder.multiply(*(_as_objects(condition).item() for condition in tracer.conditions))
        checked = np.array(recorder.switch(is_valid, logp.item(), -math.inf), object)
        offsets = RegisterOffsets(
            logp=recorder.copy_to_new_registers(checked),
            gradient=recorder.copy_to_new_registers(gradient),
            **tracer.offsets,
        )
        tapes = tracer.make_tapes(
            after_likelihood=recorder.take_instructions(),
            initial_registers=recorder.initial_registers,
            register_offsets=offsets,
        )
        return RecordedDensity(tapes, tracer.likelihood)
