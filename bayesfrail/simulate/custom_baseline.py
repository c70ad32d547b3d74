"""Inverting a baseline that the user gives as a function.

A hazard or cumulative hazard is tabulated at the edges of *panels* of log time, as far as the draws need. Each draw
is then solved for within its own panel.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from bayesfrail._types import Array
from bayesfrail.distributions.roots import MAX_ABS_LOG
from bayesfrail.simulate.core import InverseLogCumhaz

UserFunction: TypeAlias = Callable[[Array], ArrayLike] | Callable[[float], float]
_Vectorised: TypeAlias = Callable[[Array], Array]

# Log time is explored upwards in ranges, each given by its panels' edges. The first takes in all the tiny times,
# with a panel for each unit. Every later range is one unit long, in eight panels.
_END_OF_TINY = -40.0
_LOG_TIME_RANGES = [
    np.arange(-MAX_ABS_LOG, _END_OF_TINY + 1),
    *(np.linspace(start, start + 1, 9) for start in np.arange(_END_OF_TINY, MAX_ABS_LOG)),
]

# Checking the user's function.
_NEARLY_ZERO = 1e-17  # below this argument NaN is read as 0, since a formula such as 0 * inf may give it
_RELATIVE_FALL = 1e-9  # a rising function may fall by this share of itself through rounding
_ABSOLUTE_FALL = 1e-14  # and a cumulative hazard by this much more
_N_CHECKED_DRAWS = 1000  # draws at which an inverse is checked to be increasing
_MAX_CUMHAZ_AT_ZERO = 0.01  # at the smallest time in the table
_MAX_FIRST_PANEL_AREA = 1e-3  # with more, the hazard's integral before the table cannot be neglected

# Solving within panels.
_CUMHAZ_POINTS_PER_EDGE = 8  # a cumulative hazard needs no integrals, so its table can be finer
_BATCH_SIZE = 100_000  # draws solved at once, which bounds the memory
_LOG_TIME_TOLERANCE = 1e-14
_MAX_OVERSHOOT = 1e30  # keeps an infinite cumulative hazard from the root finder

# Integrating a hazard.
_LEGENDRE_NODES, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(12)
_NODES = (_LEGENDRE_NODES + 1) / 2  # on (0, 1)
_WEIGHTS = _LEGENDRE_WEIGHTS / 2
_MAX_INTEGRAND = 1e300  # keeps the sums finite
_SLIVER = 1e-3  # of a panel's width
_RELATIVE_ERROR = 1e-12  # allowed in a panel, as a share of the cumulative hazard
_ABSOLUTE_ERROR = 1e-17
_MIN_PANEL_WIDTH = 1e-11  # halving stops here, as it must at a step in the hazard
_MAX_OPEN_PANELS = 200_000


class _CumhazTable(NamedTuple):
    """A cumulative hazard at the edges of its panels."""

    log_time: Array
    cumhaz: Array


def wrap_inverse_cumhaz(function: UserFunction) -> InverseLogCumhaz:
    """Return the user's inverse cumulative hazard on the log scale, with a check that it increases."""
    inverse_cumhaz = _vectorize_and_check(function, "inverse_cumhaz")

    def inverse(log_target: Array) -> Array:
        times = inverse_cumhaz(np.exp(log_target))
        order = np.argsort(log_target.ravel()[:_N_CHECKED_DRAWS])
        sample = times.ravel()[order]
        if (sample[1:] < sample[:-1] * (1 - _RELATIVE_FALL)).any():
            raise ValueError("inverse_cumhaz must be increasing.")
        return np.log(times)

    return inverse


def invert_cumhaz(function: UserFunction) -> InverseLogCumhaz:
    """Return the inverse of the user's cumulative hazard, on the log scale."""
    cumhaz = _vectorize_and_check(function, "cumhaz")

    def within_panel(log_time: Array, panel: Array) -> Array:
        return cumhaz(np.exp(log_time))

    def inverse(log_target: Array) -> Array:
        target = np.exp(log_target.ravel())
        table = _tabulate_cumhaz(cumhaz, _largest_finite(target))
        return _solve(table, within_panel, target).reshape(log_target.shape)

    return inverse


