"""A hazard joined from segments, as when an effect or a covariate changes over time.

Each segment has a lifetime distribution with cumulative hazard ``H``, measured from the common time 0. Up to a time
``t`` within it, the segment adds ``exp(log_hazard_ratio) (H(t) - H(start))`` to the joined cumulative hazard.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np

from bayesfrail._types import Array, Numeric

# Whatever stands for a lifetime distribution. One that several segments hold is evaluated once for all of them.
_Distribution = TypeVar("_Distribution")
SegmentFunction: TypeAlias = Callable[[_Distribution, Array], Array]  # evaluates one distribution at an array


class HazardSegment(NamedTuple, Generic[_Distribution]):
    """A period in which the hazard is that of ``distribution``, times ``exp(log_hazard_ratio)``.

    It lasts from just after ``start`` until the next segment's start, which may be equal or infinite. The first
    segment starts at 0.
    """

    start: Array
    distribution: _Distribution
    log_hazard_ratio: Numeric


class _LogCumhazAtStart(NamedTuple):
    """Two log cumulative hazards at a segment's start: the total so far, and that of the segment's distribution."""

    total: Numeric
    distribution: Numeric


def _total_log_cumhaz(at_start: _LogCumhazAtStart, reached: Numeric, log_hazard_ratio: Numeric) -> Array:
    """Return the joined log cumulative hazard when that of the segment's distribution is ``reached``."""
    gain = np.where(
        reached <= at_start.distribution, -np.inf, reached + np.log(-np.expm1(at_start.distribution - reached))
    )
    return np.logaddexp(at_start.total, gain + log_hazard_ratio)


def _log_cumhaz_at_starts(
    segments: Sequence[HazardSegment[_Distribution]], log_cumhaz_of: SegmentFunction[_Distribution]
) -> list[_LogCumhazAtStart]:
    at_starts = [_LogCumhazAtStart(-np.inf, -np.inf)]
    for previous, segment in pairwise(segments):
        total = _total_log_cumhaz(
            at_starts[-1], log_cumhaz_of(previous.distribution, segment.start), previous.log_hazard_ratio
        )
        at_starts.append(_LogCumhazAtStart(total, log_cumhaz_of(segment.distribution, segment.start)))
    return at_starts


def _select_by_time(segments: Sequence[HazardSegment], per_segment: Sequence[Numeric], times: Array) -> Numeric:
    """Return, at each time, the element of ``per_segment`` for the segment that the time lies in."""
    result, *later = per_segment
    for segment, value in zip(segments[1:], later):
        result = result if value is result else np.where(times > segment.start, value, result)
    return result


def _evaluate_by_time(
    segments: Sequence[HazardSegment[_Distribution]], function: SegmentFunction[_Distribution], times: Array
) -> Numeric:
    """Return, at each time, ``function`` of the distribution of the segment that the time lies in."""
    distributions = {id(segment.distribution): segment.distribution for segment in segments}
    values = {key: function(distribution, times) for key, distribution in distributions.items()}
    return _select_by_time(segments, [values[id(segment.distribution)] for segment in segments], times)


@np.errstate(all="ignore")
def log_cumhaz(
    segments: Sequence[HazardSegment[_Distribution]], log_cumhaz_of: SegmentFunction[_Distribution], times: Array
) -> Array:
    """Return the joined log cumulative hazard at ``times``, given the function for a single distribution."""
    at_starts = _log_cumhaz_at_starts(segments, log_cumhaz_of)
    at_start = _LogCumhazAtStart._make(_select_by_time(segments, per_segment, times) for per_segment in zip(*at_starts))
    reached = _evaluate_by_time(segments, log_cumhaz_of, times)
    return _total_log_cumhaz(
        at_start, reached, _select_by_time(segments, [segment.log_hazard_ratio for segment in segments], times)
    )


def log_hazard(
    segments: Sequence[HazardSegment[_Distribution]], log_hazard_of: SegmentFunction[_Distribution], times: Array
) -> Array:
    """Return the joined log hazard at ``times``, given the function for a single distribution."""
    return np.add(
        _evaluate_by_time(segments, log_hazard_of, times),
        _select_by_time(segments, [segment.log_hazard_ratio for segment in segments], times),
    )


@np.errstate(all="ignore")
def inverse_log_cumhaz(
    segments: Sequence[HazardSegment[_Distribution]],
    log_cumhaz_of: SegmentFunction[_Distribution],
    inverse_of: SegmentFunction[_Distribution],
    target: Array,
) -> Array:
    """Return the log time at which the joined log cumulative hazard reaches ``target``.

    ``log_cumhaz_of`` gives a single distribution's log cumulative hazard, and ``inverse_of`` the log time for one.
    """
    first, *later = segments
    log_time = inverse_of(first.distribution, target - first.log_hazard_ratio)
    for segment, at_start in zip(later, _log_cumhaz_at_starts(segments, log_cumhaz_of)[1:]):
        is_later = (target > at_start.total) & np.isfinite(segment.start)
        log_remaining = target + np.log(-np.expm1(at_start.total - target))
        segment_target = np.logaddexp(at_start.distribution, log_remaining - segment.log_hazard_ratio)
        log_time = np.where(
            is_later, inverse_of(segment.distribution, np.where(is_later, segment_target, 0.0)), log_time
        )
    return log_time
