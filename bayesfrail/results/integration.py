"""The area under a survival curve. A smooth curve takes the tanh-sinh rule, which tolerates singular ends.

Arrays have the shape ``(n_sets, n_rows, n_times)``, where a parameter set is a draw or other value of the parameters.
"""

import math
from collections.abc import Callable

import numpy as np

from bayesfrail._types import Array
from bayesfrail.kernels.special.cancellation_free import TINY

# The area under a step curve is exact up to this many steps. Beyond that, the midpoint rule is used on runs of steps.
MAX_EXACT_STEPS = 1000
N_TANH_SINH_NODES = 25
# The cumulative hazards at which to cut a curve, so that no piece spans many scales. Survival at the last is 3e-20.
CUMHAZ_BREAKPOINTS = np.array([0.02, 0.7, 4.0, 14.0, 45.0])
_RULE_HALF_WIDTH = 2.8  # the outermost nodes lie 7e-12 from the ends

SurvivalFunction = Callable[[Array], Array]


def _tanh_sinh() -> tuple[Array, Array]:
    """Return the tanh-sinh rule's nodes and weights on (0, 1)."""
    x = np.linspace(-_RULE_HALF_WIDTH, _RULE_HALF_WIDTH, N_TANH_SINH_NODES)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(x)))
    weights = np.cosh(x) * nodes * (1 - nodes)
    return nodes, weights / weights.sum()


_NODES, _WEIGHTS = _tanh_sinh()


def _area_from_zero(curve: SurvivalFunction, high: Array) -> Array:
    return (high * curve(high * _NODES)) @ _WEIGHTS


def _area_between(curve: SurvivalFunction, low: Array, high: Array) -> Array:
    """Return the area from ``low`` to ``high``, integrated in log time since they may be orders of magnitude apart."""
    width = np.log(high / np.maximum(low, TINY))
    times = high * np.exp(-width * _NODES)
    jacobian = np.where(high > low, times * width, 0.0)
    return (jacobian * curve(times)) @ _WEIGHTS


def area_under_curve(curve: SurvivalFunction, cuts: Array, end: Array) -> Array:
    """Return the area from 0 to ``end``, shape ``(n_sets, n_rows)``, in pieces between the ``cuts`` before ``end``.

    ``cuts`` is ``(n_sets, n_rows, n_cuts)``, and ``end`` ``(n_sets, n_rows, 1)``.
    """
    edges = np.sort(np.minimum(np.concatenate([cuts, end], axis=2), end), axis=2)
    first, *others = np.split(edges, edges.shape[2], axis=2)
    total = _area_from_zero(curve, first)
    for low, high in zip([first, *others], others):
        if (high > low).any():
            total += _area_between(curve, low, high)
    return total


def thin_jump_times(jumps: Array, max_runs: int = MAX_EXACT_STEPS) -> Array:
    """Split a step curve's times into at most ``max_runs`` runs of equally many, and return the first of each."""
    return jumps[:: math.ceil(max(len(jumps), 1) / max_runs)]
