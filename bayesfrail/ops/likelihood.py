"""The likelihood as one PyTensor op: row hazards, cluster sums, the frailty integral and the gradient, in one pass.

A ``pm.Model`` holds it in its graph, and ``fitfrail`` and ``fitbayes`` ``bind`` it to their data. ``kernels.loglik``
does the work and describes the inputs. As in PyMC, the *terms* are those of a log-probability: one for each cluster.
"""

from collections.abc import Sequence
from functools import reduce
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable, optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, FunctionGraph, graph_inputs, node_rewriter
from pytensor.graph.rewriting.basic import graph_rewriter
from pytensor.scalar import Mul
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayesfrail._runtime.compat import add_pytensor_hooks
from bayesfrail._runtime.private_names import register_funcify_and_cache_key
from bayesfrail._types import Array
from bayesfrail.kernels.loglik.arrangement import ArrangedRows
from bayesfrail.kernels.loglik.bound import BoundLikelihood, LikelihoodOutputs
from bayesfrail.kernels.loglik.data import LikelihoodData, array_types, flatten, unflatten_data
from bayesfrail.kernels.loglik.multi_event_spec import MultiEventKernelSpec
from bayesfrail.kernels.loglik.single_event import KernelParameters
from bayesfrail.kernels.loglik.spec import N_PARAMETER_FIELDS, KernelSpec
from bayesfrail.ops.base import (
    ArrayFunction,
    KernelOp,
    assert_axis_length,
    is_connected,
    object_mode_fallback,
)
from bayesfrail.ops.fixed_parts import is_dense_tensor, precompute_fixed_parts

_PARAMETERS = ("beta", "offset", "phi", "theta")  # the inputs whose gradients the op returns
_INPUT_TYPES = array_types(KernelParameters) | array_types(LikelihoodData)
_STEP = 1e-5  # of a central difference: about the cube root of the machine epsilon
_MIN_DIRECTION_SIZE = 1e-100  # keeps the step finite along a direction of 0
_MIN_ROWS_TO_PRECOMPUTE = 2000  # with fewer, sorting at each gradient costs no more than compiling their values in

# For the back ends that call Python: a copy of the data that a node last had, and the likelihood that is bound to them.
_last_bound: WeakKeyDictionary[Apply, tuple[list[Array], BoundLikelihood]] = WeakKeyDictionary()

Gradients = dict[str, TensorVariable]  # by the name of an input


def split_inputs(inputs: Sequence[TensorVariable]) -> tuple[KernelParameters, LikelihoodData]:
    """Return the parameters and the data among the inputs of a ``ClusterLikelihoodOp``: tensors, or their values."""
    return KernelParameters(*inputs[:N_PARAMETER_FIELDS]), unflatten_data(inputs[N_PARAMETER_FIELDS:])


def _gufunc_signature() -> str:
    """Return the op's signature, in which each axis of each input has a name of its own."""
    axes = {name: ",".join(f"{name}{k}" for k in range(ndim)) for name, (_, ndim) in _INPUT_TYPES.items()}
    outputs = [axes["weights"], "one", *(axes[name] for name in _PARAMETERS)]
    return f"({'),('.join(axes.values())})->({'),('.join(outputs)})"


def _gradient(outputs: LikelihoodOutputs) -> Gradients:
    return {name: getattr(outputs, f"grad_{name}") for name in _PARAMETERS}


def _cast_input(name: str, argument: TensorVariable) -> TensorVariable:
    """Return the input called ``name`` in the dtype that the kernels take, or raise ``TypeError``."""
    tensor = pt.as_tensor_variable(argument)
    dtype, ndim = _INPUT_TYPES[name]
    if tensor.ndim != ndim:
        raise TypeError(f"{name} must have {ndim} dimensions, not {tensor.ndim}.")
    if dtype == "int64" and not tensor.dtype.startswith(("int", "uint", "bool")):
        raise TypeError(f"{name} must be integers, not {tensor.dtype}.")
    return pt.cast(tensor, dtype)


def _with_weights(parameters: KernelParameters, weights: TensorVariable) -> KernelParameters:
    """Replace the weights, and assert that their length, which gives the number of clusters, is the same."""
    return parameters._replace(weights=assert_axis_length(weights, 0, parameters.weights.shape[0]))


