"""Recurrent failures: the gaps between one subject's events, until its follow-up ends."""

from typing import NamedTuple

import numpy as np

from bayesfrail._types import Array
from bayesfrail.distributions.effects import CovariateEffects
from bayesfrail.simulate.core import InverseLogCumhaz, solve_failure_times

# The most gaps that are drawn: so many in all, and so many more for each subject.
_MOST_GAPS = 10_000_000
_SPARE_GAPS = 20


class GapTimes(NamedTuple):
    """One entry for each gap."""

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
    """Each subject's gaps in order. Those still followed draw a block at a time, each twice as long as the last."""
    followed = np.arange(len(eta))
    time_left = follow_up
    block = 2
    drawn = 0
    found = []
    while followed.size:
        drawn += followed.size * block
        if drawn > _MOST_GAPS + _SPARE_GAPS * len(eta):
            raise ValueError("follow_up is too long for this hazard: it would give over ten million events.")
        exponentials = rng.standard_exponential((followed.size, block))
        gaps = solve_failure_times(inverse, eta[followed, None], frailty[followed, None], effects, exponentials)

        elapsed = np.cumsum(np.pad(gaps, ((0, 0), (1, 0))), axis=1)  # from 0, before the block's first gap
        left = time_left[:, None] - elapsed
        left_before = left[:, :-1]
        left_after = left[:, 1:]
        begun = left_before > 0
        owner, _ = np.nonzero(begun)
        lengths = np.minimum(gaps, left_before)
        found.append(GapTimes(subject=followed[owner], length=lengths[begun], is_event=left_after[begun] >= 0))

        going_on = left[:, -1] > 0
        followed = followed[going_on]
        time_left = left[going_on, -1]
        block *= 2
    return _by_subject(found)


def _by_subject(blocks: list[GapTimes]) -> GapTimes:
    """Join the blocks, with each subject's gaps together and in the order drawn."""
    subject = np.concatenate([block.subject for block in blocks])
    length = np.concatenate([block.length for block in blocks])
    failed = np.concatenate([block.is_event for block in blocks])
    order = np.argsort(subject, kind="stable")
    return GapTimes(subject[order], length[order], failed[order])
