"""Step halving, for the Newton steps of an inner search over many parameters: group effects, or a baseline's jumps.

Those searches are all but concave, so a whole step seldom loses and plain halving is enough.
"""

from collections.abc import Callable
from typing import TypeVar

_Point = TypeVar("_Point")

_MAX_HALVINGS = 30
_ROUNDING = 1e-12  # the share of the log-likelihood by which a step may seem to lose


def step_halving(
    start: _Point, step_by: Callable[[float], _Point | None], loglik: Callable[[_Point], float], cancelled: float
) -> _Point | None:
    """Take the whole of a step, or a half, or a quarter: the first that loses no more than rounding error.

    Parameters
    ----------
    start : object
        Where the step begins.
    step_by : callable
        Gives where a fraction of the step ends, or None if nothing can be worked out there.
    loglik : callable
        Gives the log-likelihood at such a point.
    cancelled : float
        The size of any terms that cancel in the log-likelihood, whose rounding error remains.

    Returns
    -------
    object or None
        Where the step ends. None if every fraction of it loses.
    """
    before = loglik(start)
    threshold = before - _ROUNDING * (abs(before) + cancelled)
    for halvings in range(_MAX_HALVINGS):
        candidate = step_by(0.5**halvings)
        if candidate is not None and loglik(candidate) >= threshold:
            return candidate
    return None
