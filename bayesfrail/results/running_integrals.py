"""Running integrals over time, from a start to each of some later times, by Chebyshev series on adaptive pieces.

The pieces are in log time, where a hazard's pole at 0 is smooth. They do not depend on how many times are asked for.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from bayesfrail._types import Array
from bayesfrail.kernels.special.cancellation_free import TINY

N_CHEBYSHEV_NODES = 16
_POINTS = chebyshev.chebpts1(N_CHEBYSHEV_NODES)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, N_CHEBYSHEV_NODES - 1)).T
_TO_INTEGRAL = chebyshev.chebint(
    np.eye(N_CHEBYSHEV_NODES), lbnd=-1, axis=1
)  # from a series to that of its integral from -1

_TOLERANCE = 1e-6  # of a series's last terms, beside the integral so far. The integral's own error is far less.
_WIDEST = 3.0  # of a piece, in log time
_MOST_HALVINGS = 14  # which is what a jump in the integrand takes
_EARLY_EDGES = (-1.0, -0.75, -0.5, 0.0)


class _Axis:
    """``z`` is log time from an ``anchor`` on. Before that, ``(-1, 0)`` is stretched over all the earlier times."""

    def __init__(self, anchor: float) -> None:
        self._anchor = anchor

    def place(self, times: Array) -> Array:
        """Of times from the anchor on."""
        return np.log(times / self._anchor)

    def times(self, z: Array) -> tuple[Array, Array]:
        """With their derivatives in ``z``."""
        stretch = np.where(z < 0, _WIDEST / (1 + np.minimum(z, 0)), 1.0)
        times = self._anchor * np.exp(z * stretch)
        slopes = times * np.where(z < 0, stretch**2 / _WIDEST, 1.0)
        return np.maximum(times, TINY), np.where(times > TINY, slopes, 0.0)


def _edges(last: float, breaks: Array) -> Array:
    even = np.linspace(0, last, math.ceil(last / _WIDEST) + 1)
    return np.union1d(even, breaks[(breaks > 0) & (breaks < last)])


@np.errstate(all="ignore")
def cumulative_integral(
    integrand: Callable[[Array], Array], start: float, times: Array, breaks: Sequence[float]
) -> Array:
    """The integral from ``start`` to each of ``times``, along the last axis. At least one of them must be later.

    ``integrand`` takes a vector of times, and is not negative. It may jump at the ``breaks``.
    """
    later = times > start
    anchor = start or min([times[later].min(), *breaks])
    axis = _Axis(anchor)
    goals = np.where(later, axis.place(np.maximum(times, anchor)), -np.inf)
    edges = _edges(goals.max(), axis.place(np.array(breaks, float)))
    if not start:
        edges = np.union1d(_EARLY_EDGES, edges)

    def series(low: float, high: float) -> Array:
        half = (high - low) / 2
        at, slopes = axis.times(low + half * (_POINTS + 1))
        return np.where(slopes > 0, integrand(at) * slopes * half, 0.0) @ _TO_SERIES

    waiting = [(low, high, series(low, high), 0) for low, high in pairwise(edges)]
    # Nothing is asked for before the anchor, so an error there is judged beside all that comes by then.
    least = sum(np.abs(terms[..., 0]) for _, high, terms, _ in waiting if high <= 0)
    total = np.zeros(waiting[0][2].shape[:-1])
    found = np.zeros((*total.shape, len(times)))
    while waiting:
        low, high, terms, halvings = waiting.pop(0)
        size = np.maximum(total + np.abs(terms[..., 0]), least)
        if halvings < _MOST_HALVINGS and (np.abs(terms[..., -2:]).sum(axis=-1) > _TOLERANCE * size).any():
            middle = (low + high) / 2
            waiting[:0] = [(*half, series(*half), halvings + 1) for half in ((low, middle), (middle, high))]
            continue
        integral = terms @ _TO_INTEGRAL
        inside = (goals > low) & (goals <= high)
        basis = chebyshev.chebvander(2 * (goals[inside] - low) / (high - low) - 1, N_CHEBYSHEV_NODES)
        found[..., inside] = total[..., None] + np.maximum(integral @ basis.T, 0)
        total = total + integral.sum(axis=-1)
    return found
