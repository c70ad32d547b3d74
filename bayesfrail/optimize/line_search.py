"""Shortening a Newton step in the many parameters of an inner search: group effects, or a baseline's jumps.

Those searches are all but concave, so a whole step seldom loses and plain halving is enough.
"""

from collections.abc import Callable
from typing import TypeVar

_Place = TypeVar("_Place")

_MOST_HALVINGS = 30
_ROUNDING = 1e-12  # the share of the log-likelihood by which a step may seem to lose


def step_halving(
    start: _Place, moved_by: Callable[[float], _Place | None], height: Callable[[_Place], float], cancelled: float
) -> _Place | None:
    """Take the whole of a step, or a half, or a quarter: the first that loses no more than rounding error.

    Parameters
    ----------
    start : object
        Where the step begins.
    moved_by : callable
        Gives where a share of the step ends, or None if nothing can be worked out there.
    height : callable
        Gives the log-likelihood at such a place.
    cancelled : float
        The size of any terms that cancel in it, whose rounding error remains.

    Returns
    -------
    object or None
        Where the step ends. None if every share of it loses.
    """
    before = height(start)
    least = before - _ROUNDING * (abs(before) + cancelled)
    for halvings in range(_MOST_HALVINGS):
        moved = moved_by(0.5**halvings)
        if moved is not None and height(moved) >= least:
            return moved
    return None
