"""What a frailty's kernels are: ``log((-1)**d L^(d)(s))``, and its partial derivatives in ``s`` and ``theta``.

``L`` is the law's Laplace transform, so this is ``log E[w**d exp(-w s)]``: the frailty integral of a cluster with
``d`` events and the summed cumulative hazard ``s``. Arguments out of range give NaN.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels._numba.jit import AnyFunction, Kernel, KernelSignature, inlined, kernel, make_jitable

LogIntegralArrays: TypeAlias = tuple[Array, Array, Array]  # the members of an Integral, for many clusters

# ``(events, theta)``: a new matrix of whatever clusters with these numbers of events share.
tabulator = KernelSignature("i1 f", returns="F2", allocates=True)
# ``(events, s, theta, table, value, d_s, d_theta)``: fill the last three, as far as ``s`` goes.
integrator = KernelSignature("i1 f1 f f2 F1 F1 F1")
call_tabulator = tabulator.call_by_address
call_integrator = integrator.call_by_address

# ``(d, s, theta, table)``: one cluster's conditional mean frailty, ``-d/ds``, for ``kernels.semiparametric.recursion``.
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
    """Whether the value is known without work, and if so what it is. ``valid`` says that ``theta`` is in range."""
    in_range = valid & (d >= 0) & (s >= 0)
    return not in_range or s == math.inf, -math.inf if in_range else math.nan


@tabulator
def empty_table(events: Array, theta: float) -> Array:
    """For a law that needs none."""
    return np.empty((0, 0))


@kernel("i i i2 f2 f1")
def _by_rows(tabulate: int, integrate: int, events: Array, s: Array, theta: Array) -> LogIntegralArrays:
    value = np.empty(s.shape)
    d_s = np.empty(s.shape)
    d_theta = np.empty(s.shape)
    for m in range(s.shape[0]):
        own = events[m if events.shape[0] > 1 else 0]
        table = call_tabulator(tabulate, (own, theta[m]))
        call_integrator(integrate, (own, s[m], theta[m], table, value[m], d_s[m], d_theta[m]))
    return value, d_s, d_theta


class LaplaceTransform:
    """A frailty law's two kernels. It is called, and linked, as one kernel of ``(events, s, theta)``.

    Row ``m`` of ``s``, and of ``events`` unless that has only one, goes with ``theta[m]``. The result is a
    ``LogIntegralArrays``.
    """

    def __init__(self, integrate: Kernel, tabulate: Kernel) -> None:
        self.integrate = integrate
        self.tabulate = tabulate
        self.name = integrate.name
        self.cache_key = f"{integrate.cache_key} {tabulate.cache_key} {_by_rows.cache_key}"
        self.__module__ = integrate.__module__

    def __call__(self, events: Array, s: Array, theta: Array) -> LogIntegralArrays:
        return _by_rows(self.tabulate.address, self.integrate.address, events, s, theta)

    @cached_property
    def jitable(self) -> AnyFunction:
        """As a kernel's."""
        by_rows = _by_rows.jitable
        tabulate = self.tabulate.address_getter
        integrate = self.integrate.address_getter
        return make_jitable(lambda events, s, theta: by_rows(tabulate(), integrate(), events, s, theta), self.cache_key)

    def __reduce__(self) -> str:
        """Pickle by name, as a function does."""
        return self.name

    def __repr__(self) -> str:
        return self.name


def laplace_transform_kernel(table: Kernel = empty_table) -> Callable[[AnyFunction], LaplaceTransform]:
    """Declare a frailty law's ``integrator``, with the ``tabulator`` of its table."""
    return lambda function: LaplaceTransform(integrator(function), table)
