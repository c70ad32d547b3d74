"""The area under a survival curve: for a smooth one by the tanh-sinh rule, which takes singular ends in its stride.

Arrays are parameter values by rows by times.
"""

import math
from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.special.cancellation_free import TINY

MAX_EXACT_STEPS = (
    1000  # in a step curve's area that is exact; beyond that, it takes the midpoints of so many runs of them
)
N_TANH_SINH_NODES = 25
# The cumulative hazards at which to cut a curve, so that no piece spans many scales. Survival at the last is 3e-20.
CUMHAZ_BREAKPOINTS = np.array([0.02, 0.7, 4.0, 14.0, 45.0])
_REACH = 2.8  # of the rule: its outermost nodes lie 7e-12 from the ends

SurvivalFunction = Callable[[Array], Array]


def _tanh_sinh() -> tuple[Array, Array]:
    """The nodes and weights on (0, 1)."""
    x = np.linspace(-_REACH, _REACH, N_TANH_SINH_NODES)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(x)))
    weights = np.cosh(x) * nodes * (1 - nodes)
    return nodes, weights / weights.sum()


_NODES, _WEIGHTS = _tanh_sinh()


def _from_zero(curve: SurvivalFunction, high: Array) -> Array:
    return (high * curve(high * _NODES)) @ _WEIGHTS


def _between(curve: SurvivalFunction, low: Array, high: Array) -> Array:
    """In log time, since the ends may be orders of magnitude apart."""
    width = np.log(high / np.maximum(low, TINY))
    times = high * np.exp(-width * _NODES)
    jacobian = np.where(high > low, times * width, 0.0)
    return (jacobian * curve(times)) @ _WEIGHTS


def area_under_curve(curve: SurvivalFunction, cuts: Array, end: Array) -> Array:
    """Values by rows: the area from 0 to ``end``, piece by piece between those of the ``cuts`` that lie before it."""
    edges = np.sort(np.minimum(np.concatenate([cuts, end], axis=2), end), axis=2)
    first, *others = np.split(edges, edges.shape[2], axis=2)
    total = _from_zero(curve, first)
    for low, high in zip([first, *others], others):
        if (high > low).any():
            total += _between(curve, low, high)
    return total


def thin_jump_times(jumps: Array, count: int = MAX_EXACT_STEPS) -> Array:
    """Of a step curve's times, the first in each of at most so many runs of equal length."""
    return jumps[:: math.ceil(max(len(jumps), 1) / count)]