class _Likelihood(KernelOp):
    """An op whose first inputs are the ``KernelParameters``, and whose outputs are the ``LikelihoodOutputs``."""

    __props__ = ("spec",)

    def __init__(self, spec: KernelSpec) -> None:
        self.spec = spec

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{self.spec.baseline}, {self.spec.frailty}}}"

    def make_node(self, *inputs: TensorVariable) -> Apply:
        parameters = dict(zip(KernelParameters._fields, inputs))
        gradient = {f"grad_{name}": parameters[name].type() for name in _PARAMETERS}
        return Apply(self, list(inputs), list(LikelihoodOutputs(terms=pt.dvector(), total=pt.dvector(), **gradient)))

    def cache_key(self) -> str:
        return f"{type(self).__name__} {self.spec.key}"

    def shapes(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple]:
        input_shapes = dict(zip(KernelParameters._fields, shapes))
        output_shapes = {f"grad_{name}": input_shapes[name] for name in _PARAMETERS}
        output_shapes |= {"terms": input_shapes["weights"], "total": (1,)}
        return [output_shapes[name] for name in LikelihoodOutputs._fields]


class _ArrangeRows(KernelOp):
    """The first half of a ``ClusterLikelihoodOp``: from the arrays of ``LikelihoodData`` to ``ArrangedRows``."""

    __props__ = ("spec",)

    def __init__(self, spec: KernelSpec) -> None:
        self.spec = spec

    def make_node(self, *inputs: TensorVariable) -> Apply:
        rows = [pt.tensor(dtype=dtype, shape=(None,) * ndim) for dtype, ndim in array_types(ArrangedRows).values()]
        return Apply(self, list(inputs), rows)

    def cache_key(self) -> str:
        return f"{type(self).__name__} {self.spec.key}"

    def make_array_function(self) -> ArrayFunction:
        return self.spec.build_arrange()


class _ArrangedLikelihood(_Likelihood):
    """The second half of a ``ClusterLikelihoodOp``, which takes ``ArrangedRows``."""

    def make_array_function(self) -> ArrayFunction:
        return self.spec.build_arranged_loglik()


@add_pytensor_hooks
class ClusterLikelihoodOp(_Likelihood):
    """The op from the arrays of ``KernelParameters`` and ``LikelihoodData`` to ``LikelihoodOutputs``.

    The offset is in the rows' original order. The op checks no bounds, so its caller must check the lengths and the
    indices, as ``bayes/distributions/clustered.py`` does.
    """

    gufunc_signature = _gufunc_signature()

    def apply_named(self, parameters: KernelParameters, data: LikelihoodData) -> LikelihoodOutputs:
        """Apply the op, and return its outputs by name."""
        return LikelihoodOutputs(*self(*parameters, *flatten(data)))

    def make_node(self, *arguments: TensorVariable) -> Apply:
        return super().make_node(*map(_cast_input, _INPUT_TYPES, arguments))

    def bind(self, data: LikelihoodData) -> BoundLikelihood:
        """Return the op as a function of the parameters alone, with the rows of ``data`` arranged once."""
        return BoundLikelihood(self.spec, data)

    def run(self, node: Apply, inputs: Sequence[Array]) -> Sequence[Array]:
        parameters = KernelParameters(*map(np.ascontiguousarray, inputs[:N_PARAMETER_FIELDS]))
        data = inputs[N_PARAMETER_FIELDS:]
        last_data, likelihood = _last_bound.get(node, ((), None))
        if likelihood is None or not all(map(np.array_equal, data, last_data)):
            copies = [np.array(array, order="C") for array in data]
            likelihood = self.bind(unflatten_data(copies))
            _last_bound[node] = copies, likelihood
        return likelihood(parameters._replace(offset=parameters.offset[likelihood.rows.order]))

    def make_array_function(self) -> ArrayFunction:
        return self.spec.build_loglik()

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        def depends(output: str, input_name: str) -> bool:
            return input_name in _PARAMETERS or (input_name == "weights" and output != "terms")

        return [[depends(output, input_name) for output in LikelihoodOutputs._fields] for input_name in _INPUT_TYPES]

    def _hessian_vector_product(
        self, parameters: KernelParameters, data: LikelihoodData, cotangents: LikelihoodOutputs
    ) -> Gradients:
        """Return the Hessian times the gradient's cotangent, by a central difference along it."""
        direction = {name: part for name, part in _gradient(cotangents).items() if is_connected(part)}
        sizes = pt.abs(pt.concatenate([[_MIN_DIRECTION_SIZE], *(part.ravel() for part in direction.values())]))
        step = _STEP / pt.max(sizes)

        def gradient_at(length: TensorVariable) -> Gradients:
            shifted = {name: getattr(parameters, name) + length * part for name, part in direction.items()}
            outputs = self.apply_named(parameters._replace(**shifted), data)
            return _gradient(outputs) | {"weights": outputs.terms}

        ahead = gradient_at(step)
        behind = gradient_at(-step)
        return {name: (ahead[name] - behind[name]) / (2 * step) for name in ahead}

    def reverse(
        self,
        arguments: Sequence[TensorVariable],
        results: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        """Return the vector-Jacobian product. The derivative of ``total`` in the weights is ``terms``."""
        parameters, data = split_inputs(arguments)
        outputs = LikelihoodOutputs(*results)
        output_cotangents = LikelihoodOutputs(*cotangents)
        parts: list[Gradients] = []
        if is_connected(output_cotangents.terms):  # the gradient of total, with this cotangent as the weights
            parts.append(_gradient(self.apply_named(_with_weights(parameters, output_cotangents.terms), data)))
        if is_connected(output_cotangents.total):
            gradients = _gradient(outputs) | {"weights": outputs.terms}
            parts.append({name: output_cotangents.total[0] * gradient for name, gradient in gradients.items()})
        if any(map(is_connected, _gradient(output_cotangents).values())):
            parts.append(self._hessian_vector_product(parameters, data, output_cotangents))

        def sum_of_parts(name: str) -> TensorVariable:
            gradients = [part[name] for part in parts if name in part]
            return reduce(pt.add, gradients) if gradients else DisconnectedType()()

        return [sum_of_parts(name) for name in _INPUT_TYPES]


def _is_cluster_loglik(variable: TensorVariable) -> bool:
    node = variable.owner
    return (
        node is not None
        and isinstance(node.op, ClusterLikelihoodOp)
        and LikelihoodOutputs(*node.outputs).terms is variable
    )


def _factors(variable: TensorVariable) -> list[TensorVariable]:
    node = variable.owner
    is_product = node is not None and isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, Mul)
    return list(node.inputs) if is_product else [variable]


