"""The interface of a frailty distribution's kernels, which differentiate its Laplace transform ``L``.

A cluster with ``d`` events and the *exposure* (summed cumulative hazard) ``s`` has the log frailty integral

    log E[w**d exp(-w s)] = log((-1)**d L^(d)(s)).

An ``integrator`` kernel computes that, and its partial derivatives in ``s`` and in the frailty parameter ``theta``.
Arguments out of range give NaN.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import AnyFunction, Kernel, KernelSignature, inlined, kernel, make_jitable

LogIntegralArrays: TypeAlias = tuple[Array, Array, Array]  # the fields of ClusterLogIntegral, for many clusters

# ``(events, theta)``: return a table of whatever clusters with these event counts share at one ``theta``.
tabulator = KernelSignature("i1 f", returns="F2", allocates=True)
# ``(events, s, theta, table, value, grad_s, grad_theta)``: fill the last three for the first ``s.size`` clusters.
integrator = KernelSignature("i1 f1 f f2 F1 F1 F1")
call_tabulator = tabulator.call_by_address
call_integrator = integrator.call_by_address

# ``(d, s, theta, table)``: return one cluster's conditional mean frailty, which is minus the log integral's derivative
# in ``s``. ``kernels.semiparametric.recursion`` calls it.
conditional_mean_kernel = KernelSignature("i f f f2", returns="f")
call_conditional_mean = conditional_mean_kernel.call_by_address

# The trapezoid rule's step is at most 0.8 standard deviations. On a normal density its error is then 1e-13.
MAX_SQUARED_STEP = 0.64


class ClusterLogIntegral(NamedTuple):
    """The log of one cluster's frailty integral, and its partial derivatives."""

    value: float
    grad_exposure: float
    grad_theta: float


@inlined
def check_edge_case(d: int, s: float, valid: bool) -> tuple[bool, float]:
    """Return whether the log integral is an edge case, and its value if so.

    That is NaN for arguments out of range, and ``-inf`` for an infinite ``s``. ``valid`` says if ``theta`` is in range.
    """
    in_range = valid & (d >= 0) & (s >= 0)
    return not in_range or s == math.inf, -math.inf if in_range else math.nan


@tabulator
def empty_table(events: Array, theta: float) -> Array:
    """Return the table of a distribution that needs none."""
    return np.empty((0, 0))


@kernel("i i i2 f2 f1")
def _integrate_sets(tabulate: int, integrate: int, events: Array, s: Array, theta: Array) -> LogIntegralArrays:
    """Tabulate and integrate under each parameter set, given the addresses of the two kernels."""
    value = np.empty(s.shape)
    grad_s = np.empty(s.shape)
    grad_theta = np.empty(s.shape)
    for m in range(s.shape[0]):
        set_events = events[m if events.shape[0] > 1 else 0]
        table = call_tabulator(tabulate, (set_events, theta[m]))
        call_integrator(integrate, (set_events, s[m], theta[m], table, value[m], grad_s[m], grad_theta[m]))
    return value, grad_s, grad_theta


class LaplaceTransform:
    """A frailty distribution's integrator and tabulator, called as one kernel of ``(events, s, theta)``.

    ``theta`` is ``(n_sets,)``, with an element for each parameter set (such as a posterior draw). ``s`` and the three
    ``LogIntegralArrays`` returned are ``(n_sets, n_clusters)``. ``events`` is that, or ``(1, n_clusters)``.
    """

    def __init__(self, integrate: Kernel, tabulate: Kernel) -> None:
        self.integrate = integrate
        self.tabulate = tabulate
        self.name = integrate.name
        self.cache_key = f"{integrate.cache_key} {tabulate.cache_key} {_integrate_sets.cache_key}"
        self.__module__ = integrate.__module__

    def __call__(self, events: Array, s: Array, theta: Array) -> LogIntegralArrays:
        return _integrate_sets(self.tabulate.address, self.integrate.address, events, s, theta)

    @cached_property
    def jitable(self) -> AnyFunction:
        """The function for other compiled code to call, like ``Kernel.jitable``."""
        integrate_sets = _integrate_sets.jitable
        tabulate = self.tabulate.address_getter
        integrate = self.integrate.address_getter
        return make_jitable(
            lambda events, s, theta: integrate_sets(tabulate(), integrate(), events, s, theta), self.cache_key
        )

    def __reduce__(self) -> str:
        """Pickle by name, as a function does."""
        return self.name

    def __repr__(self) -> str:
        return self.name


def laplace_transform_kernel(table: Kernel = empty_table) -> Callable[[AnyFunction], LaplaceTransform]:
    """Return a decorator that makes a ``LaplaceTransform`` of an ``integrator`` and the tabulator ``table``."""
    return lambda function: LaplaceTransform(integrator(function), table)
