"""Recurrent failures: the gaps between one subject's events, until its follow-up ends."""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.simulate.core import InverseLogCumhaz, solve_failure_times

# The limit on the gaps drawn is a fixed total, plus an allowance for each subject.
_MAX_GAPS = 10_000_000
_EXTRA_GAPS_PER_SUBJECT = 20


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