@register_canonicalize
@node_rewriter([Sum])
def _sum_of_terms(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Replace a weighted sum of the terms by the op's ``total``, whose gradient needs no second pass."""
    (summed,) = node.inputs
    (result,) = node.outputs
    factors = _factors(summed)
    candidates = [factor for factor in factors if _is_cluster_loglik(factor)]
    if len(candidates) != 1 or result.ndim or result.dtype != "float64":
        return None
    (terms,) = candidates
    parameters, data = split_inputs(terms.owner.inputs)
    weights = pt.ones_like(parameters.weights)
    for factor in factors:
        if factor is not terms:
            weights = weights * factor
    return [terms.owner.op.apply_named(_with_weights(parameters, weights), data).total[0]]


def arrange_rows_apart(graph: FunctionGraph, node: Apply, rows: Sequence[TensorVariable] = ()) -> None:
    """Replace a node of ``single_event_nodes`` by its two halves, or by the second if the ``rows`` are given."""
    rows = rows or _ArrangeRows(node.op.spec)(*node.inputs[N_PARAMETER_FIELDS:])
    outputs = _ArrangedLikelihood(node.op.spec)(*node.inputs[:N_PARAMETER_FIELDS], *rows)
    graph.replace_all(zip(node.outputs, outputs), reason="arrange_rows_apart")


def single_event_nodes(graph: FunctionGraph) -> list[Apply]:
    """Return a graph's likelihoods of one event, whose arranged rows are plain arrays."""
    return [node for node in graph.toposort() if type(node.op) is ClusterLikelihoodOp]


@graph_rewriter
def _arrange_once(graph: FunctionGraph) -> None:
    """Sort the rows when the graph is compiled, if they are constants or depend only on data containers."""
    containers: list[SharedVariable] = []
    for node in single_event_nodes(graph):
        data = node.inputs[N_PARAMETER_FIELDS:]
        leaves = [leaf for leaf in graph_inputs(data) if not isinstance(leaf, Constant)]
        if all(isinstance(tensor, Constant) for tensor in data):
            rows = node.op.spec.arrange(unflatten_data([constant.data for constant in data]))
            arrange_rows_apart(graph, node, list(map(pt.constant, rows)))
        elif all(isinstance(leaf, SharedVariable) and is_dense_tensor(leaf) for leaf in leaves) and any(
            max(leaf.get_value(borrow=True).shape, default=0) >= _MIN_ROWS_TO_PRECOMPUTE for leaf in leaves
        ):
            arrange_rows_apart(graph, node)
            containers += leaves
    if containers:
        precompute_fixed_parts(graph, list(dict.fromkeys(containers)))


# After constants have been folded and gradients taken, and before loops are fused. JAX takes gradients later.
optdb.register("bayesfrail_arrange_once", _arrange_once, "numba", position=47)


class MultiEventLikelihoodOp(ClusterLikelihoodOp):
    """The op of a ``MultiEventKernelSpec``, with the events' rows concatenated. Numba runs it in object mode."""


@register_funcify_and_cache_key(MultiEventLikelihoodOp)
def _call_python(op: MultiEventLikelihoodOp, node: Apply, **kwargs: object) -> tuple[ArrayFunction, None]:
    return object_mode_fallback(op, node), None


def make_likelihood_op(spec: KernelSpec) -> ClusterLikelihoodOp:
    """Return the op that computes the likelihood of ``spec``."""
    return MultiEventLikelihoodOp(spec) if isinstance(spec, MultiEventKernelSpec) else ClusterLikelihoodOp(spec)
