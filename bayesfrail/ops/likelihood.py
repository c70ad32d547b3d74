"""The fused op: row hazards, cluster sums, the frailty integral and the gradient, in one pass."""

from collections.abc import Sequence
from functools import reduce

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, FunctionGraph, node_rewriter
from pytensor.scalar import Mul
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayesfrail._compat import adapt_op
from bayesfrail.kernels import likelihood
from bayesfrail.kernels.jit import Kernel, source_hash
from bayesfrail.kernels.likelihood import Inputs, Outputs
from bayesfrail.ops.base import ArrayFunction, KernelOp, connected, floats, of_length, python_function

_PARAMETERS = ("beta", "offset", "phi", "theta")  # the inputs that have a gradient among the outputs
_INTEGERS = ("exact", "cluster", "stratum")
_RANKS = {"phi": 2, "covariates": 2, "basis": 3}  # every other input is a vector
_STEP = 1e-5  # of a central difference: about the cube root of the rounding error
_NO_DIRECTION = 1e-100  # keeps the step finite along a direction of 0

Slopes = dict[str, TensorVariable]  # by the name of an input


def _gradient(outputs: Outputs) -> Slopes:
    return {name: getattr(outputs, f"by_{name}") for name in _PARAMETERS}


def _in_kernels_type(name: str, argument: TensorVariable) -> TensorVariable:
    tensor = pt.as_tensor_variable(argument)
    rank = _RANKS.get(name, 1)
    if tensor.ndim != rank:
        raise TypeError(f"{name} must have {rank} dimensions, not {tensor.ndim}.")
    if name not in _INTEGERS:
        return floats(tensor)
    if not tensor.dtype.startswith(("int", "uint", "bool")):
        raise TypeError(f"{name} must be integers, not {tensor.dtype}.")
    return pt.cast(tensor, "int64")


def _weighted(inputs: Inputs, weights: TensorVariable) -> Inputs:
    """With other weights, checked to be as many: the kernels take their number for that of the clusters."""
    return inputs._replace(weights=of_length(weights, 0, inputs.weights.shape[0]))


@adapt_op
class ClusterLikelihood(KernelOp):
    """From ``kernels.likelihood.Inputs`` to its ``Outputs``. The arguments are those of ``compose`` there.

    The inputs' lengths and indices must have been checked, as ``bayes/clustered.py`` does.
    """

    __props__ = ("baseline", "frailty", "density", "accelerated", "delayed_entry")
    gather = Inputs
    gufunc_signature = "(p),(n),(s,k),(t),(c),(p,n),(n),(e),(u),(n),(n),(n),(a,b,d),(one)->(c),(one),(p),(n),(s,k),(t)"

    def __init__(
        self,
        baseline: Kernel,
        frailty: Kernel,
        density: tuple[float, ...] | None,
        accelerated: bool,
        delayed_entry: bool,
    ) -> None:
        self.baseline = baseline
        self.frailty = frailty
        self.density = density
        self.accelerated = accelerated
        self.delayed_entry = delayed_entry

    def named(self, inputs: Inputs) -> Outputs:
        """Apply the op to tensors."""
        return Outputs(*self(*inputs))

    def evaluate(self, inputs: Inputs) -> Outputs:
        """Run the op's body on C-contiguous arrays, with no graph to build or compile."""
        return Outputs(*python_function(self)(inputs))

    def make_node(self, *arguments: TensorVariable) -> Apply:
        inputs = Inputs(*map(_in_kernels_type, Inputs._fields, arguments))
        gradient = {f"by_{name}": getattr(inputs, name).type() for name in _PARAMETERS}
        outputs = Outputs(terms=pt.dvector(), total=pt.dvector(), **gradient)
        return Apply(self, list(inputs), list(outputs))

    def function(self) -> ArrayFunction:
        return likelihood.compose(self.baseline, self.frailty, self.density, self.accelerated, self.delayed_entry)

    def key(self) -> str:
        options = (self.density, self.accelerated, self.delayed_entry)
        return f"{self.baseline.key} {self.frailty.key} {options} {source_hash(likelihood.__name__)}"

    def shapes(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple]:
        of_input = dict(zip(Inputs._fields, shapes))
        of_output = {f"by_{name}": of_input[name] for name in _PARAMETERS}
        of_output |= {"terms": of_input["weights"], "total": (1,)}
        return [of_output[name] for name in Outputs._fields]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        def depends(output: str, on: str) -> bool:
            return on in _PARAMETERS or (on == "weights" and output != "terms")

        return [[depends(output, on) for output in Outputs._fields] for on in Inputs._fields]

    def _curvature(self, inputs: Inputs, cotangents: Outputs) -> Slopes:
        """The Hessian times the gradient's cotangent, by a central difference along it."""
        direction = {name: part for name, part in _gradient(cotangents).items() if connected(part)}
        sizes = pt.abs(pt.concatenate([[_NO_DIRECTION], *(part.ravel() for part in direction.values())]))
        step = _STEP / pt.max(sizes)

        def moved(length: TensorVariable) -> Slopes:
            point = {name: getattr(inputs, name) + length * part for name, part in direction.items()}
            outputs = self.named(inputs._replace(**point))
            return _gradient(outputs) | {"weights": outputs.terms}

        ahead = moved(step)
        behind = moved(-step)
        return {name: (ahead[name] - behind[name]) / (2 * step) for name in ahead}

    def reverse(
        self,
        arguments: Sequence[TensorVariable],
        results: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> list[TensorVariable]:
        inputs = Inputs(*arguments)
        outputs = Outputs(*results)
        pulled = Outputs(*cotangents)
        parts: list[Slopes] = []
        if connected(pulled.terms):  # this cotangent acts as the weights do
            parts.append(_gradient(self.named(_weighted(inputs, pulled.terms))))
        if connected(pulled.total):
            slopes = _gradient(outputs) | {"weights": outputs.terms}
            parts.append({name: pulled.total[0] * slope for name, slope in slopes.items()})
        if any(map(connected, _gradient(pulled).values())):
            parts.append(self._curvature(inputs, pulled))

        def total(name: str) -> TensorVariable:
            slopes = [part[name] for part in parts if name in part]
            return reduce(pt.add, slopes) if slopes else DisconnectedType()()

        return [total(name) for name in Inputs._fields]


def _is_terms(variable: TensorVariable) -> bool:
    node = variable.owner
    return node is not None and isinstance(node.op, ClusterLikelihood) and Outputs(*node.outputs).terms is variable


def _factors(variable: TensorVariable) -> list[TensorVariable]:
    node = variable.owner
    is_product = node is not None and isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, Mul)
    return list(node.inputs) if is_product else [variable]


@register_canonicalize
@node_rewriter([Sum])
def _sum_of_terms(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Take a weighted sum of the terms from the op itself, whose gradient is then there without a second pass."""
    (summed,) = node.inputs
    (result,) = node.outputs
    factors = _factors(summed)
    found = [factor for factor in factors if _is_terms(factor)]
    if len(found) != 1 or result.ndim or result.dtype != "float64":
        return None
    (terms,) = found
    inputs = Inputs(*terms.owner.inputs)
    weights = pt.ones_like(inputs.weights)
    for factor in factors:
        if factor is not terms:
            weights = weights * factor
    return [terms.owner.op.named(_weighted(inputs, weights)).total[0]]
