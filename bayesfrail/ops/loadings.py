"""The op behind ``log_laplace_joint``: ``log E[prod(w**(a d) exp(-w**a s))]`` and its derivatives, by quadrature.

The product is over the types of event, each with ``d`` events, the summed cumulative hazard ``s`` and the *loading*
``a``, its power of the frailty ``w``. A *set* is one value of ``theta`` and of the loadings, shared by some clusters.
"""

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
_MIN_STEP_SCALE = 0.01  # theta and the exposures may be 0, where a step in proportion to them would vanish
_MIN_DIRECTION_SIZE = 1e-100  # keeps the step finite along a direction of 0


class _RealArguments(NamedTuple):
    """The differentiable arguments, or a direction or gradient in each.

    Each broadcasts to ``(n_sets, n_event_types, n_clusters)``, and ``theta`` has length 1 on the middle axis.
    """

    s: TensorVariable
    theta: TensorVariable
    loadings: TensorVariable


@add_pytensor_hooks
class MultiEventLogLaplaceOp(KernelOp):
    """The op from ``events, s, theta, loadings`` to the log integral and its derivatives in the last three.

    In the signature, ``m`` counts the sets, ``k`` the types of event and ``n`` the clusters.
    """

    __props__ = ("density",)
    gufunc_signature = "(m,k,n),(m,k,n),(m),(m,k)->(m,n),(m,k,n),(m,n),(m,k,n)"

    def __init__(self, density: tuple[float, ...]) -> None:
        self.density = density

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.dmatrix(), pt.dtensor3(), pt.dmatrix(), pt.dtensor3()])

    def cache_key(self) -> str:
        return f"{integral.integrate_parameter_sets.cache_key} {self.density}"

    def make_array_function(self) -> ArrayFunction:
        integrate = integral.integrate_parameter_sets.jitable
        density = np.array(self.density)

        def integrals(events: Array, s: Array, theta: Array, loadings: Array) -> tuple[Array, ...]:
            no_indices = np.zeros(0, np.int64)
            return integrate(events, s, theta, loadings, density, np.zeros((theta.size, 0)), no_indices, no_indices)

        return make_jitable(integrals, self.cache_key())

    def shapes(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple]:
        _, exposure_shape, _, _ = shapes
        n_sets, _, n_clusters = exposure_shape
        return [(n_sets, n_clusters), exposure_shape, (n_sets, n_clusters), exposure_shape]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect every output to each argument but the events."""
        return [[k > 0 for _ in node.outputs] for k in range(len(node.inputs))]

    def _gradient_per_cluster(self, events: TensorVariable, point: _RealArguments) -> _RealArguments:
        """Return the first derivatives, where ``theta`` and the loadings differ from cluster to cluster."""
        n_sets, n_event_types, n_clusters = events.shape

        def one_set_per_cluster(tensor: TensorVariable) -> TensorVariable:
            return tensor.swapaxes(1, 2).reshape((-1, n_event_types))

        def restore_shape(tensor: TensorVariable) -> TensorVariable:
            return tensor.reshape((n_sets, n_clusters, n_event_types)).swapaxes(1, 2)

        arguments = (
            one_set_per_cluster(events)[:, :, None],
            one_set_per_cluster(point.s)[:, :, None],
            point.theta.ravel(),
        )
        _, grad_s, grad_theta, grad_loadings = self(*arguments, one_set_per_cluster(point.loadings))
        return _RealArguments(
            restore_shape(grad_s), grad_theta.reshape((n_sets, n_clusters))[:, None], restore_shape(grad_loadings)
        )

    def _hessian_vector_product(
        self, events: TensorVariable, point: _RealArguments, direction: _RealArguments
    ) -> _RealArguments:
        """Return each cluster's Hessian times a direction, by a central difference that stays within the range."""
        sizes = _RealArguments(*(pt.maximum(pt.abs(part), _MIN_STEP_SCALE) for part in point))
        relative = [pt.abs(along / size).max(axis=1, keepdims=True) for along, size in zip(direction, sizes)]
        step = _STEP / reduce(pt.maximum, relative, as_float64_tensor(_MIN_DIRECTION_SIZE))
        centre = point._replace(
            s=pt.maximum(point.s, pt.abs(step * direction.s)),
            theta=pt.maximum(point.theta, pt.abs(step * direction.theta)),
        )
        ahead = self._gradient_per_cluster(
            events, _RealArguments(*(part + step * along for part, along in zip(centre, direction)))
        )
        behind = self._gradient_per_cluster(
            events, _RealArguments(*(part - step * along for part, along in zip(centre, direction)))
        )
        return _RealArguments(*((after - before) / (2 * step) for after, before in zip(ahead, behind)))

    def reverse(
        self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable], cotangents: Sequence[Variable]
    ) -> list[Variable]:
        """Return the gradient in each input, given those in the outputs."""
        events, s, theta, loadings = inputs
        _, grad_s, grad_theta, grad_loadings = outputs
        value_cotangent, *derivative_cotangents = cotangents
        parts = []
        if is_connected(value_cotangent):
            slopes = _RealArguments(grad_s, grad_theta[:, None], grad_loadings)
            parts.append(_RealArguments(*(multiply_cotangent(value_cotangent[:, None], slope) for slope in slopes)))
        if any(map(is_connected, derivative_cotangents)):
            along_s, along_theta, along_loadings = (
                cotangent if is_connected(cotangent) else pt.zeros_like(derivative)
                for cotangent, derivative in zip(derivative_cotangents, (grad_s, grad_theta, grad_loadings))
            )
            point = _RealArguments(s, theta[:, None, None], loadings[:, :, None])
            parts.append(
                self._hessian_vector_product(
                    events, point, _RealArguments(along_s, along_theta[:, None], along_loadings)
                )
            )
        total = _RealArguments(*(reduce(pt.add, summands) for summands in zip(*parts)))
        return [DisconnectedType()(), total.s, total.theta.sum(axis=(1, 2)), total.loadings.sum(axis=2)]

    def apply_broadcast(
        self, events: TensorLike, s: TensorLike, theta: TensorLike, loadings: TensorLike
    ) -> TensorVariable:
        """Return the log integral for arguments that broadcast. All but ``theta`` end in an axis of event types."""
        tensors = [
            as_float64_tensor(events),
            as_float64_tensor(s),
            as_float64_tensor(theta)[..., None],
            as_float64_tensor(loadings),
        ]
        is_shared = all(all(tensor.type.broadcastable[:-1]) for tensor in tensors[2:])
        ndim = max(tensor.ndim for tensor in tensors)
        full = pt.broadcast_arrays(*assert_broadcastable([pt.atleast_Nd(tensor, n=ndim) for tensor in tensors]))
        *shape, n_event_types = full[0].shape
        within_limit = CheckLength(ValueError, f"There may be at most {MAX_EVENT_TYPES - 1} kinds of event.")

        def prepend_event_type(first: float, tensor: TensorVariable) -> TensorVariable:
            """Return ``(n_clusters, 1 + n_event_types)``. The kernel needs a first type, whose loading is 1."""
            rows = within_limit(tensor, n_event_types < MAX_EVENT_TYPES).reshape((-1, n_event_types))
            return pt.concatenate([pt.full((rows.shape[0], 1), first, "float64"), rows], axis=1)

        all_events, all_s, all_theta, all_loadings = full
        counts = prepend_event_type(0.0, all_events)
        exposure = prepend_event_type(0.0, all_s)
        if is_shared:
            one_theta = as_float64_tensor(theta).reshape((1,))
            shared_loadings = prepend_event_type(
                1.0, pt.broadcast_to(as_float64_tensor(loadings).ravel(), (n_event_types,))
            )
            log_integral, *_ = self(counts.T[None], exposure.T[None], one_theta, shared_loadings)
        else:
            thetas = all_theta[..., 0].ravel()
            log_integral, *_ = self(
                counts[:, :, None], exposure[:, :, None], thetas, prepend_event_type(1.0, all_loadings)
            )
        return pt.specify_shape(log_integral.reshape(shape), all_s.type.shape[:-1])
