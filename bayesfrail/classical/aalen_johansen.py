"""The Aalen-Johansen estimate of each event's incidence, with the infinitesimal jackknife's errors.

At each event time ``Y`` rows are at risk, ``D`` end their follow-up and ``N`` have the event. The incidence ``F`` gains
``S N / Y``, where ``S`` is the product of ``1 - D / Y`` over the earlier times. With ``dM`` a row's events less its
share of them all, its influence on ``F(t)`` is the sum, up to ``t``, of

    S dM_N / Y  -  (F(t) - F) dM_D / (Y - D).

That is ``A(t) - F(t) B(t)``, where ``A`` and ``B`` each fall with a compensator that all the rows at risk share. So a
unit's influence is linear in a state of three numbers, which changes only when one of its rows begins or ends.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesfrail._types import Array
from bayesfrail.data.response import Response
from bayesfrail.data.risk_sets import RiskSets, divide_or_zero


class IncidenceTable:
    """Of one group of rows, from each event's outcomes on one clock and whether it ``ends`` follow-up.

    Attributes
    ----------
    time : array
        ``-inf``, and then each at which any event happens.
    last : float
        The end of follow-up.
    survival : array
        By time.
    incidence : array
        Events by times.
    """

    def __init__(self, outcomes: Sequence[Response], ends: Array, weights: Array) -> None:
        first, *_ = outcomes
        self._happened = np.array([outcome.has_event for outcome in outcomes])
        self._ended = self._happened[ends].any(axis=0)
        self._weights = weights
        any_event = Response(first.time, self._happened.any(axis=0), first.start)
        self._sets = sets = RiskSets(any_event, np.zeros(len(weights), np.int64))
        self.time = sets.time
        self.last_time = float(first.time.max())
        self._events = np.array([sets.event_counts(weights * own) for own in self._happened])
        self._ending = sets.event_counts(weights * self._ended)
        some_go_on = sets.sum_at_risk(np.ones(len(weights))) > sets.event_counts(
            1.0 * self._ended
        )  # counts have no rounding
        self._at_risk = np.where(some_go_on, sets.sum_at_risk(weights), self._ending)
        self.survival = np.cumprod(1 - divide_or_zero(self._ending, self._at_risk))
        self._each_adds = divide_or_zero(np.append(1.0, self.survival[:-1]), self._at_risk)
        self.incidence = np.cumsum(self._each_adds * self._events, axis=1)

    def index_at(self, times: Array) -> Array:
        """The place of the last event time at or before each."""
        return np.searchsorted(self.time, times, side="right") - 1

    def standard_errors(self, k: int, unit: Array, copies: Array) -> Array:
        """By time, of event ``k``. ``unit`` gives each row's independent one, and ``copies`` how many it stands for."""
        sets = self._sets
        incidence = self.incidence[k]
        lost = divide_or_zero(np.ones(len(incidence)), self._at_risk - self._ending)
        of_b = np.cumsum(lost * divide_or_zero(self._ending, self._at_risk))
        of_a = np.cumsum(
            divide_or_zero(self._each_adds * self._events[k] + incidence * lost * self._ending, self._at_risk)
        )
        jump_b = self._ended * lost[sets.exit_index]
        jump_a = self._happened[k] * self._each_adds[sets.exit_index] + incidence[sets.exit_index] * jump_b

        ones = np.ones(len(unit))
        at_entry = np.column_stack([of_a[sets.entry_index], of_b[sets.entry_index], ones])
        at_exit = np.column_stack([jump_a - of_a[sets.exit_index], jump_b - of_b[sets.exit_index], -ones])
        changes = np.vstack([at_entry, at_exit]) * np.tile(self._weights / np.sqrt(copies), 2)[:, None]
        slots = np.append(sets.entry_index, sets.exit_index)
        order = np.argsort(slots, kind="stable")
        after = pd.DataFrame(changes[order]).groupby(np.tile(unit, 2)[order]).cumsum().to_numpy()
        before = after - changes[order]

        factors = [np.ones(len(incidence)), -incidence, incidence * of_b - of_a]
        variance = np.zeros(len(incidence))
        for i, j in np.ndindex(3, 3):
            by_change = after[:, i] * after[:, j] - before[:, i] * before[:, j]
            gains = np.bincount(slots[order], by_change, len(incidence))
            variance += factors[i] * factors[j] * np.cumsum(gains)
        return np.where(incidence > 0, np.sqrt(np.maximum(variance, 0)), 0.0)
