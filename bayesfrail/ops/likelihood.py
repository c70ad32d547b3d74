"""The likelihood as one PyTensor op: row hazards, cluster sums, the frailty integral and the gradient, in one pass.

``kernels.loglik`` does the work and describes the inputs. The *terms* are the clusters' log-likelihoods.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Constant, FunctionGraph, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.scalar import Mul
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayesfrail._runtime.compat import add_pytensor_hooks
from bayesfrail._runtime.private_names import register_funcify_and_cache_key
from bayesfrail.kernels.loglik.arrangement import LikelihoodData
from bayesfrail.kernels.loglik.multi_event_spec import MultiEventKernelSpec
from bayesfrail.kernels.loglik.single_event import KernelParameters
from bayesfrail.kernels.loglik.spec import KernelSpec
from bayesfrail.ops.base import (
    ArrayFunction,
    KernelOp,
    as_float64_tensor,
    assert_axis_length,
    is_connected,
    object_mode_fallback,
)

_PARAMETERS = ("beta", "offset", "phi", "theta")  # the inputs that have a gradient among the outputs
_INTEGERS = ("effect_index", "exact", "cluster", "stratum")
_RANKS = {"phi": 2, "covariates": 2, "effect_index": 2, "basis": 3}  # every other input is a vector
_STEP = 1e-5  # of a central difference: about the cube root of the rounding error
_MIN_DIRECTION_SIZE = 1e-100  # keeps the step finite along a direction of 0

Gradients = dict[str, TensorVariable]  # by the name of an input


class LikelihoodOpInputs(NamedTuple):
    """The fields of ``KernelParameters``, with the offset in the data's order, and then of ``LikelihoodData``."""

    beta: TensorVariable
    offset: TensorVariable
    phi: TensorVariable
    theta: TensorVariable
    weights: TensorVariable
    covariates: TensorVariable
    effect_index: TensorVariable
    log_time: TensorVariable
    log_entry: TensorVariable
    log_upper: TensorVariable
    exact: TensorVariable
    cluster: TensorVariable
    stratum: TensorVariable
    basis: TensorVariable
    log_unit: TensorVariable


class LikelihoodOpOutputs(NamedTuple):
    """Each cluster's log-likelihood; their weighted sum, of length 1; and that sum's gradient in each parameter."""

    terms: TensorVariable
    total: TensorVariable
    grad_beta: TensorVariable
    grad_offset: TensorVariable
    grad_phi: TensorVariable
    grad_theta: TensorVariable


def _gradient(outputs: LikelihoodOpOutputs) -> Gradients:
    return {name: getattr(outputs, f"grad_{name}") for name in _PARAMETERS}


def _cast_input(name: str, argument: TensorVariable) -> TensorVariable:
    """Return the input called ``name`` in the dtype that the kernels take, or raise ``TypeError``."""
    tensor = pt.as_tensor_variable(argument)
    rank = _RANKS.get(name, 1)
    if tensor.ndim != rank:
        raise TypeError(f"{name} must have {rank} dimensions, not {tensor.ndim}.")
    if name not in _INTEGERS:
        return as_float64_tensor(tensor)
    if not tensor.dtype.startswith(("int", "uint", "bool")):
        raise TypeError(f"{name} must be integers, not {tensor.dtype}.")
    return pt.cast(tensor, "int64")


def _with_weights(inputs: LikelihoodOpInputs, weights: TensorVariable) -> LikelihoodOpInputs:
    """Return the inputs with other weights, checked to be as many: the kernels count the clusters by them."""
    return inputs._replace(weights=assert_axis_length(weights, 0, inputs.weights.shape[0]))


class _Likelihood(KernelOp):
    """An op that begins with the fields of ``KernelParameters`` and gives ``LikelihoodOpOutputs``, for one spec."""

    __props__ = ("spec",)

    def __init__(self, spec: KernelSpec) -> None:
        self.spec = spec

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{self.spec.baseline}, {self.spec.frailty}}}"

    def make_node(self, *inputs: TensorVariable) -> Apply:
        parameters = dict(zip(KernelParameters._fields, inputs))
        gradient = {f"grad_{name}": parameters[name].type() for name in _PARAMETERS}
        return Apply(self, list(inputs), list(LikelihoodOpOutputs(terms=pt.dvector(), total=pt.dvector(), **gradient)))

    def cache_key(self) -> str:
        return f"{type(self).__name__} {self.spec.key}"

    def shapes(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple]:
        input_shapes = dict(zip(KernelParameters._fields, shapes))
        output_shapes = {f"grad_{name}": input_shapes[name] for name in _PARAMETERS}
        output_shapes |= {"terms": input_shapes["weights"], "total": (1,)}
        return [output_shapes[name] for name in LikelihoodOpOutputs._fields]


class _ArrangedLikelihood(_Likelihood):
    """The op that a rewrite puts in place of a ``ClusterLikelihoodOp`` on constant data. It takes ``ArrangedRows``."""

    def make_array_function(self) -> ArrayFunction:
        return self.spec.build_arranged_loglik()


