"""The op of a frailty integral whose events have loadings: a value and its first derivatives, by quadrature."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Variable
from pytensor.tensor import TensorLike, TensorVariable

from bayesfrail._runtime.compat import add_pytensor_hooks
from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import make_jitable
from bayesfrail.kernels.frailty.quadrature import integral
from bayesfrail.kernels.frailty.quadrature.integrand import MAX_EVENT_TYPES
from bayesfrail.ops.base import ArrayFunction, CheckLength, KernelOp, as_float64_tensor, is_connected
from bayesfrail.ops.pointwise import assert_broadcastable, multiply_cotangent

_STEP = 1e-5  # relative, of a central difference
_LEAST_SIZE = 0.01  # theta and the exposures may be 0, where a step in proportion to them would vanish
_NO_DIRECTION = 1e-100  # keeps the step finite along a direction of 0


class _Reals(NamedTuple):
    """The differentiable arguments, or something for each. By cluster, they are values by kinds by clusters."""

    s: TensorVariable
    theta: TensorVariable
    loadings: TensorVariable


@add_pytensor_hooks
class MultiEventLogLaplaceOp(KernelOp):
    """From ``events, s, theta, loadings`` to the members of ``quadrature.Integrals``, as ``by_values`` there."""

    __props__ = ("density",)
    gufunc_signature = "(m,k,n),(m,k,n),(m),(m,k)->(m,n),(m,k,n),(m,n),(m,k,n)"

    def __init__(self, density: tuple[float, ...]) -> None:
        self.density = density

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.dmatrix(), pt.dtensor3(), pt.dmatrix(), pt.dtensor3()])

    def cache_key(self) -> str:
        return f"{integral.integrate_parameter_sets.cache_key} {self.density}"

    def make_array_function(self) -> ArrayFunction:
        by_values = integral.integrate_parameter_sets.jitable
        density = np.array(self.density)

        def integrals(events: Array, s: Array, theta: Array, loadings: Array) -> tuple[Array, ...]:
            nowhere = np.zeros(0, np.int64)
            return by_values(events, s, theta, loadings, density, np.zeros((theta.size, 0)), nowhere, nowhere)

        return make_jitable(integrals, self.cache_key())

    def shapes(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple]:
        _, by_kind, _, _ = shapes
        values, _, clusters = by_kind
        return [(values, clusters), by_kind, (values, clusters), by_kind]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Every output has a gradient in each argument but the events."""
        return [[k > 0 for _ in node.outputs] for k in range(len(node.inputs))]

    def _each_apart(self, events: TensorVariable, at: _Reals) -> _Reals:
        """The first derivatives, where each cluster has parameters of its own."""
        values, kinds, clusters = events.shape

        def by_cluster(tensor: TensorVariable) -> TensorVariable:
            return tensor.swapaxes(1, 2).reshape((-1, kinds))

        def restored(tensor: TensorVariable) -> TensorVariable:
            return tensor.reshape((values, clusters, kinds)).swapaxes(1, 2)

        given = (by_cluster(events)[:, :, None], by_cluster(at.s)[:, :, None], at.theta.ravel())
        _, d_s, d_theta, d_loadings = self(*given, by_cluster(at.loadings))
        return _Reals(restored(d_s), d_theta.reshape((values, clusters))[:, None], restored(d_loadings))

    def _curvature(self, events: TensorVariable, at: _Reals, direction: _Reals) -> _Reals:
        """Each cluster's Hessian times a direction, by a central difference that stays within the range."""
        sizes = _Reals(*(pt.maximum(pt.abs(part), _LEAST_SIZE) for part in at))
        relative = [pt.abs(along / size).max(axis=1, keepdims=True) for along, size in zip(direction, sizes)]
        step = _STEP / reduce(pt.maximum, relative, as_float64_tensor(_NO_DIRECTION))
        centre = at._replace(
            s=pt.maximum(at.s, pt.abs(step * direction.s)), theta=pt.maximum(at.theta, pt.abs(step * direction.theta))
        )
        ahead = self._each_apart(events, _Reals(*(part + step * along for part, along in zip(centre, direction))))
        behind = self._each_apart(events, _Reals(*(part - step * along for part, along in zip(centre, direction))))
        return _Reals(*((after - before) / (2 * step) for after, before in zip(ahead, behind)))

    def reverse(
        self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        """The gradient in each input, given those in the outputs."""
        events, s, theta, loadings = inputs
        _, d_s, d_theta, d_loadings = outputs
        of_value, *of_derivatives = cotangents
        parts = []
        if is_connected(of_value):
            slopes = _Reals(d_s, d_theta[:, None], d_loadings)
            parts.append(_Reals(*(multiply_cotangent(of_value[:, None], slope) for slope in slopes)))
        if any(map(is_connected, of_derivatives)):
            along_s, along_theta, along_loadings = (
                cotangent if is_connected(cotangent) else pt.zeros_like(derivative)
                for cotangent, derivative in zip(of_derivatives, (d_s, d_theta, d_loadings))
            )
            at = _Reals(s, theta[:, None, None], loadings[:, :, None])
            parts.append(self._curvature(events, at, _Reals(along_s, along_theta[:, None], along_loadings)))
        total = _Reals(*(reduce(pt.add, own) for own in zip(*parts)))
        return [DisconnectedType()(), total.s, total.theta.sum(axis=(1, 2)), total.loadings.sum(axis=2)]

    def apply_broadcast(
        self, events: TensorLike, s: TensorLike, theta: TensorLike, loadings: TensorLike
    ) -> TensorVariable:
        """For arguments that broadcast, with the kinds of event along the last axis of all but ``theta``."""
        tensors = [
            as_float64_tensor(events),
            as_float64_tensor(s),
            as_float64_tensor(theta)[..., None],
            as_float64_tensor(loadings),
        ]
        is_shared = all(all(tensor.type.broadcastable[:-1]) for tensor in tensors[2:])
        ndim = max(tensor.ndim for tensor in tensors)
        full = pt.broadcast_arrays(*assert_broadcastable([pt.atleast_Nd(tensor, n=ndim) for tensor in tensors]))
        *shape, kinds = full[0].shape
        within_limit = CheckLength(ValueError, f"There may be at most {MAX_EVENT_TYPES - 1} kinds of event.")

        def after(first: float, tensor: TensorVariable) -> TensorVariable:
            """Clusters by kinds, after the kind with a loading of 1 that the kernel needs."""
            rows = within_limit(tensor, kinds < MAX_EVENT_TYPES).reshape((-1, kinds))
            return pt.concatenate([pt.full((rows.shape[0], 1), first, "float64"), rows], axis=1)

        all_events, all_s, all_theta, all_loadings = full
        counts = after(0.0, all_events)
        exposure = after(0.0, all_s)
        if is_shared:
            one_theta = as_float64_tensor(theta).reshape((1,))
            own = after(1.0, pt.broadcast_to(as_float64_tensor(loadings).ravel(), (kinds,)))
            found, *_ = self(counts.T[None], exposure.T[None], one_theta, own)
        else:
            thetas = all_theta[..., 0].ravel()
            found, *_ = self(counts[:, :, None], exposure[:, :, None], thetas, after(1.0, all_loadings))
        return pt.specify_shape(found.reshape(shape), all_s.type.shape[:-1])
