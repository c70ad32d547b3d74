"""Inverting a baseline that the user gives as a function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesfrail._types import Array
from bayesfrail.laws.roots import LOG_LIMIT
from bayesfrail.simulate.core import Inverse

_X, _W = np.polynomial.legendre.leggauss(12)
_X, _W = (_X + 1) / 2, _W / 2
_MOST_PANELS = 2_000_000
# Log time is explored upwards in these stretches, only as far as the draws need.
_STRETCHES = [np.arange(-LOG_LIMIT, -39), *(np.linspace(u, u + 1, 9) for u in np.arange(-40.0, LOG_LIMIT))]


def _checked(function: Any, name: str) -> Callable[[Array], Array]:
    if not callable(function):
        raise ValueError(f"{name} must be a function of one argument, not {function!r}.")

    def call(x: Array) -> Array:
        with np.errstate(all="ignore"):
            try:
                values = np.broadcast_to(np.asarray(function(x.ravel()), float), x.size).reshape(x.shape)
            except (TypeError, ValueError):  # written for one number at a time
                values = np.vectorize(function, otypes=[float])(x)
        if (bad := ~(values >= 0) & ~(np.isnan(values) & (x < 1e-17))).any():
            fault = "negative" if values[bad][0] < 0 else "not a number"
            raise ValueError(f"{name} must be 0 or more, but {name}({x[bad][0]:.6g}) is {fault}: {values[bad][0]:.6g}.")
        return np.nan_to_num(values, nan=0.0, posinf=np.inf)

    return call


def _solve(cumhaz: Callable[[Array, Array], Array], edges: Array, values: Array, target: Array) -> Array:
    """Find each log time within its panel of a table. ``cumhaz(u, panel)`` fills the table in."""
    from scipy.optimize.elementwise import find_root

    panel = np.searchsorted(values, target) - 1
    result = np.where(panel < 0, -np.inf, np.inf)
    inside = np.flatnonzero((panel >= 0) & (panel < len(edges) - 1))

    def excess(u: Array, k: Array, goal: Array) -> Array:
        k = k.astype(np.int64)
        return (
            np.minimum(
                np.where(u == edges[k], values[k], np.where(u == edges[k + 1], values[k + 1], cumhaz(u, k))) / goal,
                1e30,
            )
            - 1
        )

    for part in np.array_split(inside, len(inside) // 100_000 + 1):
        k = panel[part]
        result[part] = find_root(
            excess, (edges[k], edges[k + 1]), args=(k, target[part]), tolerances={"xatol": 1e-14}
        ).x
    return result


def _goal(log_target: Array) -> tuple[Array, float]:
    target = np.exp(log_target)
    return target, target[np.isfinite(target)].max(initial=0)


def from_inverse(function: Any) -> Inverse:
    call = _checked(function, "inverse_cumhaz")

    def inverse(log_target: Array) -> Array:
        times = call(np.exp(log_target))
        sample = times.ravel()[:1000][np.argsort(log_target.ravel()[:1000])]
        if (sample[1:] < sample[:-1] * (1 - 1e-9)).any():
            raise ValueError("inverse_cumhaz must be increasing.")
        return np.log(times)

    return inverse


def from_cumhaz(function: Any) -> Inverse:
    call = _checked(function, "cumhaz")

    def inverse(log_target: Array) -> Array:
        (target, most), edges, values = _goal(log_target.ravel()), [], []
        for stretch in _STRETCHES:
            edges.append(np.linspace(stretch[0], stretch[-1], 8 * len(stretch))[1:])
            values.append(call(np.exp(edges[-1])))
            if values[-1][-1] >= most:
                break
        u, table = np.concatenate(edges), np.concatenate(values)
        if (falls := table[1:] < table[:-1] * (1 - 1e-9) - 1e-14).any():
            raise ValueError(
                f"cumhaz must not decrease (a negative hazard), but it does near time {np.exp(u[1:][falls][0]):.4g}."
            )
        if table[0] > 0.01:
            raise ValueError(f"cumhaz must be 0 at time 0, not {table[0]:.4g}.")
        return _solve(lambda x, _: call(np.exp(x)), u, np.maximum.accumulate(table), target).reshape(log_target.shape)

    return inverse


def from_hazard(function: Any) -> Inverse:
    """Integrates in log time, where a hazard that is infinite at 0 is tame, halving panels until they are resolved."""
    call = _checked(function, "hazard")

    def integral(low: Array, high: Array) -> Array:
        t = np.exp(low[..., None] + (high - low)[..., None] * _X)
        return np.minimum(call(t) * t, 1e300) @ _W * (high - low)

    def refine(stretch: Array, before: float) -> tuple[Array, Array]:
        low, high, starts, areas = stretch[:-1], stretch[1:], [], []
        while low.size:
            middle = (low + high) / 2
            left, right = integral(low, middle), integral(middle, high)
            # A step between a panel's edge and its first node shows in a sliver at that edge, but not in the halves.
            sliver = (high - low) * 1e-3
            pieces = integral(low, low + sliver) + integral(low + sliver, high - sliver) + integral(high - sliver, high)
            done = (np.abs(left + right - pieces) <= 1e-12 * (before + left + right) + 1e-17) | (high - low < 1e-11)
            starts += [low[done], middle[done]]
            areas += [left[done], right[done]]
            low, high = np.append(low[~done], middle[~done]), np.append(middle[~done], high[~done])
            if low.size > _MOST_PANELS // 10:
                raise ValueError(
                    f"hazard varies too fast to integrate near time {np.exp(low[0]):.4g}. Give cumhaz instead."
                )
        order = np.argsort(np.concatenate(starts))
        return np.concatenate(starts)[order], before + np.cumsum(np.concatenate(areas)[order])

    def inverse(log_target: Array) -> Array:
        (target, most), edges, values = _goal(log_target.ravel()), [], [np.zeros(1)]
        for stretch in _STRETCHES:
            starts, totals = refine(stretch, values[-1][-1])
            edges.append(starts)
            values.append(totals)
            if totals[-1] >= most:
                break
        u, table = np.append(np.concatenate(edges), stretch[-1]), np.concatenate(values)
        if table[np.searchsorted(u, 1 - LOG_LIMIT)] > 1e-3:
            raise ValueError("hazard has no finite integral from time 0: it grows too fast there.")
        return _solve(lambda x, k: table[k] + integral(u[k], x), u, table, target).reshape(log_target.shape)

    return inverse