@add_pytensor_hooks
class ClusterLikelihoodOp(_Likelihood):
    """The op from ``LikelihoodOpInputs`` to ``LikelihoodOpOutputs``.

    Lengths and indices must have been checked, as in ``bayes/distributions/clustered.py``.
    """

    gufunc_signature = (
        "(p),(n),(s,k),(t),(c),(x,n),(g,m),(n),(e),(u),(n),(n),(n),(a,b,d),(one)->(c),(one),(p),(n),(s,k),(t)"
    )

    def apply_named(self, inputs: LikelihoodOpInputs) -> LikelihoodOpOutputs:
        """Apply the op, and return its outputs by name."""
        return LikelihoodOpOutputs(*self(*inputs))

    def make_node(self, *arguments: TensorVariable) -> Apply:
        return super().make_node(*map(_cast_input, LikelihoodOpInputs._fields, arguments))

    def make_array_function(self) -> ArrayFunction:
        return self.spec.build_loglik()

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        def depends(output: str, input_name: str) -> bool:
            return input_name in _PARAMETERS or (input_name == "weights" and output != "terms")

        return [
            [depends(output, input_name) for output in LikelihoodOpOutputs._fields]
            for input_name in LikelihoodOpInputs._fields
        ]

    def _hessian_vector_product(self, inputs: LikelihoodOpInputs, cotangents: LikelihoodOpOutputs) -> Gradients:
        """Return the Hessian times the gradient's cotangent, by a central difference along it."""
        direction = {name: part for name, part in _gradient(cotangents).items() if is_connected(part)}
        sizes = pt.abs(pt.concatenate([[_MIN_DIRECTION_SIZE], *(part.ravel() for part in direction.values())]))
        step = _STEP / pt.max(sizes)

        def gradient_at(length: TensorVariable) -> Gradients:
            shifted = {name: getattr(inputs, name) + length * part for name, part in direction.items()}
            outputs = self.apply_named(inputs._replace(**shifted))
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
        inputs = LikelihoodOpInputs(*arguments)
        outputs = LikelihoodOpOutputs(*results)
        output_cotangents = LikelihoodOpOutputs(*cotangents)
        parts: list[Gradients] = []
        if is_connected(output_cotangents.terms):  # this cotangent acts as the weights do
            parts.append(_gradient(self.apply_named(_with_weights(inputs, output_cotangents.terms))))
        if is_connected(output_cotangents.total):
            gradients = _gradient(outputs) | {"weights": outputs.terms}
            parts.append({name: output_cotangents.total[0] * gradient for name, gradient in gradients.items()})
        if any(map(is_connected, _gradient(output_cotangents).values())):
            parts.append(self._hessian_vector_product(inputs, output_cotangents))

        def total(name: str) -> TensorVariable:
            gradients = [part[name] for part in parts if name in part]
            return reduce(pt.add, gradients) if gradients else DisconnectedType()()

        return [total(name) for name in LikelihoodOpInputs._fields]


def _is_cluster_loglik(variable: TensorVariable) -> bool:
    node = variable.owner
    return (
        node is not None
        and isinstance(node.op, ClusterLikelihoodOp)
        and LikelihoodOpOutputs(*node.outputs).terms is variable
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
    inputs = LikelihoodOpInputs(*terms.owner.inputs)
    weights = pt.ones_like(inputs.weights)
    for factor in factors:
        if factor is not terms:
            weights = weights * factor
    return [terms.owner.op.apply_named(_with_weights(inputs, weights)).total[0]]


@node_rewriter([ClusterLikelihoodOp])
def _arrange_constants(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Arrange the rows once, if they cannot change."""
    inputs = LikelihoodOpInputs(*node.inputs)
    data = [getattr(inputs, name) for name in LikelihoodData._fields]
    if isinstance(node.op, MultiEventLikelihoodOp) or not all(isinstance(tensor, Constant) for tensor in data):
        return None
    rows = node.op.spec.arrange(LikelihoodData(*(np.ascontiguousarray(constant.data) for constant in data)))
    parameters = [getattr(inputs, name) for name in KernelParameters._fields]
    return _ArrangedLikelihood(node.op.spec)(*parameters, *map(pt.constant, rows))


# After constants have been folded and gradients taken, and before loops are fused. JAX takes gradients later.
optdb.register("bayesfrail_arrange_constants", in2out(_arrange_constants), "numba", position=47)


class MultiEventLikelihoodOp(ClusterLikelihoodOp):
    """The op of a ``MultiEventKernelSpec``, whose rows are each event's in turn. Python calls its kernels."""

    gufunc_signature = ClusterLikelihoodOp.gufunc_signature.replace("(one)->", "(events)->")


@register_funcify_and_cache_key(MultiEventLikelihoodOp)
def _call_python(op: MultiEventLikelihoodOp, node: Apply, **kwargs: object) -> tuple[ArrayFunction, None]:
    return object_mode_fallback(op, node), None


def make_likelihood_op(spec: KernelSpec) -> ClusterLikelihoodOp:
    """Return the op that computes the likelihood of ``spec``."""
    return MultiEventLikelihoodOp(spec) if isinstance(spec, MultiEventKernelSpec) else ClusterLikelihoodOp(spec)
