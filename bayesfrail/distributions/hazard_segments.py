"""A hazard that follows one steady law after another, as when an effect or a covariate changes.

Each law runs on the same clock from time 0, and a leg adds what that law's cumulative hazard gains while it lasts.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from bayesfrail._types import Array, Numeric

_Law = TypeVar("_Law")  # whatever stands for a steady law. Legs that hold the same object share its values.
SegmentFunction: TypeAlias = Callable[[_Law, Array], Array]  # of a law, at some times


class HazardSegment(NamedTuple, Generic[_Law]):
    """It lasts from just after ``start`` until the next one's, which may be the same or infinite. The first's is 0.

    ``log_ratio`` is added to its law's log hazard.
    """

    start: Array
    distribution: _Law
    log_hazard_ratio: Numeric


class _Opening(NamedTuple):
    """As a leg begins: the log cumulative hazard of all the legs so far, and that of its own law."""

    total: Numeric
    own: Numeric


def _total(opening: _Opening, reached: Numeric, log_ratio: Numeric) -> Array:
    """Once a leg's own law has ``reached`` a log cumulative hazard."""
    gain = np.where(reached <= opening.own, -np.inf, reached + np.log(-np.expm1(opening.own - reached)))
    return np.logaddexp(opening.total, gain + log_ratio)


def _openings(legs: Sequence[HazardSegment[_Law]], steady: SegmentFunction[_Law]) -> list[_Opening]:
    openings = [_Opening(-np.inf, -np.inf)]
    for last, leg in pairwise(legs):
        total = _total(openings[-1], steady(last.distribution, leg.start), last.log_hazard_ratio)
        openings.append(_Opening(total, steady(leg.distribution, leg.start)))
    return openings


def _in_force(legs: Sequence[HazardSegment], by_leg: Sequence[Numeric], times: Array) -> Numeric:
    """At each time, the value of the leg that it lies in."""
    found, *later = by_leg
    for leg, own in zip(legs[1:], later):
        found = found if own is found else np.where(times > leg.start, own, found)
    return found


def _of_laws(legs: Sequence[HazardSegment[_Law]], curve: SegmentFunction[_Law], times: Array) -> Numeric:
    """The same for a curve of the legs' laws."""
    laws = {id(leg.distribution): leg.distribution for leg in legs}
    values = {key: curve(law, times) for key, law in laws.items()}
    return _in_force(legs, [values[id(leg.distribution)] for leg in legs], times)


@np.errstate(all="ignore")
def log_cumhaz(legs: Sequence[HazardSegment[_Law]], steady: SegmentFunction[_Law], times: Array) -> Array:
    """At some times, from that of a ``steady`` law."""
    opening = _Opening._make(_in_force(legs, by_leg, times) for by_leg in zip(*_openings(legs, steady)))
    reached = _of_laws(legs, steady, times)
    return _total(opening, reached, _in_force(legs, [leg.log_hazard_ratio for leg in legs], times))


def log_hazard(legs: Sequence[HazardSegment[_Law]], steady: SegmentFunction[_Law], times: Array) -> Array:
    """At some times, from that of a ``steady`` law."""
    return np.add(_of_laws(legs, steady, times), _in_force(legs, [leg.log_hazard_ratio for leg in legs], times))


@np.errstate(all="ignore")
def inverse_log_cumhaz(
    legs: Sequence[HazardSegment[_Law]],
    steady: SegmentFunction[_Law],
    steady_inverse: SegmentFunction[_Law],
    target: Array,
) -> Array:
    """The log time at which a log cumulative hazard is reached, from that of a ``steady`` law and its inverse."""
    first, *later = legs
    found = steady_inverse(first.distribution, target - first.log_hazard_ratio)
    for leg, opening in zip(later, _openings(legs, steady)[1:]):
        is_later = (target > opening.total) & np.isfinite(leg.start)
        left = target + np.log(-np.expm1(opening.total - target))
        own = np.logaddexp(opening.own, left - leg.log_hazard_ratio)
        found = np.where(is_later, steady_inverse(leg.distribution, np.where(is_later, own, 0.0)), found)
    return found
