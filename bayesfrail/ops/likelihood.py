"""The fused op: row hazards, cluster sums, the frailty integral and the gradient, in one pass."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from bayesfrail._compat import adapt_op
from bayesfrail._types import Tensor
from bayesfrail.kernels import clusters
from bayesfrail.kernels.jit import Kernel
from bayesfrail.ops.base import KernelOp, connected

_PARAMETERS = 4  # beta, offset, phi and theta lead the inputs; then come the weights and the data


@adapt_op
class ClusterLikelihood(KernelOp):
    """Takes the arguments of ``kernels.clusters.compose``'s function.

    Gives each cluster's log-likelihood, their weighted sum (of length 1), and that sum's gradient in the parameters.
    """

    __props__ = ("baseline", "frailty", "density")

    def __init__(self, baseline: Kernel, frailty: Kernel, density: tuple[float, ...] | None) -> None:
        self.baseline, self.frailty, self.density = baseline, frailty, density

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        return Apply(self, tensors, [pt.dvector(), pt.dvector(), *(x.type() for x in tensors[:_PARAMETERS])])

    def function(self, wrap: Callable[[Any], Any]) -> Callable[..., Any]:
        return clusters.compose(self.baseline, self.frailty, self.density, wrap)

    def key(self) -> str:
        return f"{self.baseline.key} {self.frailty.key} {self.density} {clusters.gather.key}"

    def shapes(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[_PARAMETERS], (1,), *shapes[:_PARAMETERS]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        weights = [False] + [True] * (_PARAMETERS + 1)
        rest = len(node.inputs) - _PARAMETERS - 1
        return [[True] * len(weights)] * _PARAMETERS + [weights] + [[False] * len(weights)] * rest

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        parameters, weights, data = inputs[:_PARAMETERS], inputs[_PARAMETERS], inputs[_PARAMETERS + 1 :]
        parts, by_weight = [], []
        if connected(cotangents[0]):
            parts.append(self(*parameters, cotangents[0], *data)[2:])
        if connected(cotangents[1]):
            parts.append([cotangents[1][0] * slope for slope in outputs[2:]])
            by_weight.append(cotangents[1][0] * outputs[0])
        if any(map(connected, cotangents[2:])):  # the Hessian times a direction, by a central difference along it
            direction = [c if connected(c) else pt.zeros_like(p) for c, p in zip(cotangents[2:], parameters)]
            step = 1e-5 / pt.max(pt.abs(pt.concatenate([[1e-100], *(d.ravel() for d in direction)])))
            ahead, behind = (
                self(*(p + side * step * d for p, d in zip(parameters, direction)), weights, *data) for side in (1, -1)
            )
            change = [(a - b) / (2 * step) for a, b in zip(ahead, behind)]
            parts.append(change[2:])
            by_weight.append(change[0])
        totals = [pt.add(*slopes) for slopes in zip(*parts)]
        return [
            *totals,
            pt.add(*by_weight) if by_weight else DisconnectedType()(),
            *(DisconnectedType()() for _ in data),
        ]


@register_canonicalize
@node_rewriter([Sum])
def _sum_of_terms(fgraph: Any, node: Apply) -> list[Tensor] | None:
    """Take the sum of the terms from the op itself, whose gradient is then there without a second pass."""
    terms = node.inputs[0]
    if terms.owner is None or not isinstance(terms.owner.op, ClusterLikelihood) or terms.index or node.outputs[0].ndim:
        return None
    inputs = list(terms.owner.inputs)
    inputs[_PARAMETERS] = pt.ones_like(inputs[_PARAMETERS])
    return [terms.owner.op(*inputs)[1][0]]
