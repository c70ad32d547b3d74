"""Integrals over time, by two rules.

``area_under_curve`` gives one area for each row under each parameter set (a draw or other value of the parameters). It
applies a fixed tanh-sinh rule, which tolerates singular ends, between cuts that differ by row. Its curves have the
shape ``(n_sets, n_rows, n_times)``.

``cumulative_integral`` gives the integral up to each of many times, by Chebyshev series on adaptive pieces that all the
rows share. The pieces are in log time, where a hazard's pole at 0 is smooth, and do not depend on how many times are
asked for.

Each rule is slower at the other's job, and SciPy's ``tanhsinh`` and ``cubature`` take several times as long.

A ``discount`` is a continuous rate ``r``, which weights the integrand by ``exp(-r u)``, a time ``u`` after the start.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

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


def discounted_length(span: Array | float, discount: float) -> Array | float:
    """Return the integral of ``exp(-discount * u)`` from 0 to ``span``."""
    return span * special.exprel(-discount * span) if discount else span


def discounted_widths(edges: Array, start: float, discount: float) -> Array:
    """Return the widths of the steps between ``edges``, discounted to the time ``start``."""
    return np.exp(-discount * (edges[:-1] - start)) * discounted_length(np.diff(edges), discount)


def _discounted(curve: SurvivalFunction, start: float, discount: float) -> SurvivalFunction:
    return lambda times: curve(times) * np.exp(-discount * (times - start))


def _area_from_zero(curve: SurvivalFunction, high: Array) -> Array:
    return (high * curve(high * _NODES)) @ _WEIGHTS


def _area_between(curve: SurvivalFunction, low: Array, high: Array) -> Array:
    """Return the area from ``low`` to ``high``, integrated in log time since they may be orders of magnitude apart."""
    width = np.log(np.maximum(high, TINY) / np.maximum(low, TINY))  # a cut may underflow to 0
    times = high * np.exp(-width * _NODES)
    jacobian = np.where(high > low, times * width, 0.0)
    return (jacobian * curve(times)) @ _WEIGHTS


def area_under_curve(curve: SurvivalFunction, cuts: Array, end: Array, discount: float = 0.0) -> Array:
    """Return the area from 0 to ``end``, shape ``(n_sets, n_rows)``, in pieces between the ``cuts`` before ``end``.

    ``cuts`` is ``(n_sets, n_rows, n_cuts)``, and ``end`` ``(n_sets, n_rows, 1)``.
    """
    if discount:
        curve = _discounted(curve, 0.0, discount)
        cuts = np.concatenate([cuts, np.tile(CUMHAZ_BREAKPOINTS / discount, end.shape)], axis=2)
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


N_CHEBYSHEV_NODES = 16
_POINTS = chebyshev.chebpts1(N_CHEBYSHEV_NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, N_CHEBYSHEV_NODES - 1)).T
# From the coefficients of a series to those of its integral from -1.
_TO_INTEGRAL = chebyshev.chebint(np.eye(N_CHEBYSHEV_NODES), lbnd=-1, axis=1)

_TOLERANCE = 1e-6  # for a series's last terms, relative to the integral so far. The integral's own error is far less.
_MAX_PIECE_WIDTH = 3.0  # in log time
_MAX_HALVINGS = 14  # of one piece; a jump in the integrand takes this many
_EARLY_EDGES = (-1.0, -0.75, -0.5, 0.0)


class _LogTimeAxis:
    """The variable of integration: ``z = log(t / anchor)`` from ``anchor`` on, and ``-1 < z < 0`` for earlier times."""

    def __init__(self, anchor: float) -> None:
        self._anchor = anchor

    def to_z(self, times: Array) -> Array:
        """Return ``z`` at times that are not before the anchor."""
        return np.log(times / self._anchor)

    def times(self, z: Array) -> tuple[Array, Array]:
        """Return the times at ``z``, and their derivatives with respect to ``z``."""
        stretch = np.where(z < 0, _MAX_PIECE_WIDTH / (1 + np.minimum(z, 0)), 1.0)
        times = self._anchor * np.exp(z * stretch)
        slopes = times * np.where(z < 0, stretch**2 / _MAX_PIECE_WIDTH, 1.0)
        return np.maximum(times, TINY), np.where(times > TINY, slopes, 0.0)


def _initial_edges(last: float, breaks: Array) -> Array:
    even = np.linspace(0, last, math.ceil(last / _MAX_PIECE_WIDTH) + 1)
    return np.union1d(even, breaks[(breaks > 0) & (breaks < last)])


@np.errstate(all="ignore")
def cumulative_integral(
    integrand: Callable[[Array], Array], start: float, times: Array, breaks: Sequence[float], discount: float = 0.0
) -> Array:
    """Return the integral from ``start`` to each of ``times``, along the last axis.

    At least one time must be after ``start``. ``integrand`` takes a vector of times, and is not negative. It may jump
    at the ``breaks``.
    """
    if discount:
        integrand = _discounted(integrand, start, discount)
        breaks = [*breaks, start + 1 / discount]
    is_later = times > start
    anchor = start or min([times[is_later].min(), *breaks])
    axis = _LogTimeAxis(anchor)
    z_asked = np.where(is_later, axis.to_z(np.maximum(times, anchor)), -np.inf)
    edges = _initial_edges(z_asked.max(), axis.to_z(np.array(breaks, float)))
    if not start:
        edges = np.union1d(_EARLY_EDGES, edges)

    def series(low: float, high: float) -> Array:
        half = (high - low) / 2
        node_times, slopes = axis.times(low + half * (_POINTS + 1))
        return np.where(slopes > 0, integrand(node_times) * slopes * half, 0.0) @ _TO_SERIES

    pending = [(low, high, series(low, high), 0) for low, high in pairwise(edges)]
    # Nothing is asked for before the anchor, so an error there is judged against the whole integral up to it.
    early_size = sum(np.abs(terms[..., 0]) for _, high, terms, _ in pending if high <= 0)
    total = np.zeros(pending[0][2].shape[:-1])
    result = np.zeros((*total.shape, len(times)))
    while pending:
        low, high, terms, halvings = pending.pop(0)
        size = np.maximum(total + np.abs(terms[..., 0]), early_size)
        if halvings < _MAX_HALVINGS and (np.abs(terms[..., -2:]).sum(axis=-1) > _TOLERANCE * size).any():
            middle = (low + high) / 2
            pending[:0] = [(*half, series(*half), halvings + 1) for half in ((low, middle), (middle, high))]
            continue
        integral = terms @ _TO_INTEGRAL
        inside = (z_asked > low) & (z_asked <= high)
        basis = chebyshev.chebvander(2 * (z_asked[inside] - low) / (high - low) - 1, N_CHEBYSHEV_NODES)
        result[..., inside] = total[..., None] + np.maximum(integral @ basis.T, 0)
        total = total + integral.sum(axis=-1)
    return result
