"""A hazard that follows one steady law after another, as when an effect or a covariate changes.

Each law runs on the same clock from time 0, and a leg adds what that law's cumulative hazard gains while it lasts.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array, Numeric


class Leg(NamedTuple):
    """It lasts from just after ``start`` until the next one's, which may be the same or infinite. The first's is 0.

    ``steady`` gives its law's log cumulative hazard at some times. ``log_ratio`` is added to that law's log hazard.
    """

    start: Array
    steady: Callable[[Array], Array]
    log_ratio: Numeric


def _gain(leg: Leg, until: Array) -> Array:
    """The log of what a leg that is not the first has added by a later time."""
    at_start = leg.steady(leg.start)
    reached = leg.steady(until)
    gain = np.where(reached <= at_start, -np.inf, reached + np.log(-np.expm1(at_start - reached)))
    return np.where(until > leg.start, gain + leg.log_ratio, -np.inf)


def _so_far(legs: Sequence[Leg], times: Array) -> Iterator[Array]:
    """The log cumulative hazard at some times, of the first leg, of the first two, and so on."""
    first, *others = legs
    ends = [np.minimum(times, leg.start) for leg in others] + [times]
    total = first.steady(ends[0]) + first.log_ratio
    yield total
    for leg, end in zip(others, ends[1:]):
        total = np.logaddexp(total, _gain(leg, end))
        yield total


@np.errstate(all="ignore")
def log_cumhaz(legs: Sequence[Leg], times: Array) -> Array:
    """At some times."""
    *_, total = _so_far(legs, times)
    return total


def log_hazard(legs: Sequence[Leg], steady: Sequence[Array], times: Array) -> Array:
    """From that of each leg's ``steady`` law at the same times."""
    found = steady[0] + legs[0].log_ratio
    for leg, own in zip(legs[1:], steady[1:]):
        found = np.where(times > leg.start, own + leg.log_ratio, found)
    return found


@np.errstate(all="ignore")
def inverse(legs: Sequence[Leg], inverses: Sequence[Callable[[Array], Array]], target: Array) -> Array:
    """The log time at which a log cumulative hazard is reached, from the same function of each leg's steady law."""
    found = inverses[0](target - legs[0].log_ratio)
    last = legs[-1].start
    for leg, own_inverse, before in zip(legs[1:], inverses[1:], _so_far(legs, last)):
        left = target + np.log(-np.expm1(before - target))
        is_later = (target > before) & np.isfinite(leg.start)
        own = np.logaddexp(leg.steady(leg.start), left - leg.log_ratio)
        found = np.where(is_later, own_inverse(np.where(is_later, own, 0.0)), found)
    return found