def invert_integrated_hazard(function: UserFunction) -> InverseLogCumhaz:
    """Return the inverse of the integral of the user's hazard, on the log scale."""
    hazard = _vectorize_and_check(function, "hazard")

    def inverse(log_target: Array) -> Array:
        target = np.exp(log_target.ravel())
        table = _tabulate_integral(hazard, _largest_finite(target))

        def within_panel(log_time: Array, panel: Array) -> Array:
            return table.cumhaz[panel] + _integral(hazard, table.log_time[panel], log_time)

        return _solve(table, within_panel, target).reshape(log_target.shape)

    return inverse


def _vectorize_and_check(function: Callable[..., ArrayLike], name: str) -> _Vectorised:
    """Wrap the user's function to take arrays of any shape, and to raise on a value that is negative or NaN."""
    if not callable(function):
        raise ValueError(f"{name} must be a function of one argument, not {function!r}.")

    @np.errstate(all="ignore")
    def evaluate(x: Array) -> Array:
        try:
            values = np.asarray(function(x.ravel()), float)
            return np.broadcast_to(values, x.size).reshape(x.shape)
        except (TypeError, ValueError):  # written for one number at a time
            return np.vectorize(function, otypes=[float])(x)

    def call(x: Array) -> Array:
        values = evaluate(x)
        excused = np.isnan(values) & (x < _NEARLY_ZERO)
        bad = ~(values >= 0) & ~excused
        if bad.any():
            argument = x[bad][0]
            value = values[bad][0]
            fault = "negative" if value < 0 else "not a number"
            raise ValueError(f"{name} must be 0 or more, but {name}({argument:.6g}) is {fault}: {value:.6g}.")
        return np.nan_to_num(values, nan=0.0, posinf=np.inf)

    return call


def _largest_finite(values: Array) -> float:
    return values[np.isfinite(values)].max(initial=0)


def _tabulate_cumhaz(cumhaz: _Vectorised, needed: float) -> _CumhazTable:
    """Evaluate a cumulative hazard until it reaches ``needed``, and check that it rises from 0."""
    edges = []
    parts = []
    for range_edges in _LOG_TIME_RANGES:
        points = np.linspace(range_edges[0], range_edges[-1], _CUMHAZ_POINTS_PER_EDGE * len(range_edges))[1:]
        part = cumhaz(np.exp(points))
        edges.append(points)
        parts.append(part)
        if part[-1] >= needed:
            break
    log_time = np.concatenate(edges)
    values = np.concatenate(parts)

    falls = values[1:] < values[:-1] * (1 - _RELATIVE_FALL) - _ABSOLUTE_FALL
    if falls.any():
        time = np.exp(log_time[1:][falls][0])
        raise ValueError(f"cumhaz must not decrease (a negative hazard), but it does near time {time:.4g}.")
    if values[0] > _MAX_CUMHAZ_AT_ZERO:
        raise ValueError(f"cumhaz must be 0 at time 0, not {values[0]:.4g}.")
    return _CumhazTable(log_time, np.maximum.accumulate(values))


def _tabulate_integral(hazard: _Vectorised, needed: float) -> _CumhazTable:
    """Integrate a hazard until the integral reaches ``needed``."""
    edges = []
    totals = [np.zeros(1)]
    cumhaz_so_far = 0.0
    for range_edges in _LOG_TIME_RANGES:
        starts, areas = _refine_panels(hazard, range_edges, cumhaz_so_far)
        running_total = cumhaz_so_far + np.cumsum(areas)
        edges.append(starts)
        totals.append(running_total)
        cumhaz_so_far = running_total[-1]
        if cumhaz_so_far >= needed:
            break
    last_edge = range_edges[-1]
    table = _CumhazTable(np.append(np.concatenate(edges), last_edge), np.concatenate(totals))

    end_of_first_panel = np.searchsorted(table.log_time, 1 - MAX_ABS_LOG)
    if table.cumhaz[end_of_first_panel] > _MAX_FIRST_PANEL_AREA:
        raise ValueError("hazard has no finite integral from time 0: it grows too fast there.")
    return table


