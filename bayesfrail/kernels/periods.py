"""The readings of a baseline whose hazard is multiplied, in each period between knots, by a ratio of the row's own.

A row's cumulative hazard is the sum over the periods of that ratio times a *gain*: the steady cumulative hazard's rise
within the period, up to the row's time. The baseline's own readings give that hazard at the row's times. At a knot it
is the row's steady risk times the baseline's, which is the same for a whole stratum.
"""

import math
from typing import NamedTuple

from bayesfrail._types import Array
from bayesfrail.kernels import clusters, readings
from bayesfrail.kernels.arrangement import EXIT, UPPER
from bayesfrail.kernels.elementary import exp
from bayesfrail.kernels.flexible import ON_KNOT
from bayesfrail.kernels.jets import BY_PHI, CURVES, LOG_CUMHAZ, VALUE, call_baseline
from bayesfrail.kernels.jit import helper, span, spliced, summing
from bayesfrail.kernels.readings import (
    BY_PREDICTOR,
    CUMHAZ,
    EVENT_LOG_HAZARD,
    EVENT_WEIGHT,
    PREDICTOR,
    PULL,
    Readings,
    call_backward,
    call_forward,
    extent,
    run_at,
)
from bayesfrail.kernels.sides import scratch_in, slopes_in, values_in

# The rows of the scratch. After the steady cumulative hazard at each time come the knots' jet, and each period's ratio.
_RISK, _BY_CUMHAZ, _THROUGH_KNOTS, _KNOT_CLOCK, _STEADY = range(5)
_KNOT_JET = _STEADY + UPPER + 1


def scratch_rows(columns: int, periods: int) -> int:
    """How many are needed, for so many columns of ``phi``."""
    return _KNOT_JET + CURVES * (BY_PHI + columns) + periods


class _Period(NamedTuple):
    """The log times after which it begins and ends, and the baseline's cumulative hazard at those."""

    opens: float
    closes: float
    at_opening: float
    at_closing: float


@spliced
def _ratios(rows: Readings) -> Array:
    return scratch_in(rows.room, rows.sides)[_KNOT_JET + CURVES * (BY_PHI + rows.phi.shape[1]) :]


@spliced
def _jet_at_knots(rows: Readings, stratum: int) -> Array:
    scratch = scratch_in(rows.room, rows.sides)
    log_knots = rows.sides.log_knots
    depth = BY_PHI + rows.phi.shape[1]
    jet = scratch[_KNOT_JET : _KNOT_JET + CURVES * depth].reshape((CURVES, depth, scratch.shape[1]))
    clock = scratch[_KNOT_CLOCK]
    for k in range(log_knots.size):
        clock[k] = log_knots[k] - rows.log_unit[0]
    call_baseline(rows.sides.curves, (clock, rows.phi[stratum], rows.basis, jet, span(0, log_knots.size)))
    return jet


@helper
def _period(log_knots: Array, jet: Array, p: int) -> _Period:
    """A time on a knot belongs to the earlier period."""
    is_first = p == 0
    is_last = p == log_knots.size
    return _Period(
        opens=-math.inf if is_first else log_knots[p - 1] + ON_KNOT,
        closes=math.inf if is_last else log_knots[p] + ON_KNOT,
        at_opening=0.0 if is_first else math.exp(jet[LOG_CUMHAZ, VALUE, p - 1]),
        at_closing=0.0 if is_last else math.exp(jet[LOG_CUMHAZ, VALUE, p]),
    )


@helper
def _find_gains(period: _Period, log_times: Array, steady: Array, risk: Array, places: range, gains: Array) -> None:
    for j in places:
        reached = risk[j] * period.at_closing if log_times[j] > period.closes else steady[j]
        gain = reached - risk[j] * period.at_opening
        gains[j] = 0.0 if (log_times[j] <= period.opens) | (gain < 0) else gain


@readings.forward
def forward(rows: Readings) -> None:
    call_forward(rows.sides.forward, (rows,))
    first, size = extent(rows.runs)
    room = rows.room
    scratch = scratch_in(room, rows.sides)
    log_ratios = values_in(room, rows.sides)[rows.phi.shape[1] :]
    ratios = _ratios(rows)
    for j in range(size):
        scratch[_RISK, j] = exp(room[PREDICTOR, j])
    for p in range(log_ratios.shape[0]):
        for j in range(size):
            ratios[p, j] = exp(log_ratios[p, j])

    gains = room[BY_PREDICTOR]  # which is not yet in use
    for time in range(rows.log_times.shape[0]):
        steady = scratch[_STEADY + time]
        cumhaz = room[CUMHAZ + time]
        for j in range(size):
            steady[j] = cumhaz[j]
            cumhaz[j] = 0.0
        for k in range(rows.runs.shape[0] - 1):
            stratum, places = run_at(rows.runs, k)
            jet = _jet_at_knots(rows, stratum)
            for p in range(log_ratios.shape[0]):
                period = _period(rows.sides.log_knots, jet, p)
                _find_gains(period, rows.log_times[time, first:], steady, scratch[_RISK], places, gains)
                for j in places:
                    cumhaz[j] += ratios[p, j] * gains[j]


