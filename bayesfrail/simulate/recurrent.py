"""Recurrent events, drawn until follow-up ends: as ``(start, stop]`` rows, or as gap times.

On the calendar time scale, each event is drawn given the time of the last. Gap times are independent given the frailty,
so they are drawn in batches.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.simulate.core import InverseLogCumhaz, solve_failure_times

MAX_EVENTS_PER_ROW = 1000  # on the calendar time scale
# The limit on the gaps drawn is a fixed total, plus an allowance for each subject.
_MAX_GAPS = 10_000_000
_EXTRA_GAPS_PER_SUBJECT = 20


def draw_recurrent_rows(
    draw_first_event: Callable[[Array | None, np.random.Generator, Array], tuple[Array, Array]],
    is_terminal: Array,
    start: Array | None,
    end: Array,
    rng: np.random.Generator,
) -> tuple[Array, Response]:
    """Draw the events in each row's ``(start, end]``, up to a terminal one, as new ``(start, stop]`` rows.

    ``draw_first_event(start, rng, rows)`` returns the time and the number, from 1, of the next event of each of
    ``rows``. ``is_terminal`` is ``(n_events,)``. Return each new row's source row, sorted, and the response.
    """
    rows = np.arange(len(end))
    sources: list[Array] = []
    rounds: list[Response] = []
    while rows.size and len(rounds) < MAX_EVENTS_PER_ROW:
        failure, event_number = draw_first_event(start, rng, rows)
        sources.append(rows)
        rounds.append(Response(failure, event_number, start))
        continues = (failure < end[rows]) & ~is_terminal[event_number - 1]
        rows = rows[continues]
        start = failure[continues]
    source = np.concatenate(sources)
    order = np.argsort(source, kind="stable")
    return source[order], Response.stack(rounds).censored_at(end[source]).take(order)


class GapTimes(NamedTuple):
    """The gap times of all subjects. Each field is ``(n_gaps,)``."""

    subject: Array
    length: Array
    is_event: Array  # False if the end of follow-up cut it short


def draw_gap_times(
    inverse: InverseLogCumhaz,
    eta: Array,
    frailty: Array,
    effects: CovariateEffects,
    follow_up: Array,
    rng: np.random.Generator,
) -> GapTimes:
    """Draw each subject's gap times, in order. ``eta``, ``frailty`` and ``follow_up`` are ``(n_subjects,)``.

    Subjects who are still followed draw a batch of gaps at a time, each batch twice as long as the last.
    """
    followed = np.arange(len(eta))
    time_left = follow_up
    batch_size = 2
    n_drawn = 0
    batches = []
    while followed.size:
        n_drawn += followed.size * batch_size
        if n_drawn > _MAX_GAPS + _EXTRA_GAPS_PER_SUBJECT * len(eta):
            raise ValueError("follow_up is too long for this hazard: it would give over ten million events.")
        exponentials = rng.standard_exponential((followed.size, batch_size))
        gaps = solve_failure_times(inverse, eta[followed, None], frailty[followed, None], effects, exponentials)

        elapsed = np.cumsum(np.pad(gaps, ((0, 0), (1, 0))), axis=1)  # from 0, before the batch's first gap
        left = time_left[:, None] - elapsed
        left_before = left[:, :-1]
        left_after = left[:, 1:]
        begun = left_before > 0
        owner, _ = np.nonzero(begun)
        lengths = np.minimum(gaps, left_before)
        batches.append(GapTimes(subject=followed[owner], length=lengths[begun], is_event=left_after[begun] >= 0))

        continues = left[:, -1] > 0
        followed = followed[continues]
        time_left = left[continues, -1]
        batch_size *= 2
    return _join_by_subject(batches)


def _join_by_subject(batches: list[GapTimes]) -> GapTimes:
    """Join the batches, with each subject's gaps together and in the order drawn."""
    subject = np.concatenate([batch.subject for batch in batches])
    length = np.concatenate([batch.length for batch in batches])
    failed = np.concatenate([batch.is_event for batch in batches])
    order = np.argsort(subject, kind="stable")
    return GapTimes(subject[order], length[order], failed[order])