def _refine_panels(hazard: _Vectorised, range_edges: Array, cumhaz_so_far: float) -> tuple[Array, Array]:
    """Halve the panels of a range until each is integrated accurately, and return their sorted starts and areas.

    ``cumhaz_so_far`` is the cumulative hazard where the range begins.
    """
    low = range_edges[:-1]
    high = range_edges[1:]
    starts = []
    areas = []
    while low.size:
        middle = (low + high) / 2
        left = _integral(hazard, low, middle)
        right = _integral(hazard, middle, high)
        error = np.abs(left + right - _integral_with_slivers(hazard, low, high))
        accurate = error <= _RELATIVE_ERROR * (cumhaz_so_far + left + right) + _ABSOLUTE_ERROR
        done = accurate | (high - low < _MIN_PANEL_WIDTH)
        starts += [low[done], middle[done]]
        areas += [left[done], right[done]]

        low = np.append(low[~done], middle[~done])
        high = np.append(middle[~done], high[~done])
        if low.size > _MAX_OPEN_PANELS:
            time = np.exp(low[0])
            raise ValueError(f"hazard varies too fast to integrate near time {time:.4g}. Give cumhaz instead.")
    all_starts = np.concatenate(starts)
    order = np.argsort(all_starts)
    return all_starts[order], np.concatenate(areas)[order]


def _integral(hazard: _Vectorised, low: Array, high: Array) -> Array:
    """Integrate ``hazard(t) t`` over log time by Gauss-Legendre. That scale tames a hazard that is infinite at 0."""
    width = high - low
    time = np.exp(low[..., None] + width[..., None] * _NODES)
    integrand = np.minimum(hazard(time) * time, _MAX_INTEGRAND)
    return integrand @ _WEIGHTS * width


def _integral_with_slivers(hazard: _Vectorised, low: Array, high: Array) -> Array:
    """Integrate each panel in three pieces, with a thin one at each edge.

    A step in the hazard between an edge and the first node shows here, but not in the panel's two halves.
    """
    sliver = (high - low) * _SLIVER
    first = _integral(hazard, low, low + sliver)
    bulk = _integral(hazard, low + sliver, high - sliver)
    last = _integral(hazard, high - sliver, high)
    return first + bulk + last


def _solve(table: _CumhazTable, within_panel: Callable[[Array, Array], Array], target: Array) -> Array:
    """Return the log time at which the cumulative hazard reaches each target.

    It is ``-inf`` before the table and ``inf`` past it. ``within_panel(log_time, panel)`` gives the cumulative hazard
    between the table's edges.
    """
    from scipy.optimize.elementwise import find_root

    def relative_excess(log_time: Array, panel: Array, goal: Array) -> Array:
        panel = panel.astype(np.int64)  # the root finder passes it as floats
        cumhaz = within_panel(log_time, panel)
        # At the edges the table's own values are used, since they are known to bracket the goal.
        for edge in (panel + 1, panel):
            cumhaz = np.where(log_time == table.log_time[edge], table.cumhaz[edge], cumhaz)
        return np.minimum(cumhaz / goal, _MAX_OVERSHOOT) - 1

    panels = np.searchsorted(table.cumhaz, target) - 1
    result = np.where(panels < 0, -np.inf, np.inf)
    inside = np.flatnonzero((panels >= 0) & (panels < len(table.log_time) - 1))
    for batch in np.array_split(inside, len(inside) // _BATCH_SIZE + 1):
        panel = panels[batch]
        bracket = (table.log_time[panel], table.log_time[panel + 1])
        root = find_root(
            relative_excess, bracket, args=(panel, target[batch]), tolerances={"xatol": _LOG_TIME_TOLERANCE}
        )
        result[batch] = root.x
    return result