@summing
def _pull_on_knot(
    log_knot: float, log_times: Array, before: Array, after: Array, scratch: Array, places: range
) -> float:
    """The derivative in the baseline's cumulative hazard at a knot, from the ratios ``before`` and ``after`` it."""
    total = 0.0
    for j in places:
        pull = scratch[_BY_CUMHAZ, j] * scratch[_RISK, j] * (before[j] - after[j])
        total += pull if log_times[j] > log_knot else 0.0
    return total


@spliced
def _share_pulls(rows: Readings, time: int, by_phi: Array) -> None:
    """Share out those at one time among the periods' ratios, the knots and the steady cumulative hazard."""
    first, size = extent(rows.runs)
    room = rows.room
    scratch = scratch_in(room, rows.sides)
    by_log_ratios = slopes_in(room, rows.sides)[rows.phi.shape[1] :]
    ratios = _ratios(rows)
    log_times = rows.log_times[time, first:]
    steady = scratch[_STEADY + time]
    pull = room[PULL + time]
    by_cumhaz = scratch[_BY_CUMHAZ]
    gains = room[BY_PREDICTOR]
    for j in range(size):
        by_cumhaz[j] = pull[j] / room[CUMHAZ + time, j] if room[CUMHAZ + time, j] > 0 else 0.0
        scratch[_THROUGH_KNOTS, j] += pull[j]

    for k in range(rows.runs.shape[0] - 1):
        stratum, places = run_at(rows.runs, k)
        jet = _jet_at_knots(rows, stratum)
        for p in range(by_log_ratios.shape[0]):
            period = _period(rows.sides.log_knots, jet, p)
            _find_gains(period, log_times, steady, scratch[_RISK], places, gains)
            for j in places:
                by_gain = by_cumhaz[j] * ratios[p, j]
                by_log_ratios[p, j] += by_gain * gains[j]
                pull[j] = by_gain * steady[j] if log_times[j] > period.opens else pull[j]
            if p:
                on_knot = period.at_opening * _pull_on_knot(
                    period.opens, log_times, ratios[p - 1], ratios[p], scratch, places
                )
                for column in range(by_phi.shape[1]):
                    by_phi[stratum, column] += on_knot * jet[LOG_CUMHAZ, BY_PHI + column, p - 1]
    clusters.add_multiple(scratch[_THROUGH_KNOTS, :size], -1.0, pull)


@helper
def _add_events(log_knots: Array, log_times: Array, log_ratios: Array, room: Array, by_log_ratios: Array) -> None:
    """An event's hazard has the ratio of its own period."""
    for p in range(log_ratios.shape[0]):
        opens = log_knots[p - 1] + ON_KNOT if p else -math.inf
        closes = log_knots[p] + ON_KNOT if p < log_knots.size else math.inf
        for j in range(log_times.size):
            is_within = (log_times[j] > opens) & (log_times[j] <= closes)
            room[EVENT_LOG_HAZARD, j] += log_ratios[p, j] if is_within else 0.0
            by_log_ratios[p, j] += room[EVENT_WEIGHT, j] if is_within else 0.0


@readings.backward
def backward(rows: Readings, by_phi: Array) -> None:
    first, size = extent(rows.runs)
    room = rows.room
    through_knots = scratch_in(room, rows.sides)[_THROUGH_KNOTS, :size]
    clusters.fill(through_knots, 0.0)
    for time in range(rows.log_times.shape[0]):
        _share_pulls(rows, time, by_phi)
    call_backward(rows.sides.backward, (rows, by_phi))
    clusters.add_multiple(room[BY_PREDICTOR, :size], 1.0, through_knots)

    columns = rows.phi.shape[1]
    log_ratios = values_in(room, rows.sides)[columns:]
    by_log_ratios = slopes_in(room, rows.sides)[columns:]
    _add_events(rows.sides.log_knots, rows.log_times[EXIT, first : first + size], log_ratios, room, by_log_ratios)
